"""An object's trajectory from a file, whose kind is told by what it holds."""

import os
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from lyapjax.dynamics.tabulated import Tabulated
from lyapjax.errors import InputError
from lyapjax.files import horizons, oem, spk
from lyapjax.files.conventions import Wanted
from lyapjax.files.text import PathName, read_text

if TYPE_CHECKING:
    from lyapjax.ends.inertial import Trajectory

MOST_TEXT_BYTES, MOST_SPK_BYTES = 64 * 2**20, 2**32


@lru_cache(maxsize=8)  # Each case of a sweep asks again.
def _read(path: Path, wanted: Wanted, is_spk: bool, size: int, _changed: int) -> Tabulated:
    text = "" if is_spk else read_text(path, MOST_TEXT_BYTES)
    try:
        if is_spk and size > MOST_SPK_BYTES:
            raise InputError(f"is larger than the limit of {MOST_SPK_BYTES // 2**30} GiB")
        if is_spk:
            found = spk.read_spk(path, wanted)
        elif horizons.is_horizons(text):
            found = horizons.read_horizons(text, wanted)
        elif oem.is_oem(text):
            found = oem.read_oem(text, wanted)
        else:
            raise InputError("is not a CCSDS OEM, a binary SPK or a whole Horizons vector table")
        if not found.segments:
            raise InputError("covers no time; a segment needs two states at least")
    except InputError as error:
        raise InputError(f"{path}: {error.problem}", error.key) from None
    return found


def read_tabulated(path: PathName, wanted: Wanted = None) -> Tabulated:
    """Read an object's trajectory from an OEM, an SPK or a Horizons table, without JAX."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the name of a file, got {path!r:.60}")
    if isinstance(wanted, bool) or not isinstance(wanted, Wanted):
        raise InputError(f"must be a name or a NAIF number, got {wanted!r:.60}", "object")
    try:
        with open(path, "rb") as file:
            is_spk, status = spk.is_spk(file.read(8)), os.fstat(file.fileno())
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    return _read(Path(path).absolute(), wanted, is_spk, status.st_size, status.st_mtime_ns)


def read_trajectory(path: PathName, object: str | int | None = None) -> "Trajectory":
    """Return the object in a file, as a departure or an arrival in the ephemeris model.

    `path` names a CCSDS OEM, an SPK or a Horizons vector table. If that holds several objects,
    `object` picks one by its name or its number.
    """
    from lyapjax.ends.inertial import Trajectory

    return Trajectory.of(read_tabulated(path, object))
