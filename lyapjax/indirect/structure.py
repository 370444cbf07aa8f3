"""Finding the junctions that a solution should have: its burns, and its touches. Pure."""

import numpy as np
from jaxtyping import Bool

from lyapjax.compiling.arrays import Array, Vector, array_module
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import LENGTH, SPENT, TIME, Points, phase_point, switching_at
from lyapjax.indirect.audit import LIMIT_SLACK, SWITCHING_SLACK, Audit, in_forced_coast
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import FULL, OFF, per_fuel_weight, usable_share
from lyapjax.indirect.junction_lists import SEED, Junctions, are_peaks
from lyapjax.indirect.junctions import SWITCH, TOUCH, VIA, is_edge

_SAMPLES = 60  # On each arc.
_NEW_ARC = 0.02  # Half the length of a new burn or coast, over that of its arc or of all the burns.
_SLIGHT = 0.01  # A violation below this may be mended by moving an impulse, and not adding one.
_NEAR_END = 3e-3  # Of an arc's length. The audit places an extreme only to a thousandth of that.
_LESSER = 0.1  # A violation below this share of the worst may go with it, and so waits.


def _burns(starts: Vector, stops: Vector, used: Bool[Array, " n"]) -> Junctions:
    return Junctions.of(SWITCH, starts, 1.0, used).joined(Junctions.of(SWITCH, stops, -1.0, used))


def _forgone_impulse(extremal: Extremal, points: Points, switching: Vector) -> Vector:
    """Return the throttle's integral that forced coasts and shadows took, up to each point."""
    problem, xp, law = extremal.problem, array_module(extremal[:2]), extremal.problem.law
    share = usable_share(points[:-1, TIME], phase_point(points[:-1]), law)
    share = share * xp.repeat(problem.structure.modes != OFF, _SAMPLES)
    excess = (switching[1:] + switching[:-1]) / 2 - 1
    throttle = (1 + excess / xp.sqrt(excess**2 + law.smoothing**2 + 1e-30)) / 2
    return xp.append(0.0, xp.cumsum((1 - share) * throttle * xp.diff(points[:, TIME])))


def burns_of_smoothed(extremal: Extremal) -> Junctions:
    """Return one burn, of the same impulse, for each hump of the switching function that is in use.

    As the smoothing falls, a hump in use keeps its share of the impulse while its peak nears 1.
    An idle one keeps its distance from 1 while its share vanishes. A burn is laid as if thrust were
    always allowed, and the mesh then cuts out of it where that is not.
    """
    (z, problem), xp, law = extremal[:2], array_module(extremal[:2]), extremal.problem.law
    points = sampling.along_flight(z, problem, np.arange(_SAMPLES) / _SAMPLES)
    sundman = xp.append(0.0, xp.cumsum(xp.repeat(extremal.nodes[:-1, LENGTH] / _SAMPLES, _SAMPLES)))
    times, switching = points[:, TIME], switching_at(points, law) * per_fuel_weight(law)
    impulse = (points[:, SPENT] - points[0, SPENT]) * law.exhaust / law.thrust
    if problem.rests is not None or law.blur is not None:
        impulse = impulse + _forgone_impulse(extremal, points, switching)

    inner, final = switching[1:-1], len(times) - 1
    is_dip = xp.pad((inner < switching[:-2]) & (inner <= switching[2:]) & (inner < 1), 1)
    lasts = xp.sort(xp.where(is_dip, np.arange(len(times)), final))[: 2 * problem.arcs]
    firsts, lasts = xp.append(0, lasts), xp.append(lasts, final)
    # Raising each hump above all before it makes one running maximum give every peak.
    floors = 4.0 * (xp.cumsum(is_dip) - is_dip)
    peaks = (xp.maximum.accumulate(xp.clip(switching, -1, 1) + floors) - floors)[lasts]
    lengths = impulse[lasts] - impulse[firsts]
    is_used = (lengths > 0) & (lengths >= (1 - peaks) * impulse[-1])

    middles = xp.interp(impulse[firsts] + lengths / 2, impulse, times)
    starts = xp.clip(middles - lengths / 2, times[0], times[-1] - lengths)
    at_start = (firsts == 0) & (switching[0] >= peaks - 1e-12)
    at_end = (lasts == final) & (switching[-1] >= peaks - 1e-12)
    starts = xp.where(at_start, times[0], xp.where(at_end, times[-1] - lengths, starts))
    # Past the arrival, so that no rounding leaves a sliver of a coast.
    stops = xp.where(at_end, np.inf, xp.interp(starts + lengths, times, sundman))
    return _burns(xp.interp(starts, times, sundman), stops, is_used)


