"""Choosing the reference orbits of a flight on a date, so that waiting on an end is free.

A reference orbit may begin up to two revolutions inside the flight, as it does for a spacecraft
that has arrived early and waits. That moves its patch point by δx, and the cost by ±q·δx to first
order. The wait is chosen by Kelley's cutting-plane method on those linear models.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from lyapjax import progress
from lyapjax.compiling.devices import in_threads
from lyapjax.ends.reference_orbit import MOST_DEVIATION, WAITS, deviation, patch_states_by_wait
from lyapjax.indirect.arcs import Q_STATE, STATE
from lyapjax.indirect.extremal import Extremal, record
from lyapjax.indirect.patch_points import places, reference_orbits, with_waits
from lyapjax.indirect.solver import continued
from lyapjax.indirect.verdict import Verdict
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, distinct
from lyapjax.search.options import WaitOptions
from lyapjax.search.request import Request


def large_deviations(request: Request, extremal: Extremal) -> dict[int, float]:
    """Return, for each end whose reference orbit lies too far from its periodic orbit, how far.

    The distance is a share of the periodic orbit's extent.
    """
    at, orbits = places(*extremal[:2]), reference_orbits(*extremal[:2])
    found = {k: deviation(orbits[k][0], at[k]._replace(end=request.ends[k])) for k in at}  # type: ignore[arg-type]
    return {k: far for k, far in found.items() if far > MOST_DEVIATION}


def _linear_model(extremal: Extremal) -> Float[np.ndarray, "waits waits"]:
    """Return the predicted cost for each pair of `WAITS`, at the departure and at the arrival.

    It is infinite where no reference orbit keeps close, or where the flight is too short.
    """
    changes = [np.where(WAITS > 0, np.inf, 0.0)] * 2
    for side, place in places(*extremal[:2]).items():
        node, (states, durations) = extremal.nodes[-side], patch_states_by_wait(place)
        found = place.direction * (states - node[None, STATE]) @ node[Q_STATE]
        is_usable = np.isfinite(found) & (durations <= extremal.final_time)
        changes[side] = np.where(is_usable, found, np.inf) if is_usable.any() else changes[side]
    return extremal.cost + np.add.outer(*changes)


def with_best_waits(
    request: Request, extremal: Extremal, options: WaitOptions, to_beat: float = np.inf
) -> Extremal:
    """Return the cheapest extremal that other waits lead to, or else the same one.

    Only those waits are tried that promise to beat the cost `to_beat` too. But if a reference orbit
    strays, any wait that keeps close is better.
    """
    if not any(extremal.problem.patch_points) or extremal.is_ballistic:
        return extremal
    best, newest, bound = extremal, extremal, np.full((len(WAITS),) * 2, -np.inf)
    least, to_beat = (
        (np.inf, np.inf) if large_deviations(request, extremal) else (extremal.cost, to_beat)
    )
    has_shadows = extremal.problem.law.blur is not None
    budget = options.shadow_budget if has_shadows else options.budget
    for _ in range(options.trials):
        if newest.solved:
            bound = np.maximum(bound, _linear_model(newest))
        pair = np.unravel_index(bound.argmin(), bound.shape)
        if not bound[pair] < min(least, to_beat) * (1 - options.least_gain):
            break
        problem, bound[pair] = with_waits(best.problem, WAITS[[*pair]]), np.inf
        outcome = continued(best._replace(problem=problem), problem, budget)
        if outcome.verdict == Verdict.SPENT and has_shadows:
            break
        newest = outcome.minimum
        if newest.solved and newest.cost < least and not large_deviations(request, newest):
            best, least = newest, newest.cost
    return best


def _waiting(request: Request, to_beat: float, found: Optimum) -> Optimum:
    """Return the optimum with its best waits. `to_beat` is in the unit of the objective."""
    unit = float(request.objective.cost_unit(found.extremal.problem.law))
    extremal = with_best_waits(request, found.extremal, request.options.waits, unit * to_beat)
    if extremal is found.extremal:
        return found
    return request.noted(stages.retested(request, found, record(extremal, "waits", unit)))


def on_best_reference_orbits(request: Request, found: Sequence[Optimum]) -> list[Optimum]:
    """Return the optima, best first, once the cheapest have had their waits chosen.

    For a single time of flight, the best is the cheapest whose reference orbits keep close to their
    periodic orbits, if any does.
    """
    if not any(found[0].extremal.problem.patch_points):
        return list(found)
    stages.note_best(request, found)
    progress.report("Choosing the reference orbits")
    count = request.options.waits.optima
    moved = in_threads(partial(_waiting, request, found[0].cost), found[:count])
    found = distinct([*moved, *found[count:]])
    if request.shortest is not None:
        return found
    close = next((one for one in found if not large_deviations(request, one.extremal)), found[0])
    return [close, *(one for one in found if one is not close)]
