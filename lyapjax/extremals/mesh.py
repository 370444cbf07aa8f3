"""Laying nodes along a path, evenly in regularised time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from lyapjax.compiling.arrays import Array, Vector, array_module
from lyapjax.errors import InputError
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import LENGTH, NODE_WIDTH, POINT, TIME, Points
from lyapjax.extremals.hamiltonian import SMOOTH
from lyapjax.extremals.problem import EndRules, Problem, no_touches, split
from lyapjax.extremals.solving import Shot, solve
from lyapjax.models.model import Model
from lyapjax.orbits.propagation import TIGHT

# The first columns of a node, six at least, at each of some times.
Flight: TypeAlias = Callable[[np.ndarray], Float[Array, "times columns"]]

# Each count compiles its own kernel. Both the arcs and the nodes all but fill vector registers.
ARC_COUNTS = (30, 62, 126, 254, 510, 1022, 2046)
_LONGEST_ARC = 1.6  # In regularised time. An error grows about tenfold along such an arc.
NEAR_LIMIT = 1.03  # A closest approach within this factor of its limit gets a node of its own.


class Segments(NamedTuple):
    """The stretches of a flight between `cuts`, which run from 0 to its end.

    `touches` marks, for each body, the stretches that end at a closest approach to it.
    """

    cuts: np.ndarray
    modes: np.ndarray
    touches: Bool[np.ndarray, "2 segments"]

    @classmethod
    def smooth(cls, *cuts: float) -> Self:
        return cls(np.array([0.0, *cuts]), np.full(len(cuts), SMOOTH), no_touches(len(cuts)))

    def touching(self, bodies: Sequence[int] | np.ndarray, times: Vector) -> Self:
        """With a closest approach to each of `bodies` at each of `times`."""
        cuts = np.union1d(self.cuts, times)
        touches = no_touches(len(cuts) - 1)
        touches[np.asarray(bodies, int), np.searchsorted(cuts, times) - 1] = True
        return type(self)(cuts, self.modes[np.searchsorted(self.cuts, cuts[1:]) - 1], touches)


def regularised_clock(path: Flight, duration: float, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Times along a path, and the regularised time at each. Round two resolves close passes."""
    times = np.linspace(0, duration, 1024 * int(1 + duration / 25))
    for _ in range(2):
        pace = model.pace(times, path(times).T[:3])
        clock = np.concatenate([[0.0], np.cumsum(2 * np.diff(times) / (pace[1:] + pace[:-1]))])
        known, times = times, np.interp(np.linspace(0, clock[-1], len(times)), clock, times)
    return known, clock


def _share_arcs(lengths: Vector, total: int | None = None) -> Int[np.ndarray, " segments"]:
    """How many arcs each segment gets: about equally long, and enough unless `total` is given."""
    needed = np.ceil(lengths / _LONGEST_ARC).clip(1).sum()
    if not needed <= ARC_COUNTS[-1]:
        problem = f"needs {needed:.0f} shooting arcs, and the limit is {ARC_COUNTS[-1]}; shorten it"
        raise InputError(problem, "time_of_flight")
    counts = np.ones(len(lengths), int)
    for _ in range((total or next(count for count in ARC_COUNTS if count >= needed)) - len(counts)):
        counts[np.argmax(lengths / counts)] += 1
    return counts


def _laid(
    problem: Problem, parameters: Vector, segments: Segments, points_at: Flight, total: int | None
) -> Shot:
    """A guess at `problem` on new arcs. Here `segments` and `points_at` go by regularised time."""
    marks, modes, touches = segments
    counts = _share_arcs(np.diff(marks), total)
    lengths, last_arcs = np.repeat(np.diff(marks) / counts, counts), np.cumsum(counts) - 1
    clock = np.append(0.0, np.cumsum(lengths))
    clock[last_arcs + 1] = marks[1:]
    nodes, points = np.zeros((len(clock), NODE_WIDTH)), points_at(clock)
    nodes[:, : points.shape[1]], nodes[:, LENGTH] = points, np.append(lengths, lengths[-1])
    z, marked = np.append(nodes, parameters), no_touches(len(lengths))
    marked[:, last_arcs] = touches
    problem = problem._replace(mode=np.repeat(modes, counts), touches=marked, gaps=np.zeros_like(z))
    return Shot(z, problem._replace(jump_node=0.0, jump_time=0.0, tol=TIGHT))


def lay_nodes(path: Flight, segments: Segments, problem: Problem, parameters: Vector) -> Shot:
    """A guess at `problem` along `path`, with the ends held at `parameters`."""
    cuts = segments.cuts
    times, clock = regularised_clock(path, cuts[-1], problem.law.model)
    marks = np.interp(cuts, times, clock)
    # With the cuts among the samples, a node at a touch gets the costate after its jump.
    (clock, first), times = np.unique(np.append(marks, clock), True), np.append(cuts, times)

    def points_at(at: np.ndarray) -> Points:
        node_times, points = np.interp(at, clock, times[first]), np.zeros((len(at), POINT.stop))
        known = path(node_times)
        points[:, : known.shape[1]] = known
        points[:, TIME] = node_times
        return points

    held = problem._replace(rules=EndRules.holding(parameters), time=float(cuts[-1]))
    return _laid(held, parameters, segments._replace(cuts=marks), points_at, None)


def close_touches(z: Vector, problem: Problem) -> Bool[Array, "2 arcs"]:
    """The problem's `touches` without those that have let go and drawn away. Pure."""
    later = split(z)[0][1:]
    squares = problem.law.model.squared_distances(later[:, TIME], later.T)
    heights = array_module(squares).stack(squares) / problem.limits[:, None] ** 2
    return problem.touches & (heights < NEAR_LIMIT**2)


def touch_clocks(shot: Shot) -> tuple[Int[np.ndarray, " touches"], Vector]:
    """The body and the regularised time of each of the shot's close touches."""
    bodies, arcs = np.nonzero(close_touches(shot.z, shot.problem))
    return bodies, np.cumsum(shot.nodes[:-1, LENGTH])[arcs]


def on_segments(shot: Shot, segments: Segments, count: int | None = None) -> Shot:
    """A guess along the shot's flight, with these `segments` of its regularised time."""
    old, points_at = shot.problem, partial(sampling.at_clock, shot.z, shot.problem)
    timed = old._replace(time=shot.duration) if old.free_time else old
    new = _laid(timed, shot.parameters, segments, points_at, count)
    return shot._replace(z=new.z, problem=new.problem, solved=False)


def on_equal_arcs(shot: Shot, count: int | None = None) -> Shot:
    """A guess at the same solution, on arcs of one length between its switches and touches."""
    old, touches = shot.problem, close_touches(shot.z, shot.problem)
    last_arcs = np.flatnonzero(touches.any(axis=0) | np.append(np.diff(old.mode) != 0, True))
    marks = np.append(0.0, np.cumsum(shot.nodes[:-1, LENGTH])[last_arcs])
    segments = Segments(marks, np.asarray(old.mode)[last_arcs], np.asarray(touches)[:, last_arcs])
    return on_segments(shot, segments, count)


def relaid(shot: Shot) -> Shot:
    """The same solution on nodes that are laid anew."""
    return solve(on_equal_arcs(shot))


def with_enough_arcs(shot: Shot) -> Shot:
    """The same solution on more arcs, if its own have grown too long."""
    if not shot.solved or shot.nodes[:, LENGTH].max() < 1.5 * _LONGEST_ARC:
        return shot
    finer = relaid(shot)
    return finer if finer.solved else shot
