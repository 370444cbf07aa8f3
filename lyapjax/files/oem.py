"""Reading and writing CCSDS Orbit Ephemeris Messages (OEM). This does not import JAX."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lyapjax import __version__
from lyapjax.dynamics.epochs import (
    TIME_SCALES,
    Epoch,
    Reading,
    calendar,
    in_tai,
    in_tdb,
    reading_of,
    scale_named,
    utc_before,
)
from lyapjax.dynamics.interpolation import Ephemerides, Rule, Seconds, StatesKm, StateTable
from lyapjax.dynamics.tabulated import Segment, Tabulated
from lyapjax.errors import InputError
from lyapjax.files.conventions import (
    DEGREE,
    Wanted,
    as_name,
    at_line,
    centre_number,
    chosen,
    to_icrf,
)
from lyapjax.files.oem_syntax import OemSegment, kvn_segments, xml_segments
from lyapjax.files.state_rows import StateRows, cut_off_warnings, numbers_of, segments_of

_MOST_DEGREE = 31
_XML = re.compile(r"<([\w.-]+:)?oem[\s>]", re.IGNORECASE)


class _Form(NamedTuple):
    """The values that differ between the forms of OEM that we write."""

    version: str
    frame: str
    scale: str
    interpolation: str


def is_oem(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*CCSDS_OEM_VERS", text) or _XML.search(text))


def _rule(part: OemSegment) -> Rule | None:
    """Return the interpolation that a segment names. With no degree it names none."""
    if "INTERPOLATION" not in part.metadata:
        return None
    with part.value("INTERPOLATION") as method:
        if method.upper() not in ("HERMITE", "LAGRANGE", "LINEAR"):
            raise InputError(f"{method:.60} is not supported; use HERMITE, LAGRANGE or LINEAR")
    if method.upper() == "LINEAR":
        return Rule(False, 1)
    if "INTERPOLATION_DEGREE" not in part.metadata:
        return None
    with part.value("INTERPOLATION_DEGREE") as degree:
        if not re.fullmatch(r"\+?\d{1,9}(\.0*)?", degree) or float(degree) > _MOST_DEGREE:
            raise InputError(f"must be a whole number up to {_MOST_DEGREE}, got {degree:.60}")
    return Rule(method.upper() == "HERMITE", int(float(degree))) if float(degree) else None


def _times(part: OemSegment) -> tuple[float, Seconds]:
    """Return a segment's usable start and stop, and then its states' times, as `in_tdb` does."""
    with part.value("TIME_SYSTEM") as name:
        if (scale := scale_named(name)) is None:
            raise InputError(f"{name:.60} is not supported; use {', '.join(TIME_SCALES)}")

    def reading(text: str) -> Reading:
        own = reading_of(text)
        # In the standard a last Z only ends the date.
        if own.scale not in (None, scale) and text[-1] not in "Zz":
            raise InputError(f"{text!r:.60} is in {own.scale}, but TIME_SYSTEM is {scale}")
        return own

    readings = []
    for key in ("START_TIME", "STOP_TIME"):
        with part.value(f"USEABLE_{key}" if f"USEABLE_{key}" in part.metadata else key) as text:
            readings.append(reading(text))
    for line, cells in part.rows:
        with at_line(line):
            readings.append(reading(cells[0]))
    with part.value("TIME_SYSTEM"):
        return in_tdb(readings, scale)


def _object(part: OemSegment) -> tuple[str, str]:
    name, number = (part.metadata.get(key, (0, ""))[1] for key in ("OBJECT_NAME", "OBJECT_ID"))
    return name or "UNKNOWN", number or "UNKNOWN"


def read_oem(text: str, wanted: Wanted) -> Tabulated:
    """Read the wanted object's trajectory from the text of an OEM, in KVN or XML."""
    is_xml = _XML.search(text) and text.lstrip().startswith("<")
    parts = xml_segments(text) if is_xml else kvn_segments(text)
    if not parts:
        raise InputError("is not a valid OEM: it holds no segment")
    objects = [*map(_object, parts)]
    own = chosen({pair: ("{} ({})".format(*pair), pair) for pair in objects}, wanted)
    origin, segments, warnings = None, list[Segment](), tuple[str, ...]()
    for part in (part for part, pair in zip(parts, objects, strict=True) if pair == own):
        with part.value("CENTER_NAME") as name:
            centre = centre_number(name)
        with part.value("REF_FRAME") as name:
            rotation = to_icrf(name)
        whole, times = _times(part)
        origin = whole if origin is None else origin
        (start, stop), times = np.split(times + (whole - origin), [2])
        if part is parts[-1] and not is_xml:
            warnings = cut_off_warnings(part.rows, text)
        if warnings and times[-1] < stop - 1e-3:
            problem = "is cut off: it ends within a line, before its STOP_TIME"
            raise InputError(f"line {part.rows[-1][0]}: {problem}")
        rows = StateRows(times, numbers_of(part.rows), [line for line, _ in part.rows])
        for one in segments_of(rows, centre, rotation, _rule(part)):
            segments.append(one._replace(start=max(one.start, start), stop=min(one.stop, stop)))
    kept = [one for one in segments if one.start < one.stop]
    return Tabulated(own[0], origin or 0.0, kept, warnings)


