"""The analyses of a mission: running them so that they can resume, and their files."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from lyapjax import __version__, progress
from lyapjax.analysis.dispersions import Dispersions
from lyapjax.analysis.missed_thrust import MissedThrust
from lyapjax.analysis.station_keeping import StationKeeping
from lyapjax.analysis.study import Analysis, Execution, Rows
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError
from lyapjax.files.mission import Mission, file_digests
from lyapjax.files.ownership import UNFINISHED_FILE, analysis_files, checksum
from lyapjax.files.writing import csv_bytes
from lyapjax.transfers.reference_orbit import ReferenceOrbit
from lyapjax.transfers.result import Transfer, with_history

Subject = TypeVar("Subject", Transfer, ReferenceOrbit)

KINDS: dict[str, type[Analysis]] = {
    one.name: one for one in (MissedThrust, Dispersions, StationKeeping)
}


def with_analyses(subject: Subject, analyses: Iterable[Analysis]) -> Subject:
    """Return the transfer or the orbit with these analyses, in place of any of their names."""
    found = dict(subject.analysis)
    for one in analyses:
        if not isinstance(one, Analysis) or not _is_same(one.subject, subject):
            problem = f"must be a list of analyses of this very {type(subject).__name__}"
            raise InputError(f"{problem}; got {one!r:.60}", "analyses")
        found[one.name] = one
    if isinstance(subject, ReferenceOrbit):
        return replace(subject, analysis=found)
    return with_history(subject, analyses=tuple(found.values()))


def _is_same(first: Transfer | ReferenceOrbit, second: Transfer | ReferenceOrbit) -> bool:
    a, b = (x._nodes if isinstance(x, ReferenceOrbit) else x._unknowns for x in (first, second))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-12, atol=1e-14)


def analysis_record(one: Analysis) -> Record:
    """Return what result.json says of an analysis.

    A Monte Carlo analysis adds `failed_days`, the day on which each failed sample was lost. Its
    table has no such column, and `stored_analyses` needs it to rebuild the rows.
    """
    own = {"keys": one.keys, **one.summary}
    failed = one.rows[~one.table[one.flag], -1]
    return own | {"failed_days": failed.tolist()} if one.hidden else own


def table_csv(one: Analysis) -> bytes:
    """Return the table, with 1 or 0 for its flag, and nan for a figure that is not known."""
    columns = (column + 0 for column in one.table.values())
    return csv_bytes(one.table, *zip(*(column.tolist() for column in columns), strict=True))


def stored_analyses(subject: Subject, record: Record, folder: Path) -> Iterator[Analysis]:
    """Yield the analyses of a result whose tables are beside it, as they were written."""
    for name, own in record.get("analysis", {}).items():
        file = folder / analysis_files(name)[0]
        if (
            name in KINDS
            and file.is_file()
            and checksum(file.read_bytes()) == record["files"][file.name]
        ):
            kind, rows = KINDS[name], np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2)
            rows = np.pad(rows, ((0, 0), (0, kind.hidden)), constant_values=np.nan)
            if kind.hidden:
                rows[rows[:, 0] == 0, -1] = own["failed_days"]
            yield kind(subject, own["keys"], rows)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


class Unfinished:
    """The rows that the analyses of a mission have found so far, in a file of its result folder.

    Each line is JSON. The first tells the mission and its solution, and each other has a chunk of
    rows. A line that was cut off is passed over, and its rows are found again.
    """

    def __init__(self, folder: Path, mission: Mission) -> None:
        self._path = folder / UNFINISHED_FILE
        keys = mission.keys.model_dump(mode="json", exclude={"analysis"}, exclude_none=True)
        self._mission = _digest([keys, file_digests(mission, ("",)), __version__])
        self._lines = list[list]()
        with suppress(OSError):
            for line in self._path.read_bytes().splitlines():
                with suppress(ValueError):
                    self._lines.append(json.loads(line))

    def _heading(self, record: Record) -> list[str]:
        return [self._mission, _digest(record.get("nodes"))]

    def is_of(self, record: Record) -> bool:
        """Return whether the rows are of this mission, and of the solution in this record."""
        return self._lines[:1] == [self._heading(record)]

    def start(self, record: Record) -> None:
        """Begin the file anew, for the solution in this record."""
        self._lines = [self._heading(record)]
        self._append(self._lines[0], "w")

    def _append(self, line: list, mode: str = "a") -> None:
        try:
            with open(self._path, mode, encoding="utf-8") as file:
                file.write("\n" * (mode == "a") + json.dumps(line))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written: {error.strerror}") from None

    def resuming(self, name: str, keys: Record, how: Execution) -> Execution:
        """Return the execution that skips the rows kept here, and keeps its new ones."""
        # No sample depends on how many there are, so more can be asked for on resuming.
        own, width = _digest([name, keys | {"samples": 0}]), len(KINDS[name].columns)
        known = list[tuple[int, Rows]]()
        for line in self._lines[1:]:
            with suppress(TypeError, ValueError):
                label, first, rows = line
                if label == own and int(first) >= 0:
                    known.append((int(first), np.array(rows, float).reshape(-1, width)))
        return how._replace(known=known, keep=partial(self._keep, own))

    def _keep(self, label: str, first: int, rows: Rows) -> None:
        self._append([label, first, rows.tolist()])

    def finish(self) -> None:
        self._path.unlink(missing_ok=True)


def analysed(
    subject: Subject, mission: Mission, how: Execution, unfinished: Unfinished | None = None
) -> Subject:
    """Return the transfer or the orbit with each analysis that its mission asks for."""
    found = []
    for name, keys in mission.keys.analyses.items():
        progress.without_fuel()
        progress.report(f"Analysing {name.replace('_', ' ')}")
        own = how if unfinished is None else unfinished.resuming(name, keys, how)
        with mission.source.blamed(f"analysis.{name}"):
            found.append(KINDS[name].of(subject, keys, own))
    return with_analyses(subject, found)
