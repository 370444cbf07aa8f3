"""The equations of a coast, in time or in Sundman time, as the integrator takes them."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import (
    Array,
    Flag,
    Row,
    Rows,
    Scalar,
    States,
    Vector,
    array_module,
    floats,
)
from lyapjax.dynamics import cr3bp
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.scales import error_sizes
from lyapjax.dynamics.taylor_series import position_series
from lyapjax.numerics.events import Sphere
from lyapjax.numerics.flow import flow
from lyapjax.numerics.lanes import map_lanes
from lyapjax.numerics.ode import Ode

# The tolerance of everything that feeds a Newton method.
TIGHT = 1e-13


def _time_of(rows: Rows, model: Model) -> Row:
    return rows[6] if model.depends_on_time else 0.0


def _coast(rows: Rows, model: Model, mass: Scalar = 1.0) -> tuple[Row, ...]:
    position, velocity = rows[:3], rows[3:6]
    rates = *velocity, *model.acceleration(_time_of(rows, model), position, velocity, mass)
    return (*rates, jnp.ones_like(rows[6])) if model.depends_on_time else rates


def _coast_sizes(rows: Rows, model: Model) -> Sequence[Row]:
    return error_sizes(rows, model.frame.centres(_time_of(rows, model)))


def _coast_limits(rows: Rows, model: Model) -> list[Row]:
    return model.longest_steps(_time_of(rows, model), rows)


def _bodies(rows: Rows, model: Model) -> list[Sphere]:
    time = jnp.asarray(_time_of(rows, model))
    bodies, rates = jax.jvp(model.frame.bodies, (time,), (jnp.ones_like(time),))
    return [
        Sphere(at.centre, rate.centre, at.radius) for at, rate in zip(bodies, rates, strict=True)
    ]


def _sundman_field(rows: Rows, mu: Scalar, in_sundman_time: Flag = True) -> tuple[Row, ...]:
    """Return the CR3BP rates of the state and of the time, per unit of Sundman time or of time."""
    factor = jnp.where(in_sundman_time, cr3bp.sundman_factor(rows, mu), 1.0)
    return *(factor * rate for rate in cr3bp.drift(rows, mu)), factor


def _coast_and_vary(rows: Rows, args: tuple[Scalar, Flag]) -> tuple[Row, ...]:
    """Return the rates of a state, of a displacement by the variational equations, and of time."""
    rates, changes = jax.jvp(lambda state: _sundman_field(state, *args), (rows[:6],), (rows[6:],))
    return *rates[:6], *changes[:6], rates[6]


def _three_body_sizes(rows: Rows, mu: Scalar) -> Sequence[Row]:
    return error_sizes(rows, cr3bp.centres(mu))


# A state in any model, and then the time if the model depends on it.
COAST = Ode(_coast, _coast_sizes, _bodies, step_limits=_coast_limits)
_CR3BP_COAST = COAST._replace(series=lambda rows, model: position_series(rows, model.system.mu))
# The next two are in the CR3BP, for periodic orbits. Each has the elapsed time as its last row.
SUNDMAN_COAST = Ode(_sundman_field, _three_body_sizes, integrals=1, max_steps=400)
# A state and a small displacement from it, in time or in Sundman time.
_VARIED_COAST = Ode(
    _coast_and_vary,
    lambda rows, args: _three_body_sizes(rows, args[0]),
    integrals=1,
    max_steps=5000,
)


def coast_ode(model: Model) -> Ode:
    """Return the ODE of a coast in this model, with its Taylor series if it has one."""
    return _CR3BP_COAST if model.is_cr3bp else COAST


def _transport_lanes(args: tuple[Scalar, Flag], length: Vector, pairs: Array) -> Array:
    return flow(_VARIED_COAST, pairs, length, args, TIGHT).y


def sundman_coast(
    mu: Scalar, states: Float[Array, "n 6"], spans: Vector
) -> tuple[Float[Array, "n 6"], Vector]:
    """Return each state after coasting in the CR3BP for its span of Sundman time, and the time."""
    pairs = array_module(states).concatenate([states, np.zeros(states.shape)], axis=1)
    ends = map_lanes(_transport_lanes, (floats(mu), np.True_), spans, pairs)
    return ends[:, :6], ends[:, 12]


def sundman_jacobians(
    mu: Scalar, states: Float[Array, "n 6"], span: Scalar
) -> tuple[States, Float[Array, "n 6 6"], States]:
    """Return each state after this span of Sundman time, and its derivatives.

    Those are in the initial state and in the span. The arguments must not be traced.
    """
    pairs = np.hstack([states.repeat(6, axis=0), np.tile(np.eye(6), (len(states), 1))])
    out = map_lanes(_transport_lanes, (floats(mu), np.True_), np.full(len(pairs), span), pairs)
    ends = out[::6, :6]
    rates = np.array(cr3bp.drift(ends.T, mu)) * cr3bp.sundman_factor(ends.T, mu)[None]
    return ends, out[:, 6:12].reshape(-1, 6, 6).swapaxes(1, 2), rates.T


def transport(
    mu: Scalar, states: States, vectors: States, durations: Float[Array, "*batch"]
) -> tuple[States, States]:
    """Propagate states in the CR3BP, and a displacement from each by the variational equations."""
    pairs = array_module(states, vectors).concatenate([states, vectors], axis=-1)
    args = floats(mu), np.False_
    out = map_lanes(_transport_lanes, args, durations.reshape(-1), pairs.reshape(-1, 12))
    return out[:, :6].reshape(states.shape), out[:, 6:12].reshape(states.shape)
