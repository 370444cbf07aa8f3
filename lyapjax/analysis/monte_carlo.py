"""The random errors of samples, and the statistics of their costs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from lyapjax.analysis.keys import Errors
from lyapjax.compiling.arrays import Scalar
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record

PERCENTILE, CONFIDENCE = 0.99, 0.95
_NORMAL_QUANTILE = 1.959964  # For that confidence, on two sides.
DEPARTURE = -1  # The number under which the departure's own error is drawn.


class Draws(NamedTuple):
    """The errors of some samples at one fix.

    `states` are the fix less the true state. Until the next fix, the true thrust is the commanded
    one turned by `rotations`, and times `gains`.
    """

    states: Float[np.ndarray, "6 samples"]
    gains: Float[np.ndarray, " samples"]
    rotations: Float[np.ndarray, "samples 3 3"]

    def executed(self, commanded: Float[np.ndarray, "*batch 3 samples"]) -> np.ndarray:
        return np.einsum("lij,...jl->...il", self.rotations * self.gains[:, None, None], commanded)


def state_units(model: Model, time: Scalar) -> Float[np.ndarray, " 6"]:
    """Return the km or the m/s in a unit of each number of a state, in a frame that may pulsate."""
    system = model.system
    return np.repeat([system.length_km, system.speed_m_s], 3) * float(model.frame.scale(time))


def draws(
    errors: Errors, seed: int, samples: Sequence[int], fix: int, units: Float[np.ndarray, " 6"]
) -> Draws:
    """Return Gaussian errors. They depend only on the seed and the numbers of sample and fix."""
    normal = np.array([np.random.default_rng([seed, k, fix + 1]).normal(size=10) for k in samples])
    sizes = np.repeat([errors.position_km, errors.velocity_m_s], 3) / units
    gains = np.maximum(1 + errors.thrust_percent / 100 * normal[:, 6], 0.0)
    turns = scipy.spatial.transform.Rotation.from_rotvec(
        errors.pointing_deg * normal[:, 7:], degrees=True
    )
    return Draws(sizes[:, None] * normal[:, :6].T, gains, turns.as_matrix())


def statistics(values: Float[np.ndarray, " samples"]) -> Record:
    """Return the mean, the standard deviation and the 99th percentile, with confidence intervals.

    A NaN is a failed sample. The mean is that of the others. In the percentile it ranks above them
    all, and a figure that falls on it is None. The percentile's interval lies between two order
    statistics, whose ranks the binomial distribution gives, and so assumes no shape of the tail.
    """
    count, good = len(values), np.sort(values[np.isfinite(values)])
    below = scipy.special.bdtr(np.arange(count + 1), count, PERCENTILE)
    low, high = np.searchsorted(below, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])

    def ranked(rank: int) -> float | None:
        return float(good[rank - 1]) if 1 <= rank <= len(good) else None

    spread = float(good.std(ddof=1)) if len(good) > 1 else None
    return {
        "mean": float(good.mean()) if len(good) else None,
        "mean_within": spread and _NORMAL_QUANTILE * spread / len(good) ** 0.5,
        "standard_deviation": spread,
        "percentile_99": ranked(int(np.ceil(PERCENTILE * count - 1e-9))),
        "percentile_99_from": ranked(low),
        "percentile_99_to": ranked(high + 1),
        "greatest": ranked(len(good)),
    }


def summary_of(table: Mapping[str, np.ndarray], failed_days: np.ndarray) -> Record:
    """Return the counts, the days of any failures, and the statistics of each column of figures."""
    (flag, is_good), *figures = table.items()
    days, counts = np.unique(failed_days[~is_good], return_counts=True)
    failures = zip(days.tolist(), counts.tolist(), strict=True)
    return {
        "samples": len(is_good),
        flag: int(is_good.sum()),
        "failures": [{"days": day, "samples": count} for day, count in failures],
        **{name: statistics(values) for name, values in figures},
    }
