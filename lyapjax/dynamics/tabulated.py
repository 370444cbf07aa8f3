"""An object's path as a file gives it, in segments. This module does not import JAX."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.dynamics.epochs import Epoch, for_people
from lyapjax.dynamics.interpolation import Indices, Seconds, StatesKm, StateTable

SLACK_S = 1e-5  # Files give dates to a microsecond, and their first and last must count as inside.


class Segment(NamedTuple):
    """A part of a trajectory, from `start` to `stop`, about the body with the NAIF number `centre`.

    `states` gives km and km/s on ICRF axes. Times are seconds of TDB since the file's origin. If
    the states are interpolated, `table_about` gives the rows about a time. The path is smooth
    between its `breaks`.
    """

    centre: int
    start: float
    stop: float
    states: Callable[[Seconds], StatesKm]
    table_about: Callable[[float], StateTable | None]
    breaks: Seconds = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """An object's trajectory as `segments`, of which the later counts where two overlap.

    Times count from `origin`, which is a whole second of TDB past J2000. `warnings` are of the file
    as a whole.
    """

    name: str
    origin: float
    segments: Sequence[Segment]
    warnings: tuple[str, ...] = ()

    @cached_property
    def _edges_and_owners(self) -> tuple[Seconds, Indices]:
        """The times at which a segment starts or stops, and which one counts about each, or −1.

        The owner of edge k is at 2k + 1, with those of the times before and after beside it.
        """
        limits = np.array([(one.start, one.stop) for one in self.segments])
        edges = np.unique(limits)
        owners = np.full(2 * len(edges) + 1, -1)
        for number, (first, last) in enumerate(2 * np.searchsorted(edges, limits) + 1):
            owners[first : last + 1] = number
        return edges, owners

    def _owners(self, seconds: Seconds) -> Indices:
        edges, owners = self._edges_and_owners
        return owners[np.searchsorted(edges, seconds) + np.searchsorted(edges, seconds, "right")]

    def segment_at(self, seconds: float) -> Segment | None:
        owners = self._owners(seconds + SLACK_S * np.array([0, -1, 1]))
        return next((self.segments[number] for number in owners if number >= 0), None)

    @cached_property
    def spans(self) -> Float[np.ndarray, "spans 2"]:
        """The intervals of time that are covered, in order. Each lies within one segment."""
        edges, owners = self._edges_and_owners
        return np.column_stack([edges[:-1], edges[1:]])[owners[2:-1:2] >= 0]

    @cached_property
    def breaks(self) -> Seconds:
        return np.unique(np.concatenate([one.breaks for one in self.segments]))

    def at(self, seconds: Seconds) -> tuple[StatesKm, Indices]:
        """Return the states, which are NaN outside the segments, and the centre of each."""
        owners, states = self._owners(seconds), np.full((len(seconds), 6), np.nan)
        order, centres = np.argsort(owners), np.full(len(seconds), self.segments[0].centre)
        for own in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            if len(own) and (number := owners[own[0]]) >= 0:
                segment = self.segments[number]
                states[own], centres[own] = segment.states(seconds[own]), segment.centre
        return states, centres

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
