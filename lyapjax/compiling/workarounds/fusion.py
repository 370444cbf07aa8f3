"""Steering how XLA's CPU compiler groups operations. Nothing here changes a value.

It makes one loop for each row of a vector field, and copies into each loop every cheap term that
the rows share. In a Jacobian that repeats most of the work. Seen on jaxlib 0.10.2.

Fallback: on other devices these marks are the identity. A compiler that sees through them only
repeats that work again, or takes longer to compile.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Bool, PyTree

from lyapjax.compiling.arrays import Array, Tree


def _mark(name: str, on_cpu: Callable[[jax.Array], jax.Array]) -> Primitive:
    """Return a primitive that is the identity, but is compiled as `on_cpu` on a CPU."""
    mark = Primitive(name)
    mark.def_impl(jnp.asarray)
    mark.def_abstract_eval(lambda term: term)
    ad.deflinear2(mark, lambda cotangent, _: [mark.bind(cotangent)])
    batching.defvectorized(mark)
    mlir.register_lowering(mark, lambda _, term: [term])
    mlir.register_lowering(mark, mlir.lower_fun(on_cpu, False), platform="cpu")
    return mark


def _divided_by_one(term: jax.Array) -> jax.Array:
    """Return `term` divided by a 1 that XLA cannot recognise as such.

    XLA never copies a division into several loops. Only LLVM sees that the divisor is one, and then
    drops it. `lax.optimization_barrier` will not do, as it is removed before the loops are made.
    """
    return term / ((term.astype(jnp.int32) | 1) & 1).astype(term.dtype)


_stored = _mark("stored", _divided_by_one)
_shared = _mark("shared", lambda term: term)
_sorted = _mark("sorted", lambda term: jax.lax.sort(jnp.stack([term, term]), 0)[0])
ad.defjvp(_shared, lambda tangent, _: stored(tangent))


def stored(term: Array) -> jax.Array:
    """Return `term`, marked so that it and its derivatives are computed once and kept in memory."""
    return _stored.bind(term)


def shared(term: Tree) -> Tree:
    """Return `term`, with only its derivatives `stored`. That is free where none are taken."""
    return _shared.bind(term) if isinstance(term, jax.core.Tracer) else term


def kept(terms: PyTree) -> PyTree:
    """Return the `terms` with each traced one `stored`, for code that also runs in NumPy."""
    if isinstance(terms, tuple | list):
        return type(terms)(map(kept, terms))
    return stored(terms) if isinstance(terms, jax.core.Tracer) else terms


def in_pieces(term: Array) -> Array:
    """Return `term`, marked so that XLA does not make one kernel of the loop that holds it.

    The mark is a sort, which XLA never puts in such a kernel. A loop with a large body compiles in
    half the time as many small kernels.
    """
    return _sorted.bind(term) if isinstance(term, jax.core.Tracer) else term


def as_variable(constants: Array, unknown: jax.Array) -> jax.Array:
    """Return `constants`, made to seem to depend on the traced number `unknown`.

    LLVM keeps a variable in a register through a loop, but loads a constant again at each use.
    """
    return stored(jnp.where(abs(unknown) < -1, 0.0, constants))


def in_any_lane(flags: Bool[jax.Array, " lanes"]) -> Bool[jax.Array, ""]:
    """Return `flags.any()`, with the flags computed in a loop of their own.

    In the same loop as the reduction, they would be computed one lane at a time.
    """
    return stored(jnp.where(flags, 1.0, 0.0)).astype(jnp.int64).max() > 0
