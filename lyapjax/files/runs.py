"""A whole run of a mission: its solve, its analyses and its result folder."""

import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from lyapjax import progress
from lyapjax.analysis.study import Execution
from lyapjax.dynamics.names import Record
from lyapjax.ends.fixed_state import FixedState
from lyapjax.errors import InputError, SolveError
from lyapjax.files.analyses import Unfinished, analysed
from lyapjax.files.loading import load
from lyapjax.files.mission import (
    Mission,
    single_mission,
    with_values,
)
from lyapjax.files.ownership import (
    CIRCULAR_FOLDER,
    FAILURE_FILE,
    RESULT_FILE,
    expect_free_for_circular,
    expect_usable,
    remove_kept_circular,
)
from lyapjax.files.results import FORMAT, save_failure
from lyapjax.files.solving import solve_mission, solve_orbit
from lyapjax.files.writing import read_json
from lyapjax.parallel.cluster import checked_workers
from lyapjax.search.request import Request
from lyapjax.text import PathName
from lyapjax.transfers.reference_orbit import ReferenceOrbit
from lyapjax.transfers.result import Transfer, with_history

Result: TypeAlias = Transfer | ReferenceOrbit

_log = logging.getLogger("lyapjax")


def _circular_mission(mission: Mission, circular: Transfer) -> Record:
    """Return the keys of the mission with no date that the CR3BP approximation solves."""
    dated = (f"spacecraft.{key}" for key in ("thrust_in_shadow", "area_m2", "reflectivity"))
    changes: Record = dict.fromkeys(("model", "time_limit_s", "coast", "analysis", *dated))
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


def solved_for(
    mission: Mission, folder: Path, on_ends: Callable[[Request], None] = lambda request: None
) -> Result:
    """Return a mission's transfer or orbit. A failure is written to the folder, and raised."""
    try:
        if mission.keys.orbit is not None:
            return solve_orbit(mission)
        return solve_mission(mission, on_ends, partial(_keep_circular, mission, folder))
    except SolveError as error:
        if save_failure(error, mission.given, folder) == FAILURE_FILE:
            error.add_note(
                f"The files of an earlier result remain in {folder}, and are not of this run. "
                f"This failure is in {FAILURE_FILE}."
            )
        if error.circular is None and (folder / CIRCULAR_FOLDER).is_dir():
            error.add_note(f"{folder / CIRCULAR_FOLDER} is of an earlier run.")
        raise


def _written(result: Result, mission: Mission, folder: Path) -> Record:
    progress.report("Writing the result")
    from lyapjax.files.folder import save  # Loads matplotlib.

    record = save(result, folder, Path(mission.source.name).stem)
    remove_kept_circular(folder)
    return record


def _interrupted(mission: Mission, folder: Path, unfinished: Unfinished) -> Result | None:
    """Return the solution in the folder, if an analysis of it for this mission was interrupted."""
    try:
        if not unfinished.is_of(read_json(folder / RESULT_FILE, "result", FORMAT)):
            return None
        found, given = load(folder), json.dumps(mission.given)
    except InputError:
        return None
    _log.warning("Resuming the analysis of the result in %s.", folder)
    if isinstance(found, ReferenceOrbit):
        return replace(found, _mission=given, analysis={})
    return with_history(found, mission=given, analyses=())


@progress.tracked()
def run_into(
    mission: Mission,
    output: PathName,
    how: Execution,
    solve: Callable[[Path], Result],
) -> tuple[Result, Record]:
    """Write a mission's result folder, with its analyses. Return the result and its record.

    `solve` gives the solution, for that folder. It is written before any analysis starts, so that
    an interrupted one can resume.
    """
    folder = expect_usable(output, mission.keys)
    unfinished = Unfinished(folder, mission)
    if not (mission.keys.analyses and (result := _interrupted(mission, folder, unfinished))):
        result = solve(folder)
        record = _written(result, mission, folder)
        if not mission.keys.analyses:
            unfinished.finish()
            return result, record
        unfinished.start(record)
        # Analyse the saved result, so that a resumed run gets the same rows to the last digit.
        result = load(folder)
    try:
        result = analysed(result, mission, how, unfinished)  # type: ignore[type-var]
    except (KeyboardInterrupt, SystemExit):
        _log.warning("The result is in %s. The same command resumes its analysis.", folder)
        raise
    record = _written(result, mission, folder)
    unfinished.finish()
    return result, record


def run(
    mission: PathName | Mapping[str, object],
    output: PathName | None = None,
    *,
    changes: Mapping[str, object] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Solve a `mission`, which is a file or a mapping with the same keys, and do its analyses.

    With `output`, write a result folder there; the same call then resumes an analysis that was
    interrupted. `changes` sets dotted keys first, as in `{"spacecraft.thrust_n": 0.2}`. `workers`
    and `scheduler` give the analyses a cluster, as in `sweep`.
    """
    checked = single_mission(mission, changes)
    how = Execution(checked_workers(workers, scheduler), scheduler)
    if output is not None:
        return run_into(checked, output, how, partial(solved_for, checked))[0]
    with progress.tracked():
        result = solve_orbit(checked) if checked.keys.orbit else solve_mission(checked)
        return analysed(result, checked, how)  # type: ignore[type-var]
