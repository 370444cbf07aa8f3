"""Relaxing whole paths by Levenberg and Marquardt's method. Each lane does the same fixed work.

The cost's valleys are narrow and bent, so a good long step along one climbs its wall. A step that
raises the cost therefore gets a few more, heavily damped, to come down again before it is judged.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from lyapjax.compiling.arrays import Array, Tree
from lyapjax.compiling.kernels import Kernel
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.direct.collocation.gauss_newton import (
    Block,
    Factors,
    Givens,
    Nodes,
    Place,
    last_of,
    step,
)
from lyapjax.direct.collocation.segments import Lane, Piece, pace, piece_sums
from lyapjax.ends.end import End
from lyapjax.numerics.elimination import solve_lanes

# The cost is multiplied by 1 + this times the sum of the squared depths within the limits.
BARRIER = 100.0
# The factors on the damping: after a good step, after a mended one, after a bad one, and to mend.
_GOOD, _MENDED, _BAD, _MENDING = 0.25, 0.35, 4.0, 1e4
_MOST_MENDINGS = 5
_PAST_MENDING = 1e3  # Times the cost.


class Lanes(NamedTuple):
    nodes: Nodes
    parameters: Float[Array, "n lanes"]
    time: Lane


class Sums(NamedTuple):
    """`merit` is the `cost` with the barrier. `impulse` is the throttle's integral, `mesh` is h."""

    merit: Lane
    cost: Lane
    impulse: Lane
    mesh: Lane


class _Trial(NamedTuple):
    lanes: Lanes
    tangents: tuple[Float[Array, "n 6 lanes"], ...]
    sums: Sums


class _State(NamedTuple):
    best: _Trial
    proposed: Lanes
    damping: Lane
    mendings: Lane
    factors: Factors
    steps: Nodes


def _sums(givens: Givens, nodes: Nodes, time: Lane) -> Sums:
    def along(term: Callable[[Piece], Array], total: Array, mesh: Lane) -> Array:
        def add(k: jax.Array, now: tuple[Lane, Array]) -> tuple[Lane, Array]:
            start, end = stored(nodes[k]), stored(nodes[k + 1])
            next_pace = pace(end, givens.space.mu)[0]
            own = term(Piece(start, end, stored(mesh * (now[0] + next_pace) / 2)))
            return next_pace, now[1] + jnp.where((k < givens.pieces)[None], own, 0.0)

        first = pace(nodes[0], givens.space.mu)[0]
        return jax.lax.fori_loop(0, givens.pieces.max(), add, (first, total))[1]

    zeros = jnp.zeros((3, len(time)))
    mesh = time / along(lambda piece: piece.duration[None], zeros[:1], jnp.ones_like(time))[0]
    priced = partial(piece_sums, space=givens.space, prices=givens.prices)
    cost, impulse, depths = along(priced, zeros, mesh)
    cost += givens.prices.time * time
    return Sums(cost * (1 + BARRIER * depths), cost, impulse, mesh)


def _tried(givens: Givens, ends: tuple[End, End], lanes: Lanes) -> _Trial:
    """The paths with their first and last nodes put exactly on the ends."""

    def on_end(end: End, time: Lane, parameters: Array) -> tuple[Array, Array]:
        def one(time: Array, parameters: Array) -> tuple[Array, Array]:
            slopes = jax.jacfwd(end.state, 1)(time, parameters).T if end.count else np.zeros((0, 6))
            return end.state(time, parameters), slopes

        return jax.vmap(one, (0, 1), -1)(time, parameters)

    times, parameters = (0 * lanes.time, lanes.time), jnp.split(lanes.parameters, [ends[0].count])
    (first, last), tangents = zip(*map(on_end, ends, times, parameters), strict=True)
    if ends[1].moves:  # Then a free time is one more of its parameters.
        motion = jax.vmap(jax.jacfwd(ends[1].state), (0, 1), -1)(lanes.time, parameters[1])
        motion = jnp.where((givens.shortest < givens.longest)[None], motion, 0.0)
        tangents = tangents[0], jnp.concatenate([tangents[1], motion[None]])
    index = np.arange(len(lanes.nodes))[:, None, None]
    nodes = jnp.where(index >= givens.pieces[None, None], last[None], lanes.nodes)
    nodes = jnp.where(index == 0, first[None], nodes)
    return _Trial(lanes._replace(nodes=nodes), tangents, _sums(givens, nodes, lanes.time))


def _hold(tangents: Float[Array, "n 6 lanes"]) -> tuple[Block, Float[Array, "n 6 lanes"]]:
    """The projection across an end's tangents, and the parameters' step for a node's."""
    gram = (tangents[:, None] * tangents[None]).sum(axis=2) + 1e-30 * np.eye(len(tangents))[
        ..., None
    ]
    inverse = solve_lanes(jnp.concatenate([gram, tangents], axis=1)) if len(gram) else tangents
    along = (tangents[:, :, None] * inverse[:, None]).sum(axis=0)
    return stored(np.eye(6)[..., None] - along), inverse


def _by_lane(choice: Bool[Array, " lanes"], first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(choice[(None,) * (a.ndim - 1)], a, b), first, second)


@Kernel
def relax(
    givens: Givens, ends: tuple[End, End], lanes: Lanes, damping: Lane, iterations: Int[Array, ""]
) -> tuple[Lanes, Sums, Lane]:
    """The best that each lane reaches, its sums, and the damping with which to go on."""
    prices = givens.prices

    def turn(_: jax.Array, now: _State) -> _State:
        trial = _tried(givens, ends, now.proposed)
        merit, least = trial.sums.merit, now.best.sums.merit
        is_better = merit < least
        mends = ~is_better & (now.mendings < _MOST_MENDINGS) & (merit < _PAST_MENDING * least)
        change = jnp.where(is_better, jnp.where(now.mendings > 0, _MENDED, _GOOD), _BAD)
        damping = jnp.clip(now.damping * jnp.where(mends, 1.0, change), 1e-12, 1e8)
        best = _by_lane(is_better, trial, now.best)
        (nodes, parameters, time), tangents, sums = _by_lane(mends, trial, best)

        holds, (first, last) = zip(*map(_hold, tangents), strict=True)
        last, timing = last[: ends[1].count], last[-1] if ends[1].moves else None
        at = Place(nodes, time, sums.mesh, BARRIER * sums.cost**2 / sums.merit, holds, timing)
        unit = prices.energy + prices.fuel / (2 * (sums.impulse / time + prices.softness**2))
        felt = unit * damping * jnp.where(mends, _MENDING * _GOOD**now.mendings, 1.0)
        time, factors, steps = step(givens, at, felt, now.factors, now.steps)
        slides = jnp.concatenate([first * steps[:1], last * last_of(steps, givens)[None]]).sum(
            axis=1
        )
        proposed = Lanes(nodes + steps, parameters + slides, time)
        return _State(
            best, proposed, damping, jnp.where(mends, now.mendings + 1, 0.0), factors, steps
        )

    capacity, _, count = lanes.nodes.shape
    tangents = tuple(
        jnp.zeros((n, 6, count)) for n in (ends[0].count, ends[1].count + ends[1].moves)
    )
    unseen = _Trial(lanes, tangents, Sums(*jnp.full((4, count), np.inf)))
    memory = jnp.zeros((capacity, 6, 9, count)), jnp.zeros_like(lanes.nodes)
    first = _State(unseen, lanes, damping / _GOOD, jnp.zeros(count), *memory)
    last = jax.lax.fori_loop(0, iterations, turn, first)
    return last.best.lanes, last.best.sums, last.damping
