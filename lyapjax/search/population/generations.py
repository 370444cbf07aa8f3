"""The pool of relaxed paths, and the breeding that improves it.

One pool serves every time of flight asked for: each path has its window of time, and is judged
beside the best at that time or a shorter one. Paths of a kind are ranked down, to keep unlike
routes alive.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.devices import in_threads
from lyapjax.direct.collocation.paths import COARSE, WALL, Path, Setting, meshed, relaxed
from lyapjax.dynamics.cr3bp import hill_radius
from lyapjax.search.pareto.windows import Window
from lyapjax.search.population.guesses import Cloud, Stock, bred, fresh, retimed, stock_for
from lyapjax.search.request import Request

# A brood is relaxed in three stages, and this many of its paths enter each.
_STAGES = (Setting(15, 0.0, 0.0), Setting(15, 5.0, 0.5), Setting(15, 5.0, 0.05))
_SURVIVORS = (64, 32, 20)
_VETERANS = 12  # Paths of the pool that are still falling join the last stage.
_BROODS = 2  # A generation's. They do not depend on each other, so one breeds while one relaxes.
_PARENTS, _KEPT = 60, 200  # For each of a few windows.
_SAME = 0.006
_FRESH, _SHIFTED = 0.25, 0.12  # The shares of guesses with no parent, and with only a new timing.
# A path's score rises by this share for each better one of its kind: as a parent, in a brood, and
# in the pool.
_CROWDING, _BROOD_CROWDING, _KEPT_CROWDING = 1.0, 0.6, 0.1
_STRIDES = (1, 2)  # In turn, the best paths move this many windows each way.


class Member(NamedTuple):
    """`finds` counts the guesses that led to this path, apart from those bred from it."""

    path: Path
    kind: Hashable
    parent_costs: tuple[float, ...] = ()
    finds: int = 1

    @property
    def cost(self) -> float:
        return self.path.fit.cost


class Pool(NamedTuple):
    """`members` are sorted by cost. `guesses` counts all that have been relaxed."""

    request: Request
    windows: Sequence[Window]
    stock: Stock
    usual_time: float
    members: Sequence[Member] = ()
    generation: int = 0
    guesses: int = 0


def _kind(path: Path, mu: float) -> Hashable:
    """Roughly: its turns about the secondary, how far and near it goes, and how much it winds."""
    offsets = path.states[:, :3] - [[1 - mu, 0, 0]]
    distances, around = np.linalg.norm(offsets, axis=1), offsets[:, 0] + 1j * offsets[:, 1]
    far, near = np.log2(np.array([distances.max(), distances.min()]) / hill_radius(mu))
    turned = np.angle(around[1:] * around[:-1].conj()).sum()
    return round(turned / 4.7), round(far * 1.5), round(near / 1.5), round(_clock(path) / 5.4)


def _clock(path: Path) -> float:
    return path.fit.mesh * (len(path.times) - 1)


def is_same_route(first: Path, second: Path, tolerance: float = _SAME) -> bool:
    """Mirror images count as one."""
    return (
        abs(first.fit.cost / second.fit.cost - 1) < tolerance
        and abs(first.fit.impulse / second.fit.impulse - 1) < tolerance
        and abs(_clock(first) / _clock(second) - 1) < 2.5 * tolerance
        and first.window == second.window
    )


def unlike(members: Iterable[Member]) -> list[Member]:
    kept: dict[Window, list[Member]] = {}
    for one in sorted(members, key=lambda member: member.cost):
        rivals = kept.setdefault(one.path.window, [])
        for k in range(max(len(rivals) - 8, 0), len(rivals)):
            if is_same_route(one.path, rivals[k].path):
                rivals[k] = rivals[k]._replace(finds=rivals[k].finds + one.finds)
                break
        else:
            rivals.append(one)
    return sorted((one for group in kept.values() for one in group), key=lambda one: one.cost)


def _scores(members: Sequence[Member], beside: Sequence[Member], crowding: float) -> np.ndarray:
    """Cost over the best at its time, raised by `crowding` for each better member of its kind."""
    best: dict[float, float] = {}
    for one in (*members, *beside):
        best[one.path.window[1]] = min(one.cost, best.get(one.path.window[1], np.inf))
    times = sorted(best)
    front = dict(zip(times, np.minimum.accumulate([best[time] for time in times]), strict=True))
    scores = np.array([one.cost / front[one.path.window[1]] for one in members])
    seen = Counter[Hashable]()
    for k in np.argsort(scores, kind="stable"):
        key = members[k].kind, round(np.log(members[k].path.window[1]) * 10)
        scores[k] *= (1 + crowding) ** seen[key]
        seen[key] += 1
    return scores


def _best(
    members: Sequence[Member], beside: Sequence[Member], count: int, crowding: float
) -> list[Member]:
    return [
        members[k] for k in np.argsort(_scores(members, beside, crowding), kind="stable")[:count]
    ]


def _relax(pool: Pool, members: Sequence[Member], setting: Setting) -> list[Member]:
    """Without those that failed, or whose pieces grew long enough to gain by the mesh's error."""
    mu = pool.stock.mu
    paths = [meshed(path, mu, COARSE) if is_uneven(path) else path for path, *_ in members]
    # Least time has no meaning without the engine's limit.
    is_hurried = pool.request.objective.has_free_time
    setting = setting._replace(wall=WALL) if is_hurried else setting
    return [
        one._replace(path=path, kind=_kind(path, mu))
        for one, path in zip(
            members, relaxed(pool.request.collocation, paths, setting), strict=True
        )
        if np.isfinite(path.fit.cost) and (is_hurried or path.fit.mesh < 1.7 * COARSE)
    ]


