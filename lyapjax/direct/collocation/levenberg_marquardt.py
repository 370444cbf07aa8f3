"""Relaxing whole paths by the Levenberg-Marquardt method. Each lane does the same fixed work.

The cost's valleys are narrow and curved, so a good long step along one climbs its side. A step that
raises the cost is therefore followed by a few heavily damped corrections before it is judged, as in
the watchdog technique.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from lyapjax.compiling.arrays import Array, Row, Tree
from lyapjax.compiling.kernels import Kernel
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.direct.collocation.gauss_newton import (
    Batch,
    Block,
    Factors,
    Iterate,
    Nodes,
    blank_factors,
    last_node,
    step,
)
from lyapjax.direct.collocation.inverse_dynamics import Lane, Segment
from lyapjax.direct.collocation.segments import mass_after, segment_sums, sundman_factor
from lyapjax.ends.end import End
from lyapjax.numerics.elimination import solve_lanes

# The cost is multiplied by 1 + this times the sum of the squared depths within the limits.
DEPTH_WEIGHT = 100.0
# The factors on the damping: after a good step, after a corrected one, after a bad one, and for
# the first correction.
_GOOD, _CORRECTED, _BAD, _CORRECTING = 0.25, 0.35, 4.0, 1e4
_MOST_CORRECTIONS = 5
_MOST_RISE = 1e3  # A step that raises the cost by this factor is not corrected.


class Lanes(NamedTuple):
    """The unknowns of a batch of paths: the nodes, the ends' parameters and the time of flight."""

    nodes: Nodes
    parameters: Float[Array, "n lanes"]
    time: Lane


class Sums(NamedTuple):
    """The totals along each path.

    `merit` is the `cost` with the penalty on depth, `impulse` is the integral of the throttle, and
    `mesh` is a segment's length in Sundman time.
    """

    merit: Lane
    cost: Lane
    impulse: Lane
    mesh: Lane


class _Trial(NamedTuple):
    """Paths that have been evaluated, with the tangents of each end in its parameters."""

    lanes: Lanes
    tangents: tuple[Float[Array, "n 6 lanes"], ...]
    sums: Sums


class _State(NamedTuple):
    """The state of the iteration. `corrections` counts those made in a row to the last step."""

    best: _Trial
    proposed: Lanes
    damping: Lane
    corrections: Lane
    factors: Factors
    steps: Nodes


def _sums(batch: Batch, nodes: Nodes, time: Lane) -> Sums:
    """Return the totals along each path, with h set so that its segments last `time` in all."""

    dynamics, count = batch.dynamics, batch.segments.max()
    first, zero = sundman_factor(nodes[0], dynamics.mu)[0], jnp.zeros(len(time))

    def lengthened(k: jax.Array, now: tuple[Lane, Lane]) -> tuple[Lane, Lane]:
        next_sundman = sundman_factor(stored(nodes[k + 1]), dynamics.mu)[0]
        return next_sundman, now[1] + jnp.where(k < batch.segments, (now[0] + next_sundman) / 2, 0)

    mesh = time / jax.lax.fori_loop(0, count, lengthened, (first, zero))[1]

    def added(k: jax.Array, now: tuple[Lane, Lane, Row, Array]) -> tuple[Lane, Lane, Row, Array]:
        (sundman, elapsed, mass, total), start, end = now, stored(nodes[k]), stored(nodes[k + 1])
        next_sundman = sundman_factor(end, dynamics.mu)[0]
        segment = Segment(start, end, stored(mesh * (sundman + next_sundman) / 2), elapsed, mass)
        own = segment_sums(segment, dynamics, batch.weights)
        total += jnp.where((k < batch.segments)[None], own, 0.0)
        return (
            next_sundman,
            elapsed + segment.duration,
            mass_after(segment, own[1], dynamics),
            total,
        )

    start = first, zero, zero + 1, jnp.zeros((3, len(time)))
    cost, impulse, depths = jax.lax.fori_loop(0, count, added, start)[-1]
    perturbation = dynamics.perturbation
    cost += batch.weights.time * (time if perturbation is None else perturbation.time(time))
    return Sums(cost * (1 + DEPTH_WEIGHT * depths), cost, impulse, mesh)


