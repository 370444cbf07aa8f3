"""Linear systems from multiple shooting, solved in time linear in the number of arcs.

The unknowns are nodes z₀ … z_N of n numbers, and the equations are, in this order:
`start @ z₀` (k rows), `left[i] @ zᵢ + right[i] @ zᵢ₊₁` (n rows an arc), `end @ z_N` (n − k rows).
Orthogonal elimination stays stable however much the arcs magnify errors, where multiplying
their Jacobians together would not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lyapjax.numerics.elimination import eliminator


class Chain(NamedTuple):
    """With c the k right-hand sides carried to a node, and r those of its arc:

    c at the next node is `carry @ (c, r)`, and zᵢ is `own @ (c, r) − following @ zᵢ₊₁`.
    The last node is `last @ (c, the end's right-hand side)`.
    """

    carry: Float[Array, "arcs k k+n"]
    own: Float[Array, "arcs n k+n"]
    following: Float[Array, "arcs n n"]
    last: Float[Array, "n n"]


def factor_chain(start: Any, left: Any, right: Any, end: Any) -> Chain:
    k, n = start.shape

    def eliminate(rows: Any, arc: Any) -> Any:
        weights = eliminator(jnp.concatenate([rows, arc[0]]))
        # A call to a matrix library would keep XLA from making one kernel of this loop.
        following: Any = sum(weights[:, k + j, None] * arc[1][None, j] for j in range(n))
        return following[n:], (weights, following[:n])

    # The end's rows take the place of one more arc, which has no following node.
    closing = jnp.concatenate([end, jnp.zeros((k, n))])[None]
    arcs = jnp.concatenate([left, closing]), jnp.concatenate([right, jnp.zeros((1, n, n))])
    _, (weights, following) = jax.lax.scan(eliminate, start, arcs)
    return Chain(weights[:-1, n:], weights[:-1, :n], following[:-1], weights[-1, :n, :n])


def _times(matrix: Any, vector: Any) -> Any:
    # For blocks this small, a fused product and sum beats a call to a matrix library.
    return (matrix * vector[None, :]).sum(axis=1)


def solve_chain(chain: Chain, rhs: Float[Array, " size"]) -> Float[Array, " size"]:
    arcs, k, n = *chain.carry.shape[:2], len(chain.last)

    def forward(carried: Any, arc: Any) -> Any:
        both = jnp.concatenate([carried, arc[2]])
        return _times(arc[0], both), _times(arc[1], both)

    def backward(following: Any, arc: Any) -> Any:
        node = arc[0] - _times(arc[1], following)
        return node, node

    middle = rhs[k : k + arcs * n].reshape(arcs, n)
    carried, partial = jax.lax.scan(forward, rhs[:k], (chain.carry, chain.own, middle))
    last = _times(chain.last, jnp.concatenate([carried, rhs[k + arcs * n :]]))
    _, nodes = jax.lax.scan(backward, last, (partial, chain.following), reverse=True)
    return jnp.concatenate([nodes.ravel(), last])
