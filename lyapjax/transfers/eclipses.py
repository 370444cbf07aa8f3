"""The eclipses of a transfer on a date."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.arrays import Array, Vector
from lyapjax.direct.collocation.mesh import interpolated
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import CENTERS
from lyapjax.dynamics.shadow import Discs, discs_of
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import STATE, TIME
from lyapjax.transfers.inertial import ephemeris_of
from lyapjax.transfers.result import Transfer, as_extremal

_LONGEST_STEP_S = 7200.0  # In the Sun-Earth system, the arcs do not shorten near the Moon.
_BISECTIONS = 28


class Eclipse(NamedTuple):
    """An eclipse from first to last contact, in nondimensional time since the departure.

    `body` is "earth" or "moon". `kind` is "total", "annular" or "partial", at its deepest.
    """

    body: str
    kind: str
    start: float
    stop: float


def _by(frame: Frame, body: str, times: np.ndarray, states: np.ndarray) -> Iterator[Eclipse]:
    """Yield the eclipses by one body, with their contacts located by bisection."""

    def discs(at: np.ndarray) -> Discs:
        return discs_of(frame, at, interpolated(times, states, at).T[:3])[CENTERS.index(body)]

    def bisected(is_past: Callable[[np.ndarray], Array], low: Vector, high: Vector) -> Vector:
        for _ in range(_BISECTIONS if len(low) else 0):
            middle = (low + high) / 2
            low, high = np.where(is_past(np.asarray(middle))[None], [low, middle], [middle, high])
        return (low + high) / 2

    clearances = np.asarray(discs(times).clearance)
    beside = np.pad(clearances, 1, mode="reflect")
    rise = np.maximum(beside[:-2], beside[2:]) - clearances
    # An eclipse may fall between two samples, so each dip that comes near is searched.
    is_dip = (clearances <= np.minimum(beside[:-2], beside[2:])) & (clearances < 2 * rise)
    low, high = (times[(np.flatnonzero(is_dip) + k).clip(0, len(times) - 1)] for k in (-1, 1))
    step = 1e-3 * (high - low)
    lowest = bisected(lambda t: discs(t + step).clearance > discs(t - step).clearance, low, high)
    at = np.union1d(times, lowest)
    apart, own, sun = map(np.asarray, discs(at).angles)
    edges = np.flatnonzero(np.diff(np.less(discs(at).clearance, 0), prepend=False, append=False))
    entering = np.arange(len(edges)) % 2 == 0
    bounds = at[(edges - 1).clip(0)], at[edges.clip(max=len(at) - 1)]
    contacts = bisected(lambda t: np.less(discs(t).clearance, 0) == entering, *bounds)
    for (first, after), own_times in zip(
        edges.reshape(-1, 2), contacts.reshape(-1, 2), strict=True
    ):
        is_total, is_annular = ((apart < way * (own - sun))[first:after].any() for way in (1, -1))
        kind = "total" if is_total else "annular" if is_annular else "partial"
        yield Eclipse(body, kind, *own_times.tolist())


def eclipses(transfer: Transfer) -> tuple[Eclipse, ...]:
    """Return a transfer's eclipses by the Earth and the Moon, in order, for conical shadows."""
    extremal, frame = as_extremal(transfer), ephemeris_of(transfer)
    longest = np.diff(extremal.nodes[:, TIME]).max() * frame.system.time_s
    fractions = np.linspace(0, 1, max(32, int(longest / _LONGEST_STEP_S)), endpoint=False)
    points = np.asarray(sampling.along_flight(extremal.z, extremal.problem, fractions))
    times, kept = np.unique(points[:, TIME].clip(0), return_index=True)
    found = (one for body in CENTERS for one in _by(frame, body, times, points[kept, STATE]))
    return tuple(sorted(found, key=lambda one: one.start))
