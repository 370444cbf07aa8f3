"""Laying nodes along a flight: one at each junction, and evenly in Sundman time between those."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module, interpolated, repeat
from lyapjax.dynamics.model import Model
from lyapjax.errors import InputError
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import LENGTH, POINT, TIME, Points
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import FULL, OFF, SMOOTH, ControlLaw, time_rate
from lyapjax.indirect.junction_lists import NO_JUNCTIONS, Junctions, coast_edges, own_junctions
from lyapjax.indirect.junctions import (
    CONTINUITY,
    GRAZE,
    SHADOW_EDGE,
    SWITCH,
    Structure,
    is_edge,
)
from lyapjax.indirect.problem import Problem
from lyapjax.orbits.coasting import TIGHT

# The first columns of a node, six at least, at each of some times.
Flight: TypeAlias = Callable[[np.ndarray], Float[Array, "times columns"]]

# Each count compiles its own kernel. Both the arcs and the nodes all but fill vector registers.
ARC_COUNTS = (30, 62, 126, 254, 510, 1022, 2046)
_LONGEST_ARC = 1.6  # In Sundman time. An error grows about tenfold along such an arc.
_SHORTEST_PHASE = 1e-13
_SPARE_ARCS = 8  # Beyond one for each phase, where a mesh cannot grow later.


class _Phases(NamedTuple):
    """The stretches of a flight between its junctions. Unused entries follow, with no length."""

    ends: Vector
    lengths: Vector
    structure: Structure


def _phases(junctions: Junctions, length: Scalar, is_smooth: Flag) -> _Phases:
    """Sort the junctions along a flight of this Sundman `length`, and give each phase its mode."""
    xp, (times, kinds, values, bars) = array_module(junctions, length, is_smooth), junctions
    is_switch = kinds == SWITCH
    is_used = is_switch | ((kinds != CONTINUITY) & (times > 0) & (times < length))
    times = xp.where(is_used | (bars != 0), xp.clip(times, 0.0, length), 0.0)
    kinds = xp.where(is_used & ~is_switch, kinds, CONTINUITY)
    # Of those at one time the first counts. An eclipse is listed arc by arc, so its edges yield.
    order = xp.lexsort((xp.where(kinds == SHADOW_EDGE, -0.5, -kinds), times))
    is_barred = xp.append(0.0, xp.cumsum(bars[order])) > 0
    burning = xp.append(0.0, xp.cumsum(xp.where(is_switch, values, 0.0)[order])) > 0
    columns = (
        xp.append(times[order], length),
        xp.where(is_barred, OFF, xp.where(is_smooth, SMOOTH, xp.where(burning, FULL, OFF))),
        xp.append(kinds[order], CONTINUITY),
        xp.append(xp.where(kinds != CONTINUITY, values, 0.0)[order], 0.0),
    )

    def kept(is_kept: Array, *columns: Array) -> list[Array]:
        first = xp.argsort(~is_kept, stable=True)
        return [column[first] for column in (is_kept, *columns)]

    is_long = xp.diff(columns[0], prepend=0.0) > _SHORTEST_PHASE
    is_long, ends, modes, kinds, values = kept(is_long, *columns)
    has_next = xp.append(is_long[1:], False)
    at_change = xp.where(is_edge(kinds) | (kinds == SHADOW_EDGE), kinds, SWITCH)
    # A shadow matters only where the engine would be on.
    is_idle = (kinds == SHADOW_EDGE) | ((kinds == GRAZE) & (modes == OFF))
    kinds = xp.where(modes != xp.roll(modes, -1), at_change, xp.where(is_idle, CONTINUITY, kinds))
    kinds = xp.where(has_next, kinds, CONTINUITY)
    is_phase, ends, *own = kept(
        is_long & (~has_next | (kinds != CONTINUITY)), ends, modes, kinds, values
    )
    return _Phases(ends, xp.where(is_phase, xp.diff(ends, prepend=0.0), 0.0), Structure(*own))


def _needed_arcs(lengths: Vector, spare: int = 0) -> float:
    return float(max(np.ceil(lengths / _LONGEST_ARC).sum(), (lengths > 0).sum() + spare))


def _enough_arcs(needed: float) -> int:
    """Return the least count of arcs that will do, or else the greatest."""
    return next((count for count in ARC_COUNTS if count >= needed), ARC_COUNTS[-1])


def _arcs_after(old: int, needed: float) -> int:
    """Return the count of arcs for a new mesh. To spare a kernel, it falls only if far too high."""
    return old if old in ARC_COUNTS and old / 3 < needed <= old else _enough_arcs(needed)


def _mesh(phases: _Phases, arcs: int, law: ControlLaw) -> tuple[Vector, Structure]:
    """Return the nodes' Sundman times, and the structure, for arcs of about equal lengths.

    The times are NaN if there are more phases than `arcs`. An impulse is one arc.
    """
    xp, (ends, lengths, own) = array_module(phases), phases
    divisible = lengths * time_rate(law, own.modes)

    def one_more(counts: Array) -> Array:
        return counts + (np.arange(len(counts)) == xp.argmax(divisible / xp.maximum(counts, 1)))

    counts = repeat(xp, lambda counts: counts.sum() < arcs, one_more, xp.where(lengths > 0, 1, 0))
    stops = xp.cumsum(counts)
    phase = xp.searchsorted(stops, np.arange(arcs), side="right")
    left = stops[phase] - np.arange(1, arcs + 1)  # The arcs still to come in this phase.
    times = xp.append(0.0, ends[phase] - left * lengths[phase] / counts[phase])
    kinds, values = (xp.where(left == 0, column[phase], 0) for column in own[1:])
    return xp.where(stops[-1] == arcs, times, np.nan), Structure(own.modes[phase], kinds, values)


def _guess(problem: Problem, points: Points, times: Vector, parameters: Vector) -> Extremal:
    xp = array_module(points, times, parameters)
    lengths = xp.diff(times)
    nodes = xp.column_stack([points, xp.append(lengths, lengths[-1])])
    return Extremal(xp.append(nodes, parameters), problem)


def until_an_arc_vanishes(old: Extremal, new: Extremal) -> Extremal:
    """Return the point between two flights of one structure at which the first arc has no length.

    This is the ratio test of an active-set method. Impulses enter the cost linearly, so dropping
    all the negative ones at once would cycle. If no length is negative, return the `new` flight.
    """
    xp, before, after = array_module(old.z, new.z), old.nodes[:, LENGTH], new.nodes[:, LENGTH]
    shares = xp.where(after < 0, before / xp.where(after < 0, before - after, 1.0), 1.0)
    nodes, parameters = new.problem.split(interpolated(old.z, new.z, shares.min()))
    lengths = xp.where((after < 0) & (shares <= shares.min() + 1e-6), 0.0, nodes[:, LENGTH])
    return new._replace(z=xp.append(xp.column_stack([nodes[:, POINT], lengths]), parameters))


def remeshed(
    extremal: Extremal,
    junctions: Junctions,
    is_smooth: Flag,
    arcs: int | None = None,
    more: float = 0.0,
) -> Extremal:
    """Return a guess along the extremal's flight, with these junctions. Pure, given `arcs`.

    Without `arcs`, the mesh has at least as many arcs as it needs plus `more`.
    """
    (z, old), xp = extremal[:2], array_module(extremal[:2])
    length = sampling.node_sundman_times(z, old)[-1]
    phases = _phases(junctions, length, is_smooth)
    arcs = arcs or _arcs_after(old.arcs, _needed_arcs(phases.lengths) + more)
    times, structure = _mesh(phases, arcs, old.law)
    final_time = xp.where(old.free_time, extremal.nodes[-1, TIME], old.final_time)
    problem = old.on(structure)._replace(final_time=final_time, tol=TIGHT)
    new = _guess(problem, sampling.at_sundman_times(z, old, times), times, extremal.parameters)
    return extremal._replace(z=new.z, problem=problem, solved=False)


def on_equal_arcs(extremal: Extremal, arcs: int | None = None) -> Extremal:
    """Return a guess at the same solution, on arcs of about one length."""
    return remeshed(extremal, own_junctions(extremal), extremal.problem.structure.is_smooth, arcs)


def with_spare_arcs(extremal: Extremal) -> Extremal:
    """Return the extremal, on more arcs if it has too few to spare for new junctions."""
    length = sampling.node_sundman_times(*extremal[:2])[-1]
    phases = _phases(own_junctions(extremal), length, extremal.problem.structure.is_smooth)
    arcs = _enough_arcs(_needed_arcs(phases.lengths, _SPARE_ARCS + extremal.problem.arcs // 16))
    if arcs <= extremal.problem.arcs:
        return extremal
    return on_equal_arcs(extremal, arcs)._replace(solved=extremal.solved)


def has_long_arcs(extremal: Extremal, may_grow: bool) -> Flag:
    """Return whether some arc has grown too long, and a new mesh would shorten it."""
    xp, lengths = array_module(extremal[:2]), extremal.nodes[:-1, LENGTH]
    lengths = lengths * time_rate(extremal.problem.law, extremal.problem.structure.modes)
    plain = (extremal.problem.structure.kinds == CONTINUITY).sum()
    even = 0.0 if may_grow else lengths.sum() / plain
    return lengths.max() > 1.5 * xp.maximum(_LONGEST_ARC, even)


def sundman_times(path: Flight, duration: float, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return times along a path, and the Sundman time at each.

    A second pass spaces the times evenly in Sundman time, which resolves close approaches.
    """
    times = np.linspace(0, duration, 1024 * int(1 + duration / 25))
    for _ in range(2):
        factors = model.frame.sundman_factor(times, path(times).T[:3])
        sundman = np.append(0.0, np.cumsum(2 * np.diff(times) / (factors[1:] + factors[:-1])))
        known, times = times, np.interp(np.linspace(0, sundman[-1], len(times)), sundman, times)
    return known, sundman


