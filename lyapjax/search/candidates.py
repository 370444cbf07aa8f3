"""What a search finds, and how it tells that two candidates are the same solution."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from lyapjax.direct.collocation.mesh import Path
from lyapjax.direct.equinoctial.descent import Descent
from lyapjax.direct.equinoctial.spiral import Spiral, longitudes
from lyapjax.ends.end import End
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.second_order import Optimality


class Optimum(NamedTuple):
    """A local optimum. `source` is its kind of guess, and `finds` counts the guesses that led here.

    `estimate` is the cost that the direct method predicted, if one was used. `smooth` is the
    solution with a smooth throttle from which one of least fuel or least time was continued.
    `via_ends` are the vias' ends in full, as the problem keeps only their `End.bare` form.
    """

    extremal: Extremal
    source: str
    optimality: Optimality = Optimality()
    finds: int = 1
    estimate: float = np.inf
    smooth: Extremal | None = None
    via_ends: tuple[End, ...] = ()

    @property
    def cost(self) -> float:
        return self.extremal.stages[-1].cost

    def merged(self, duplicate: Self) -> Self:
        estimate = min(self.estimate, duplicate.estimate)
        return self._replace(finds=self.finds + duplicate.finds, estimate=estimate)


class Survey(NamedTuple):
    """How thorough a search was.

    Its `guesses` led to this many unlike `routes`, and `repeats` of them found the best again.
    `unfinished` is the estimated cost of a cheaper path that could not be made exact, if any.
    """

    effort: float
    guesses: int
    routes: int
    repeats: int
    unfinished: float | None = None


class Candidate(NamedTuple):
    """A spiral, with the `stage` of the homotopy and the `descent` that last optimised it.

    `source` is its kind of guess, and `finds` counts the guesses that led to it.
    """

    spiral: Spiral
    source: str
    stage: int = 0
    descent: Descent | None = None
    cost: float = np.inf
    finds: int = 1

    def revolutions(self, mu: float) -> np.ndarray:
        """Return the revolutions that it makes about each body."""
        return np.array([longitudes(self.spiral, body, mu)[-1] for body in (0, 1)]) / (2 * np.pi)

    def merged(self, duplicate: Self) -> Self:
        return self._replace(finds=self.finds + duplicate.finds)


class Seeds(NamedTuple):
    """What a search in the CR3BP hands on to one in another model, best first.

    `paths` has a population for each round, and `spirals` are those known after the second. So a
    higher effort starts from the same seeds as a lower one.
    """

    paths: Sequence[Sequence[Path]] = ()
    spirals: Sequence[Candidate] = ()


class Outcome(NamedTuple):
    """The result of a search. `found` has the best optimum first."""

    found: Sequence[Optimum]
    survey: Survey
    seeds: Seeds = Seeds()


class _Mergeable(Protocol):
    def merged(self, duplicate: Self) -> Self:
        """Return this candidate, credited with the guesses that led to its duplicate."""


_Candidate = TypeVar("_Candidate", bound=_Mergeable)


def is_close(value: float, reference: float, tolerance: float) -> bool:
    """Return whether |value − reference| ≤ tolerance·reference. Nothing is close to infinity."""
    return bool(abs(value - reference) <= tolerance * reference < np.inf)


def deduplicated(
    candidates: Iterable[_Candidate],
    is_same: Callable[[_Candidate, _Candidate], bool],
    reach: int | None = None,
) -> list[_Candidate]:
    """Merge each candidate into the first earlier one that is the same, and return those left.

    With `reach`, a candidate is compared only with the last so many that were kept.
    """
    kept: list[_Candidate] = []
    for one in candidates:
        for k in range(0 if reach is None else max(len(kept) - reach, 0), len(kept)):
            if is_same(one, kept[k]):
                kept[k] = kept[k].merged(one)
                break
        else:
            kept.append(one)
    return kept


def _have_same_cost_and_time(
    costs: tuple[float, float], extremals: tuple[Extremal, Extremal], tolerance: float
) -> bool:
    times = extremals[0].final_time, extremals[1].final_time
    return all(is_close(second, first, tolerance) for first, second in (costs, times))


def is_same_extremal(first: Extremal, second: Extremal) -> bool:
    """Return whether two extremals of one control law are one solution, or its mirror images."""
    return _have_same_cost_and_time((first.cost, second.cost), (first, second), 1e-7)


def distinct(found: Iterable[Optimum]) -> list[Optimum]:
    """Return the distinct optima, cheapest first.

    Mirror images count once. The earlier one is kept, so round-off does not choose between them.
    """

    def is_same(one: Optimum, other: Optimum) -> bool:
        extremals = one.extremal, other.extremal
        return _have_same_cost_and_time((one.cost, other.cost), extremals, 1e-6)

    return sorted(deduplicated(found, is_same), key=lambda one: one.cost)
