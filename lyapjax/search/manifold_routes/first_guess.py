"""The paper's first guess: wait on the departure, coast, jump, coast, wait on the arrival.

Such a guess is called a track here. Its two coasts lie on the orbits' invariant manifolds, and meet
on the section.
"""

from typing import NamedTuple

import numpy as np

from lyapjax.compiling.arrays import State, States, Vector
from lyapjax.indirect.arcs import STATE
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.junctions import FIXED_TIME
from lyapjax.indirect.mesh import Junctions, lay_nodes
from lyapjax.orbits.coasting import transport
from lyapjax.orbits.orbit import revolutions_at, states_at
from lyapjax.search.request import Request


class Leg(NamedTuple):
    """A coast of `duration` between `seed` and the jump. An orbit passes `seed` at `orbit_time`."""

    seed: State
    orbit_time: float
    duration: float


class Splice(NamedTuple):
    """A leg of each orbit's manifold, and the size of the `defect` between them on the section."""

    source: str
    leaving: Leg
    arriving: Leg
    defect: float

    @property
    def travel_time(self) -> float:
        return self.leaving.duration + self.arriving.duration


class Track(NamedTuple):
    """A splice in a flight of `time`, after a `wait`. A negative wait skips the start of a leg."""

    splice: Splice
    time: float
    wait: float

    @property
    def seed_times(self) -> tuple[float, float]:
        return self.wait, self.wait + self.splice.travel_time


def track_states(request: Request, track: Track, times: np.ndarray) -> States:
    """Return the states of a track at these times."""
    (_, leaving, arriving, _), mu = track.splice, request.system.mu
    late = times > track.wait + leaving.duration
    since = times - np.where(late, *track.seed_times[::-1])
    seeds = np.where(late[:, None], arriving.seed, leaving.seed)
    waiting = (~late & (since <= 0), late & (since >= 0))
    coasts = np.where(waiting[0] | waiting[1], 0.0, since)
    states, _ = transport(mu, seeds, np.zeros_like(seeds), coasts)
    for end, leg, on_orbit in zip(request.ends, (leaving, arriving), waiting, strict=True):
        if end.orbit is not None and on_orbit.any():
            states[on_orbit] = states_at(end.orbit._loop, mu, leg.orbit_time + since[on_orbit])
    return states


def end_times(track: Track) -> tuple[float, float]:
    """Return the times on the two orbits at which the flight starts and ends."""
    first, last = track.seed_times
    return (
        track.splice.leaving.orbit_time - first,
        track.splice.arriving.orbit_time + track.time - last,
    )


def track_parameters(request: Request, track: Track) -> Vector:
    """Return the ends' parameters: an orbit's phase where the track meets it, and otherwise 0."""
    parts = [
        np.zeros(end.count)
        if end.orbit is None
        else [revolutions_at(end.orbit._loop, request.system.mu, time)]
        for end, time in zip(request.ends, end_times(track), strict=True)
    ]
    return np.concatenate(parts)


def ballistic_guess(request: Request, track: Track) -> Extremal:
    """Return the track with a zero costate, for least energy with fixed ends and no limit."""
    jump = track.wait + track.splice.leaving.duration
    is_inner = 1e-3 < jump / track.time < 1 - 1e-3
    # A wide defect must stay at one time, or the Newton homotopy solves no optimal control problem.
    guess = lay_nodes(
        lambda times: track_states(request, track, times),
        request.problem(request.cr3bp_law(request.options.unlimited_thrust), track.time),
        track_parameters(request, track),
        Junctions.of(FIXED_TIME, np.array([jump]), jump, is_inner),
    )
    for arc in np.flatnonzero(guess.problem.structure.kinds == FIXED_TIME):
        guess.nodes[arc + 1, STATE] = track_states(request, track, np.array([jump + 1e-12]))[0]
    return guess
