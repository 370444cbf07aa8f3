"""An impulsive flight as coasts between nodes, and the defects at those nodes.

The defect in velocity at a node is its impulse. The first node follows the departure, and the
arrival follows the last coast, so n coasts have n + 1 defects. All flights of a batch share one
model: a later date is a later time of departure in it.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Flag, Vector
from lyapjax.compiling.kernels import Kernel
from lyapjax.direct.impulsive.coasts import Points, Space, coasted
from lyapjax.dynamics.model import Model
from lyapjax.ends.elements import within
from lyapjax.ends.end import End
from lyapjax.indirect.problem import PatchPoints
from lyapjax.propulsion.coast import Coast

_CHUNK = 32
_TOLERANCE = 1e-10
_BARRED_PRICE = 100.0  # The added weight of Δv deep within a forced coast.
_EDGE_WIDTH = 0.005  # The greatest width of a forced coast's edge, over the time of flight.


class Window(NamedTuple):
    """The bounds on the time of the departure, and on the time of flight.

    With `holds_arrival`, the second pair bounds the time of the arrival instead.
    """

    departures: Float[np.ndarray, " 2"]
    durations: Float[np.ndarray, " 2"]
    holds_arrival: Flag

    def times(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the times of the departure and the arrival, for their two parameters."""
        start = within(self.departures, first)
        return start, within(self.durations, second) + start * (1 - 1.0 * self.holds_arrival)


class Transcription(NamedTuple):
    """What the flights of a batch share. `speed` is typical of the system; `tol` is the flow's."""

    space: Space
    ends: tuple[End, End]
    window: Window
    coast: Coast | None
    speed: float
    tol: float = _TOLERANCE

    @property
    def parameter_count(self) -> int:
        """The parameters are those of the two ends, and then those of the two times."""
        return self.ends[0].count + self.ends[1].count + 2

    @property
    def edge_width(self) -> float:
        """The time over which the price of an impulse rises, at the edge of a forced coast."""
        own, unit = self.coast or Coast(), float(self.space.model.system.time_days)
        spans = [own.first_days, own.last_days, own.for_days, *np.diff(own.between_days).flat]
        return float(
            min([_EDGE_WIDTH * self.window.durations[1], *(x / unit / 8 for x in spans if x)])
        )


class Flights(NamedTuple):
    """A batch of flights. Each has `nodes`, from which coasts of these Sundman `lengths` start.

    `multipliers` are those of the defects. At a solution they are the costate, and then −H.
    `damping` is that of the next step, and `costs` are Σ|Δv| with a penalty on the other defects.
    """

    nodes: Float[np.ndarray, "flights n 7"]
    lengths: Float[np.ndarray, "flights n"]
    parameters: Float[np.ndarray, "flights count"]
    patch_points: PatchPoints
    multipliers: Float[np.ndarray, "flights n+1 7"]
    damping: Float[np.ndarray, " flights"]
    costs: Float[np.ndarray, " flights"]

    def taken(self, which: np.ndarray | int | slice) -> Self:
        return jax.tree.map(lambda column: column[which], self)


def _outer_points(
    model: Model, ends: tuple[End, End], window: Window, patches: PatchPoints, parameters: Vector
) -> Float[Array, "2 7"]:
    times, points = window.times(*parameters[-2:]), []
    owns = parameters[: ends[0].count], parameters[ends[0].count : -2]
    for end, patch, time, own in zip(ends, patches, times, owns, strict=True):
        state = end.state_in(model, time if model.is_dated else time - times[0], own)
        if patch is not None:
            # With no reference orbit yet, velocities scale by Kepler's third law.
            rough = state * np.repeat([0, 1], 3) * (model.frame.scale(time) ** -1.5 - 1)
            state += jnp.where(patch.fourier.any(), patch.offset(model, time, own[0], 1.0), rough)
        points.append(jnp.append(state, time))
    return jnp.stack(points)


@Kernel
def _outer_chunk(
    model: Model, ends: tuple[End, End], window: Window, patches: PatchPoints, parameters: Array
) -> tuple[Array, Array]:
    def one(patches: PatchPoints, parameters: Vector) -> tuple[Array, Array]:
        points = partial(_outer_points, model, ends, window, patches)
        return jax.jacfwd(lambda own: (points(own),) * 2, has_aux=True)(parameters)[::-1]

    return jax.vmap(one)(patches, parameters)


