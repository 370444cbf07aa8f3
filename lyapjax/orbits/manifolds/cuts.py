"""A manifold's cut through a section, as a curve, and where two such curves come near."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from jaxtyping import Bool, Float

from lyapjax.compiling.arrays import Array, Scalar, Vector
from lyapjax.dynamics import cr3bp
from lyapjax.dynamics.model import cr3bp_model
from lyapjax.dynamics.system import System
from lyapjax.numerics.events import AT_PLANE
from lyapjax.numerics.flow import flow
from lyapjax.numerics.lanes import map_lanes
from lyapjax.numerics.ode import Flowed
from lyapjax.orbits.batches import Shared
from lyapjax.orbits.coasting import COAST, TIGHT
from lyapjax.orbits.manifolds.tubes import Branch, Phases, seeds_at
from lyapjax.orbits.sections import Section, plane_of

PhasePairs: TypeAlias = Float[np.ndarray, "n 2"]
_Points: TypeAlias = Float[np.ndarray, "n 6"]
_Numbers: TypeAlias = Float[np.ndarray, " n"]

_LONGEST_SEGMENT = 0.04  # In the units of `_features`.
_REFINEMENTS = 14
_DIFFERENCE_STEP = 2e-9  # Far above a seed's rounding, and within the thinnest piece sampled.
# Rounding in a seed is magnified a millionfold on the way, which limits how well cuts can meet.
MEETING = 1e-6  # In Hill radii.


def _cut_lanes(shared: Shared, durations: Vector, seeds: Array) -> Flowed:
    """Fly by DOP853, as a cut has too few seeds to repay the compiling of a Taylor series."""
    return flow(COAST, seeds, durations, *shared)


class Cut(NamedTuple):
    """A Poincaré cut: the curve in which a manifold meets a section, by the phase of the seed."""

    system: System
    branch: Branch
    section: Section
    duration: float

    def flown(self, phases: Phases) -> "Curve":
        """Propagate the seeds at these phases to the section, and return the points of the cut."""
        seeds = seeds_at(self.branch, self.system.mu, phases)
        shared = cr3bp_model(self.system), np.array(TIGHT), plane_of(self.section)
        durations = np.full(np.size(phases), self.branch.sense * self.duration)
        out = map_lanes(_cut_lanes, shared, durations, np.reshape(seeds, (-1, 6)))
        stops, times, status = (np.reshape(x, np.shape(phases) + x.shape[1:]) for x in out)
        states = np.where((status == AT_PLANE)[..., None], stops, np.nan)
        return Curve(np.asarray(phases), states, np.abs(times), np.asarray(stops))

    def at(self, phases: Phases) -> tuple[np.ndarray, np.ndarray]:
        """Return the states on the section (NaN if it is not reached), and the flight times."""
        return self.flown(phases)[1:3]


class Curve(NamedTuple):
    """Points of a cut, in the order of their phases.

    `stops` are the last states of the trajectories, whether or not they reached the section.
    """

    phases: _Numbers
    states: _Points
    times: _Numbers
    stops: _Points


def _features(states: _Points, mu: Scalar) -> _Points:
    """Return coordinates in which a cut is of order 1 in every system, close passes included."""
    hill, velocity = cr3bp.hill_radius(mu), states[:, 3:]
    position = states[:, :3] - np.array([[1 - mu, 0, 0]])
    parts = [
        part / np.sqrt(hill**2 + hill * np.linalg.norm(part, axis=1, keepdims=True))
        for part in (position, velocity / 2)
    ]
    return np.concatenate(parts, axis=1)


def _joined(samples: Curve, mu: Scalar) -> Bool[np.ndarray, " n"]:
    """Return whether each sample and the next lie close together on one piece of the curve."""
    lengths = np.linalg.norm(np.diff(_features(samples.states, mu), axis=0), axis=1)
    return (lengths < _LONGEST_SEGMENT) & (np.abs(np.diff(samples.times)) < 0.2)


def sample(cut: Cut, points: int) -> Curve:
    """Sample a cut at even phases, and then bisect where it stretches or an impact breaks it."""
    revolutions = 2 if cut.branch.twist < 0 else 1
    phases = np.linspace(0, revolutions, revolutions * points + 1)
    samples = cut.flown(phases)
    for _ in range(_REFINEMENTS):
        missed = np.isnan(samples.states[:, 0])
        # Between two misses that end apart, a thin piece of the curve may get through.
        apart = np.linalg.norm(np.diff(_features(samples.stops, cut.system.mu), axis=0), axis=1)
        alike = missed[:-1] & missed[1:] & (np.abs(np.diff(samples.times)) < 0.05) & (apart < 1)
        rough = np.flatnonzero(~_joined(samples, cut.system.mu) & ~alike)
        if not 0 < len(rough) < 30 * len(phases) - len(samples.phases):
            break
        middles = (samples.phases[rough] + samples.phases[rough + 1]) / 2
        new = cut.flown(middles)
        samples = Curve(
            *(np.insert(old, rough + 1, more, 0) for old, more in zip(samples, new, strict=True))
        )
    return samples


def crossings(first: Curve, second: Curve, mu: Scalar) -> PhasePairs:
    """Return the pairs of phases at which segments of the two curves seem to cross."""
    segments = []
    for samples in (first, second):
        points, index = _features(samples.states, mu), np.flatnonzero(_joined(samples, mu))
        segments.append((index, points[index], points[index + 1] - points[index]))
    (i, a, u), (j, b, v) = segments
    if not len(i) or not len(j):
        return np.empty((0, 2))
    near = scipy.spatial.KDTree(a + u / 2).sparse_distance_matrix(
        scipy.spatial.KDTree(b + v / 2), 1.1 * _LONGEST_SEGMENT, output_type="ndarray"
    )
    i, a, u, j, b, v = *(x[near["i"]] for x in (i, a, u)), *(x[near["j"]] for x in (j, b, v))

    def dot(left: _Points, right: _Points) -> _Numbers:
        return (left * right).sum(axis=1)

    uu, uv, vv, ud, vd = dot(u, u), dot(u, v), dot(v, v), dot(u, b - a), dot(v, b - a)
    determinant = np.maximum(uu * vv - uv**2, 1e-300)
    s, t = (ud * vv - vd * uv) / determinant, (ud * uv - vd * uu) / determinant
    within = (np.abs(s - 0.5) < 0.6) & (np.abs(t - 0.5) < 0.6)
    s, t = np.clip(s, -1, 2), np.clip(t, -1, 2)
    miss = a + s[:, None] * u - b - t[:, None] * v
    phases = [
        samples.phases[k] + fraction * np.diff(samples.phases)[k]
        for samples, k, fraction in ((first, i, s), (second, j, t))
    ]
    return np.stack(phases, axis=1)[within & (dot(miss, miss) < 0.04 * np.maximum(uu, vv))]


def meet(cuts: tuple[Cut, Cut], guesses: PhasePairs) -> tuple[PhasePairs, _Numbers, _Numbers]:
    """Refine all guesses at intersections by the Gauss-Newton method, with central differences.

    Return the best phases of each, the largest difference of the two states there, and the size of
    the step that would come next.
    """
    best, steps, gaps = guesses.copy(), np.zeros_like(guesses), np.full(len(guesses), np.inf)
    damping, rows = np.ones(len(guesses)), np.arange(len(guesses))
    hill = cr3bp.hill_radius(cuts[0].system.mu)
    for _ in range(20):
        if not len(rows):
            break
        phases = best[rows] + damping[rows, None] * steps[rows]
        here, there = (
            cut.at(phases[:, end, None] + np.array([[0, -_DIFFERENCE_STEP, _DIFFERENCE_STEP]]))[0]
            for end, cut in enumerate(cuts)
        )
        apart = here[:, 0] - there[:, 0]
        slopes = np.stack([here[:, 2] - here[:, 1], there[:, 1] - there[:, 2]], 2) / (
            2 * _DIFFERENCE_STEP
        )
        is_better = (abs(apart).max(axis=1) < gaps[rows]) & np.isfinite(slopes).all(axis=(1, 2))
        kept = rows[is_better]
        best[kept], gaps[kept] = phases[is_better], abs(apart[is_better]).max(axis=1)
        steps[kept] = -(np.linalg.pinv(slopes[is_better]) @ apart[is_better, :, None])[..., 0]
        # A gap of this size may be the seeds' rounding, and each further try draws that anew.
        is_noisy = (gaps[rows] > MEETING * hill) & (gaps[rows] < 10 * MEETING * hill)
        damping[rows] = np.where(is_better, 1.0, damping[rows] / np.where(is_noisy, 1.2, 3))
        rows = rows[(damping[rows] > 0.01) & (abs(steps[rows]).max(axis=1) > 1e-13)]
    return best, gaps, abs(steps).max(axis=1, initial=0.0)


def closest(cuts: tuple[Cut, Cut], first: Curve, second: Curve, count: int) -> PhasePairs:
    """Return the pairs of phases at the `count` best local minima of the cuts' distance in R⁶."""
    i, j = (np.flatnonzero(np.isfinite(samples.states[:, 0])) for samples in (first, second))
    if not len(i) or not len(j):
        return np.empty((0, 2))
    distance, partner = scipy.spatial.KDTree(second.states[j]).query(first.states[i])
    farthest = 4 * distance.min() + cr3bp.hill_radius(cuts[0].system.mu)
    chosen: list[int] = []
    for k in np.argsort(distance, kind="stable"):
        apart = np.abs((first.phases[i] - first.phases[i[k]] + 0.5) % 1 - 0.5)
        if distance[k] <= distance[apart < 0.02].min():
            chosen.append(k)
        if len(chosen) == count or distance[k] > farthest:
            break
    picks = i[chosen], j[partner[chosen]]
    pairs = np.stack([first.phases[picks[0]], second.phases[picks[1]]], axis=1)
    widths = 4 * np.stack(
        [np.gradient(first.phases)[picks[0]], np.gradient(second.phases)[picks[1]]], 1
    )

    # The least distance is often at the edge of an impact, where Newton's method cannot go.
    grid, rows = np.linspace(-1, 1, 33), np.arange(len(pairs))
    for _ in range(8):
        phases = pairs[:, :, None] + widths[:, :, None] * grid[None, None]
        here, there = (cut.at(phases[:, end])[0] for end, cut in enumerate(cuts))
        squares = np.nan_to_num(((here[:, :, None] - there[:, None]) ** 2).sum(-1), nan=np.inf)
        best = np.divmod(squares.reshape(len(pairs), -1).argmin(axis=1), len(grid))
        pairs = np.stack([phases[rows, end, best[end]] for end in (0, 1)], axis=1)
        widths = widths / 4
    return pairs
