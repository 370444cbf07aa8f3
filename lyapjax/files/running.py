"""From a checked mission to a transfer."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from lyapjax.arrays import floats
from lyapjax.errors import SolveError
from lyapjax.files.mission import Mission, catalog_row, single_mission
from lyapjax.files.schema import EndKeys
from lyapjax.files.text import PathName, writable_folder
from lyapjax.model import names
from lyapjax.model.system import Spacecraft, System
from lyapjax.numerics.batches import in_threads
from lyapjax.orbits.correction import correct_orbit
from lyapjax.orbits.families import orbit
from lyapjax.transfers.design import checked_end, design
from lyapjax.transfers.request import End, Request, Route
from lyapjax.transfers.result import Transfer

_log = logging.getLogger("lyapjax")


def end_from_keys(keys: EndKeys, system: System, folder: Path) -> End:
    if keys.catalog is not None:
        return correct_orbit(system, *catalog_row(keys, system.mu, folder))
    if keys.state is None:
        return orbit(system, **keys.model_dump(exclude_none=True))
    return (
        floats(keys.state)
        if keys.period is None
        else correct_orbit(system, keys.state, keys.period)
    )


@lru_cache(maxsize=4096)  # The cases of a sweep mostly share their ends.
def _usable_end(keys: str, system: System) -> End:
    return checked_end(end_from_keys(EndKeys.model_validate_json(keys), system, Path()), system, "")


def request_of(mission: Mission) -> Request:
    keys, source = mission.keys, mission.source
    system = System(**keys.system.model_dump())

    def find(name: str) -> End:
        end = getattr(keys, name)
        with source.blamed(name):
            if end.catalog is not None:  # By its numbers: the file may change between two runs.
                state, period = catalog_row(end, system.mu, source.folder)
                end = EndKeys(state=state.tolist(), period=period)
            return _usable_end(end.model_dump_json(exclude_none=True), system)

    ends = in_threads(find, ("departure", "arrival"))
    return Request(
        system,
        Spacecraft(**keys.spacecraft.model_dump()),
        ends[0],
        ends[1],
        keys.objective,
        names.given_time(keys.time_of_flight, keys.time_of_flight_days, system.time_days),
        Route(**keys.route.model_dump()) if keys.route else Route(),
    )


def with_mission(transfer: Transfer, mission: Mission) -> Transfer:
    return replace(transfer, _history=replace(transfer._history, mission=json.dumps(mission.given)))


def solve_mission(mission: Mission) -> Transfer:
    _log.info("Finding the two ends")
    request = request_of(mission)
    with mission.source.blamed():
        return with_mission(design(request, mission.keys.method), mission)


def run_into(mission: Mission, output: PathName) -> tuple[Transfer, dict[str, Any]]:
    """Solve, and write the result folder or the failure. Returns the result's record too."""
    folder = writable_folder(output)
    from lyapjax.files.folder import save, save_failure  # Loads matplotlib.

    try:
        best = solve_mission(mission)
    except SolveError as error:
        save_failure(error, mission.given, folder)
        raise
    _log.info("Writing the result")
    return best, save(best, folder, Path(mission.source.name).stem)


def run(
    mission: PathName | Mapping[str, Any],
    output: PathName | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
) -> Transfer:
    """Solve a mission file, or a mapping with the same keys. With `output`, write a result folder.

    `changes` sets dotted keys first, as in `{"spacecraft.thrust_n": 0.2}`.
    """
    checked = single_mission(mission, changes)
    return solve_mission(checked) if output is None else run_into(checked, output)[0]
