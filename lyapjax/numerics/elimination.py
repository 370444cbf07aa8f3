"""Orthogonal elimination for small matrices, in plain JAX.

jaxlib's batched LAPACK calls wait on XLA's own thread pool, and deadlock when as many of them
run at once as the pool has threads. This needs no library, and suits `vmap` on any device.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lyapjax.fusion import stored


def eliminator(matrix: Float[Array, "rows columns"]) -> Float[Array, "rows rows"]:
    """E such that `E @ matrix` is the identity over zeros, by Householder reflections.

    The first rows of E are the least-squares inverse. The others are orthonormal, and span the
    combinations of the matrix's rows that vanish.
    """
    rows, columns = matrix.shape
    index = jnp.arange(rows)

    def clear(k: Any, work: Any) -> Any:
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
