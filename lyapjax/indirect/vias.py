"""The ends that a flight visits on its way, as interior-point constraints. Pure.

At a via the state is held on that end, and the costate of the state is free to jump. The wait that
follows is a forced coast. Where the end is itself a coast, every node of the wait is set on it, and
the costate there is zero. Flying the wait from its start would magnify errors on an unstable orbit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar, State, Vector, array_module
from lyapjax.dynamics.model import Model
from lyapjax.ends.end import End
from lyapjax.propulsion.coast import FIRST_SPAN, Coast


class Visit(NamedTuple):
    """The flight reaches `end` at this `time` and these `parameters`, and coasts for `wait`."""

    end: End
    parameters: tuple[Scalar, ...]
    time: Scalar
    wait: Scalar

    def state(self, model: Model, time: Scalar) -> State:
        own = array_module(self.parameters).asarray(self.parameters, float)
        return self.end.state_in(model, time, own)


def arrival_code(number: int) -> int:
    """Return the code of the edge at which this via's wait starts. The next code is its stop."""
    return FIRST_SPAN + 2 * number


def coasts_and_waits(
    coast: Coast | None, visits: tuple[Visit, ...], time_days: Scalar
) -> Coast | None:
    """Return the forced coasts, with the waits as the first of their spans."""
    if not visits:
        return coast
    xp, own = array_module(coast, visits, time_days), coast or Coast()
    spans = time_days * xp.asarray([(visit.time, visit.time + visit.wait) for visit in visits])
    return own._replace(between_days=xp.concatenate([spans, own.between_days]))


def states_on(
    visits: tuple[Visit, ...], model: Model, times: Vector, codes: Vector
) -> Float[Array, "6 nodes"]:
    """Return the state, at each time, of the via that has the arrival code beside it."""
    found = jnp.zeros((6, len(times)))
    for number, visit in enumerate(visits):
        is_own = codes == arrival_code(number)
        # An end may not be known at the other nodes' times.
        at = jnp.where(is_own, times, jax.lax.stop_gradient(visit.time))
        states = jax.vmap(visit.state, (None, 0), out_axes=1)(model, at)
        found = jnp.where(is_own[None], states, found)
    return found


def held_waits(visits: tuple[Visit, ...], model: Model, edge_codes: Vector) -> Vector:
    """Return for each arc the arrival code of the via on which it is held, or else NaN.

    `edge_codes` has the code of the edge at the end of each arc, or NaN where there is none.
    """
    xp, before = array_module(visits, edge_codes), np.arange(len(edge_codes)) - 1
    last = xp.maximum.accumulate(xp.where(xp.isnan(xp.roll(edge_codes, 1)), -1, before))
    codes, found = xp.asarray(edge_codes)[last], np.full(len(edge_codes), np.nan)
    for number, visit in enumerate(visits):
        if visit.end.is_coast_in(model):
            found = xp.where((codes == arrival_code(number)) & (visit.wait > 0), codes, found)
    return found
