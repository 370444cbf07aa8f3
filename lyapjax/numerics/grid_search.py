"""The least value of a curve, by sampling ever more finely around the best sample."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, array_module


def grid_search(
    function: Callable[[Array], Array],
    low: Float[Array, "*intervals"],
    high: Float[Array, "*intervals"],
    samples: int,
    rounds: int,
) -> tuple[Array, ...]:
    """Return where `function` is least between `low` and `high`, and its value, for each interval.

    `function` maps points of shape (*low.shape, samples) to values of that shape.
    """
    xp = array_module(low, high)
    grid = np.linspace(0, 1, samples).reshape((1,) * low.ndim + (samples,))

    def narrow(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high = state[0][..., None], state[1][..., None]
        points = low + (high - low) * grid
        values = function(points)
        best = xp.argmin(values, axis=-1, keepdims=True)

        def near(offset: int) -> Array:
            return xp.take_along_axis(points, xp.clip(best + offset, 0, samples - 1), -1)[..., 0]

        return near(-1), near(1), near(0), values.min(axis=-1)

    state: tuple[Array, ...] = low, high, low, low
    if xp is not np:
        return jax.lax.fori_loop(0, rounds, narrow, state)[2:]
    for index in range(rounds):
        state = narrow(index, state)
    return state[2:]
