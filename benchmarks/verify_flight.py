"""Flies a result's flight.csv again with SciPy, from its thrust alone. It imports no lyapjax."""

import json
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.verify import coast_rate, integrate

_ROWS = 8  # Flown in one go, before the flight starts afresh from a row.


def errors(folder: Path) -> dict[str, tuple[float, float]]:
    """Return each check's value and limit."""
    record = json.loads((folder / "result.json").read_text("utf-8"))
    craft, km, s = record["spacecraft"], record["system"]["length_km"], record["system"]["time_s"]
    rows = np.loadtxt(folder / "flight.csv", delimiter=",", skiprows=1)
    units = np.array([km, km, km, km / s, km / s, km / s, 1.0])
    if "inertial" in record:
        from benchmarks.verify_ephemeris import sky_of

        sky = sky_of(record)

        def coasting(t: float, y: np.ndarray) -> np.ndarray:
            return np.append(y[3:6], sky.gravity(t, y[:3])[0])
    else:
        coasting = coast_rate(record["system"]["mu"])

    def rate(t: float, y: np.ndarray, thrust: CubicSpline) -> np.ndarray:
        force = thrust(t * s)
        push = np.append(np.zeros(3), force / y[6] / 1e3 * s**2 / km)
        flow = np.linalg.norm(force) * s / (craft["isp_s"] * craft["g0"])
        return np.append(coasting(t, y[:6]) + push, -flow)

    jumps, misses = np.flatnonzero(np.diff(rows[:, 0]) == 0), []
    for own in np.split(rows, jumps + 1):
        thrust = CubicSpline(own[:, 0], own[:, 8:])
        for start, stop in pairwise([*own[:-1:_ROWS], own[-1]]):
            times = start[0] / s, stop[0] / s
            flown = integrate(rate, start[1:8] / units, *times, args=(thrust,), rtol=1e-12)
            misses.append(flown.y[:, -1] * units - stop[1:8])
    position, velocity, mass = np.split(np.array(misses), [3, 6], axis=1)
    fuel, delta_v = record["fuel_kg"], record["delta_v_m_s"]
    return {
        "times": (abs(rows[0, 0]) + abs(rows[-1, 0] - record["time_of_flight"] * s), 1e-3),
        "state at the jumps": (abs(rows[jumps, 1:8] - rows[jumps + 1, 1:8]).sum(), 1e-6),
        "position, km": (np.linalg.norm(position, axis=1).max(), 0.02),
        "velocity, m/s": (1e3 * np.linalg.norm(velocity, axis=1).sum(), 0.01 + 1e-4 * delta_v),
        "mass, kg": (abs(mass).sum() + abs(rows[0, 7] - rows[-1, 7] - fuel), 1e-4 * fuel + 1e-9),
        "thrust": (np.linalg.norm(rows[:, 8:], axis=1).max() / craft["thrust_n"] - 1, 1e-9),
    }


def faults(folder: Path) -> list[str]:
    checks = errors(folder).items()
    return [f"{name} {value:.1e}" for name, (value, limit) in checks if not value <= limit]


if __name__ == "__main__":
    verdicts = {name: faults(Path(name)) for name in sys.argv[1:]}
    for name, found in verdicts.items():
        print(f"{name}: {', '.join(found) or 'ok'}")
    sys.exit(any(verdicts.values()))
