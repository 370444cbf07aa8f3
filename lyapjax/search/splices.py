"""Sources of first guesses: ways to splice a coast from the departure with one to the arrival."""

from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import States, Vector
from lyapjax.compiling.devices import in_threads
from lyapjax.manifolds import tubes
from lyapjax.manifolds.connections import Connection, connections
from lyapjax.models.three_body import hill_radius
from lyapjax.orbits.end import End
from lyapjax.orbits.orbit import nearest_time, states_at, time_at
from lyapjax.orbits.propagation import Status, propagate
from lyapjax.search.first_guess import Leg, Splice
from lyapjax.search.request import Request

CONNECTION, SECTION_PAIR = "connection", "closest pair on the section"
TUBE_PAIR, STACKED = "closest coasts", "stacked revolutions"

_TUBE_POINTS = 48
_STEP = 0.1  # Between the samples of a coast.
_LONGEST_COAST = 12.0


def has_manifolds(end: End) -> bool:
    return end.orbit is not None and tubes.is_unstable(end.orbit)


def _from_connection(request: Request, found: Connection) -> Splice:
    legs, sides = [], jax.device_get((found.phases, found.seeds, found.times))
    for orbit, phase, seed, time in zip(request.orbits, *sides, strict=True):
        loop = orbit._loop
        orbit_time = nearest_time(loop, request.system.mu, seed, phase * loop.times[-1])
        legs.append(Leg(seed, orbit_time, float(time)))
    return Splice(CONNECTION if found.exact else SECTION_PAIR, legs[0], legs[1], float(found.gap))


def section_splices(request: Request) -> list[Splice]:
    """Connections and closest pairs on the cuts that the route allows, exact and quick first."""
    route = request.route
    sides = [route.side] if route.side else ["-y", "+y"]
    counts = [route.crossings] if route.crossings else list(product((1, 2), (1, 2)))

    def on_cut(cut: tuple[str, tuple[int, int]]) -> list[Connection]:
        (side, crossings), points = cut, 1000 if route.narrows else 250
        return connections(
            *request.orbits,
            side=side,
            crossings=crossings,
            points=points,
            offset_km=route.offset_km,
        )

    found = [one for group in in_threads(on_cut, product(sides, counts)) for one in group]
    found.sort(key=lambda one: (not one.exact, float(one.time if one.exact else one.gap)))
    if (nearest := route.nearest_time) is not None and found:
        rivals = [one for one in found if one.exact == found[0].exact]
        found = [min(rivals, key=lambda one: abs(float(one.time) - nearest))]
    elif request.time is not None:  # Skipping much of a connection leaves a poor guess.
        limit = request.time + 3
        found.sort(key=lambda one: float(one.time) > limit)
    return [_from_connection(request, one) for one in found[:6]]


class _Cloud(NamedTuple):
    """Points that an end reaches by coasting, with the leg to each and what its start costs."""

    states: Float[np.ndarray, "n 6"]
    seeds: Float[np.ndarray, "n 6"]
    orbit_times: Float[np.ndarray, " n"]
    durations: Float[np.ndarray, " n"]
    kicks: Float[np.ndarray, " n"]


