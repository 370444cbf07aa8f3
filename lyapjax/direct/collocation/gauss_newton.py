"""One damped Gauss-Newton step of many paths at once.

A piece lasts h times the mean pace of its two nodes, so the nodes follow a close pass when it
moves. The normal matrix is block tridiagonal in the nodes. Its border is log h, and the multiplier
that holds the sum of the durations to the time of flight.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import Array
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.direct.collocation.segments import Lane, Node, Piece, Prices, Space, linearised, pace
from lyapjax.numerics.elimination import inner_products, solve_lanes

Nodes: TypeAlias = Float[Array, "capacity 6 lanes"]
Block: TypeAlias = Float[Array, "6 6 lanes"]
# Each node's step is minus this times (the next node's step, δ log h, the multiplier, 1).
Factors: TypeAlias = Float[Array, "capacity 6 9 lanes"]

_STIFFNESS = 1e3  # Of an end's hold on its node, over that of the piece beside it.
_MOST_STRETCH = 1.4  # Of a free time of flight, in one step.


class Givens(NamedTuple):
    """What stays the same while paths relax. Nodes after a lane's `pieces` repeat its arrival."""

    space: Space
    prices: Prices
    pieces: Int[Array, " lanes"]
    shortest: Lane
    longest: Lane


class Place(NamedTuple):
    """Where a step starts. `holds` project on the directions in which each end is not free.

    If the arrival moves, the time of flight changes by `timing` times the last node's step.
    """

    nodes: Nodes
    time: Lane
    mesh: Lane
    barrier: Lane
    holds: tuple[Block, Block]
    timing: Node | None


class _Sweep(NamedTuple):
    pace: Lane
    rise: Node
    rows: Float[Array, "6 9 lanes"]
    corner: Float[Array, "2 3 lanes"]
    factors: Factors


def last_of(nodes: Nodes, givens: Givens) -> Node:
    return jnp.take_along_axis(nodes, givens.pieces[None, None], axis=0)[0]


def _eliminated(givens: Givens, at: Place, damping: Lane, factors: Factors) -> _Sweep:
    """Eliminate the nodes from the departure on. An idle piece after the last ends the chain."""
    (space, prices, pieces, *_), nodes, eye = givens, at.nodes, np.eye(6)[..., None]
    steepest = (prices.fuel / (2 * prices.softness**2) + 2 * prices.energy) / space.thrust**2

    def damped(pace: Lane) -> Block:
        """A step pays as would the thrust that makes it in the local time scale."""
        weight = stored(damping * at.mesh / (space.thrust**2 * pace))[None]
        return jnp.where((np.arange(6) < 3)[:, None], weight / pace[None] ** 2, weight)[None] * eye

    def stiffness(node: Node) -> Lane:
        return stored(_STIFFNESS * steepest / (at.mesh * pace(node, space.mu)[0]) ** 3)

    arrival = stiffness(last_of(nodes, givens))

    def eliminate(k: jax.Array, now: _Sweep) -> _Sweep:
        start, end, is_flown = stored(nodes[k]), stored(nodes[k + 1]), k < pieces
        next_pace, rise = pace(end, space.mu)
        dt = stored(at.mesh * (now.pace + next_pace) / 2)
        stretch = stored(jnp.stack([now.rise, rise]) * at.mesh[None, None] / 2).reshape(4, 3, -1)
        model = linearised(Piece(start, end, dt), stretch, space, prices, at.barrier)

        def flown(term: Array) -> jax.Array:
            return stored(jnp.where(is_flown[(None,) * (term.ndim - 1)], term, 0.0))

        slopes, stretch = model.in_nodes, stretch.reshape(12, -1)
        sides = stored(jnp.stack([model.in_duration * dt[None], model.residual], axis=1))
        pulls, own = inner_products(slopes, sides), inner_products(sides[:, :1], sides)[0]
        gradient = pulls[:, 1] + model.running[None] * stretch
        border = flown(jnp.stack([pulls[:, 0], stretch, gradient], axis=1))
        if at.timing is not None:
            timing = jnp.pad(jnp.where((k + 1 == pieces)[None], at.timing, 0.0), ((6, 0), (0, 0)))
            border += jnp.stack([0 * timing, -timing, prices.time[None] * timing], axis=1)
        corner = flown(jnp.stack([own[0], dt, own[1] + model.running * dt, dt, 0 * dt, 0 * dt]))

        top = flown(inner_products(slopes[:, :6], slopes))
        right = stored(jnp.concatenate([top[:, 6:], stored(now.rows[:, 6:] + border[:6])], axis=1))
        solved = solve_lanes(jnp.concatenate([stored(now.rows[:, :6] + top[:, :6]), right], axis=1))
        held = stored(jnp.where(k + 1 == pieces, arrival, 0.0))[None, None] * at.holds[1]
        block = inner_products(slopes[:, 6:], slopes[:, 6:]) + damped(next_pace) + held
        block = stored(jnp.where(is_flown[None, None], block, eye))
        rows = stored(jnp.concatenate([block, border[6:]], axis=1))
        return _Sweep(
            next_pace,
            rise,
            rows - inner_products(right[:, :6], solved),
            now.corner + corner.reshape(2, 3, -1) - inner_products(right[:, 6:8], solved[:, 6:]),
            jax.lax.dynamic_update_index_in_dim(now.factors, solved, k, 0),
        )

    first, rise = pace(nodes[0], space.mu)
    block = stiffness(nodes[0])[None, None] * at.holds[0] + damped(first)
    rows, corner = jnp.pad(block, ((0, 0), (0, 3), (0, 0))), jnp.zeros((2, 3, len(pieces)))
    return jax.lax.fori_loop(
        0, pieces.max() + 1, eliminate, _Sweep(first, rise, rows, corner, factors)
    )


