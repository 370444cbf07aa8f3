"""Steering how XLA's CPU compiler groups operations. Nothing here changes a value.

It makes one loop for each row of a vector field, and copies into each loop every cheap term that
the rows share. In a Jacobian that repeats most of the work. Seen on jaxlib 0.10.2.

Fallback: on other devices these marks are the identity. A compiler that sees through them only
repeats that work again.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Array, Tree, is_traced


def stored(term: Array) -> jax.Array:
    """`term`, computed once and kept in memory. So are its derivatives."""
    return _stored.bind(term)


def _divided_by_one(term: jax.Array) -> jax.Array:
    """XLA never copies a division. Only LLVM sees that the divisor is one, and then drops it.

    `lax.optimization_barrier` will not do: it is gone before the loops are made.
    """
    return term / ((term.astype(jnp.int32) | 1) & 1).astype(term.dtype)


_stored = Primitive("stored")
_stored.def_impl(jnp.asarray)
_stored.def_abstract_eval(lambda term: term)
ad.deflinear2(_stored, lambda cotangent, _: [stored(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, term: [term])
mlir.register_lowering(_stored, mlir.lower_fun(_divided_by_one, False), platform="cpu")

_shared: jax.custom_jvp = jax.custom_jvp(lambda term: term)
_shared.defjvps(lambda tangent, *_: stored(tangent))


def shared(term: Tree) -> Tree:
    """`term`, with only its derivatives stored. It costs nothing where none are taken."""
    return _shared(term) if is_traced(term) else term


def kept(terms: PyTree) -> PyTree:
    """Each of the traced `terms`, `stored`. It is for code that also runs in NumPy."""
    if isinstance(terms, tuple | list):
        return type(terms)(map(kept, terms))
    return stored(terms) if isinstance(terms, jax.core.Tracer) else terms
