"""Random coasts from and to the ends, along their manifolds or after a small impulse: a kick."""

import numpy as np

from lyapjax.direct.collocation.mesh import Path, sundman_factors
from lyapjax.dynamics.cr3bp import centres, hill_radius
from lyapjax.dynamics.scales import squared_distances
from lyapjax.orbits.coasting import sundman_coast
from lyapjax.orbits.manifolds import tubes
from lyapjax.orbits.orbit import time_at
from lyapjax.search.request import Request

MANIFOLDS, KICKS = "coasts along manifolds", "kicked coasts"


def _starts(
    request: Request, side: int, time: float, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Draw the starts of coasts at one end: parameters, states, kicks, and which are on a manifold.

    The sizes of the kicks are log-uniform, and they keep a planar end in its plane.
    """
    end, mu, options = request.ends[side], float(request.system.mu), request.options.guesses
    (least, most), every = options.kicks, options.manifold_every
    parameters, hill = random.random((count, request.direct_ends[side].count)), hill_radius(mu)
    when = side * request.nonuniform_time(request.nominal_time)
    states = np.array([request.direct_ends[side].state(when, row) for row in parameters])
    on_end = states.copy()
    speed = np.median(np.linalg.norm(states[:, 3:], axis=1))
    greatest = max(most * hill, options.kick_share * min(request.thrust * time, speed))
    kicks = np.exp(random.uniform(np.log(least * hill), np.log(greatest), count))
    # The least kicks lead along the manifolds of an unstable orbit, even from a fixed state.
    kicks[::every] *= 10.0 ** -random.uniform(0, 4, len(kicks[::every]))
    directions = random.normal(size=(count, 3))
    directions[:, 2] *= bool(abs(states[:, 2::3]).max() > 1e-12)
    states[:, 3:] += directions * (kicks / np.linalg.norm(directions, axis=1))[:, None]

    on_manifold = np.zeros(count, bool)
    if end.orbit is not None and tubes.is_unstable(end.orbit):
        loop = end.orbit._loop
        for first, name in enumerate(tubes.BRANCHES, 1):
            branch = tubes.branch_of(end.orbit, tubes.KINDS[side], name, 0.0)
            rows = slice(first, None, every)
            # Start far enough out to leave the orbit within a third of the flight.
            offset = hill * np.clip(np.exp(-branch.rate * time / 3), *options.manifold_offsets)
            phases = time_at(loop, parameters[rows, -side]) / loop.times[-1]
            states[rows] = tubes.seeds_at(branch._replace(offset=offset), mu, phases)
            if request.perturbation:  # The seeds move as their points of the orbit do.
                states[rows] += on_end[rows] - [
                    end.state(0.0, row[[-side]]) for row in parameters[rows]
                ]
            kicks[rows], on_manifold[rows] = offset, True
    other = np.zeros((count, request.direct_ends[1 - side].count))
    parameters = np.hstack([other, parameters] if side else [parameters, other])
    return parameters, states, kicks, on_manifold


def coasted(
    request: Request, states: np.ndarray, backward: np.ndarray, time: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the times from 0 and the states of a coast from each state, or to it if `backward`.

    Each stops after `time`, or at an altitude limit. Under a perturbation, a coast starts at the
    departure's time, or ends at the arrival's.
    """
    dynamics, options = request.collocation.dynamics, request.options.guesses
    mu, factors = float(dynamics.mu), sundman_factors(states, float(dynamics.mu), 0.0)
    # A short coast still gets 16 samples.
    step = min(options.coast_step, time / factors.max() / 16)

    layers, elapsed = [states], [np.zeros(len(states))]
    clocks = backward * request.nonuniform_time(request.nominal_time)
    flying, lengths = np.ones(len(states), bool), np.ones(len(states), int)
    while flying.any() and len(layers) < options.most_coast_samples:
        states, before = states.copy(), factors
        spans = step * (1.0 - 2 * backward[flying])
        if request.perturbation:
            reached = request.perturbation.coast(clocks[flying], states[flying], spans)
            states[flying], clocks[flying] = reached[:, :6], reached[:, 6]
        else:
            states[flying], _ = sundman_coast(mu, states[flying], spans)
        factors, squares = (
            sundman_factors(states, mu, 0.0),
            squared_distances(states.T, centres(mu)),
        )
        flying &= (np.stack(squares) > dynamics.limits[:, None] ** 2).all(axis=0)
        lengths += flying
        layers.append(states)
        elapsed.append(elapsed[-1] + step * (before + factors) / 2)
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
    """Return up to `count` coasts from the departure, and as many to the arrival.

    The kick that starts each is recorded as its impulse.
    """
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
