"""Helpers for code that runs both on plain values and under a JAX transformation."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from lyapjax.errors import InputError

# In the solver's own records: NumPy's in the search, and JAX's in a kernel.
if TYPE_CHECKING:
    AnyArray = Any
else:
    AnyArray = jax.Array | np.ndarray


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def array_module(*values: Any) -> Any:
    """`jax.numpy` for traced values, else NumPy: JAX would compile each operation on its own."""
    return jnp if is_traced(*values) else np


def floats(value: Any, key: str = "") -> Any:
    """`value` as a float64 array: NumPy's unless it is traced."""
    if isinstance(value, float) or (type(value) is np.ndarray and value.dtype == np.float64):
        return np.asarray(value)
    try:
        if not is_traced(value) and np.asarray(value).dtype.kind not in "iuf":
            raise TypeError
        return array_module(value).asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"expected real numbers, got {value!r:.60}", key) from None


def to_jax(value: Any) -> Any:
    """The arrays of `value` as JAX arrays, which users can rely on not to change."""
    return value if is_traced(value) else jax.device_put(value)


def frozen(value: Any) -> Any:
    """`value` with no derivatives: as NumPy arrays, unless `jit` or `vmap` hides its numbers."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), value)


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`where` over two trees of one structure."""
    xp = array_module(condition, if_true, if_false)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)
