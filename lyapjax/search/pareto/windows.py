"""The times of flight that a search covers, and the optima that are best at each."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from lyapjax.dynamics import flight_times
from lyapjax.search.candidates import Optimum
from lyapjax.search.options import DEFAULTS, ParetoOptions
from lyapjax.search.request import Request

Window: TypeAlias = tuple[float, float]


def front_times(request: Request) -> list[float]:
    """Return the two ends of the range of times, and round numbers of days between them."""
    longest, days = request.nominal_time, float(request.system.time_days)
    shortest, options = request.shortest or longest, request.options.pareto
    least = max((longest - shortest) / options.most_steps, options.finest_step * longest)
    least = least * days * (1 - 1e-9)
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(size * decade for size in (1, 2, 5, 10) if size * decade >= least)
    # A time within a fifth of a step of either end is left out.
    inner = range(math.ceil(shortest * days / step + 0.2), math.ceil(longest * days / step - 0.2))
    return sorted({shortest, *(k * step / days for k in inner), longest})


def spread(times: Sequence[float], count: int) -> list[float]:
    """Return up to `count` of the times, evenly spread from the first to the last."""
    return [times[k] for k in np.unique(np.linspace(0, len(times) - 1, count).round().astype(int))]


def _windows(request: Request) -> list[Window]:
    if request.objective.has_free_time:
        first, last = request.span_of_times or request.arrival.span_of_times
        longest = max(request.options.longest_free_time, 2 * request.nominal_time)
        return [(max(first, 1e-6), min(longest, flight_times.LONGEST, last))]
    options = request.options.pareto
    count = options.windows_with_waiting if request.orbits else options.windows
    # The times between these are filled in from solved transfers.
    times = spread(front_times(request), count)
    # Where the spacecraft can wait, the longest time of a window is its best.
    if request.orbits or len(times) == 1:
        return [(time, time) for time in times]
    return [(times[0], times[0]), *pairwise(times)]


def windows_of(request: Request) -> list[Window]:
    """Return a population's windows, in non-uniform time. A path may move within its own."""
    return [tuple(map(request.nonuniform_time, own)) for own in _windows(request)]  # type: ignore[misc]


def best_by(found: Sequence[Optimum], time: float) -> Optimum | None:
    """Return the cheapest optimum that takes no longer than `time`, if there is one."""
    in_time = (one for one in found if one.extremal.final_time <= time * (1 + 1e-9))
    return min(in_time, key=lambda one: one.cost, default=None)


def non_dominated(
    found: Sequence[Optimum], options: ParetoOptions = DEFAULTS.pareto
) -> list[Optimum]:
    """Return the Pareto front: the optima that no shorter one dominates, shortest first."""
    kept, least = list[Optimum](), np.inf
    for one in sorted(found, key=lambda one: (round(one.extremal.final_time, 9), one.cost)):
        if one.cost < least * (1 - options.least_gain):
            kept, least = [*kept, one], one.cost
    return kept