def is_uneven(path: Path) -> bool:
    return path.fit.mesh > 1.15 * COARSE or (path.fit.mesh < 0.85 * COARSE and len(path.times) > 24)


def _timed(pool: Pool, near: Path | None, random: np.random.Generator) -> tuple[Window, float]:
    """A window and a time for a guess; most are near those of its parent."""
    if pool.request.objective.has_free_time:
        if pool.members:
            time = pool.members[0].path.time * random.uniform(0.6, 1.3)
        else:
            time = pool.usual_time * np.exp(random.uniform(-4, 0.7))
        return pool.windows[0], float(np.clip(time, *pool.windows[0]))
    count = len(pool.windows)
    index = int(count * random.random() ** 0.7)  # A longer flight has more routes.
    if near is not None:
        index = (pool.windows.index(near.window) + round(random.normal() * 0.12 * count)) % (
            2 * count
        )
        index = min(index, 2 * count - 1 - index)
    return pool.windows[index], random.uniform(*pool.windows[index])


def _guesses(pool: Pool, parents: Sequence[Member], random: np.random.Generator) -> list[Member]:
    stock, paths, guesses = pool.stock, [one.path for one in parents], []
    clouds = (Cloud.of(paths, 0, stock.mu), Cloud.of(paths, 1, stock.mu)) if paths else None
    for _ in range(_SURVIVORS[0]):
        draw, delay = random.random(), 0.0
        if clouds is None or draw < _FRESH:
            (window, time), pair = _timed(pool, None, random), []
            path = fresh(stock, time, random)
        else:
            pair = (
                np.minimum(random.exponential(len(paths) / 5, 2), len(paths) - 1)
                .astype(int)
                .tolist()
            )
            window, time = _timed(pool, paths[pair[0]], random)
            if draw < _FRESH + _SHIFTED and (stock.can_wait or window != paths[pair[0]].window):
                path, delay = paths[pair[0]], 0.15 * time * random.normal()
            else:
                path = bred(stock, clouds, pair, time, random)
        if not stock.can_wait or pool.request.objective.has_free_time:
            time = float(np.clip(path.time, *window))
        path = retimed(stock, path, time, random, delay)._replace(window=window)
        guesses.append(Member(path, None, tuple(paths[k].fit.cost for k in pair)))
    # A path that winds round a body would hold up its whole chunk.
    longest = 2.5 * np.median([len(one.path.times) for one in guesses]) + 40
    return [one for one in guesses if len(one.path.times) < longest]


