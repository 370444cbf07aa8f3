"""A trajectory as a table of states under a header, such as a CSV. This does not import JAX."""

import re
from decimal import Decimal

import numpy as np

from lyapjax.dynamics import epochs
from lyapjax.dynamics.epochs import TIME_SCALES, Reading
from lyapjax.dynamics.interpolation import Seconds
from lyapjax.dynamics.names import COORDINATES
from lyapjax.dynamics.tabulated import Tabulated
from lyapjax.errors import InputError
from lyapjax.files.conventions import at_line, centre_number, to_icrf
from lyapjax.files.delimited import Delimited, Row, count_numbers, number_in, read_delimited
from lyapjax.files.state_headings import (
    SECONDS,
    Stated,
    component,
    julian_offset,
    state_columns,
    time_column,
    with_statements,
    words_of,
)
from lyapjax.files.state_rows import StateRows, cut_off_warnings, numbers_of, segments_of

_CLOCK = re.compile(r"\d\d?:\d\d(:[\d.,]+)?")
_MOST_DAYS, _MOST_ELAPSED = 1e7, 1e12


def _names_a_state(header: list[str]) -> bool:
    return {own[0] for own in map(component, header) if own} == set(COORDINATES)


def state_table(text: str) -> Delimited | None:
    """Return the table in a text, or None if no line names all six numbers of a state."""
    # GMAT and STK put spaces within a date, as they do between the columns.
    text = re.sub(r"\b(\d\d?) ([A-Z][a-z]{2}) (\d{4}) (?=\d\d?:)", r"\1-\2-\3T", text)
    text = re.sub(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:)", "T", text)
    return read_delimited(text, _names_a_state)


def _with_units(table: Delimited) -> Delimited:
    """Return the table with a row of units under its header, if it has one, joined to that."""
    if not table.rows or any(number_in(cell) is not None for cell in table.rows[0][1]):
        return table
    header = [f"{a} {b}" for a, b in zip(table.header, table.rows[0][1], strict=False)]
    return Delimited(table.above, header, table.rows[1:]) if _names_a_state(header) else table


def _scale(named: list[str | None]) -> str | None:
    """Return the one time scale among these words, if they have any."""
    scales = sorted({*filter(None, map(epochs.scale_named, filter(None, named)))})
    if len(scales) > 1:
        raise InputError(f"has its times in {' and in '.join(scales)}; keep one", "time_scale")
    return scales[0] if scales else None


def _numbers(heading: str, rows: list[Row], most: float) -> list[float]:
    numbers = [number_in(cells[0]) for _, cells in rows]
    for (line, cells), number in zip(rows, numbers, strict=True):
        if number is None or not abs(number) < most:
            raise InputError(f"line {line}: {heading}: {cells[0]!r:.40} is not such a time")
    return [number or 0.0 for number in numbers]


def _since_epoch(heading: str, rows: list[Row], stated: Stated) -> tuple[float, Seconds]:
    words = words_of(heading)
    if (unit := next((SECONDS[word] for word in words if word in SECONDS), None)) is None:
        raise InputError(f"has times with no unit under {heading!r:.40}; head them time_s, say")
    if stated.epoch is None:
        raise InputError(f"has times from a start under {heading!r:.40}; add its date", "epoch")
    start = epochs.reading_of(stated.epoch)
    scale = start.scale or _scale([*words, stated.time_scale]) or "UTC"
    whole, rest = epochs.in_tdb([start], scale)
    return whole, rest + unit * np.array(_numbers(heading, rows, _MOST_ELAPSED / unit))


def _times(heading: str, rows: list[Row], stated: Stated) -> tuple[float, Seconds]:
    """Return a whole second past J2000, and the seconds of TDB from it to each row."""
    words, readings = words_of(heading), list[Reading]()
    if (offset := julian_offset(words)) is not None:
        days = (Decimal(repr(day)) for day in _numbers(heading, rows, _MOST_DAYS))
        readings = [epochs.julian_reading(day + Decimal(offset)) for day in days]
    elif number_in(rows[0][1][0]) is not None:
        return _since_epoch(heading, rows, stated)
    else:
        for line, cells in rows:
            with at_line(line, heading):
                readings.append(epochs.reading_of(cells[0]))
    if stated.epoch is not None:
        raise InputError("has dates of its own; remove the epoch", "epoch")
    if not (scale := _scale([*words, stated.time_scale, *{one.scale for one in readings}])):
        raise InputError("does not state its time scale; add time_scale: UTC, say", "time_scale")
    return epochs.in_tdb(readings, scale)


def _picked(table: Delimited, columns: list[int]) -> list[Row]:
    """Return the cells in these columns. A time of day gets the date from the column before it."""
    for line, cells in table.rows:
        if len(cells) <= max(columns) or any(cell.strip() for cell in cells[len(table.header) :]):
            raise InputError(
                f"line {line}: has {len(cells)} values for {len(table.header)} columns"
            )
    rows = [(line, [cells[k].strip() for k in columns]) for line, cells in table.rows]
    if columns[0] and _CLOCK.fullmatch(rows[0][1][0]):
        for (_, own), (_, cells) in zip(rows, table.rows, strict=True):
            own[0] = f"{cells[columns[0] - 1]} {own[0]}"
    return rows


def read_states(table: Delimited, text: str, name: str, stated: Stated) -> Tabulated:
    """Read the trajectory in a table of states. `text` is the whole of its file."""
    table = _with_units(table)
    header = [cell.strip() for cell in table.header]
    for line, above in enumerate(table.above, 1):
        if count_numbers(above[:10_000]) > 6 and not above.lstrip().startswith("#"):
            raise InputError(f"line {line}: has a state above the header; move it")
    if {"time_days", "thrust_x_n"} <= set(header):
        raise InputError("is a trajectory.csv, in the rotating frame; give trajectory.oem instead")
    if not table.rows:
        raise InputError("holds no states")
    columns, units = state_columns(header)
    stated = with_statements(table, header[columns[0]], stated)
    if stated.time_scale and not epochs.scale_named(stated.time_scale):
        raise InputError(f"must be one of {', '.join(TIME_SCALES)}", "time_scale")
    columns.insert(0, time_column(table, _scale([stated.time_scale])))
    rows = _picked(table, columns)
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
