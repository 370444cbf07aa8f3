"""Orthogonal elimination for small matrices, in plain JAX.

It needs no library, and suits `vmap` on any device; `compiling.workarounds` says why that matters.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from lyapjax.compiling.arrays import Array
from lyapjax.compiling.workarounds.fusion import stored


def eliminator(matrix: Float[Array, "rows columns"]) -> Float[jax.Array, "rows rows"]:
    """E such that `E @ matrix` is the identity over zeros, by Householder reflections.

    The first rows of E are the least-squares inverse. The others are orthonormal, and span the
    combinations of the matrix's rows that vanish.
    """
    rows, columns = matrix.shape
    index = jnp.arange(rows)

    def clear(k: jax.Array, work: jax.Array) -> jax.Array:
        column, row = stored(work[:, k]), stored(work[k])  # So that `work` changes in place.
        below = jnp.where(index >= k, column, 0.0)
        pivot = -jnp.copysign(jnp.sqrt(below @ below), column[k])
        mirror = jnp.where(index == k, column - pivot, below)
        shift = (mirror @ work) / (pivot * (pivot - column[k]))
        row = (row - (column[k] - pivot) * shift) / pivot
        others = work - mirror[:, None] * shift[None] - (column - below)[:, None] * row[None]
        return jnp.where((index == k)[:, None], row[None], others)

    # Spare columns make each row a whole number of vector registers.
    work = jnp.concatenate([matrix, jnp.eye(rows, rows + -(rows + columns) % 8)], axis=1)
    return jax.lax.fori_loop(0, columns, clear, work)[:, columns : columns + rows]
