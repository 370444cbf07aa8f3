"""The discrete Riccati recursion, which minimises a quadratic cost subject to linear dynamics.

Step k maps its control and state wₖ = (uₖ, xₖ) to xₖ₊₁ = Mₖwₖ, at a cost of ½wₖᵀQₖwₖ. The last
entry of a state is the constant 1, so Mₖ and Qₖ include their constant and linear terms. Time and
memory are linear in the number of steps.
"""

from functools import reduce
from operator import add
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Vector
from lyapjax.compiling.kernels import Kernel
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.numerics.elimination import times

Matrix: TypeAlias = Float[Array, "rows columns"]
Maps: TypeAlias = Float[Array, "steps n m+n"]
Quadratics: TypeAlias = Float[Array, "steps m+n m+n"]

_BLOCK = 256  # Steps in one call, so that one compiled shape serves every length.


class Feedback(NamedTuple):
    """The maps M of a block of steps, the gains K of u = Kx, and the cost to go after each step."""

    maps: Maps
    gains: Float[Array, "steps m n"]
    values: Float[Array, "steps n n"]


def _product(a: Matrix, b: Matrix) -> jax.Array:
    # A call to a matrix library would keep XLA from making one kernel of the loop.
    return stored(reduce(add, (a[:, k, None] * b[None, k] for k in range(len(b)))))


@Kernel
def _sweep_back(value: Matrix, maps: Maps, costs: Quadratics) -> tuple[Matrix, tuple[Array, Array]]:
    """Run the recursion backward over a block. The result is NaN if a pivot is not positive."""
    controls = maps.shape[2] - maps.shape[1]

    def back(value: Matrix, step: tuple[Matrix, Matrix]) -> tuple[Matrix, tuple[Array, Array]]:
        work = stored(step[1] + _product(step[0].T, _product(value, step[0])))
        for k in range(controls):
            pivot, is_own = stored(work[k, k]), (np.arange(len(work)) == k)[:, None]
            row = stored(work[k] / jnp.where(pivot > 0, pivot, jnp.nan))[None]
            work = stored(jnp.where(is_own, row, work - work[:, k, None] * row))
        rest = work[controls:, controls:]
        return (rest + rest.T) / 2, (-work[:controls, controls:], value)

    return jax.lax.scan(back, value, (maps, costs), reverse=True)


@Kernel
def _sweep_forward(state: Vector, feedback: Feedback) -> tuple[Vector, tuple[Array, Array, Array]]:
    """Apply the feedback over a block. Return the last state, and each u, x and multiplier."""

    def forward(state: Vector, step: Feedback) -> tuple[Vector, tuple[Array, Array, Array]]:
        control = times(step.gains, state)
        state = times(step.maps, jnp.concatenate([control, state]))
        return state, (control, state, times(step.values, state))

    return jax.lax.scan(forward, state, feedback)


def cost_to_go(last: Matrix, maps: Maps, costs: Quadratics) -> tuple[Matrix, list[Feedback]]:
    """Return the matrix of the cost to go at the first state, and the feedback of each block.

    `last` is that matrix at the final state. Raise `LinAlgError` if the cost has no minimum.
    """
    (count, n, width), value, blocks = maps.shape, last, []
    m, idle = width - n, np.ones((-count % _BLOCK, 1, 1))
    maps = np.concatenate([maps, idle * np.eye(n, width, m)])
    costs = np.concatenate([costs, idle * np.diag(np.arange(width) < m)])
    for first in reversed(range(0, count, _BLOCK)):
        block = slice(first, first + _BLOCK)
        value, own = _sweep_back(value, maps[block], costs[block])
        if not np.isfinite(value).all():
            raise np.linalg.LinAlgError("the cost is not convex")
        blocks.append(Feedback(maps[block], *own))
    return value, blocks[::-1]


def best_chain(state: Vector, blocks: list[Feedback], count: int) -> tuple[Matrix, Matrix, Matrix]:
    """Return the optimal controls, states and multipliers of `count` steps from `state`.

    Each has a column for each step. The state and its multiplier are those after the step.
    """
    parts = []
    for block in blocks:
        state, part = _sweep_forward(state, block)
        parts.append(part)
    controls, states, multipliers = (
        np.concatenate(own)[:count].T for own in zip(*parts, strict=True)
    )
    return controls, states, multipliers
