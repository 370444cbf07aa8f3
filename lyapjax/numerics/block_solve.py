"""Linear systems from multiple shooting, solved in time linear in the number of arcs.

The unknowns are nodes z₀ … z_N of n numbers, and the equations are, in this order:
`start @ z₀` (k rows), `left[i] @ zᵢ + right[i] @ zᵢ₊₁` (n rows an arc), `end @ z_N` (n − k rows).
Orthogonal elimination stays stable however much the arcs magnify errors, where multiplying
their Jacobians together would not.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Vector
from lyapjax.numerics.elimination import eliminator, times


class Chain(NamedTuple):
    """The factors of a block bidiagonal system.

    Let c be the k right-hand sides that elimination has brought to node i, and r those of its arc.
    Then c at the next node is `carry @ (c, r)`, and zᵢ is `own @ (c, r) − following @ zᵢ₊₁`. The
    last node is `last @ (c, the end's right-hand side)`.
    """

    carry: Float[Array, "arcs k k+n"]
    own: Float[Array, "arcs n k+n"]
    following: Float[Array, "arcs n n"]
    last: Float[Array, "n n"]


def factor_chain(
    start: Float[Array, "k n"],
    left: Float[Array, "arcs n n"],
    right: Float[Array, "arcs n n"],
    end: Float[Array, "n-k n"],
) -> Chain:
    """Return the factors of the system, by Householder elimination of one node after another."""
    k, n = start.shape

    def eliminate(
        rows: jax.Array, arc: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        weights = eliminator(jnp.concatenate([rows, arc[0]]))
        # A call to a matrix library would keep XLA from making one kernel of this loop.
        following = reduce(add, (weights[:, k + j, None] * arc[1][None, j] for j in range(n)))
        return following[n:], (weights, following[:n])

    # The end's rows take the place of one more arc, which has no following node.
    closing = jnp.concatenate([end, jnp.zeros((k, n))])[None]
    arcs = jnp.concatenate([left, closing]), jnp.concatenate([right, jnp.zeros((1, n, n))])
    _, blocks = jax.lax.scan(eliminate, jnp.asarray(start), arcs)
    weights, following = blocks
    return Chain(weights[:-1, n:], weights[:-1, :n], following[:-1], weights[-1, :n, :n])


def solve_chain(chain: Chain, rhs: Vector) -> Vector:
    """Return the solution for `rhs`, by a forward sweep and then back substitution."""
    (arcs, k, _), n = chain.carry.shape, len(chain.last)

    def forward(carried: Vector, arc: tuple[Array, ...]) -> tuple[Vector, Vector]:
        both = jnp.concatenate([carried, arc[2]])
        return times(arc[0], both), times(arc[1], both)

    def backward(following: Vector, arc: tuple[Array, ...]) -> tuple[Vector, Vector]:
        node = arc[0] - times(arc[1], following)
        return node, node

    middle = rhs[k : k + arcs * n].reshape(arcs, n)
    carried, partial = jax.lax.scan(forward, rhs[:k], (chain.carry, chain.own, middle))
    last = times(chain.last, jnp.concatenate([carried, rhs[k + arcs * n :]]))
    _, nodes = jax.lax.scan(backward, last, (partial, chain.following), reverse=True)
    return jnp.concatenate([nodes.ravel(), last])
