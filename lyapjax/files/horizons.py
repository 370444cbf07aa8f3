"""Vector tables of JPL's Horizons: labelled, bare, CSV or as its API wraps them.

This module does not import JAX.
"""

import json
import re
from contextlib import suppress
from decimal import Decimal

import numpy as np

from lyapjax.dynamics.epochs import Reading, in_tdb, julian_reading, reading_of
from lyapjax.dynamics.names import AU_KM, SECONDS_A_DAY
from lyapjax.dynamics.tabulated import Segment, Tabulated
from lyapjax.errors import InputError
from lyapjax.files.conventions import Wanted, at_line, centre_number, chosen, to_icrf
from lyapjax.files.state_rows import StateRows, segments_of
from lyapjax.text import as_number

_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, SECONDS_A_DAY), "AU-D": (AU_KM, SECONDS_A_DAY)}
_SCALES = {"JDTDB": "TDB", "JDCT": "TDB", "JDTT": "TT", "JDUT": "UTC"}
_COLUMNS = ["X", "Y", "Z", "VX", "VY", "VZ"]
_ROW = re.compile(r"^[ \t\"]*(\d{7}(?:\.\d*)?)[ \t=,\"]*(?:A\.D\. (\S+ [\d:.]+))", re.MULTILINE)
_LABELS = re.compile(r"\[del_T[^\]]*\]|[A-Za-z_][\w-]*\s*=|\b(TDB|TT|UTC?|CT)\b|[(),\"]")


def is_horizons(text: str) -> bool:
    return "$$SOE" in text


def _stated(header: str, key: str) -> str:
    found = re.findall(rf"^[ \t\"]*{key}\s*:[ \t]*([^{{\n]*)", header, re.MULTILINE)
    if not found:
        raise InputError(f"has no line '{key}'; keep the whole header that Horizons writes")
    return found[-1].strip(' \t,"')


def _name_and_number(text: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.*?)\s*\((-?\d+)\)", text)
    return (found[1], found[2]) if found else (text, text)


def _axes(header: str) -> np.ndarray:
    """Return the rotation to ICRF axes. Older tables give their plane on a line of its own."""
    rotation = to_icrf(_stated(header, "Reference frame"))
    if "Coordinate systm" not in header:
        return rotation
    plane = _stated(header, "Coordinate systm")
    known = {
        "Ecliptic and Mean Equinox of Reference Epoch": "ECLIPJ2000",
        "Earth Mean Equator and Equinox of Reference Epoch": "ICRF",
    }
    return to_icrf(known.get(plane, plane))


def _reading(julian: str, date: str) -> Reading:
    """Return a row's time: from its calendar date if that has seconds, or else its Julian date.

    A Julian date is printed only to 1e-4 s.
    """
    return reading_of(date) if date.count(":") == 2 else julian_reading(Decimal(julian))


def _rows(table: str, columns: list[str], line: int) -> tuple[list[Reading], np.ndarray, list[int]]:
    """Return the times, the states and the line of each row. The table starts on this `line`."""
    before, *parts = _ROW.split(table)
    if before.strip(' \t\n,"') or not parts:
        raise InputError(f"line {line}: no state with its two dates follows $$SOE")
    readings, states, lines = [], [], [line + before.count("\n")]
    for julian, date, rest in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        cells = _LABELS.sub(" ", rest).split()
        numbers = dict(zip(columns, map(as_number, cells), strict=False))
        with at_line(lines[-1]):
            if len(cells) != len(columns) or None in (state := [numbers[key] for key in _COLUMNS]):
                raise InputError(
                    f"lacks some of its {len(columns)} numbers, or has more, on {date}"
                )
            readings.append(_reading(julian, date))
        states.append(state)
        lines.append(lines[-1] + rest.count("\n"))
    return readings, np.array(states), lines[:-1]


def _table(header: str, table: str, line: int, origin: float | None) -> tuple[float, list[Segment]]:
    """Return the origin of times, and the segments of a vector table that starts on this line."""
    kind, site = _stated(header, "Output type"), _stated(header, "Center-site name")
    if not re.match("GEOMETRIC cartesian", kind, re.IGNORECASE):
        raise InputError(f"holds {kind:.60}; ask Horizons for geometric states (VEC_CORR=NONE)")
    if site != "BODY CENTER":
        raise InputError(f"is seen from the site {site:.60}; ask for a body's centre, as 500@399")
    units = _stated(header, "Output units").partition(",")[0].strip()
    if units not in _UNITS:
        raise InputError(f"has the units {units:.60}; ask for {', '.join(_UNITS)}")
    title = re.split(r"\*{20,}", header.rstrip('* \t\n,"'))[-1]
    time_column, *columns = re.sub(r"Calendar Date \([\w ]+\)|[,\"]", " ", title).split() or [""]
    if time_column not in _SCALES:
        raise InputError(f"has the time column {time_column!r:.60}; ask for {', '.join(_SCALES)}")
    if not set(_COLUMNS) <= set(columns):
        raise InputError("lacks positions or velocities; ask Horizons for both (VEC_TABLE=2)")

    readings, states, lines = _rows(table, columns, line)
    (whole, times), (km, s) = in_tdb(readings, _SCALES[time_column]), _UNITS[units]
    origin = whole if origin is None else origin
    rows = StateRows(times + (whole - origin), states, lines, (km, km / s))
    centre, number = _name_and_number(_stated(header, "Center body name"))
    return origin, segments_of(rows, centre_number(number, centre), _axes(header))


def read_horizons(text: str, wanted: Wanted) -> Tabulated:
    """Read the wanted object's trajectory from a file, which may hold several tables in a row."""
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        text = str(json.loads(text)["result"])
    if re.search(r"\d *;[ \"]*A\.D\.", text):  # A spreadsheet's, perhaps with decimal commas.
        text = re.sub(r"(?<=\d),(?=\d)", ".", text).replace(";", ",")
    *parts, rest = text.split("$$EOE")
    if not parts or any(part.count("$$SOE") != 1 for part in parts) or "$$SOE" in rest:
        raise InputError("is cut off: each $$SOE must have its $$EOE")
    tables = [part.split("$$SOE") for part in parts]
    targets = [_stated(header, "Target body name") for header, _ in tables]
    pairs = {target: _name_and_number(target) for target in targets}
    aliases = {key: (*pair, pair[0].removesuffix(" (spacecraft)")) for key, pair in pairs.items()}
    own = chosen({target: (target, aliases[target]) for target in targets}, wanted)
    line, origin, segments = 1, None, list[Segment]()
    for (header, table), target in zip(tables, targets, strict=True):
        line += header.count("\n")
        if target == own:
            origin, more = _table(header, table, line, origin)
            segments += more
        line += table.count("\n")
    return Tabulated(aliases[own][-1], origin or 0.0, segments)
