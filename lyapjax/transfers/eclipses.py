"""When the Earth or the Moon hides some of the Sun. All three are spheres, and light is instant."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.dynamics.interpolation import Rule, StateTable
from lyapjax.dynamics.planetary import RADII_KM
from lyapjax.dynamics.pulsating import PulsatingFrame
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import POINT, STATE, TIME
from lyapjax.transfers.inertial import ephemeris_of
from lyapjax.transfers.result import Transfer, as_extremal

_LONGEST_STEP_S = 7200.0  # The Moon is not among the bodies that the Sun-Earth flight's steps see.


class Eclipse(NamedTuple):
    """An eclipse from first to last contact, in nondimensional time since the departure.

    `body` is "earth" or "moon". `kind` is "total", "annular" or "partial", at its deepest.
    """

    body: str
    kind: str
    start: float
    stop: float


def _discs(
    frame: PulsatingFrame, body: str, times: np.ndarray, positions: Float[np.ndarray, "n 3"]
) -> Float[np.ndarray, "3 n"]:
    """Return the angle between the body and the Sun, and the angular radius of each."""
    moon, sun = (state[:, :3] for state in frame.moon_and_sun(times))
    near, far = (moon if body == "moon" else 0.0) - positions, sun - positions
    apart = np.arctan2(np.linalg.norm(np.cross(near, far), axis=1), (near * far).sum(axis=1))
    sines = (RADII_KM[name] / np.linalg.norm(x, axis=1) for name, x in ((body, near), ("sun", far)))
    return np.stack([apart, *(np.arcsin(np.minimum(sine, 1)) for sine in sines)])


def _by(
    frame: PulsatingFrame, body: str, times: np.ndarray, states: np.ndarray
) -> Iterator[Eclipse]:
    """Yield the eclipses by one body, with their contacts located by Brent's method."""
    from scipy.optimize import brentq, minimize_scalar  # Slow to import.

    unit = float(frame.system.time_s)
    table, cubic = StateTable(times * unit, states), Rule(True, 3)

    def discs(at: np.ndarray) -> np.ndarray:
        return _discs(frame, body, at, table.by_rule(cubic, at * unit)[:, :3])

    def gap(time: float) -> float:
        return float(discs(np.array([time]))[:, 0] @ [1, -1, -1])

    gaps = discs(times).T @ [1, -1, -1]
    beside = np.pad(gaps, 1, mode="reflect")
    rise = np.maximum(beside[:-2], beside[2:]) - gaps
    # An eclipse may fall between two samples, so each dip that comes near is searched.
    dips = np.flatnonzero((gaps <= np.minimum(beside[:-2], beside[2:])) & (gaps < 2 * rise))
    bounds = times[np.stack([dips - 1, dips + 1], axis=1).clip(0, len(times) - 1)]
    lowest = [minimize_scalar(gap, bounds=pair, options={"xatol": 1 / unit}).x for pair in bounds]
    at = np.union1d(times, lowest)
    apart, own, sun = discs(at)
    edges = np.flatnonzero(np.diff(apart < own + sun, prepend=False, append=False))
    for first, after in edges.reshape(-1, 2):
        start = at[0] if first == 0 else brentq(gap, at[first - 1], at[first])
        stop = at[-1] if after == len(at) else brentq(gap, at[after - 1], at[after])
        is_total, is_annular = ((apart < way * (own - sun))[first:after].any() for way in (1, -1))
        kind = "total" if is_total else "annular" if is_annular else "partial"
        yield Eclipse(body, kind, float(start), float(stop))


def eclipses(transfer: Transfer) -> tuple[Eclipse, ...]:
    """Return a transfer's eclipses by the Earth and the Moon, in order, for conical shadows."""
    extremal, frame = as_extremal(transfer), ephemeris_of(transfer)
    longest = np.diff(extremal.nodes[:, TIME]).max() * frame.system.time_s
    fractions = np.linspace(0, 1, max(32, int(longest / _LONGEST_STEP_S)), endpoint=False)
    points = sampling.along_arcs(extremal.z, extremal.problem, fractions).reshape(-1, POINT.stop)
    points = np.vstack([points, extremal.nodes[-1, POINT]])
    times, kept = np.unique(points[:, TIME].clip(0), return_index=True)
    states = np.asarray(frame.inertial(times, points[kept, STATE]) * frame.units[None])
    found = (one for body in ("earth", "moon") for one in _by(frame, body, times, states))
    return tuple(sorted(found, key=lambda one: one.start))
