"""The files with which NASA's GMAT flies a dated result again. This does not import JAX.

The formats follow the source and the manual of GMAT R2026a, https://github.com/nasa/GMAT.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy

from lyapjax.dynamics.epochs import in_tai, utc_before
from lyapjax.dynamics.interpolation import Ephemerides
from lyapjax.dynamics.names import Record
from lyapjax.files.gmat_script import FIELD_FILES, THRUST_FILE, script_lines
from lyapjax.files.oem import gmat_oem_bytes

GMAT_FILES = ("trajectory.oem", "flight.script", THRUST_FILE, *FIELD_FILES.values())

_TIME, _THRUST = 0, slice(8, 11)  # Columns of flight.csv.
# Thrust segments must not overlap, so this gap separates them. GMAT holds a date to 3e-7 s.
_GAP_S = 1e-5
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


def _gregorian(date: np.datetime64) -> str:
    """Return a date as GMAT writes it, such as 12 Jan 2028 06:30:00.000."""
    days, clock = str(date).split("T")
    year, month, day = days.rsplit("-", 2)
    return f"{day} {_MONTHS.split()[int(month) - 1]} {year} {clock}"


def _profile(burn: np.ndarray, stop: float, exhaust_m_s: float) -> np.ndarray:
    """Return the time, the thrust and the mass flow of a burn, at its rows and between them.

    GMAT fits its spline to five points at a time, and reads out of bounds if there are fewer.
    Points between the rows make up that count, and keep its spline close to the whole burn's.
    """
    rows = np.append(burn[burn[:, _TIME] < stop, _TIME], stop)
    parts = max(2, math.ceil(4 / (len(rows) - 1)))
    times = np.interp(np.arange(parts * (len(rows) - 1) + 1) / parts, np.arange(len(rows)), rows)
    thrusts = scipy.interpolate.CubicSpline(burn[:, _TIME], burn[:, _THRUST])(times)
    return np.column_stack([times, thrusts, np.linalg.norm(thrusts, axis=1) / exhaust_m_s])


def _segments(
    flight: np.ndarray, whole: float, departure: float, exhaust_m_s: float
) -> dict[str, list[str]]:
    """Return the lines of the thrust history file's segments by name. There is one for each burn.

    GMAT ends a step of its integrator on every point of a segment, and coasts between segments.
    A segment's epoch is a whole millisecond of UTC, so the burn starts just after it.
    """
    stretches = np.split(flight, np.flatnonzero(np.diff(flight[:, _TIME]) == 0) + 1)
    burns = [rows for rows in stretches if len(rows) > 1 and rows[:, _THRUST].any()]
    if not burns:
        return {}
    starts = np.array([burn[0, _TIME] for burn in burns])
    dates, late = utc_before(whole, departure + starts, "ms")
    spans = pairwise([*(starts - late), math.inf])
    segments = dict[str, list[str]]()
    for burn, date, (epoch, following) in zip(burns, dates, spans, strict=True):
        stop = min(burn[-1, _TIME], following - _GAP_S)
        if stop < burn[0, _TIME] + _GAP_S:
            continue
        name, profile = f"Burn{len(segments) + 1}", _profile(burn, stop, exhaust_m_s)
        profile[:, 0] -= epoch
        segments[name] = [
            f"BeginThrust {{{name}}}",
            f"Start_Epoch = {_gregorian(date)}",
            "Thrust_Vector_Coordinate_System = EarthMJ2000Eq",
            "Thrust_Vector_Interpolation_Method = CubicSpline",
            "Mass_Flow_Rate_Interpolation_Method = CubicSpline",
            "ModelThrustAndMassRate",
            *(" ".join(map(repr, row)) for row in profile.tolist()),
            f"EndThrust {{{name}}}",
        ]
    return segments


def _field_lines(field: Record, gm_km3_s2: float) -> list[str]:
    """Return a user's gravity field in the fixed columns of a .cof file.

    GMAT takes the central term from the file too. So the file has the model's GM, and the
    coefficients are scaled to keep their pull.
    """
    degree, scale = field["degree"], field["gm_km3_s2"] / gm_km3_s2
    constants = f"{gm_km3_s2 * 1e9:.14e} {field['radius_km'] * 1e3:.14e} {1:.14e}"
    cosines, sines = field["cosines"], field["sines"]
    return [
        "COMMENT   1",
        "C Written by lyapjax. The coefficients are fully normalised, and scaled to this GM.",
        f"POTFIELD{degree:3}{degree:3}  0 {constants}",
        *(
            f"RECOEF  {n:3}{m:3}   {scale * cosines[n][m]:21.13e}{scale * sines[n][m]:21.13e}"
            for n in range(2, degree + 1)
            for m in range(n + 1)
        ),
        "END",
    ]


def gmat_files(
    name: str, record: Record, flight: np.ndarray, table: Sequence[Ephemerides]
) -> dict[str, bytes]:
    """Return the contents of a dated result's gmat/ folder, by file name.

    `record` is its result.json, `flight` has the rows of its flight.csv, and `table` has the
    segments of its OEM. A flight with no burn has no thrust history file, as GMAT refuses an
    empty one. Only a user's gravity field needs a file.
    """
    craft, model = record["spacecraft"], record["model"]
    whole, rest = divmod(record["inertial"]["epoch_tdb_s"], 1)
    # GMAT integrates in atomic time, which gains at most 4 ms on TDB. Counting the flight's
    # seconds in it keeps each burn at its place on the orbit.
    departure = float(in_tai(whole, rest))
    segments = _segments(flight, whole, departure, craft["isp_s"] * craft["g0"])
    texts = {"flight.script": script_lines(name, record, flight, whole + departure, [*segments])}
    if segments:
        texts[THRUST_FILE] = [line for lines in segments.values() for line in lines]
    for body, field in model.get("gravity", {}).items():
        if isinstance(field, dict):
            texts[FIELD_FILES[body]] = _field_lines(field, model["gm_km3_s2"][body])
    files = {file: "\n".join([*lines, ""]).encode("ascii") for file, lines in texts.items()}
    return {"trajectory.oem": gmat_oem_bytes(name, table), **files}
