"""Relaxing lists of paths: they are packed into the lanes of a kernel, and run in threads."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import jax
import numpy as np

from lyapjax.compiling.devices import devices, in_threads, platform
from lyapjax.direct.collocation.gauss_newton import Batch
from lyapjax.direct.collocation.inverse_dynamics import Dynamics
from lyapjax.direct.collocation.levenberg_marquardt import Lanes, relax
from lyapjax.direct.collocation.mesh import Fit, Path, sundman_factors
from lyapjax.direct.collocation.segments import Weights
from lyapjax.direct.perturbation import Perturbation
from lyapjax.ends.end import End
from lyapjax.propulsion.objectives import Objective

_TIME_WEIGHT = 8.0  # For least time: the weight of time, over the energy of full thrust.
# The most nodes of a path. Each size compiles its own kernel, which works only on the nodes in use.
_CAPACITIES = (512, 4096)
_CPU_LANES, _ACCELERATOR_LANES = 16, 128
# The limit on a segment's chord relative to a third body, over its least distance from that body.
_LONGEST_CHORD = 3.0


class Collocation(NamedTuple):
    """The problem for which paths are relaxed: the dynamics, two bare ends, and the objective."""

    dynamics: Dynamics
    ends: tuple[End, End]
    objective: Objective


class Relaxation(NamedTuple):
    """How to relax: for how many iterations, and with what `penalty` on thrust over the limit.

    For least fuel, `relative_smoothing` is the square of the smoothing over the mean throttle.
    Where it is 0, the cost is that of energy.
    """

    iterations: int
    penalty: float
    relative_smoothing: float


def weights_for(objective: Objective, paths: Sequence[Path], relaxation: Relaxation) -> Weights:
    """Return the weights of the running cost, with a lane for each path."""
    one = np.ones(len(paths))
    if not objective.has_switches or not relaxation.relative_smoothing:
        time = _TIME_WEIGHT * objective.has_free_time
        return Weights(0 * one, one, one, relaxation.penalty * one, time * one)
    throttles = np.clip([path.fit.impulse / path.time for path in paths], 1e-12, 0.5)
    smoothing = np.sqrt(relaxation.relative_smoothing * throttles)
    return Weights(one, smoothing, 1.5 * smoothing, relaxation.penalty * one, 0 * one)


def _width() -> int:
    return _CPU_LANES if platform() == "cpu" else _ACCELERATOR_LANES


def prepare_relaxation(ends: tuple[End, End]) -> None:
    """Compile the usual kernel for bare ends of these shapes."""
    lane, count = np.ones(_width()), ends[0].count + ends[1].count
    dynamics, weights = Dynamics(1.0, 1.0, np.ones(2)), Weights(*[lane] * 5)
    batch = Batch(dynamics, weights, lane.astype(int), lane, lane)
    lanes = Lanes(np.ones((_CAPACITIES[0], 6, len(lane))), np.ones((count, len(lane))), lane)
    relax.prepare(batch, ends, lanes, lane, np.array(1))


def _skips_flyby(path: Path, perturbation: Perturbation | None) -> bool:
    """Return whether a segment passes a third body too closely for its two Gauss points to tell.

    The mesh follows only the two bodies of the frame, and such a path would gain by its error.
    """
    if perturbation is None or len(perturbation.model.frame.radii_km) < 3:
        return False
    states, times = perturbation.to_model(path.times, path.states), perturbation.time(path.times)
    offsets = states[:, :3] - np.array(perturbation.model.frame.centres(times)[2]).T
    chords = np.diff(offsets, axis=0)
    squares = (chords**2).sum(axis=1)
    nearest = np.clip(-(offsets[:-1] * chords).sum(axis=1) / squares, 0, 1)[:, None]
    return bool(
        (squares > _LONGEST_CHORD**2 * ((offsets[:-1] + nearest * chords) ** 2).sum(axis=1)).any()
    )


def _relax_chunk(
    task: Collocation, paths: list[Path], relaxation: Relaxation, width: int
) -> list[Path]:
    """Relax up to `width` paths in one call of the kernel."""
    lanes, dynamics = paths + paths[-1:] * (width - len(paths)), task.dynamics
    segments = np.array([len(path.times) - 1 for path in lanes])
    nodes = np.zeros((next(size for size in _CAPACITIES if size > segments.max() + 1), 6, width))
    for lane, path in enumerate(lanes):
        nodes[: len(path.times), :, lane] = path.states
    parameters, times, windows, damping = (
        np.array(column).T
        for column in zip(
            *((p.parameters, p.time, p.window, p.fit.damping) for p in lanes), strict=True
        )
    )
    weights = weights_for(task.objective, lanes, relaxation)
    batch = Batch(dynamics, weights, segments, *windows)
    start, iterations = Lanes(nodes, parameters, times), np.array(relaxation.iterations)
    out, sums, damping = jax.device_get(relax(batch, task.ends, start, damping, iterations))

    # Smoothing makes the cost too low by about as much as it makes the impulse too high.
    costs = np.where(weights.fuel, (sums.merit + sums.impulse) / 2, sums.merit / (1 + weights.time))
    states = out.nodes[: segments.max() + 1].transpose(2, 0, 1)
    factors = sundman_factors(states, float(dynamics.mu))
    elapsed = np.pad(np.cumsum(factors[:, 1:] + factors[:, :-1], axis=1), ((0, 0), (1, 0)))
    fits = zip(costs, sums.impulse, sums.mesh, np.minimum(damping, 1.0), strict=True)
    return [
        path._replace(
            times=elapsed[lane, : count + 1] / elapsed[lane, count] * out.time[lane],
            states=states[lane, : count + 1].copy(),
            parameters=out.parameters[:, lane],
            fit=Fit(*fit, 1 - fit[0] / path.fit.cost),
        )
        for lane, (path, count, fit) in enumerate(zip(paths, segments, fits, strict=False))
    ]


def relaxed(task: Collocation, paths: Sequence[Path], relaxation: Relaxation) -> list[Path]:
    """Relax each path for a fixed number of iterations. One that fails gets an infinite cost."""
    width, spread = _width(), devices()
    sizes = [len(path.times) for path in paths]
    # A chunk takes as long as its longest path, so like goes with like.
    order = [k for k in np.argsort(sizes, kind="stable")[::-1] if sizes[k] < _CAPACITIES[-1]]

    def run(index: int) -> list[Path]:
        chunk = [paths[k] for k in order[index * width : (index + 1) * width]]
        place = jax.default_device(spread[index % len(spread)]) if spread[1:] else nullcontext()
        with place, np.errstate(all="ignore"):
            moved = _relax_chunk(task, chunk, relaxation, width)
            is_false = [_skips_flyby(path, task.dynamics.perturbation) for path in moved]
        return [
            path._replace(fit=path.fit._replace(cost=np.inf)) if skips else path
            for path, skips in zip(moved, is_false, strict=True)
        ]

    chunks = in_threads(run, range(-(-len(order) // width)))
    done = dict(zip(order, (path for chunk in chunks for path in chunk), strict=True))
    return [done.get(k, path._replace(fit=Fit())) for k, path in enumerate(paths)]


def polished(task: Collocation, paths: Sequence[Path], relaxation: Relaxation) -> list[Path]:
    """Relax the paths, and end with a few short steps: long ones leave ripples in the costate."""
    stiffer = [
        path._replace(fit=path.fit._replace(damping=1e3 * path.fit.damping))
        for path in relaxed(task, paths, relaxation)
    ]
    return relaxed(task, stiffer, relaxation._replace(iterations=6))
