"""Reading a solved extremal between its nodes. Pure: these work traced or on plain values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import Array, Flag, Row, Vector, array_module
from lyapjax.indirect.arcs import LENGTH, POINT, TIME, Points, fly_arcs
from lyapjax.indirect.hamiltonian import ControlLaw, PhasePoint, hamiltonian, optimal_thrust
from lyapjax.indirect.problem import Problem
from lyapjax.numerics.lanes import map_lanes
from lyapjax.orbits.coasting import TIGHT


def _extremal_lanes(
    common: tuple[ControlLaw, Flag], lengths: Vector, rows: Array, mode: Vector
) -> Array:
    return fly_arcs(common[0], rows, lengths, mode, TIGHT, common[1]).y


def points_after(
    law: ControlLaw,
    points: Points,
    lengths: Float[Array, "*batch"],
    mode: Row,
    in_sundman_time: bool = True,
) -> Points:
    """Fly from points for `lengths` of Sundman time, or else of time. The rest broadcast."""
    xp, shape = array_module(points, lengths, mode), (*lengths.shape, points.shape[-1])
    starts = xp.broadcast_to(points, shape).reshape(-1, shape[-1])
    modes = xp.broadcast_to(mode, lengths.shape).reshape(-1)
    common = law, np.bool_(in_sundman_time)
    return map_lanes(_extremal_lanes, common, lengths.reshape(-1), starts, modes).reshape(shape)


def _from_nodes(
    z: Vector, problem: Problem, arcs: Int[Array, "*batch"], lengths: Array, in_sundman_time: bool
) -> Points:
    xp = array_module(z, problem.structure.modes, arcs)
    points = xp.asarray(problem.split(z)[0][:, POINT])[arcs]
    mode = xp.asarray(problem.structure.modes)[arcs]
    return points_after(problem.law, points, lengths, mode, in_sundman_time)


def arcs_at(z: Vector, problem: Problem, times: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
    """Return the number of the arc on which each time falls."""
    xp, at_nodes = array_module(z, times), problem.split(z)[0][:, TIME]
    return xp.clip(xp.searchsorted(at_nodes, times, side="right") - 1, 0, len(at_nodes) - 2)


def at_times(
    z: Vector, problem: Problem, times: Float[Array, "*batch"], among: range | None = None
) -> Points:
    """Return the points of the extremal at these times, on any arc or else on one `among` these."""
    arcs = arcs_at(z, problem, times)
    arcs = arcs if among is None else arcs.clip(among[0], among[-1])
    at_nodes = array_module(z, times).asarray(problem.split(z)[0][:, TIME])
    return _from_nodes(z, problem, arcs, times - at_nodes[arcs], in_sundman_time=False)


def node_sundman_times(z: Vector, problem: Problem) -> Vector:
    """Return the Sundman time of each node. It runs back along an arc of negative length."""
    xp = array_module(z)
    return xp.append(0.0, xp.cumsum(problem.split(z)[0][:-1, LENGTH]))


def at_sundman_times(z: Vector, problem: Problem, sundman: Float[Array, "*batch"]) -> Points:
    """Return the points of the extremal at these Sundman times from its start."""
    xp, starts = array_module(z, sundman), node_sundman_times(z, problem)[:-1]
    # Whatever the rounding, a touch's own time gives the costate after its jump.
    arcs = xp.searchsorted(xp.maximum.accumulate(starts[1:]), sundman + 1e-11, side="right")
    return _from_nodes(z, problem, arcs, sundman - xp.asarray(starts)[arcs], in_sundman_time=True)


def along_arcs(z: Vector, problem: Problem, fractions: Vector) -> Float[Array, "arcs n 16"]:
    """Return the points at these fractions of each arc's length."""
    arcs, lengths = np.arange(problem.arcs)[:, None], problem.split(z)[0][:-1, LENGTH:]
    return _from_nodes(z, problem, arcs, fractions[None] * lengths, in_sundman_time=True)


def along_flight(z: Vector, problem: Problem, fractions: Vector) -> Float[Array, "points 16"]:
    """Return the points of `along_arcs` in one list, followed by the arrival."""
    along = along_arcs(z, problem, fractions).reshape(-1, POINT.stop)
    return array_module(z, problem).concatenate([along, problem.split(z)[0][-1:, POINT]])


class Reading(NamedTuple):
    """The thrust over the initial mass, H, and ∂H/∂t, which is also H's rate along an extremal."""

    thrust: Float[Array, "*batch"]
    hamiltonian: Float[Array, "*batch"]
    hamiltonian_rate: Float[Array, "*batch"]


def _reading_lanes(law: ControlLaw, times: Vector, rows: Array, mode: Vector) -> Reading:
    y = PhasePoint.of(rows)
    values = jax.jvp(lambda t: hamiltonian(t, y, law, mode), (times,), (jnp.ones_like(times),))
    return Reading(optimal_thrust(times, y, law, mode), *values)


def read(law: ControlLaw, points: Points, mode: Row) -> Reading:
    """Return the thrust and the Hamiltonian at points. `mode` broadcasts to their batch."""
    batch, flat = points.shape[:-1], points.reshape(-1, points.shape[-1])
    modes = array_module(mode).broadcast_to(mode, batch).reshape(-1)
    reading = map_lanes(_reading_lanes, law, flat[:, TIME], flat, modes)
    return Reading(*(part.reshape(batch) for part in reading))
