"""Reading and writing spacecraft trajectories as SPICE SPK files. This does not import JAX."""

import os
import struct
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from types import ModuleType

import numpy as np

from lyapjax.dynamics.epochs import from_extra
from lyapjax.dynamics.interpolation import Ephemerides, Seconds, StatesKm, StateTable
from lyapjax.dynamics.planetary import EARTH, open_daf
from lyapjax.dynamics.tabulated import Segment, Tabulated
from lyapjax.errors import InputError
from lyapjax.files.conventions import DEGREE, Wanted, as_name, centre_number, chosen, to_icrf
from lyapjax.files.state_rows import check_motion

CRAFT = -999  # The NAIF number of the spacecraft in a file that we write.
_MOST_SEGMENTS = 100_000
# The types of segment that hold a table of states, with even steps or with a list of dates.
_EVEN_TYPES, _UNEVEN_TYPES = (8, 12), (9, 13)
_ROWS_BESIDE = 5  # As many as the estimate of the error reads, on each side of a time.
_SPICE = threading.Lock()  # SPICE keeps global state, so one thread uses it at a time.

# A segment's first and last date, object, centre, frame and type, and its first and last word.
Summary = tuple[float, float, int, int, int, int, int, int]


def is_spk(start: bytes) -> bool:
    return start.startswith((b"DAF/", b"NAIF/DAF"))


@contextmanager
def _spice(problem: str) -> Iterator[ModuleType]:
    spice = from_extra("spiceypy")
    with _SPICE:
        try:
            yield spice
        except spice.SpiceyError as error:
            raise InputError(f"{problem}: {error.long or error.short:.200}") from None


def _summaries(path: Path) -> list[tuple[bytes, Summary]]:
    """Return each segment's name and summary, checked here as SPICE trusts a file to be whole."""
    try:
        with open(path, "rb") as file:
            opened = open_daf(file)
            if (opened.nd, opened.ni) != (2, 6) or opened.locidw not in (b"DAF/SPK", b"NAIF/DAF"):
                raise ValueError("it is another kind of SPICE kernel")
            found = list(islice(opened.summaries(), _MOST_SEGMENTS + 1))
        if not 0 < len(found) <= _MOST_SEGMENTS:
            raise ValueError(f"it must have from 1 to {_MOST_SEGMENTS} segments")
        if not all(0 < one[6] <= one[7] <= os.path.getsize(path) // 8 for _, one in found):
            raise ValueError("it is cut off")
        if not all(abs(one[0]) < 1e13 and abs(one[1]) < 1e13 for _, one in found):
            raise ValueError("its dates are garbled")
    except (OSError, ValueError, OverflowError, struct.error) as error:
        raise InputError(f"is not a whole SPK file: {error!s:.120}") from None
    return found


@contextmanager
def _opened(path: Path) -> Iterator[tuple[ModuleType, int]]:
    with _spice("cannot be read by SPICE") as spice:
        handle = spice.dafopr(str(path))
        try:
            yield spice, handle
        finally:
            spice.dafcls(handle)


def _states(
    path: Path, summary: Summary, rotation: np.ndarray, origin: float, at: Seconds
) -> StatesKm:
    dates = (origin + at).clip(*summary[:2])
    with _opened(path) as (spice, handle):
        packed = spice.dafps(2, 6, summary[:2], summary[2:])
        states = np.array([spice.spkpvn(handle, packed[:5], date)[1] for date in dates])
    # SPICE takes a date as one double. Move each position along its velocity by that rounding.
    states[:, :3] += (origin - dates + at)[:, None] * states[:, 3:]
    return states @ rotation


def _table_about(
    path: Path, summary: Summary, rotation: np.ndarray, origin: float, at: float
) -> StateTable | None:
    """Return the rows about a time, if the segment is a table of states.

    Such a segment has its states first, then their dates or the first date and the step, and their
    count last.
    """
    kind, start, stop = summary[5:]
    if kind not in _EVEN_TYPES + _UNEVEN_TYPES:
        return None
    with _opened(path) as (spice, handle):
        date, step, _, count = spice.dafgda(handle, stop - 3, stop)
        if not 2 <= count <= (stop - start) // 6:
            return None
        count, words = int(count), start + 6 * int(count)
        if kind in _EVEN_TYPES:
            times = date - origin + step * np.arange(count)
        else:
            times = spice.dafgda(handle, words, words + count - 1) - origin
        first, last = (np.searchsorted(times, at) + _ROWS_BESIDE * np.array([-1, 1])).clip(0, count)
        states = spice.dafgda(handle, start + 6 * int(first), start + 6 * int(last) - 1)
    return StateTable(times[first:last], states.reshape(-1, 6) @ rotation)


def read_spk(path: Path, wanted: Wanted) -> Tabulated:
    """Read the wanted object's trajectory from an SPK file. SPICE evaluates its segments."""
    found, labels = _summaries(path), dict[int, list[str]]()
    for label, summary in found:
        labels.setdefault(summary[2], []).append(label.decode("ascii", "replace").strip())
    with _spice("cannot be read by SPICE") as spice:
        names = {k: spice.bodc2s(k) for _, summary in found for k in summary[2:4]}
        frames = {summary[4]: spice.frmnam(summary[4]) or str(summary[4]) for _, summary in found}
        known = isinstance(wanted, str) and wanted.isascii() and wanted.strip()
        with spice.no_found_check():
            number, is_known = spice.bods2c(known) if known else (0, False)
    titles = {
        k: own[0] or names[k] if names[k] == str(k) else names[k] for k, own in labels.items()
    }
    aliases = {
        k: [k, *own, *[wanted] * bool(is_known and k == number)] for k, own in labels.items()
    }
    craft = chosen({k: (f"{titles[k]} ({k})", aliases[k]) for k in labels}, wanted)

    own = [summary for _, summary in found if summary[2] == craft and summary[0] < summary[1]]
    origin, segments = float(round(own[0][0])) if own else 0.0, []
    for summary in own:
        start, stop, _, centre, frame = summary[:5]
        where = path, summary, to_icrf(frames[frame]), origin
        states, rows = partial(_states, *where), partial(_table_about, *where)
        centre = centre_number(centre, names[centre])
        segments.append(Segment(centre, start - origin, stop - origin, states, rows))
    for one in segments[:1] + segments[1:][-1:]:  # A damaged file fails now, by its name.
        times = np.linspace(one.start, min(one.stop, one.start + 600), 5)
        samples = StateTable(times, one.states(times))
        table = one.table_about((one.start + one.stop) / 2) or samples
        check_motion(table.times, table.states, one.centre)
    return Tabulated(titles[craft], origin, segments)


def spk_bytes(name: str, segments: Sequence[Ephemerides]) -> bytes:
    """Return an SPK file of states from the Earth, in Hermite segments (type 13)."""
    with tempfile.TemporaryDirectory() as folder, _spice("the SPK file cannot be made") as spice:
        path, label = Path(folder, "trajectory.bsp"), as_name(name, 40)
        handle = spice.spkopn(str(path), label, 0)
        for origin, seconds, states in segments:
            dates, moved = origin + seconds, states.copy()
            moved[:, :3] += (dates - origin - seconds)[:, None] * states[:, 3:]
            own = dates[0], dates[-1], label, DEGREE, len(dates), moved, dates
            spice.spkw13(handle, CRAFT, EARTH, "J2000", *own)
        spice.spkcls(handle)
        return path.read_bytes()
