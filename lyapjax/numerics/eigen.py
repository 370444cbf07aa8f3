"""The eigenvalues of a small symmetric matrix, on plain values or in plain JAX."""

from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Vector, is_traced

_SWEEPS = 8  # Convergence is quadratic: this reaches rounding error for up to a dozen rows.


def symmetric_eigen(matrix: Float[Array, "n n"]) -> tuple[Vector, Float[Array, "n n"]]:
    """Return the eigenvalues, least first, and the eigenvectors as rows.

    A traced matrix is diagonalised by the cyclic Jacobi method.
    """
    if not is_traced(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors.T
    n = len(matrix)
    pairs = jnp.array(list(combinations(range(n), 2)), int).reshape(-1, 2)

    def rotate(step: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (work, basis), (i, j) = state, pairs[step % len(pairs)]
        angle = jnp.nan_to_num(jnp.arctan(2 * work[i, j] / (work[i, i] - work[j, j]))) / 2
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        rotation = (
            jnp.eye(n).at[i, i].set(cos).at[j, j].set(cos).at[i, j].set(sin).at[j, i].set(-sin)
        )
        return rotation @ work @ rotation.T, rotation @ basis

    work, basis = jnp.asarray(matrix), jnp.eye(n)
    if n > 1:
        work, basis = jax.lax.fori_loop(0, _SWEEPS * len(pairs), rotate, (work, basis))
    order = jnp.argsort(work.diagonal())
    return work.diagonal()[order], basis[order]
