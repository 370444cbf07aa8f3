"""Edelbaum's estimate of the Δv, the time and the revolutions that a spiral needs."""

from typing import NamedTuple

import numpy as np

from lyapjax.direct.equinoctial.conics import Conic, edelbaum_delta_v, revolution_rate
from lyapjax.dynamics.cr3bp import hill_radius, libration_points
from lyapjax.search.request import Request
from lyapjax.search.spirals.bound_orbits import EndSamples, end_samples


class EdelbaumEstimate(NamedTuple):
    """Rough figures for a spiral at full thrust: its Δv, its burning time, and its whole time.

    `least_time` is a burning time well below any that has been seen to suffice. `revolution_rate`
    is the mean over the flight, and `period` is the shorter of the bound ends' periods.
    """

    delta_v: float
    least_time: float
    burning_time: float
    time: float
    revolution_rate: float
    period: float

    def revolutions_in(self, time: float) -> float:
        return self.revolution_rate * time


def burn_time(request: Request, delta_v: np.ndarray) -> np.ndarray:
    """Return the time that full thrust takes for a Δv, by the rocket equation."""
    return -np.expm1(-delta_v / request.exhaust) * request.exhaust / request.thrust


def _leg(own: EndSamples, other: EndSamples, mu: float) -> tuple[float, float, float, float]:
    """Estimate the spiral from the bound orbit of `own` toward the other end.

    Return its likely Δv, a low bound on that, its rate of revolutions, and the outer orbit's
    period.
    """
    body = own.body or 0
    start, there = (Conic.of(end.states, 0.0, body, mu) for end in (own, other))
    if other.body != body and (other.body is not None or np.isinf(there.period).any()):
        there = Conic.of(np.append(libration_points(mu)[0], np.zeros(3))[:, None], 0.0, body, mu)
    # Far out, a change of plane costs little, and the other body gives some of the Δv.
    delta_v = abs(start.speed[:, None] - there.speed[None]).min()
    low = max(delta_v - 1.5 * hill_radius(mu), 0.0)
    if other.body == body:  # An eccentric orbit may be turned for far less than Edelbaum's Δv.
        low, delta_v = delta_v, edelbaum_delta_v(start, there).min()
        low = max(low, 0.3 * delta_v)
    rate = revolution_rate(start.speed.mean(), there.speed.mean(), start.mass)
    return delta_v + 1e-6, 0.75 * low, float(rate), max(start.period.min(), there.period.min())


def edelbaum_estimate(request: Request) -> EdelbaumEstimate | None:
    """Estimate the flight, or return None if neither end is on a bound orbit.

    Between bound orbits about different bodies, the way leads through L1.
    """
    mu, options = float(request.system.mu), request.options.spirals
    first, second = (end_samples(end, 0.0, mu, options) for end in request.direct_ends)
    pairs = [(first, second), (second, first)][: 1 + (first.body != second.body)]
    legs = [_leg(own, other, mu) for own, other in pairs if own.body is not None]
    if not legs:
        return None
    delta_vs, lows, rates, periods = np.array(legs).T
    least, burning = burn_time(request, np.array([lows.sum(), delta_vs.sum()]))
    time = burning + options.phasing_share * periods.sum()
    rate = rates @ delta_vs / delta_vs.sum()
    period = min(first.period, second.period)
    return EdelbaumEstimate(delta_vs.sum(), least, burning, time, rate, period)