def step(
    givens: Givens, at: Place, damping: Lane, factors: Factors, steps: Nodes
) -> tuple[Lane, Factors, Nodes]:
    """The new time of flight, and each node's step. `factors` and `steps` only lend memory."""
    sweep, time = _eliminated(givens, at, damping, factors), at.time
    # With η = δ log h and the multiplier ν: a·η + b·ν + slope = 0, and b·η + d·ν + drift = δtime.
    (a, b, slope), (_, d, drift) = sweep.corner
    a += 0.01 * damping * time / givens.space.thrust**2
    wanted = time + jnp.nan_to_num(
        d * givens.prices.time + drift - b * (slope + b * givens.prices.time) / a
    )
    new_time = jnp.clip(
        jnp.clip(wanted, time / _MOST_STRETCH, time * _MOST_STRETCH),
        givens.shortest,
        givens.longest,
    )
    if at.timing is not None:
        new_time = jnp.where(at.timing.any(axis=0), time, new_time)
    rest, determinant = new_time - time - drift, a * d - b * b
    eta, nu = -(slope * d + b * rest) / determinant, (a * rest + b * slope) / determinant
    last = givens.pieces.max()

    def substitute(count: jax.Array, now: tuple[Node, Nodes]) -> tuple[Node, Nodes]:
        (following, steps), own = now, sweep.factors[last - count].transpose(1, 0, 2)
        linked = inner_products(own[:6], following[:, None])[:, 0]
        moved = stored(-(linked + own[6] * eta[None] + own[7] * nu[None] + own[8]))
        return moved, jax.lax.dynamic_update_index_in_dim(steps, moved, last - count, 0)

    _, steps = jax.lax.fori_loop(0, last + 1, substitute, (jnp.zeros_like(steps[0]), steps))
    if at.timing is not None:
        moved = new_time + (at.timing * last_of(steps, givens)).sum(axis=0)
        new_time = jnp.clip(moved, jnp.maximum(givens.shortest, time / 2), givens.longest)
    return new_time, sweep.factors, steps
