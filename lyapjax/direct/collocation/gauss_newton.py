"""One damped Gauss-Newton step of many collocated paths at once.

A segment lasts h times the mean Sundman factor of its two nodes, so the nodes follow a close pass
when it moves. The normal matrix is block tridiagonal in the nodes. Its border is log h, and the
multiplier that holds the sum of the durations to the time of flight.

Under a perturbation, a segment's cost also depends on the delay of its start, which is the sum of
the changes of all earlier durations. That delay is one more unknown of the border. At each node it
is exchanged for the delay of the next, so the matrix keeps its shape.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import Array, Row
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.direct.collocation.inverse_dynamics import Dynamics, Lane, Node, Segment
from lyapjax.direct.collocation.segments import (
    Linearised,
    Weights,
    linearised,
    mass_after,
    sundman_factor,
)
from lyapjax.numerics.elimination import inner_products, solve_lanes

Nodes: TypeAlias = Float[Array, "capacity 6 lanes"]
Block: TypeAlias = Float[Array, "6 6 lanes"]
# Each node's step, and any delay, is minus this times the next node's step and the border. The
# border is δ log h, the multiplier, any delay of that next node, and 1.
Factors: TypeAlias = Float[Array, "capacity 3+border 6+border lanes"]

# The weight that holds a node on its end, over the curvature of the segment beside it.
_STIFFNESS = 1e3
_MOST_STRETCH = 1.4  # The greatest factor by which one step changes a free time of flight.


class Batch(NamedTuple):
    """What stays the same while a batch of paths is relaxed.

    `segments` counts those of each lane, whose later nodes repeat its arrival. Its time of flight
    is kept between `shortest` and `longest`.
    """

    dynamics: Dynamics
    weights: Weights
    segments: Int[Array, " lanes"]
    shortest: Lane
    longest: Lane


class Iterate(NamedTuple):
    """The paths from which a step starts. `mesh` is h, a segment's length in Sundman time.

    `projections` project on the directions in which each end is not free. If the arrival moves, the
    time of flight changes by `timing` times the last node's step.
    """

    nodes: Nodes
    time: Lane
    mesh: Lane
    depth_weight: Lane
    projections: tuple[Block, Block]
    timing: Node | None


class _Sweep(NamedTuple):
    """The state of the forward elimination at a node.

    It has the node's Sundman factor and that factor's gradient, the node's block row, the Schur
    complement of the border, the factors of the nodes before, and the node's time and mass.
    """

    sundman: Lane
    sundman_slope: Node
    rows: Float[Array, "6 6+border lanes"]
    corner: Float[Array, "border-1 border lanes"]
    factors: Factors
    time: Row
    mass: Row


class _Normal(NamedTuple):
    """Terms of the normal equations: the rows of a segment's two nodes, and those of the border."""

    top: Float[Array, "6 12 lanes"]
    bottom: Block
    border: Float[Array, "12 border lanes"]
    corner: Float[Array, "border-1 border lanes"]


def blank_factors(dynamics: Dynamics, nodes: Nodes) -> Factors:
    """Return the memory for the factors of a step."""
    border = 3 if dynamics.perturbation is None else 4
    return jnp.zeros((len(nodes), 3 + border, 6 + border, nodes.shape[-1]))


def _normal(model: Linearised, dt: Lane, dt_slopes: Float[Array, "12 lanes"]) -> _Normal:
    """Return a segment's own terms of the normal equations."""
    slopes, delayed, zero = model.in_nodes, model.delayed, 0 * dt
    columns = [model.in_duration * dt[None], model.residual, *(delayed or ())[:1]]
    sides = stored(jnp.stack(columns, axis=1))
    products, own = inner_products(slopes, sides), stored(inner_products(sides, sides))
    gradient, slope = products[:, 1] + model.running[None] * dt_slopes, own[0, 1]
    slope += model.running * dt
    if delayed is None:
        border = [products[:, 0], dt_slopes, gradient]
        corner = [own[0, 0], dt, slope, dt, zero, zero]
    else:
        border = [products[:, 0], dt_slopes, products[:, 2], gradient + delayed.nodes]
        corner = [own[0, 0], dt, own[0, 2], slope, dt, zero, zero, zero]
        corner += [own[0, 2], zero, own[2, 2], own[2, 1] + delayed.time]
    return _Normal(
        inner_products(slopes[:, :6], slopes),
        inner_products(slopes[:, 6:], slopes[:, 6:]),
        stored(jnp.stack([*map(stored, border)], axis=1)),
        jnp.stack(corner).reshape(-1, len(border), len(dt)),
    )


