"""From a checked mission to a transfer."""

import json
import logging
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from lyapjax import progress
from lyapjax.compiling.devices import in_threads
from lyapjax.dynamics import names
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.inertial import Trajectory
from lyapjax.ends.periodic import given_period
from lyapjax.ends.via import Via
from lyapjax.errors import InputError, SolveError
from lyapjax.files.kinds import built_model
from lyapjax.files.mission import (
    Mission,
    catalog_row,
    model_keys,
    single_mission,
    trajectory_file,
    with_values,
)
from lyapjax.files.ownership import (
    CIRCULAR_FOLDER,
    FAILURE_FILE,
    expect_free_for_circular,
    expect_usable,
    remove_kept_circular,
)
from lyapjax.files.results import save_failure
from lyapjax.files.schema import EndKeys, ModelKeys
from lyapjax.orbits.nearest import caution
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search.request import Request, Route
from lyapjax.text import PathName
from lyapjax.transfers.arguments import with_one_date, with_usable_ends
from lyapjax.transfers.design import design
from lyapjax.transfers.result import Transfer, with_history

_log = logging.getLogger("lyapjax")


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
    """Return what a mission asks of the search. `each` maps a function over the ends."""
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
        keys = without_files(getattr(mission.keys, name), request.system, mission.source.folder)
        if keys.state is not None and end.orbit is not None:
            period = given_period(request.system, keys.given)
            if text := caution(end.orbit, np.array(keys.state), period):
                yield f"At the {name}: {text}"


@progress.tracked()
def solve_mission(
    mission: Mission,
    on_ends: Callable[[], None] = lambda: None,
    keep: Callable[[Transfer], None] | None = None,
) -> Transfer:
    """Return the mission's best transfer. `on_ends` is called once the two ends are found.

    `keep` gets the CR3BP's transfer, if a search on a date fails or is interrupted.
    """
    progress.report("Finding the two ends")
    request = request_of(mission, in_threads)
    on_ends()
    moved = tuple(_moved_ends(mission, request))  # A catalog may be gone after a long solve.
    with mission.source.blamed():
        best = with_mission(design(request, mission.keys.method, keep), mission)
    return with_history(best, warnings=(*moved, *best.warnings))


def _circular_mission(mission: Mission, circular: Transfer) -> Record:
    """Return the mission of the CR3BP that stood for one on a date."""
    dated = (f"spacecraft.{key}" for key in ("thrust_in_shadow", "area_m2", "reflectivity"))
    changes: Record = dict.fromkeys(("model", "time_limit_s", "coast", *dated))
    if mission.keys.arrival_date is not None:
        shortest, longest = mission.keys.times()
        changes["time_of_flight"] = longest if shortest is None else [shortest, longest]
    for name, end in zip(("departure", "arrival"), circular._ends, strict=True):
        if isinstance(end, FixedState):
            changes[name] = {"state": np.asarray(end.point).tolist()}
    return with_values(mission.given, changes)


def _keep_circular(mission: Mission, folder: Path, circular: Transfer) -> None:
    """Write the CR3BP's transfer into its own folder within a result's."""
    from lyapjax.files.folder import save  # Loads matplotlib.

    progress.report("Writing the result of the CR3BP")
    circular = with_history(circular, mission=json.dumps(_circular_mission(mission, circular)))
    try:
        title = f"{Path(mission.source.name).stem} in the CR3BP"
        save(circular, expect_free_for_circular(folder), title, is_kept=True)
    except InputError as error:
        _log.warning("Warning: the transfer of the CR3BP could not be kept. %s", error)
    else:
        _log.warning("The transfer of the CR3BP, with no date, is in %s", folder / CIRCULAR_FOLDER)


@progress.tracked()
def run_into(
    mission: Mission, output: PathName, on_ends: Callable[[], None] = lambda: None
) -> tuple[Transfer, Record]:
    """Solve a mission, and write its result folder or failure. Return the transfer and record."""
    folder = expect_usable(output, mission.keys)
    try:
        best = solve_mission(mission, on_ends, partial(_keep_circular, mission, folder))
    except SolveError as error:
        if save_failure(error, mission.given, folder) == FAILURE_FILE:
            error.add_note(
                f"The files of an earlier result remain in {folder}, and are not of this run. "
                f"This failure is in {FAILURE_FILE}."
            )
        if error.circular is None and (folder / CIRCULAR_FOLDER).is_dir():
            error.add_note(f"{folder / CIRCULAR_FOLDER} is of an earlier run.")
        raise
    progress.report("Writing the result")
    from lyapjax.files.folder import save  # Loads matplotlib.

    record = save(best, folder, Path(mission.source.name).stem)
    remove_kept_circular(folder)
    return best, record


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
