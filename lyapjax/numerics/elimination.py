"""Elimination for small matrices, in plain JAX.

It needs no library, and suits `vmap` on any device; `compiling.workarounds` says why that matters.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array
from lyapjax.compiling.workarounds.fusion import stored


def eliminator(matrix: Float[Array, "rows columns"]) -> Float[jax.Array, "rows rows"]:
    """Return E such that `E @ matrix` is the identity over zeros, by Householder reflections.

    The first rows of E are the least-squares inverse. The others are orthonormal, and span the
    combinations of the matrix's rows that vanish.
    """
    rows, columns = matrix.shape
    index = jnp.arange(rows)

    def clear(k: jax.Array, work: jax.Array) -> jax.Array:
        column, row = stored(work[:, k]), stored(work[k])  # So that `work` changes in place.
        below = jnp.where(index >= k, column, 0.0)
        pivot = -jnp.copysign(jnp.sqrt(below @ below), column[k])
        reflector = jnp.where(index == k, column - pivot, below)
        shift = (reflector @ work) / (pivot * (pivot - column[k]))
        row = (row - (column[k] - pivot) * shift) / pivot
        others = work - reflector[:, None] * shift[None] - (column - below)[:, None] * row[None]
        return jnp.where((index == k)[:, None], row[None], others)

    # Spare columns make each row a whole number of vector registers.
    work = jnp.concatenate([matrix, jnp.eye(rows, rows + -(rows + columns) % 8)], axis=1)
    return jax.lax.fori_loop(0, columns, clear, work)[:, columns : columns + rows]


def solve_lanes(system: Float[Array, "n n+k lanes"]) -> Float[jax.Array, "n k lanes"]:
    """Return A⁻¹B from (A, B) by Gauss-Jordan elimination. Each lane's A is positive definite."""
    system = stored(system)
    for k in range(len(system)):
        row = stored(system[k, 1:] / stored(system[k, :1]))[None]
        is_pivot = (np.arange(len(system)) == k)[:, None, None]
        system = stored(jnp.where(is_pivot, row, system[:, 1:] - system[:, :1] * row))
    return system


def times(
    matrices: Float[Array, "*batch m n"], vectors: Float[Array, "*batch n"]
) -> Float[Array, "*batch m"]:
    """Return each matrix times its vector. At this size a fused sum beats a matrix library."""
    return (matrices * vectors[..., None, :]).sum(axis=-1)


def inner_products(
    first: Float[Array, "n a lanes"], second: Float[Array, "n b lanes"]
) -> Float[Array, "a b lanes"]:
    """Return AᵀB in each lane. Written out, the sum becomes one loop with the lanes innermost."""
    return reduce(add, (first[k, :, None] * second[k, None] for k in range(len(first))))
