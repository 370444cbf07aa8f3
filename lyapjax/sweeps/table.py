"""A sweep's folder: sweep.json says which sweep it is, and sweep.csv holds the rows so far."""

import csv
import hashlib
import io
import logging
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from lyapjax import __version__
from lyapjax.dynamics import names
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError
from lyapjax.files.mission import Mission, Source, catalog_row, named_files, validated
from lyapjax.files.schema import MissionKeys
from lyapjax.files.text import PathName, as_number, json_bytes, read_json, read_text, write_files
from lyapjax.sweeps.grid import Grid
from lyapjax.sweeps.tiles import COLUMNS, Cells, Job, solve_case
from lyapjax.transfers.result import Transfer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 1
MANIFEST, TABLE = "sweep.json", "sweep.csv"
_TEXT_COLUMNS = ("status", "found_by", "reason")
_FIGURES = COLUMNS[1:6]

_log = logging.getLogger("lyapjax")


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def identity(grid: Grid) -> Record:
    """Return what makes two sweeps the same, however they are spelt."""
    keys, folder = grid.mission.keys, grid.mission.source.folder
    rows = [
        catalog_row(end, keys.system.mu, folder)
        for end in (keys.departure, keys.arrival)
        if end.catalog
    ]
    files = named_files(grid.mission)
    digests = [_digest(path) for key, path in files.items() if key.endswith(".trajectory")]
    return {
        **({"trajectory_files": digests} if digests else {}),
        "mission": keys.model_dump(mode="json", exclude={"sweep"}, exclude_none=True),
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
        "format": FORMAT,
        "version": __version__,
        "identity": identity(job.grid),
        "given": mission.given,
        "mission_folder": _way_to(mission.source.folder, folder),
        "tile_shape": job.tile_shape,
        "root": job.root,
        "predicts": job.predicts,
        **({"front": job.front} if job.front else {}),
    }
    write_files(folder, {MANIFEST: json_bytes(record)})


def read_job(folder: Path) -> tuple[Job, Record]:
    """Return the job that the folder was started with, and the record of it."""
    record = read_json(folder / MANIFEST, "sweep", FORMAT)
    try:
        root = record["root"] and (tuple(record["root"][0]), record["root"][1])
        grid = Grid(_stored_mission(record, folder), dict(record["identity"]["axes"]))
        job = Job(grid, tuple(record["tile_shape"]), root, record.get("front", ()))
        return job._replace(predicts=record.get("predicts") is True), record
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: is not a whole sweep: {error!r}") from None


def _csv_bytes(rows: Iterable[Cells]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _is_whole(cells: list[str], grid: Grid, tolerance: float) -> bool:
    """Return whether a row has known words, its figures, and the swept values of its case."""
    count = len(grid.axes)
    if len(cells) != count + len(COLUMNS):
        return False
    row = dict(zip(COLUMNS, cells[count:], strict=True))
    if not row["case"].isdecimal() or int(row["case"]) >= grid.size:
        return False
    values = grid.values(grid.index_of(int(row["case"]))).values()
    figures = [row[name] for name in _FIGURES]
    return (
        row["status"] in ("converged", "failed", "invalid")
        and row["found_by"] in (*names.SWEEP_STARTS, "")
        and (
            None not in map(as_number, figures)
            if row["status"] == "converged"
            else not any(figures)
        )
        and all(
            math.isclose(math.nan if number is None else number, value, rel_tol=tolerance)
            for number, value in zip(map(as_number, cells), values, strict=False)
        )
    )


def _cells(lines: list[str]) -> Iterator[list[str]]:
    """Yield each line's cells. A spreadsheet may have used semicolons, tabs or decimal commas."""
    delimiter = max(",;\t", key="".join(lines[:1]).count)
    for line in lines:
        cells = [cell.strip() for cell in next(csv.reader([line[:10_000]], delimiter=delimiter))]
        pointed = [cell.replace(",", ".") for cell in cells]
        yield [a if as_number(b) is None else b for a, b in zip(cells, pointed, strict=True)]


def read_rows(folder: Path, grid: Grid) -> dict[int, Cells]:
    """Return the saved rows by case number. A last line that a kill cut short is left out."""
    path, header = folder / TABLE, [*grid.axes, *COLUMNS]
    lines = read_text(path, 2**30).split("\n") if path.exists() else []
    rows: dict[int, Cells] = {}
    for number, cells in enumerate(_cells(lines), 1):
        # A spreadsheet keeps fewer digits. But a cut line may bear the number of a nearby case.
        tolerance = 1e-5 if number < len(lines) else 1e-9
        if number > 1 and _is_whole(cells, grid, tolerance):
            rows[int(cells[-1])] = cells
        elif any(cells) and number < len(lines) and (number > 1 or cells != header):
            problem = "is not as lyapjax wrote it; restore the file, or delete it to solve again"
            raise InputError(f"{path}, line {number}: {problem}")
    return rows


def rewrite_rows(folder: Path, grid: Grid, rows: dict[int, Cells]) -> None:
    table = [[*grid.axes, *COLUMNS], *(rows[number] for number in sorted(rows))]
    write_files(folder, {TABLE: _csv_bytes(table)})


def append_rows(folder: Path, rows: list[Cells]) -> None:
    try:
        with open(folder / TABLE, "ab") as file:
            file.write(_csv_bytes(rows))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        problem = f"cannot be written: {error.strerror}; the rows so far are saved"
        raise InputError(f"{folder / TABLE}: {problem}, and the same command resumes") from None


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
            if not math.isclose(found.cost, listed, rel_tol=1e-7):
                message = "Case %d is not the transfer of its row: it costs %.9g, and the row %.9g."
                _log.warning(message, case, found.cost, listed)
        return found

    def plot(self, ax: "Axes | None" = None, column: str | None = None) -> "Axes":
        """Draw a column, by default the fuel or the least time, and return the matplotlib axes."""
        from lyapjax.plots.sweeps import plot_grid

        grid = self._job.grid
        usual = "days" if grid.mission.keys.minimised.has_free_time else "fuel_kg"
        column = names.choice(column or usual, _FIGURES, "column")
        values = np.full(grid.size, np.nan)
        values[self.table["case"]] = self.table[column]
        model = grid.mission.keys.model
        return plot_grid(grid.axes, values.reshape(grid.shape), column, ax, model and model.epoch)

    def __repr__(self) -> str:
        grid, converged = self._job.grid, int((self.table["status"] == "converged").sum())
        unsolved = f", {grid.size - len(self)} not yet solved" if len(self) < grid.size else ""
        return (
            f"Sweep({' by '.join(grid.axes)}: {converged} of {grid.size} cases converged{unsolved})"
        )


def as_sweep(job: Job, rows: dict[int, Cells]) -> Sweep:
    table, ordered = {}, [rows[number] for number in sorted(rows)]
    for k, name in enumerate((*job.grid.axes, *COLUMNS)):
        cells = [row[k] for row in ordered]
        if name in _TEXT_COLUMNS:
            table[name] = np.array(cells, object)
        else:
            table[name] = np.array([np.nan if cell == "" else float(cell) for cell in cells])
    return Sweep(table | {"case": table["case"].astype(int)}, job)


def load_sweep(folder: PathName) -> Sweep:
    """Return the sweep in `folder`, finished or not."""
    job, _ = read_job(Path(folder))
    return as_sweep(job, read_rows(Path(folder), job.grid))
