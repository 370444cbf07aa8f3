"""Lists of the junctions that a mesh is to have, and those that an extremal has now. Pure."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int

from lyapjax.compiling.arrays import Array, Flag, Row, Scalar, Vector, array_module, when
from lyapjax.dynamics.shadow import clearance
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import LENGTH, TIME
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import FULL, OFF
from lyapjax.indirect.junctions import (
    COAST_EDGE,
    CONTINUITY,
    GRAZE,
    SHADOW_EDGE,
    SWITCH,
    TOUCH,
    VIA,
    Structure,
    is_edge,
)
from lyapjax.indirect.last_coast import with_own_time
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.shadow_passes import Passes, shadow_passes
from lyapjax.indirect.vias import arrival_code
from lyapjax.propulsion.coast import INSTANT

NEAR_LIMIT = 1.03  # A closest approach within this factor of its limit gets a node of its own.
SHADOW_SLACK = 1e-7  # A burn may have this much less than no clearance.
SEED = 1e-8  # The length of a new impulse, or of a new coast beside one.
_SHALLOW = 2e-3  # A pass that is less deep in a shadow is taken for a graze, and not an eclipse.
_LET_GO = 0.1  # A graze with this clearance needs no node.
_SAME_EDGE = 5e-3  # An edge or a graze this near to its old node, in Sundman time, stays there.
_FRACTIONS = np.arange(8) / 8


class Junctions(NamedTuple):
    """The junctions that a mesh is to have, in any order. An entry of CONTINUITY is none.

    The value of a SWITCH is +1 or −1, and the engine is on where the sum of those so far is
    positive. So a burn that ends before it starts vanishes, and two that overlap become one.
    In the same way, thrust is forbidden where the sum of the `bars` so far is positive.
    """

    times: Vector
    kinds: Int[Array, " n"]
    values: Vector
    bars: Vector

    @classmethod
    def of(
        cls, kind: int, times: Vector, values: Row, used: Flag | Array = True, bars: Row = 0.0
    ) -> Self:
        """Return a junction of one kind at each of the `times` that is `used`."""
        xp = array_module(times, values, used, bars)
        columns = xp.where(used, kind, CONTINUITY), xp.asarray(values, float), used * bars
        return cls(times, *(xp.broadcast_to(column, times.shape) for column in columns))

    def joined(self, *others: "Junctions") -> "Junctions":
        xp = array_module(self, others)
        return Junctions(*(xp.concatenate(parts) for parts in zip(self, *others, strict=True)))

    def only(self, used: Flag | Array) -> Self:
        """Return the list with each junction that is not `used` turned into CONTINUITY."""
        kinds = array_module(self, used).where(used, self.kinds, CONTINUITY)
        return self._replace(kinds=kinds, bars=used * self.bars)


NO_JUNCTIONS = Junctions.of(CONTINUITY, np.zeros(0), 0.0)


def are_peaks(values: Vector, is_parted: Bool[Array, " arcs"]) -> Bool[Array, " arcs"]:
    """Mark the arcs whose value exceeds those of the arcs beside them.

    An arc that `is_parted` from the next is not compared with that.
    """
    xp, rises = array_module(values, is_parted), values[1:] > values[:-1]
    return xp.append(True, rises | is_parted[:-1]) & xp.append(~rises | is_parted[:-1], True)


def is_arrival(codes: Vector, problem: Problem) -> Bool[Array, " edges"]:
    """Mark the edges at which the flight reaches a via."""
    own = np.array([arrival_code(number) for number in range(len(problem.vias))])
    return (codes[:, None] == own[None]).any(axis=1)


def coast_edges(problem: Problem) -> Junctions:
    """Return the edges of the forced coasts and of the waits, at ordinary times."""
    if (coast := problem.rests) is None:
        return NO_JUNCTIONS
    unit = problem.law.model.system.time_days
    final = problem.final_time * unit
    days, codes, bars, _ = coast.edges(final, problem.arcs)
    xp, is_via = array_module(days, bars), is_arrival(codes, problem)
    kinds = xp.where(is_via, VIA, xp.where(bars != 0, COAST_EDGE, CONTINUITY))
    times = xp.where(kinds != CONTINUITY, days / unit, 0.0)
    start = Junctions.of(CONTINUITY, np.zeros(1), 0.0, coast.bars_the_start(final), 1.0)
    return start.joined(Junctions(times, kinds, codes, bars))


def with_edge_codes(problem: Problem, times: Vector) -> Problem:
    """Give each junction at a forced coast the code of the edge nearest to its time in `times`."""
    if problem.rests is None:
        return problem
    unit, (modes, kinds, values) = problem.law.model.system.time_days, problem.structure
    days, codes, bars, _ = problem.rests.edges(problem.final_time * unit, problem.arcs)
    # Of several edges at one time, one that starts or stops a coast counts.
    xp = array_module(times, days, kinds, values)
    apart = xp.abs(times[:, None] * unit - days[None]) + 100 * INSTANT * (bars[None] == 0)
    values = xp.where(kinds == COAST_EDGE, xp.asarray(codes)[apart.argmin(axis=1)], values)
    return problem._replace(structure=Structure(modes, kinds, values))


def _beside_impulses(extremal: Extremal, edges: Junctions, places: Vector) -> Vector:
    """Return the places of these edges, moved to put each impulse within a coast on its edge."""
    (z, problem), xp, times = extremal[:2], array_module(extremal[:2]), extremal.nodes[:-1, TIME]
    nodes, unit = sampling.node_sundman_times(z, problem), problem.law.model.system.time_days
    assert problem.rests is not None
    final = problem.final_time * unit
    is_barred = problem.rests.bars(xp.clip(times * unit, INSTANT, final - INSTANT), final)
    is_real = is_edge(edges.kinds) & (edges.bars != 0)
    apart = xp.where(is_real[:, None], abs(edges.times[:, None] - times[None]), np.inf)
    is_nearest = apart == apart.min(axis=0)[None]
    is_own = is_nearest & (is_barred & (problem.structure.modes == FULL))[None]
    before = xp.where(is_own, nodes[None, :-1] + SEED, np.inf).min(axis=1)
    after = xp.where(is_own, nodes[None, 1:] - SEED, -np.inf).max(axis=1)
    is_moved = is_own.any(axis=1) & is_real
    return xp.where(is_moved, xp.where(edges.bars < 0, before, after), places)


def coast_junctions(extremal: Extremal) -> Junctions:
    """Return the edges of the forced coasts. One that is a node already stays where it is."""
    (z, problem), xp = extremal[:2], array_module(extremal[:2])
    if problem.rests is None:
        return NO_JUNCTIONS
    edges, nodes = coast_edges(with_own_time(z, problem)), sampling.node_sundman_times(z, problem)
    times = xp.append(
        sampling.along_arcs(z, problem, _FRACTIONS)[..., TIME], extremal.nodes[-1, TIME]
    )
    places = xp.append(
        nodes[:-1, None] + extremal.nodes[:-1, LENGTH:] * _FRACTIONS[None], nodes[-1]
    )
    order, (_, kinds, values) = xp.argsort(times), problem.structure
    is_own = is_edge(kinds)[None] & (values[None] == edges.values[:, None])
    is_own &= is_edge(edges.kinds)[:, None]
    found = xp.interp(edges.times, times[order], places[order]) * (edges.times > 0)
    found = _beside_impulses(extremal, edges, found) if problem.law.impulses else found
    return edges._replace(
        times=xp.where(is_own.any(axis=1), nodes[1:][is_own.argmax(axis=1)], found)
    )


def _snapped(times: Vector, nodes: Vector, is_own: Bool[Array, " arcs"]) -> Vector:
    """Return the times, with each that is near one of the marked `nodes` moved onto that."""
    xp = array_module(times, nodes, is_own)
    marked = xp.sort(xp.where(is_own, nodes, 1e9))
    nearest = marked[xp.searchsorted((marked[1:] + marked[:-1]) / 2, times)]
    return xp.where(abs(nearest - times) < _SAME_EDGE, nearest, times)


def _shadow_junctions(extremal: Extremal, is_exact: Flag, graze_below: Scalar) -> Junctions:
    """Return the edges of the eclipses, and a graze at each other pass below that clearance."""
    (z, problem), xp, later = extremal[:2], array_module(extremal[:2]), extremal.nodes[1:]
    (modes, kinds, _), nodes = problem.structure, sampling.node_sundman_times(z, problem)[1:]
    passes = when(is_exact, lambda: shadow_passes(z, problem), Passes.none(problem.arcs))
    is_shadow, is_graze = kinds == SHADOW_EDGE, kinds == GRAZE
    is_near = clearance(problem.law.model.frame, later[:, TIME], later.T[:3]) < _LET_GO
    found = [Junctions.of(GRAZE, nodes, 0.0, is_graze & is_near)]
    for least, at, entry, exit in zip(*passes, strict=True):
        is_dark = least < -_SHALLOW
        grazes = ~is_dark & (least < graze_below) & are_peaks(-least, xp.zeros_like(is_dark))
        found += [
            Junctions.of(
                SHADOW_EDGE, _snapped(entry, nodes, is_shadow & (modes != OFF)), 0, is_dark, 1
            ),
            Junctions.of(
                SHADOW_EDGE, _snapped(exit, nodes, is_shadow & (modes == OFF)), 0, is_dark, -1
            ),
            Junctions.of(GRAZE, _snapped(at, nodes, is_graze), 0.0, grazes),
        ]
    return NO_JUNCTIONS.joined(*found).only(is_exact)


def own_junctions(extremal: Extremal, blur: Scalar | None = None) -> Junctions:
    """Return an extremal's junctions, without the touches that have let go and drawn away.

    The edges of forced coasts and of exact shadows are found anew along the flight. `blur` is that
    which the new mesh is for, by default the extremal's own.
    """
    xp, problem, later = array_module(extremal[:2]), extremal.problem, extremal.nodes[1:]
    (modes, kinds, values), times = problem.structure, sampling.node_sundman_times(*extremal[:2])
    law = problem.law
    # For least time the engine is on wherever it may be.
    is_on = (modes == FULL) | ((law.homotopy == 0) & ~problem.structure.is_smooth)
    steps = xp.diff(xp.pad(xp.where(is_on, 1.0, 0.0), 1))
    squares = xp.stack(law.model.frame.squared_distances(later[:, TIME], later.T))
    is_close = (problem.touches & (squares < (NEAR_LIMIT * problem.limits[:, None]) ** 2)).any(0)
    is_found_anew = xp.isin(kinds, np.array([SWITCH, COAST_EDGE, SHADOW_EDGE, GRAZE, VIA]))
    others = Junctions(times[1:], kinds, values, 0 * values)
    others = others.only(xp.where(kinds == TOUCH, is_close, ~is_found_anew))
    found = Junctions.of(SWITCH, times, steps, steps != 0).joined(others, coast_junctions(extremal))
    if law.blur is None:
        return found
    # A pass that a slight blur has kept out of a shadow would fall back in without a graze.
    graze_below = xp.where((law.blur > 0) & (law.blur < 0.1), 8 * law.blur, -SHADOW_SLACK)
    is_exact = xp.equal(law.blur if blur is None else blur, 0)
    return found.joined(_shadow_junctions(extremal, is_exact, graze_below))
