"""What a spacecraft can do for nothing, or next to it: wait on an end, or coast from it."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import State
from lyapjax.direct.collocation.paths import Path, cubic, paces
from lyapjax.dynamics.cr3bp import centres, hill_radius
from lyapjax.dynamics.scales import squared_distances
from lyapjax.ends.end import End
from lyapjax.orbits.coasting import regularised_coast
from lyapjax.orbits.manifolds import tubes
from lyapjax.orbits.orbit import time_at
from lyapjax.search.request import Request

MANIFOLDS, KICKS = "coasts along manifolds", "kicked coasts"
_STEP = 0.4  # Between a coast's samples, in regularised time.
_MOST_STEPS = 300


class Waiting(NamedTuple):
    """One turn of an end's orbit, at even steps of its phase."""

    times: Float[np.ndarray, " samples"]
    states: Float[np.ndarray, "samples 6"]
    paces: Float[np.ndarray, " samples"]

    @classmethod
    def on(cls, end: End, mu: float) -> Self | None:
        if end.orbit is None:
            return None
        count = int(max(64, float(end.orbit._loop.span) / 0.15))
        states = np.array([end.state(0.0, np.array([k / count])) for k in range(count + 1)])
        pace = paces(states, mu, 0.0)
        times = np.append(0.0, np.cumsum(pace[1:] + pace[:-1]))
        return cls(times / times[-1] * float(end.orbit.period), states, pace)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def time(self, phase: np.ndarray) -> np.ndarray:
        turns, rest = np.divmod(phase, 1)
        return turns * self.times[-1] + np.interp(
            rest * self.steps, np.arange(self.steps + 1), self.times
        )

    def phase(self, time: float) -> float:
        turns, rest = divmod(time, self.times[-1])
        return turns + float(np.interp(rest, self.times, np.arange(self.steps + 1))) / self.steps

    def at(self, times: np.ndarray) -> Float[np.ndarray, "times 6"]:
        return cubic(self.times, self.states, times % self.times[-1])

    def stay(self, phase: float, duration: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Times since `phase`, the states then, and the last phase. `duration` may be negative."""
        start = float(self.time(np.array(phase)))
        last = self.phase(start + duration)
        times = self.time(np.linspace(phase, last, int(abs(last - phase) * self.steps / 2) + 2))[1:]
        return times - start, self.at(times), last

    def nearest(self, state: State) -> float:
        squares = (self.states - state[None]) ** 2
        gaps = squares[:, :3].sum(axis=1) / self.paces**2 + squares[:, 3:].sum(axis=1)
        return int(gaps.argmin()) / self.steps


def _starts(
    request: Request, side: int, time: float, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For coasts from one end: parameters, states and kicks, and which are on a manifold."""
    end, mu = request.ends[side], float(request.system.mu)
    parameters, hill = random.random((count, end.count)), hill_radius(mu)
    states = np.array([end.state(side * time, row) for row in parameters])
    speed = np.median(np.linalg.norm(states[:, 3:], axis=1))
    greatest = max(0.5 * hill, 0.2 * min(request.thrust * time, speed))
    kicks = np.exp(random.uniform(np.log(0.003 * hill), np.log(greatest), count))
    # The least kicks lead along the manifolds of an unstable orbit, even from a fixed state.
    kicks[::6] *= 10.0 ** -random.uniform(0, 4, len(kicks[::6]))
    directions = random.normal(size=(count, 3))
    directions[:, 2] *= bool(abs(states[:, 2::3]).max() > 1e-12)
    states[:, 3:] += directions * (kicks / np.linalg.norm(directions, axis=1))[:, None]

    on_manifold = np.zeros(count, bool)
    if end.orbit is not None and tubes.is_unstable(end.orbit):
        loop = end.orbit._loop
        for first, name in enumerate(tubes.BRANCHES, 1):
            branch, rows = (
                tubes.branch_of(end.orbit, tubes.KINDS[side], name, 0.0),
                slice(first, None, 6),
            )
            # Start far enough out to leave the orbit within a third of the flight.
            offset = hill * np.clip(np.exp(-branch.rate * time / 3), 2e-3, 5e-2)
            phases = time_at(loop, parameters[rows, 0]) / loop.times[-1]
            states[rows] = tubes.seeds_at(branch._replace(offset=offset), mu, phases)
            kicks[rows], on_manifold[rows] = offset, True
    other = np.zeros((count, request.ends[1 - side].count))
    return (
        np.hstack([other, parameters] if side else [parameters, other]),
        states,
        kicks,
        on_manifold,
    )


def coasted(
    request: Request, states: np.ndarray, backward: np.ndarray, time: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The times from 0, and the states, of a coast from each state; or to it, if it is `backward`.

    Each stops after `time`, or at a body's limit.
    """
    space = request.collocation.space
    mu, pace = float(space.mu), paces(states, float(space.mu), 0.0)
    step = min(_STEP, time / pace.max() / 16)

    layers, elapsed = [states], [np.zeros(len(states))]
    flying, lengths = np.ones(len(states), bool), np.ones(len(states), int)
    while flying.any() and len(layers) < _MOST_STEPS:
        states, before = states.copy(), pace
        spans = step * (1.0 - 2 * backward[flying])
        states[flying], _ = regularised_coast(mu, states[flying], spans)
        pace, squares = paces(states, mu, 0.0), squared_distances(states.T, centres(mu))
        flying &= (np.stack(squares) > space.limits[:, None] ** 2).all(axis=0)
        lengths += flying
        layers.append(states)
        elapsed.append(elapsed[-1] + step * (before + pace) / 2)
        flying &= elapsed[-1] < time

    found, all_states, all_times = [], np.stack(layers, axis=1), np.stack(elapsed, axis=1)
    for k, length in enumerate(lengths):
        times, states = all_times[k, :length], all_states[k, :length]
        found.append((times[-1] - times[::-1], states[::-1]) if backward[k] else (times, states))
    return found


def coasts(
    request: Request,
    time: float,
    count: int,
    random: np.random.Generator,
    sides: tuple[int, ...] = (0, 1),
) -> tuple[list[Path], list[Path]]:
    """Up to `count` from the departure, and as many to the arrival. Their kick is their impulse."""
    starts = [_starts(request, side, time, count, random) for side in sides]
    parameters, states, kicks, on_manifold = map(np.concatenate, zip(*starts, strict=True))
    backward = np.repeat(sides, count)
    found: tuple[list[Path], list[Path]] = [], []
    for k, (times, own) in enumerate(coasted(request, states, backward, time)):
        if len(times) > 1:
            path = Path(times, own, parameters[k], MANIFOLDS if on_manifold[k] else KICKS)
            fit = path.fit._replace(impulse=kicks[k] / request.thrust)
            found[backward[k]].append(path._replace(fit=fit))
    return found
