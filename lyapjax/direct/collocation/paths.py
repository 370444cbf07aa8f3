"""A path: states at some times, joined by cubics. The search breeds these, and relaxes them."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.devices import devices, in_threads, platform
from lyapjax.direct.collocation.gauss_newton import Givens
from lyapjax.direct.collocation.levenberg_marquardt import Lanes, relax
from lyapjax.direct.collocation.segments import HASTE, Prices, Space
from lyapjax.ends.end import End
from lyapjax.propulsion.objectives import Objective

COARSE, FINE = 0.48, 0.24  # A piece's regularised time. The first ranks optima to about 2%.
TIME_PRICE = 8.0  # Of least time, over the energy of full thrust.
WALL = 20.0  # The price of thrust over the limit, where that must be kept.
_FEWEST_PIECES = 20  # Of a coarse path.
_CAPACITIES = (512, 4096)  # Each compiles its own kernel, which works only on the nodes in use.
_CPU_LANES, _ACCELERATOR_LANES = 16, 128
_FIRST_DAMPING = 20.0


class Fit(NamedTuple):
    """How a path fared. `cost` estimates the objective, and `impulse` the throttle's integral.

    `mesh` is a piece's regularised time, and `fall` the share of its cost that it last shed.
    """

    cost: float = np.inf
    impulse: float = 0.0
    mesh: float = 0.0
    damping: float = _FIRST_DAMPING
    fall: float = 1.0


class Path(NamedTuple):
    """`parameters` are those of the ends. The time of flight may move within `window`.

    `source` names the kind of guess that the path descends from.
    """

    times: Float[np.ndarray, " nodes"]
    states: Float[np.ndarray, "nodes 6"]
    parameters: Float[np.ndarray, " n"]
    source: str
    window: tuple[float, float] = (0.0, 0.0)
    fit: Fit = Fit()

    @property
    def time(self) -> float:
        return float(self.times[-1])


class Collocation(NamedTuple):
    """What paths are to be relaxed for: the dynamics and limits, two bare ends, and the objective."""

    space: Space
    ends: tuple[End, End]
    objective: Objective


class Setting(NamedTuple):
    """How to relax. `wall` is the price of thrust over the limit.

    For least fuel, `rounding` is the softness squared over the mean throttle; at 0 it is energy.
    """

    iterations: int
    wall: float
    rounding: float


def paces(
    states: Float[np.ndarray, "*batch 6"], mu: float, haste: float = HASTE
) -> Float[np.ndarray, "*batch"]:
    """As `pieces.pace`, in NumPy. With no `haste` it is the pace of regularised time."""
    x, squares = states[..., 0] + mu, states * states
    across, speeds = squares[..., 1] + squares[..., 2], haste * squares[..., 3:].sum(axis=-1)
    first, second = 1 / (x * x + across), 1 / ((x - 1) ** 2 + across)
    rates = first * ((1 - mu) * np.sqrt(first) + speeds) + second * (mu * np.sqrt(second) + speeds)
    return 1 / np.sqrt(1 + rates)


def cubic(
    times: np.ndarray, states: Float[np.ndarray, "nodes 6"], at: np.ndarray
) -> Float[np.ndarray, "at 6"]:
    """Three values and their rates, between the nodes at which they are known."""
    k = np.searchsorted(times[1:-1], at, "right")
    start, end, dt = states[k], states[k + 1], (times[k + 1] - times[k])[:, None]
    s, mean = (at - times[k])[:, None] / dt, (end[:, :3] - start[:, :3]) / dt
    first, third = start[:, 3:], start[:, 3:] + end[:, 3:] - 2 * mean
    second = mean - first - third
    values = start[:, :3] + dt * s * (first + s * (second + s * third))
    return np.concatenate([values, first + s * (2 * second + 3 * s * third)], axis=1)


def meshed(path: Path, mu: float, mesh: float, rounds: int = 2) -> Path:
    """The path on pieces of about `mesh` in regularised time. Each round makes them more even."""
    times, states, count = path.times, path.states, 0
    for _ in range(rounds):
        pace = paces(states, mu)
        clock = np.append(0.0, np.cumsum(2 * np.diff(times) / (pace[1:] + pace[:-1])))
        count = count or int(max(_FEWEST_PIECES * COARSE, min(clock[-1], 1e4)) / mesh) + 1
        k, share = np.divmod(
            np.interp(np.arange(count) / count * clock[-1], clock, np.arange(len(clock))), 1
        )
        k = k.astype(int)
        share *= (2 * pace[k] + share * (pace[k + 1] - pace[k])) / (pace[k] + pace[k + 1])
        times = np.append(times[k] + (times[k + 1] - times[k]) * share, times[-1])
        states = cubic(path.times, path.states, times)
    fit = path.fit._replace(mesh=clock[-1] / count, damping=_FIRST_DAMPING)
    return path._replace(times=times, states=states, fit=fit)


def prices_for(objective: Objective, paths: Sequence[Path], setting: Setting) -> Prices:
    one = np.ones(len(paths))
    if not objective.has_switches or not setting.rounding:
        return Prices(
            0 * one, one, one, setting.wall * one, TIME_PRICE * (objective.has_free_time) * one
        )
    throttles = np.clip([path.fit.impulse / path.time for path in paths], 1e-12, 0.5)
    softness = np.sqrt(setting.rounding * throttles)
    return Prices(one, softness, 1.5 * softness, setting.wall * one, 0 * one)


def _width() -> int:
    return _CPU_LANES if platform() == "cpu" else _ACCELERATOR_LANES


def prepare_relaxation(ends: tuple[End, End]) -> None:
    """Compile the usual kernel for bare ends of these shapes."""
    lane, count = np.ones(_width()), ends[0].count + ends[1].count
    givens = Givens(Space(1.0, 1.0, np.ones(2)), Prices(*[lane] * 5), lane.astype(int), lane, lane)
    lanes = Lanes(np.ones((_CAPACITIES[0], 6, len(lane))), np.ones((count, len(lane))), lane)
    relax.prepare(givens, ends, lanes, lane, np.array(1))


def _relax_chunk(task: Collocation, paths: list[Path], setting: Setting, width: int) -> list[Path]:
    lanes, space = paths + paths[-1:] * (width - len(paths)), task.space
    pieces = np.array([len(path.times) - 1 for path in lanes])
    nodes = np.zeros((next(size for size in _CAPACITIES if size > pieces.max() + 1), 6, width))
    for lane, path in enumerate(lanes):
        nodes[: len(path.times), :, lane] = path.states
    parameters, times, windows, damping = (
        np.array(column).T
        for column in zip(
            *((p.parameters, p.time, p.window, p.fit.damping) for p in lanes), strict=True
        )
    )
    prices = prices_for(task.objective, lanes, setting)
    givens = Givens(space, prices, pieces, *windows)
    start, iterations = Lanes(nodes, parameters, times), np.array(setting.iterations)
    out, sums, damping = jax.device_get(relax(givens, task.ends, start, damping, iterations))

    # Rounding makes the cost too low by about as much as it makes the impulse too high.
    costs = np.where(prices.fuel, (sums.merit + sums.impulse) / 2, sums.merit / (1 + prices.time))
    states = out.nodes[: pieces.max() + 1].transpose(2, 0, 1)
    pace = paces(states, float(space.mu))
    elapsed = np.pad(np.cumsum(pace[:, 1:] + pace[:, :-1], axis=1), ((0, 0), (1, 0)))
    fits = zip(costs, sums.impulse, sums.mesh, np.minimum(damping, 1.0), strict=True)
    return [
        path._replace(
            times=elapsed[lane, : count + 1] / elapsed[lane, count] * out.time[lane],
            states=states[lane, : count + 1].copy(),
            parameters=out.parameters[:, lane],
            fit=Fit(*fit, 1 - fit[0] / path.fit.cost),
        )
        for lane, (path, count, fit) in enumerate(zip(paths, pieces, fits, strict=False))
    ]


def relaxed(task: Collocation, paths: Sequence[Path], setting: Setting) -> list[Path]:
    """Each path after a fixed number of iterations. One that cannot be relaxed costs infinity."""
    width, spread = _width(), devices()
    sizes = [len(path.times) for path in paths]
    # A chunk takes as long as its longest path, so like goes with like.
    order = [k for k in np.argsort(sizes, kind="stable")[::-1] if sizes[k] < _CAPACITIES[-1]]

    def run(index: int) -> list[Path]:
        chunk = [paths[k] for k in order[index * width : (index + 1) * width]]
        place = jax.default_device(spread[index % len(spread)]) if spread[1:] else nullcontext()
        with place, np.errstate(all="ignore"):
            return _relax_chunk(task, chunk, setting, width)

    chunks = in_threads(run, range(-(-len(order) // width)))
    done = dict(zip(order, (path for chunk in chunks for path in chunk), strict=True))
    return [done.get(k, path._replace(fit=Fit())) for k, path in enumerate(paths)]


def polished(task: Collocation, paths: Sequence[Path], setting: Setting) -> list[Path]:
    """Relaxed, and then by a few short steps: a long one leaves ripples that spoil the costate."""
    stiffer = [
        path._replace(fit=path.fit._replace(damping=1e3 * path.fit.damping))
        for path in relaxed(task, paths, setting)
    ]
    return relaxed(task, stiffer, setting._replace(iterations=6))
