"""The cost of a batch of impulsive flights, and its derivatives in their defects.

Each impulse costs √(|Δv|² + ρ²), where ρ is a smoothing. A defect in position and time costs the
same way, with a weight above any multiplier, so that it vanishes with ρ: it is an exact penalty.
The curvature of each norm is that of the primal-dual Newton method (Chan, Golub and Mulet 1999),
which has the multiplier in place of one factor of the defect's direction.
"""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from lyapjax.direct.impulsive.coasts import TIME, Points, Scales, scales_at
from lyapjax.direct.impulsive.transcription import Flown, Transcription, prices

_VELOCITY, _PLACE = [3, 4, 5], [0, 1, 2, TIME]
_PENALTY = 6.0  # A defect in position weighs this, over the time in which a coast would bend.
_HEIGHT_WEIGHT = 3e3  # The penalty on a pass below an altitude limit, over the system's speed.
_SPRING = 2e-7  # The penalty that keeps a flight's coasts about equally long, over that speed.
_TIME_STEP, _UNSHIFTED = 1e-6, np.zeros(3)

Blocks = Float[np.ndarray, "flights n+1 7 7"]


class Merit(NamedTuple):
    """The cost for one iteration, whose `weights` on the defects are held.

    The `scales` were taken at these `times`.
    """

    problem: Transcription
    weights: Points
    scales: Scales
    times: Float[np.ndarray, "flights n+1"]
    smoothing: Float[np.ndarray, "flights 1"]

    @classmethod
    def at(cls, problem: Transcription, now: Flown, smoothing: np.ndarray) -> Self:
        scales, times = scales_at(problem.space.model, now.after), now.after[..., TIME].copy()
        duration = times[:, -1:] - now.before[:, :1, TIME]
        weights = np.ones(now.after.shape)
        weights[..., :3] = (_PENALTY / np.minimum(scales.factor, duration / 3))[..., None]
        weights[..., TIME] = _PENALTY * problem.speed * (3 + 3 / duration)
        return cls(problem, weights, scales, times, smoothing[:, None])

    def taken(self, which: np.ndarray) -> "Merit":
        return Merit(self.problem, *jax.tree.map(lambda part: part[which], self[1:]))

    def _prices(self, now: Flown, shifts: np.ndarray = _UNSHIFTED) -> np.ndarray:
        """Return the price of each impulse, with its own time and the two outer ones shifted."""
        times = now.after[..., TIME] + shifts[0]
        start, stop = now.before[:, :1, TIME] + shifts[1], now.after[:, -1:, TIME] + shifts[2]
        unit = self.scales.unit + self.scales.unit_rate * (times - self.times)
        return unit * prices(self.problem, times, start, stop)

    def _norms(self, now: Flown, smoothing: np.ndarray | float) -> list[np.ndarray]:
        squares = (now.defects * self.weights) ** 2
        return [np.sqrt(squares[..., own].sum(-1) + smoothing**2) for own in (_VELOCITY, _PLACE)]

    def costs(self, now: Flown, smoothing: np.ndarray | float = 0.0) -> np.ndarray:
        """Return each flight's cost, which is infinite if a coast has failed."""
        kicks, misses = (norm - smoothing for norm in self._norms(now, smoothing))
        low = self.height_weight / 2 * now.heights.clip(max=0) ** 2
        total = (self._prices(now) * kicks + misses).sum(axis=1) + low.sum(axis=1)
        return np.nan_to_num(total, nan=np.inf, posinf=np.inf)

    def value(self, now: Flown, lengths: np.ndarray) -> np.ndarray:
        """Return what a step must lower: the smoothed cost, with the spring on the lengths."""
        return self.costs(now, self.smoothing) + self.spring / 2 * (uneven(lengths) ** 2).sum(
            axis=1
        )

    @property
    def height_weight(self) -> float:
        return _HEIGHT_WEIGHT * self.problem.speed

    @property
    def spring(self) -> np.ndarray:
        return _SPRING * self.problem.speed + 0.1 * self.smoothing[:, 0]

    def derivatives(
        self, now: Flown, multipliers: Points, trust: np.ndarray
    ) -> tuple[Points, Blocks]:
        """Return the cost's gradient and curvature in each defect.

        With a `trust` of 0 the curvature is that of reweighted least squares, and with 1 Newton's.
        """
        gradient, blocks = np.zeros(now.after.shape), np.zeros((*now.after.shape, 7))
        groups = (_VELOCITY, _PLACE), self._norms(now, self.smoothing), (self._prices(now), 1.0)
        for own, norm, price in zip(*groups, strict=True):
            weights, price = self.weights[..., own], np.asarray(price)[..., None]
            direction = now.defects[..., own] * weights / norm[..., None]
            dual = multipliers[..., own] / (weights * price)
            dual *= trust[:, None, None] / np.linalg.norm(dual, axis=-1, keepdims=True).clip(1)
            pair = dual[..., :, None] * direction[..., None, :]
            bend = np.eye(len(own)) - (pair + pair.swapaxes(-1, -2)) / 2
            scale = (price * weights / norm[..., None])[..., :, None] * weights[..., None, :]
            gradient[..., own] = price * weights * direction
            blocks[..., np.array(own)[:, None], own] = scale * bend
        return gradient, blocks

    def bounded(self, now: Flown, multipliers: Points) -> Points:
        """Return the multipliers, cut back to the sizes that the norms allow."""
        cut = multipliers.copy()
        for own, price in ((_VELOCITY, self._prices(now)), (_PLACE, 1.0)):
            size = np.linalg.norm(cut[..., own] / self.weights[..., own], axis=-1) / price
            cut[..., own] /= size.clip(1)[..., None]
        return cut

    def time_slopes(self, now: Flown) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what the prices add to the slope and the curvature in each node's time.

        The third value is what they add to the slopes in the times of the two ends.
        """
        kicks, level = self._norms(now, self.smoothing)[0] - self.smoothing, self._prices(now)
        ahead, behind = (
            np.stack([self._prices(now, way * _TIME_STEP * shift) for shift in np.eye(3)])
            for way in (1, -1)
        )
        slopes = kicks * (ahead - behind) / (2 * _TIME_STEP)
        bends = kicks * (ahead[0] + behind[0] - 2 * level) / _TIME_STEP**2
        outer = slopes[1:].sum(axis=2).T + np.outer(slopes[0, :, -1], [0, 1])
        is_priced = self.problem.coast is not None
        return slopes[0, :, :-1], is_priced * bends[:, :-1].clip(0), outer


def uneven(lengths: np.ndarray) -> np.ndarray:
    """Return the logarithm of each length, less the mean of those of its flight."""
    logs = np.log(lengths)
    return logs - logs.mean(axis=1, keepdims=True)
