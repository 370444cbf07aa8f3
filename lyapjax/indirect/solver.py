"""The one loop that leads an extremal to the solution of a problem, whatever its structure. Pure.

Each turn solves with a fixed structure, and audits the result. Where the audit finds a junction
wrong, the next turn adds or drops all such, on a new mesh. A solution that passes is kept, and
every fall-back starts from the last one kept, so no progress is lost.

Burns are first corrected directly. Where that fails, the throttle is smoothed, so that burns come
and go freely. The smoothing is then lowered until the burns can be read off.

The loop is Python's on plain values, and one `while_loop` under a trace, where the count of arcs
is fixed and a new junction takes the node of a plain one.
"""

import enum
from functools import partial
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.arrays import Flag, Scalar, array_module, is_traced, repeat, select, when
from lyapjax.indirect.arcs import SPENT, TIME
from lyapjax.indirect.audit import Audit, audit
from lyapjax.indirect.descent import Descent, descend
from lyapjax.indirect.extremal import Count, Extremal
from lyapjax.indirect.homotopy import DIRECT, STEPWISE
from lyapjax.indirect.junctions import SWITCH
from lyapjax.indirect.mesh import has_long_arcs, own_junctions, remeshed
from lyapjax.indirect.patch_points import are_exact, exact_patch_points
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.structure import burns_of_smoothed, missing_junctions
from lyapjax.numerics.continuation import Plan

DEBUG = False


class Verdict(enum.IntEnum):
    """How a solve ended."""

    CONVERGED = 0
    BAD_INPUT = 1
    BAD_START = 2
    STALLED = 3
    NO_BURNS = 4
    TOO_LOW = 5
    NO_MINIMUM = 6
    NO_REFERENCE_ORBIT = 7
    NO_ROOM = 8


REASONS = {
    Verdict.CONVERGED: "",
    Verdict.BAD_INPUT: "an argument is not finite, is out of its range, or did not converge",
    Verdict.BAD_START: "the transfer that it was refined from had not converged",
    Verdict.STALLED: "the continuation stalled: the route ends on the way, or the engine is too weak for it",
    Verdict.NO_BURNS: "no set of burns was found that agrees with its switching function",
    Verdict.TOO_LOW: "the flight could not be kept above the altitude limits",
    Verdict.NO_MINIMUM: "the end points did not settle at a minimum",
    Verdict.NO_REFERENCE_ORBIT: "no coast was found that follows the periodic orbit for two revolutions on that date",
    Verdict.NO_ROOM: "it needs more arcs than fit under jit or vmap; refine once without those",
}


class Budget(NamedTuple):
    """How hard to try. `plan` is that of a continuation, and `moves` bounds each descent.

    All turns draw on `iterations`, which counts Newton's. With `passes_folds`, a route that ends
    on the way is left for the local minimum that lies downhill.
    """

    plan: Plan = STEPWISE
    moves: Count = 40
    iterations: Count = 4000
    passes_folds: Flag = True


class Outcome(NamedTuple):
    """The extremal is `solved` if it meets the necessary conditions, but perhaps at no minimum.

    `smoothed` is the last solution with a smooth throttle, if a bang-bang one was read off it.
    """

    extremal: Extremal
    verdict: Count
    smoothed: Extremal

    @property
    def minimum(self) -> Extremal:
        """The extremal, `solved` only if its parameters are at a minimum too."""
        return self.extremal._replace(solved=self.verdict == Verdict.CONVERGED)


# What a turn does to the solution that is kept.
(
    _CONTINUE,  # Follow it toward the target.
    _SETTLE,  # Move its parameters to a minimum.
    _SMOOTH,  # Give it a smooth throttle.
    _SHARPEN,  # Lower its smoothing.
    _READ_BURNS,  # Give it a bang-bang throttle.
    _DONE,
) = range(6)

import os

from lyapjax.indirect.arcs import COST, STATE
from lyapjax.indirect.problem import Proximal, between
from lyapjax.indirect.sliding import node_sizes

