"""Keeping the free parameters at a minimum of the cost, along a continuation. Pure.

The minimum itself can vanish on the way. Then ever more directions of the parameters are held, and
a trust-region descent finds a new minimum afterwards. The structure stays as it is. Each turn of
the loop makes one call of the shooting kernel, which a trace therefore holds only once.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module, repeat, select, when
from lyapjax.dynamics.scales import squared_distances, state_sizes
from lyapjax.indirect.arcs import COST, COSTATE, NODE_WIDTH, Q_VELOCITY, SPENT, TIME
from lyapjax.indirect.extremal import Count, Extremal
from lyapjax.indirect.homotopy import AS_IT_IS, Followed, follow_shot, runs_forward
from lyapjax.indirect.problem import Parameters, Problem, between
from lyapjax.indirect.shooting import HOPELESS, Slopes
from lyapjax.indirect.transversality import free_parameters
from lyapjax.indirect.trust_region import (
    FIRST_RADIUS,
    LEAST_RADIUS,
    Curvatures,
    Move,
    curvatures,
    next_move,
    next_radius,
)
from lyapjax.numerics.continuation import Plan
from lyapjax.numerics.equations import Stopping

# What the next solve does: continue toward the target, try no thrust at all, or move downhill.
_CONTINUING, _COASTING, _DESCENDING = range(3)
# How the loop ended: at a minimum; on the target, but at none; or short of the target.
_AT_MINIMUM, _STUCK, _STALLED = range(3, 6)

_MOVE = Plan(shortest_step=0.1, iterations=40)
_FINISH = Plan(shortest_step=1.0, stopping=Stopping(iterations=12, least_damping=0.2))
_ITERATIONS_A_MOVE = 14
_ON_BOUND = 1e-12  # A parameter this near to a bound is on it.


class Descent(NamedTuple):
    """The outcome of `descend`.

    The extremal solves the problem at the homotopy parameter `progress`, and is `solved` only if
    that is 1.
    """

    extremal: Extremal
    progress: Scalar
    is_minimum: Flag


class _Task(NamedTuple):
    start: Problem
    target: Problem
    plan: Plan
    free: Bool[Array, " n"]
    moves: Count


class _State(NamedTuple):
    """`z` is the last solution accepted, under `rules`. `released` directions follow it freely."""

    stage: Count
    z: Vector
    rules: Parameters
    error: Scalar
    slopes: Slopes
    iterations: Count
    released: Count
    progress: Scalar
    radius: Scalar = FIRST_RADIUS
    may_finish: Flag = np.True_
    moves: Count = 0
    descent_iterations: Count = 0


class _Attempt(NamedTuple):
    """One solve. It is `finishing` if it ends a descent by Newton's method on all parameters."""

    finishing: Flag
    released: Count
    move: Move
    rules: Parameters
    out: Followed


def _releasing(rules: Parameters, bends: Curvatures, count: Count) -> Parameters:
    """Return rules that free the `count` stiffest of the free directions, and hold the others."""
    stiffest = np.arange(len(rules.held)) >= bends.is_free.sum() - count
    return rules._replace(directions=bends.directions, is_free=bends.is_free & stiffest)


def _unblocked(task: _Task, z: Vector, slopes: Slopes) -> Bool[Array, " n"]:
    """Mark the free parameters that the cost's slope does not press against a bound."""
    values, rules = task.target.split(z)[1], task.target.parameters
    is_low = (values < rules.lower + _ON_BOUND) & (slopes.gradient >= 0)
    return task.free & ~(is_low | (values > rules.upper - _ON_BOUND) & (slopes.gradient <= 0))


def _has_no_thrust(z: Vector, problem: Problem) -> Flag:
    """Return whether a coast may meet the tolerance. If it does, the costate was only noise."""
    nodes = problem.split(z)[0]
    speed = state_sizes(nodes.T, problem.law.model.frame.centres(nodes[:, TIME]))[-1].min()
    return array_module(z).abs(nodes[:, Q_VELOCITY]).max() <= 1e-8 * speed


