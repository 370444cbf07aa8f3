"""The one loop that leads an extremal to the solution of a problem, whatever its structure. Pure.

Each turn solves with a fixed structure, and audits the result. Where the audit finds junctions
wrong, the next turn adds or drops them all, on a new mesh. `strategy` chooses every other step.

The loop is Python's on plain values, and one `while_loop` under a trace. There the count of arcs is
fixed, and a new junction takes the node of one that was only continuity.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.arrays import Scalar, array_module, is_traced, repeat, select, when
from lyapjax.indirect.arcs import COST, SPENT, STATE, TIME
from lyapjax.indirect.audit import NEUTRAL_SLACK, Audit, audit
from lyapjax.indirect.descent import Descent, descend
from lyapjax.indirect.extremal import Count, Extremal
from lyapjax.indirect.homotopy import BRIEF, DIRECT, STEPWISE, advance
from lyapjax.indirect.junction_lists import own_junctions
from lyapjax.indirect.junctions import SWITCH
from lyapjax.indirect.mesh import has_long_arcs, remeshed, until_an_arc_vanishes
from lyapjax.indirect.patch_points import exact_patch_points, halfway_back
from lyapjax.indirect.problem import Problem, Proximal, between
from lyapjax.indirect.sliding import node_sizes
from lyapjax.indirect.strategy import (
    CONTINUE,
    DONE,
    LEAST_BLUR,
    READ_BURNS,
    SETTLE,
    SHARPEN,
    SMOOTH_OUT,
    Budget,
    Solution,
    State,
    Task,
    after_failure,
    after_stall,
    after_success,
    has_exact_shadows,
    is_bang_bang,
    is_sharp,
    is_spent,
    lacks_burns,
    lacks_eclipses,
)
from lyapjax.indirect.structure import burns_of_smoothed, missing_junctions
from lyapjax.indirect.verdict import Verdict
from lyapjax.numerics.continuation import Plan

_FIRST_SMOOTHING = 0.06  # Times the root of the mean throttle.
_FIRST_BLUR = 0.1
_SHARPENING = 2.5  # The smoothing and the blur fall by this factor a turn.
# On a long spiral, a root that is rougher than this is too far off to predict the next from.
SMOOTHING_PLAN = Plan(first_step=0.5, shortest_step=2e-3, iterations=150, guess_error=1e-9)
_PROXIMAL_PLAN = Plan(shortest_step=0.1, iterations=60)
_GUESS_STIFFNESSES = (3.0, 100.0)
_FEW_MOVES = 12  # For a descent that has a fall-back.
_MOVES_IN_SHADOW = 4  # A descent soon meets an eclipse that vanishes, and cannot pass that.
_MOST_CORRECTIONS = 12  # In a row. Adding and dropping can cycle, so a drop counts thrice.
_LEAST_PROGRESS = 1e-3  # A continuation that stalls before this share of the way has failed.
_UNDAMPED_TURNS = 6  # After so many turns, `halfway_back` damps the phases of the patch points.


class Solved(NamedTuple):
    """The extremal is `solved` if it meets the necessary conditions, though perhaps at no minimum.

    `smoothed` is the solution with a smooth throttle that its burns were read off, if any.
    """

    extremal: Extremal
    verdict: Count
    smoothed: Extremal

    @property
    def minimum(self) -> Extremal:
        """The extremal, `solved` only if its parameters are at a minimum too."""
        return self.extremal._replace(solved=self.verdict == Verdict.CONVERGED)


def _first_smoothing(extremal: Extremal) -> Scalar:
    """Return the smoothing ρ with which a bang-bang throttle is first made smooth."""
    law, change = extremal.problem.law, extremal.nodes[-1] - extremal.nodes[0]
    xp = array_module(change, law)
    throttle = change[SPENT] * law.exhaust / law.thrust / change[TIME]
    return _FIRST_SMOOTHING * xp.sqrt(xp.where(throttle > 0, throttle, 1.0))


def _guess(task: Task, now: State) -> Extremal:
    """Return the solution to go on from, on a new mesh if its structure is to change."""
    correcting, reading, smoothing = now.is_correcting, now.does(READ_BURNS), now.does(SMOOTH_OUT)
    base = select(correcting, now.last.extremal, now.kept.extremal)
    base = base._replace(iterations=now.last.extremal.iterations)
    xp = array_module(now.step, base.z)

    def on_new_mesh() -> Extremal:
        old, law = base.problem, base.problem.law
        loses_burns = smoothing & is_bang_bang(old)
        gains_burns = reading & lacks_burns(old, task.target)
        blur = law.blur
        if blur is not None:
            blur = xp.where(smoothing & (blur == 0), _FIRST_BLUR, blur)
            blur = xp.where(reading & has_exact_shadows(task.target), 0.0, blur)
        junctions = own_junctions(base, blur)
        junctions = junctions.only(~loses_burns | (junctions.kinds != SWITCH))
        if xp is not np or correcting:
            junctions = junctions.joined(missing_junctions(base, now.audit).only(correcting))
        if xp is not np or gains_burns:
            junctions = junctions.joined(burns_of_smoothed(base).only(gains_burns))
        is_smooth = loses_burns | (old.structure.is_smooth & ~gains_burns)
        new = remeshed(base, junctions, is_smooth, None if task.may_grow else old.arcs)
        width = xp.where(loses_burns, _first_smoothing(base), is_smooth * law.smoothing)
        # At a zero primer vector only the throttle of least energy has a slope to leave it by.
        homotopy = xp.where(smoothing & base.is_ballistic, 0.0, law.homotopy)
        changed = new.problem.with_law(smoothing=width, homotopy=homotopy, blur=blur)
        return new._replace(problem=changed)

    return when(correcting | reading | smoothing, on_new_mesh, base)


def _onward(task: Task, now: State, guess: Extremal) -> Problem:
    """Return the problem to continue to: the target, or one that is `reach` of the way there."""
    xp, own, wanted = array_module(now.step, guess.z), guess.problem, task.target.law.smoothing
    goal = task.target.on(own.structure)
    goal = goal.with_law(smoothing=xp.where(wanted > 0, wanted, own.law.smoothing))
    if (blur := task.target.law.blur) is not None:
        goal = goal.with_law(blur=xp.where(blur > 0, blur, own.law.blur))
    if task.rejoins:
        old = goal._replace(patch_points=own.patch_points)
        may_cycle = now.kept.has_arrived & ~now.is_proximal & (now.turns >= _UNDAMPED_TURNS)
        z = when(may_cycle, lambda: halfway_back(guess.z, old), guess.z)
        goal = goal._replace(patch_points=exact_patch_points(z, old))

    def partway() -> Problem:
        return between(own.on(own.structure), goal, now.reach)._replace(tol=goal.tol)

    return when(now.reach < 1, partway, goal)


def _proximal(guess: Extremal, stiffness: Scalar, final_time: Scalar) -> Proximal:
    """Return a proximal term about the guess's own flight, stretched to this final time."""
    nodes, problem = guess.nodes[1:], guess.problem
    squares = node_sizes(nodes, problem.law.model)[:, 0] ** 2
    stretch = (final_time - problem.start_time) / (problem.final_time - problem.start_time)
    times = problem.start_time + stretch * (nodes[:, TIME] - problem.start_time)
    return Proximal(2 * stiffness * nodes[-1, COST] / squares.sum(), times, nodes[:, STATE])


