"""A user's force, traced: the arithmetic that it does now, with the constants that it has now.

A Python function says nothing of whether its code or its globals have changed. Its trace does, so
kernels are kept by the trace's digest, in memory and on disk.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import ArrayLike, Float, PyTree

from lyapjax.compiling.arrays import Array, Scalar, State, is_traced
from lyapjax.errors import InputError

ForceFunction: TypeAlias = Callable[[Scalar, State, Scalar, PyTree], ArrayLike]

_SIGNATURE = "force(t, state, mass, parameters)"


@dataclass(frozen=True)
class _Program:
    """The trace of a force, compared by its digest. A constant that the user is tracing is None."""

    digest: str
    name: str = field(compare=False, repr=False)
    jaxpr: Jaxpr = field(compare=False, repr=False)
    constants: tuple[np.ndarray | None, ...] = field(compare=False, repr=False)


class TracedForce(eqx.Module):
    """A force's trace, callable as the force was. `closure` has the traced values that it uses."""

    program: _Program = eqx.field(static=True)
    closure: tuple[Array, ...]

    def __call__(
        self, t: Scalar, state: State, mass: Scalar, parameters: PyTree
    ) -> Float[jax.Array, " 3"]:
        closure = iter(self.closure)
        constants = [next(closure) if one is None else one for one in self.program.constants]
        inputs = [
            jnp.asarray(leaf, float) for leaf in (t, state, mass, *jax.tree.leaves(parameters))
        ]
        return jax.core.eval_jaxpr(self.program.jaxpr, constants, *inputs)[0]


def explained(error: Exception) -> InputError:
    """Return an error that says in the user's terms what went wrong in tracing a force."""
    chain = error, error.__cause__, error.__context__
    lines = str(error).strip().splitlines()
    cause = f"{type(error).__name__}: {lines[0] if lines else ''}"[:300]
    if any(isinstance(one, jax.errors.TracerBoolConversionError) for one in chain):
        problem = "branches on its arguments with Python's `if`; use jax.numpy.where"
    elif any(
        isinstance(one, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError)
        for one in chain
    ):
        problem = "passes its arguments to NumPy, math or float(); use jax.numpy on them"
    else:
        problem = f"failed when called as {_SIGNATURE}, or when differentiated: {cause}"
    return InputError(problem, "force")


def _three_numbers(value: object) -> Float[jax.Array, " 3"]:
    wanted = "must return three real numbers, an acceleration"
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        shapes = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), value)
        raise InputError(f"{wanted} of shape (3,); got {shapes!r:.80}", "force") from None
    if array.shape != (3,):
        raise InputError(f"{wanted} of shape (3,); got shape {array.shape}", "force")
    if array.dtype.kind not in "iuf":
        raise InputError(f"{wanted}; got {array.dtype}", "force")
    return array.astype(float)


def _numbers(part: object) -> Iterator[np.ndarray]:
    """Yield every known constant in a trace, however deep. Its text may round or omit them."""
    if isinstance(part, ClosedJaxpr | Jaxpr):  # From JAX 0.12 on, these are one class.
        constants, jaxpr = getattr(part, "consts", ()), getattr(part, "jaxpr", part)
        yield from (np.asarray(one) for one in constants if not is_traced(one))
        yield from _numbers([[*one.invars, *one.params.values()] for one in jaxpr.eqns])
        yield from _numbers(jaxpr.outvars)
    elif isinstance(part, Literal):
        yield np.asarray(part.val)
    elif isinstance(part, list | tuple):
        for one in part:
            yield from _numbers(one)


def trace_force(force: ForceFunction, parameters: PyTree) -> TracedForce:
    """Trace `force` for parameters of this structure, or raise `InputError` to say why not."""
    if isinstance(force, TracedForce):
        return force
    inputs = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), float), (0, np.zeros(6), 0, parameters)
    )

    def call(*arguments: PyTree) -> jax.Array:  # A new function, which JAX has no old trace of.
        return _three_numbers(force(*arguments))

    try:
        traces = [jax.make_jaxpr(call)(*inputs)]
        # A rule for derivatives, or a call back to Python, shows only in those.
        if any(word in str(traces[0]) for word in ("custom_", "callback")):
            traces.append(jax.make_jaxpr(jax.hessian(lambda both: call(*both)))(inputs))
    except InputError:
        raise
    except Exception as error:
        if "callback" in str(error):
            raise InputError("calls back to NumPy; use jax.numpy throughout", "force") from error
        raise explained(error) from error

    closed = traces[0]
    constants = tuple(None if is_traced(one) else np.array(one) for one in closed.consts)
    digest = hashlib.sha256(repr((*map(str, traces), [one is None for one in constants])).encode())
    for number in _numbers(traces):
        digest.update(repr((number.shape, number.dtype)).encode() + number.tobytes())
    function = getattr(force, "func", force)
    name = getattr(function, "__name__", type(function).__name__)
    program = _Program(digest.hexdigest(), name, closed.jaxpr, constants)
    return TracedForce(program, tuple(one for one in closed.consts if is_traced(one)))
