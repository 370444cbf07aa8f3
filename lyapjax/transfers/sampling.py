"""Reading a solved extremal between its nodes. Pure: these work traced or on plain values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lyapjax.arrays import array_module, floats, is_traced
from lyapjax.model import dynamics
from lyapjax.numerics.batches import map_lanes
from lyapjax.numerics.flow import flow
from lyapjax.numerics.zoom import zoom
from lyapjax.orbits.coast import TIGHT
from lyapjax.transfers.hamiltonian import BURN, EXTREMAL, SMOOTH, per_fuel_price, primer
from lyapjax.transfers.shooting import LENGTH, TIME, Problem, split

_SWITCHING_SLACK = 2e-7


def _extremal_lanes(shared: Any, duration: Any, rows: Any, mode: Any) -> Any:
    law, regularised = shared
    return flow(EXTREMAL, rows, duration, (law, mode, regularised), TIGHT).y


def _from_nodes(z: Any, problem: Problem, arcs: Any, durations: Any, regularised: bool) -> Any:
    """The extremal's rows, the time and the cost, on the last axis."""
    xp = array_module(z, problem, arcs, durations)
    arcs = xp.broadcast_to(arcs, durations.shape).reshape(-1)
    nodes, mode = xp.asarray(split(z)[0])[arcs], xp.asarray(problem.mode)[arcs]
    shared = jax.tree.map(floats, problem.law), np.bool_(regularised)
    out = map_lanes(_extremal_lanes, shared, durations.reshape(-1), nodes[:, :TIME], mode)
    out = xp.concatenate([out[:, :TIME], out[:, TIME:] + nodes[:, TIME:LENGTH]], axis=1)
    return out.reshape(*durations.shape, LENGTH)


def arcs_at(z: Any, times: Any) -> Any:
    xp, node_times = array_module(z, times), split(z)[0][:, TIME]
    return xp.clip(xp.searchsorted(node_times, times, side="right") - 1, 0, len(node_times) - 2)


def at_times(z: Any, problem: Problem, times: Any) -> Any:
    arcs = arcs_at(z, times)
    node_times = array_module(z, times).asarray(split(z)[0][:, TIME])
    return _from_nodes(z, problem, arcs, times - node_times[arcs], regularised=False)


def at_clock(z: Any, problem: Problem, clock: Any) -> Any:
    """At regularised times from the start."""
    xp, lengths = array_module(z, clock), split(z)[0][:-1, LENGTH]
    starts = xp.cumsum(lengths) - lengths
    arcs = xp.searchsorted(starts[1:], clock, side="right")
    return _from_nodes(z, problem, arcs, clock - starts[arcs], regularised=True)


def along_arcs(z: Any, problem: Problem, fractions: Any) -> Any:
    """At fractions of each arc's length. `fractions` has shape (..., arcs or 1, points)."""
    lengths = split(z)[0][:-1, LENGTH:]
    lengths = lengths.reshape((1,) * (fractions.ndim - 2) + lengths.shape)
    arcs = np.arange(len(problem.mode))[:, None]
    return _from_nodes(z, problem, arcs, fractions * lengths, regularised=True)


class Audit(NamedTuple):
    """What the shooting equations do not see.

    `clearance` is the least distance from a body's centre, in its radii. `contradiction` is how
    far the switching function strays to the wrong side of 1, or how far back an arc runs.
    """

    clearance: Any
    peak_primer: Any
    contradiction: Any

    @property
    def sound(self) -> Any:
        return (self.clearance >= 1) & (self.contradiction < _SWITCHING_SLACK)


def audit(z: Any, problem: Problem, radii: Any) -> Audit:
    if is_traced(z, problem, radii):
        z, problem = jax.tree.map(jnp.asarray, (z, problem))
    xp, law, mode = array_module(z, problem, radii), problem.law, problem.mode
    lengths, sign = split(z)[0][:-1, LENGTH], xp.where(mode == BURN, 1.0, -1.0)

    def worst(fractions: Any) -> Any:
        passing, thrusting = xp.moveaxis(along_arcs(z, problem, fractions), -1, 1)
        first, second = dynamics.squared_distances(passing, law.mu)
        clearance = xp.minimum(first / radii[0] ** 2, second / radii[1] ** 2)
        return xp.stack([clearance, sign[:, None] * primer(thrusting, law)])

    low = 0 * xp.stack([lengths, lengths])
    _, (clearance, signed) = zoom(worst, low, low + 1, samples=9, rounds=4)
    switched = (mode != SMOOTH) & (law.fuel_price > 0)
    stray = xp.where(switched, sign - signed * per_fuel_price(law), 0.0)
    backward = xp.where(lengths.min() > 0, 0.0, 1 - lengths.min())
    return Audit(clearance.min() ** 0.5, abs(signed).max(), xp.maximum(stray.max(), backward))
