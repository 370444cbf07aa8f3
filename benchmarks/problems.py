"""The work that lyapjax and its peers are given, and its exact answers."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

import lyapjax as lj
from benchmarks import verify
from lyapjax.direct.equinoctial.mesh import with_more_revolutions
from lyapjax.dynamics.model import cr3bp_model
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.files.mission import single_mission
from lyapjax.files.solving import request_of
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.homotopy import solve
from lyapjax.indirect.mesh import on_equal_arcs
from lyapjax.propulsion.objectives import ENERGY
from lyapjax.search.candidates import Optimum
from lyapjax.search.manifold_routes.first_guess import Track, ballistic_guess
from lyapjax.search.manifold_routes.routes import route_tracks
from lyapjax.search.pareto.windows import windows_of
from lyapjax.search.population.generations import next_generation
from lyapjax.search.population.library import arc_library
from lyapjax.search.population.members import Population
from lyapjax.search.request import Request
from lyapjax.search.spirals import local_search, rounds
from lyapjax.search.spirals.edelbaum import edelbaum_estimate
from lyapjax.search.spirals.guesses import spiral_guesses
from lyapjax.search.spirals.homotopy import homotopy_for

MU = 0.012156169309683745
SYSTEM = lj.System(MU, 384402, 375764.8206399649, secondary_radius_km=1737.1)
CRAFT = lj.Spacecraft(1500, 0.3, 2000, g0=9.8)
MOON_RADIUS = 1737.1 / 384402
SECTION = lj.Section(x=1 - MU, side="-y")
FIXED_TIME, LONGEST_TIME = 3.5, 10.0
HALO_TIME = 9.5436454462828
# Least energy in 38 days: the two ends, and the best cost known from other searches.
_ROUTES = [
    (
        {"family": "halo", "point": "L2", "branch": "south", "period_days": 6.56},
        {"family": "dro", "period_days": 13.66},
        0.306679,
    ),
    (
        {"family": "lyapunov", "point": "L1", "jacobi": 3.12},
        {"family": "lyapunov", "point": "L2", "jacobi": 3.16},
        0.0251662,
    ),
    (
        {"family": "dro", "period_days": 10},
        {"family": "halo", "point": "L2", "branch": "south", "z_amplitude_km": 30000},
        0.41281,
    ),
    (
        {"family": "halo", "point": "L2", "branch": "south", "period_days": 6.56},
        {"family": "halo", "point": "L1", "branch": "north", "z_amplitude_km": 40000},
        0.091885,
    ),
    (
        {"family": "lyapunov", "point": "L2", "jacobi": 3.1},
        {"family": "vertical", "point": "L1", "jacobi": 3.1},
        0.252467,
    ),
    (
        {"family": "halo", "point": "L1", "branch": "north", "z_amplitude_km": 20000},
        {"family": "halo", "point": "L2", "branch": "north", "z_amplitude_km": 25000},
        0.00623577,
    ),
]
ROUTES = [
    (
        {
            "system": "earth-moon",
            "spacecraft": {"mass_kg": 1000, "thrust_n": 0.5, "isp_s": 3000},
            "departure": departure,
            "arrival": arrival,
            "time_of_flight_days": 38,
        },
        known,
    )
    for departure, arrival, known in _ROUTES
]


@cache
def lyapunov() -> lj.Orbit:
    """Return the departure orbit of the paper's first mission."""
    return lj.orbit(SYSTEM, "lyapunov", point="L1", energy=-1.581)


def seeds(count: int = 1000) -> np.ndarray:
    """Return seeds of that orbit's unstable manifold, part of which hits the Moon."""
    return np.asarray(lj.manifold(lyapunov(), "unstable", points=count, time=1e-9).seeds)


@cache
def halo_guess() -> tuple[Request, Track, Extremal]:
    """Return the halo mission with fixed ends, its track, and its ballistic guess."""
    ends = [
        lj.orbit(SYSTEM, "halo", point=point, branch=branch, z_amplitude_km=16000, member=1)
        for point, branch in (("L1", "north"), ("L2", "south"))
    ]
    route = lj.Route(side="-y", crossings=(1, 1))
    request = Request(
        cr3bp_model(SYSTEM), CRAFT, *map(PeriodicEnd.on, ends), ENERGY, HALO_TIME, route
    )
    track = route_tracks(request)[0]
    return request, track, ballistic_guess(request, track)


def halo_arcs(count: int) -> Extremal:
    """Return the solved halo mission, on `count` arcs of equal length in Sundman time."""
    request, _, guess = halo_guess()
    extremal = on_equal_arcs(solve(guess), count)
    return Extremal(extremal.z, extremal.problem.with_law(thrust=request.thrust))


def with_revolutions_given(
    path: Path, changes: dict[str, object], revolutions: int
) -> Callable[[], Optimum]:
    """Return a job that solves from one spiral guess alone, with this many whole revolutions."""
    request = request_of(single_mission(path, changes))

    def work() -> Optimum:
        edelbaum = edelbaum_estimate(request)
        (first,) = spiral_guesses(request, edelbaum, 1, np.random.default_rng(0))
        guess = local_search.Candidate(*first)
        more = revolutions - int(guess.revolutions(request.system.mu)[0])
        spiral = with_more_revolutions(guess.spiral, 0, more, request.system.mu)
        search = local_search.SpiralSearch(request, homotopy_for(request, edelbaum))
        started = local_search.at_stage(search, 0, guess._replace(spiral=spiral))
        return rounds.finished(search, local_search.through_homotopy(search, [started])[0])

    return work


def new_population(mission: Path, changes: dict[str, object]) -> Population:
    """Return the empty population with which the search of a mission starts."""
    request = request_of(single_mission(mission, changes))
    time = request.nonuniform_time(request.nominal_time)
    library = arc_library(request, time, np.random.default_rng(0))
    return Population(request, windows_of(request), library, time)


def evolved(population: Population, generations: int) -> Population:
    for _ in range(generations):
        population = next_generation(population)
    return population


def scipy_to_section(starts: np.ndarray, tol: float) -> np.ndarray:
    """Coast each start to the section with SciPy. A row is NaN if it does not get there."""

    def plane(_: float, y: np.ndarray) -> float:
        return y[0] - 1 + MU

    def moon(_: float, y: np.ndarray) -> float:
        return (y[0] - 1 + MU) ** 2 + y[1] ** 2 + y[2] ** 2 - MOON_RADIUS**2

    plane.terminal = moon.terminal = True  # type: ignore[attr-defined]
    rate, ends = verify.coast_rate(MU), np.full_like(starts, np.nan)
    for index, state in enumerate(starts):
        time, plane.direction = 0.0, 1  # type: ignore[attr-defined]
        while True:
            arc = verify.integrate(
                rate, state, time, LONGEST_TIME, rtol=tol, atol=tol, events=[plane, moon]
            )
            time, state = arc.t[-1], arc.y[:, -1]
            if not len(arc.t_events[0]):
                break
            if state[1] < 0:
                ends[index] = state
                break
            plane.direction *= -1  # type: ignore[attr-defined]
    return ends
