"""One damped Gauss-Newton step of many collocated paths at once.

A segment lasts h times the mean Sundman factor of its two nodes, so the nodes follow a close pass
when it moves. The normal matrix is block tridiagonal in the nodes. Its border is log h, and the
multiplier that holds the sum of the durations to the time of flight.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import Array
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.direct.collocation.segments import (
    Dynamics,
    Lane,
    Node,
    Segment,
    Weights,
    linearised,
    sundman_factor,
)
from lyapjax.numerics.elimination import inner_products, solve_lanes

Nodes: TypeAlias = Float[Array, "capacity 6 lanes"]
Block: TypeAlias = Float[Array, "6 6 lanes"]
# Each node's step is minus this times (the next node's step, δ log h, the multiplier, 1).
Factors: TypeAlias = Float[Array, "capacity 6 9 lanes"]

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
    complement of the border, and the factors of the nodes before.
    """

    sundman: Lane
    sundman_slope: Node
    rows: Float[Array, "6 9 lanes"]
    corner: Float[Array, "2 3 lanes"]
    factors: Factors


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

    def eliminate(k: jax.Array, now: _Sweep) -> _Sweep:
        start, end, is_in_use = stored(nodes[k]), stored(nodes[k + 1]), k < segments
        next_sundman, sundman_slope = sundman_factor(end, dynamics.mu)
        dt = stored(at.mesh * (now.sundman + next_sundman) / 2)
        dt_slopes = stored(
            jnp.stack([now.sundman_slope, sundman_slope]) * at.mesh[None, None] / 2
        ).reshape(4, 3, -1)
        model = linearised(Segment(start, end, dt), dt_slopes, dynamics, weights, at.depth_weight)

        def if_in_use(term: Array) -> jax.Array:
            return stored(jnp.where(is_in_use[(None,) * (term.ndim - 1)], term, 0.0))

        slopes, dt_slopes = model.in_nodes, dt_slopes.reshape(12, -1)
        sides = stored(jnp.stack([model.in_duration * dt[None], model.residual], axis=1))
        products, own = inner_products(slopes, sides), inner_products(sides[:, :1], sides)[0]
        gradient = products[:, 1] + model.running[None] * dt_slopes
        border = if_in_use(jnp.stack([products[:, 0], dt_slopes, gradient], axis=1))
        if at.timing is not None:
            timing = jnp.pad(jnp.where((k + 1 == segments)[None], at.timing, 0.0), ((6, 0), (0, 0)))
            border += jnp.stack([0 * timing, -timing, weights.time[None] * timing], axis=1)
        corner = if_in_use(jnp.stack([own[0], dt, own[1] + model.running * dt, dt, 0 * dt, 0 * dt]))

        top = if_in_use(inner_products(slopes[:, :6], slopes))
        right = stored(jnp.concatenate([top[:, 6:], stored(now.rows[:, 6:] + border[:6])], axis=1))
        solved = solve_lanes(jnp.concatenate([stored(now.rows[:, :6] + top[:, :6]), right], axis=1))
        held = stored(jnp.where(k + 1 == segments, arrival, 0.0))[None, None] * at.projections[1]
        block = inner_products(slopes[:, 6:], slopes[:, 6:]) + damped(next_sundman) + held
        block = stored(jnp.where(is_in_use[None, None], block, eye))
        rows = stored(jnp.concatenate([block, border[6:]], axis=1))
        return _Sweep(
            next_sundman,
            sundman_slope,
            rows - inner_products(right[:, :6], solved),
            now.corner + corner.reshape(2, 3, -1) - inner_products(right[:, 6:8], solved[:, 6:]),
            jax.lax.dynamic_update_index_in_dim(now.factors, solved, k, 0),
        )

    first, sundman_slope = sundman_factor(nodes[0], dynamics.mu)
    block = stiffness(nodes[0])[None, None] * at.projections[0] + damped(first)
    rows, corner = jnp.pad(block, ((0, 0), (0, 3), (0, 0))), jnp.zeros((2, 3, len(segments)))
    return jax.lax.fori_loop(
        0, segments.max() + 1, eliminate, _Sweep(first, sundman_slope, rows, corner, factors)
    )


def step(
    batch: Batch, at: Iterate, damping: Lane, factors: Factors, steps: Nodes
) -> tuple[Lane, Factors, Nodes]:
    """Return the new time of flight, the factors, and each node's step.

    The arguments `factors` and `steps` only lend their memory.
    """
    sweep, time = _eliminated(batch, at, damping, factors), at.time
    # With η = δ log h and the multiplier ν: a·η + b·ν + slope = 0, and b·η + d·ν + drift = δtime.
    (a, b, slope), (_, d, drift) = sweep.corner
    a += 0.01 * damping * time / batch.dynamics.thrust**2
    wanted = time + jnp.nan_to_num(
        d * batch.weights.time + drift - b * (slope + b * batch.weights.time) / a
    )
    new_time = jnp.clip(
        jnp.clip(wanted, time / _MOST_STRETCH, time * _MOST_STRETCH),
        batch.shortest,
        batch.longest,
    )
    if at.timing is not None:
        new_time = jnp.where(at.timing.any(axis=0), time, new_time)
    rest, determinant = new_time - time - drift, a * d - b * b
    eta, nu = -(slope * d + b * rest) / determinant, (a * rest + b * slope) / determinant
    last = batch.segments.max()

    def substitute(count: jax.Array, now: tuple[Node, Nodes]) -> tuple[Node, Nodes]:
        (following, steps), own = now, sweep.factors[last - count].transpose(1, 0, 2)
        linked = inner_products(own[:6], following[:, None])[:, 0]
        moved = stored(-(linked + own[6] * eta[None] + own[7] * nu[None] + own[8]))
        return moved, jax.lax.dynamic_update_index_in_dim(steps, moved, last - count, 0)

    _, steps = jax.lax.fori_loop(0, last + 1, substitute, (jnp.zeros_like(steps[0]), steps))
    if at.timing is not None:
        moved = new_time + (at.timing * last_node(steps, batch)).sum(axis=0)
        new_time = jnp.clip(moved, jnp.maximum(batch.shortest, time / 2), batch.longest)
    return new_time, sweep.factors, steps
