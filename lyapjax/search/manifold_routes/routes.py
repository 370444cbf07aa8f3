"""Tracks along the two orbits' invariant manifolds, where those meet on the section x = 1 − μ."""

from itertools import product

import jax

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


def has_manifolds(end: End) -> bool:
    """Return whether an end is an unstable periodic orbit."""
    return end.orbit is not None and tubes.is_unstable(end.orbit)


def _from_connection(request: Request, found: Connection) -> Splice:
    """Return the two legs of a connection, each with the time on its orbit nearest to its seed."""
    legs, sides = [], jax.device_get((found.phases, found.seeds, found.times))
    for orbit, phase, seed, time in zip(request.orbits, *sides, strict=True):
        loop = orbit._loop
        orbit_time = nearest_time(loop, request.system.mu, seed, phase * loop.times[-1])
        legs.append(Leg(seed, orbit_time, float(time)))
    return Splice(CONNECTION if found.exact else SECTION_PAIR, legs[0], legs[1], float(found.gap))


def _section_splices(request: Request) -> list[Splice]:
    """Return the connections and closest pairs that the route allows, exact and quick first."""
    route, options = request.route, request.options.routes
    sides = [route.side] if route.side else ["-y", "+y"]
    counts = [route.crossings] if route.crossings else list(product((1, 2), (1, 2)))

    system = request.system
    points = options.section_points if route.narrows else options.quick_section_points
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
        limit = request.time + options.most_skipped
        found.sort(key=lambda one: float(one.time) > limit)
    return [_from_connection(request, one) for one in found[: options.splices]]


def _tracks(request: Request, splice: Splice, shares: tuple[float, ...]) -> list[Track]:
    """Return a track for each of the `shares` of the spare time that is waited at the departure."""
    spare = request.options.routes.spare_time
    time = splice.travel_time + spare if request.time is None else request.time
    return [Track(splice, time, share * (time - splice.travel_time)) for share in shares]


def route_tracks(request: Request) -> list[Track]:
    """Return the tracks that the route allows. The first is the paper's own guess."""
    for key in ("departure", "arrival"):
        if not has_manifolds(getattr(request, key)):
            problem = f"needs manifolds, but the {key} is no unstable periodic orbit; remove it"
            raise InputError(problem, "route" if request.route.narrows else "method")
    found = _section_splices(request)
    if not found:
        advice = "Try the other side, other crossings, or no route at all."
        raise SolveError("route", "a manifold does not reach the section", advice)
    exact = found[0].source == CONNECTION
    shares = (0.5,) if exact or not request.route.narrows else request.options.routes.wait_shares
    return [track for splice in found for track in _tracks(request, splice, shares)]


def default_tracks(request: Request) -> list[Track]:
    """Return the tracks to try with no route: those that set the time, or may be connections."""
    if not all(map(has_manifolds, request.ends)):
        return []
    time, shortest = request.time, request.options.routes.shortest_connection
    if time is not None and not (share_energy(*request.orbits) and time > shortest):
        return []
    found = _section_splices(request)
    return [track for splice in found for track in _tracks(request, splice, (0.5,))]
