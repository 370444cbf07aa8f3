"""A number that a mission may leave free between two bounds. This module does not import JAX."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from lyapjax.errors import InputError

Range: TypeAlias = tuple[float, float]

_ON_BOUND = 1e-9  # As a share of the range.


def is_range(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def pair_of(value: object, key: str, wanted: str) -> tuple[object, object]:
    """Return the two ends of a range. `wanted` says in an error what the key takes."""
    pair = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"must be {wanted}; got {value!r:.60}", key)
    return pair[0], pair[1]


def number_or_range(
    value: object, key: str, check: Callable[[object, str], float]
) -> float | Range:
    """Return a checked number, or the two bounds of a range. Equal bounds are one number."""
    if not is_range(value):
        return check(value, key)
    pair = pair_of(value, key, "a number, or its least and its greatest value")
    low, high = check(pair[0], key), check(pair[1], key)
    if low > high:
        raise InputError(f"is a range given backward; write it as [{high:g}, {low:g}]", key)
    return low if low == high else (low, high)


def bounds_of(value: float | Range) -> Range:
    """Return the least and the greatest value, which for one number are the same."""
    low, high = value if isinstance(value, list | tuple) else (value, value)
    return float(low), float(high)


class FreeParameter(NamedTuple):
    """The `value` that a transfer took for the mission's `key`, within its `bounds`.

    `slope` is that of the cost, for one unit of the key. `status` is "zero slope", "lower bound"
    or "upper bound"; or "not settled", if the descent in a date or a time stopped short.
    """

    key: str
    value: float
    bounds: Range
    slope: float
    status: str

    @classmethod
    def at(cls, key: str, value: float, bounds: Range, slope: float) -> "FreeParameter":
        share = (value - bounds[0]) / (bounds[1] - bounds[0])
        on_bound = "lower bound" if share < 0.5 else "upper bound"
        status = "zero slope" if _ON_BOUND < share < 1 - _ON_BOUND else on_bound
        return cls(key, value, bounds, slope, status)
