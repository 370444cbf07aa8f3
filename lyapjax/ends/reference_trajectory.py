"""A coast in the ephemeris that follows a periodic orbit for any number of revolutions.

It serves a via on a date. Its nodes start on the periodic orbit, and get the minimum-norm
correction that removes their defects, as the model is continued from the CR3BP. Unlike the
reference orbit of a departure or an arrival, it is found once, and the flight then chooses only
when to join it.
"""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar, State, States, Vector, replaced
from lyapjax.dynamics.arguments import stored_array
from lyapjax.dynamics.epochs import Epoch
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.ends.minimum_norm import MODEL_COAST, Place
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import MOST_DEVIATION
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.flow import flow, flow_with_jacobian
from lyapjax.numerics.lanes import map_lanes
from lyapjax.numerics.polynomials import Piecewise, fitted
from lyapjax.orbits.coasting import COAST, TIGHT, sundman_coast
from lyapjax.orbits.correction import unknown_sizes

Points = Float[np.ndarray, "nodes 7"]  # A state, and then its time.

_ARC = 0.7  # In Sundman time.
_TIME_SIZE = 10.0  # A node's time is all but free.
_SHORTEST_STEP = 0.01  # Of the homotopy parameter.
_FIT = np.full(6, 2e-11)
_TIMED_COAST = MODEL_COAST._replace(
    field=lambda rows, args: COAST.field(rows, *args),
    step_limits=lambda rows, args: COAST.step_limits(rows, args[0]),
)


def _sloped_lanes(args: tuple[Model, Scalar], lengths: Vector, rows: Array) -> tuple[Array, Array]:
    out, slopes = flow_with_jacobian(MODEL_COAST, rows, lengths, args, TIGHT)
    return out.y + jnp.where(out.status == AT_END, 0.0, jnp.nan)[None], slopes.swapaxes(0, 1)


def _timed_lanes(args: tuple[Model, Scalar], durations: Vector, rows: Array) -> Array:
    return flow(_TIMED_COAST, rows, durations, args, TIGHT).y


def _corrected(place: Place, orbit: Points, points: Points, length: float) -> Points | None:
    """Return the coast nearest to the periodic `orbit`, by Gauss-Newton steps from `points`."""
    from scipy import sparse  # Slow to import.
    from scipy.sparse.linalg import spsolve

    count, mu = len(orbit), place.model.system.mu
    sizes = np.column_stack([unknown_sizes(orbit[:, :6], mu), np.full(count, _TIME_SIZE)])
    sizes[np.argmin(abs(orbit[:, 6] - place.time)), 6] = 1e-3
    args, lengths = (place.model, np.asarray(place.mass, float)), np.full(count - 1, length)
    for iteration in range(16):
        ends, slopes = map_lanes(_sloped_lanes, args, lengths, points[:-1])
        defects = (ends - points[1:]) / sizes[1:]
        if not (error := abs(defects).max()) < 10:
            return None
        if error < 5e-12:
            return points
        blocks = sparse.block_diag(slopes * sizes[:-1, None] / sizes[1:, :, None])
        shape = 7 * count - 7, 7 * count
        jacobian = blocks @ sparse.eye(*shape) - sparse.eye(*shape, 7)
        # By Kepler's third law, velocities scale as l^−1.5 with the distance of the two bodies.
        nearest = orbit.copy()
        nearest[:, 3:6] *= np.reshape(place.model.frame.scale(points[:, 6]), (-1, 1)) ** -1.5
        away = ((points - nearest) / sizes).ravel() * (iteration < 4)  # The rest only close it.
        pulls = spsolve((jacobian @ jacobian.T).tocsc(), jacobian @ away - defects.ravel())
        points = points + sizes * (jacobian.T @ pulls - away).reshape(-1, 7)
    return None


def followed(place: Place, before: float, after: float) -> Points | None:
    """Return the nodes of a coast through the place's phase, for so many revolutions each way."""
    end, model = place.end, place.model
    steps = int(np.ceil(end.span / _ARC))
    first, length = int(np.ceil(before * steps)), float(end.span) / steps
    phases = place.phase + np.arange(-first, np.ceil(after * steps) + 1) / steps
    states = np.array([end.state(0.0, phase[None]) for phase in phases])
    elapsed = sundman_coast(model.system.mu, states, np.full(len(states), length))[1]
    times = np.cumsum(elapsed) - elapsed
    points = orbit = np.column_stack([states, place.time + times - times[first]])
    reached, step = 0.0, 0.5
    while reached < 1 and step > _SHORTEST_STEP:
        fraction = min(reached + step, 1.0)
        partway = place._replace(model=model.as_cr3bp().between(model, fraction))
        if (new := _corrected(partway, orbit, points, length)) is None:
            step /= 3
        else:
            points, reached, step = new, fraction, 1.5 * step
    return points if reached == 1 else None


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
        loop, spans = np.asarray(self.outline())[:, :3], np.unique(self._pieces.spans)
        path = np.asarray(self._pieces.at(spans))[:, None, :3]
        far = (
            np.linalg.norm(path - loop[None], axis=-1).min(axis=1).max()
            / np.ptp(loop, axis=0).max()
        )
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
