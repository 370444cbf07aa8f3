"""Vector tables of JPL's Horizons: labelled, bare, CSV or as its API wraps them.

This module does not import JAX.
"""

import json
import re
from contextlib import suppress
from decimal import Decimal

import numpy as np

from lyapjax.dynamics.epochs import J2000, Reading, in_tdb, reading_of
from lyapjax.dynamics.names import SECONDS_A_DAY
from lyapjax.dynamics.tabulated import Tabulated
from lyapjax.errors import InputError
from lyapjax.files.conventions import Wanted, centre_number, chosen, sampled, to_icrf
from lyapjax.files.text import as_number

_AU_KM = 149597870.7
_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, SECONDS_A_DAY), "AU-D": (_AU_KM, SECONDS_A_DAY)}
_SCALES = {"JDTDB": "TDB", "JDCT": "TDB", "JDTT": "TT", "JDUT": "UTC"}
_COLUMNS = ["X", "Y", "Z", "VX", "VY", "VZ"]
_ROW = re.compile(r"^[ \t\"]*(\d{7}(?:\.\d*)?)[ \t=,\"]*(?:A\.D\. (\S+ [\d:.]+))", re.MULTILINE)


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
    if date.count(":") == 2:
        return reading_of(date)
    day, second = divmod((Decimal(julian) - Decimal(J2000 - 0.5) + 10**7) * 86400, 86400)
    return Reading(int(day) - 10**7, int(second), float(second % 1))


def _rows(table: str, columns: list[str]) -> tuple[list[Reading], np.ndarray]:
    before, *parts = _ROW.split(table)
    if before.strip(' \t\n,"') or not parts:
        raise InputError("has no states after $$SOE, or none that starts with its two dates")
    readings, states = [], []
    for julian, date, rest in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        cells = re.sub(r"[A-Za-z_][\w-]*\s*=|\b(TDB|TT|UTC?|CT)\b|[(),\"]", " ", rest).split()
        numbers = dict(zip(columns, map(as_number, cells), strict=False))
        if len(cells) != len(columns) or None in (state := [numbers[key] for key in _COLUMNS]):
            raise InputError(f"lacks some of its {len(columns)} numbers, or has more, on {date}")
        readings.append(_reading(julian, date))
        states.append(state)
    return readings, np.array(states)


def _table(header: str, table: str) -> Tabulated:
    """Return the trajectory in one vector table, after checking what its header states."""
    kind, site = _stated(header, "Output type"), _stated(header, "Center-site name")
    if not re.match("GEOMETRIC cartesian", kind, re.IGNORECASE):
        raise InputError(f"holds {kind:.60}; ask Horizons for geometric states (VEC_CORR=NONE)")
    if site != "BODY CENTER":
        raise InputError(f"is seen from the site {site:.60}; ask for a body's centre, as 500@399")
    units = _stated(header, "Output units").partition(",")[0].strip()
    if units not in _UNITS:
        raise InputError(f"has the units {units:.60}; ask for {', '.join(_UNITS)}")
    title = re.split(r"\*{20,}", header.rstrip('* \t\n,"'))[-1]
    time_column, *columns = re.sub(r"Calendar Date \(\w+\)|[,\"]", " ", title).split() or [""]
    if time_column not in _SCALES:
        raise InputError(f"has the time column {time_column!r:.60}; ask for {', '.join(_SCALES)}")
    if not set(_COLUMNS) <= set(columns):
        raise InputError("lacks positions or velocities; ask Horizons for both (VEC_TABLE=2)")

    readings, states = _rows(table, columns)
    (origin, times), (km, s) = in_tdb(readings, _SCALES[time_column]), _UNITS[units]
    states = (states * np.repeat([km, km / s], 3)[None]) @ _axes(header)
    centre, number = _name_and_number(_stated(header, "Center body name"))
    name = _name_and_number(_stated(header, "Target body name"))[0].removesuffix(" (spacecraft)")
    return Tabulated(name, origin, sampled(centre_number(number, centre), times, states))


def read_horizons(text: str, wanted: Wanted) -> Tabulated:
    """Read the wanted object's trajectory from a file, which may hold several tables in a row."""
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        text = str(json.loads(text)["result"])
    *parts, rest = text.split("$$EOE")
    if not parts or any(part.count("$$SOE") != 1 for part in parts) or "$$SOE" in rest:
        raise InputError("is cut off: each $$SOE must have its $$EOE")
    tables = [part.split("$$SOE") for part in parts]
    targets = [_stated(header, "Target body name") for header, _ in tables]
    pairs = {target: _name_and_number(target) for target in targets}
    aliases = {key: (*pair, pair[0].removesuffix(" (spacecraft)")) for key, pair in pairs.items()}
    own = chosen({target: (target, aliases[target]) for target in targets}, wanted)
    first, *others = (_table(*one) for one, key in zip(tables, targets, strict=True) if key == own)
    later = (one.shifted(file.origin - first.origin) for file in others for one in file.segments)
    return Tabulated(first.name, first.origin, [*first.segments, *later])
