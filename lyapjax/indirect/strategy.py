"""What the solver's loop does next, after a turn has succeeded or failed. Pure.

A solution that passes its audit is kept, and every fall-back starts from the last one kept.

- Where the burns cannot be corrected directly, the throttle is smoothed, so that burns come and go
  freely. At the target the smoothing is lowered until the burns can be read off. Exact shadows
  are blurred in the same steps, so that eclipses come and go freely too.
- Where a correction fails, the continuation went too far past the change, and takes a shorter step.
- Where the continuation stalls, the local minimum ends at a fold. The proximal point method then
  leads downhill to the next: each solution is the centre of a weaker proximal term.
"""

from typing import NamedTuple

import numpy as np

from lyapjax.compiling.arrays import Flag, Scalar, array_module, select
from lyapjax.indirect.audit import Audit
from lyapjax.indirect.extremal import Count, Extremal
from lyapjax.indirect.homotopy import STEPWISE
from lyapjax.indirect.patch_points import are_exact
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.verdict import Verdict
from lyapjax.numerics.continuation import Plan

# What a turn does to the solution that is kept.
(
    CONTINUE,  # Follow it toward the target.
    SETTLE,  # Move its parameters to a minimum.
    SMOOTH_OUT,  # Give it a smooth throttle, and blurred shadows.
    SHARPEN,  # Lower its smoothing and its blur.
    READ_BURNS,  # Give it a bang-bang throttle, and exact shadows.
    DONE,
) = range(6)

_FIRST_STIFFNESS, _LEAST_STIFFNESS, _MOST_STIFFNESS = 3.0, 0.005, 1e5
_STIFFNESS_ON_THE_WAY = 30.0  # A stiffer term would resist the change of problem itself.
_LEAST_REACH = 2e-3
_LEAST_SMOOTHING = 1e-7
LEAST_BLUR = 4e-3  # The integrator needs too many steps for a sharper edge.
_MOST_TURNS = 200


class Budget(NamedTuple):
    """How hard to try. `plan` is that of a continuation, and `moves` bounds each descent.

    All turns and fall-backs draw on `iterations`, which counts Newton's. Unless the solver
    `passes_folds`, it gives up where the local minimum that it follows comes to an end.
    """

    plan: Plan = STEPWISE
    moves: Count = 40
    iterations: Count = 4000
    passes_folds: Flag = True


class Task(NamedTuple):
    """What stays the same through the loop. `continued` explains the two flags."""

    target: Problem
    budget: Budget
    rejoins: bool
    may_grow: bool


class Solution(NamedTuple):
    """An extremal that the loop has reached.

    It `has_arrived` if it solves the target, but for any smoothing, proximal term or patch point.
    """

    extremal: Extremal
    has_arrived: Flag
    is_minimum: Flag


class State(NamedTuple):
    """The state of the solver's loop between two turns.

    `step` is what the next turn does to the solution that is `kept`. `last` is the newest solution,
    `audit` is its audit, and `corrections` counts the changes of its junctions in a row. `smoothed`
    is the last solution whose smoothing was lowered.

    The next continuation goes `reach` of the way to the target. `stiffness` is the cost of its
    proximal term, over that of the flight, if every node moved by its distance from the nearer
    body.

    `was_smoothed` tells whether the loop has fallen back on a smooth throttle, `is_sharpened`
    whether the burns can now be read off the kept solution, and `has_failed` whether any correction
    has failed.
    """

    step: Count
    kept: Solution
    last: Solution
    audit: Audit
    smoothed: Extremal
    verdict: Count = int(Verdict.STALLED)
    corrections: Count = 0
    reach: Scalar = 1.0
    stiffness: Scalar = 0.0
    turns: Count = 0
    was_smoothed: Flag = np.False_
    is_sharpened: Flag = np.False_
    has_failed: Flag = np.False_

    @property
    def is_correcting(self) -> np.bool_:
        return array_module(self.corrections).greater(self.corrections, 0)

    @property
    def is_proximal(self) -> np.bool_:
        return array_module(self.stiffness).greater(self.stiffness, 0)

    def does(self, step: int) -> np.bool_:
        """Return whether this turn takes the step, and does not correct its result."""
        return ~self.is_correcting & array_module(self.step).equal(self.step, step)


def is_bang_bang(problem: Problem) -> np.bool_:
    """Return whether the engine switches on and off, as it does only for least fuel."""
    return array_module(problem).logical_and(problem.law.homotopy > 0, ~problem.structure.is_smooth)


def has_exact_shadows(problem: Problem) -> np.bool_:
    blur = problem.law.blur
    return np.False_ if blur is None else array_module(blur).equal(blur, 0)


def is_sharp(problem: Problem) -> np.bool_:
    """Return whether the problem has junctions that smoothing it would do away with."""
    if problem.law.impulses:  # They have no smooth form, so they are only ever corrected.
        return np.False_
    return is_bang_bang(problem) | has_exact_shadows(problem)


