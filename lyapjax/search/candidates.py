"""Choosing a bounded, varied list of tracks from all the splices on offer."""

from itertools import zip_longest

import numpy as np

from lyapjax.errors import InputError, SolveError
from lyapjax.models.three_body import hill_radius
from lyapjax.search import splices
from lyapjax.search.first_guess import Splice, Track, end_times
from lyapjax.search.request import Request

_SPARE_TIME = 2.0  # Added to a route's travel time, as in the paper.
_LEAST_DIFFERENCE = 0.15  # In turns of an end, or as a fraction of the flight.


def _tracks(request: Request, splice: Splice, shares: tuple[float, ...]) -> list[Track]:
    """The splice after each share of the spare time. Only an orbit can be waited on."""
    time = splice.travel_time + _SPARE_TIME if request.time is None else request.time
    spare = time - splice.travel_time
    if request.departure.orbit is None:
        shares = (0.0,)
    elif request.arrival.orbit is None:
        shares = (1.0,)
    elif abs(spare) < 0.1 * time and splice.source not in (
        splices.CONNECTION,
        splices.SECTION_PAIR,
    ):
        shares = shares[:1]
    return [Track(splice, time, share * spare) for share in shares]


def route_tracks(request: Request) -> list[Track]:
    """Tracks along manifolds that meet on the section. The first is the paper's own guess."""
    for key in ("departure", "arrival"):
        if not splices.has_manifolds(getattr(request, key)):
            problem = (
                f"needs manifolds, but the {key} is a fixed state or a stable orbit; remove it"
            )
            raise InputError(problem, "route" if request.route.narrows else "method")
    found = splices.section_splices(request)
    if not found:
        advice = "Try the other side, other crossings, or no route at all."
        raise SolveError("route", "a manifold does not reach the section", advice)
    exact = found[0].source == splices.CONNECTION
    shares = (0.5,) if exact or not request.route.narrows else (0.5, 0.0, 1.0)
    return [track for splice in found for track in _tracks(request, splice, shares)]


def _varied(request: Request, found: list[Track]) -> list[Track]:
    """Without the tracks that start, jump and end at about the same places as an earlier one."""
    periods = request.periods
    kept, places = [], np.empty((0, 4))
    for track in found:
        legs = track.splice.leaving, track.splice.arriving
        # An end with no orbit has no phase; its nudge tells its coasts apart instead.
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
    turns = [np.pi / 2 if period == np.inf else period for period in request.periods]
    return sum(turns) + _SPARE_TIME if request.time is None else request.time


def candidates(request: Request) -> list[Track]:
    """Tracks to try, the most promising of each source first."""
    if request.route.narrows:
        return route_tracks(request)
    on_section: list[Track] = []
    if has_route(request):
        one_energy = np.ptp([float(orbit.jacobi) for orbit in request.orbits]) < 1e-7
        if request.time is None or (one_energy and request.time > 4):
            found = splices.section_splices(request)
            on_section = [track for splice in found for track in _tracks(request, splice, (0.5,))]
    if request.time is None and on_section:
        return on_section

    time = usual_time(request)
    request, found = request._replace(time=time), splices.coast_splices(request, time)
    sources = [on_section]
    for source, shares in (
        (splices.TUBE_PAIR, (0.5, 0.15, 0.85)),
        (splices.STACKED, (0.5, 0.2, 0.8, 0.03, 0.97)),
    ):
        tracks = [
            track
            for splice in found
            if splice.source == source
            for track in _tracks(request, splice, shares)
        ]
        sources.append(_varied(request, tracks))
    return [track for group in zip_longest(*sources) for track in group if track]


def has_route(request: Request) -> bool:
    return all(map(splices.has_manifolds, request.ends))
