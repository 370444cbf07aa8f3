"""The checks of `coast`, which mission files and Python calls share. This does not import JAX."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from lyapjax.dynamics import names
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError

if TYPE_CHECKING:
    from lyapjax.compiling.arrays import Scalar

Check = Callable[[object, str], float]

KEYS = ("first_days", "last_days", "between_days", "every_days", "for_days", "offset_days")
MOST_COASTS = 500  # Each takes two of the shooting's arcs.


def _items(value: object) -> list[object] | None:
    """Return the items of a list or an array, or None for anything else."""
    is_listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return [*value] if is_listed and isinstance(value, Iterable) else None


def _pairs(given: object) -> list[list[object]]:
    """Return the pairs of `between_days`. One pair may stand alone."""
    listed = _items(given)
    if listed and all(_items(one) is None for one in listed):
        listed = [listed]
    pairs = [_items(one) or [] for one in listed or ()]
    if listed is None or any(len(pair) != 2 for pair in pairs):
        problem = f"must be pairs of days, such as [[20, 22.5]], got {given!r:.60}"
        raise InputError(problem, "coast.between_days")
    return pairs


def checked_keys(given: object, number: Callable[[object, Check, str], "Scalar"]) -> Record:
    """Return the keys of `coast` that are given. `number` applies a check to one number."""
    if not isinstance(given, Mapping):
        raise InputError(f"must hold keys from {', '.join(KEYS)}; got {given!r:.60}", "coast")
    keys: Record = {}
    for key, value in given.items():
        if key not in KEYS:
            raise InputError(f"is not a key; {names.suggestion(str(key), KEYS)}", f"coast.{key}")
        check = names.positive if key == "every_days" else names.days
        if value is not None and key == "between_days":
            keys[key] = [[number(x, check, f"coast.{key}") for x in own] for own in _pairs(value)]
        elif value is not None:
            keys[key] = number(value, check, f"coast.{key}")

    def is_less(first: object, second: object) -> bool:
        return isinstance(first, float) and isinstance(second, float) and first < second

    for start, stop in keys.get("between_days", ()):
        if is_less(stop, start):
            problem = f"has [{start:g}, {stop:g}], which ends before it starts"
            raise InputError(problem, "coast.between_days")
    for key, other in (KEYS[3:5], KEYS[4:2:-1], ("offset_days", "every_days")):
        if key in keys and other not in keys:
            raise InputError(f"is missing; add it, or remove {key}", f"coast.{other}")
    every, length = keys.get("every_days"), keys.get("for_days")
    if isinstance(every, float) and isinstance(length, float) and length >= every:
        problem = f"is {length:g} of every {every:g} days, so the coast covers the whole flight"
        raise InputError(problem, "coast.for_days")
    offset = keys.get("offset_days")
    if is_less(every, offset):
        raise InputError(f"must be at most every_days, {every:g}", "coast.offset_days")
    return keys


def merged_spans(keys: Record, days: float) -> Float[np.ndarray, "spans 2"]:
    """Return the days on which each forced coast starts and stops, in a flight of so many days."""
    spans = [[0.0, keys.get("first_days", 0.0)], [days - keys.get("last_days", 0.0), days]]
    spans += map(list, keys.get("between_days", []))
    if length := keys.get("for_days"):
        if (count := days / keys["every_days"]) > MOST_COASTS:
            problem = f"makes {count:.0f} coasts, and the limit is {MOST_COASTS}"
            raise InputError(f"{problem}; give a duty_cycle instead", "coast.every_days")
        stops = keys["every_days"] * np.arange(1, count + 2) - keys.get("offset_days", 0.0)
        spans += np.column_stack([stops - length, stops]).tolist()
    merged: list[list[float]] = []
    for start, stop in sorted(np.clip(spans, 0, days).tolist()):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(stop, merged[-1][1])
        elif stop > start:
            merged.append([start, stop])
    return np.reshape(merged, (-1, 2))


def coasting_days(keys: Record, days: float) -> float:
    """Return the total length of the forced coasts, in a flight of so many days."""
    return float(np.diff(merged_spans(keys, days)).sum())


def expect_time_to_thrust(keys: Record, days: float) -> None:
    """Raise `InputError` if the forced coasts leave nothing of a flight of so many days."""
    if coasting_days(keys, days) >= days * (1 - 1e-9):
        problem = f"covers the whole flight of {days:.6g} days, so the engine could never be on"
        raise InputError(f"{problem}; shorten it, or allow more time", "coast")
