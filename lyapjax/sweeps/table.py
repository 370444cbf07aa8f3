"""A sweep's result, and the sweep.json that says which sweep a folder holds."""

import logging
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from lyapjax import __version__
from lyapjax.dynamics import names
from lyapjax.dynamics.epochs import epoch_of
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError
from lyapjax.files.mission import Mission, Source, catalog_row, file_digests, named_files, validated
from lyapjax.files.schema import MissionKeys
from lyapjax.files.writing import json_bytes, read_json, write_files
from lyapjax.sweeps import words
from lyapjax.sweeps.grid import Grid
from lyapjax.sweeps.job import Job
from lyapjax.sweeps.rows import (
    FIGURES,
    Saved,
    dates_of,
    header_of,
    read_rows,
    rounding_of,
)
from lyapjax.sweeps.tiles import solve_case
from lyapjax.text import PathName
from lyapjax.transfers.result import Transfer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 2  # The newest format of sweep.json. A sweep with no date is written in format 1.
MANIFEST, PICTURE, REPORT = "sweep.json", "sweep.png", "report.html"

_log = logging.getLogger("lyapjax")


def identity(grid: Grid) -> Record:
    """Return what makes two sweeps the same, however they are spelt."""
    keys, folder = grid.mission.keys, grid.mission.source.folder
    rows = [catalog_row(end, keys.system.mu, folder) for end in keys.ends.values() if end.catalog]
    digests = file_digests(grid.mission, (".trajectory", ".file"))
    return {
        **({"trajectory_files": digests} if digests else {}),
        "mission": keys.model_dump(mode="json", exclude={"sweep", "analysis"}, exclude_none=True),
        "axes": [[key, values] for key, values in grid.axes.items()],
        "catalog_rows": [[*state.tolist(), float(period)] for state, period in rows],
    }


def _way_to(target: Path, start: Path) -> str:
    """Return the path from `start` to `target`.

    It is relative, so that the two can move together, except between the drives of Windows.
    """
    try:
        return Path(os.path.relpath(target.resolve(), start.resolve())).as_posix()
    except ValueError:
        return target.resolve().as_posix()


def _stored_mission(record: Record, folder: Path) -> Mission:
    """Return the mission of sweep.json, with the folder in which its files are found.

    Version 0.1 wrote the path to that folder as if no link lay on it, so both readings are tried.
    """
    way = folder.absolute() / str(record["mission_folder"]).replace("\\", "/")
    keys = validated(MissionKeys, record["given"])
    first, second = (
        Mission(record["given"], keys, Source("the mission", place, {}))
        for place in (way, Path(os.path.normpath(way)))
    )
    return first if all(map(os.path.exists, named_files(first).values())) else second


def write_job(folder: Path, job: Job) -> None:
    mission = job.grid.mission
    record = {
        "format": FORMAT if mission.keys.is_dated else 1,
        "version": __version__,
        "identity": identity(job.grid),
        "given": mission.given,
        "mission_folder": _way_to(mission.source.folder, folder),
        "tile_shape": job.tile_shape,
        "root": job.root,
        "predicts": job.predicts,
        "exchanges": job.exchanges,
        **({"front": job.front} if job.front else {}),
    }
    write_files(folder, {MANIFEST: json_bytes(record)})


def read_job(folder: Path) -> tuple[Job, Record]:
    """Return the job that the folder was started with, and the record of it."""
    record = read_json(folder / MANIFEST, "sweep", FORMAT)
    try:
        root = record["root"] and (tuple(record["root"][0]), record["root"][1])
        grid = Grid(_stored_mission(record, folder), dict(record["identity"]["axes"]))
        predicts, exchanges = (record.get(key) is True for key in ("predicts", "exchanges"))
        shape, front = tuple(record["tile_shape"]), record.get("front", ())
        return Job(grid, shape, root, front, predicts, exchanges), record
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: is not a whole sweep: {error!r}") from None


class Sweep(eqx.Module):
    """The rows of a sweep. `table` has an array for each column of sweep.csv."""

    table: dict[str, np.ndarray]
    _job: Job

    def __len__(self) -> int:
        return len(self.table["case"])

    def transfer(self, case: int) -> Transfer:
        """Solve the row with this `case` number again, and return its whole transfer.

        Another version or processor may reach another optimum. A warning is then logged.
        """
        case = names.whole(case, "case", 0, self._job.grid.size - 1)
        found = solve_case(self._job, case)
        for listed in self.table["cost"][self.table["case"] == case]:
            rounding = rounding_of(listed) if listed > 0 else 1e-6  # A spreadsheet may round it.
            if not math.isclose(found.cost, listed, rel_tol=1e-7, abs_tol=rounding):
                message = "Case %d is not the transfer of its row: it costs %.9g, and the row %.9g."
                _log.warning(message, case, found.cost, listed)
        return found

    def plot(self, ax: "Axes | None" = None, column: str | None = None) -> "Axes":
        """Draw a column, by default the fuel or the least time, and return the matplotlib axes."""
        from lyapjax.plots.sweeps import Axis, plot_grid

        grid, keys = self._job.grid, self._job.grid.mission.keys
        column = names.choice(column or words.main_column(grid), FIGURES, "column")
        values = np.full(grid.size, np.nan)
        values[self.table["case"]] = self.table[column]
        epochs = (
            {"model.delay_days": epoch_of(keys.model.epoch)} if keys.model and keys.is_dated else {}
        )
        axes = [
            Axis(*words.name_and_unit(key), np.array(own), epochs.get(key))
            for key, own in grid.axes.items()
        ]
        kind = "Launch window" if epochs.keys() & grid.axes.keys() else "Sweep"
        shown = Axis(*words.name_and_unit(column), values.reshape(grid.shape))
        return plot_grid(axes, shown, f"{kind}: {words.what_it_shows(grid, column)}", ax)

    def __repr__(self) -> str:
        grid, converged = self._job.grid, int((self.table["status"] == "converged").sum())
        unsolved = f", {grid.size - len(self)} not yet solved" if len(self) < grid.size else ""
        return (
            f"Sweep({' by '.join(grid.axes)}: {converged} of {grid.size} cases converged{unsolved})"
        )


def as_sweep(job: Job, saved: Saved) -> Sweep:
    grid, cases, blank = job.grid, sorted(saved.rows), [""] * len(saved.headings)
    headings = *saved.headings, *header_of(grid)
    rows = [
        [*saved.notes.get(case, blank), *saved.rows[case], *dates_of(grid, saved.rows[case])]
        for case in cases
    ]
    table = {name: np.array([row[k] for row in rows], object) for k, name in enumerate(headings)}
    for name in (*grid.axes, *FIGURES):
        table[name] = np.array([np.nan if cell == "" else float(cell) for cell in table[name]])
    table["case"], count = np.array(cases, int), len(saved.headings)
    return Sweep({name: table[name] for name in headings[count:] + headings[:count] if name}, job)


def load_sweep(folder: PathName) -> Sweep:
    """Return the sweep in `folder`, finished or not."""
    job, _ = read_job(Path(folder))
    return as_sweep(job, read_rows(Path(folder), job.grid))
