"""Any model as the CR3BP plus a perturbation, for the two direct methods of low thrust.

Two changes of variables make the perturbation small. Time becomes the non-uniform time τ, with
dt/dτ = k = l^1.5, where l is the distance between the two bodies. Their gravity is then that of the
CR3BP. The origin moves by c, so that the secondary keeps the place that it has in the CR3BP. With a
prime for d/dτ, the position is x = r − c, and

    x″ = k²·(a + f/(m·l)) + (k′/k)·(x′ + c′) − c″,

where a is the model's acceleration, f the thrust and m the mass. In these variables a path of the
CR3BP is a fair guess on any date, and stays one when it is moved in time.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, States, array_module, frozen
from lyapjax.compiling.workarounds.fusion import kept
from lyapjax.direct.availability import Availability
from lyapjax.dynamics import cr3bp
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.scales import error_sizes
from lyapjax.numerics.flow import flow
from lyapjax.numerics.lanes import map_lanes
from lyapjax.numerics.ode import Ode

_PIECES = 512  # The cubics in a `Perturbation`'s table.
_SAMPLES = 64 * _PIECES  # For the integral that gives τ.
# From the values and the slopes at −1 and 1 to the powers of their cubic.
_HERMITE = np.linalg.inv(np.array([[1, -1, 1, -1], [1, 1, 1, 1], [0, 1, -2, 3], [0, 1, 2, 3]]))


class _Instant(NamedTuple):
    """The values of t, l and c at some τ, or one of their derivatives in τ."""

    time: Array
    scale: Array
    shift: Rows


class Motion(NamedTuple):
    """The equation of motion at a point: x″ = `coasting` + `gain`·f/m.

    Here f is the thrust that the engine would give if all of it were available. Time passes at the
    `rate` dt/dτ, and the engine's share of that is `duty`.
    """

    coasting: Rows
    gain: Row
    rate: Row
    duty: Row


class Perturbation(NamedTuple):
    """A `model` in non-uniform time. `table` has cubics in τ for t, l and c, from 0 to `span`."""

    model: Model
    span: Scalar
    table: Float[Array, "pieces 4 5"]
    available: Availability | None = None

    @classmethod
    def of(cls, model: Model, longest: float, available: Availability | None = None) -> Self:
        """Tabulate a model from the departure to the time `longest`, or as far as it is known."""
        frame, times = model.frame, np.linspace(0, longest, _SAMPLES + 1)
        rates = np.broadcast_to(frame.scale(times), times.shape) ** -1.5
        times, rates = times[np.isfinite(rates)], rates[np.isfinite(rates)]
        nonuniform = np.append(0.0, np.cumsum(np.diff(times) * (rates[1:] + rates[:-1]) / 2))
        knots = np.interp(np.linspace(0, nonuniform[-1], _PIECES + 1), nonuniform, times)

        def columns(times: np.ndarray) -> np.ndarray:
            pairs = zip(frame.centres(times)[1], cr3bp.centres(model.system.mu)[1], strict=True)
            rows = np.broadcast_arrays(times, frame.scale(times), *(a - b for a, b in pairs))
            return np.stack(rows, axis=-1)

        before, after = (columns((knots + dt).clip(0, knots[-1])) for dt in (-1e-6, 1e-6))
        values, change = columns(knots), after - before
        slopes = change / change[:, :1] * values[:, 1:2] ** 1.5 * nonuniform[-1] / (2 * _PIECES)
        table = _HERMITE @ np.stack([values[:-1], values[1:], slopes[:-1], slopes[1:]], axis=1)
        return cls(model.coarse(knots[-1]), nonuniform[-1], table, available)

    def _at(self, nonuniform: Row, count: int) -> list[_Instant]:
        """Return the first `count` of the values and their derivatives. They stop at the ends."""
        xp, per_piece = array_module(self.table, nonuniform), _PIECES / self.span
        place = xp.nan_to_num(xp.asarray(nonuniform) * per_piece)
        place = place + frozen(xp.clip(place, 0, _PIECES) - place)
        piece = xp.minimum(xp.floor(frozen(place)), _PIECES - 1)
        # With the batch on the last axis, the sums are vectorised.
        terms = kept(xp.moveaxis(xp.asarray(self.table)[piece.astype(int)], (-2, -1), (0, 1)))
        (a, b, c, d), x, rate = terms, kept(2 * (place - piece) - 1)[None], 2 * per_piece
        orders = (
            a + x * (b + x * (c + x * d)),
            rate * (b + x * (2 * c + 3 * x * d)),
            rate**2 * (2 * c + 6 * x * d),
        )
        return [_Instant(rows[0], rows[1], tuple(rows[2:])) for rows in kept(orders[:count])]

    def time(self, nonuniform: Row) -> Array:
        """Return the model's time t at each non-uniform time τ."""
        return self._at(nonuniform, 1)[0].time

    def scale(self, nonuniform: Row) -> Array:
        """Return l, the true length of a unit of x."""
        return self._at(nonuniform, 1)[0].scale

    def rate(self, nonuniform: Row) -> Array:
        """Return k = dt/dτ."""
        return self._at(nonuniform, 2)[1].time

    def nonuniform_time(self, time: Row) -> np.ndarray:
        """Return τ at each time of the model, by Newton's method."""
        found = np.asarray(time) * self.span / self.time(self.span)
        for _ in range(8):
            now, slope = self._at(found, 2)
            found = np.clip(found + (time - now.time) / slope.time, 0, self.span)
        return found

    def to_model(self, nonuniform: Row, states: States) -> States:
        """Convert states (x, x′), each at its non-uniform time, to those of the model."""
        (now, slope), xp = self._at(nonuniform, 2), array_module(self.table, nonuniform, states)
        position = (states[..., k] + now.shift[k] for k in range(3))
        velocity = ((states[..., 3 + k] + slope.shift[k]) / slope.time for k in range(3))
        return xp.stack([*position, *velocity], axis=-1)

    def from_model(self, nonuniform: Row, states: States) -> States:
        """Convert the model's states to (x, x′). It inverts `to_model`."""
        (now, slope), xp = self._at(nonuniform, 2), array_module(self.table, nonuniform, states)
        position = (states[..., k] - now.shift[k] for k in range(3))
        velocity = (states[..., 3 + k] * slope.time - slope.shift[k] for k in range(3))
        return xp.stack([*position, *velocity], axis=-1)

    def motion(self, nonuniform: Row, position: Rows, velocity: Rows, mass: Row) -> Motion:
        """Return the equation of motion at the state (x, x′), with `mass` over the initial mass."""
        now, slope, bend = self._at(nonuniform, 3)
        rate, per_rate = slope.time, kept(1 / slope.time)
        place = [x + c for x, c in zip(position, now.shift, strict=True)]
        moving = [(v + c) * per_rate for v, c in zip(velocity, slope.shift, strict=True)]
        own = self.model.acceleration(now.time, place, moving, mass)
        coasting = [rate**2 * own[k] + bend.time * moving[k] - bend.shift[k] for k in range(3)]
        if self.available is None:
            return Motion(coasting, rate * rate / now.scale, rate, rate)
        share, efficiency = self.available(self.model.frame, now.time, place)
        return Motion(coasting, rate**2 * share * efficiency / now.scale, rate, rate * share)

    def coast(self, nonuniform: np.ndarray, states: States, spans: np.ndarray) -> np.ndarray:
        """Return each state and its τ, after a rough coast for its span of Sundman time."""
        points = np.column_stack([states, nonuniform])
        return np.asarray(map_lanes(_perturbed_coast, self, spans, points))


def _sundman_field(rows: Rows, perturbation: Perturbation) -> list[Row]:
    factor = cr3bp.sundman_factor(rows, perturbation.model.system.mu)
    coasting = perturbation.motion(rows[6], rows[:3], rows[3:6], 1.0).coasting
    return [*(factor * rate for rate in (*rows[3:6], *coasting)), factor]


def _sizes(rows: Rows, perturbation: Perturbation) -> Sequence[Row]:
    return error_sizes(rows, cr3bp.centres(perturbation.model.system.mu))


_COAST = Ode(_sundman_field, _sizes, max_steps=40, longest_step=0.5)


def _perturbed_coast(perturbation: Perturbation, spans: Array, points: Array) -> Array:
    return flow(_COAST, points, spans, perturbation, 1e-5).y
