"""A case's unknowns, extrapolated from the solved cases in line with it."""

from collections.abc import Iterator, Mapping
from itertools import takewhile

import numpy as np

from lyapjax.compiling.arrays import Vector
from lyapjax.sweeps.grid import Grid, Index
from lyapjax.transfers.result import Transfer

_MOST_POINTS = 4


def _moved(index: Index, axis: int, steps: int) -> Index:
    return (*index[:axis], index[axis] + steps, *index[axis + 1 :])


def adjacent(index: Index) -> Iterator[Index]:
    return (_moved(index, axis, way) for axis in range(len(index)) for way in (-1, 1))


def prediction(
    grid: Grid, index: Index, solved: Mapping[Index, Transfer]
) -> tuple[Transfer, Vector] | None:
    """Return a solved neighbour, and the predicted change in its unknowns; or else None.

    The prediction is a polynomial extrapolation through up to four cases, along the grid line on
    which its estimated error is least. A line that is not smooth has jumped between optima or been
    given new nodes, and is not used.
    """
    best, least = None, np.inf
    for axis, values in enumerate(grid.axes.values()):
        for way in (-1, 1):
            line = (_moved(index, axis, way * k) for k in range(1, _MOST_POINTS + 1))
            known = list(takewhile(solved.__contains__, line))
            points = [np.asarray(solved[k]._unknowns) for k in known]
            places = np.array([values[k[axis]] - values[index[axis]] for k in known])
            structures = {np.asarray(solved[k]._problem.structure).tobytes() for k in known}
            if len(set(places)) < max(len(known), 2) or len(structures) > 1:
                continue
            # Newton's form: each term estimates the error of those before it.
            slopes, terms = np.array(points), []
            for k in range(1, len(known)):
                slopes = np.diff(slopes, axis=0) / (places[k:] - places[:-k])[:, None]
                terms.append(slopes[0] * np.prod(-places[:k]))
            sizes = np.abs(terms).max(axis=1)
            if sizes[-1] < min(least, 0.5) and sizes[-1] <= sizes[0] + 1e-10:
                best, least = (solved[known[0]], np.sum(terms, axis=0)), sizes[-1]
    return best
