"""Taylor's method for an equation of second order, for a batch of lanes.

A series is the list of the position's coefficients rₙ, each of three rows, such that r(t + h) =
Σ rₙhⁿ. The step size follows from its last two terms, so no step is rejected for its error.
"""

from collections.abc import Sequence
from functools import reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from lyapjax.compiling.arrays import Row, Rows
from lyapjax.compiling.workarounds.fusion import stored

Series: TypeAlias = Sequence[Rows]

ORDER = 14
_SAFETY = 0.8  # With this, a tolerance gives about the error that it gives with DOP853.
_ONE = 1023 << 52  # The bits of 1.0.


def _root(x: Row, degree: int) -> jax.Array:
    """Return x^(1/degree) to within 7%, from the bits of x, which are nearly its logarithm.

    XLA would compute a true power one lane at a time.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.int64)
    share = ((bits - _ONE) >> 32).astype(jnp.int32).astype(float) / degree
    return lax.bitcast_convert_type((share.astype(jnp.int32).astype(jnp.int64) << 32) + _ONE, float)


def step_size(series: Series, error: Row) -> jax.Array:
    """Return the step at which each of the last two terms is at most this `error` of position.

    It is NaN where the series is not finite.
    """

    def reach(order: int) -> jax.Array:
        largest = reduce(jnp.maximum, map(jnp.abs, series[order]))
        return _root(error / (largest + 1e-300), order) + 0 * largest

    return _SAFETY * jnp.minimum(reach(ORDER - 1), reach(ORDER))


def state_at(series: Series, h: jax.Array) -> jax.Array:
    """Return the rows of the position and the velocity after a time h, by Horner's rule."""
    positions, velocities = [], []
    for terms in zip(*series, strict=True):
        position, velocity = terms[-1] * h + terms[-2], terms[-1]
        for term in terms[-3::-1]:
            position, velocity = position * h + term, velocity * h + position
        positions.append(stored(position))
        velocities.append(stored(velocity))
    return jnp.stack([*positions, *velocities])
