"""The point of an end that is nearest to a state."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from lyapjax.compiling.arrays import Scalar, State, Vector
from lyapjax.compiling.kernels import Kernel
from lyapjax.dynamics.model import Model
from lyapjax.ends.end import End

_DRAWS = 256
_WIDTHS = 0.5 ** np.arange(16)


@partial(Kernel, optimise=False)
def nearest_parameters(end: End, model: Model, time: Scalar, state: State) -> Vector:
    """Return roughly the parameters at which the end is nearest to `state` in R⁶.

    They are the best of fixed random draws, in a box that is halved at each round. It is pure.
    """
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, (_DRAWS, end.count))
    draws[0] = 0.0

    def narrow(best: jax.Array, width: Scalar) -> tuple[jax.Array, None]:
        tried = best[None] + width * draws
        states = jax.vmap(partial(end.state_in, model, time))(tried)
        return tried[jnp.argmin(((states - state[None]) ** 2).sum(axis=1))], None

    return jax.lax.scan(narrow, jnp.full(end.count, 0.5), _WIDTHS)[0]
