"""The Pareto front of cost against time of flight."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from os import PathLike
from typing import TYPE_CHECKING, overload

import numpy as np
import scipy
from jaxtyping import Float, Int

from lyapjax.indirect import sampling
from lyapjax.transfers.result import Transfer, as_extremal, with_history

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURES = ("cost", "fuel_kg", "delta_v_m_s", "time_of_flight", "residual")
_APART = 0.08  # Of a flight's extent. One that strays further from its neighbour is another route.


def _positions(transfer: Transfer) -> Float[np.ndarray, "points 3"]:
    extremal = as_extremal(transfer)
    points = sampling.along_arcs(extremal.z, extremal.problem, np.linspace(0, 1, 24))
    return np.reshape(points[..., :3], (-1, 3))


class Front(Sequence[Transfer]):
    """Transfers of which each takes longer than the last, and costs less."""

    def __init__(self, points: Iterable[Transfer]) -> None:
        self._points = tuple(points)

    @overload
    def __getitem__(self, index: int) -> Transfer: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Transfer]: ...
    def __getitem__(self, index: int | slice) -> Transfer | Sequence[Transfer]:
        return self._points[index]

    def __len__(self) -> int:
        return len(self._points)

    @cached_property
    def _routes(self) -> Int[np.ndarray, " points"]:
        """A number for each point, which rises where the path changes its shape.

        A longer wait on an end is no change of route, and nor is a mirror image.
        """
        flights = [_positions(one) for one in self]
        outlines = [end.outline() for end in self[0]._ends]
        ends = [np.asarray(states)[:, :3] for states in outlines if states is not None]

        def strays(flight: np.ndarray, other: np.ndarray) -> bool:
            near = scipy.spatial.KDTree(np.concatenate([other, *ends]))
            gap = min(near.query(flight * [[1, 1, sign]])[0].max() for sign in (1, -1))
            return gap > _APART * np.ptp(flight, axis=0).max()

        return np.cumsum([1, *(strays(a, b) or strays(b, a) for a, b in pairwise(flights))])

    def table(self) -> dict[str, np.ndarray]:
        """Return an array for each column of front.csv. `route` rises by one at each new route."""
        sources = {"days": "time_of_flight_days", **{key: key for key in _FIGURES}}
        columns = {
            name: np.array([float(getattr(one, source)) for one in self])
            for name, source in sources.items()
        }
        return columns | {"route": self._routes.copy()}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the cost against the time of flight, and return the matplotlib axes."""
        from lyapjax.plots.fronts import plot_front

        return plot_front(self.table(), self[0].objective, ax)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the last point's result folder, with front.csv, front.png and every point."""
        with_history(self[-1], front=self).save(folder)

    def __repr__(self) -> str:
        first, last = self[0], self[-1]
        return (
            f"Front({first.objective}, {len(self)} transfers, from a cost of {first.cost:.6g} in "
            f"{first.time_of_flight_days:.5g} days to {last.cost:.6g} in "
            f"{last.time_of_flight_days:.5g} days)"
        )
