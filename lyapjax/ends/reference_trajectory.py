"""The end that stands for a periodic via on a date: a coast that follows that orbit.

Unlike the reference orbit of a departure or an arrival, it is found once, and the flight then
chooses only when to join it.
"""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar, State, States, Vector, replaced
from lyapjax.dynamics.arguments import stored_array
from lyapjax.dynamics.epochs import Epoch
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.ends.minimum_norm import MODEL_COAST
from lyapjax.ends.multiple_revolutions import deviation_from
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import MOST_DEVIATION
from lyapjax.numerics.flow import flow
from lyapjax.numerics.lanes import map_lanes
from lyapjax.numerics.polynomials import Piecewise, fitted
from lyapjax.orbits.coasting import COAST, TIGHT

Points = Float[np.ndarray, "nodes 7"]  # A state, and then its time.

_FIT = np.full(6, 2e-11)
_TIMED_COAST = MODEL_COAST._replace(
    field=lambda rows, args: COAST.field(rows, *args),
    step_limits=lambda rows, args: COAST.step_limits(rows, args[0]),
)


def _timed_lanes(args: tuple[Model, Scalar], durations: Vector, rows: Array) -> Array:
    return flow(_TIMED_COAST, rows, durations, args, TIGHT).y


class ReferenceTrajectory(End):
    """A coast that follows a `periodic` orbit. The times of its `nodes` count from the `origin`."""

    periodic: PeriodicEnd | None
    nodes: Points | None
    origin: Epoch
    mass: Scalar
    _pieces: Piecewise

    count: ClassVar[int] = 0
    moves: ClassVar[bool] = True
    result_format: ClassVar[int] = 3
    noun: ClassVar[str] = "an orbit"

    @classmethod
    def through(cls, periodic: PeriodicEnd, model: Model, nodes: Points, mass: float) -> Self:
        """Return the coast through these nodes, whose times count from the model's date."""

        def states(times: np.ndarray) -> States:
            starts = nodes[np.searchsorted(nodes[:-1, 6], times, side="right") - 1]
            args = model, np.asarray(mass, float)
            return map_lanes(_timed_lanes, args, times - starts[:, 6], starts)[:, :6]

        spans = np.column_stack([nodes[:-1, 6], nodes[1:, 6]])
        pieces = fitted(states, spans, _FIT, near=-np.inf, shortest=1e-4)
        return cls(periodic, nodes, model.date(), mass, pieces)

    def _since_origin(self, model: Model) -> Scalar:
        whole, rest = model.date()
        return (whole - self.origin.whole + (rest - self.origin.rest)) / model.system.time_s

    def state(self, time: Scalar, parameters: Vector) -> State:
        return self._pieces.at(time)

    def state_in(self, model: Model, time: Scalar, parameters: Vector) -> State:
        return self._pieces.at(self._since_origin(model) + time, slack=np.inf)

    def span_in(self, model: Model) -> tuple[Scalar, Scalar]:
        spans, shift = self._pieces.spans, self._since_origin(model)
        return spans[0, 0] - shift, spans[-1, 1] - shift

    def is_coast_in(self, model: Model) -> bool:
        return True

    @property
    def _whole(self) -> tuple[PeriodicEnd, Points]:
        assert self.periodic is not None and self.nodes is not None, "a bare end has only states"
        return self.periodic, self.nodes

    @property
    def given(self) -> End:
        return self._whole[0].given  # type: ignore[return-value]

    @property
    def name(self) -> str:
        return self._whole[0].name

    def outline(self) -> States:
        return self._whole[0].outline()

    def warnings(self, model: Model, time: float) -> tuple[str, ...]:
        far = deviation_from(self._whole[0], self._pieces.at(np.unique(self._pieces.spans)))
        text = (
            f"its reference orbit strays from the periodic one by {far:.0%} of that one's extent."
        )
        return (text,) * bool(far > MOST_DEVIATION)

    def bare(self) -> Self:
        return replaced(self, periodic=None, nodes=None)

    def in_system(self, system: System) -> Self:
        return self

    def record(self, reached: State, time: Scalar, parameters: Vector) -> Record:
        periodic, nodes = self._whole
        own = {"origin_tdb_s": [*self.origin], "mass": self.mass, "nodes": nodes}
        return periodic.record(reached, time, parameters) | {"reference": own}

    @classmethod
    def stored(cls, periodic: PeriodicEnd, model: Model, record: Record) -> Self:
        """Return the coast that `record` wrote under its key "reference"."""
        origin = Epoch(*stored_array(record["origin_tdb_s"], 2))
        nodes = stored_array(record["nodes"], len(record["nodes"]), 7)
        whole, rest = model.date()
        nodes[:, 6] += (origin.whole - whole + (origin.rest - rest)) / model.system.time_s
        return cls.through(periodic, model, nodes, float(stored_array(record["mass"])))

    def __str__(self) -> str:
        return str(self._whole[0])
