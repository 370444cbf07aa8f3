"""Tracks along the two orbits' manifolds, where those meet on the section x = 1 − μ."""

from itertools import product

import jax
import numpy as np
from numpy.linalg import norm

from lyapjax.compiling.arrays import Vector
from lyapjax.compiling.devices import in_threads
from lyapjax.ends.end import End
from lyapjax.errors import InputError, SolveError
from lyapjax.orbits.manifolds import tubes
from lyapjax.orbits.manifolds.connections import Connection, meetings, share_energy
from lyapjax.orbits.orbit import nearest_time
from lyapjax.orbits.sections import Section
from lyapjax.search.manifold_routes.first_guess import Leg, Splice, Track
from lyapjax.search.request import Request

CONNECTION, SECTION_PAIR = "connection", "closest pair on the section"
_SPARE_TIME = 2.0  # Added to a route's travel time, as in the paper.


def has_manifolds(end: End) -> bool:
    return end.orbit is not None and tubes.is_unstable(end.orbit)


def _from_connection(request: Request, found: Connection) -> Splice:
    legs, sides = [], jax.device_get((found.phases, found.seeds, found.times))
    for orbit, phase, seed, time in zip(request.orbits, *sides, strict=True):
        loop = orbit._loop
        orbit_time = nearest_time(loop, request.system.mu, seed, phase * loop.times[-1])
        legs.append(Leg(seed, orbit_time, float(time)))
    return Splice(CONNECTION if found.exact else SECTION_PAIR, legs[0], legs[1], float(found.gap))


def _section_splices(request: Request) -> list[Splice]:
    """Connections and closest pairs on the cuts that the route allows, exact and quick first."""
    route = request.route
    sides = [route.side] if route.side else ["-y", "+y"]
    counts = [route.crossings] if route.crossings else list(product((1, 2), (1, 2)))

    system, points = request.system, 1000 if route.narrows else 250
    offset, may_meet = tubes.offset_of(system, route.offset_km), share_energy(*request.orbits)
    branches = [
        [tubes.branch_of(orbit, kind, "toward", offset)]
        for orbit, kind in zip(request.orbits, tubes.KINDS, strict=True)
    ]

    def on_cut(cut: tuple[str, tuple[int, int]]) -> list[Connection]:
        section = Section(x=1 - system.mu, side=cut[0])
        return meetings(branches, system, section, cut[1], points, may_meet=may_meet)

    found = [one for group in in_threads(on_cut, product(sides, counts)) for one in group]
    found.sort(key=lambda one: (not one.exact, float(one.time if one.exact else one.gap)))
    if (nearest := route.nearest_time) is not None and found:
        rivals = [one for one in found if one.exact == found[0].exact]
        found = [min(rivals, key=lambda one: abs(float(one.time) - nearest))]
    elif request.time is not None:  # Skipping much of a connection leaves a poor guess.
        limit = request.time + 3
        found.sort(key=lambda one: float(one.time) > limit)
    return [_from_connection(request, one) for one in found[:6]]


def _tracks(request: Request, splice: Splice, shares: tuple[float, ...]) -> list[Track]:
    """The splice after each share of the spare time."""
    time = splice.travel_time + _SPARE_TIME if request.time is None else request.time
    return [Track(splice, time, share * (time - splice.travel_time)) for share in shares]


def route_tracks(request: Request) -> list[Track]:
    """Those that the route allows. The first is the paper's own guess."""
    for key in ("departure", "arrival"):
        if not has_manifolds(getattr(request, key)):
            problem = f"needs manifolds, but the {key} is no unstable periodic orbit; remove it"
            raise InputError(problem, "route" if request.route.narrows else "method")
    found = _section_splices(request)
    if not found:
        advice = "Try the other side, other crossings, or no route at all."
        raise SolveError("route", "a manifold does not reach the section", advice)
    exact = found[0].source == CONNECTION
    shares = (0.5,) if exact or not request.route.narrows else (0.5, 0.0, 1.0)
    return [track for splice in found for track in _tracks(request, splice, shares)]


def unasked_tracks(request: Request) -> list[Track]:
    """With no route: those that set the time of flight, or that may be connections."""
    if not all(map(has_manifolds, request.ends)):
        return []
    if request.time is not None and not (share_energy(*request.orbits) and request.time > 4):
        return []
    found = _section_splices(request)
    return [track for splice in found for track in _tracks(request, splice, (0.5,))]


def ends_meet(request: Request) -> bool:
    """Whether some state lies on both ends."""
    from scipy.optimize import least_squares  # Slow to import.

    (first, second), random = request.ends, np.random.default_rng(0)

    def gap(parameters: Vector) -> Vector:
        own, other = np.split(parameters, [first.count])
        return np.asarray(first.state(0.0, own) - second.state(0.0, other))

    count = first.count + second.count
    start = min(random.random((1 + 100 * bool(count), count)), key=lambda row: norm(gap(row)))
    return bool(
        norm(gap(least_squares(gap, start, gtol=1e-15, max_nfev=20).x if count else start)) < 1e-8
    )


def usual_time(request: Request) -> float:
    """The time asked for; or else, where no route gives a travel time, a turn of each end."""
    turns = [np.pi / 2 if end.orbit is None else float(end.orbit.period) for end in request.ends]
    return sum(turns) + _SPARE_TIME if request.time is None else request.time
