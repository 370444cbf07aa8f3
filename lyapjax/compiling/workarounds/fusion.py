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
    """The identity, which a CPU's compiler is given as `on_cpu`."""
    mark = Primitive(name)
    mark.def_impl(jnp.asarray)
    mark.def_abstract_eval(lambda term: term)
    ad.deflinear2(mark, lambda cotangent, _: [mark.bind(cotangent)])
    batching.defvectorized(mark)
    mlir.register_lowering(mark, lambda _, term: [term])
    mlir.register_lowering(mark, mlir.lower_fun(on_cpu, False), platform="cpu")
    return mark


def _divided_by_one(term: jax.Array) -> jax.Array:
    """XLA never copies a division. Only LLVM sees that the divisor is one, and then drops it.

    `lax.optimization_barrier` will not do: it is gone before the loops are made.
    """
    return term / ((term.astype(jnp.int32) | 1) & 1).astype(term.dtype)


_stored = _mark("stored", _divided_by_one)
_shared = _mark("shared", lambda term: term)
_sorted = _mark("sorted", lambda term: jax.lax.sort(jnp.stack([term, term]), 0)[0])
ad.defjvp(_shared, lambda tangent, _: stored(tangent))


def stored(term: Array) -> jax.Array:
    """`term`, computed once and kept in memory. So are its derivatives."""
    return _stored.bind(term)


def shared(term: Tree) -> Tree:
    """`term`, with only its derivatives stored. It costs nothing where none are taken."""
    return _shared.bind(term) if isinstance(term, jax.core.Tracer) else term


def kept(terms: PyTree) -> PyTree:
    """Each of the traced `terms`, `stored`. It is for code that also runs in NumPy."""
    if isinstance(terms, tuple | list):
        return type(terms)(map(kept, terms))
    return stored(terms) if isinstance(terms, jax.core.Tracer) else terms


def in_pieces(term: Array) -> Array:
    """`term`. A loop that holds it is not made one kernel, as XLA never does that with a sort.

    It is for a loop with a large body, which compiles in half the time as many small kernels.
    """
    return _sorted.bind(term) if isinstance(term, jax.core.Tracer) else term


def as_variable(constants: Array, unknown: jax.Array) -> jax.Array:
    """`constants`, made to seem to depend on a traced number.

    LLVM keeps a variable in a register through a loop, but loads a constant again at each use.
    """
    return stored(jnp.where(abs(unknown) < -1, 0.0, constants))


def in_any_lane(flags: Bool[jax.Array, " lanes"]) -> Bool[jax.Array, ""]:
    """`flags.any()`. Made in the same loop as that, the flags would be found one lane at a time."""
    return stored(jnp.where(flags, 1.0, 0.0)).astype(jnp.int64).max() > 0
