"""Laying nodes along a path, evenly in regularised time."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import Array, Vector
from lyapjax.errors import InputError
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import LENGTH, NODE_WIDTH, TIME
from lyapjax.extremals.hamiltonian import SMOOTH, Law
from lyapjax.extremals.problem import EndRules, Problem
from lyapjax.extremals.solving import Shot, solve
from lyapjax.models.model import Model
from lyapjax.orbits.end import End

# The first columns of a node, six at least, at each of some times.
Flight: TypeAlias = Callable[[np.ndarray], Float[Array, "times columns"]]

# Each count compiles its own kernel. Both the arcs and the nodes all but fill vector registers.
ARC_COUNTS = (30, 62, 126, 254, 510, 1022)
_LONGEST_ARC = 1.6  # In regularised time. An error grows about tenfold along such an arc.


def regularised_clock(path: Flight, duration: float, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Times along a path, and the regularised time at each. Round two resolves close passes."""
    times = np.linspace(0, duration, 1024 * int(1 + duration / 25))
    for _ in range(2):
        pace = model.pace(times, path(times).T[:3])
        clock = np.concatenate([[0.0], np.cumsum(2 * np.diff(times) / (pace[1:] + pace[:-1]))])
        known, times = times, np.interp(np.linspace(0, clock[-1], len(times)), clock, times)
    return known, clock


def _share_arcs(lengths: Vector) -> Int[np.ndarray, " segments"]:
    """How many arcs each segment gets: enough in all, and about equally long."""
    needed = np.ceil(lengths / _LONGEST_ARC).clip(1).sum()
    if not needed <= ARC_COUNTS[-1]:
        problem = f"needs {needed:.0f} shooting arcs, and the limit is {ARC_COUNTS[-1]}; shorten it"
        raise InputError(problem, "time_of_flight")
    counts = np.ones(len(lengths), int)
    for _ in range(next(count for count in ARC_COUNTS if count >= needed) - len(lengths)):
        counts[np.argmax(lengths / counts)] += 1
    return counts


def lay_nodes(
    path: Flight,
    cuts: Sequence[float] | np.ndarray,
    modes: Sequence[float] | np.ndarray,
    law: Law,
    ends: tuple[End, End],
    parameters: Vector,
) -> Shot:
    """A guess along `path`, with the ends held at `parameters`.

    `cuts` are the times, from 0 to the end, between which the throttle has each of `modes`.
    """
    times, clock = regularised_clock(path, cuts[-1], law.model)
    marks = np.interp(cuts, times, clock)
    counts = _share_arcs(np.diff(marks))
    lengths = np.repeat(np.diff(marks) / counts, counts)
    node_times = np.interp(np.concatenate([[0.0], np.cumsum(lengths)]), clock, times)
    nodes, points = np.zeros((len(node_times), NODE_WIDTH)), path(node_times)
    nodes[:, : points.shape[1]] = points
    nodes[:, TIME], nodes[:, LENGTH] = node_times, np.append(lengths, lengths[-1])
    z, mode = np.append(nodes, parameters), np.repeat(np.asarray(modes, float), counts)
    bare, rules = (ends[0].bare(), ends[1].bare()), EndRules.holding(parameters)
    return Shot(z, Problem(law, bare, rules, float(cuts[-1]), False, mode, np.zeros_like(z)))


def on_equal_arcs(shot: Shot, count: int) -> Shot:
    """A guess at a smooth solution, on `count` arcs of one regularised length."""
    old, length = shot.problem, shot.nodes[:-1, LENGTH].sum() / count
    points = sampling.at_clock(shot.z, old, length * np.arange(count + 1))
    z = np.append(np.column_stack([points, np.full(count + 1, length)]), shot.parameters)
    mode, gaps = np.full(count, SMOOTH), np.zeros_like(z)
    new = Problem(
        old.law,
        old.ends,
        old.rules,
        shot.duration,
        old.free_time,
        mode,
        gaps,
        keep_out=old.keep_out,
    )
    return shot._replace(z=z, problem=new, solved=False)


def relaid(shot: Shot) -> Shot:
    """A smooth solution on nodes that are laid anew."""
    (count,) = _share_arcs(shot.nodes[:-1, LENGTH].sum(keepdims=True))
    return solve(on_equal_arcs(shot, count))


def with_enough_arcs(shot: Shot) -> Shot:
    """The same smooth solution on more arcs, if its own have grown too long."""
    if not shot.solved or shot.nodes[:, LENGTH].max() < 1.5 * _LONGEST_ARC:
        return shot
    finer = relaid(shot)
    return finer if finer.solved else shot