E = lambda k, v: float(os.environ.get(k, v))
_SHARPENING = 2.5  # The smoothing falls by this factor a turn.
# On a long spiral, a root that is rougher than this is too far off to predict the next from.
_SHARPENING_PLAN = Plan(first_step=0.5, shortest_step=2e-3, iterations=150, guess_error=1e-9)
_PROXIMAL_PLAN = Plan(shortest_step=0.1, iterations=60)
_FIRST_SMOOTHING = E("RHO", 0.06)  # Times the root of the mean throttle.
_LEAST_SMOOTHING = 1e-7
# Of the proximal term: its cost, over the flight's own, where all nodes move by their own size.
_FIRST_STIFFNESS, _LEAST_STIFFNESS, _MOST_STIFFNESS = E("K0", 3.0), E("KMIN", 0.05), 1e5
_MOST_CORRECTIONS = 12  # In a row. One that drops an arc counts thrice.
_LEAST_PROGRESS = 1e-3
_LEAST_REACH = 0.02
_MOST_TURNS = 200


class _Task(NamedTuple):
    target: Problem
    budget: Budget
    rejoins: bool
    may_grow: bool


class _Solution(NamedTuple):
    """It `has_arrived` if it solves the target, apart from the smoothing and the patch points."""

    extremal: Extremal
    has_arrived: Flag
    is_minimum: Flag


class _State(NamedTuple):
    """`last` is the newest solution. `corrections` counts those that have been made to it in a row."""

    step: Count
    kept: _Solution
    last: _Solution
    audit: Audit
    smoothed: Extremal
    verdict: Count = int(Verdict.STALLED)
    corrections: Count = 0
    reach: Scalar = 1.0
    stiffness: Scalar = 0.0
    turns: Count = 0

    @property
    def is_correcting(self) -> np.bool_:
        return array_module(self.corrections).greater(self.corrections, 0)


def _is_bang_bang(problem: Problem) -> Flag:
    """Return whether the engine switches on and off, as it does only for least fuel."""
    return (problem.law.homotopy > 0) & ~problem.structure.is_smooth


def _first_smoothing(extremal: Extremal) -> Scalar:
    law, change = extremal.problem.law, extremal.nodes[-1] - extremal.nodes[0]
    xp, throttle = (
        array_module(change, law),
        change[SPENT] * law.exhaust / law.thrust / change[TIME],
    )
    return _FIRST_SMOOTHING * xp.sqrt(xp.where(throttle > 0, throttle, 1.0))


def _proximal(extremal: Extremal, stiffness: Scalar) -> Proximal:
    """Return a proximal term that is centred on the extremal's own nodes."""
    nodes = extremal.nodes[1:]
    squares = node_sizes(nodes, extremal.problem.law.model)[:, 0] ** 2
    return Proximal(
        2 * stiffness * nodes[-1, COST] / squares.sum(), nodes[:, TIME], nodes[:, STATE]
    )


def _guess(task: _Task, now: _State) -> Extremal:
    """Return the solution to go on from, on a new mesh if its structure is to change."""
    xp, correcting = array_module(now.step, now.kept.extremal.z), now.is_correcting
    base = select(correcting, now.last.extremal, now.kept.extremal)
    base = base._replace(iterations=now.last.extremal.iterations)
    reading = ~correcting & (now.step == _READ_BURNS)
    smoothing = ~correcting & (now.step == _SMOOTH)

    def on_new_mesh() -> Extremal:
        junctions = own_junctions(base)
        junctions = junctions.only(~smoothing | (junctions.kinds != SWITCH))
        if xp is not np or correcting:
            junctions = junctions.joined(missing_junctions(base, now.audit).only(correcting))
        if xp is not np or reading:
            junctions = junctions.joined(burns_of_smoothed(base).only(reading))
        is_smooth = smoothing | (base.problem.structure.is_smooth & ~reading)
        new = remeshed(base, junctions, is_smooth, None if task.may_grow else base.problem.arcs)
        width = xp.where(smoothing, _first_smoothing(base), is_smooth * base.problem.law.smoothing)
        return new._replace(problem=new.problem.with_law(smoothing=width))

    return when(correcting | reading | smoothing, on_new_mesh, base)


def _onward(task: _Task, now: _State, guess: Extremal) -> Problem:
    """Return the problem to continue to: the target, or one that is `reach` of the way there."""
    xp, own, wanted = array_module(now.step, guess.z), guess.problem, task.target.law.smoothing
    patches = select(now.turns == 0, task.target.patch_points, own.patch_points)
    goal = task.target.on(own.structure)._replace(patch_points=patches)
    goal = goal.with_law(smoothing=xp.where(wanted > 0, wanted, own.law.smoothing))
    if task.rejoins:
        goal = goal._replace(patch_points=exact_patch_points(guess.z, goal))
    return when(now.reach < 1, lambda: between(own, goal, now.reach)._replace(tol=goal.tol), goal)


