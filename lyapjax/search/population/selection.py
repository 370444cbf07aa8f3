"""Choosing which of the population's paths to shoot from.

A path is relaxed again on a finer mesh, which makes its cost a fair estimate. Paths are then shot
from in the order of their estimates, for as long as one could still beat what has been solved.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.devices import in_threads
from lyapjax.direct.collocation.mesh import Path, meshed
from lyapjax.direct.collocation.relaxation import polished, relaxed
from lyapjax.errors import SolveError
from lyapjax.search.candidates import Optimum, distinct
from lyapjax.search.pareto.neighbours import filled
from lyapjax.search.pareto.windows import Window, best_by
from lyapjax.search.population.attempts import Attempt, attempt, mean_throttle
from lyapjax.search.population.members import Member, Population, distinct_members, is_same_route
from lyapjax.search.request import Request


class Selection(NamedTuple):
    """The optima that have been found so far, cheapest first, and every attempt at shooting."""

    found: Sequence[Optimum] = ()
    tried: Sequence[Attempt] = ()


def _spaced(paths: Sequence[Path], count: int, spacing: float) -> list[Path]:
    """Return up to `count` paths after the first, each dearer than the last by `spacing`."""
    chosen = list(paths[:1])
    for path in paths:
        if len(chosen) <= count and path.fit.cost > spacing * chosen[-1].fit.cost:
            chosen.append(path)
    return chosen[1:]


def _refined(population: Population) -> list[Member]:
    """Relax on a fine mesh each window's best members, and some dearer ones to fall back on."""
    request, options = population.request, population.request.options.selection
    most = max(options.refined // len(population.windows), options.fewest_refined)
    spaced = _spaced([one.path for one in population.members], options.fallbacks, options.spacing)
    seen, chosen, fallbacks = Counter[Hashable](), [], [*map(id, spaced)]
    for one in population.members:
        window = one.path.window
        has_room = seen[window] < most and seen[window, one.niche] < options.most_in_niche
        if has_room or id(one.path) in fallbacks:
            seen.update([window, (window, one.niche)])
            chosen.append(one)
    paths = [meshed(one.path, population.library.mu, options.mesh) for one in chosen]
    if request.objective.has_switches:
        paths = relaxed(request.collocation, paths, options.smooth)
    pairs = zip(chosen, polished(request.collocation, paths, options.sharp), strict=True)
    members = (one._replace(path=path) for one, path in pairs if np.isfinite(path.fit.cost))
    return distinct_members(members, population.options)


def _estimate_to_beat(request: Request, found: Sequence[Optimum], time: float) -> float:
    """Return what the estimate of a path that takes `time` must beat.

    Estimates err alike, so that is the estimate of the best optimum rather than its cost.
    """
    best, (low, high) = best_by(found, time), request.options.selection.estimate_range
    if best is None or best.estimate == np.inf:
        return np.inf if best is None else best.cost
    return float(np.clip(best.estimate, low * best.cost, high * best.cost))


def _next_batch(
    population: Population, selection: Selection, waiting: Sequence[Path]
) -> list[Path]:
    """Return the paths to shoot from next. On a front they lie apart: each fills its neighbours."""
    request, is_front = population.request, len(population.windows) > 1
    options, times = (
        request.options,
        [request.model_time(path.time) if is_front else np.inf for path in waiting],
    )
    ratios = [
        path.fit.cost / (_estimate_to_beat(request, selection.found, time) + 1e-300)
        for path, time in zip(waiting, times, strict=True)
    ]
    if not is_front:
        margin = 1 + options.selection.estimate_error.of(request.objective)
        promising = [path for path, ratio in zip(waiting, ratios, strict=True) if ratio < margin]
        return promising[: options.selection.batch_size]
    batch: dict[int, Path] = {}
    for k in np.argsort(ratios, kind="stable"):
        path, place = waiting[k], population.windows.index(waiting[k].window)
        is_dominated = any(
            other.time < path.time and other.fit.cost < path.fit.cost for other in waiting
        )
        is_apart = all(abs(place - other) > 1 for other in batch)
        if ratios[k] < options.pareto.shooting_margin and not is_dominated and is_apart:
            batch[place] = path
    return list(batch.values())


def _after_shooting(
    request: Request, selection: Selection, paths: Sequence[Path], may_retry: bool
) -> Selection:
    """Shoot from each of the paths, and add the outcomes to the selection."""

    def finish(path: Path) -> Attempt:
        to_beat = _estimate_to_beat(request, selection.found, request.model_time(path.window[1]))
        is_worth = path.fit.cost < request.options.selection.retry_margin * to_beat
        return attempt(request, path, selection.tried, is_thorough=may_retry and is_worth)

    tried = in_threads(finish, paths)
    new = [
        outcome._replace(estimate=path.fit.cost)
        for path, outcome, *_ in tried
        if isinstance(outcome, Optimum)
    ]
    old = selection.found
    found = [*old, *new] if request.shortest is None else filled(request, old, new)
    return Selection(distinct(found), [*selection.tried, *tried])


def selected(
    population: Population, selection: Selection, batches: int, alternatives: int = 0
) -> Selection:
    """Shoot from some `batches` of the best paths and some dearer `alternatives`, and add those.

    With no batches it takes a quick look, and works on only if nothing has been solved.
    """
    request, paths = population.request, [one.path for one in _refined(population)]
    options, same_route = request.options.selection, population.options.same_route
    if not request.objective.has_free_time:
        # A path that needs more thrust than there is gets shot from only to say how much.
        feasible = [path for path in paths if mean_throttle(request, path) <= 1]
        paths = feasible or paths[: options.batch_size * (not selection.found)]
    done = [old.path for old in selection.tried if old.is_final]
    waiting = [one for one in paths if not any(is_same_route(one, old, same_route) for old in done)]
    failures = Counter[Window]()
    for number in range(batches + options.extra_batches):
        if number >= max(batches, 1) and selection.found:
            break
        batch = _next_batch(population, selection, waiting)
        waiting = [path for path in waiting if all(path is not other for other in batch)]
        selection = _after_shooting(request, selection, batch, may_retry=batches + number > 0)
        # Near copies of paths that fail would fail too, and keep other routes from being tried.
        for path, outcome, *_ in selection.tried[len(selection.tried) - len(batch) :]:
            failures[path.window] += isinstance(outcome, SolveError)
            if isinstance(outcome, SolveError) and failures[path.window] > 1:
                waiting = [
                    other
                    for other in waiting
                    if not is_same_route(other, path, options.failed_route)
                ]
    is_empty = not selection.found
    count = options.fallbacks if is_empty else alternatives
    others = _spaced([*paths[:1], *waiting], count, options.spacing)
    return _after_shooting(request, selection, others, may_retry=is_empty)


def repeats(population: Population, selection: Selection) -> int:
    """Return how many guesses came to the best route after the first, apart from its offspring."""
    if not (selection.found and population.members):
        return 0
    request, best, first = population.request, selection.found[0], population.members[0]
    dearest = request.options.selection.repeat_margin * first.cost
    alike = (one for one in population.members if one.niche == first.niche and one.cost < dearest)
    is_own = best.estimate < np.inf and unfinished(request, selection) is None
    return max(best.finds + is_own * sum(one.finds for one in alike) - 1, 0)


def unfinished(request: Request, selection: Selection) -> float | None:
    """Return the least estimate of a path that failed, if it beats all that were solved."""
    found, tried = selection
    least = min([_estimate_to_beat(request, found, np.inf), *(one.cost for one in found)])
    to_beat = least / request.options.unfinished_margin
    failed = (path.fit.cost for path, outcome, *_ in tried if isinstance(outcome, SolveError))
    return min((float(cost) for cost in failed if cost < to_beat), default=None)