def _without_thrust(z: Vector, problem: Problem) -> Vector:
    xp, (nodes, parameters) = array_module(z, problem.start_mass), problem.split(z)
    kept = np.ones(NODE_WIDTH, bool)
    kept[COSTATE] = kept[SPENT] = kept[COST] = False
    idle = (1 - problem.start_mass) * (np.arange(NODE_WIDTH) == SPENT)
    return xp.append(xp.where(kept[None], nodes, idle[None]), parameters)


def _is_diving(z: Vector, problem: Problem) -> Flag:
    """Return whether a node is almost so deep within a body that a solve would fail."""
    nodes, frame = problem.split(z)[0], problem.law.model.frame
    squares = squared_distances(nodes.T, frame.centres(nodes[:, TIME]))
    pairs = zip(squares, frame.bodies(0.0), strict=True)
    are_low = [square.min() < (1.2 * HOPELESS * body.radius) ** 2 for square, body in pairs]
    return array_module(are_low).stack(are_low).any()


def _descent_stage(task: _Task, z: Vector, slopes: Slopes) -> Count:
    xp, free = array_module(task, z, slopes), _unblocked(task, z, slopes)
    can_move = xp.isfinite(slopes.hessian).all()
    return xp.where(free.any(), xp.where(can_move, _DESCENDING, _STUCK), _AT_MINIMUM)


def _problem_at(task: _Task, now: _State) -> Problem:
    """Return the problem that the state's `z` solves, but for the rules of its parameters."""
    return when(
        now.progress < 1, lambda: between(task.start, task.target, now.progress), task.target
    )