def outer_points(
    problem: Transcription, patches: PatchPoints, parameters: np.ndarray, rows: np.ndarray | None
) -> tuple[Float[np.ndarray, "flights 2 7"], Float[np.ndarray, "flights 2 7 count"]]:
    """Return each departure and arrival, and their slopes in the parameters.

    `rows` gives each flight's row of the `patches`, if that is not its own.
    """
    count, parts = len(parameters), []
    for first in range(0, count, _CHUNK):
        own = np.arange(first, first + _CHUNK).clip(max=count - 1)
        at = own if rows is None else rows[own]
        chunk = jax.tree.map(lambda column, at=at: column[at], patches), parameters[own]
        parts.append(_outer_chunk(problem.space.model, problem.ends, problem.window, *chunk))
    points, slopes = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
    return points, slopes


def stacked(patches: PatchPoints, count: int) -> PatchPoints:
    """Return these patch points once for each of `count` flights."""
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf, float)[None], count, 0), patches)


class Flown(NamedTuple):
    """The points `before` and `after` each defect, the ends' `slopes`, and the arcs' `heights`."""

    before: Points
    after: Points
    slopes: Float[np.ndarray, "flights 2 7 count"]
    heights: Float[np.ndarray, "flights n"]

    @property
    def defects(self) -> Points:
        return self.after - self.before

    @property
    def impulses(self) -> Float[np.ndarray, "flights n+1"]:
        return np.linalg.norm(self.defects[..., 3:6], axis=-1)

    def taken(self, which: np.ndarray | int) -> "Flown":
        return Flown(*(part[which] for part in self))


def flown(problem: Transcription, flights: Flights) -> Flown:
    """Propagate every coast, and return the points on the two sides of each defect."""
    outer, slopes = outer_points(problem, flights.patch_points, flights.parameters, None)
    coasts = coasted(problem.space, flights.nodes, flights.lengths, problem.tol)
    before = np.concatenate([outer[:, :1], coasts.ends], axis=1)
    after = np.concatenate([flights.nodes, outer[:, 1:]], axis=1)
    return Flown(before, after, slopes, coasts.heights)


def depths(coast: Coast, days: np.ndarray, final_days: np.ndarray) -> np.ndarray:
    """Return how far each day lies within a forced coast, or else 0."""
    left = coast.every_days - days % coast.every_days
    inside = [
        coast.first_days - days if coast.first_days else 0 * days,
        days - final_days + coast.last_days if coast.last_days else 0 * days,
        np.minimum(left, coast.for_days - left),
        *(np.minimum(days - start, stop - days) for start, stop in coast.between_days),
    ]
    return np.max(inside, axis=0).clip(0)


def prices(problem: Transcription, times: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Array:
    """Return the weight of an impulse at each time, which rises smoothly into a forced coast."""
    if (coast := problem.coast) is None:
        return np.ones(times.shape)
    unit = float(problem.space.model.system.time_days)
    inside = depths(coast, (times - start) * unit, (stop - start) * unit) / unit
    ratio = (inside / problem.edge_width) ** 2
    return 1 + _BARRED_PRICE * ratio / (4 + ratio)


def resampled(
    space: Space, nodes: Points, lengths: np.ndarray, kept: np.ndarray, count: int
) -> tuple[Points, np.ndarray]:
    """Return `count` nodes and their lengths along each flight, evenly in Sundman time.

    The nodes that are `kept` stay, as an impulse between two nodes would be a defect in position.
    """
    places, starts, steps = np.cumsum(lengths, axis=1) - lengths, [], []
    for own, length, marks in zip(places, lengths.sum(axis=1), kept, strict=True):
        edges = np.unique([0.0, *own[marks & (own < length)][: count // 2], length])
        shares = np.ones(len(edges) - 1, int)
        for _ in range(count - len(shares)):
            shares[np.argmax(np.diff(edges) / shares)] += 1
        at = np.interp(np.arange(count + 1), np.append(0, np.cumsum(shares)), edges)
        starts.append(np.searchsorted(own, at[:-1] + 1e-12, side="right") - 1)
        steps.append(at)
    rows, index, at = np.arange(len(nodes))[:, None], np.array(starts), np.array(steps)
    moved = coasted(space, nodes[rows, index], at[:, :-1] - places[rows, index], _TOLERANCE)
    return moved.ends, np.diff(at, axis=1)
