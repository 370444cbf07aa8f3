"""Coasts from the departure and back from the arrival, each with one impulse, on a grid of times.

A coast is drawn from a row of numbers between 0 and 1, so that a good one can be drawn again with
small changes. Those are the parameters of its end, then the `_GENES`.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from lyapjax.direct.impulsive.coasts import TIME, Points, coasted, two_body_gm
from lyapjax.direct.impulsive.transcription import Transcription, outer_points, prices, stacked
from lyapjax.dynamics.cr3bp import hill_radius
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.indirect.patch_points import blank_patch_points
from lyapjax.search.options import ImpulseOptions

# The columns that end a row: the date, the time of flight, the wait before the impulse, the
# impulse's kind and size, and the three components of its scatter.
_GENES = _DATE, _DURATION, _WAIT, _KIND, _SIZE, _X, _Y, _Z = range(-8, 0)
_TOLERANCE = 1e-7
# The cost of waiting for a unit of Sundman time, over the system's speed. Revolutions on a
# Keplerian end only spend time, and split its impulse.
_WAITING_COST = 0.04


class Coasts(NamedTuple):
    """The coasts from the departure, or those to the arrival. Times are indices of the grid.

    Each belongs to a flight from time 0 to the time `last`. Its `points` are those just after any
    impulse, and are NaN where it is not known. Its impulse is at the time `kicked`, and `costs` has
    the Δv of that, with any penalty for waiting.
    """

    genes: Float[np.ndarray, "coasts genes"]
    parameters: Float[np.ndarray, "coasts count"]
    points: Float[np.ndarray, "coasts times 7"]
    lengths: Float[np.ndarray, "coasts times"]
    kicked: Int[np.ndarray, " coasts"]
    last: Int[np.ndarray, " coasts"]
    costs: Float[np.ndarray, " coasts"]


def gene_count(problem: Transcription, side: int) -> int:
    return problem.ends[side].count + len(_GENES)


def _parameter_at(bounds: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the parameters of bounded times. None is on a bound, where it would have no slope."""
    shares = (values - bounds[0]) / max(bounds[1] - bounds[0], 1e-300)
    return np.arccos(1 - 2 * shares.clip(1e-3, 1 - 1e-3)) / np.pi


def _between(low: np.ndarray | float, high: np.ndarray | float, share: np.ndarray) -> np.ndarray:
    return low * (high / low) ** share


def _impulses(problem: Transcription, points: Points, genes: np.ndarray, far: Points) -> np.ndarray:
    """Return a true change of velocity for each point. `far` has points of the other end.

    Near a body most are along the velocity, and lead to the edge of its sphere of influence, to the
    distance of the other end, or onto a hyperbola. The rest are in any direction.
    """
    model, times = problem.space.model, points[:, TIME]
    hill, kind, size = float(hill_radius(model.system.mu)), genes[:, _KIND], genes[:, _SIZE]
    both = [np.array(model.frame.relative(times, k, points.T[:6])).T for k in (0, 1)]  # type: ignore[attr-defined]
    body = (np.linalg.norm(both[1][:, :3], axis=1) < hill).astype(int)
    apart, sphere = np.where(body[:, None], both[1], both[0]), np.where(body, hill, 1.0)
    distance, speed = (np.linalg.norm(apart[:, k : k + 3], axis=1) for k in (0, 3))
    gm, centres = np.array(two_body_gm(model))[body], np.outer(body - model.system.mu, [1, 0, 0])
    gap = np.linalg.norm(far[:, :3] - points[:, :3], axis=1)
    hurry = 2 * gap / problem.window.durations[1]

    other = np.linalg.norm(far[:, :3] - centres, axis=1)
    apoapsis = np.where(
        kind < 0.45, sphere * _between(0.6, 5, size), other * _between(0.8, 3, size)
    )
    excess = _between(0.1, 1, size) * (8 * problem.speed + hurry)
    c3 = np.where(kind < 0.6, -2 * gm / (distance + apoapsis), excess**2)
    along = (np.sqrt(2 * gm / distance + c3) / speed - 1)[:, None] * apart[:, 3:]
    scatter = scipy.special.ndtri(genes[:, _X:].clip(1e-6, 1 - 1e-6))
    scatter[:, 2] *= max(abs(own[:, [2, 5]]).max() for own in (points, far)) > 1e-12
    aside = 0.01 * scatter**3 * np.linalg.norm(along, axis=1, keepdims=True)
    anyhow = scatter * (_between(1e-3, 1, np.sqrt(size)) * (2 * problem.speed + hurry))[:, None]
    return np.where(((distance < sphere / 2) & (kind < 0.8))[:, None], along + aside, anyhow)


