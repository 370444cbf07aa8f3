"""Types and helpers for code that runs both on plain values and under a JAX transformation."""

import os
from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from lyapjax.errors import InputError

# NumPy's in plain Python, and JAX's in a kernel or under a user's transformation.
Array: TypeAlias = np.ndarray | jax.Array
Scalar: TypeAlias = float | Float[Array, ""]
Flag: TypeAlias = bool | np.bool_ | Bool[Array, ""]
Vector: TypeAlias = Float[Array, " n"]
State: TypeAlias = Float[Array, " 6"]
States: TypeAlias = Float[Array, "*batch 6"]
# One component of a vector, for a whole batch. Keeping the components apart leaves the batch on
# the last axis, where the CPU's vector instructions want it.
Row: TypeAlias = float | Float[Array, "*batch"]
Rows: TypeAlias = Sequence[Row] | Float[Array, " rows *batch"]

Tree = TypeVar("Tree")


def is_traced(*values: PyTree) -> bool:
    kinds = set(map(type, jax.tree.leaves(values)))  # There are many leaves, but few kinds.
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def array_module(*values: PyTree) -> ModuleType:
    """Return `jax.numpy` if any value is traced, and otherwise NumPy.

    On untraced values, JAX would compile each operation on its own.
    """
    return jnp if is_traced(*values) else np


def floats(value: PyTree, key: str = "") -> Array:
    """Return `value` as a float64 array, NumPy's unless it is traced. An error names `key`."""
    if isinstance(value, float) or (type(value) is np.ndarray and value.dtype == np.float64):
        return np.asarray(value)
    try:
        if not is_traced(value) and np.asarray(value).dtype.kind not in "iuf":
            raise TypeError
        return array_module(value).asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"expected real numbers, got {value!r:.60}", key) from None


@cache
def _first_process() -> int:
    """Return the process that first used JAX. A fork inherits the answer, but not JAX's threads."""
    return os.getpid()


def expect_usable_jax() -> None:
    """Raise `InputError` if JAX would give 32-bit results here, or would hang."""
    if _first_process() != os.getpid():
        remedy = 'start it with multiprocessing.get_context("spawn")'
        raise InputError(
            f"JAX would hang in this process, which was forked after a solve; {remedy}"
        )
    if not jax.enable_x64.value:
        remedy = 'turn them on again with jax.config.update("jax_enable_x64", True)'
        raise InputError(f"lyapjax needs JAX's 64-bit floats, and they are off; {remedy}")


def to_jax(value: PyTree) -> PyTree:
    """Return the arrays of `value` as JAX arrays, which users can rely on not to change."""
    expect_usable_jax()
    return value if is_traced(value) else jax.device_put(value)


def to_numpy(value: Tree) -> Tree:
    """Return the leaves of `value` as NumPy arrays, apart from those that are traced."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf), value
    )


def frozen(value: Tree) -> Tree:
    """Return `value` with no derivatives, as NumPy arrays unless `jit` or `vmap` is tracing it."""
    if is_traced(value):
        value = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, value)
    return to_numpy(value)


def is_finite(value: PyTree) -> Flag:
    """Return whether every number in a tree is finite."""
    known = frozen(jax.tree.leaves(value))
    flags = [(np if type(x) is np.ndarray else jnp).isfinite(x).all() for x in known]
    return array_module(flags).asarray(flags).all()


def select(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """Return `where` of two trees of one structure. A known condition returns one of them whole."""
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `compute()` if the condition holds. A known false condition spares the work."""
    if not is_traced(condition):
        return compute() if condition else otherwise
    return select(condition, compute(), otherwise)


def repeat(
    xp: ModuleType, goes_on: Callable[[Tree], Flag], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """Run a `while` loop on `state`: Python's own if `xp` is NumPy, and otherwise JAX's."""
    if xp is jnp:
        return jax.lax.while_loop(goes_on, body, jax.tree.map(jnp.asarray, state))
    while goes_on(state):
        state = body(state)
    return state


def cut_off(value: Tree, keep: Flag) -> Tree:
    """Return `value`, with its derivatives only if `keep` is true.

    Under `vmap`, that stops a failed lane's 0 × NaN from reaching a parameter that all lanes share.
    """

    def cut(leaf: Array) -> Array:
        return select(keep, leaf, jax.lax.stop_gradient(leaf)) if is_traced(leaf) else leaf

    return jax.tree.map(cut, value)


def interpolated(start: Tree, target: Tree, fraction: Scalar) -> Tree:
    """Return start + fraction·(target − start) for each leaf. At 1 it is exactly the target."""
    return jax.tree.map(lambda a, b: b + (1 - fraction) * (a - b), start, target)


def replaced(module: Tree, **fields: PyTree) -> Tree:
    """Return a copy of an equinox module with these fields changed, without running its checks."""
    new = object.__new__(type(module))
    vars(new).update(vars(module), **fields)
    return new


def substituted(
    leaves: Sequence[PyTree], places: Sequence[int], values: Sequence[PyTree]
) -> list[PyTree]:
    """Return a copy of a tree's `leaves`, with `values` at the indices `places`."""
    given = dict(zip(places, values, strict=True))
    return [given.get(k, leaf) for k, leaf in enumerate(leaves)]
