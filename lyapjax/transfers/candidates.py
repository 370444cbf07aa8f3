"""Choosing a bounded, varied list of tracks from all the joins on offer."""

import numpy as np

from lyapjax.errors import InputError, SolveError
from lyapjax.orbits.orbit import Orbit
from lyapjax.transfers import joins
from lyapjax.transfers.request import Request
from lyapjax.transfers.tracks import Join, Track

_SPARE_TIME = 2.0  # Added to a route's travel time, as in the paper.


def _tracks(request: Request, join: Join, shares: tuple[float, ...]) -> list[Track]:
    """The join with each share of the spare time spent before it. Only an orbit can be waited on."""
    time = join.travel_time + _SPARE_TIME if request.time is None else request.time
    spare = time - join.travel_time
    if not isinstance(request.departure, Orbit):
        shares = (0.0,)
    elif not isinstance(request.arrival, Orbit):
        shares = (1.0,)
    elif abs(spare) < 0.1 * time and join.source not in (joins.CONNECTION, joins.SECTION_PAIR):
        shares = shares[:1]
    return [Track(join, time, share * spare) for share in shares]


def route_tracks(request: Request) -> list[Track]:
    """Tracks along manifolds that meet on the section. The first is the paper's own guess."""
    for key in ("departure", "arrival"):
        if not joins.has_manifolds(getattr(request, key)):
            problem = (
                f"needs manifolds, but the {key} is a fixed state or a stable orbit; remove it"
            )
            raise InputError(problem, "route" if request.route.narrows else "method")
    found = joins.section_joins(request)
    if not found:
        advice = "Try the other side, other crossings, or no route at all."
        raise SolveError("route", "a manifold does not reach the section", advice)
    exact = found[0].source == joins.CONNECTION
    shares = (0.5,) if exact or not request.route.narrows else (0.5, 0.0, 1.0)
    return [track for join in found for track in _tracks(request, join, shares)]


def _varied(found: list[Join], count: int) -> list[Join]:
    """The best joins, without those that only join the same two coasts at another moment."""
    kept: list[Join] = []
    for join in found:
        twins = [
            other
            for other in kept
            if all(
                np.array_equal(a.seed, b.seed) for a, b in zip(join[1:3], other[1:3], strict=True)
            )
            and abs(join.travel_time - other.travel_time) < 0.5
            and abs(join.leaving.duration - other.leaving.duration) < 0.15 * join.travel_time + 1e-9
        ]
        if not twins and len(kept) < count:
            kept.append(join)
    return kept


def with_default_time(request: Request) -> Request:
    """Where no route gives a travel time, allow a turn of each end."""
    if request.time is not None:
        return request
    turns = [float(end.period) if isinstance(end, Orbit) else np.pi / 2 for end in request[2:4]]
    return request._replace(time=sum(turns) + _SPARE_TIME)


def candidates(request: Request) -> list[Track]:
    """Tracks to try, the most promising of each source first."""
    if request.route.narrows:
        return route_tracks(request)
    on_section: list[Track] = []
    if has_route(request):
        one_energy = abs(float(request.departure.jacobi) - float(request.arrival.jacobi)) < 1e-7
        if request.time is None or (one_energy and request.time > 4):
            found = joins.section_joins(request)
            on_section = [track for join in found for track in _tracks(request, join, (0.5,))]
    if request.time is None and on_section:
        return on_section

    request = with_default_time(request)
    found = joins.coast_joins(request)
    coasting = _varied([join for join in found if join.source == joins.TUBE_PAIR], 30)
    stacked = _varied([join for join in found if join.source == joins.STACKED], 16)
    sources = [
        on_section,
        [track for join in coasting for track in _tracks(request, join, (0.5,))],
        [track for join in stacked for track in _tracks(request, join, (0.5, 0.25, 0.75))],
        [track for join in coasting for track in _tracks(request, join, (0.5, 0.15, 0.85))[1:]],
    ]
    return [
        source[k] for k in range(max(map(len, sources))) for source in sources if k < len(source)
    ]


def has_route(request: Request) -> bool:
    return all(map(joins.has_manifolds, request[2:4]))
