"""From a checked mission to a transfer."""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np

from lyapjax import progress
from lyapjax.compiling.devices import in_threads
from lyapjax.dynamics import names
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.ends.inertial import Trajectory
from lyapjax.ends.periodic import given_period
from lyapjax.errors import SolveError
from lyapjax.files.mission import Mission, catalog_row, single_mission, trajectory_file
from lyapjax.files.ownership import FAILURE_FILE, expect_usable
from lyapjax.files.results import save_failure
from lyapjax.files.schema import EndKeys, ModelKeys, built_model
from lyapjax.files.text import PathName, beside
from lyapjax.orbits.nearest import caution
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search.request import Request, Route
from lyapjax.transfers.design import design, with_usable_ends
from lyapjax.transfers.result import Transfer, with_history


def without_files(keys: EndKeys, system: System, folder: Path) -> EndKeys:
    """Return the keys with a catalog's row replaced by its numbers, as the file may change."""
    if keys.catalog is None:
        return keys
    state, period = catalog_row(keys, float(system.mu), folder)
    return EndKeys(state=state.tolist(), period=period)


@lru_cache(maxsize=1024)  # The cases of a sweep mostly share their ends.
def _usable_end(text: str, system: System) -> End:
    keys = EndKeys.model_validate_json(text)
    end = keys.form.load().from_keys(system, **keys.given)
    end.check(system, "")
    return end


def model_of(mission: Mission) -> Model:
    keys, system = mission.keys.model or ModelKeys(), System(**mission.keys.system.model_dump())
    files = {} if keys.kernel is None else {"kernel": beside(mission.source.folder, keys.kernel)}
    return built_model(keys.kind, system, keys.given | files)


def request_of(mission: Mission, each: Callable = map) -> Request:
    """Return what a mission asks of the search. `each` maps a function over the two ends."""
    keys, source = mission.keys, mission.source
    with source.blamed("model"):
        model = model_of(mission)
    system = model.system

    def find(name: str) -> End:
        with source.blamed(name):
            end = without_files(getattr(keys, name), system, source.folder)
            if end.trajectory is not None:
                return Trajectory.of(trajectory_file(end, source.folder))
            return _usable_end(end.model_dump_json(exclude_none=True), system)

    departure, arrival = each(find, ("departure", "arrival"))
    shortest, time = names.given_times(
        keys.time_of_flight, keys.time_of_flight_days, system.time_days
    )
    craft = Spacecraft(**keys.spacecraft.model_dump())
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
    )
    with source.blamed():
        return with_usable_ends(request)


def with_mission(transfer: Transfer, mission: Mission) -> Transfer:
    return with_history(transfer, mission=json.dumps(mission.given))


def _moved_ends(mission: Mission, request: Request) -> Iterator[str]:
    """Yield a warning for each orbit that lies far from the state that the mission gives for it."""
    for name, end in zip(("departure", "arrival"), request.ends, strict=True):
        keys = without_files(getattr(mission.keys, name), request.system, mission.source.folder)
        if keys.state is not None and end.orbit is not None:
            period = given_period(request.system, keys.given)
            if text := caution(end.orbit, np.array(keys.state), period):
                yield f"At the {name}: {text}"


@progress.tracked()
def solve_mission(mission: Mission, on_ends: Callable[[], None] = lambda: None) -> Transfer:
    """Return the mission's best transfer. `on_ends` is called once the two ends are found."""
    progress.report("Finding the two ends")
    request = request_of(mission, in_threads)
    on_ends()
    moved = tuple(_moved_ends(mission, request))  # A catalog may be gone after a long solve.
    with mission.source.blamed():
        best = with_mission(design(request, mission.keys.method), mission)
    return with_history(best, warnings=(*moved, *best.warnings))


@progress.tracked()
def run_into(
    mission: Mission, output: PathName, on_ends: Callable[[], None] = lambda: None
) -> tuple[Transfer, Record]:
    """Solve a mission, and write its result folder or failure. Return the transfer and record."""
    folder = expect_usable(output, mission.keys)
    try:
        best = solve_mission(mission, on_ends)
    except SolveError as error:
        if save_failure(error, mission.given, folder) == FAILURE_FILE:
            error.add_note(
                f"The files of an earlier result remain in {folder}, and are not of this run. "
                f"This failure is in {FAILURE_FILE}."
            )
        raise
    progress.report("Writing the result")
    from lyapjax.files.folder import save  # Loads matplotlib.

    return best, save(best, folder, Path(mission.source.name).stem)


def run(
    mission: PathName | Mapping[str, object],
    output: PathName | None = None,
    *,
    changes: Mapping[str, object] | None = None,
) -> Transfer:
    """Solve a `mission`: a file, or a mapping with the same keys.

    With `output`, write a result folder there. `changes` sets dotted keys first, as in
    `{"spacecraft.thrust_n": 0.2}`.
    """
    checked = single_mission(mission, changes)
    return solve_mission(checked) if output is None else run_into(checked, output)[0]
