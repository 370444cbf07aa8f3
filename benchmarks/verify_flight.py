"""Flies a result's flight.csv again with SciPy, from its thrust alone. It imports no lyapjax."""

import json
import sys
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import OptimizeResult

from benchmarks.verify import (
    Array,
    Checks,
    Record,
    coast_rate,
    coast_windows,
    integrate,
    time_within,
    with_sun,
)

_ROWS = 8  # Flown in one go, before the flight starts afresh from a row.


def read(folder: Path) -> tuple[Record, Array]:
    """Return a result's record, and the rows of its flight."""
    record = json.loads((folder / "result.json").read_text("utf-8"))
    return record, np.loadtxt(folder / "flight.csv", delimiter=",", skiprows=1)


def _thrusts(rows: Array) -> Array:
    """Whether there is thrust between each row and the next."""
    is_on = rows[:, 8:].any(axis=1)
    return is_on[:-1] | is_on[1:]


def _flown(record: Record, rows: Array) -> tuple[Array, Checks]:
    """Return each span's miss in km, km/s and kg, and the check of thrust in shadow, if any."""
    craft, km, s = record["spacecraft"], record["system"]["length_km"], record["system"]["time_s"]
    units = np.array([km, km, km, km / s, km / s, km / s, 1.0])
    sky, circular, has_shadow = None, with_sun(record)(coast_rate(record["system"]["mu"])), False
    if "inertial" in record:  # Only a flight on a date needs SPICE.
        from benchmarks.forces import EDGE_KM
        from benchmarks.verify_ephemeris import beyond_rounding, sky_of, stops_in_shadow

        sky, has_shadow = sky_of(record), stops_in_shadow(record)

    def coasting(t: float, y: Array, shadows: bool) -> Array:
        if sky is None:
            return np.array(circular(t, y[:6]))
        pull = sky.forces(t, y[:3], y[6] / craft["mass_kg"], np.zeros(3), shadows)[0]
        return np.append(y[3:6], pull)

    def rate(t: float, y: Array, thrust: CubicSpline, shadows: bool) -> Array:
        force = thrust(t * s)
        push = np.append(np.zeros(3), force / y[6] / 1e3 * s**2 / km)
        flow = np.linalg.norm(force) * s / (craft["isp_s"] * craft["g0"])
        return np.append(coasting(t, y, shadows) + push, -flow)

    def fly(span: Array, thrust: CubicSpline, shadows: bool = True) -> OptimizeResult:
        options = {"rtol": 1e-12, "dense_output": has_shadow or bool(sky and sky.light)}
        times = span[[0, -1], 0] / s
        return integrate(rate, span[0, 1:8] / units, *times, args=(thrust, shadows), **options)

    misses, shade_km = [], 0.0
    for own in np.split(rows, np.flatnonzero(np.diff(rows[:, 0]) == 0) + 1):
        thrust = CubicSpline(own[:, 0], own[:, 8:]) if len(own) > 1 else None
        for first in range(0, len(own) - 1, _ROWS):
            span = own[first : first + _ROWS + 1]
            arc = fly(span, thrust)
            miss = arc.y[:, -1] - span[-1, 1:8] / units
            if sky:
                miss = beyond_rounding(miss, sky, arc, partial(fly, span, thrust))
            misses.append(miss * units)
            for times, is_on in zip(pairwise(span[:, 0] / s), _thrusts(span), strict=True):
                if has_shadow and is_on:
                    shade_km = max(shade_km, -sky.clearances(arc.sol, np.array(times))[1].min())
    return np.array(misses), {"thrust in shadow, km": (shade_km, EDGE_KM)} if has_shadow else {}


def errors(folder: Path) -> Checks:
    """Return each check's value and limit."""
    record, rows = read(folder)
    craft, s = record["spacecraft"], record["system"]["time_s"]
    misses, shadow = _flown(record, rows)
    position, velocity, mass = np.split(misses, [3, 6], axis=1)
    fuel, delta_v = record["fuel_kg"], record["delta_v_m_s"]
    jumps = np.flatnonzero(np.diff(rows[:, 0]) == 0)
    changes, greatest = rows[jumps + 1, 1:8] - rows[jumps, 1:8], 1e-300
    if "impulses" in record:  # What is left of each jump, after the impulse that is listed for it.
        kicks = np.reshape([one["delta_v_m_s"] for one in record["impulses"]], (-1, 3))
        kept = np.expm1(-np.linalg.norm(kicks, axis=1) / (craft["isp_s"] * craft["g0"]))
        changes[:, 3:] -= np.column_stack([kicks / 1e3, rows[jumps, 7] * kept])
    elif "orbit" not in record:
        greatest = craft["thrust_n"] * craft.get("duty_cycle", 1)
    waits = [[via["arrival_days"], via["departure_days"]] for via in record.get("via", ())]
    windows = np.vstack([coast_windows(record) * s, np.reshape(waits, (-1, 2)) * 86400])
    barred = time_within(windows, rows[:, 0])
    return {
        "times": (abs(rows[0, 0]) + abs(rows[-1, 0] - record["time_of_flight"] * s), 1e-3),
        "state at the jumps": (abs(changes).sum(), 1e-6),
        "position, km": (np.linalg.norm(position, axis=1).max(), 0.02),
        "velocity, m/s": (1e3 * np.linalg.norm(velocity, axis=1).sum(), 0.01 + 1e-4 * delta_v),
        "mass, kg": (abs(mass).sum() + abs(rows[0, 7] - rows[-1, 7] - fuel), 1e-4 * fuel + 1e-9),
        "thrust": (np.linalg.norm(rows[:, 8:], axis=1).max() / greatest - 1, 1e-9),
        "thrust in a forced coast, s": (barred[_thrusts(rows)].sum(), 0.01),
    } | shadow


def faults(folder: Path) -> list[str]:
    checks = errors(folder).items()
    return [f"{name} {value:.1e}" for name, (value, limit) in checks if not value <= limit]


if __name__ == "__main__":
    verdicts = {name: faults(Path(name)) for name in sys.argv[1:]}
    for name, found in verdicts.items():
        print(f"{name}: {', '.join(found) or 'ok'}")
    sys.exit(any(verdicts.values()))