def _evaluated(batch: Batch, ends: tuple[End, End], lanes: Lanes) -> _Trial:
    """Put the first and the last node of each path exactly on its ends, and evaluate it."""

    def on_end(end: End, time: Lane, parameters: Array) -> tuple[Array, Array]:
        def one(time: Array, parameters: Array) -> tuple[Array, Array]:
            slopes = jax.jacfwd(end.state, 1)(time, parameters).T if end.count else np.zeros((0, 6))
            return end.state(time, parameters), slopes

        return jax.vmap(one, (0, 1), -1)(time, parameters)

    times, parameters = (0 * lanes.time, lanes.time), jnp.split(lanes.parameters, [ends[0].count])
    (first, last), tangents = zip(*map(on_end, ends, times, parameters), strict=True)
    if ends[1].moves:  # Then a free time is one more of its parameters.
        motion = jax.vmap(jax.jacfwd(ends[1].state), (0, 1), -1)(lanes.time, parameters[1])
        motion = jnp.where((batch.shortest < batch.longest)[None], motion, 0.0)
        tangents = tangents[0], jnp.concatenate([tangents[1], motion[None]])
    index = np.arange(len(lanes.nodes))[:, None, None]
    nodes = jnp.where(index >= batch.segments[None, None], last[None], lanes.nodes)
    nodes = jnp.where(index == 0, first[None], nodes)
    return _Trial(lanes._replace(nodes=nodes), tangents, _sums(batch, nodes, lanes.time))


def _projection(tangents: Float[Array, "n 6 lanes"]) -> tuple[Block, Float[Array, "n 6 lanes"]]:
    """Return the projection across an end's tangents, and the tangents' pseudo-inverse.

    The latter maps a step of the end's node to the step of its parameters.
    """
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
    batch: Batch, ends: tuple[End, End], lanes: Lanes, damping: Lane, iterations: Int[Array, ""]
) -> tuple[Lanes, Sums, Lane]:
    """Relax each lane. Return its best path, that path's sums, and the damping to go on with."""
    weights = batch.weights

    def iterate(_: jax.Array, now: _State) -> _State:
        trial = _evaluated(batch, ends, now.proposed)
        merit, least = trial.sums.merit, now.best.sums.merit
        is_better = merit < least
        corrects = ~is_better & (now.corrections < _MOST_CORRECTIONS) & (merit < _MOST_RISE * least)
        change = jnp.where(is_better, jnp.where(now.corrections > 0, _CORRECTED, _GOOD), _BAD)
        damping = jnp.clip(now.damping * jnp.where(corrects, 1.0, change), 1e-12, 1e8)
        best = _by_lane(is_better, trial, now.best)
        (nodes, parameters, time), tangents, sums = _by_lane(corrects, trial, best)

        projections, (first, last) = zip(*map(_projection, tangents), strict=True)
        last, timing = last[: ends[1].count], last[-1] if ends[1].moves else None
        at = Iterate(
            nodes, time, sums.mesh, DEPTH_WEIGHT * sums.cost**2 / sums.merit, projections, timing
        )
        unit = weights.energy + weights.fuel / (2 * (sums.impulse / time + weights.smoothing**2))
        scaled = unit * damping * jnp.where(corrects, _CORRECTING * _GOOD**now.corrections, 1.0)
        time, factors, steps = step(batch, at, scaled, now.factors, now.steps)
        end_steps = jnp.concatenate([first * steps[:1], last * last_node(steps, batch)[None]]).sum(
            axis=1
        )
        proposed = Lanes(nodes + steps, parameters + end_steps, time)
        return _State(
            best, proposed, damping, jnp.where(corrects, now.corrections + 1, 0.0), factors, steps
        )

    count = len(lanes.time)
    tangents = tuple(
        jnp.zeros((n, 6, count)) for n in (ends[0].count, ends[1].count + ends[1].moves)
    )
    unseen = _Trial(lanes, tangents, Sums(*jnp.full((4, count), np.inf)))
    memory = blank_factors(batch.dynamics, lanes.nodes), jnp.zeros_like(lanes.nodes)
    first = _State(unseen, lanes, damping / _GOOD, jnp.zeros(count), *memory)
    last = jax.lax.fori_loop(0, iterations, iterate, first)
    return last.best.lanes, last.best.sums, last.damping
