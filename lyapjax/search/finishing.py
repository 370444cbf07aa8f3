"""From the pool's best paths to exact transfers.

A path is relaxed again on a finer mesh, which makes its cost a fair estimate. Paths are then shot
from in the order of their estimates, for as long as one could still beat what has been solved.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.devices import in_threads
from lyapjax.errors import SolveError
from lyapjax.extremals.solving import Shot
from lyapjax.search import steps
from lyapjax.search.from_path import shot_along
from lyapjax.search.neighbours import filled
from lyapjax.search.paths import FINE, WALL, Path, Setting, meshed, polished, relaxed
from lyapjax.search.pool import Member, Pool, distinct, is_same_route
from lyapjax.search.request import Request
from lyapjax.search.steps import Found
from lyapjax.search.windows import Window, best_by

_SOFT, _SHARP = Setting(100, WALL, 0.05), Setting(80, WALL, 0.005)
_RETRIES = (_SHARP, 100, 0.0), (_SOFT, 800, 0.0), (_SHARP, 300, 0.6 * FINE)  # With any new mesh.
_UNLIMITED = Setting(300, 0.0, 0.0)
_REFINED, _OF_A_KIND, _DEARER = 26, 10, 6  # A front refines fewer for each of its windows.
_MARGINS = {"energy": 0.01, "fuel": 0.015, "time": 0.015}  # How far an estimate may be too high.
_WORTH_RETRIES = 0.99  # Times the best so far.
_SPARE_GAP = 1.1  # Paths whose costs are closer than this mostly lead to one optimum.


class Attempt(NamedTuple):
    """How the shooting from a path ended, and the `optima` that it met on the way.

    A failure `is_final` if every retry was made.
    """

    path: Path
    outcome: Found | SolveError
    optima: Sequence[Shot]
    is_final: bool


class Harvest(NamedTuple):
    found: Sequence[Found] = ()
    tried: Sequence[Attempt] = ()


def _is_beyond(path: Path) -> bool:
    """Whether its mean thrust is over the engine's limit."""
    return path.fit.impulse > path.time


def _by_energy(request: Request, path: Path) -> Shot:
    """The long way round: least energy with no limit on thrust, to be continued from there."""
    plain = request._replace(objective="energy")
    time = path.time * (1.1 if request.objective == "time" else 1.0)
    start = path._replace(times=path.times * (time / path.time), window=(time, time))
    return shot_along(plain, polished(plain, [start], _UNLIMITED)[0], _UNLIMITED)


def _guesses(request: Request, path: Path, is_thorough: bool) -> Iterator[Shot]:
    """Ever dearer guesses. Shooting mostly fails because the path has not come to rest."""
    # Very little thrust is mostly the mesh's error.
    is_faint = request.objective == "fuel" and path.fit.impulse < 1e-3 * path.time
    is_beyond = request.objective != "time" and _is_beyond(path)
    if is_faint or is_beyond:
        yield _by_energy(request, path)
    if is_beyond:
        return
    yield shot_along(request, path, _SHARP)
    for setting, iterations, mesh in _RETRIES if is_thorough else _RETRIES[:1]:
        path = meshed(path, float(request.system.mu), mesh) if mesh else path
        (path,) = polished(request, [path], setting._replace(iterations=iterations))
        yield shot_along(request, path, setting)
    if is_thorough and not is_faint:
        yield _by_energy(request, path)


def _is_same(first: Shot, second: Shot) -> bool:
    pairs = (first.cost, second.cost), (first.duration, second.duration)
    return all(abs(a - b) <= 1e-7 * a for a, b in pairs)


def _attempt(request: Request, harvest: Harvest, may_persist: bool, path: Path) -> Attempt:
    is_thorough = may_persist and path.fit.cost < _WORTH_RETRIES * _bar(
        harvest.found, path.window[1]
    )
    optima: list[Shot] = []
    failures: list[SolveError] = []
    for guess in _guesses(request, path, is_thorough):
        try:
            shot = steps.with_free_ends(request, steps.with_fixed_ends(request, guess))
            for old in harvest.tried:
                if old.is_final and any(_is_same(shot, other) for other in old.optima):
                    return Attempt(path, old.outcome, optima, True)
            if not any(_is_same(shot, other) for other in optima):
                optima.append(shot)
                found = steps.finished(request, Found(shot, path.source, finds=0))
                if request.objective != "time":
                    found = steps.at_best_time(request, found, *path.window)
                return Attempt(path, found._replace(estimate=path.fit.cost), optima, True)
        except SolveError as error:
            failures.append(error)
    return Attempt(path, steps.furthest(failures), optima, is_thorough)


def _spaced(paths: Sequence[Path], count: int) -> list[Path]:
    """Up to `count` paths after the first, each well dearer than the last."""
    chosen = list(paths[:1])
    for path in paths:
        if len(chosen) <= count and path.fit.cost > _SPARE_GAP * chosen[-1].fit.cost:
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
    if pool.request.objective == "fuel":  # A soft cost falls faster, but a sharp one ranks better.
        paths = relaxed(pool.request, paths, _SOFT)
    pairs = zip(chosen, polished(pool.request, paths, _SHARP), strict=True)
    return distinct(one._replace(path=path) for one, path in pairs if np.isfinite(path.fit.cost))


def _bar(found: Sequence[Found], time: float) -> float:
    """What a path's estimate must beat. Estimates err alike, so the best's own counts."""
    best = best_by(found, time)
    if best is None:
        return np.inf
    return float(
        np.clip(best.estimate, 0.9 * best.cost, 1.25 * best.cost)
        if best.estimate < np.inf
        else best.cost
    )


def _hopefuls(pool: Pool, harvest: Harvest, waiting: Sequence[Path]) -> list[Path]:
    """The paths to shoot from next. A front's lie apart, as each will fill its neighbours."""
    gains = [
        path.fit.cost / _bar(harvest.found, path.time if len(pool.windows) > 1 else np.inf)
        for path in waiting
    ]
    if len(pool.windows) == 1:
        margin = 1 + _MARGINS[pool.request.objective]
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
    tried = in_threads(partial(_attempt, request, harvest, may_persist), paths)
    found = [
        outcome._replace(estimate=path.fit.cost)
        for path, outcome, *_ in tried
        if isinstance(outcome, Found)
    ]
    if request.shortest is None:
        return Harvest(steps.distinct([*harvest.found, *found]), [*harvest.tried, *tried])
    return Harvest(steps.distinct(filled(request, harvest.found, found)), [*harvest.tried, *tried])


def harvested(pool: Pool, harvest: Harvest, batches: int, spares: int = 0) -> Harvest:
    """`harvest`, and what some `batches` of the pool's paths add. So do `spares` dearer ones.

    With no batches it takes a quick look, and works on only if it has nothing to show.
    """
    request, paths = pool.request, [one.path for one in _refined(pool)]
    if request.objective != "time":
        # A path beyond the engine is shot from only to say by how much.
        paths = [path for path in paths if not _is_beyond(path)] or paths[: 2 * (not harvest.found)]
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
    others = _spaced([*paths[:1], *waiting], _DEARER if is_empty else spares)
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
