"""Joining a coast from the departure to one from the arrival, where the two nearly meet."""

from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float, Int

from lyapjax import deadline
from lyapjax.direct.impulsive.coasts import TIME, Points
from lyapjax.direct.impulsive.transcription import Flights, Transcription, resampled, stacked
from lyapjax.dynamics.cr3bp import sundman_factor
from lyapjax.indirect.patch_points import blank_patch_points
from lyapjax.search.impulses.library import Coasts, drawn, gene_count
from lyapjax.search.options import ImpulseOptions

_FIRST_DAMPING = 0.1
# The cost of a unit of Sundman time, over the system's speed. It favours fewer revolutions.
_LENGTH_COST = 2e-3


class Matches(NamedTuple):
    """Pairs of coasts, by their rows, that join at the time `at` of the grid for about `costs`."""

    forward: Int[np.ndarray, " pairs"]
    backward: Int[np.ndarray, " pairs"]
    at: Int[np.ndarray, " pairs"]
    costs: Float[np.ndarray, " pairs"]

    def taken(self, which: np.ndarray | slice) -> "Matches":
        return Matches(*(column[which] for column in self))


def _coordinates(problem: Transcription, points: Points) -> Points:
    """Return coordinates in which a distance is about the Δv that would close it."""
    (x, y, z, vx, vy, vz, time), rate = points.T, max(1.0, 4 / problem.window.durations[1])
    return np.stack(
        [rate * x, rate * y, rate * z, vx - y, vy + x, vz, problem.speed * time], axis=1
    )


def _matches_at(problem: Transcription, sides: list[Coasts], at: int) -> Matches:
    """Pair each forward coast with the backward one that is about nearest at this grid time."""
    rows = [
        np.flatnonzero(np.isfinite(own.points[:, at, 0]) & (way * (at - own.kicked) > 0))
        for own, way in zip(sides, (1, -1), strict=True)
    ]
    if not all(map(len, rows)):
        return Matches(*[np.zeros(0, int)] * 4)
    points = [own.points[kept, at] for own, kept in zip(sides, rows, strict=True)]
    flown = sides[0].lengths[rows[0], :at].sum(axis=1), sides[1].lengths[rows[1], at:].sum(axis=1)
    costs = [sides[k].costs[rows[k]] + _LENGTH_COST * problem.speed * flown[k] for k in (0, 1)]
    places = [_coordinates(problem, own) for own in points]
    # With its cost as one more coordinate, a cheap coast seems the nearer.
    tree = scipy.spatial.KDTree(np.column_stack([places[1], costs[1] - costs[1].min()]))
    nearest = tree.query(np.pad(places[0], ((0, 0), (0, 1))), eps=1.0)[1]
    gaps = places[1][nearest] - places[0]
    gaps[:, :3] /= sundman_factor(points[0].T, float(problem.space.model.system.mu))[:, None]
    total = costs[0] + costs[1][nearest] + np.linalg.norm(gaps, axis=1)
    return Matches(rows[0], rows[1][nearest], np.full(len(total), at), total)


