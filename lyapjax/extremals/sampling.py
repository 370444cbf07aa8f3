"""Reading a solved extremal between its nodes. Pure: these work traced or on plain values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import Array, Flag, Row, Vector, array_module
from lyapjax.extremals.arcs import LENGTH, POINT, TIME, Points, fly_arcs
from lyapjax.extremals.hamiltonian import Extremal, Law, best_thrust, hamiltonian
from lyapjax.extremals.problem import Problem, split
from lyapjax.numerics.lanes import map_lanes
from lyapjax.orbits.propagation import TIGHT


def _extremal_lanes(common: tuple[Law, Flag], lengths: Vector, rows: Array, mode: Vector) -> Array:
    return fly_arcs(common[0], rows, lengths, mode, TIGHT, common[1]).y


def points_after(
    law: Law, points: Points, lengths: Float[Array, "*batch"], mode: Row, regularised: bool = True
) -> Points:
    """Where `lengths` of regularised time, or else of time, lead. The others broadcast to those."""
    xp, shape = array_module(points, lengths, mode), (*lengths.shape, points.shape[-1])
    starts = xp.broadcast_to(points, shape).reshape(-1, shape[-1])
    modes = xp.broadcast_to(mode, lengths.shape).reshape(-1)
    common = law, np.bool_(regularised)
    return map_lanes(_extremal_lanes, common, lengths.reshape(-1), starts, modes).reshape(shape)


def _from_nodes(
    z: Vector, problem: Problem, arcs: Int[Array, "*batch"], lengths: Array, regularised: bool
) -> Points:
    xp = array_module(z, problem.mode, arcs)
    points, mode = xp.asarray(split(z)[0][:, POINT])[arcs], xp.asarray(problem.mode)[arcs]
    return points_after(problem.law, points, lengths, mode, regularised)


def arcs_at(z: Vector, times: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
    xp, node_times = array_module(z, times), split(z)[0][:, TIME]
    return xp.clip(xp.searchsorted(node_times, times, side="right") - 1, 0, len(node_times) - 2)


def at_times(z: Vector, problem: Problem, times: Float[Array, "*batch"]) -> Points:
    arcs = arcs_at(z, times)
    node_times = array_module(z, times).asarray(split(z)[0][:, TIME])
    return _from_nodes(z, problem, arcs, times - node_times[arcs], regularised=False)


def at_clock(z: Vector, problem: Problem, clock: Float[Array, "*batch"]) -> Points:
    """At regularised times from the start."""
    xp, lengths = array_module(z, clock), split(z)[0][:-1, LENGTH]
    starts = xp.cumsum(lengths) - lengths
    # Whatever the rounding, a touch's own time gives the costate after its jump.
    arcs = xp.searchsorted(starts[1:], clock + 1e-11, side="right")
    return _from_nodes(z, problem, arcs, clock - starts[arcs], regularised=True)


def along_arcs(z: Vector, problem: Problem, fractions: Vector) -> Float[Array, "arcs n 16"]:
    """At these fractions of each arc's length."""
    arcs, lengths = np.arange(len(problem.mode))[:, None], split(z)[0][:-1, LENGTH:]
    return _from_nodes(z, problem, arcs, fractions[None] * lengths, regularised=True)


class Reading(NamedTuple):
    """The thrust over the initial mass, H, and ∂H/∂t, which is also H's rate along an extremal."""

    thrust: Float[Array, "*batch"]
    hamiltonian: Float[Array, "*batch"]
    hamiltonian_rate: Float[Array, "*batch"]


def _reading_lanes(law: Law, times: Vector, rows: Array, mode: Vector) -> Reading:
    y = Extremal.of(rows)
    values = jax.jvp(lambda t: hamiltonian(t, y, law, mode), (times,), (jnp.ones_like(times),))
    return Reading(best_thrust(times, y, law, mode), *values)


def read(law: Law, points: Points, mode: Row) -> Reading:
    """`mode` broadcasts to the points' batch."""
    batch, flat = points.shape[:-1], points.reshape(-1, points.shape[-1])
    modes = array_module(mode).broadcast_to(mode, batch).reshape(-1)
    reading = map_lanes(_reading_lanes, law, flat[:, TIME], flat, modes)
    return Reading(*(part.reshape(batch) for part in reading))
