"""The arc library: coasts from and to the two ends, sampled so that they can be spliced."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from lyapjax.direct.collocation.mesh import Path, sundman_factors
from lyapjax.search.options import GuessOptions
from lyapjax.search.population.coasts import coasts
from lyapjax.search.population.sampled_orbit import SampledOrbit
from lyapjax.search.request import Request


class Samples(NamedTuple):
    """The nodes of some paths. `owners` are their paths' indices, and `places` their own in those.

    `spans` are the times from the departure or to the arrival, and `kicks` the Δv that started
    each one's path.
    """

    states: Float[np.ndarray, "n 6"]
    sundman_factors: Float[np.ndarray, " n"]
    spans: Float[np.ndarray, " n"]
    kicks: Float[np.ndarray, " n"]
    owners: Int[np.ndarray, " n"]
    places: Int[np.ndarray, " n"]

    def around(self, middle: int, reach: int) -> "Samples":
        """Return the samples within `reach` of the one at `middle`."""
        return Samples(*(column[max(middle - reach, 0) : middle + reach + 1] for column in self))


class SampledPaths(NamedTuple):
    """Paths with all their nodes in one table, in which each path has its row in `starts`."""

    paths: Sequence[Path]
    samples: Samples
    starts: Int[np.ndarray, " paths+1"]

    @classmethod
    def of(cls, paths: Sequence[Path], side: int, mu: float, thrust: float = 0.0) -> Self:
        """Sample paths as the heads of splices if `side` is 0, or as their tails if it is 1.

        With `thrust`, each path's impulse counts as a kick.
        """
        sizes = np.array([len(path.times) for path in paths])
        starts, owners = np.append(0, np.cumsum(sizes)), np.repeat(np.arange(len(paths)), sizes)
        states = np.concatenate([path.states for path in paths])
        spans = np.concatenate([abs(path.times - side * path.time) for path in paths])
        kicks = thrust * np.array([path.fit.impulse for path in paths])[owners]
        places = np.arange(starts[-1]) - starts[owners]
        samples = Samples(states, sundman_factors(states, mu), spans, kicks, owners, places)
        return cls(paths, samples, starts)

    def samples_of(self, first: int, count: int = 1) -> Samples:
        """Return the samples of `count` consecutive paths."""
        rows = slice(self.starts[first], self.starts[min(first + count, len(self.paths))])
        return Samples(*(column[rows] for column in self.samples))


class ArcLibrary(NamedTuple):
    """What guesses are made from: each end's periodic orbit, if it has one, and its coasts.

    `departure_count` is the number of the departure's parameters, and `mesh` that of a guess.
    `wait_count` of all the parameters pick the waits of reference orbits.
    """

    mu: float
    departure_count: int
    wait_count: int
    orbits: tuple[SampledOrbit | None, SampledOrbit | None]
    coasts: tuple[SampledPaths, SampledPaths]
    mesh: float
    options: GuessOptions

    @property
    def can_wait(self) -> bool:
        return self.orbits != (None, None)

    @property
    def _first_wait(self) -> int:
        """The index of the first parameter that picks a wait. It follows the departure's own."""
        return self.departure_count - (self.orbits[0] is not None)

    def with_random_waits(self, parameters: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return the ends' own parameters, with those of any waits drawn between them."""
        if not self.wait_count:
            return parameters
        return np.insert(parameters, self._first_wait, random.random(self.wait_count))

    def mutated(self, parameters: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return the parameters, with those of any waits now and then drawn anew."""
        if not self.wait_count:
            return parameters
        moved = parameters.copy()
        is_drawn = random.random(self.wait_count) < self.options.wait_mutation
        moved[self._first_wait + np.flatnonzero(is_drawn)] = random.random(is_drawn.sum())
        return moved

    def random_coasts(self, side: int, random: np.random.Generator) -> Samples:
        """Return the samples of a few of the coasts at one end."""
        own, choices = self.coasts[side], self.options.splice_choices
        first = int(random.integers(len(own.paths)))
        return own.samples_of(first, choices[random.integers(len(choices))])


def arc_library(request: Request, time: float, random: np.random.Generator) -> ArcLibrary | None:
    """Return a library of random coasts, or None if all those of one end hit a body at once."""
    mu, thrust, options = float(request.system.mu), request.thrust, request.options
    heads, tails = coasts(request, time, options.guesses.coasts, random)
    if not (heads and tails):
        return None
    return ArcLibrary(
        mu,
        request.direct_ends[0].count,
        sum(end.count for end in request.direct_ends) - sum(end.count for end in request.ends),
        (SampledOrbit.on(request.departure, mu), SampledOrbit.on(request.arrival, mu)),
        (SampledPaths.of(heads, 0, mu, thrust), SampledPaths.of(tails, 1, mu, thrust)),
        options.population.mesh,
        options.guesses,
    )