def lay_nodes(
    path: Flight, problem: Problem, parameters: Vector, junctions: Junctions = NO_JUNCTIONS
) -> Extremal:
    """Return a guess with a smooth throttle along `path`, with its ends held at `parameters`.

    Here the times of the `junctions` are ordinary ones. The edges of forced coasts are added.
    """
    junctions = junctions.joined(coast_edges(problem))
    times, sundman = sundman_times(path, float(problem.final_time), problem.law.model)
    marks = np.interp(junctions.times, times, sundman)
    phases = _phases(junctions._replace(times=marks), sundman[-1], True)
    if not (needed := _needed_arcs(phases.lengths)) <= ARC_COUNTS[-1]:
        words = f"needs {needed:.0f} shooting arcs, and the limit is {ARC_COUNTS[-1]}; shorten it"
        raise InputError(words, "time_of_flight")
    at, structure = _mesh(phases, _enough_arcs(needed), problem.law)
    # With the junctions among the samples, a node at a touch gets the costate after its jump.
    sundman, first = np.unique(np.append(marks, sundman), return_index=True)
    node_times = np.interp(at, sundman, np.append(junctions.times, times)[first])
    points, known = np.zeros((len(at), POINT.stop)), path(node_times)
    points[:, : known.shape[1]], points[:, TIME] = known, node_times
    return _guess(problem.on(structure).with_parameters(held=parameters), points, at, parameters)