def _solved(task: _Task, now: _State, guess: Extremal) -> Descent:
    """Solve for the turn's goal, with the structure of the guess."""
    xp, own = array_module(now.step, guess.z), guess.problem
    is_new_mesh = now.is_correcting | (now.step == _SMOOTH) | (now.step == _READ_BURNS)
    continues, sharpens, settles = (
        ~is_new_mesh & (now.step == k) for k in (_CONTINUE, _SHARPEN, _SETTLE)
    )
    goal = own.with_law(smoothing=own.law.smoothing / xp.where(sharpens, _SHARPENING, 1.0))
    goal = when(continues, lambda: _onward(task, now, guess), goal)
    plan = select(now.kept.has_arrived & (now.stiffness > 0), _PROXIMAL_PLAN, task.budget.plan)
    plan = select(continues, plan, select(sharpens, _SHARPENING_PLAN, DIRECT))

    # A new touch starts where its pass is, and the limit is raised from there.
    is_low = now.is_correcting & now.audit.runs_forward & ~now.audit.keeps_out
    intrusion = 1 - (1 - own.intrusion) * now.audit.clearances.min()
    start = own._replace(intrusion=xp.where(is_low, intrusion, own.intrusion))
    proximal = when(
        now.stiffness > 0, lambda: _proximal(guess, now.stiffness), Proximal.none(own.arcs)
    )
    start, goal = (
        start._replace(proximal=select(own.proximal.weight > 0, own.proximal, proximal)),
        goal._replace(
            proximal=proximal._replace(times=proximal.times * goal.final_time / own.final_time)
        ),
    )
    moves = xp.where(
        _is_bang_bang(own) | (now.stiffness > 0),
        xp.minimum(task.budget.moves, 12),
        task.budget.moves,
    )
    return descend(
        guess._replace(problem=start), goal, select(is_low, STEPWISE, plan), moves, settles
    )


def _after_success(task: _Task, now: _State) -> _State:
    """Choose what is still to be done to the solution that has just been kept."""
    (z, problem), (_, has_arrived, is_minimum) = now.kept.extremal[:2], now.kept
    xp, law = array_module(now.step, z), task.target.law
    # Proximal point method: each solution is the centre of the next, weaker term.
    weaker = xp.where(now.stiffness > _LEAST_STIFFNESS, now.stiffness / 3, 0.0)
    is_at_fold = has_arrived & ~is_minimum & (now.stiffness == 0) & task.budget.passes_folds
    stiffness = xp.where(has_arrived, weaker, now.stiffness)
    stiffness = xp.where(is_at_fold, _FIRST_STIFFNESS, stiffness)

    is_stale = task.rejoins and any(problem.patch_points) and ~are_exact(z, problem)
    wants_burns = (law.homotopy > 0) & (law.smoothing == 0) & problem.structure.is_smooth
    is_ready = (now.step == _SHARPEN) | now.kept.extremal.is_ballistic
    step = xp.where(is_stale, _CONTINUE, _DONE)
    step = xp.where(wants_burns, xp.where(is_ready, _READ_BURNS, _SHARPEN), step)
    step = xp.where(has_arrived & (now.stiffness == 0) & ~is_at_fold, step, _CONTINUE)
    step = xp.where(_is_bang_bang(problem) & (law.smoothing > 0), _SMOOTH, step)
    verdict = xp.where(is_minimum & (step == _DONE), int(Verdict.CONVERGED), now.verdict)
    return now._replace(
        step=step, verdict=verdict, reach=xp.minimum(3 * now.reach, 1.0), stiffness=stiffness
    )


def _stiffer(task: _Task, now: _State) -> Scalar:
    xp = array_module(now.step, now.stiffness)
    return xp.where(
        task.budget.passes_folds,
        xp.maximum(5 * now.stiffness, E("KRE", 0.0) + _FIRST_STIFFNESS * (now.stiffness == 0)),
        0.0,
    )