def _attempt(task: _Task, now: _State) -> _Attempt:
    """Make the one solve that the state's stage calls for."""
    xp, target, stage = array_module(now.z, now.stage), task.target, now.stage
    values, bounds = target.split(now.z)[1], (target.parameters.lower, target.parameters.upper)
    free = _unblocked(task, now.z, now.slopes)
    bends = curvatures(now.slopes.hessian, free)
    move = next_move(now.slopes.gradient, bends, now.radius)
    finishing = xp.equal(stage, _DESCENDING) & move.is_last & now.may_finish
    moving = xp.equal(stage, _DESCENDING) & ~finishing

    released = xp.where(
        stage == _CONTINUING, xp.minimum(now.released, free.sum()), finishing * free.sum()
    )
    held = xp.clip(values + moving * move.step, *bounds)
    rules = _releasing(target.parameters._replace(held=held), bends, released)
    # A direction that is solved for could cross a bound that is near.
    is_clear = (~free | (xp.minimum(values - bounds[0], bounds[1] - values) > 2 * now.radius)).all()
    rules = rules._replace(is_free=xp.where(moving, move.solved_for & is_clear, rules.is_free))

    # With parameters free, a long struggle is a sign that their minimum has gone; give up early.
    plan = task.plan._replace(iterations=task.plan.iterations // xp.where(released > 0, 3, 1))
    plan = select(stage == _CONTINUING, plan, AS_IT_IS)
    plan = select(moving, _MOVE, select(finishing, _FINISH, plan))
    # Under vmap, a lane that has ended still takes every turn.
    plan = plan._replace(iterations=xp.where(stage < _AT_MINIMUM, plan.iterations, 0))
    z = when(stage == _COASTING, lambda: _without_thrust(now.z, target), now.z)
    here = _problem_at(task, now).with_parameters(held=values)
    out = follow_shot(z, here, target._replace(parameters=rules), plan)
    return _Attempt(finishing, released, move, rules, out)


def _turn(task: _Task, now: _State) -> _State:
    """Make the next attempt, judge it, and choose the stage after it."""
    xp, target = array_module(now.z, now.stage), task.target
    finishing, released, move, rules, out = _attempt(task, now)
    continuing, coasting = xp.equal(now.stage, _CONTINUING), xp.equal(now.stage, _COASTING)
    moving, values = xp.equal(now.stage, _DESCENDING) & ~finishing, target.split(out.z)[1]

    slopes, is_forward = out.factors.slopes, runs_forward(out.z, target)
    free = _unblocked(task, out.z, slopes)
    is_inside = ((values > rules.lower - _ON_BOUND) & (values < rules.upper + _ON_BOUND)).all()
    is_sound = xp.isfinite(slopes.hessian).all()
    is_level = (released >= free.sum()) & (free <= _unblocked(task, now.z, now.slopes)).all()
    is_minimum = is_sound & is_level & curvatures(slopes.hessian, free).is_convex
    most_cost = target.cost(now.z) * xp.where(finishing, 1 + 1e-6, 1.0)
    descends = is_sound & (target.cost(out.z) <= most_cost) & (moving | finishing & is_minimum)
    accepted = (out.fraction == 1) & is_inside & (continuing | coasting | descends)
    # A continuation that stalls goes on from where it got to, with one more direction held.
    gained = xp.where(continuing & is_inside, out.fraction, 0.0)
    z = select(accepted | (gained > 0), out.z, now.z)
    rules, slopes = select(accepted, (rules, slopes), (now.rules, now.slopes))

    radius = xp.where(moving, next_radius(now.radius, move, accepted), now.radius)
    moves = now.moves + xp.where(moving, 1, 0)
    descent_iterations = now.descent_iterations + xp.where(continuing, 0, out.iterations)
    is_spent = (moves >= task.moves) | (descent_iterations > _ITERATIONS_A_MOVE * task.moves)
    gives_up = moving & (is_spent | (radius < LEAST_RADIUS) | _is_diving(z, target))

    stage = _descent_stage(task, z, slopes)
    for applies, outcome in (  # A later rule overrides an earlier one.
        (
            continuing & ~accepted,
            xp.where((released > 0) & (is_forward | ~is_inside), _CONTINUING, _STALLED),
        ),
        (continuing & accepted & is_minimum, _AT_MINIMUM),
        (accepted & _has_no_thrust(z, target), _COASTING),
        (accepted & (coasting | finishing), _AT_MINIMUM),
        (gives_up | (accepted & ~is_forward), _STUCK),
    ):
        stage = xp.where(applies, outcome, stage)
    return _State(
        stage=stage,
        z=z,
        rules=rules,
        error=xp.where(accepted | continuing, out.error, now.error),
        slopes=slopes,
        iterations=now.iterations + out.iterations,
        # With no Hessian, one direction is as good to hold as another; so all are held.
        released=xp.where(xp.isfinite(now.slopes.hessian).all(), xp.maximum(released - 1, 0), 0),
        progress=xp.where(gained == 1, 1.0, now.progress + gained * (1 - now.progress)),
        radius=radius,
        may_finish=xp.logical_not(finishing),
        moves=moves,
        descent_iterations=descent_iterations,
    )


def descend(start: Extremal, target: Problem, plan: Plan, moves: Count, is_there: Flag) -> Descent:
    """Lead an extremal to a minimum of `target`, which has the same structure.

    It follows the way from its own problem by `plan`, unless it `is_there` already, with its
    parameters held. `moves` bounds the steps of the descent.
    """
    start, xp = start.with_shaped_slopes(), array_module(start[:2], target, is_there)
    task = _Task(start.problem, target, plan, free_parameters(start.z, target), moves)
    stage = _descent_stage(task, start.z, start.slopes)
    stage = xp.where(_has_no_thrust(start.z, target), _COASTING, stage)
    now = _State(
        stage=xp.where(is_there, stage, _CONTINUING),
        z=start.z,
        rules=start.problem.parameters,
        error=start.error,
        slopes=start.slopes,
        iterations=start.iterations,
        # A flight with no thrust has no one best pair of end points to follow.
        released=xp.where(start.is_ballistic, 0, task.free.sum()),
        progress=xp.where(is_there, 1.0, 0.0),
    )
    now = repeat(xp, lambda now: now.stage < _AT_MINIMUM, partial(_turn, task), now)
    problem = _problem_at(task, now)._replace(parameters=now.rules).at(now.z)
    outcome = now.stage != _STALLED, now.error, now.slopes, now.iterations, start.stages
    return Descent(Extremal(now.z, problem, *outcome), now.progress, now.stage == _AT_MINIMUM)
