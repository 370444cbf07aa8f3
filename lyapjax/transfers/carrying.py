"""Carrying a solution to a nearby problem, past the points where its minimum vanishes. Pure."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lyapjax.arrays import array_module, select
from lyapjax.numerics.continuation import Plan
from lyapjax.transfers import sliding
from lyapjax.transfers.shooting import COST, Problem, split
from lyapjax.transfers.shots import follow_shot, with_ends

# The ends stay at their minimum; or are held on the way, and then slide down to a new one.
_FOLLOWING, _HOLDING, _SLIDING, _DONE, _FAILED = range(5)
_FOLLOW = Plan(shortest_step=4e-3, iterations=100)
_MOST_MOVES = 40


class _State(NamedTuple):
    stage: Any
    moves: Any
    z: Any
    error: Any
    gradient: Any
    hessian: Any
    radius: Any
    may_finish: Any


def _attempt(state: _State, start: Problem, target: Problem) -> _State:
    """Each stage goes through the one call below, so that the solver is compiled once."""
    xp, (nodes, phases) = array_module(state, start, target), split(state.z)
    free = abs(target.ends.release).sum(axis=0) > 1e-9
    move = sliding.next_move(state.gradient, state.hessian, free, state.radius)
    is_sliding = state.stage == _SLIDING
    is_last = (state.stage == _FOLLOWING) | (is_sliding & move.is_last & state.may_finish)

    rules = select(is_sliding, (move.pin, move.release), (np.eye(2), np.zeros((2, 2))))
    pin, release = select(is_last, (target.ends.pin, target.ends.release), rules)
    held = xp.where(is_sliding & ~is_last, phases + move.step, phases)
    here = with_ends(select(is_sliding, target, start), held=phases)
    there = with_ends(target, held=held, pin=pin, release=release)
    plan = select(is_sliding, select(is_last, sliding.FINISH, sliding.SLIDE), _FOLLOW)
    plan = plan._replace(iterations=xp.where(state.stage < _DONE, plan.iterations, 0))
    z, fraction, error, _, _, (gradient, hessian, _) = follow_shot(state.z, here, there, plan)

    is_cheaper = split(z)[0][-1, COST] <= nodes[-1, COST] * xp.where(is_last, 1 + 1e-6, 1.0)
    is_minimum = sliding.next_move(gradient, hessian, free, state.radius).is_convex
    is_minimum |= ~free.any() | (split(z)[0][-1, COST] == 0)
    accepted = (fraction == 1) & (is_cheaper | ~is_sliding) & (is_minimum | ~is_last)
    radius = xp.where(
        is_sliding & ~is_last, sliding.next_radius(state.radius, move, accepted), state.radius
    )
    retry = xp.where(is_sliding, _SLIDING, xp.where(is_last & free.any(), _HOLDING, _FAILED))
    stage = xp.where(accepted, xp.where(is_last, _DONE, _SLIDING), retry)
    gives_up = (stage != _DONE) & ((state.moves >= _MOST_MOVES) | (radius < sliding.LEAST_RADIUS))
    z, gradient, hessian = select(
        accepted, (z, gradient, hessian), (state.z, state.gradient, state.hessian)
    )
    stage = xp.where(gives_up, _FAILED, stage)
    return _State(stage, state.moves + 1, z, error, gradient, hessian, radius, ~is_last)


def carry(z: Any, start: Problem, target: Problem, valid: Any) -> tuple[Any, Any, Any]:
    """Whether `target` was solved, the unknowns, and the last residual."""
    xp = array_module(z, start, target, valid)
    stage = xp.where(valid, _FOLLOWING, _FAILED)
    first = _State(stage, 0, z, np.inf, np.zeros(2), np.eye(2), sliding.FIRST_RADIUS, True)
    state = jax.tree.map(xp.asarray, first)
    if xp is np:
        while state.stage < _DONE:
            state = _attempt(state, start, target)
    else:
        state = jax.lax.while_loop(
            lambda now: now.stage < _DONE, lambda now: _attempt(now, start, target), state
        )
    return state.stage == _DONE, state.z, state.error
