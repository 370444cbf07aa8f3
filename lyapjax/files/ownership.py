"""Which files of a result folder lyapjax wrote. It replaces or removes no others."""

import hashlib
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from lyapjax.dynamics.names import BODIES, IMPULSIVE, Record
from lyapjax.errors import InputError
from lyapjax.files.gmat import GMAT_FILES
from lyapjax.files.schema import MissionKeys
from lyapjax.files.writing import read_json, writable_folder
from lyapjax.text import PathName

RESULT_FILE, FAILURE_FILE = "result.json", "failure.json"
FLIGHT_FILE, CIRCULAR_FOLDER, GMAT_FOLDER = "flight.csv", "circular", "gmat"
UNFINISHED_FILE = ".unfinished-analysis"
_ALWAYS = ("trajectory.csv", "trajectory.png", "control.png", "report.html")
_SPATIAL, _SWITCHING, _FRONT = "trajectory-3d.png", "switching.png", ("front.csv", "front.png")
_EXPORTS = ("trajectory.oem", "trajectory.bsp")


def checksum(content: bytes) -> str:
    """Return the start of a file's SHA-256.

    An OEM's date of creation is left out, so that the same flight gives the same result.json.
    """
    return hashlib.sha256(re.sub(rb"CREATION_DATE = \S+", b"", content)).hexdigest()[:16]


def analysis_files(name: str) -> tuple[str, str]:
    """Return the names of an analysis's table and picture."""
    stem = name.replace("_", "-")
    return f"{stem}.csv", f"{stem}.png"


def _is_spatial(record: Record) -> bool:
    try:
        return any(abs(node[2]) > 1e-9 for node in record["nodes"]["y"])
    except (LookupError, TypeError):
        return False


def _views(bodies: Iterable[str]) -> list[str]:
    return [f"{name}-{body}.png" for name in ("inertial", "apses") for body in bodies]


def _own_record(path: Path) -> Record | None:
    """Return the record of a result or a failure, or None if the file holds neither."""
    try:
        record = read_json(path, "result", newest=10**9)
    except InputError:
        return None
    return record if "version" in record and "stages" in record else None


def _implied(record: Record) -> list[str]:
    """Return the files beside a result of version 0.2 or earlier, which has no list of them."""
    found = [*_ALWAYS, *_views(record.get("revolutions") or ())]
    found += [_SPATIAL] * _is_spatial(record)
    found += [_SWITCHING] * (record.get("objective") == "fuel")
    found += [*_FRONT, *record["front"]] if isinstance(record.get("front"), list) else []
    dated = [*_EXPORTS, *(f"inertial-{body}.png" for body in BODIES)]
    return found + dated * ("inertial" in record)


def own_files(folder: Path) -> set[str]:
    """Return the names of the files in a folder that an earlier run wrote.

    A file whose checksum is not the one in result.json has been changed, and is the user's.
    """
    paths = *folder.iterdir(), *folder.glob(f"{GMAT_FOLDER}/*")
    present = {path.relative_to(folder).as_posix() for path in paths if path.is_file()}
    records = {name: _own_record(folder / name) for name in (RESULT_FILE, FAILURE_FILE)}
    own, result = {name for name, record in records.items() if record}, records[RESULT_FILE]
    if not result or result.get("status") == "failed":
        return own
    if isinstance(listed := result.get("files"), dict):
        sums = {name: checksum((folder / name).read_bytes()) for name in present & set(listed)}
        return own | {name for name in sums if sums[name] == listed[name]}
    return own | (present & set(_implied(result)))


def remove_kept_circular(folder: Path) -> None:
    """Remove the CR3BP's transfer that a failed run has left, but for any file changed since.

    A result that the user has saved in that place has no mark of being kept, and stays.
    """
    inner = folder / CIRCULAR_FOLDER
    if inner.is_dir() and (_own_record(inner / RESULT_FILE) or {}).get("kept"):
        for name in own_files(inner):
            (inner / name).unlink(missing_ok=True)
        with suppress(OSError):
            inner.rmdir()


def expect_replaceable(folder: Path, names: Collection[str]) -> set[str]:
    """Raise `InputError` if writing these files would replace the user's. Return `own_files`."""
    own = own_files(folder)
    others = [name for name in names if name not in own and (folder / name).exists()]
    others += sorted({str(up) for name in names if (folder / (up := Path(name).parent)).is_file()})
    if others:
        raise InputError(
            f"{folder}: a result would replace {', '.join(others)}, which lyapjax did not write "
            "or which has been changed since; move that away, or choose another folder"
        )
    return own


def expect_free_for_circular(folder: Path) -> Path:
    """Return the folder for the CR3BP's transfer, unless the user has saved a result there."""
    inner = folder / CIRCULAR_FOLDER
    if not (_own_record(inner / RESULT_FILE) or {"kept": True}).get("kept"):
        raise InputError(f"{inner}: holds another result")
    return inner


def usual_files(is_impulsive: bool, is_dated: bool) -> list[str]:
    """Return the files that the result of one transfer may have."""
    usual = [RESULT_FILE, FAILURE_FILE, FLIGHT_FILE, *_ALWAYS, _SPATIAL, _SWITCHING, "close-up.png"]
    dated = [*_EXPORTS, *(f"{GMAT_FOLDER}/{name}" for name in GMAT_FILES)]
    return [*usual, *["primer.png"] * is_impulsive, *_views(BODIES), *dated * is_dated]


def expect_usable(output: PathName, keys: MissionKeys) -> Path:
    """Return a folder for a mission's result, or raise `InputError` before any solve is lost."""
    folder = writable_folder(output)
    points = sorted(path.name for path in folder.glob("front-[0-9][0-9].json"))
    names = usual_files(keys.spacecraft.thrust_n == IMPULSIVE, keys.is_dated)
    names += [file for name in keys.analyses for file in analysis_files(name)]
    expect_replaceable(folder, names + [*_FRONT, *points] * keys.has_range_of_times)
    return folder
