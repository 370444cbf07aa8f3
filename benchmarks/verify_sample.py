"""Flies one dispersed sample of the CR3BP again with SciPy, in one go. It imports no lyapjax."""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from benchmarks.verify import Array, Record, coast_rate, integrate


def final_state(record: Record, flight: Mapping[str, Array]) -> Array:
    """Return the state and the mass at the end, in km, km/s and kg, from the start and the thrust.

    `flight` has the columns of flight.csv. No row after the first is read but for its thrust.
    """
    system, craft = record["system"], record["spacecraft"]
    km, s, rows = system["length_km"], system["time_s"], np.column_stack([*flight.values()])
    units, coasting = np.array([km, km, km, km / s, km / s, km / s, 1.0]), coast_rate(system["mu"])

    def rate(t: float, y: Array, thrust: BarycentricInterpolator) -> Array:
        force = thrust(t)
        push = np.append(np.zeros(3), force / y[6] / 1e3 * s**2 / km)
        flow = np.linalg.norm(force) * s / (craft["isp_s"] * craft["g0"])
        return np.append(np.array(coasting(t, y[:6])) + push, -flow)

    y = rows[0, 1:8] / units
    for own in np.split(rows, np.flatnonzero(np.diff(rows[:, 0]) == 0) + 1):
        since = (own[:, 0] - own[0, 0]) / s
        y = integrate(rate, y, 0, since[-1], args=(BarycentricInterpolator(since, own[:, 8:]),)).y[
            :, -1
        ]
    return y * units