def lacks_burns(problem: Problem, target: Problem) -> np.bool_:
    """Return whether the throttle is smooth, and the target's is bang-bang."""
    is_wanted = (target.law.homotopy > 0) & (target.law.smoothing == 0)
    return array_module(problem, target).logical_and(is_wanted, problem.structure.is_smooth)


def lacks_eclipses(problem: Problem, target: Problem) -> np.bool_:
    """Return whether the shadows are blurred, and the target's are exact."""
    return has_exact_shadows(target) & ~has_exact_shadows(problem)


def after_success(task: Task, now: State) -> State:
    """Choose what is still to be done to the solution that has just been kept."""
    extremal, has_arrived, is_minimum = now.kept
    xp, (z, problem) = array_module(now.step, extremal.z), extremal[:2]
    is_true = has_arrived & (now.stiffness == 0)
    is_at_fold = is_true & xp.logical_not(is_minimum) & task.budget.passes_folds
    weaker = xp.where(now.stiffness > _LEAST_STIFFNESS, now.stiffness / 3, 0.0)

    is_stale = task.rejoins and any(problem.patch_points) and ~are_exact(z, problem)
    is_blunt = lacks_burns(problem, task.target) | lacks_eclipses(problem, task.target)
    was_smoothed = now.was_smoothed | (now.step == SMOOTH_OUT)
    is_sharpened = (now.step == SHARPEN) | (now.is_sharpened & (now.step == CONTINUE))
    step = xp.asarray(DONE)
    for applies, wanted in (  # A later rule overrides an earlier one.
        (is_stale, CONTINUE),
        (is_blunt, xp.where(is_sharpened | extremal.is_ballistic, READ_BURNS, SHARPEN)),
        # New patch points may be what the exact burns failed on, so they are then made first.
        (was_smoothed & is_stale, CONTINUE),
        (xp.logical_not(is_true) | is_at_fold, CONTINUE),
    ):
        step = xp.where(applies, wanted, step)
    return now._replace(
        step=step,
        was_smoothed=was_smoothed,
        is_sharpened=is_sharpened,
        verdict=xp.where(is_minimum & (step == DONE), int(Verdict.CONVERGED), now.verdict),
        reach=xp.minimum(3 * now.reach, 1.0),
        stiffness=xp.where(is_at_fold, _FIRST_STIFFNESS, weaker),
    )


def after_stall(task: Task, now: State) -> State:
    """Make the next continuation shorter, and its proximal term stiffer."""
    xp, has_arrived = array_module(now.step, now.stiffness), now.kept.has_arrived
    stiffer = xp.where(now.stiffness > 0, 5 * now.stiffness, _FIRST_STIFFNESS)
    stiffer = xp.where(has_arrived, stiffer, xp.minimum(stiffer, _STIFFNESS_ON_THE_WAY))
    stiffer = xp.where(task.budget.passes_folds, stiffer, 0.0)
    return now._replace(stiffness=stiffer, reach=xp.where(has_arrived, now.reach, now.reach / 4))


def after_failure(task: Task, now: State, was_correcting: Flag) -> State:
    """Choose what else to try on the solution that is kept."""
    xp, problem = array_module(now.step, now.kept.extremal.z), now.kept.extremal.problem
    has_burns, was_reading = is_sharp(problem), xp.equal(now.step, READ_BURNS)
    is_on_the_way = xp.equal(now.step, CONTINUE) & xp.logical_not(now.kept.has_arrived)
    overshot = was_correcting & is_on_the_way & ~has_burns
    now = select(has_burns | was_reading | overshot, now, after_stall(task, now))

    may_sharpen = lacks_burns(problem, task.target) & (problem.law.smoothing > _LEAST_SMOOTHING)
    if problem.law.blur is not None:
        may_sharpen |= problem.law.blur > LEAST_BLUR
    step = xp.where(now.step == SHARPEN, SHARPEN, CONTINUE)
    for applies, wanted in (  # A later rule overrides an earlier one.
        (~(overshot | task.budget.passes_folds), DONE),
        ((now.stiffness > _MOST_STIFFNESS) | (now.reach < _LEAST_REACH), DONE),
        (has_burns, xp.where(now.step == SMOOTH_OUT, DONE, SMOOTH_OUT)),
        (was_reading, xp.where(may_sharpen, SHARPEN, DONE)),
    ):
        step = xp.where(applies, wanted, step)
    reach = xp.where(overshot, now.reach / 3, now.reach)
    return now._replace(step=step, reach=reach, has_failed=now.has_failed | was_correcting)


def is_spent(task: Task, now: State) -> Flag:
    """Return whether the budget is used up."""
    return (now.last.extremal.iterations >= task.budget.iterations) | (now.turns >= _MOST_TURNS)
