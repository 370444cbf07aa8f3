"""Forced coasts: the times at which the engine must be off. Pure."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from lyapjax.compiling.arrays import (
    Array,
    Flag,
    Row,
    Scalar,
    Vector,
    array_module,
    frozen,
    is_traced,
    select,
)
from lyapjax.dynamics.arguments import checked
from lyapjax.dynamics.names import Record
from lyapjax.propulsion.coast_keys import MOST_COASTS, checked_keys

LAST_EDGE = 1  # The code of the edge at which the last coast starts.
FIRST_SPAN = 2  # The code of the edge at which the first span of `between_days` starts.
INSTANT = 1e-8  # In days. Edges that lie closer are one.


class Edges(NamedTuple):
    """The starts and the stops of coasts, in order of their `days`, each with its code.

    `bars` is +1 where thrust becomes forbidden and −1 where it is allowed again. It is 0 for an
    edge within another coast or outside the flight. Unless the list `is_whole`, it stops early.
    """

    days: Vector
    codes: Vector
    bars: Vector
    is_whole: Flag


class Coast(NamedTuple):
    """The keys of a mission's `coast`, in days since the departure. A coast may be empty.

    An edge has a code. It is 0 for the stop of the first coast, 1 for the start of the last, 2 and
    up for the numbers of `between_days`, and −1 and down for those that recur.
    """

    first_days: Scalar = 0.0
    last_days: Scalar = 0.0
    between_days: Float[Array, "spans 2"] = np.zeros((4, 2))
    every_days: Scalar = 1.0
    for_days: Scalar = 0.0
    offset_days: Scalar = 0.0

    @classmethod
    def of(cls, given: object) -> Self:
        """Return the coasts that a mapping of these keys gives. Its numbers may be traced."""
        keys = checked_keys(given, checked)
        pairs = keys.pop("between_days", [])
        spans = array_module(pairs).asarray(pairs, float).reshape(-1, 2)
        # With a few empty spans, most missions share one kernel.
        return cls(**keys, between_days=spans).padded(4 * max(-(-len(pairs) // 4), 1))

    def padded(self, count: int) -> Self:
        """Return the coasts with empty spans added, to make at least `count`."""
        spans = self.between_days
        more = (0, max(count - len(spans), 0)), (0, 0)
        return self._replace(between_days=array_module(spans).pad(spans, more))

    def record(self) -> Record:
        """Return the keys of the coasts that are not empty."""
        spans = np.asarray(self.between_days)
        keys = {key: np.asarray(value).tolist() for key, value in self._asdict().items()}
        keys["between_days"] = spans[spans[:, 1] > spans[:, 0]].tolist()
        for key in ("every_days", "offset_days"):
            keys[key] *= bool(self.for_days)
        return {key: value for key, value in keys.items() if value}

    def leading_to(self, target: Self) -> Self:
        """Return these coasts in the target's form. An empty one lies where the target's is."""
        xp = array_module(self, frozen(target))
        other = frozen(target.padded(len(self.between_days)))
        spans = self.padded(len(other.between_days)).between_days
        middles = other.between_days.mean(axis=1, keepdims=True)
        return self._replace(
            between_days=xp.where(spans[:, 1:] > spans[:, :1], spans, middles),
            every_days=xp.where(self.for_days > 0, self.every_days, other.every_days),
            offset_days=xp.where(self.for_days > 0, self.offset_days, other.offset_days),
        )

    def later(self, days: Scalar) -> Self:
        """Return what is left of the coasts after so many days, counted from then."""
        xp = array_module(self, days)
        return self._replace(
            first_days=xp.maximum(self.first_days - days, 0.0),
            between_days=xp.maximum(self.between_days - days, 0.0),
            offset_days=(self.offset_days + days) % self.every_days,
        )

    def joined(self, other: Self) -> Self:
        """Return both sets of coasts together. If both recur, only the other's do."""
        xp, spans = array_module(self, other), other.between_days
        recurring = type(self)(0.0, 0.0, spans, *select(other.for_days > 0, other[3:], self[3:]))
        is_empty = not is_traced(spans) and not spans.any()
        return recurring._replace(
            first_days=xp.maximum(self.first_days, other.first_days),
            last_days=xp.maximum(self.last_days, other.last_days),
            between_days=xp.concatenate([self.between_days, spans[: 0 if is_empty else None]]),
        )

    def bars(self, days: Row, final_days: Scalar) -> Bool[Array, "*batch"]:
        """Return whether thrust is forbidden on these days, in a flight of `final_days`."""
        days = array_module(self, days).asarray(days)
        starts, stops = self.between_days.T.reshape(2, -1, *[1] * days.ndim)
        is_listed = ((days[None] > starts) & (days[None] < stops)).any(axis=0)
        is_outer = (days < self.first_days) | (days > final_days - self.last_days)
        within = (days + self.offset_days) % self.every_days
        return is_listed | is_outer | (within > self.every_days - self.for_days)

    def days_of(self, codes: Vector, final_days: Scalar) -> Vector:
        """Return the days of the edges with these codes."""
        xp = array_module(self, codes, final_days)
        outer = xp.stack([xp.asarray(self.first_days), xp.asarray(final_days - self.last_days)])
        listed, k = xp.append(outer, self.between_days), -1 - frozen(codes).astype(int)
        recurring = (k // 2 + 1) * self.every_days - (1 - k % 2) * self.for_days - self.offset_days
        return xp.where(k < 0, listed[xp.clip(-1 - k, 0, len(listed) - 1)], recurring)

    def edges(self, final_days: Scalar, traced_count: int) -> Edges:
        """Return the edges. Under a trace, only `traced_count` recurring coasts are listed."""
        xp = array_module(self, final_days)
        spans = xp.nan_to_num((final_days + self.offset_days) / self.every_days)
        needed = xp.where(self.for_days > 0, spans, 0.0)
        count = traced_count if xp is not np else int(np.ceil(min(needed, 4 * MOST_COASTS)))
        listed = self.between_days.size
        codes = np.append(np.arange(2 + listed), -1 - np.arange(2 * count)).astype(float)
        ways = np.append([-1.0, 1.0], np.tile([1.0, -1.0], listed // 2 + count))
        days = self.days_of(codes, final_days)
        before, after = (1.0 * self.bars(days + h, final_days) for h in (-INSTANT, INSTANT))
        is_edge = (after - before == ways) & (days > INSTANT) & (days < final_days - INSTANT)
        order = xp.argsort(xp.where(is_edge, days, np.inf), stable=True)
        days, codes, bars = (xp.asarray(own)[order] for own in (days, codes, is_edge * ways))
        is_new = xp.append(True, xp.diff(days) > INSTANT)
        return Edges(days, codes, bars * is_new, needed <= count)

    def bars_the_start(self, final_days: Scalar) -> Flag:
        """Return whether thrust is forbidden just after the departure."""
        return self.bars(2 * INSTANT, final_days)
