"""An object's path as a file gives it: segments of states, and the rule between them.

This module does not import JAX.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from lyapjax.dynamics.epochs import Epoch, for_people

Seconds: TypeAlias = Float[np.ndarray, " n"]
StatesKm: TypeAlias = Float[np.ndarray, "n 6"]

SLACK_S = 1e-5  # Files give dates to a microsecond, and their first and last must count as inside.


def _newton_form(
    knots: Float[np.ndarray, "n k"], table: Float[np.ndarray, "n k columns"], done: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the value and the slope at 0 of an interpolating polynomial in Newton's form.

    `table` holds divided differences up to the order `done`, and is completed in place.
    """
    count = knots.shape[1]
    for order in range(done + 1, count):
        gaps = knots[:, order:] - knots[:, :-order]
        table[:, order:] = (table[:, order:] - table[:, order - 1 : -1]) / gaps[..., None]
    value, slope = table[:, -1], np.zeros_like(table[:, -1])
    for k in range(count - 2, -1, -1):
        value, slope = table[:, k] - knots[:, k, None] * value, value - knots[:, k, None] * slope
    return value, slope


def interpolate(
    times: Seconds, states: StatesKm, is_hermite: bool, degree: int, at: Seconds
) -> StatesKm:
    """Return the states at the times `at`, by local Hermite or Lagrange interpolation."""
    count = min(max((degree + 2) // 2 if is_hermite else degree + 1, 2), len(times))
    first = (np.searchsorted(times, at, "right") - count // 2).clip(0, len(times) - count)
    window = first[:, None] + np.arange(count)[None]
    knots, samples = times[window] - at[:, None], states[window]
    if not is_hermite:
        return _newton_form(knots, samples, 0)[0]
    table = np.empty((len(at), 2 * count, 3))
    table[:, 0], table[:, 1::2] = samples[:, 0, :3], samples[..., 3:]
    table[:, 2::2] = np.diff(samples[..., :3], axis=1) / np.diff(knots)[..., None]
    return np.concatenate(_newton_form(np.repeat(knots, 2, axis=1), table, 1), axis=1)


class Segment(NamedTuple):
    """A part of a trajectory, from `start` to `stop`, about the body with the NAIF number `centre`.

    `states` gives km and km/s on ICRF axes. Times are seconds of TDB since the file's origin. The
    path is smooth between its `breaks`.
    """

    centre: int
    start: float
    stop: float
    states: Callable[[Seconds], StatesKm]
    breaks: Seconds = np.zeros(0)

    def shifted(self, by: float) -> "Segment":
        """Return the segment with its times counted from an origin that is `by` seconds earlier."""
        span = self.start + by, self.stop + by
        return Segment(self.centre, *span, lambda at: self.states(at - by), self.breaks + by)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """An object's trajectory as `segments`, of which the later counts where two overlap.

    Times count from `origin`, which is a whole second of TDB past J2000.
    """

    name: str
    origin: float
    segments: Sequence[Segment]

    def _owners(self, seconds: Seconds) -> Int[np.ndarray, " n"]:
        owners = np.full(len(seconds), -1)
        for number, segment in enumerate(self.segments):
            owners[(segment.start <= seconds) & (seconds <= segment.stop)] = number
        return owners

    @cached_property
    def spans(self) -> Float[np.ndarray, "spans 2"]:
        """The intervals of time that are covered, in order. Each lies within one segment."""
        spans = np.array([*pairwise(np.unique([one[1:3] for one in self.segments]))])
        return spans[self._owners(spans.mean(axis=1)) >= 0]

    @cached_property
    def breaks(self) -> Seconds:
        return np.unique(np.concatenate([one.breaks for one in self.segments]))

    def at(self, seconds: Seconds) -> tuple[StatesKm, Int[np.ndarray, " n"]]:
        """Return the states, which are NaN outside the segments, and the centre of each."""
        owners, states = self._owners(seconds), np.full((len(seconds), 6), np.nan)
        for number in np.unique(owners[owners >= 0]):
            states[owners == number] = self.segments[number].states(seconds[owners == number])
        return states, np.array([one.centre for one in self.segments])[owners]

    def coverage(self, seconds: float) -> str:
        """Return in words what the file covers, or its gap, for a time that it does not cover."""
        starts, stops = self.spans.T
        is_gap = starts[0] < seconds < stops[-1]
        edges = (
            (stops[stops < seconds][-1], starts[starts > seconds][0])
            if is_gap
            else self.spans.flat[[0, -1]]
        )
        first, last = (for_people(Epoch(self.origin, edge)) for edge in edges)
        return f"the file {'has a gap from' if is_gap else 'covers only'} {first} to {last}"
