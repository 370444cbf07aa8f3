"""The population of relaxed paths, and how its members are ranked.

One population serves every time of flight asked for. Each path has its window of time, and is
judged beside the best at that time or a shorter one. Paths that share a niche are ranked down, as
in fitness sharing, to keep unlike routes alive.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from lyapjax.direct.collocation.mesh import Path
from lyapjax.dynamics.cr3bp import hill_radius
from lyapjax.search.candidates import deduplicated, is_close
from lyapjax.search.options import PopulationOptions
from lyapjax.search.pareto.windows import Window
from lyapjax.search.population.library import ArcLibrary
from lyapjax.search.request import Request


class Member(NamedTuple):
    """A path of the population, with its `niche_of`, or None until it has been relaxed.

    `finds` counts the guesses that led to it, apart from its own offspring.
    """

    path: Path
    niche: Hashable
    parent_costs: tuple[float, ...] = ()
    finds: int = 1

    @property
    def cost(self) -> float:
        return self.path.fit.cost

    def merged(self, duplicate: Self) -> Self:
        return self._replace(finds=self.finds + duplicate.finds)


class Population(NamedTuple):
    """The `members`, sorted by cost, and what they are bred from. `guesses` counts all so far."""

    request: Request
    windows: Sequence[Window]
    library: ArcLibrary
    nominal_time: float
    members: Sequence[Member] = ()
    generation: int = 0
    guesses: int = 0

    @property
    def options(self) -> PopulationOptions:
        return self.request.options.population


def _sundman_length(path: Path) -> float:
    return path.fit.mesh * (len(path.times) - 1)


def niche_of(path: Path, mu: float) -> Hashable:
    """Return a coarse description of a path's shape, which like routes share.

    It has the bins of four numbers: the angle swept about the secondary, the logarithms of the
    greatest and the least distance from it, and the length in Sundman time.
    """
    offsets = path.states[:, :3] - [[1 - mu, 0, 0]]
    distances, around = np.linalg.norm(offsets, axis=1), offsets[:, 0] + 1j * offsets[:, 1]
    far, near = np.log2(np.array([distances.max(), distances.min()]) / hill_radius(mu))
    swept, length = np.angle(around[1:] * around[:-1].conj()).sum(), _sundman_length(path)
    return round(swept / 4.7), round(far * 1.5), round(near / 1.5), round(length / 5.4)


def is_same_route(first: Path, second: Path, tolerance: float) -> bool:
    """Return whether two paths agree in cost, impulse and Sundman time, as mirror images do too."""
    return (
        is_close(first.fit.cost, second.fit.cost, tolerance)
        and is_close(first.fit.impulse, second.fit.impulse, tolerance)
        and is_close(_sundman_length(first), _sundman_length(second), 2.5 * tolerance)
        and first.window == second.window
    )


def distinct_members(members: Iterable[Member], options: PopulationOptions) -> list[Member]:
    """Return the cheapest member on each route, cheapest first."""

    def is_same(one: Member, other: Member) -> bool:
        return is_same_route(one.path, other.path, options.same_route)

    by_window: dict[Window, list[Member]] = {}
    for one in sorted(members, key=lambda member: member.cost):
        by_window.setdefault(one.path.window, []).append(one)
    groups = (deduplicated(own, is_same, options.duplicate_reach) for own in by_window.values())
    return sorted((one for group in groups for one in group), key=lambda one: one.cost)


def scores_of(members: Sequence[Member], beside: Sequence[Member], crowding: float) -> np.ndarray:
    """Return each member's cost over the best at its time, among these and those `beside` them.

    A score rises by the share `crowding` for each better member in its niche, at about its time.
    """
    best: dict[float, float] = {}
    for one in (*members, *beside):
        best[one.path.window[1]] = min(one.cost, best.get(one.path.window[1], np.inf))
    times = sorted(best)
    front = dict(zip(times, np.minimum.accumulate([best[time] for time in times]), strict=True))
    scores = np.array([one.cost / front[one.path.window[1]] for one in members])
    seen = Counter[Hashable]()
    for k in np.argsort(scores, kind="stable"):
        key = members[k].niche, round(np.log(members[k].path.window[1]) * 10)
        scores[k] *= (1 + crowding) ** seen[key]
        seen[key] += 1
    return scores


def fittest(
    members: Sequence[Member], beside: Sequence[Member], count: int, crowding: float
) -> list[Member]:
    """Return the `count` members of lowest score, best first."""
    order = np.argsort(scores_of(members, beside, crowding), kind="stable")
    return [members[k] for k in order[:count]]
