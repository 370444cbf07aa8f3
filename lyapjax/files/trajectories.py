"""An object's trajectory from a file, whose kind is told by what it holds."""

import logging
import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from lyapjax.dynamics import epochs
from lyapjax.dynamics.names import SECONDS_A_DAY
from lyapjax.dynamics.tabulated import Tabulated
from lyapjax.errors import InputError
from lyapjax.files import horizons, oem, spk, state_csv, stk
from lyapjax.files.conventions import Wanted
from lyapjax.files.delimited import Delimited
from lyapjax.files.state_headings import Stated
from lyapjax.files.writing import read_json
from lyapjax.text import PathName, read_text

if TYPE_CHECKING:
    import datetime

    from lyapjax.ends.inertial import Trajectory

MOST_TEXT_BYTES, MOST_SPK_BYTES = 64 * 2**20, 2**32

_log = logging.getLogger("lyapjax")


def files_read_beside(path: Path) -> list[Path]:
    """Return the other files that are read with this one: for a flight.csv, its result.json."""
    result = path.with_name("result.json")
    return [result] if path.name == "flight.csv" and result.is_file() else []


def _with_own_result(path: Path, table: Delimited, stated: Stated) -> Stated:
    """Return what is stated of a table, with what the result beside a flight.csv says of it."""
    if not (beside := files_read_beside(path)) or not {"time_s", "fx_n"} <= set(table.header):
        return stated
    try:
        record = read_json(beside[0], "result", newest=10**9)
        model = record["model"]
        start = epochs.epoch_of(model["epoch"]) if "epoch" in model else None
        delay = float(model.get("delay_days", 0)) * SECONDS_A_DAY
    except (InputError, LookupError, TypeError, ValueError):  # The keys must then say it all.
        return stated
    if start is None:
        raise InputError("is of a result with no date, and so is in the rotating frame")
    date = f"{epochs.calendar(start._replace(rest=start.rest + delay), 9)} TDB"
    return stated._replace(center=stated.center or "earth", epoch=stated.epoch or date)


def _of_any_kind(path: Path, text: str | None, wanted: Wanted, stated: Stated) -> Tabulated:
    """Read a file from its `text`, which is None for an SPK."""
    if text is None:
        found = spk.read_spk(path, wanted)
    elif oem.is_oem(text):
        found = oem.read_oem(text, wanted)
    elif stk.is_stk(text):
        found = stk.read_stk(text, path.stem)
    elif horizons.is_horizons(text):
        found = horizons.read_horizons(text, wanted)
    elif table := state_csv.state_table(text):
        return state_csv.read_states(table, text, path.stem, _with_own_result(path, table, stated))
    else:
        raise InputError(
            "is not a CCSDS OEM, a binary SPK, an STK ephemeris, a whole Horizons vector table, "
            "or a table with the columns x, y, z, vx, vy, vz"
        )
    for key in (key for key, value in stated._asdict().items() if value is not None):
        raise InputError("states that itself; the key is only for a CSV, so remove it", key)
    return found


def _located(path: Path, problem: str) -> str:
    return f"{path}{',' if problem.startswith('line ') else ':'} {problem}"


@lru_cache(maxsize=8)  # Each case of a sweep asks again.
def _read(
    path: Path, wanted: Wanted, stated: Stated, is_spk: bool, size: int, _changed: int
) -> Tabulated:
    text = None if is_spk else read_text(path, MOST_TEXT_BYTES)
    try:
        if size > MOST_SPK_BYTES:
            raise InputError(f"is larger than the limit of {MOST_SPK_BYTES // 2**30} GiB")
        found = _of_any_kind(path, text, wanted, stated)
        if not found.segments:
            raise InputError("covers no time; a segment needs two states at least")
    except InputError as error:
        raise InputError(_located(path, error.problem), error.key) from None
    return replace(found, warnings=tuple(f"{_located(path, one)}." for one in found.warnings))


def read_tabulated(
    path: PathName, wanted: Wanted = None, stated: Stated | None = None
) -> Tabulated:
    """Read an object's trajectory from a file of any kind, without JAX."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the name of a file, got {path!r:.60}")
    if isinstance(wanted, bool) or not isinstance(wanted, Wanted):
        raise InputError(f"must be a name or a NAIF number, got {wanted!r:.60}", "object")
    try:
        with open(path, "rb") as file:
            is_spk, status = spk.is_spk(file.read(8)), os.fstat(file.fileno())
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    version = status.st_size, status.st_mtime_ns
    return _read(Path(path).absolute(), wanted, stated or Stated(), is_spk, *version)


def read_trajectory(
    path: PathName,
    object: str | int | None = None,
    *,
    center: str | None = None,
    time_scale: str | None = None,
    frame: str | None = None,
    epoch: "str | datetime.date | None" = None,
) -> "Trajectory":
    """Return the object in a file, as a departure or an arrival in the ephemeris model.

    `path` names a CCSDS OEM, an SPK, an STK ephemeris, a Horizons vector table or a CSV of states.
    If that holds several objects, `object` picks one by its name or its number.

    The other arguments say what a CSV does not: its `center`, its `time_scale`, its `frame` if
    that is not the ICRF, and the `epoch` from which its times count if it has no dates.
    """
    from lyapjax.ends.inertial import Trajectory

    words = (None if word is None else str(word) for word in (center, time_scale, frame))
    stated = Stated(*words)._replace(
        epoch=None if epoch is None else epochs.as_text(epoch, "epoch")
    )
    file = read_tabulated(path, object, stated)
    for warning in file.warnings:
        _log.warning("Warning: %s", warning)
    return Trajectory.of(file)
