"""Guesses from the pairs of coasts that come closest to each other at one and the same time.

Where the model depends on time, a coast that goes far out is a coast only on its own dates. These
guesses keep those dates, which is how low-energy transfers are usually patched together.
"""

import numpy as np
import scipy
from jaxtyping import Float

from lyapjax.direct.collocation.mesh import Path, interpolated, meshed
from lyapjax.dynamics.cr3bp import centres
from lyapjax.dynamics.scales import squared_distances
from lyapjax.search.population.library import ArcLibrary, SampledPaths


def _at_times(coasts: SampledPaths, spans: np.ndarray, side: int) -> Float[np.ndarray, "t n 6"]:
    """Return each coast's state at these times from its own end. It is NaN where it has stopped."""

    def states(path: Path) -> np.ndarray:
        found = interpolated(path.times, path.states, path.time - spans if side else spans)
        return np.where(spans[:, None] < path.time, found, np.nan)

    return np.stack([*map(states, coasts.paths)], axis=1)


def _defects(heads: np.ndarray, tails: np.ndarray, mu: float, longest: float) -> np.ndarray:
    """Return the Δv that would roughly join each state of `heads` to each of `tails`.

    That is their difference in inertial velocity, together with their distance over the time scale
    of the local gravity, which is at most `longest`.
    """

    def rates(states: np.ndarray) -> np.ndarray:
        first, second = squared_distances(states.T, centres(mu))
        return np.sqrt((1 - mu) / first**1.5 + mu / second**1.5 + 1 / longest**2)

    velocities = (own[:, 3:] + np.cross([0, 0, 1], own[:, :3]) for own in (heads, tails))
    apart = scipy.spatial.distance.cdist(heads[:, :3], tails[:, :3], "sqeuclidean") * np.outer(
        rates(heads), rates(tails)
    )
    return np.nan_to_num(
        np.sqrt(apart + scipy.spatial.distance.cdist(*velocities, "sqeuclidean")), nan=np.inf
    )


def _joined(library: ArcLibrary, head: Path, tail: Path, at: float, time: float) -> Path:
    """Return the path that follows `head` until the time `at`, and then `tail` until `time`."""
    later = tail.times + (time - tail.time)
    before = max(int(np.searchsorted(head.times, at)) - 1, 1)
    after = min(int(np.searchsorted(later, at)) + 1, len(later) - 1)
    times = np.append(head.times[:before], later[after:])
    states = np.concatenate([head.states[:before], tail.states[after:]])
    path = Path(times, states, head.parameters + tail.parameters, head.source)
    return meshed(path, library.mu, library.mesh, 1)


def matched_coasts(library: ArcLibrary, time: float, count: int) -> list[Path]:
    """Return up to `count` guesses that take `time`, from the best pairs. No coast is in two."""
    options, (heads, tails) = library.options, library.coasts
    times = time * (np.arange(options.matching_times) + 0.5) / options.matching_times
    pairs = zip(_at_times(heads, times, 0), _at_times(tails, time - times, 1), strict=True)
    defects = np.array([_defects(*pair, library.mu, time / 4) for pair in pairs])
    kicks = (own.samples.kicks[own.starts[:-1]] for own in library.coasts)
    scores, guesses = (
        defects.min(axis=0) + options.matching_kick_weight * np.add.outer(*kicks),
        list[Path](),
    )
    while len(guesses) < count and np.isfinite(scores.min()):
        i, j = divmod(int(scores.argmin()), scores.shape[1])
        at = times[defects[:, i, j].argmin()]
        guesses.append(_joined(library, heads.paths[i], tails.paths[j], at, time))
        scores[i], scores[:, j] = np.inf, np.inf
    return guesses
