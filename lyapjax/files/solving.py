"""From a checked mission to its transfer, or its orbit on a date."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from lyapjax import progress
from lyapjax.compiling.devices import in_threads
from lyapjax.dynamics import names
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.ends.inertial import Trajectory
from lyapjax.ends.periodic import given_period, orbit_from_keys
from lyapjax.ends.via import Via
from lyapjax.files.kinds import built_model
from lyapjax.files.mission import (
    Mission,
    catalog_row,
    model_keys,
    trajectory_file,
)
from lyapjax.files.schema import EndKeys, ModelKeys
from lyapjax.orbits.nearest import caution
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search.request import Request, Route
from lyapjax.transfers.arguments import with_one_date, with_usable_ends
from lyapjax.transfers.design import design
from lyapjax.transfers.reference_orbit import ReferenceOrbit, reference_orbit
from lyapjax.transfers.result import Transfer, with_history


def without_files(keys: EndKeys, system: System, folder: Path) -> EndKeys:
    """Return the keys with a catalog's row replaced by its numbers, as the file may change."""
    if keys.catalog is None:
        return keys
    state, period = catalog_row(keys, float(system.mu), folder)
    return EndKeys(state=state.tolist(), period=period, phase=keys.phase)


@lru_cache(maxsize=1024)  # The cases of a sweep mostly share their ends.
def _usable_end(text: str, system: System) -> End:
    keys = EndKeys.model_validate_json(text)
    end = keys.form.load().from_keys(system, **keys.given)
    end.check(system, "")
    return end


def model_of(mission: Mission) -> Model:
    keys, system = mission.keys.model or ModelKeys(), System(**mission.keys.system.model_dump())
    return built_model(keys.kind, system, model_keys(mission))


def request_of(mission: Mission, each: Callable = map) -> Request:
    """Return what a mission asks of the search.

    `each` maps a function over the ends. It is `map`, or one that computes their orbits in threads.
    """
    keys, source = mission.keys, mission.source
    with source.blamed("model"):
        model = model_of(mission)
    system = model.system

    def find(name: str) -> End:
        with source.blamed(name):
            end = without_files(EndKeys(**keys.ends[name].given), system, source.folder)
            if end.trajectory is not None:
                return Trajectory.of(trajectory_file(end, source.folder))
            return _usable_end(end.model_dump_json(exclude_none=True), system)

    departure, arrival, *visited = each(find, [*keys.ends])
    vias = tuple(
        Via(end, via.wait_days or 0) for end, via in zip(visited, keys.via or (), strict=True)
    )
    shortest, time = keys.times()
    model, dates = with_one_date(model, keys.arrival_date is not None)
    craft = Spacecraft(**keys.spacecraft.model_dump(exclude_none=True))
    request = Request(
        model.for_spacecraft(craft),
        craft,
        departure,
        arrival,
        keys.minimised,
        time,
        Route(**keys.route.model_dump()) if keys.route else Route(),
        shortest,
        keys.effort or 1.0,
        names.altitudes(keys.least_altitude_km and keys.least_altitude_km.model_dump()),
        keys.time_limit_s,
        Coast.of(coast)
        if (coast := keys.coast and keys.coast.model_dump(exclude_none=True))
        else None,
        vias=vias,
        dates=dates,
        holds_arrival=keys.arrival_date is not None,
    )
    with source.blamed():
        return with_usable_ends(request)


def with_mission(transfer: Transfer, mission: Mission) -> Transfer:
    return with_history(transfer, mission=json.dumps(mission.given))


def _moved_ends(mission: Mission, request: Request) -> Iterator[str]:
    """Yield a warning for each orbit that lies far from the state that the mission gives for it."""
    for name, end in zip(("departure", "arrival"), request.ends, strict=True):
        keys = without_files(mission.keys.ends[name], request.system, mission.source.folder)
        if keys.state is not None and end.orbit is not None:
            period = given_period(request.system, keys.given)
            if text := caution(end.orbit, np.array(keys.state), period):
                yield f"At the {name}: {text}"


@progress.tracked()
def solve_mission(
    mission: Mission,
    on_ends: Callable[[Request], None] = lambda request: None,
    keep: Callable[[Transfer], None] | None = None,
) -> Transfer:
    """Return the mission's best transfer. `on_ends` gets the request once its ends are found.

    `keep` gets the CR3BP's transfer, if a search on a date fails or is interrupted.
    """
    progress.report("Finding the two ends")
    request = request_of(mission, in_threads)
    on_ends(request)
    moved = tuple(_moved_ends(mission, request))  # A catalog may be gone after a long solve.
    with mission.source.blamed():
        best = with_mission(design(request, mission.keys.method, keep), mission)
    return with_history(best, warnings=(*moved, *best.warnings))


def solve_orbit(mission: Mission) -> ReferenceOrbit:
    """Return the orbit on a date that a mission asks for."""
    keys, source = mission.keys, mission.source
    with source.blamed("model"):
        model = model_of(mission)
    with source.blamed("orbit"):
        given = without_files(keys.ends["orbit"], model.system, source.folder).given
        phase = given.pop("phase", 0.0)
        orbit = orbit_from_keys(model.system, given)
    craft = Spacecraft(**keys.spacecraft.model_dump(exclude_none=True))
    with source.blamed():
        held = reference_orbit(orbit, model, days=keys.orbit_days, phase=phase, spacecraft=craft)
    return replace(held, _mission=json.dumps(mission.given))
