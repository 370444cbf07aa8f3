"""The least value of a curve, by sampling ever more finely around the best sample."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lyapjax.arrays import array_module


def zoom(function: Callable[[Any], Any], low: Any, high: Any, samples: int, rounds: int) -> Any:
    """Where `function` is least between `low` and `high`, and that value, for many intervals.

    `function` maps points of shape (*low.shape, samples) to values of that shape.
    """
    xp = array_module(low, high)
    grid = np.linspace(0, 1, samples).reshape((1,) * low.ndim + (samples,))

    def narrow(_: Any, state: Any) -> Any:
        low, high = state[0][..., None], state[1][..., None]
        points = low + (high - low) * grid
        values = function(points)
        best = xp.argmin(values, axis=-1, keepdims=True)

        def near(offset: int) -> Any:
            return xp.take_along_axis(points, xp.clip(best + offset, 0, samples - 1), -1)[..., 0]

        return near(-1), near(1), near(0), values.min(axis=-1)

    state = low, high, low, low
    if xp is not np:
        return jax.lax.fori_loop(0, rounds, narrow, state)[2:]
    for index in range(rounds):
        state = narrow(index, state)
    return state[2:]