def _after_failure(task: _Task, now: _State, was_correcting: Flag) -> _State:
    """Choose what else to try on the solution that is kept."""
    xp, problem = array_module(now.step, now.kept.extremal.z), now.kept.extremal.problem
    # A correction mostly fails because the continuation went far past the change of structure.
    goes_less_far = (
        was_correcting
        & (now.step == _CONTINUE)
        & ~now.kept.has_arrived
        & (now.reach > _LEAST_REACH)
    )
    is_bang_bang, is_reading = _is_bang_bang(problem), now.step == _READ_BURNS
    goes_less_far &= ~is_bang_bang | (now.step == _SMOOTH)
    stiffens = ~is_bang_bang & ~is_reading & ~goes_less_far
    stiffness = xp.where(stiffens, _stiffer(task, now), now.stiffness)

    step = xp.where(
        goes_less_far | (stiffness > 0) & (stiffness < _MOST_STIFFNESS), _CONTINUE, _DONE
    )
    step = xp.where(is_bang_bang, xp.where(now.step == _SMOOTH, _DONE, _SMOOTH), step)
    step = xp.where(
        is_reading, xp.where(problem.law.smoothing > _LEAST_SMOOTHING, _SHARPEN, _DONE), step
    )
    return now._replace(
        step=step, reach=xp.where(goes_less_far, now.reach / 3, now.reach), stiffness=stiffness
    )


def _failure(now: _State, guess: Extremal, new: Descent) -> Count:
    """Return the verdict that stands if nothing after this turn succeeds."""
    xp, patches = array_module(now.step, guess.z), filter(None, new.extremal.problem.patch_points)
    correcting = now.is_correcting
    verdict = xp.where(now.step == _SHARPEN, int(Verdict.NO_BURNS), int(Verdict.STALLED))
    for applies, cause in (  # A later rule overrides an earlier one.
        (_is_bang_bang(guess.problem) & (correcting | (now.step == _READ_BURNS)), Verdict.NO_BURNS),
        (correcting & ~now.audit.keeps_out, Verdict.TOO_LOW),
        (xp.isnan(guess.z).any(), Verdict.NO_ROOM),
        *((xp.isnan(patch.local).any(), Verdict.NO_REFERENCE_ORBIT) for patch in patches),
    ):
        verdict = xp.where(applies, int(cause), verdict)
    return verdict


def _turn(task: _Task, now: _State) -> _State:
    """Solve, audit, and choose the next step."""
    xp, correcting = array_module(now.step, now.kept.extremal.z), now.is_correcting
    guess = _guess(task, now)
    extremal, progress, is_minimum = new = _solved(task, now, guess)
    continues, is_bang_bang = ~correcting & (now.step == _CONTINUE), _is_bang_bang(guess.problem)
    had_arrived = xp.where(correcting, now.last.has_arrived, now.kept.has_arrived)
    is_level = now.kept.has_arrived & (now.stiffness > 0)
    has_arrived = xp.where(continues, is_level | extremal.solved & (now.reach == 1), had_arrived)

    # Where a continuation stopped short is rough, and its parameters are held: it needs a correction.
    is_partway = continues & ~extremal.solved & (progress > _LEAST_PROGRESS) & ~now.kept.has_arrived
    found = when(
        extremal.solved | is_partway, lambda: audit(*extremal[:2], only_verdicts=True), now.audit
    )
    is_right = extremal.solved & found.keeps_out & found.follows_switching
    is_right &= ~has_long_arcs(extremal, task.may_grow)
    corrections = now.corrections + xp.where(found.runs_forward, 1, 3)
    corrects = (extremal.solved | is_partway) & ~is_right & (corrections <= _MOST_CORRECTIONS)
    keeps = is_right & (is_minimum | ~is_bang_bang)
    is_at_fold = is_partway & found.runs_forward & found.keeps_out & ~is_bang_bang
    if DEBUG:
        print(
            ["cont", "settle", "smooth", "sharpen", "read", "restart"][int(now.step)],
            int(now.corrections),
            f"rho={float(extremal.problem.law.smoothing):.1e} k={float(now.stiffness):.2g} r={float(now.reach):.2f} prog={float(progress):.3f} it={int(extremal.iterations)} min={bool(is_minimum)} sw={int((extremal.problem.structure.kinds == 1).sum())} t={int((extremal.problem.structure.kinds == 2).sum())} m0={extremal.problem.structure.modes[[0, -1]]} fwd={found.runs_forward} viol={found.violations.max():.1e} clr={found.clearances.min():.3f} cost={extremal.nodes[-1, SPENT]:.6e} err={extremal.error:.0e} N={extremal.problem.arcs}",
            "KEEP" * int(keeps),
        )

    last = _Solution(extremal, has_arrived, is_minimum)
    now = now._replace(
        kept=select(keeps, last, now.kept),
        last=last,
        audit=found,
        smoothed=select(keeps & (now.step == _SHARPEN), extremal, now.smoothed),
        verdict=xp.where(
            is_right & ~is_minimum, int(Verdict.NO_MINIMUM), _failure(now, guess, new)
        ),
        corrections=xp.where(corrects, corrections, 0),
        stiffness=xp.where(is_at_fold & corrects, _stiffer(task, now), now.stiffness),
        turns=now.turns + 1,
    )
    now = when(
        keeps,
        lambda: _after_success(task, now),
        when(~keeps & ~corrects, lambda: _after_failure(task, now, correcting), now),
    )
    is_spent = (
        (extremal.iterations >= task.budget.iterations)
        | (now.turns >= _MOST_TURNS)
        | (now.stiffness > _MOST_STIFFNESS)
    )
    last = last._replace(extremal=extremal._replace(solved=keeps & (now.step == _DONE)))
    return now._replace(step=xp.where(is_spent, _DONE, now.step), last=last)


