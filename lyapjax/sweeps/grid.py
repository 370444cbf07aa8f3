"""The cases of a sweep, and the tiles of neighbours in which they are solved.

This module does not import JAX.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from lyapjax.dynamics import flight_times, names
from lyapjax.errors import InputError
from lyapjax.files.key_types import number_of
from lyapjax.files.mission import Mission, validated, with_values
from lyapjax.files.schema import MissionKeys

MOST_CASES = 1_000_000

Index = tuple[int, ...]


class Grid(NamedTuple):
    """A sweep's cases. `axes` has each swept key's values, and the last key changes fastest."""

    mission: Mission
    axes: dict[str, list[float]]

    @property
    def shape(self) -> Index:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def number(self, index: Index) -> int:
        return int(np.ravel_multi_index(index, self.shape))

    def index_of(self, number: int) -> Index:
        return tuple(map(int, np.unravel_index(number, self.shape)))

    def values(self, index: Index) -> dict[str, float]:
        return {key: values[k] for (key, values), k in zip(self.axes.items(), index, strict=True)}

    def case(self, index: Index) -> Mission:
        return self.with_values(self.values(index))

    def with_values(self, values: Mapping[str, object]) -> Mission:
        single = dict.fromkeys(("sweep", "sweep_start"))
        given = with_values({**self.mission.given, **single}, {**values, **single})
        return Mission(given, validated(MissionKeys, given), self.mission.source)

    @property
    def time_axis(self) -> str | None:
        return next((key for key in self.axes if key.startswith("time_of_flight")), None)

    @property
    def searches_each_case(self) -> bool:
        """Whether every case needs its own search, and cannot be continued from a neighbour.

        That holds for a range of times, as the best time in it differs from case to case. It holds
        for a free date too.
        """
        keys = self.mission.keys
        is_range = keys.has_range_of_times and self.time_axis not in (
            "time_of_flight",
            "time_of_flight_days",
        )
        is_free = keys.free_date_key not in (None, *self.axes)
        return (
            keys.sweep_start == "search"
            or is_free
            or (is_range and not keys.minimised.has_free_time)
        )

    def is_continuous(self, key: str) -> bool:
        """Return whether a solution can be continued in this key. Other keys steer the search."""
        keys, first = self.mission.keys, key.split(".")[0]
        timed = any(
            name.startswith(flight_times.KEYS)
            for name in (*self.axes, *keys.model_dump(exclude_none=True))
        )
        steers = first in ("route", "effort", "time_limit_s") or key.endswith((".row", ".member"))
        steers |= key.startswith("model.gravity")
        if steers or self.searches_each_case:
            return False
        if keys.minimised.has_free_time:
            return not first.startswith("time_of_flight")
        # With no time given, that depends on the route.
        return timed or first in ("spacecraft", "least_altitude_km")

    def tile_shape(self, cases: int) -> Index:
        """Return the shape of a tile, as near to a cube of `cases` as the grid allows."""
        limits = [
            n if self.is_continuous(key) else 1
            for key, n in zip(self.axes, self.shape, strict=True)
        ]
        sides = [1] * len(limits)
        while growing := [
            k
            for k, side in enumerate(sides)
            if side < limits[k] and math.prod(sides) // side * min(2 * side, limits[k]) <= cases
        ]:
            k = min(growing, key=lambda k: sides[k])
            sides[k] = min(2 * sides[k], limits[k])
        return tuple(sides)

    def tiles(self, tile_shape: Index) -> Iterator[list[Index]]:
        """Yield the indices of the cases in each tile."""
        pairs = list(zip(self.shape, tile_shape, strict=True))
        for corner in product(*(range(0, n, side) for n, side in pairs)):
            spans = (range(k, min(k + side, n)) for k, (n, side) in zip(corner, pairs, strict=True))
            yield list(product(*spans))


def _axis(given: object) -> list[float]:
    if isinstance(given, list) and given:
        return [names.finite(number_of(value), "") for value in given]
    if not isinstance(given, dict) or not given:
        raise InputError("must be a list of numbers, or {from: 1, to: 2, count: 11}")
    for key in given.keys() - {"from", "to", "count"}:
        raise InputError(f"is not a key; {names.suggestion(key, ('from', 'to', 'count'))}", key)
    first, last = (names.finite(number_of(given.get(key)), key) for key in ("from", "to"))
    count = names.whole(number_of(given.get("count")), "count", 1, MOST_CASES)
    # Twelve digits turn 0.30000000000000004 back into what was meant.
    digits = 15 if abs(last - first) < 1e-6 * count * abs(first) else 12
    inner = [float(f"{value:.{digits}g}") for value in np.linspace(first, last, count)[1:-1]]
    return [first, *inner, last][:count]


def grid_of(mission: Mission) -> Grid:
    """Return a mission's grid, after checking the least and the greatest value of each key."""
    source, axes = mission.source, {}
    with source.blamed("sweep"):
        if not mission.keys.sweep:
            raise InputError("is missing; add, say, sweep: {spacecraft.thrust_n: [0.2, 0.3]}")
    for key, given in mission.keys.sweep.items():
        with source.blamed(f"sweep.{key}"):
            if key.startswith("analysis."):
                raise InputError("does not change the transfer; run each value with --set")
            axes[key] = _axis(given)
            if (size := math.prod(map(len, axes.values()))) > MOST_CASES:
                raise InputError(
                    f"makes {size} cases, and the limit is {MOST_CASES}; split the sweep"
                )
    grid = Grid(mission, axes)
    for key, values in axes.items():
        with source.blamed(f"sweep.{key}"):
            for value in (min(values), max(values)):
                try:
                    validated(MissionKeys, with_values(mission.given, {key: value}))
                except InputError as error:
                    raise InputError(error.problem if error.key == key else str(error)) from None
    with source.blamed("sweep"):
        grid.case((0,) * len(axes))
    with source.blamed("sweep_start"):
        has_front = (
            grid.time_axis
            and "." not in grid.time_axis
            and not mission.keys.minimised.has_free_time
        )
        if mission.keys.sweep_start == "front" and not has_front:
            raise InputError("can be front only if the time of flight is swept, for energy or fuel")
    return grid
