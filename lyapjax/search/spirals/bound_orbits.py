"""Which ends are on bound orbits: so close to one body that a flight from them must spiral."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.direct.equinoctial.conics import Conic
from lyapjax.dynamics.cr3bp import centres, hill_radius
from lyapjax.dynamics.scales import squared_distances
from lyapjax.ends.end import End
from lyapjax.search.options import DEFAULTS, SpiralOptions


class EndSamples(NamedTuple):
    """Random points of an end.

    If they are all on bound orbits about one `body`, `period` is the longest of their periods.
    Otherwise `body` is None.
    """

    parameters: Float[np.ndarray, "samples n"]
    states: Float[np.ndarray, "6 samples"]
    body: int | None
    period: float


def bound_body(
    states: Float[np.ndarray, "6 n"], mu: float, options: SpiralOptions = DEFAULTS.spirals
) -> tuple[int | None, float]:
    """Return the body about which all these states are on bound orbits, and their longest period.

    An orbit counts as bound if its period is short. If there is no such body, return None and
    infinity.
    """
    first, second = (float(Conic.of(states, 0.0, body, mu).period.max()) for body in (0, 1))
    # Seen from the primary, a state near the secondary may seem to be on a short orbit.
    is_clear = squared_distances(states, centres(mu))[1].min() > hill_radius(mu) ** 2
    if second < options.longest_period:
        return 1, second
    return (0, first) if first < options.longest_period and is_clear else (None, np.inf)


def end_samples(end: End, time: float, mu: float, options: SpiralOptions) -> EndSamples:
    """Return the same random points of an end at every call."""
    parameters = np.random.default_rng(0).random((1 + options.end_samples * end.count, end.count))
    states = np.array([end.state(time, row) for row in parameters]).T
    return EndSamples(parameters, states, *bound_body(states, mu, options))
