"""First guesses. Each is a track: wait on the departure, coast, jump, coast, wait on the arrival.

Connections, closest tube pairs and stacked revolutions differ only in where the two coasts
come from.
"""

from typing import Any, NamedTuple

import numpy as np

from lyapjax.orbits.coast import transport
from lyapjax.orbits.orbit import Loop, Orbit, states_at, turns_at
from lyapjax.transfers.hamiltonian import SMOOTH
from lyapjax.transfers.request import End, Request
from lyapjax.transfers.shooting import TIME
from lyapjax.transfers.shots import Shot, lay_nodes

# Far above any thrust that a transfer could need: the first solves have no limit.
UNLIMITED = 1e4


class Leg(NamedTuple):
    """A coast of `duration` between `seed` and the jump. An orbit passes `seed` at `orbit_time`."""

    seed: Any
    orbit_time: float
    duration: float


class Join(NamedTuple):
    """The two legs, and the size of the jump between them."""

    source: str
    leaving: Leg
    arriving: Leg
    gap: float

    @property
    def travel_time(self) -> float:
        return self.leaving.duration + self.arriving.duration


class Track(NamedTuple):
    """A join in a flight of `time`, after a `wait`. A negative one skips a leg's start."""

    join: Join
    time: float
    wait: float

    @property
    def seed_times(self) -> tuple[float, float]:
        return self.wait, self.wait + self.join.travel_time


def loop_of(end: End) -> Loop | None:
    return end._loop if isinstance(end, Orbit) else None


def track_states(request: Request, track: Track, times: Any) -> Any:
    (_, leaving, arriving, _), mu = track.join, request.system.mu
    late = times > track.wait + leaving.duration
    since = times - np.where(late, *track.seed_times[::-1])
    seeds = np.where(late[:, None], arriving.seed, leaving.seed)
    waiting = (~late & (since <= 0), late & (since >= 0))
    coasts = np.where(waiting[0] | waiting[1], 0.0, since)
    states, _ = transport(mu, seeds, np.zeros_like(seeds), coasts)
    for end, leg, on_orbit in zip(request.ends, (leaving, arriving), waiting, strict=True):
        if (loop := loop_of(end)) and on_orbit.any():
            states[on_orbit] = states_at(loop, mu, leg.orbit_time + since[on_orbit])
    return states


def end_times(track: Track) -> tuple[float, float]:
    """The times on the two orbits at which the flight starts and ends."""
    first, last = track.seed_times
    return track.join.leaving.orbit_time - first, track.join.arriving.orbit_time + track.time - last


def track_phases(request: Request, track: Track) -> Any:
    loops, mu = map(loop_of, request.ends), request.system.mu
    pairs = zip(loops, end_times(track), strict=True)
    return np.array([turns_at(loop, mu, time) if loop else 0.0 for loop, time in pairs])


def ballistic_guess(request: Request, track: Track) -> Shot:
    """The track with a zero costate, for the energy problem with fixed ends and no thrust limit."""
    phases, jump = track_phases(request, track), track.wait + track.join.leaving.duration
    inner = [jump] if 1e-3 < jump / track.time < 1 - 1e-3 else []
    guess = lay_nodes(
        lambda times: track_states(request, track, times),
        [0.0, *inner, track.time],
        [SMOOTH] * (1 + len(inner)),
        phases,
        request.law(UNLIMITED),
        request.held_ends(phases),
    )
    if not inner:
        return guess
    node = np.argmin(np.abs(guess.nodes[:, TIME] - jump))
    guess.nodes[node, :6] = track_states(request, track, np.array([jump + 1e-12]))[0]
    return guess._replace(problem=guess.problem._replace(jump_node=node, jump_time=jump))
