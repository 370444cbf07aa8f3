"""Checks on the arguments of public functions, which may be traced."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Scalar, States, floats, is_traced
from lyapjax.dynamics.ranges import number_or_range
from lyapjax.errors import InputError


def checked(value: object, check: Callable[[object, str], float], key: str) -> Scalar:
    """Return `check(value, key)`. A traced value cannot be inspected, so it passes."""
    return floats(value) if is_traced(value) else check(value, key)


def checked_range(value: object, check: Callable[[object, str], float], key: str) -> Scalar:
    """Return a checked number, or an array of the two bounds of a range. A traced one passes."""
    if is_traced(value):
        return floats(value)
    found = number_or_range(value, key, check)
    return np.array(found) if isinstance(found, tuple) else found


def expect(value: object, kind: type, key: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"must be a lyapjax.{kind.__name__}, got {value!r:.60}", key)


def as_states(given: object, key: str) -> States:
    states = floats(given, key)
    if states.shape[-1:] != (6,):
        raise InputError(f"a state is (x, y, z, vx, vy, vz); got shape {states.shape}", key)
    return states


def is_plain(value: PyTree) -> bool:
    """Return whether every leaf is one known number: not traced, and not a batch."""
    leaves = jax.tree.leaves(value)
    return not is_traced(value) and all(getattr(leaf, "shape", ()) == () for leaf in leaves)


def stored_array(value: object, *shape: int) -> np.ndarray:
    """Return numbers from a result file. Raise `ValueError` unless finite and of this shape."""
    array = np.array(value, float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"expected finite numbers of shape {shape}")
    return array
