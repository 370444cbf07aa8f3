"""Sources of first guesses: ways to join a coast from the departure to one to the arrival."""

from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from lyapjax.arrays import floats
from lyapjax.manifolds import tubes
from lyapjax.manifolds.connections import Connection, connections
from lyapjax.model import dynamics
from lyapjax.numerics.batches import in_threads
from lyapjax.orbits.coast import Status, propagate
from lyapjax.orbits.orbit import Orbit, nearest_time, states_at, time_at
from lyapjax.transfers.request import End, Request
from lyapjax.transfers.tracks import Join, Leg, loop_of

CONNECTION, SECTION_PAIR = "connection", "closest pair on the section"
TUBE_PAIR, STACKED = "closest coasts", "stacked revolutions"

_TUBE_POINTS = 48
_STEP = 0.1  # Between the samples of a coast.
_LONGEST_COAST = 12.0


def has_manifolds(end: End) -> bool:
    return isinstance(end, Orbit) and tubes.is_unstable(end)


def _from_connection(request: Request, found: Connection) -> Join:
    legs = []
    for end, phase, seed, time in zip(
        request.ends, *jax.device_get((found.phases, found.seeds, found.times)), strict=True
    ):
        loop: Any = loop_of(end)
        legs.append(
            Leg(
                seed,
                nearest_time(loop, request.system.mu, seed, phase * loop.times[-1]),
                float(time),
            )
        )
    return Join(CONNECTION if found.exact else SECTION_PAIR, legs[0], legs[1], float(found.gap))


def section_joins(request: Request) -> list[Join]:
    """Connections and closest pairs on the cuts that the route allows, exact and quick first."""
    route = request.route
    sides = [route.side] if route.side else ["-y", "+y"]
    counts = [route.crossings] if route.crossings else list(product((1, 2), repeat=2))

    def on_cut(cut: Any) -> list[Connection]:
        options = {"side": cut[0], "crossings": cut[1], "offset_km": route.offset_km}
        return connections(*request.ends, points=1000 if route.narrows else 250, **options)

    found = [one for group in in_threads(on_cut, product(sides, counts)) for one in group]
    found.sort(key=lambda one: (not one.exact, float(one.time if one.exact else one.gap)))
    if route.nearest_time is not None and found:
        nearest: Any = route.nearest_time
        rivals = [one for one in found if one.exact == found[0].exact]
        found = [min(rivals, key=lambda one: abs(float(one.time) - nearest))]
    elif request.time is not None:  # Skipping much of a connection leaves a poor guess.
        limit = request.time + 3
        found.sort(key=lambda one: float(one.time) > limit)
    return [_from_connection(request, one) for one in found[:6]]


class _Cloud(NamedTuple):
    """Points that an end reaches by coasting, with the leg to each and what its start costs."""

    states: Any
    seeds: Any
    orbit_times: Any
    durations: Any
    kicks: Any


def _seeds(request: Request, end: End, sense: int) -> tuple[Any, Any, Any]:
    """Starts for coasts: both branches of a manifold, or a fixed state and nudges of it."""
    mu, hill = request.system.mu, dynamics.hill_radius(request.system.mu)
    if not isinstance(end, Orbit):
        directions = np.concatenate([np.eye(3), -np.eye(3)])[[0, 1, 3, 4]]
        # The least nudges are for a state on an unstable orbit: they lead along its manifolds.
        sizes = hill * np.geomspace(1e-5, 0.3, 10)
        nudges = np.concatenate([np.zeros((1, 3)), *(size * directions for size in sizes)])
        seeds = floats(end)[None] + np.pad(nudges, ((0, 0), (3, 0)))
        return seeds, np.zeros(len(seeds)), np.linalg.norm(nudges, axis=1)
    if not tubes.is_unstable(end):
        return np.empty((0, 6)), np.empty(0), np.empty(0)
    loop: Any = loop_of(end)
    times = time_at(loop, np.arange(_TUBE_POINTS) / _TUBE_POINTS)
    seeds = []
    for side in tubes.BRANCHES:
        branch = tubes.branch_of(end, tubes.KINDS[sense < 0], side, 0.0)
        # Start far enough out to leave the orbit within a third of the flight.
        offset = hill * np.clip(np.exp(-branch.rate * request.time / 3), 2e-3, 5e-2)
        seeds.append(tubes.seeds_at(branch._replace(offset=offset), mu, times / loop.times[-1]))
    return np.concatenate(seeds), np.tile(times, 2), np.full(2 * len(times), offset)


def _clouds(
    request: Request, end: End, sense: int, step: float, steps: int, group: int
) -> list[_Cloud]:
    """An orbit by sectors, then the coasts from the end by spans of `group` steps."""
    clouds = []
    if loop := loop_of(end):
        times = time_at(loop, np.arange(128) / 128)
        states, zero = states_at(loop, request.system.mu, times), np.zeros(128)
        clouds += [
            _Cloud(*parts)
            for parts in zip(
                *(np.split(x, 4) for x in (states, states, times, zero, zero)), strict=True
            )
        ]
    seeds, orbit_times, kicks = _seeds(request, end, sense)
    states, alive, layers = seeds, np.ones(len(seeds), bool), []
    for index in range(steps + 1 if len(seeds) else 0):
        if index or not loop:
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


def coast_joins(request: Request) -> list[Join]:
    """The closest approach of each part of the departure's coasts to each of the arrival's.

    No section is needed, so stable orbits and fixed states are served too. The best come first.
    """
    from scipy.spatial import KDTree  # Slow to import.

    time: Any = request.time
    can_wait = any(isinstance(end, Orbit) for end in request.ends)
    longest = min(time, _LONGEST_COAST) if can_wait else time
    steps = int(np.clip(longest / _STEP, 12, 120))
    step, group = longest / steps, -(-steps // 10) if can_wait else 1
    leaving, arriving = (
        _clouds(request, end, sense, step, steps, group)
        for end, sense in zip(request.ends, (1, -1), strict=True)
    )
    weights = np.array([[2.0, 2, 2, 1, 1, 1]])  # A gap in position takes two burns to close.
    joins = []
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
            joins.append(Join(STACKED if stacked else TUBE_PAIR, legs[0], legs[1], gaps[i]))
    return sorted(joins, key=lambda join: join.gap)