def _sharper(problem: Problem, target: Problem) -> Problem:
    """Return the problem with less of whichever of smoothing and blur the target has none of."""
    xp, (smoothing, blur) = array_module(problem, target), (problem.law.smoothing, problem.law.blur)
    if blur is not None:
        less = xp.maximum(blur / _SHARPENING, LEAST_BLUR)
        blur = xp.where(lacks_eclipses(problem, target), less, blur)
    factor = xp.where(lacks_burns(problem, target), _SHARPENING, 1.0)
    return problem.with_law(smoothing=smoothing / factor, blur=blur)


def _solve(task: Task, now: State, guess: Extremal) -> Descent:
    """Solve for the turn's goal, with the structure of the guess."""
    xp, own, is_proximal = array_module(now.step, guess.z), guess.problem, now.is_proximal
    continues, sharpens = now.does(CONTINUE), now.does(SHARPEN)
    goal = when(sharpens, lambda: _sharper(own, task.target), own)
    goal = when(continues, lambda: _onward(task, now, guess), goal)
    plan = select(now.kept.has_arrived & is_proximal, _PROXIMAL_PLAN, task.budget.plan)
    plan = select(continues, plan, select(sharpens, SMOOTHING_PLAN, DIRECT))

    # A new touch starts where its pass is, and the limit is raised from there.
    is_low = xp.logical_and(now.is_correcting & now.audit.runs_forward, ~now.audit.keeps_out)
    intrusion = 1 - (1 - own.intrusion) * now.audit.clearances.min()
    start = own._replace(intrusion=xp.where(is_low, intrusion, own.intrusion))
    # A new proximal term is zero at the guess, so the start can have it in full.
    first, second = (
        when(
            is_proximal,
            partial(_proximal, guess, now.stiffness, one.final_time),
            Proximal.none(own.arcs),
        )
        for one in (own, goal)
    )
    start = start._replace(proximal=select(own.proximal.weight > 0, own.proximal, first))
    moves = task.budget.moves
    moves = xp.where(is_sharp(own) | is_proximal, xp.minimum(moves, _FEW_MOVES), moves)
    moves = xp.where(has_exact_shadows(own), xp.minimum(moves, _MOVES_IN_SHADOW), moves)
    plan, goal = select(is_low, STEPWISE, plan), goal._replace(proximal=second)
    return descend(guess._replace(problem=start), goal, plan, moves, now.does(SETTLE))


