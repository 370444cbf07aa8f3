"""Exact bang-bang control: guessing the burns, solving for their edges, and mending the set.

`edges` are the times at which the engine goes on, then off, then on, and so forth.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import LENGTH, POINT, SPENT, TIME, primer_at
from lyapjax.extremals.audit import audit
from lyapjax.extremals.free_ends import releasing
from lyapjax.extremals.hamiltonian import FULL, OFF, SMOOTH
from lyapjax.extremals.mesh import Segments, on_segments, touch_clocks
from lyapjax.extremals.problem import no_touches
from lyapjax.extremals.solving import DIRECT, Shot, advance
from lyapjax.extremals.touches import settled
from lyapjax.extremals.transversality import free_parameters
from lyapjax.extremals.trust_region import curvatures

_SAMPLES = 60  # On each arc.
_MENDINGS = 6


class _Profile(NamedTuple):
    """A flight, finely sampled. `impulse` is the throttle's integral so far."""

    clock: np.ndarray
    times: np.ndarray
    switching: np.ndarray
    impulse: np.ndarray
    mode: np.ndarray


def _profile(shot: Shot) -> _Profile:
    law, mode, fractions = shot.problem.law, shot.problem.mode, np.arange(_SAMPLES) / _SAMPLES
    points: np.ndarray = np.concatenate(
        [*sampling.along_arcs(shot.z, shot.problem, fractions), shot.nodes[-1:, POINT]]
    )
    return _Profile(
        np.append(0.0, np.cumsum(np.repeat(shot.nodes[:-1, LENGTH] / _SAMPLES, _SAMPLES))),
        points[:, TIME],
        np.asarray(primer_at(points, law) / law.fuel_price),
        points[:, SPENT] * float(law.exhaust / law.thrust),
        np.append(np.repeat(mode, _SAMPLES), mode[-1]),
    )


def _guess_burns(profile: _Profile) -> list[float]:
    """The edges of one burn, of the same impulse, for each hump of the switching function in use.

    As the rounding sharpens, a hump in use keeps its share of the impulse while its peak
    nears 1. An idle one keeps its distance from 1 while its share vanishes.
    """
    _, times, switching, impulse, _ = profile
    inner, final = switching[1:-1], len(times) - 1
    dips = np.flatnonzero((inner < switching[:-2]) & (inner <= switching[2:]) & (inner < 1)) + 1
    burns: list[list[float]] = []
    for first, last in pairwise([0, *dips, final]):
        hump, length = switching[first : last + 1], impulse[last] - impulse[first]
        if length / impulse[-1] < 1 - hump.max():
            continue
        top = first + np.flatnonzero(hump >= min(hump.max(), 1))
        middle = np.interp(impulse[first] + length / 2, impulse, times)
        on = float(np.clip(middle - length / 2, 0, times[-1] - length))
        on = 0.0 if top[0] == 0 else times[-1] - length if top[-1] == final else on
        burn = [on, times[-1] if top[-1] == final else on + length]
        if burns and burn[0] <= burns[-1][1]:
            burns[-1][1] = burn[1]
        else:
            burns.append(burn)
    return [float(edge) for burn in burns for edge in burn]


def _with_burns(near: Shot, profile: _Profile, edges: list[float]) -> Shot:
    """Solve for the switching times, from `edges` and the flight of `near`."""
    # If `near` runs backward somewhere, its edges and touches may be out of order or past its end.
    cuts = np.interp([0.0, *edges, near.duration], profile.times, profile.clock)
    cuts = np.maximum.accumulate(cuts.clip(0))
    modes, kept = np.where(np.arange(len(cuts) - 1) % 2, FULL, OFF), np.diff(cuts) > 1e-13
    segments = Segments(np.append(0.0, cuts[1:][kept]), modes[kept], no_touches(kept.sum()))
    bodies, clocks = touch_clocks(near)
    is_inner = (clocks > 0) & (clocks < segments.cuts[-1])
    segments = segments.touching(bodies[is_inner], clocks[is_inner])
    shot = guess = on_segments(near, segments)
    free = free_parameters(guess.z, guess.problem)
    bends = curvatures(near.shaped_slopes.hessian, free)
    for released in range(free.sum(), -1, -1):  # Hold ever more directions, the softest first.
        target = guess.problem._replace(rules=releasing(bends, released, near.parameters))
        shot = advance(guess._replace(iterations=shot.iterations), target, DIRECT)
        if shot.solved:
            break
    return shot


def _edges(shot: Shot) -> list[float]:
    changes = np.diff(shot.problem.mode == FULL, prepend=False, append=False)
    times = np.concatenate([[0.0], shot.nodes[1:-1, TIME], [shot.duration]])
    return times[changes].tolist()


def _without_backward(shot: Shot, edges: list[float]) -> list[float]:
    """`edges` without the burn or coast that the solve from them turned furthest backward."""
    solved, time = _edges(shot), shot.duration
    spans = np.diff([0.0, *solved, time])
    index = int(spans.argmin())
    if spans[index] >= 0 or len(solved) != len(edges):  # A touch has only passed a switch.
        return solved
    if index in (0, len(edges)):
        return [0.0, *edges[1:]] if index == 0 else [*edges[:-1], time]
    return edges[: index - 1] + edges[index + 1 :]


def _with_one_more(shot: Shot, profile: _Profile) -> list[float]:
    """The shot's edges, and a short burn or coast where its switching function most wants one."""
    _, times, switching, _, mode = profile
    wrong, edges = np.where(mode == FULL, 1 - switching, switching - 1), _edges(shot)
    peak = int(wrong.argmax())
    right = np.concatenate([[0], np.flatnonzero(wrong <= 0), [len(times) - 1]])
    width = times[right[right >= peak].min()] - times[right[right <= peak].max()]
    half = 0.02 * min(max(width, 1e-6), np.diff(edges)[::2].sum())
    new = np.clip(times[peak] + [-half, half], 0.0, shot.duration).tolist()
    return sorted(set(edges) ^ set(new))


def bang_bang(near: Shot) -> Shot:
    """The exact solution, `solved` only if its burns follow its switching.

    `near` has a rounded cost, or else a wrong set of burns.
    """
    profile, shot, tried = _profile(near), near._replace(solved=False), list[int]()
    if near.problem.mode[0] == SMOOTH:
        edges = _guess_burns(profile)
    elif near.nodes[:, LENGTH].min() > 0:
        edges = _with_one_more(near, profile)
    else:
        profile = _Profile(*(row[np.argsort(profile.clock)] for row in profile))
        edges = _without_backward(near, _edges(near))
    # Coming back twice to one count of burns is going round in a circle.
    while edges and len(tried) <= _MENDINGS and tried.count(len(edges)) < 3:
        tried.append(len(edges))
        shot = _with_burns(near._replace(iterations=shot.iterations), profile, edges)
        if not shot.solved:
            break
        if shot.nodes[:, LENGTH].min() <= 0:
            edges = _without_backward(shot, edges)
            continue
        shot = settled(shot, moves=12)
        if audit(shot.z, shot.problem).follows_switching:
            return shot
        near, profile = shot, _profile(shot)
        edges = _with_one_more(shot, profile)
    return shot._replace(solved=False)