def _with_models(now: _State, target: Problem, bare: bool) -> _State:
    """Take the large tables out of the state's models, or put them back.

    Under `vmap`, whatever a loop carries is copied for each lane.
    """

    def changed(extremal: Extremal) -> Extremal:
        model = extremal.problem.law.model
        frame = model.frame.bare() if bare else model.frame.between(target.law.model.frame, 0.0)
        return extremal._replace(problem=extremal.problem.with_law(model=model.with_frame(frame)))

    kept, last = (one._replace(extremal=changed(one.extremal)) for one in (now.kept, now.last))
    return now._replace(kept=kept, last=last, smoothed=changed(now.smoothed))


def _run(start: Extremal, task: _Task, step: Count, has_arrived: bool) -> Outcome:
    xp, target = array_module(start[:3], task.target), task.target
    first = start.with_shaped_slopes()._replace(iterations=0, stages=())
    kept = _Solution(first, np.bool_(has_arrived), np.False_)
    last = kept._replace(extremal=first._replace(solved=False))
    step = xp.where(_is_bang_bang(start.problem) & (target.law.smoothing > 0), _SMOOTH, step)
    now = _State(
        xp.where(start.solved, step, _DONE), kept, last, Audit.blank(start.problem.arcs), first
    )

    def goes_on(now: _State) -> Flag:
        return now.step != _DONE

    def traced_turn(now: _State) -> _State:
        return _with_models(_turn(task, _with_models(now, target, False)), target, True)

    with np.errstate(all="ignore"):
        if xp is np:
            now = repeat(xp, goes_on, partial(_turn, task), now)
        else:
            now = _with_models(
                repeat(xp, goes_on, traced_turn, _with_models(now, target, True)), target, False
            )
    extremal, smoothed = (
        one._replace(iterations=start.iterations + one.iterations, stages=start.stages)
        for one in (now.last.extremal, now.smoothed)
    )
    return Outcome(extremal, xp.where(start.solved, now.verdict, int(Verdict.BAD_START)), smoothed)


def continued(
    start: Extremal, target: Problem, budget: Budget, *, rejoins: bool = True, may_grow: bool = True
) -> Outcome:
    """Lead a solved extremal to the solution of `target`, whose own structure is ignored.

    For least fuel, the throttle is bang-bang if the target's smoothing is zero. With `rejoins`,
    the patch points are made anew until the flight ends exactly on its reference orbits. With
    `may_grow`, a mesh gets as many arcs as it needs, unless the call is traced.
    """
    may_grow = may_grow and not is_traced(start, target)
    return _run(start, _Task(target, budget, rejoins, may_grow), _CONTINUE, has_arrived=False)


def settled(start: Extremal, moves: int = 60) -> Extremal:
    """Move a solved extremal's parameters to a minimum, and give it the junctions that it needs."""
    task = _Task(start.problem, Budget(moves=moves), rejoins=False, may_grow=True)
    return _run(start, task, _SETTLE, has_arrived=True).minimum


def bang_bang(start: Extremal) -> Outcome:
    """Lower the smoothing of a solved least-fuel extremal until its exact burns are found."""
    task = _Task(
        start.problem.with_law(smoothing=0.0), Budget(moves=25), rejoins=True, may_grow=True
    )
    return _run(start, task, _READ_BURNS if start.is_ballistic else _SHARPEN, has_arrived=True)
