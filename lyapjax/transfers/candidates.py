"""Choosing a bounded, varied list of tracks from all the joins on offer."""

from itertools import zip_longest

import numpy as np

from lyapjax.errors import InputError, SolveError
from lyapjax.model.dynamics import hill_radius
from lyapjax.orbits.orbit import Orbit
from lyapjax.transfers import joins
from lyapjax.transfers.request import Request
from lyapjax.transfers.tracks import Join, Track, end_times

_SPARE_TIME = 2.0  # Added to a route's travel time, as in the paper.
_LEAST_DIFFERENCE = 0.15  # In turns of an end, or as a fraction of the flight.


def _tracks(request: Request, join: Join, shares: tuple[float, ...]) -> list[Track]:
    """The join after each share of the spare time. Only an orbit can be waited on."""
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


def _varied(request: Request, found: list[Track]) -> list[Track]:
    """Without the tracks that start, jump and end at about the same places as an earlier one."""
    periods = [float(end.period) if isinstance(end, Orbit) else np.inf for end in request.ends]
    kept, places = [], np.empty((0, 4))
    for track in found:
        legs = track.join.leaving, track.join.arriving
        # A fixed state has no phase; its nudge tells its coasts apart instead.
        nudges = sum(
            leg.seed[3] + 3 * leg.seed[4]
            for leg, period in zip(legs, periods, strict=True)
            if period == np.inf
        )
        jump = (track.wait + legs[0].duration) / track.time
        place = np.array(
            [
                *np.divide(end_times(track), periods),
                jump,
                100 * nudges / hill_radius(request.system.mu),
            ]
        )
        apart = np.abs(places - place)
        apart[:, :2] = np.abs((apart[:, :2] + 0.5) % 1 - 0.5)
        if (apart.max(axis=1) > _LEAST_DIFFERENCE).all():
            kept.append(track)
            places = np.vstack([places, place])
    return kept


def usual_time(request: Request) -> float:
    """The time asked for; or else, where no route gives a travel time, a turn of each end."""
    turns = [float(end.period) if isinstance(end, Orbit) else np.pi / 2 for end in request.ends]
    return sum(turns) + _SPARE_TIME if request.time is None else request.time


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

    request = request._replace(time=usual_time(request))
    found = joins.coast_joins(request)
    sources = [on_section]
    for source, shares in (
        (joins.TUBE_PAIR, (0.5, 0.15, 0.85)),
        (joins.STACKED, (0.5, 0.2, 0.8, 0.03, 0.97)),
    ):
        tracks = [
            track
            for join in found
            if join.source == source
            for track in _tracks(request, join, shares)
        ]
        sources.append(_varied(request, tracks))
    return [track for group in zip_longest(*sources) for track in group if track]


def has_route(request: Request) -> bool:
    return all(map(joins.has_manifolds, request.ends))