def _seeds(request: Request, end: End, sense: int, time: float) -> tuple[States, Vector, Vector]:
    """Starts for coasts: both branches of a manifold, or a state of the end and nudges of it."""
    mu, hill, orbit = request.system.mu, hill_radius(request.system.mu), end.orbit
    if orbit is None:
        directions = np.concatenate([np.eye(3), -np.eye(3)])[[0, 1, 3, 4]]
        # The least nudges are for a state on an unstable orbit: they lead along its manifolds.
        sizes = np.geomspace(1e-5, 0.3, 10) * hill
        nudges = np.concatenate([np.zeros((1, 3)), *(size * directions for size in sizes)])
        state = np.asarray(end.state(0.0 if sense > 0 else time, np.zeros(end.count)))
        seeds = state[None] + np.pad(nudges, ((0, 0), (3, 0)))
        return seeds, np.zeros(len(seeds)), np.linalg.norm(nudges, axis=1)
    if not tubes.is_unstable(orbit):
        return np.empty((0, 6)), np.empty(0), np.empty(0)
    loop, both = orbit._loop, []
    times = time_at(loop, np.arange(_TUBE_POINTS) / _TUBE_POINTS)
    for side in tubes.BRANCHES:
        branch = tubes.branch_of(orbit, tubes.KINDS[sense < 0], side, 0.0)
        # Start far enough out to leave the orbit within a third of the flight.
        offset = hill * np.clip(np.exp(-branch.rate * time / 3), 2e-3, 5e-2)
        both.append(tubes.seeds_at(branch._replace(offset=offset), mu, times / loop.times[-1]))
    return np.concatenate(both), np.tile(times, 2), np.full(2 * len(times), offset)


def _clouds(
    request: Request, end: End, sense: int, time: float, step: float, steps: int, group: int
) -> list[_Cloud]:
    """An orbit by sectors, then the coasts from the end by spans of `group` steps."""
    clouds = []
    if end.orbit is not None:
        loop = end.orbit._loop
        times = time_at(loop, np.arange(128) / 128)
        states, zero = states_at(loop, request.system.mu, times), np.zeros(128)
        clouds += [
            _Cloud(*parts)
            for parts in zip(
                *(np.split(x, 4) for x in (states, states, times, zero, zero)), strict=True
            )
        ]
    seeds, orbit_times, kicks = _seeds(request, end, sense, time)
    states, alive, layers = seeds, np.ones(len(seeds), bool), []
    for index in range(steps + 1 if len(seeds) else 0):
        if index or end.orbit is None:
            layers.append(
                [
                    x[alive]
                    for x in (states, seeds, orbit_times, np.full(len(seeds), index * step), kicks)
                ]
            )
        arc = jax.device_get(propagate(request.system, states, sense * step, tol=1e-10))
        states, alive = arc.state, alive & (arc.status == Status.END_OF_TIME)
    for first in range(0, len(layers), group):
        clouds.append(
            _Cloud(*map(np.concatenate, zip(*layers[first : first + group], strict=True)))
        )
    return [cloud for cloud in clouds if len(cloud.states)]


def coast_splices(request: Request, time: float) -> list[Splice]:
    """The closest approach of each part of the departure's coasts to each of the arrival's.

    No section is needed, so stable orbits and fixed states are served too. `time` is the flight's.
    The best come first.
    """
    from scipy.spatial import KDTree  # Slow to import.

    can_wait = bool(request.orbits)
    longest = min(time, _LONGEST_COAST) if can_wait else time
    steps = int(np.clip(longest / _STEP, 12, 120))
    step, group = longest / steps, -(-steps // 10) if can_wait else 1
    leaving, arriving = (
        _clouds(request, end, sense, time, step, steps, group)
        for end, sense in zip(request.ends, (1, -1), strict=True)
    )
    weights = np.array([[2.0, 2, 2, 1, 1, 1]])  # A gap in position takes two burns to close.
    splices = []
    for there in arriving:
        tree = KDTree(there.states * weights)
        for here in leaving:
            spare = time - here.durations.mean() - there.durations.mean()
            if spare < -step / 2 or (spare > step / 2 and not can_wait):
                continue
            distances, partners = tree.query(here.states * weights)
            gaps = distances + here.kicks + there.kicks[partners]
            i = int(np.argmin(gaps))
            legs = [
                Leg(c.seeds[k], c.orbit_times[k], c.durations[k])
                for c, k in ((here, i), (there, partners[i]))
            ]
            stacked = can_wait and legs[0].duration == legs[1].duration == 0
            splices.append(Splice(STACKED if stacked else TUBE_PAIR, legs[0], legs[1], gaps[i]))
    return sorted(splices, key=lambda splice: splice.gap)
