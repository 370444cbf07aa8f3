"""A periodic orbit as a table, on which a guess can wait at no cost."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import State
from lyapjax.direct.collocation.mesh import interpolated, sundman_factors
from lyapjax.ends.end import End


class SampledOrbit(NamedTuple):
    """One revolution of an end's periodic orbit, at even steps of its phase."""

    times: Float[np.ndarray, " samples"]
    states: Float[np.ndarray, "samples 6"]
    sundman_factors: Float[np.ndarray, " samples"]

    @classmethod
    def on(cls, end: End, mu: float) -> Self | None:
        """Sample the end's periodic orbit. Return None if it has none."""
        if end.orbit is None:
            return None
        count = int(max(64, float(end.orbit._loop.span) / 0.15))
        states = np.array([end.state(0.0, np.array([k / count])) for k in range(count + 1)])
        factors = sundman_factors(states, mu, 0.0)
        times = np.append(0.0, np.cumsum(factors[1:] + factors[:-1]))
        return cls(times / times[-1] * float(end.orbit.period), states, factors)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def time(self, phase: np.ndarray) -> np.ndarray:
        """Return the time at each phase. The phase counts revolutions."""
        revolutions, rest = np.divmod(phase, 1)
        return revolutions * self.times[-1] + np.interp(
            rest * self.steps, np.arange(self.steps + 1), self.times
        )

    def phase(self, time: float) -> float:
        """Return the phase at a time."""
        revolutions, rest = divmod(time, self.times[-1])
        return (
            revolutions + float(np.interp(rest, self.times, np.arange(self.steps + 1))) / self.steps
        )

    def at(self, times: np.ndarray) -> Float[np.ndarray, "times 6"]:
        """Return the states at these times."""
        return interpolated(self.times, self.states, times % self.times[-1])

    def wait(self, phase: float, duration: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the times since `phase`, the states then, and the last phase of a wait.

        Its `duration` may be negative.
        """
        start = float(self.time(np.array(phase)))
        last = self.phase(start + duration)
        times = self.time(np.linspace(phase, last, int(abs(last - phase) * self.steps / 2) + 2))[1:]
        return times - start, self.at(times), last

    def nearest(self, state: State) -> float:
        """Return the phase of the sample nearest a state, with distances over the local time."""
        squares = (self.states - state[None]) ** 2
        distances = squares[:, :3].sum(axis=1) / self.sundman_factors**2 + squares[:, 3:].sum(
            axis=1
        )
        return int(distances.argmin()) / self.steps
