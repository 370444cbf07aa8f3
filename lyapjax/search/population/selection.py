"""Choosing which of the pool's paths to finish.

A path is relaxed again on a finer mesh, which makes its cost a fair estimate. Paths are then shot
from in the order of their estimates, for as long as one could still beat what has been solved.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.devices import in_threads
from lyapjax.direct.collocation.paths import FINE, Path, meshed, polished, relaxed
from lyapjax.errors import SolveError
from lyapjax.search import stages
from lyapjax.search.pareto.neighbours import filled
from lyapjax.search.pareto.windows import Window, best_by
from lyapjax.search.population.attempts import SHARP, SOFT, Attempt, attempt, is_beyond
from lyapjax.search.population.generations import Member, Pool, is_same_route, unlike
from lyapjax.search.request import Request
from lyapjax.search.stages import Optimum

_REFINED, _OF_A_KIND, _DEARER = 26, 10, 6  # A front refines fewer for each of its windows.
_MARGINS = {"energy": 0.01, "fuel": 0.015, "time": 0.015}  # How far an estimate may be too high.
_WORTH_RETRIES = 0.99  # Times the best so far.
_SPARE_GAP = 1.1  # Paths whose costs are closer than this mostly lead to one optimum.
_SKETCH_GAP = 1.03


class Harvest(NamedTuple):
    found: Sequence[Optimum] = ()
    tried: Sequence[Attempt] = ()


def _spaced(paths: Sequence[Path], count: int, gap: float = _SPARE_GAP) -> list[Path]:
    """Up to `count` paths after the first, each well dearer than the last."""
    chosen = list(paths[:1])
    for path in paths:
        if len(chosen) <= count and path.fit.cost > gap * chosen[-1].fit.cost:
            chosen.append(path)
    return chosen[1:]


def _refined(pool: Pool) -> list[Member]:
    """The best of each window, and some dearer ones to fall back on."""
    seen, chosen, most = Counter[Hashable](), [], max(_REFINED // len(pool.windows), 3)
    dearer = [*map(id, _spaced([one.path for one in pool.members], _DEARER))]
    for one in pool.members:
        window = one.path.window
        if (seen[window] < most and seen[window, one.kind] < _OF_A_KIND) or id(one.path) in dearer:
            seen.update([window, (window, one.kind)])
            chosen.append(one)
    paths = [meshed(one.path, pool.stock.mu, FINE) for one in chosen]
    if (
        pool.request.objective.has_switches
    ):  # A soft cost falls faster, but a sharp one ranks better.
        paths = relaxed(pool.request.collocation, paths, SOFT)
    pairs = zip(chosen, polished(pool.request.collocation, paths, SHARP), strict=True)
    return unlike(one._replace(path=path) for one, path in pairs if np.isfinite(path.fit.cost))


def _bar(found: Sequence[Optimum], time: float) -> float:
    """What a path's estimate must beat. Estimates err alike, so the best's own counts."""
    best = best_by(found, time)
    if best is None or best.estimate == np.inf:
        return np.inf if best is None else best.cost
    return float(np.clip(best.estimate, 0.9 * best.cost, 1.25 * best.cost))


def _hopefuls(pool: Pool, harvest: Harvest, waiting: Sequence[Path]) -> list[Path]:
    """The paths to shoot from next. A front's lie apart, as each will fill its neighbours."""
    is_front = len(pool.windows) > 1
    gains = [
        path.fit.cost / (_bar(harvest.found, path.time if is_front else np.inf) + 1e-300)
        for path in waiting
    ]
    if not is_front:
        margin = 1 + _MARGINS[pool.request.objective.name]
        return [path for path, gain in zip(waiting, gains, strict=True) if gain < margin][:2]
    batch: dict[int, Path] = {}
    for k in np.argsort(gains, kind="stable"):
        path, place = waiting[k], pool.windows.index(waiting[k].window)
        is_beaten = any(
            other.time < path.time and other.fit.cost < path.fit.cost for other in waiting
        )
        if gains[k] < 0.995 and not is_beaten and all(abs(place - other) > 1 for other in batch):
            batch[place] = path
    return list(batch.values())


def _with(request: Request, harvest: Harvest, paths: Sequence[Path], may_persist: bool) -> Harvest:
    def finish(path: Path) -> Attempt:
        is_worth = path.fit.cost < _WORTH_RETRIES * _bar(harvest.found, path.window[1])
        return attempt(request, path, harvest.tried, is_thorough=may_persist and is_worth)

    tried = in_threads(finish, paths)
    found = [
        outcome._replace(estimate=path.fit.cost)
        for path, outcome, *_ in tried
        if isinstance(outcome, Optimum)
    ]
    if request.shortest is None:
        return Harvest(stages.distinct([*harvest.found, *found]), [*harvest.tried, *tried])
    return Harvest(stages.distinct(filled(request, harvest.found, found)), [*harvest.tried, *tried])


def harvested(pool: Pool, harvest: Harvest, batches: int, spares: int = 0) -> Harvest:
    """`harvest`, and what some `batches` of the pool's paths add. So do `spares` dearer ones.

    With no batches it takes a quick look, and works on only if it has nothing to show.
    """
    request, paths = pool.request, [one.path for one in _refined(pool)]
    if not request.objective.has_free_time:
        # A path beyond the engine is shot from only to say by how much.
        paths = [path for path in paths if not is_beyond(path)] or paths[: 2 * (not harvest.found)]
    done = [old.path for old in harvest.tried if old.is_final]
    waiting = [path for path in paths if not any(is_same_route(path, old) for old in done)]
    failures = Counter[Window]()
    for number in range(batches + 2):
        if number >= max(batches, 1) and harvest.found:
            break
        batch = _hopefuls(pool, harvest, waiting)
        waiting = [path for path in waiting if all(path is not other for other in batch)]
        harvest = _with(request, harvest, batch, may_persist=batches + number > 0)
        # Near copies of paths that fail would fail too, and keep other routes from their turn.
        for path, outcome, *_ in harvest.tried[len(harvest.tried) - len(batch) :]:
            failures[path.window] += isinstance(outcome, SolveError)
            if isinstance(outcome, SolveError) and failures[path.window] > 1:
                waiting = [other for other in waiting if not is_same_route(other, path, 0.03)]
    is_empty = not harvest.found
    gap = _SKETCH_GAP if request.is_approximation and not is_empty else _SPARE_GAP
    others = _spaced([*paths[:1], *waiting], _DEARER if is_empty else spares, gap)
    return _with(request, harvest, others, may_persist=is_empty)


def repeats(pool: Pool, harvest: Harvest) -> int:
    """How many guesses came to the best route after the first, not counting its own offspring."""
    if not (harvest.found and pool.members):
        return 0
    best, first = harvest.found[0], pool.members[0]
    alike = (one for one in pool.members if one.kind == first.kind and one.cost < 1.02 * first.cost)
    is_own = best.estimate < np.inf and unfinished(harvest) is None
    return max(best.finds + is_own * sum(one.finds for one in alike) - 1, 0)


def unfinished(harvest: Harvest) -> float | None:
    """The least estimate among paths that failed, and that would have beaten all that did not."""
    bar = min([_bar(harvest.found, np.inf), *(one.cost for one in harvest.found)]) / 1.02
    failed = (
        path.fit.cost for path, outcome, *_ in harvest.tried if isinstance(outcome, SolveError)
    )
    return min((float(cost) for cost in failed if cost < bar), default=None)