def _with_next_delay(now: _Sweep, own: _Normal, change: Float[Array, "13 lanes"]) -> _Normal:
    """Replace the delay at a segment's start by that at its end plus `change`·(δx, δ log h)."""
    nodes = jnp.concatenate([now.rows[:, 8] + own.border[:6, 2], own.border[6:, 2]])
    row = stored(jnp.concatenate([nodes, now.corner[2] + own.corner[2]]))
    change = stored(jnp.pad(change, ((0, 3), (0, 0))))
    half = stored(row + row[14:15] * change / 2)

    def added(rows: slice, columns: slice) -> jax.Array:
        return half[rows, None] * change[None, columns] + change[rows, None] * half[None, columns]

    first, second, both, border = slice(6), slice(6, 12), slice(12), slice(12, 16)
    return _Normal(
        stored(own.top + added(first, both)),
        own.bottom + stored(added(second, second)),
        stored(own.border + added(both, border)),
        stored(own.corner + added(slice(12, 15), border)),
    )


def _with_delay_row(solved: Float[Array, "6 10 lanes"], change: Float[Array, "13 lanes"]) -> Array:
    """Add to a node's factors the row that gives its delay, as `_with_next_delay` defines it."""
    direct = jnp.pad(change[6:], ((0, 3), (0, 0))) + np.eye(10)[8, :, None]
    row = stored(inner_products(change[:6, None], solved) - stored(direct)[None])
    return stored(jnp.concatenate([solved, row]))


def last_node(nodes: Nodes, batch: Batch) -> Node:
    """Return the last node that each lane uses."""
    return jnp.take_along_axis(nodes, batch.segments[None, None], axis=0)[0]


def _eliminated(batch: Batch, at: Iterate, damping: Lane, factors: Factors) -> _Sweep:
    """Eliminate the nodes from the departure on. An idle segment after the last ends the chain."""
    (dynamics, weights, segments, *_), nodes, eye = batch, at.nodes, np.eye(6)[..., None]
    steepest = (weights.fuel / (2 * weights.smoothing**2) + 2 * weights.energy) / dynamics.thrust**2

    def damped(sundman: Lane) -> Block:
        """Return a node's damping: a step costs as the thrust that makes it in the local time."""
        weight = stored(damping * at.mesh / (dynamics.thrust**2 * sundman))[None]
        return (
            jnp.where((np.arange(6) < 3)[:, None], weight / sundman[None] ** 2, weight)[None] * eye
        )

    def stiffness(node: Node) -> Lane:
        return stored(_STIFFNESS * steepest / (at.mesh * sundman_factor(node, dynamics.mu)[0]) ** 3)

    arrival = stiffness(last_node(nodes, batch))
    width, time_weight = factors.shape[2] - 6, _time_weight(batch, at.time)

    def eliminate(k: jax.Array, now: _Sweep) -> _Sweep:
        start, end, is_in_use = stored(nodes[k]), stored(nodes[k + 1]), k < segments
        next_sundman, sundman_slope = sundman_factor(end, dynamics.mu)
        dt = stored(at.mesh * (now.sundman + next_sundman) / 2)
        dt_slopes = stored(
            jnp.stack([now.sundman_slope, sundman_slope]) * at.mesh[None, None] / 2
        ).reshape(4, 3, -1)
        segment = Segment(start, end, dt, now.time, now.mass)
        model = linearised(segment, dt_slopes, dynamics, weights, at.depth_weight)

        def if_in_use(term: Array) -> jax.Array:
            return stored(jnp.where(is_in_use[(None,) * (term.ndim - 1)], term, 0.0))

        dt_slopes, time, mass = dt_slopes.reshape(12, -1), now.time, now.mass
        own = _normal(model, dt, dt_slopes)
        own = _Normal(if_in_use(own.top), own.bottom, if_in_use(own.border), if_in_use(own.corner))
        timing = 0 * dt_slopes
        if at.timing is not None:
            timing = jnp.pad(jnp.where((k + 1 == segments)[None], at.timing, 0.0), ((6, 0), (0, 0)))
            columns = [0 * timing, -timing, *[0 * timing] * (width - 3), time_weight[None] * timing]
            own = own._replace(border=own.border + jnp.stack(columns, axis=1))
        if model.delayed is not None:
            change = if_in_use(jnp.concatenate([timing - dt_slopes, -dt[None]]))
            own = _with_next_delay(now, own, change)
            time, mass = stored(time + dt), mass_after(segment, model.delayed.impulse, dynamics)

        top, border = own.top, own.border
        right = stored(jnp.concatenate([top[:, 6:], stored(now.rows[:, 6:] + border[:6])], axis=1))
        solved = solve_lanes(jnp.concatenate([stored(now.rows[:, :6] + top[:, :6]), right], axis=1))
        held = stored(jnp.where(k + 1 == segments, arrival, 0.0))[None, None] * at.projections[1]
        block = own.bottom + damped(next_sundman) + held
        block = stored(jnp.where(is_in_use[None, None], block, eye))
        rows = stored(jnp.concatenate([block, border[6:]], axis=1))
        kept = solved if model.delayed is None else _with_delay_row(solved, change)
        return _Sweep(
            next_sundman,
            sundman_slope,
            rows - inner_products(right[:, :6], solved),
            now.corner + own.corner - inner_products(right[:, 6:-1], solved[:, 6:]),
            jax.lax.dynamic_update_index_in_dim(now.factors, kept, k, 0),
            time,
            mass,
        )

    first, sundman_slope = sundman_factor(nodes[0], dynamics.mu)
    block = stiffness(nodes[0])[None, None] * at.projections[0] + damped(first)
    rows, zero = jnp.pad(block, ((0, 0), (0, width), (0, 0))), jnp.zeros(len(segments))
    corner = jnp.zeros((width - 1, width, len(segments)))
    start = _Sweep(first, sundman_slope, rows, corner, factors, zero, zero + 1)
    return jax.lax.fori_loop(0, segments.max() + 1, eliminate, start)