def _failure(now: State, guess: Extremal, new: Extremal) -> Count:
    """Return the verdict that stands if nothing after this turn succeeds."""
    xp, patches = array_module(now.step, guess.z), filter(None, new.problem.patch_points)
    is_about_burns = is_bang_bang(guess.problem) & ~now.does(CONTINUE)
    verdict = xp.asarray(int(Verdict.STALLED))
    for applies, cause in (  # A later rule overrides an earlier one.
        (has_exact_shadows(guess.problem) & ~now.does(CONTINUE), Verdict.NO_ECLIPSES),
        (now.does(SHARPEN), Verdict.NO_ECLIPSES),
        (is_about_burns | (now.does(SHARPEN) & (guess.problem.law.homotopy > 0)), Verdict.NO_BURNS),
        (now.is_correcting & ~now.audit.keeps_out, Verdict.TOO_LOW),
        (xp.isnan(guess.z).any() | (now.verdict == Verdict.NO_ROOM), Verdict.NO_ROOM),
        *((xp.isnan(patch.local).any(), Verdict.NO_REFERENCE_ORBIT) for patch in patches),
    ):
        verdict = xp.where(applies, int(cause), verdict)
    return verdict


def _turn(task: Task, now: State) -> State:
    """Solve, audit, and choose the next step."""
    xp, correcting = array_module(now.step, now.kept.extremal.z), now.is_correcting
    guess = _guess(task, now)
    extremal, progress, is_minimum = _solve(task, now, guess)
    has_arrived = xp.where(correcting, now.last.has_arrived, now.kept.has_arrived)
    # A continuation that stops short leaves a rough solution, which the next turn corrects.
    is_partway = now.does(CONTINUE) & ~has_arrived & (progress > _LEAST_PROGRESS) & (progress < 1)
    has_arrived |= now.does(CONTINUE) & extremal.solved & (now.reach == 1)

    is_usable = is_partway | extremal.solved
    found = when(is_usable, lambda: audit(*extremal[:2], only_verdicts=True), now.audit)
    follows = found.follows_switching
    if guess.problem.law.impulses:
        follows |= now.has_failed & found.follows_within(NEUTRAL_SLACK)
    is_right = xp.logical_and(extremal.solved, found.keeps_out & follows)
    is_right &= ~has_long_arcs(extremal, task.may_grow)
    corrections = now.corrections + xp.where(found.runs_forward, 1, 3)
    most = _MOST_CORRECTIONS * (2 if guess.problem.law.impulses else 1)
    corrects = is_usable & ~is_right & (corrections <= most)
    if guess.problem.law.impulses:
        extremal = until_an_arc_vanishes(guess, extremal)
    keeps = is_right & (is_minimum | ~is_sharp(guess.problem))
    is_at_fold = is_partway & found.runs_forward & found.keeps_out & ~is_sharp(guess.problem)

    last = Solution(extremal, has_arrived, is_minimum)
    now = now._replace(
        kept=select(keeps, last, now.kept),
        last=last,
        audit=found,
        smoothed=select(keeps & (now.step == SHARPEN), extremal, now.smoothed),
        verdict=xp.where(is_right, int(Verdict.NO_MINIMUM), _failure(now, guess, extremal)),
        corrections=xp.where(corrects, corrections, 0),
        turns=now.turns + 1,
    )
    now = when(is_at_fold, partial(after_stall, task, now), now)
    now = when(keeps, partial(after_success, task, now), now)
    now = when(~keeps & ~corrects, partial(after_failure, task, now, correcting), now)
    last = last._replace(extremal=extremal._replace(solved=keeps & (now.step == DONE)))
    is_cut_off = is_spent(task, now) & (now.step != DONE)
    verdict = xp.where(is_cut_off & (keeps | corrects), int(Verdict.SPENT), now.verdict)
    return now._replace(step=xp.where(is_cut_off, DONE, now.step), verdict=verdict, last=last)