def drawn(problem: Transcription, side: int, genes: np.ndarray, options: ImpulseOptions) -> Coasts:
    """Fly the coasts that these rows give: forward from the departure, or back from the arrival."""
    (departures, durations, holds_arrival), model = problem.window, problem.space.model
    size, count, way = len(genes), options.times, 1 - 2 * side
    dates = np.floor(genes[:, _DATE] * options.dates).clip(max=options.dates - 1) + 0.5
    starts = departures[0] + dates / options.dates * (departures[1] - departures[0])
    step = (durations[1] - holds_arrival * starts) / count
    least = np.ceil(count - (durations[1] - durations[0]) / step - 1e-9).clip(2)
    last = (least + np.floor(genes[:, _DURATION] * (count - least + 1))).astype(int).clip(2, count)
    parameters = np.random.default_rng(0).random((size, problem.parameter_count))
    own = slice(problem.ends[0].count, -2) if side else slice(problem.ends[0].count)
    parameters[:, own], parameters[:, -2] = genes[:, :_DATE], _parameter_at(departures, starts)
    parameters[:, -1] = _parameter_at(durations, last * step + holds_arrival * starts)
    blank = stacked(blank_patch_points(model, problem.ends), 1)
    outer = outer_points(problem, blank, parameters, np.zeros(size, int))[0]

    waits = ((genes[:, _WAIT] - options.prompt_share).clip(0) / (1 - options.prompt_share)) * 0.6
    first = side * last
    kicked = first + way * (waits * last).astype(int)
    points, lengths = np.full((size, count + 1, 7), np.nan), np.zeros((size, count + 1))
    now, costs, is_alive = outer[:, side].copy(), np.zeros(size), np.ones(size, bool)
    for at in range(count + 1)[::way]:
        on = np.flatnonzero(is_alive & (way * (at - first) >= 0))
        points[on, at], struck = now[on], on[kicked[on] == at]
        if len(struck):
            change = _impulses(problem, now[struck], genes[struck], outer[struck, 1 - side])
            change *= prices(problem, now[struck, TIME], *outer[struck, :, TIME].T)[:, None] < 2
            unit = np.reshape(model.frame.scale(now[struck, TIME]), (-1, 1))
            now[struck, 3:6] += change / unit
            costs[struck] = np.linalg.norm(change, axis=1)
            points[struck, at] = points[struck, at] if side else now[struck]
        if not 0 <= at + way <= count:
            break
        out = coasted(problem.space, now[on], way * step[on], _TOLERANCE, in_sundman_time=False)
        now[on], lengths[on, at - side] = out.ends, abs(out.lengths)
        is_short = lengths[on].sum(axis=1) < options.longest_coast
        is_alive[on] = np.isfinite(out.ends).all(axis=1) & ~out.hits & is_short
    if problem.ends[side].count and not isinstance(problem.ends[side], PeriodicEnd):
        is_waiting = way * (np.arange(count + 1)[None] + side - kicked[:, None]) < 0
        costs += _WAITING_COST * problem.speed * (lengths * is_waiting).sum(axis=1)
    return Coasts(genes, parameters, points, lengths, kicked, last, costs)
