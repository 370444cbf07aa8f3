"""Which ends lie so deep in a body's well that a flight must spiral, and how long that takes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.direct.equinoctial.blend import Conic, spiral_speeds, turn_rate
from lyapjax.dynamics.cr3bp import centres, hill_radius, libration_points
from lyapjax.dynamics.scales import squared_distances
from lyapjax.ends.end import End
from lyapjax.search.request import Request

MOST_TURNS = 300
_LONGEST_PERIOD = 1.0  # Of an orbit in a well. About the secondary, that is within the Hill sphere.
_LAST_TURN = 0.2  # The share of the outer orbit's period that it takes to come round to the end.
_DRAWS = 80  # For each free parameter.


class Draws(NamedTuple):
    """Random points of an end. `well` is the body whose well holds them all, if any.

    `period` is that of an orbit in the well.
    """

    parameters: Float[np.ndarray, "draws n"]
    states: Float[np.ndarray, "6 draws"]
    well: int | None
    period: float


def bound_body(states: Float[np.ndarray, "6 n"], mu: float) -> tuple[int | None, float]:
    """The body whose well holds all these states, if any; and the period of their orbits there."""
    first, second = (float(Conic.of(states, 0.0, body, mu).period.max()) for body in (0, 1))
    # Seen from the primary, a state near the secondary may seem to be on a short orbit.
    is_clear = squared_distances(states, centres(mu))[1].min() > hill_radius(mu) ** 2
    if second < _LONGEST_PERIOD:
        return 1, second
    return (0, first) if first < _LONGEST_PERIOD and is_clear else (None, np.inf)


def draws_on(end: End, time: float, mu: float) -> Draws:
    parameters = np.random.default_rng(0).random((1 + _DRAWS * end.count, end.count))
    states = np.array([end.state(time, row) for row in parameters]).T
    return Draws(parameters, states, *bound_body(states, mu))


class Climb(NamedTuple):
    """Rough figures for a flight at full thrust: its Δv, how long that burns, and the whole time.

    `least` is a burning time well below any that has been seen to do. `turn_rate` is the mean
    over the flight, and `period` is the least of an end in a well.
    """

    speed: float
    least: float
    burning: float
    time: float
    turn_rate: float
    period: float

    def turns_in(self, time: float) -> float:
        return self.turn_rate * time


def burn_time(request: Request, speed: np.ndarray) -> np.ndarray:
    return -np.expm1(-speed / request.exhaust) * request.exhaust / request.thrust


def _leg(own: Draws, other: Draws, mu: float) -> tuple[float, float, float, float]:
    """Out of the well of `own`: the likely Δv, a low one, the turn rate and the outer period."""
    body = own.well or 0
    start, there = (Conic.of(end.states, 0.0, body, mu) for end in (own, other))
    if other.well != body and (other.well is not None or np.isinf(there.period).any()):
        there = Conic.of(np.append(libration_points(mu)[0], np.zeros(3))[:, None], 0.0, body, mu)
    # Far out, an orbit is turned for little, and the other body gives some of the climb.
    speed = abs(start.speed[:, None] - there.speed[None]).min()
    low = max(speed - 1.5 * hill_radius(mu), 0.0)
    if other.well == body:  # An eccentric orbit may be turned for far less than Edelbaum's Δv.
        low, speed = speed, spiral_speeds(start, there).min()
        low = max(low, 0.3 * speed)
    rate = turn_rate(start.speed.mean(), there.speed.mean(), start.mass)
    return speed + 1e-6, 0.75 * low, float(rate), max(start.period.min(), there.period.min())


def climb_of(request: Request) -> Climb | None:
    """None if neither end is in a well. Between two wells, the way is over L1."""
    mu = float(request.system.mu)
    first, second = (draws_on(end, 0.0, mu) for end in request.ends)
    pairs = [(first, second), (second, first)][: 1 + (first.well != second.well)]
    legs = [_leg(own, other, mu) for own, other in pairs if own.well is not None]
    if not legs:
        return None
    speeds, lows, rates, periods = np.array(legs).T
    least, burning = burn_time(request, np.array([lows.sum(), speeds.sum()]))
    time, rate = burning + _LAST_TURN * periods.sum(), rates @ speeds / speeds.sum()
    return Climb(speeds.sum(), least, burning, time, rate, min(first.period, second.period))