def _with_tables(now: State, target: Problem | None) -> State:
    """Give the state's models the large tables of the target's, or with None take those out.

    Under `vmap`, whatever a loop carries is copied for each lane.
    """

    def changed(extremal: Extremal) -> Extremal:
        model = extremal.problem.law.model
        frame = (
            model.frame.bare()
            if target is None
            else model.frame.between(target.law.model.frame, 0.0)
        )
        return extremal._replace(problem=extremal.problem.with_law(model=model.with_frame(frame)))

    kept, last = (one._replace(extremal=changed(one.extremal)) for one in (now.kept, now.last))
    return now._replace(kept=kept, last=last, smoothed=changed(now.smoothed))


def _run(start: Extremal, task: Task, step: int, stiffness: float = 0.0) -> Solved:
    """Run the loop from this first step. Any but CONTINUE starts on the target already.

    So does a start that has a proximal term, for which the next one has this `stiffness`.
    """
    xp, target = array_module(start[:3], task.target, task.budget), task.target
    first = start.with_shaped_slopes()._replace(iterations=0, stages=())
    kept = Solution(first, np.bool_(step != CONTINUE or stiffness > 0), np.False_)
    last = kept._replace(extremal=first._replace(solved=False))
    smooths = is_bang_bang(start.problem) & (target.law.smoothing > 0)
    smooths |= has_exact_shadows(start.problem) & ~has_exact_shadows(target)
    step = xp.where(start.solved, xp.where(smooths, SMOOTH_OUT, step), DONE)
    now = State(step, kept, last, Audit.blank(start.problem), first, stiffness=stiffness)

    def traced_turn(now: State) -> State:
        return _with_tables(_turn(task, _with_tables(now, target)), None)

    with np.errstate(all="ignore"):
        if xp is np:
            now = repeat(xp, lambda now: now.step != DONE, partial(_turn, task), now)
        else:
            now = repeat(xp, lambda now: now.step != DONE, traced_turn, _with_tables(now, None))
            now = _with_tables(now, target)
    extremal, smoothed = (
        one._replace(iterations=start.iterations + one.iterations, stages=start.stages)
        for one in (now.last.extremal, now.smoothed)
    )
    return Solved(extremal, xp.where(start.solved, now.verdict, int(Verdict.BAD_START)), smoothed)


def continued(
    start: Extremal, target: Problem, budget: Budget, *, rejoins: bool = True, may_grow: bool = True
) -> Solved:
    """Lead a solved extremal to the solution of `target`, whose own structure is ignored.

    For least fuel, the throttle is bang-bang if the target's smoothing is zero. With `rejoins`,
    the patch points are made anew until the flight ends exactly on its reference orbits. With
    `may_grow`, a mesh gets as many arcs as it needs, unless the call is traced.
    """
    may_grow = may_grow and not is_traced(start, target)
    return _run(start, Task(target, budget, rejoins, may_grow), CONTINUE)


def settled(start: Extremal) -> Extremal:
    """Move a solved extremal's parameters to a minimum, and give it the junctions that it needs."""
    budget = Budget(moves=60, passes_folds=False)
    return _run(start, Task(start.problem, budget, rejoins=False, may_grow=True), SETTLE).minimum


def proximally(guess: Extremal) -> Extremal:
    """Solve from a guess that is too far along a flat valley for Newton's method.

    A proximal term about the guess makes the problem convex. Ever weaker ones then lead downhill to
    a minimum, in the parameters too.
    """
    problem, start = guess.problem, guess
    for stiffness in _GUESS_STIFFNESSES:
        eased = problem._replace(proximal=_proximal(guess, stiffness, problem.final_time))
        start = advance(guess._replace(problem=eased, iterations=start.iterations), eased, BRIEF)
        if start.solved:
            task = Task(problem, Budget(moves=25, iterations=300), rejoins=False, may_grow=True)
            return _run(start, task, CONTINUE, stiffness / 3).minimum
    return start


def sharpened(start: Extremal) -> Solved:
    """Lower the smoothing and the blur of a solved extremal, until its junctions are exact."""
    blur = None if start.problem.law.blur is None else 0.0
    target = start.problem.with_law(smoothing=0.0, blur=blur)
    task = Task(target, Budget(moves=25, passes_folds=False), rejoins=True, may_grow=True)
    return _run(start, task, READ_BURNS if start.is_ballistic else SHARPEN)
