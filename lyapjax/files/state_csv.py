"""A trajectory as a table of states under a header, such as a CSV. This does not import JAX."""

import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from lyapjax.dynamics import epochs
from lyapjax.dynamics.epochs import TIME_SCALES, Reading
from lyapjax.dynamics.interpolation import Seconds
from lyapjax.dynamics.names import SECONDS_A_DAY
from lyapjax.dynamics.tabulated import Tabulated
from lyapjax.errors import InputError
from lyapjax.files.conventions import at_line, centre_number, to_icrf
from lyapjax.files.delimited import Delimited, Row, count_numbers, number_in, read_delimited
from lyapjax.files.state_rows import StateRows, cut_off_warnings, numbers_of, segments_of

_STATE = ("x", "y", "z", "vx", "vy", "vz")
_SPELLINGS = {
    **{form.format(k): k for k in "xyz" for form in ("{}", "r{}", "pos{}", "position{}")},
    **{form.format(k): f"v{k}" for k in "xyz" for form in ("v{}", "{}dot", "vel{}", "velocity{}")},
}
_HEADING = re.compile(rf"({'|'.join(_SPELLINGS)})(km|m|au|kms|kmsec|ms|msec|aud|auday|kmd|kmday|)")
_KM = {"": 1.0, "km": 1.0, "m": 1e-3, "au": 149597870.7}
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), SECONDS_A_DAY),
}
_TIME_WORDS = {"date", "datetime", "epoch", "time", "timestamp", "t", "gregorian", "elapsed"}
# The offset of each kind of Julian date. GMAT's "ModJulian" is not the usual modified one.
_JULIAN = {"jd": 0.0, "julian": 0.0, "mjd": 2400000.5, "modified": 2400000.5, "mod": 2430000.0}


class Stated(NamedTuple):
    """What a table of states does not say of itself, as a mission or a call gives it."""

    center: str | None = None
    time_scale: str | None = None
    frame: str | None = None
    epoch: str | None = None


def _words(heading: str) -> list[str]:
    """Return a heading's words, as in "jd_tdb", "Time (UTCG)" or GMAT's "Sat.UTCGregorian"."""
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z\d])(?=[A-Z][a-z])|^(?i:m?jd)", r"\g<0> ", heading
    )
    return re.findall(r"[a-z\d]+", spaced.rpartition(".")[2].lower())


def _component(heading: str) -> tuple[str, str] | None:
    """Return the number of a state that a heading names, and its unit; or else None."""
    found = _HEADING.fullmatch("".join(_words(heading)))
    return found and (_SPELLINGS[found[1]], found[2])


def state_table(text: str) -> Delimited | None:
    """Return the table in a text, or None if no line names all six numbers of a state."""
    # In GMAT's reports a date has single spaces, and the columns are further apart.
    if re.match(r"\S+Gregorian  ", text):
        text = re.sub(r" {2,}", "\t", text)
    return read_delimited(
        text, lambda header: {own[0] for own in map(_component, header) if own} == set(_STATE)
    )


def _state_columns(header: list[str]) -> tuple[list[int], tuple[float, float]]:
    """Return the columns of the state, and the km and the km/s in their units."""
    found = {k: own for k, own in enumerate(map(_component, header)) if own}
    if len(found) > len(_STATE):
        raise InputError("has several columns for one number of the state; keep one of each")
    columns = sorted(found, key=lambda k: _STATE.index(found[k][0]))
    lengths, speeds = ({found[k][1] for k in own} for own in (columns[:3], columns[3:]))
    speed = re.fullmatch(r"(km|m|au)(\w+)|", min(speeds))
    if len(lengths) > 1 or len(speeds) > 1 or min(lengths) not in _KM or speed is None:
        raise InputError(
            "has unlike units in its header; give x, y, z in km and vx, vy, vz in km/s"
        )
    km = _KM[min(lengths)]
    return columns, (km, _KM[speed[1]] / _SECONDS[speed[2]] if speed[0] else km)


def _julian_offset(words: list[str]) -> float | None:
    return next((_JULIAN[word] for word in words if word in _JULIAN), None)


def _time_column(table: Delimited) -> int:
    """Return the column with calendar dates to the second; or else Julian dates, or any times."""

    def rank(k: int) -> int:
        words, cell = _words(table.header[k]), "".join(table.rows[0][1][k : k + 1])
        is_time = _TIME_WORDS & set(words) or any(map(epochs.scale_named, words[:1]))
        if _julian_offset(words) is not None:
            return 3
        if not is_time or _component(table.header[k]):
            return 0
        return 4 if cell.count(":") > 1 else 2 if number_in(cell) is None else 1

    best = max(range(len(table.header)), key=rank)
    if not rank(best):
        raise InputError("has no column of times; head one date, jd, mjd or time_s")
    return best


