"""Letting neighbouring cases of a sweep try each other's routes.

Continuation follows one local optimum, and may stay on it long after another has become cheaper.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from lyapjax.indirect.arcs import TIME
from lyapjax.search.reference_orbits import large_deviations
from lyapjax.search.request import Request
from lyapjax.sweeps.grid import Index
from lyapjax.sweeps.moves import refine_all
from lyapjax.sweeps.prediction import adjacent
from lyapjax.transfers.result import Transfer, as_extremal

_APART = 0.08  # Two paths that differ by this share of their extent may be different routes.
_LEAST_GAIN = 1e-6


def _path(transfer: Transfer) -> Float[np.ndarray, "3 fractions"]:
    """Return rough positions at even fractions of the time of flight."""
    nodes = transfer._problem.split(np.asarray(transfer._unknowns))[0]
    times = np.linspace(0, nodes[-1, TIME], 9)
    return np.array([np.interp(times, nodes[:, TIME], nodes[:, axis]) for axis in range(3)])


def is_better(new: Transfer, old: Transfer, request: Request) -> bool:
    """Return whether `new` should replace `old`.

    It must be cheaper. Its reference orbits may stray far from their periodic orbits only if those
    of `old` do too.
    """
    if not new.cost < old.cost * (1 - _LEAST_GAIN):
        return False
    strays = (bool(large_deviations(request, as_extremal(one))) for one in (new, old))
    return not next(strays) or next(strays)


def exchanged(
    solved: Mapping[Index, Transfer], requests: Mapping[Index, Request], chunk: int
) -> dict[Index, Transfer]:
    """Return the cases after each has been continued from its neighbours on other routes.

    A case keeps any cheaper transfer that this finds, and offers it to its own neighbours in turn,
    until none improves.
    """
    best, paths = dict(solved), {index: _path(one) for index, one in solved.items()}

    def disagree(first: Index, second: Index) -> bool:
        return abs(paths[first] - paths[second]).max() > _APART * np.ptp(paths[first], axis=1).max()

    changed = sorted(best)
    while changed:
        pairs = [(a, b) for a in changed for b in adjacent(a) if b in best and disagree(a, b)]
        moved, gains = refine_all([(best[a], requests[b]) for a, b in pairs], chunk), set[Index]()
        for (_, index), one in zip(pairs, moved, strict=True):
            if one is not None and is_better(one, best[index], requests[index]):
                best[index], paths[index] = one, _path(one)
                gains.add(index)
        changed = sorted(gains)
    return best
