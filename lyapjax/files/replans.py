"""Replanning a result folder, from the state in a navigator's file."""

import logging
from pathlib import Path

import numpy as np

from lyapjax import progress
from lyapjax.analysis.replanning import continued, rest_of, searched
from lyapjax.dynamics.names import Record
from lyapjax.ends.end import Times
from lyapjax.errors import InputError, SolveError
from lyapjax.files.loading import load_transfer
from lyapjax.files.ownership import expect_replaceable, usual_files
from lyapjax.files.results import save_failure
from lyapjax.files.trajectories import read_trajectory
from lyapjax.files.writing import writable_folder
from lyapjax.transfers.cautions import log_warnings
from lyapjax.transfers.result import Transfer, with_history

_log = logging.getLogger("lyapjax")


def _fix(
    plan: Transfer, at_days: float, file: Path, wanted: str | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the state that a trajectory file gives on this day of a plan, and its warnings."""
    if not plan.model.is_dated:
        raise InputError("needs a plan on a date, and this one has none", "--trajectory")
    model, time = rest_of(plan, at_days).model, 0.0
    try:
        end = read_trajectory(file, wanted).in_model(model, Times())
    except InputError as error:
        raise InputError(
            error.problem, "--object" if error.key == "object" else "--trajectory"
        ) from None
    warnings = tuple(f"In {file.name}: {text}" for text in end.warnings(model, time))
    log_warnings(warnings)
    return np.asarray(end.state_in(model, time, np.zeros(0))), warnings


@progress.tracked()
def replan_into(
    result: Path,
    output: Path,
    at_days: float,
    file: Path | None,
    wanted: str | None,
    mass_kg: float | None,
) -> tuple[Transfer, Record]:
    """Continue the plan in a result, or else search anew. Write and return what is found."""
    plan = load_transfer(result)
    if output.resolve() == (result if result.is_dir() else result.parent).resolve():
        raise InputError(
            "is the plan's own folder, which would be lost; choose another", "--output"
        )
    if wanted is not None and file is None:
        raise InputError("needs a --trajectory to choose from", "--object")
    state, warnings = (None, ()) if file is None else _fix(plan, at_days, file, wanted)
    rest, folder = rest_of(plan, at_days, state, mass_kg), writable_folder(output)
    expect_replaceable(folder, usual_files(plan.spacecraft.is_impulsive, plan.model.is_dated))
    progress.report("Continuing the plan")
    if not (best := continued(rest)).converged:
        _log.warning("The plan cannot be continued: %s. Searching anew.", best.reason)
        try:
            best = searched(rest)
        except SolveError as error:
            save_failure(error, {"replan": str(result), "at_days": at_days}, folder)
            raise
    progress.report("Writing the result")
    from lyapjax.files.folder import save  # Loads matplotlib.

    best = with_history(best, warnings=(*warnings, *best.warnings))
    return best, save(best, folder, f"Replanned on day {at_days:g}")
