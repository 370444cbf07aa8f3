"""Keeping the free ends at a minimum of the cost, while a solution is carried to another problem.

The minimum itself can vanish on the way. Then ever more of the ends' directions are held, and the
ends slide down to a new minimum afterwards. One loop does it all, for the search and for `refine`.
It is pure, and each turn makes one call of the solver, which is therefore compiled once.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module, repeat, select
from lyapjax.extremals.arcs import COST, COSTATE, LENGTH, NODE_WIDTH, Q_VELOCITY, SPENT, TIME
from lyapjax.extremals.problem import EndRules, Problem, split
from lyapjax.extremals.shooting import HOPELESS
from lyapjax.extremals.solving import AS_IT_IS, Shot, Slopes, advance
from lyapjax.extremals.transversality import free_parameters
from lyapjax.extremals.trust_region import (
    FIRST_RADIUS,
    LEAST_RADIUS,
    Curvatures,
    Move,
    curvatures,
    next_move,
    next_radius,
)
from lyapjax.models.scales import squared_distances, state_sizes
from lyapjax.numerics.continuation import Plan
from lyapjax.numerics.equations import Stopping

# What the next solve does: follow the change of problem, try no thrust at all, or slide the ends.
_FOLLOWING, _COASTING, _SLIDING = range(3)
# How the loop ended: at a minimum; on the new problem, but at none; or short of that problem.
_AT_MINIMUM, _STUCK, _LOST = range(3, 6)

_SLIDE = Plan(shortest_step=0.1, iterations=40)
_FINISH = Plan(shortest_step=1.0, stopping=Stopping(iterations=12, least_damping=0.2))
_ITERATIONS_A_MOVE = 14

Count = int | Int[Array, ""]


class _Task(NamedTuple):
    start: Problem
    target: Problem
    plan: Plan
    free: Bool[Array, " n"]
    moves: int


class _State(NamedTuple):
    """`z` is the last solution accepted, under `rules`. `released` directions follow it freely."""

    stage: Count
    z: Vector
    rules: EndRules
    error: Scalar
    slopes: Slopes
    iterations: Count
    released: Count
    radius: Scalar = FIRST_RADIUS
    may_finish: Flag = np.True_
    moves: Count = 0
    descent_iterations: Count = 0


class _Attempt(NamedTuple):
    """One solve. One of the flags says what it was for: `finishing` is the last move of a slide."""

    following: np.bool_ | Bool[Array, ""]
    coasting: np.bool_ | Bool[Array, ""]
    sliding: np.bool_ | Bool[Array, ""]
    finishing: np.bool_ | Bool[Array, ""]
    released: Count
    move: Move
    shot: Shot


def releasing(bends: Curvatures, count: Count, parameters: Vector) -> EndRules:
    """Rules that free the `count` stiffest of the free directions, and hold the others."""
    stiffest = np.arange(len(parameters)) >= bends.is_free.sum() - count
    return EndRules(parameters, bends.directions, bends.is_free & stiffest)


def _has_no_thrust(z: Vector, problem: Problem) -> Flag:
    """Whether a coast may meet the tolerance. If it does, the costate was only noise."""
    nodes = split(z)[0]
    speed = state_sizes(nodes.T, problem.law.model.centres(nodes[:, TIME]))[-1].min()
    return array_module(z).abs(nodes[:, Q_VELOCITY]).max() <= 1e-8 * speed


def _without_thrust(z: Vector) -> Vector:
    nodes, parameters = split(z)
    kept = np.ones(NODE_WIDTH, bool)
    kept[COSTATE] = kept[SPENT] = kept[COST] = False
    xp = array_module(z)
    return xp.append(xp.where(kept[None], nodes, 0.0), parameters)


def _is_diving(z: Vector, problem: Problem) -> Flag:
    nodes = split(z)[0]
    first, second = squared_distances(nodes.T, problem.law.model.centres(nodes[:, TIME]))
    limits = [(1.2 * HOPELESS * body.radius) ** 2 for body in problem.law.model.bodies(0.0)]
    return (first.min() < limits[0]) | (second.min() < limits[1])


def _descent_stage(slopes: Slopes, free: Bool[Array, " n"]) -> Count:
    xp = array_module(slopes, free)
    can_slide = xp.isfinite(slopes.hessian).all()
    return xp.where(free.any(), xp.where(can_slide, _SLIDING, _STUCK), _AT_MINIMUM)


def _attempt(task: _Task, now: _State) -> _Attempt:
    xp, parameters = array_module(now.z, now.stage), split(now.z)[1]
    bends = curvatures(now.slopes.hessian, task.free)
    move = next_move(now.slopes.gradient, bends, now.radius)
    following, coasting = xp.equal(now.stage, _FOLLOWING), xp.equal(now.stage, _COASTING)
    finishing = xp.equal(now.stage, _SLIDING) & move.is_last & now.may_finish
    sliding = xp.equal(now.stage, _SLIDING) & ~finishing

    released = xp.where(following, now.released, xp.where(finishing, task.free.sum(), 0))
    slid = EndRules(parameters + move.step, bends.directions, move.solved_for)
    rules = select(sliding, slid, releasing(bends, released, parameters))
    # With ends free, a long struggle is a sign that their minimum has gone; give up early.
    follow = task.plan._replace(iterations=task.plan.iterations // xp.where(released > 0, 3, 1))
    plan = select(following, follow, select(coasting, AS_IT_IS, select(sliding, _SLIDE, _FINISH)))
    # Under vmap, a lane that has ended still takes every turn.
    plan = plan._replace(iterations=xp.where(now.stage < _AT_MINIMUM, plan.iterations, 0))
    here = select(following, task.start, task.target).with_rules(held=parameters)
    guess = Shot(select(coasting, _without_thrust(now.z), now.z), here)
    shot = advance(guess, task.target._replace(rules=rules), plan)
    return _Attempt(following, coasting, sliding, finishing, released, move, shot)


def _turn(task: _Task, now: _State) -> _State:
    """Make the next attempt, judge it, and choose the stage after it."""
    xp, target, free = array_module(now.z, now.stage), task.target, task.free
    following, coasting, sliding, finishing, released, move, new = _attempt(task, now)

    is_sound = (new.nodes[:, LENGTH].min() > 0) & xp.isfinite(new.slopes.hessian).all()
    most_cost = split(now.z)[0][-1, COST] * xp.where(finishing, 1 + 1e-6, 1.0)
    is_convex = curvatures(new.slopes.hessian, free).is_convex
    is_minimum = is_sound & is_convex & (released == free.sum())
    descends = is_sound & (new.nodes[-1, COST] <= most_cost) & (sliding | is_minimum)
    accepted = new.solved & (following | coasting | descends)
    z, rules, slopes = select(
        accepted, (new.z, new.problem.rules, new.slopes), (now.z, now.rules, now.slopes)
    )

    radius = xp.where(sliding, next_radius(now.radius, move, accepted), now.radius)
    moves = now.moves + xp.where(sliding, 1, 0)
    descent_iterations = now.descent_iterations + xp.where(following, 0, new.iterations)
    is_spent = (moves >= task.moves) | (descent_iterations > _ITERATIONS_A_MOVE * task.moves)
    gives_up = sliding & (is_spent | (radius < LEAST_RADIUS) | _is_diving(z, target))

    stage = _descent_stage(slopes, free)
    for applies, outcome in (  # A later rule overrides an earlier one.
        (following & ~accepted, xp.where(released > 0, _FOLLOWING, _LOST)),
        (following & accepted & is_minimum, _AT_MINIMUM),
        (accepted & _has_no_thrust(z, target), _COASTING),
        (accepted & (coasting | finishing), _AT_MINIMUM),
        (gives_up, _STUCK),
    ):
        stage = xp.where(applies, outcome, stage)
    return _State(
        stage=stage,
        z=z,
        rules=rules,
        error=xp.where(accepted | following, new.error, now.error),
        slopes=slopes,
        iterations=now.iterations + new.iterations,
        # With no Hessian, one direction is as good to hold as another; so all are held.
        released=xp.where(xp.isfinite(now.slopes.hessian).all(), released - 1, 0),
        radius=radius,
        may_finish=~finishing,
        moves=moves,
        descent_iterations=descent_iterations,
    )


def _run(shot: Shot, task: _Task, stage: Count) -> tuple[Shot, Count]:
    xp, slopes = array_module(shot.z, stage, task), shot.shaped_slopes
    # A flight with no thrust has no one best pair of end points to follow.
    released = xp.where(shot.is_natural, 0, task.free.sum())
    now = _State(stage, shot.z, shot.problem.rules, shot.error, slopes, shot.iterations, released)
    now = repeat(xp, lambda now: now.stage < _AT_MINIMUM, partial(_turn, task), now)
    problem, solved = task.target._replace(rules=now.rules), now.stage != _LOST
    last = Shot(now.z, problem, solved, now.error, now.slopes, now.iterations, shot.stages)
    return last, now.stage


def carry(shot: Shot, target: Problem, plan: Plan, moves: int = 25) -> tuple[Shot, Flag]:
    """The solution of `target` that `shot` leads to, and whether its ends are at a minimum.

    `plan` is that of the continuation, and `moves` bounds the descent after it.
    """
    task = _Task(shot.problem, target, plan, free_parameters(shot.z, target), moves)
    moved, end = _run(shot, task, array_module(shot.solved).where(shot.solved, _FOLLOWING, _LOST))
    return moved, end == _AT_MINIMUM


def free_ends(shot: Shot, moves: int = 60) -> Shot:
    """A solved shot with its ends slid to a minimum; or else the best so far, not `solved`."""
    problem, free = shot.problem, free_parameters(shot.z, shot.problem)
    first = _COASTING if _has_no_thrust(shot.z, problem) else _descent_stage(shot.slopes, free)
    moved, end = _run(shot, _Task(problem, problem, _SLIDE, free, moves), first)
    if end == _AT_MINIMUM:
        return moved
    scale = np.abs(moved.nodes[:, COSTATE]).max()
    return moved._replace(solved=False, error=np.abs(moved.slopes.gradient[free]).max() / scale)