def _segment(name: str, form: _Form, dates: Sequence[str], states: StatesKm) -> list[str]:
    return [
        "",
        "META_START",
        f"OBJECT_NAME = {as_name(name, 80)}",
        "OBJECT_ID = UNKNOWN",
        "CENTER_NAME = EARTH",
        f"REF_FRAME = {form.frame}",
        f"TIME_SYSTEM = {form.scale}",
        f"START_TIME = {dates[0]}",
        f"STOP_TIME = {dates[-1]}",
        f"INTERPOLATION = {form.interpolation}",
        f"INTERPOLATION_DEGREE = {DEGREE}",
        "META_STOP",
        "",
        *(
            " ".join([date, *(f"{x:.15e}" for x in state)])
            for date, state in zip(dates, states.tolist(), strict=True)
        ),
    ]


def _message(name: str, form: _Form, parts: Iterable[tuple[Sequence[str], StatesKm]]) -> bytes:
    lines = [
        f"CCSDS_OEM_VERS = {form.version}",
        f"COMMENT Designed by lyapjax {__version__}",
        f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = LYAPJAX",
        *(line for part in parts for line in _segment(name, form, *part)),
    ]
    return "".join(f"{line}\n" for line in lines).encode("ascii")


def oem_bytes(name: str, segments: Sequence[Ephemerides]) -> bytes:
    """Return an OEM of states from the Earth, at whole microseconds.

    It is of version 2.0, which most tools read.
    """
    parts = (
        ([calendar(Epoch(origin, second), 6) for second in seconds], states)
        for origin, seconds, states in segments
    )
    return _message(name, _Form("2.0", "ICRF", "TDB", "HERMITE"), parts)


def _in_utc(origin: float, seconds: Seconds, states: StatesKm) -> tuple[list[str], StatesKm]:
    dates, late = utc_before(origin, in_tai(origin, seconds), "us")
    dates, kept = np.unique(dates, return_index=True)
    moved = StateTable(seconds, states).by_rule(Rule(True, DEGREE), (seconds - late)[kept])
    return [*map(str, dates)], moved


def gmat_oem_bytes(name: str, segments: Sequence[Ephemerides]) -> bytes:
    """Return the trajectory of `oem_bytes` in the one form of OEM that GMAT reads.

    Each row moves back along the path to a whole microsecond of UTC that is in no leap second.
    The axes are only renamed, since GMAT also takes those of its own DE files for EME2000.
    """
    parts = (_in_utc(*segment) for segment in segments)
    return _message(name, _Form("1.0", "EME2000", "UTC", "LAGRANGE"), parts)