def _unlike(sides: list[Coasts], found: Matches, count: int) -> Matches:
    """Return the cheapest pairs, with one for each coast and for each cell of similar routes."""
    found = found.taken(np.argsort(found.costs))
    for side in (0, 1):
        found = found.taken(np.sort(np.unique(found[side], return_index=True)[1]))
    (forward, backward), last = sides, sides[1].last[found.backward]
    is_first = np.arange(forward.lengths.shape[1])[None] < found.at[:, None]
    lengths = np.where(is_first, forward.lengths[found.forward], backward.lengths[found.backward])
    middles = np.where(
        (last // 2 < found.at)[:, None],
        forward.points[found.forward, last // 2],
        backward.points[found.backward, last // 2],
    )
    extent = np.median(np.linalg.norm(middles[:, :3] - np.median(middles[:, :3], axis=0), axis=1))
    cells = np.column_stack(
        [
            forward.parameters[found.forward, -2] * 8,
            last / 3,
            lengths.sum(axis=1) / 2,
            middles[:, :3] / (extent / 2 + 1e-12) + 0.5,
        ]
    )
    firsts = np.unique(np.floor(cells), axis=0, return_index=True)[1]
    # Where there are few cells, the next cheapest pairs make up the count.
    order = np.argsort(~np.isin(np.arange(len(cells)), firsts[firsts < 20 * count]), stable=True)
    return found.taken(np.sort(order[:count]))


def matched(
    problem: Transcription, random: np.random.Generator, count: int, options: ImpulseOptions
) -> Flights | None:
    """Return flights along the best unlike pairs of coasts, or None if no two coasts meet.

    Each generation adds new coasts, and changed copies of those in the best pairs so far.
    """
    sides, best, size = list[Coasts](), None, count * options.coasts_per_guess
    for _ in range(options.generations):
        if best is not None and deadline.has_used(options.matching_share):
            break
        genes = [random.random((size, gene_count(problem, side))) for side in (0, 1)]
        if best is not None:
            chosen = random.integers(len(best.at), size=round(options.bred_share * size))
            for side, own in enumerate(genes):
                parents = sides[side].genes[best[side][chosen]]
                widths = 10 ** random.uniform(-3.5, -1, (len(chosen), 1))
                own[: len(chosen)] = (parents + widths * random.normal(size=parents.shape)) % 1
        new = [drawn(problem, side, own, options) for side, own in enumerate(genes)]
        sides = jax.tree.map(lambda *both: np.concatenate(both), sides, new) if sides else new
        each = (_matches_at(problem, sides, at) for at in range(2, options.times - 1, 4))
        found = Matches(*map(np.concatenate, zip(*each, strict=True)))
        best = _unlike(sides, found, 2 * count) if len(found.at) else None
    return best and _flights(problem, sides, best.taken(slice(count)), options)


def node_count(lengths: Float[np.ndarray, "flights n"], options: ImpulseOptions) -> int:
    """Return the count of nodes that suits most flights of a batch."""
    needed = np.quantile(lengths.sum(axis=1), 0.8) / options.coast_length
    return int(np.clip(needed, *options.nodes))


def _flights(
    problem: Transcription, sides: list[Coasts], pairs: Matches, options: ImpulseOptions
) -> Flights:
    """Return a flight for each pair, which follows its forward coast and then its backward one."""
    forward, backward = (
        Coasts(*(column[rows] for column in own)) for own, rows in zip(sides, pairs, strict=False)
    )
    times, size = np.arange(options.times + 1)[None], len(pairs.at)
    is_first = times < pairs.at[:, None]
    nodes = np.where(is_first[..., None], forward.points, backward.points)
    lengths = np.where(is_first, forward.lengths, backward.lengths) * (
        times < backward.last[:, None]
    )
    kept = (times[..., None] == np.c_[forward.kicked, pairs.at, backward.kicked][:, None]).any(-1)
    count = node_count(lengths, options)
    nodes, lengths = resampled(problem.space, nodes, lengths, kept, count)
    parameters = backward.parameters.copy()
    parameters[:, : problem.ends[0].count] = forward.parameters[:, : problem.ends[0].count]
    parameters[:, -2] = forward.parameters[:, -2]
    # A small gap between the dates of the two coasts is spread over the second.
    shifts = forward.points[:, 0, TIME] - problem.window.times(*backward.parameters.T[-2:])[0]
    is_second = (
        np.cumsum(lengths, axis=1) - lengths > (forward.lengths * is_first).sum(1)[:, None] - 1e-9
    )
    nodes[..., TIME] += shifts[:, None] * is_second
    patches = stacked(blank_patch_points(problem.space.model, problem.ends), size)
    blank = np.zeros((size, count + 1, 7)), np.full(size, _FIRST_DAMPING)
    return Flights(nodes, lengths, parameters, patches, *blank, pairs.costs)