def _missing_impulses(extremal: Extremal, places: Vector, violations: Vector) -> Junctions:
    """Return a small impulse at the place of the arc whose violation is the worst.

    But if that is slight, and S rises away from an impulse on an end or an edge, this one is set
    free by a short coast on its other side. A second so near would make the equations singular.
    """
    (z, problem), xp = extremal[:2], array_module(extremal[:2], places)
    (modes, kinds, _), nodes = problem.structure, sampling.node_sundman_times(z, problem)
    near = sampling.along_arcs(z, problem, np.array([0.0, 1e-3, 1 - 1e-3, 1.0]))
    level = switching_at(near, problem.law)
    is_open = (modes == OFF) & ~in_forced_coast(z, problem)
    is_tied_after, is_tied_before = (
        (modes == FULL) & (k != SWITCH) for k in (kinds, xp.roll(kinds, 1))
    )
    rises_after = xp.append((is_open & (level[:, 1] > level[:, 0]))[1:], False)
    rises_before = xp.append(False, (is_open & (level[:, 2] > level[:, 3]))[:-1])
    is_slight = (violations.max() > 0) & (violations.max() < _SLIGHT)
    delays = is_slight & is_tied_before & rises_after
    hastens = is_slight & is_tied_after & rises_before
    freed = _burns(nodes[:-1] + SEED, nodes[:-1], delays).joined(
        _burns(nodes[1:], nodes[1:] - SEED, hastens)
    )
    # An extreme near the edge of a forced coast or a wait is taken to be on it.
    reach = _NEAR_END * xp.diff(nodes)
    places = xp.where(is_edge(kinds) & (places > nodes[1:] - reach), nodes[1:], places)
    places = xp.where(
        is_edge(xp.roll(kinds, 1)) & (places < nodes[:-1] + reach), nodes[:-1], places
    )
    # At a via the primer jumps, so the impulse keeps to its own side.
    starts, stops = xp.maximum(places - SEED, nodes[:-1]), xp.minimum(places + SEED, nodes[1:])
    is_new = (violations > 0) & (violations == violations.max()) & ~(delays | hastens).any()
    return freed.joined(_burns(starts, stops, is_new))


def missing_junctions(extremal: Extremal, found: Audit) -> Junctions:
    """Return a touch at each pass that is too low, and a short burn or coast where S wants one.

    Nothing is added while an arc runs backward. The new mesh drops that, which may mend the rest.
    """
    xp, (modes, kinds, _) = array_module(extremal[:2], found), extremal.problem.structure
    touches = (
        Junctions.of(
            TOUCH, places, body, (heights < 1 - LIMIT_SLACK) & are_peaks(-heights, kinds == TOUCH)
        )
        for body, (heights, places) in enumerate(
            zip(found.clearances, found.closest_at, strict=True)
        )
    )
    lengths, law = extremal.nodes[:-1, LENGTH], extremal.problem.law
    # In a rough solution S is not quite 1 at a switch, and that is no violation.
    misses = abs(switching_at(extremal.nodes[1:], law) * per_fuel_weight(law) - 1)
    noise = 2 * xp.where(kinds == SWITCH, misses, 0.0).max()
    least = xp.maximum(SWITCHING_SLACK + noise, _LESSER * found.violations.max())
    is_wrong = (found.violations >= least) & are_peaks(
        found.violations, (modes != xp.roll(modes, -1)) | (kinds == VIA)
    )
    burning = xp.where(modes == FULL, lengths, 0.0).sum()
    # A burn that ends before it starts, inside another, is a coast.
    half = _NEW_ARC * xp.minimum(lengths, burning) * xp.where(modes == FULL, -1.0, 1.0)
    # An extreme near the departure or the arrival is taken to be on it.
    total = lengths.sum()
    places = xp.where(found.worst_at < _NEAR_END * lengths, 0.0, found.worst_at)
    places = xp.where(places > total - _NEAR_END * lengths, total, places)
    if law.impulses:
        burns = _missing_impulses(extremal, places, is_wrong * found.violations)
    else:
        burns = _burns(places - half, places + half, is_wrong)
    return burns.joined(*touches).only(found.runs_forward)
