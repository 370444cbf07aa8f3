"""A collocated path, its interpolation, and its mesh, which is even in Sundman time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.direct.collocation.segments import SPEED_WEIGHT

COARSE = 0.48  # The length of a segment, in Sundman time, that ranks optima to about 2%.
_FEWEST_SEGMENTS = 20  # On a coarse mesh. A finer one has more, in proportion.
_FIRST_DAMPING = 20.0


class Fit(NamedTuple):
    """The result of a path's last relaxation.

    `cost` estimates the objective, and `impulse` the integral of the throttle. `mesh` is a
    segment's length in Sundman time, `damping` that of Levenberg-Marquardt, and `decrease` the
    share by which the cost last fell.
    """

    cost: float = np.inf
    impulse: float = 0.0
    mesh: float = 0.0
    damping: float = _FIRST_DAMPING
    decrease: float = 1.0


class Path(NamedTuple):
    """A trajectory, as states at some times that are joined by cubic Hermite segments.

    `parameters` are those of the ends, and `source` names the kind of guess that the path descends
    from. Its time of flight may move within `window`.
    """

    times: Float[np.ndarray, " nodes"]
    states: Float[np.ndarray, "nodes 6"]
    parameters: Float[np.ndarray, " n"]
    source: str
    window: tuple[float, float] = (0.0, 0.0)
    fit: Fit = Fit()

    @property
    def time(self) -> float:
        return float(self.times[-1])


def sundman_factors(
    states: Float[np.ndarray, "*batch 6"], mu: float, speed_weight: float = SPEED_WEIGHT
) -> Float[np.ndarray, "*batch"]:
    """Return dt/ds at each state, as `segments.sundman_factor` does, but in NumPy.

    With a `speed_weight` of 0 it is the Sundman factor that the shooting uses.
    """
    x, squares = states[..., 0] + mu, states * states
    across, speeds = squares[..., 1] + squares[..., 2], speed_weight * squares[..., 3:].sum(axis=-1)
    first, second = 1 / (x * x + across), 1 / ((x - 1) ** 2 + across)
    rates = first * ((1 - mu) * np.sqrt(first) + speeds) + second * (mu * np.sqrt(second) + speeds)
    return 1 / np.sqrt(1 + rates)


def interpolated(
    times: np.ndarray, states: Float[np.ndarray, "nodes 6"], at: np.ndarray
) -> Float[np.ndarray, "at 6"]:
    """Return three values and their rates `at` some times, by cubic Hermite interpolation."""
    k = np.searchsorted(times[1:-1], at, "right")
    start, end, dt = states[k], states[k + 1], (times[k + 1] - times[k])[:, None]
    s, mean = (at - times[k])[:, None] / dt, (end[:, :3] - start[:, :3]) / dt
    first, third = start[:, 3:], start[:, 3:] + end[:, 3:] - 2 * mean
    second = mean - first - third
    values = start[:, :3] + dt * s * (first + s * (second + s * third))
    return np.concatenate([values, first + s * (2 * second + 3 * s * third)], axis=1)


def meshed(path: Path, mu: float, mesh: float, rounds: int = 2) -> Path:
    """Return the path on segments of about `mesh` in Sundman time. Each round evens them more."""
    times, states, count = path.times, path.states, 0
    for _ in range(rounds):
        factors = sundman_factors(states, mu)
        sundman = np.append(0.0, np.cumsum(2 * np.diff(times) / (factors[1:] + factors[:-1])))
        count = count or int(max(_FEWEST_SEGMENTS * COARSE, min(sundman[-1], 1e4)) / mesh) + 1
        k, share = np.divmod(
            np.interp(np.arange(count) / count * sundman[-1], sundman, np.arange(len(sundman))), 1
        )
        k = k.astype(int)
        share *= (2 * factors[k] + share * (factors[k + 1] - factors[k])) / (
            factors[k] + factors[k + 1]
        )
        times = np.append(times[k] + (times[k + 1] - times[k]) * share, times[-1])
        states = interpolated(path.times, path.states, times)
    fit = path.fit._replace(mesh=sundman[-1] / count, damping=_FIRST_DAMPING)
    return path._replace(times=times, states=states, fit=fit)
