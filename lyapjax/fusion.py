"""Derivatives that XLA's CPU compiler computes once.

It makes one loop for each row of a vector field, and copies into each loop every cheap term that
the rows share. In a Jacobian that repeats most of the work.
"""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lyapjax.arrays import is_traced

# The identity. On a CPU it divides by one, because XLA never copies a division, and may not
# simplify 0·x. `lax.optimization_barrier` will not do: it is gone before the loops are made.
_stored = Primitive("stored")
_stored.def_impl(lambda term: term)
_stored.def_abstract_eval(lambda term: term)
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, term: [term])
mlir.register_lowering(
    _stored, mlir.lower_fun(lambda term: term / (1 + 0 * term), False), platform="cpu"
)


@jax.custom_jvp
def _shared(term: Any) -> Any:
    return term


_shared.defjvps(lambda tangent, value, _: _stored.bind(tangent))


def shared(term: Any) -> Any:
    """`term`, marked as one whose derivatives several rows use."""
    return _shared(term) if is_traced(term) else term
