"""The search for a low-thrust mission whose date is free.

The best route changes with the date. So the mission is sought on a few dates, and each route that
those give is continued along a grid of dates for as long as it is the best there. The cheapest on
the grid then descend to their best dates.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lyapjax import progress
from lyapjax.compiling.devices import in_threads
from lyapjax.errors import SolveError
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, Outcome, Survey, distinct
from lyapjax.search.free_times import Times, at_best_times
from lyapjax.search.pareto.windows import non_dominated
from lyapjax.search.reference_orbits import on_best_reference_orbits
from lyapjax.search.request import Request


def _on_date(request: Request, delay: float) -> Request:
    """Return the mission with its date fixed, this long after the request's own."""
    model, lost = request.model.later(delay), request.holds_arrival * delay
    time, shortest = (own and own - lost for own in (request.time, request.shortest))
    fixed = request._replace(model=model, time=time, shortest=shortest, dates=None)
    departure, arrival = (
        end.in_model(model, at) for end, at in zip(fixed.ends, fixed.end_times, strict=True)
    )
    return fixed._replace(departure=departure, arrival=arrival)


def _walk(
    request: Request, grid: np.ndarray, least: np.ndarray, start: tuple[Optimum, int, int]
) -> list[tuple[int, Optimum]]:
    """Continue an optimum along the grid, in one direction, while it may be the best.

    `least` has the lowest cost known on each date. `start` has the optimum, its index in the grid,
    and the direction, which is −1 or 1. Return each index that is reached, with its optimum.
    """
    (found, place, way), reached = start, []
    times = Times.of(request, found.extremal.problem, frees_time=False)
    for k in range(place + way, len(grid) if way > 0 else -1, way):
        values = np.array([grid[k], times.values(found.extremal.problem)[1]])
        extremal = times.moved(found.extremal._replace(iterations=0), values)
        if not extremal.solved:
            break
        found = found._replace(extremal=stages.record_once(request, extremal, "date"), finds=0)
        if found.cost > min(least[k] * (1 - 1e-6), request.options.dates.margin * least.min()):
            break
        reached.append((k, request.noted(found)))
    return reached


def _with_waits(request: Request, found: Optimum) -> Optimum:
    """Return the optimum with the best waits on its reference orbits."""
    with progress.muted():
        return on_best_reference_orbits(request, [found])[0]


def _settled(request: Request, found: Optimum) -> Optimum:
    """Descend to the best date, and again if other waits are better on that date."""
    moved = at_best_times(request, found)
    waiting = _with_waits(request, moved)
    return moved if waiting is moved else at_best_times(request, waiting)


def _local_minima(best: dict[int, Optimum]) -> list[Optimum]:
    beside = {k: [best[j].cost for j in (k - 1, k + 1) if j in best] for k in best}
    return distinct(one for k, one in best.items() if one.cost <= min(beside[k], default=np.inf))


def find_on_dates(request: Request, search: Callable[[Request], Outcome]) -> Outcome:
    """Search a range of dates. `search` finds the optima of a mission on one date."""
    assert request.dates is not None
    options = request.options.dates
    first, last = sorted(map(request.delay_to, request.dates))
    grid = np.linspace(
        first, last, int(np.clip((last - first) / options.step, 2, options.most_steps)) + 1
    )
    count = np.clip(
        np.ceil((last - first) / options.apart * request.effort),
        1,
        options.most_searches * max(request.effort, 1),
    )
    places = np.unique(((np.arange(count) + 0.5) / count * len(grid)).astype(int))
    outcomes, failures = dict[int, Outcome](), list[SolveError]()
    for number, place in enumerate(places.tolist(), 1):
        progress.report(f"Searching on date {number} of {len(places)}")
        try:
            with progress.muted():
                outcomes[place] = search(_on_date(request, float(grid[place])))
        except SolveError as error:
            failures.append(error)
    if not outcomes:
        raise stages.furthest(failures)

    progress.report("Continuing the routes to other dates")
    best, least = {k: own.found[0] for k, own in outcomes.items()}, np.full(len(grid), np.inf)
    least[[*best]] = [one.cost for one in best.values()]
    for place in sorted(outcomes, key=lambda k: outcomes[k].found[0].cost):
        starts = [(outcomes[place].found[0], place, way) for way in (-1, 1)]
        for reached in in_threads(partial(_walk, request, grid, least), starts):
            best |= dict(reached)
            least[[*best]] = [one.cost for one in best.values()]
    progress.report("Descending to the best date")
    # The best waits of the reference orbits change from date to date.
    near = [k for k in np.argsort(least)[: options.waits].tolist() if k in best]
    waiting = in_threads(partial(_with_waits, request), [best[k] for k in near])
    best |= dict(zip(near, waiting, strict=True))
    settled = in_threads(partial(_settled, request), _local_minima(best)[: options.descents])
    found: Sequence[Optimum] = [*settled, *(one for own in outcomes.values() for one in own.found)]
    if request.shortest is not None:
        front = non_dominated(found, request.options.pareto)
        found = [*found, *in_threads(partial(at_best_times, request, frees_time=False), front)]
    surveys = [own.survey for own in outcomes.values()]
    guesses, routes = sum(own.guesses for own in surveys), sum(own.routes for own in surveys)
    return Outcome(distinct(found), Survey(request.effort, guesses, routes, 0))
