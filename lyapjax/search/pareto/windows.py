"""The times of flight that a search covers. A path keeps to one window, but may move within it."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from lyapjax.dynamics import names
from lyapjax.search.manifold_routes.routes import usual_time
from lyapjax.search.request import LONGEST_FREE, Request
from lyapjax.search.stages import Optimum

Window: TypeAlias = tuple[float, float]

_MOST_STEPS = 40
_FINEST = 0.012  # A step, over the longest time.
LEAST_GAIN = 1e-4  # The least share of the cost that a longer flight must save.


def front_times(request: Request) -> list[float]:
    """The two ends of the range, and round numbers of days between them."""
    longest, days = usual_time(request), float(request.system.time_days)
    shortest = request.shortest or longest
    least = max((longest - shortest) / _MOST_STEPS, _FINEST * longest) * days * (1 - 1e-9)
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(size * decade for size in (1, 2, 5, 10) if size * decade >= least)
    inner = range(math.ceil(shortest * days / step + 0.2), math.ceil(longest * days / step - 0.2))
    return sorted({shortest, *(k * step / days for k in inner), longest})


def spread(times: Sequence[float], count: int) -> list[float]:
    """Up to `count` of them, evenly from the first to the last."""
    return [times[k] for k in np.unique(np.linspace(0, len(times) - 1, count).round().astype(int))]


def windows_of(request: Request) -> list[Window]:
    if request.objective.has_free_time:
        first, last = request.arrival.span_of_times
        longest = min(max(LONGEST_FREE, 2 * usual_time(request)), names.MAX_TIME_OF_FLIGHT, last)
        return [(max(first, 1e-6), longest)]
    # The times between these are filled in from solved transfers.
    times = spread(front_times(request), 11 if request.orbits else 21)
    # Where the spacecraft can wait, the longest time of a window is its best.
    if request.orbits or len(times) == 1:
        return [(time, time) for time in times]
    return [(times[0], times[0]), *pairwise(times)]


def best_by(found: Sequence[Optimum], time: float) -> Optimum | None:
    """The cheapest of those that take no longer."""
    in_time = (one for one in found if one.extremal.final_time <= time * (1 + 1e-9))
    return min(in_time, key=lambda one: one.cost, default=None)


def unbeaten(found: Sequence[Optimum]) -> list[Optimum]:
    """Those that no shorter one beats, from the shortest on."""
    kept, least = list[Optimum](), np.inf
    for one in sorted(found, key=lambda one: (round(one.extremal.final_time, 9), one.cost)):
        if one.cost < least * (1 - LEAST_GAIN):
            kept, least = [*kept, one], one.cost
    return kept