def _time_weight(batch: Batch, time: Lane) -> Lane:
    """Return the cost of a unit more of the time of flight, which may be non-uniform."""
    perturbation = batch.dynamics.perturbation
    return batch.weights.time * (1.0 if perturbation is None else perturbation.rate(time))


def _border_step(batch: Batch, at: Iterate, damping: Lane, corner: Array) -> tuple[Lane, Array]:
    """Return the new time of flight, and the border: δ log h, the multiplier, any delay, and 1."""
    # With η = δ log h, the multiplier ν, and the change δ of the time of flight:
    #     a·η + b·ν + p·δ + slope = 0,  b·η + d·ν + q·δ + drift = 0,  p·η + q·ν + r·δ + gain = 0.
    (a, b, *_, slope), (_, d, *_, drift) = corner[:2]
    p, q, r, gain = corner[2] if len(corner) > 2 else (0.0,) * 4
    a, q, time = a + 0.01 * damping * at.time / batch.dynamics.thrust**2, q - 1, at.time

    def solved(first: Row, second: Row) -> tuple[Lane, Lane]:
        determinant = a * d - b * b
        return (b * second - d * first) / determinant, (b * first - a * second) / determinant

    (eta, nu), (eta_slope, nu_slope) = solved(slope, drift), solved(p, q)
    gain += _time_weight(batch, time) + p * eta + q * nu
    wanted = time - jnp.nan_to_num(gain / (r + p * eta_slope + q * nu_slope))
    wanted = jnp.clip(wanted, time / _MOST_STRETCH, time * _MOST_STRETCH)
    new_time = jnp.clip(wanted, batch.shortest, batch.longest)
    if at.timing is not None:
        new_time = jnp.where(at.timing.any(axis=0), time, new_time)
    delay = new_time - time
    unknowns = eta + delay * eta_slope, nu + delay * nu_slope, delay
    return new_time, stored(jnp.stack([*unknowns[: len(corner)], jnp.ones_like(time)]))


def step(
    batch: Batch, at: Iterate, damping: Lane, factors: Factors, steps: Nodes
) -> tuple[Lane, Factors, Nodes]:
    """Return the new time of flight, the factors, and each node's step.

    The arguments `factors` and `steps` only lend their memory.
    """
    sweep, time = _eliminated(batch, at, damping, factors), at.time
    new_time, border = _border_step(batch, at, damping, sweep.corner)
    last = batch.segments.max()

    def substitute(count: jax.Array, now: tuple[Array, Nodes]) -> tuple[Array, Nodes]:
        (known, steps), own = now, sweep.factors[last - count].transpose(1, 0, 2)
        moved = stored(-inner_products(own, known[:, None])[:, 0])
        known = stored(jnp.concatenate([moved[:6], border[:2], moved[6:], border[-1:]]))
        return known, jax.lax.dynamic_update_index_in_dim(steps, moved[:6], last - count, 0)

    start = jnp.pad(border, ((6, 0), (0, 0))), steps
    _, steps = jax.lax.fori_loop(0, last + 1, substitute, start)
    if at.timing is not None:
        moved = new_time + (at.timing * last_node(steps, batch)).sum(axis=0)
        new_time = jnp.clip(moved, jnp.maximum(batch.shortest, time / 2), batch.longest)
    return new_time, sweep.factors, steps