def _scale(words: list[str], readings: list[Reading], stated: Stated) -> str:
    if stated.time_scale and not epochs.scale_named(stated.time_scale):
        raise InputError(f"must be one of {', '.join(TIME_SCALES)}", "time_scale")
    named = [*words, *(one.scale or "" for one in readings), stated.time_scale or ""]
    scales = sorted({*filter(None, map(epochs.scale_named, named))})
    if not scales:
        raise InputError("does not state its time scale; add time_scale: UTC, say", "time_scale")
    if len(scales) > 1:
        raise InputError(f"has its times in {' and in '.join(scales)}; keep one", "time_scale")
    return scales[0]


def _times(heading: str, rows: list[Row], stated: Stated) -> tuple[float, Seconds]:
    """Return a whole second past J2000, and the seconds of TDB from it to each row."""
    words, readings = _words(heading), list[Reading]()
    offset = _julian_offset(words)
    is_elapsed = offset is None and number_in(rows[0][1][0]) is not None
    for line, (cell, *_) in rows:
        with at_line(line, heading):
            if offset is None and not is_elapsed:
                readings.append(epochs.reading_of(cell))
            elif not abs(number := number_in(cell) or 0) < 1e12 or number_in(cell) is None:
                raise InputError(f"expected a number, got {cell!r:.40}")
            elif offset is not None:
                readings.append(epochs.julian_reading(Decimal(repr(number)) + Decimal(offset)))
    if not is_elapsed:
        if stated.epoch is not None:
            raise InputError("has dates of its own; remove the epoch", "epoch")
        return epochs.in_tdb(readings, _scale(words, readings, stated))
    unit = next((_SECONDS[word] for word in words if word in _SECONDS), None)
    if unit is None:
        raise InputError(f"has times with no unit under {heading!r:.40}; head them time_s, say")
    if stated.epoch is None:
        raise InputError(f"has times from a start under {heading!r:.40}; add its date", "epoch")
    whole, rest = epochs.epoch_of(f"{stated.epoch} {stated.time_scale or ''}")
    return float(whole), rest + unit * np.array([number_in(cells[0]) for _, cells in rows])


def _with_own_axes(heading: str, stated: Stated) -> Stated:
    """Return what is stated, with the centre and the axes that one of GMAT's headings names."""
    *_, system, _ = ["", "", *heading.split(".")[1:]]
    found = re.fullmatch(r"(Earth|Luna|Moon|Sun)(\w+)", system)
    if found and stated.center and centre_number(stated.center) != centre_number(found[1]):
        raise InputError(f"is about the {found[1]}, by its header", "center")
    return stated._replace(center=found[1], frame=found[2]) if found else stated


def read_states(table: Delimited, text: str, name: str, stated: Stated) -> Tabulated:
    """Read the trajectory in a table of states. `text` is the whole of its file."""
    header = [cell.strip() for cell in table.header]
    for line, above in enumerate(table.above, 1):
        if count_numbers(above[:10_000]) > 6 and not above.lstrip().startswith("#"):
            raise InputError(f"line {line}: has a state above the header; move it")
    if {"time_days", "thrust_x_n"} <= set(header):
        raise InputError("is a trajectory.csv, in the rotating frame; give trajectory.oem instead")
    if not table.rows:
        raise InputError("holds no states")
    columns, units = _state_columns(header)
    columns.insert(0, _time_column(table))
    for line, cells in table.rows:
        if len(cells) <= max(columns) or any(cell.strip() for cell in cells[len(header) :]):
            raise InputError(f"line {line}: has {len(cells)} values for {len(header)} columns")
    rows = [(line, [cells[k].strip() for k in columns]) for line, cells in table.rows]
    stated = _with_own_axes(header[columns[1]], stated)
    if stated.center is None:
        raise InputError("does not state its centre; add center: earth, or moon", "center")

    # Beside decimal points, a comma before three digits sets off thousands.
    has_points = any(re.fullmatch(r"[^,]*\.[^,]*", cell) for cell in rows[0][1][1:])
    marks = re.compile(r",(?=\d{3}(,|$))" if has_points else "^$")
    states = numbers_of(rows, lambda cell: number_in(marks.sub("", cell)))
    origin, times = _times(header[columns[0]], rows, stated)
    segments = segments_of(
        StateRows(times, states, [line for line, _ in rows], units),
        centre_number(stated.center),
        to_icrf(stated.frame or "ICRF"),
    )
    return Tabulated(name, origin, segments, cut_off_warnings(rows, text))
