"""STK's ephemeris files (.e) of times, positions and velocities. This does not import JAX."""

import re

import numpy as np

from lyapjax.dynamics.epochs import epoch_of
from lyapjax.dynamics.tabulated import Tabulated
from lyapjax.errors import InputError
from lyapjax.files.conventions import at_line, centre_number, to_icrf
from lyapjax.files.delimited import Row
from lyapjax.files.state_rows import StateRows, numbers_of, segments_of
from lyapjax.text import as_fortran_number

_KM = {"meters": 1e-3, "kilometers": 1.0}
_COUNTS = {"ephemeristimeposvel": 7, "ephemeristimeposvelacc": 10}
# What STK assumes of a file that leaves these out. It has no default for the epoch.
_DEFAULTS = {"distanceunit": "Meters", "centralbody": "Earth", "coordinatesystem": "Fixed"}


def is_stk(text: str) -> bool:
    return bool(re.match(r"(\s|#.*\n)*+stk\.v\.\d", text, re.IGNORECASE))


def _parsed(text: str) -> tuple[dict[str, tuple[int, str]], list[Row]]:
    """Return each keyword's line and value, and the rows of states."""
    keys, rows, count = {key: (1, value) for key, value in _DEFAULTS.items()}, list[Row](), 0
    for number, line in enumerate(text.split("\n"), 1):
        if not (cells := line.partition("#")[0].split()):
            continue
        word = cells[0].lower()
        if count and as_fortran_number(word) is not None:
            if len(cells) != count:
                raise InputError(f"line {number}: has {len(cells)} numbers, and needs {count}")
            rows.append((number, cells))
        elif count and word != "end" and not word.startswith("covariance"):
            raise InputError(f"line {number}: expected a state or END Ephemeris, got {word!r:.40}")
        elif count:
            return keys, rows
        elif word == "timeformat" and [cell.lower() for cell in cells[1:]] != ["epsec"]:
            raise InputError(f"line {number}: TimeFormat: must be EpSec")
        elif word.startswith("ephemeris") and word not in _COUNTS:
            raise InputError(f"line {number}: {cells[0]:.60} is not read; use EphemerisTimePosVel")
        else:
            count, keys[word] = _COUNTS.get(word, 0), (number, " ".join(cells[1:]))
    raise InputError("is cut off, as it has no EphemerisTimePosVel or no END Ephemeris")


def read_stk(text: str, name: str) -> Tabulated:
    """Read the trajectory in an STK ephemeris, whose times are seconds since its ScenarioEpoch."""
    keys, rows = _parsed(text)
    if "scenarioepoch" not in keys:
        raise InputError("has no ScenarioEpoch; add the date from which its times count")
    with at_line(keys["scenarioepoch"][0], "ScenarioEpoch"):
        whole, rest = epoch_of(keys["scenarioepoch"][1], "")
    with at_line(keys["centralbody"][0], "CentralBody"):
        centre = centre_number(keys["centralbody"][1])
    with at_line(keys["coordinatesystem"][0], "CoordinateSystem"):
        rotation = to_icrf(keys["coordinatesystem"][1])
    with at_line(keys["distanceunit"][0], "DistanceUnit"):
        if (km := _KM.get(keys["distanceunit"][1].lower())) is None:
            raise InputError("must be Meters or Kilometers")
    times = float(rest) + np.array([as_fortran_number(cells[0]) for _, cells in rows], float)
    own = StateRows(times, numbers_of(rows), [line for line, _ in rows], (km, km))
    return Tabulated(name, float(whole), segments_of(own, centre, rotation))