def _brood(
    pool: Pool, parents: Sequence[Member], veterans: Sequence[Member], number: int
) -> list[Member]:
    with np.errstate(all="ignore"):
        brood = _guesses(pool, parents, np.random.default_rng([pool.generation, number]))
    for setting, count in zip(_STAGES[:-1], _SURVIVORS[1:], strict=True):
        # Until the last stage, costs are not yet those of the pool.
        beside = pool.members if not pool.request.objective.has_switches or setting.rounding else ()
        brood = _best(unlike(_relax(pool, brood, setting)), beside, count, _BROOD_CROWDING)
    return [
        one._replace(finds=0, parent_costs=())
        if any(abs(one.cost / cost - 1) < 2 * _SAME for cost in one.parent_costs)
        else one._replace(parent_costs=())
        for one in _relax(pool, [*brood, *veterans], _STAGES[-1])
    ]


def _champions(pool: Pool) -> dict[Window, Member]:
    return {one.path.window: one for one in reversed(pool.members)}


def _migrants(pool: Pool, strides: Sequence[int]) -> list[Member]:
    """The best path of each window, fitted to those that lie `strides` away, and relaxed there."""
    random, champions, moved = np.random.default_rng([pool.generation]), _champions(pool), []
    for index, window in enumerate(pool.windows):
        for origin in (index - stride for stride in strides):
            if 0 <= origin < len(pool.windows) and (one := champions.get(pool.windows[origin])):
                time = float(np.clip(one.path.time, *window))
                path = retimed(pool.stock, one.path, time, random)._replace(window=window)
                moved.append(
                    Member(
                        path._replace(fit=path.fit._replace(impulse=one.path.fit.impulse)),
                        None,
                        finds=0,
                    )
                )
    return _relax(pool, moved, _STAGES[-1]._replace(iterations=25))


def next_generation(pool: Pool) -> Pool:
    members, size = pool.members, min(len(pool.windows), 3)
    parents = _best(members, (), size * _PARENTS, _CROWDING)
    falls = np.array([one.path.fit.fall for one in members])
    promise = _scores(members, (), 0.0) * (1 - np.clip(abs(falls), 0, 0.1)) ** 4
    falling = [k for k in np.argsort(promise, kind="stable") if abs(falls[k]) > 0.002]
    falling = falling[: _BROODS * _VETERANS]
    broods = in_threads(
        lambda number: _brood(
            pool, parents, [members[k] for k in falling[number::_BROODS]], number
        ),
        range(_BROODS),
    )
    resting = [one for k, one in enumerate(members) if k not in falling]
    merged = unlike([*resting, *(one for brood in broods for one in brood)])
    if len(pool.windows) > 1:
        stride = _STRIDES[pool.generation % len(_STRIDES)]
        with np.errstate(all="ignore"):
            merged = unlike([*merged, *_migrants(pool._replace(members=merged), (-stride, stride))])
    kept = sorted(_best(merged, (), size * _KEPT, _KEPT_CROWDING), key=lambda one: one.cost)
    guesses = pool.guesses + _BROODS * _SURVIVORS[0]
    return pool._replace(members=kept, generation=pool.generation + 1, guesses=guesses)


def island(pool: Pool) -> Pool:
    """An empty pool, with coasts of its own. A new route is found early or not at all, as a rough
    first path cannot stand beside those that are well bred."""
    stock = stock_for(pool.request, pool.usual_time, np.random.default_rng([1, pool.generation]))
    return pool._replace(stock=stock or pool.stock, members=())


def joined(pool: Pool, other: Pool) -> Pool:
    """With the members of `other` too. Those at a time for which it has no window take its last."""
    guests = [
        one._replace(path=one.path._replace(window=pool.windows[-1]))
        if other.windows != pool.windows
        else one
        for one in other.members
    ]
    return pool._replace(members=unlike([*pool.members, *guests]))
