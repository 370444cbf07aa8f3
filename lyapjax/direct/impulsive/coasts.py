"""Batches of coasts in any model, with their first and second derivatives.

A point is a state and its time. An arc's length is in Sundman time, unless a function says not.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Flag, Row, Rows, Scalar, Vector
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.scales import error_sizes, state_sizes
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.flow import flow, flow_with_jacobian
from lyapjax.numerics.lanes import map_lanes
from lyapjax.numerics.ode import Ode

Points: TypeAlias = Float[np.ndarray, "*batch 7"]

TIME = 6
_SLOPE_TOLERANCE = 1e-7
_BURIED = 0.9  # A coast within this share of the least distance from a body has hit that body.


class Space(NamedTuple):
    """A `model`, and the least distance from each of its first two bodies."""

    model: Model
    limits: Float[Array, " 2"]


def _rates(rows: Rows, model: Model, in_sundman_time: Flag = True) -> list[Row]:
    time = rows[TIME] if model.depends_on_time else 0.0
    factor = jnp.where(in_sundman_time, model.frame.sundman_factor(time, rows[:3]), 1.0)
    pull = model.acceleration(time, rows[:3], rows[3:6], 1.0)
    return [factor * rate for rate in (*rows[3:6], *pull, 1.0)]


def _coast_field(rows: Rows, args: tuple[Space, Flag]) -> list[Row]:
    """Return the rates of a point, of its Sundman time, and of a sum that grows within a body."""
    (model, limits), rates = args[0], _rates(rows, args[0].model, args[1])
    squares = model.frame.squared_distances(rows[TIME], rows[:3])
    depths = (jnp.maximum(1 - squares[k] / (_BURIED * limits[k]) ** 2, 0.0) for k in (0, 1))
    return [*rates, rates[TIME] / model.frame.sundman_factor(rows[TIME], rows[:3]), sum(depths)]


def _adjoint_field(rows: Rows, model: Model) -> list[Row]:
    """Return the rates of a point, and those of a covector λ for which λ·δy is constant."""
    rates, back = jax.vjp(lambda point: _rates(point, model), tuple(rows[:7]))
    return [*rates, *(-row for row in back(list(rows[7:]))[0])]


def _sizes(rows: Rows, model: Model) -> tuple[Array, ...]:
    return error_sizes(rows, model.frame.centres(rows[TIME]))


_COAST = Ode(
    _coast_field,
    lambda rows, args: _sizes(rows, args[0].model),
    integrals=2,
    max_steps=80,
    longest_step=0.8,
)
_ADJOINT = Ode(_adjoint_field, _sizes, max_steps=40, longest_step=0.8)


def two_body_gm(model: Model) -> tuple[Scalar, ...]:
    """Return GM of the primary and of the secondary."""
    return model.pulsating.masses() if model.is_dated else (1 - model.system.mu, model.system.mu)


def _height(space: Space, start: Rows, end: Rows) -> Array:
    """Return the least distance from a body over its limit, less 1.

    It is that of the arc's start, or of the osculating periapsis if the arc passes one.
    """
    heights = []
    for body, gm in enumerate(two_body_gm(space.model)):
        first, last = (
            jnp.stack(space.model.frame.relative(rows[TIME], body, rows[:6]))  # type: ignore[attr-defined]
            for rows in (start, end)
        )
        distance, speed = (jnp.sqrt((first[k : k + 3] ** 2).sum(axis=0)) for k in (0, 3))
        closing, leaving = ((own[:3] * own[3:]).sum(axis=0) for own in (first, last))
        rectum = ((distance * speed) ** 2 - closing**2) / gm
        square = 1 + rectum * (speed**2 / gm - 2 / distance)
        periapsis = rectum / (1 + jnp.sqrt(jnp.maximum(square, 1e-12)))
        # Far from a body, its osculating orbit says little of the path.
        passes = (closing < 0) & (leaving >= 0) & (distance < 20 * periapsis)
        heights.append(jnp.where(passes, periapsis, distance) / space.limits[body] - 1)
    return jnp.minimum(*heights)


class Coasted(NamedTuple):
    """The `ends` of some coasts, which are NaN for one that failed, and their Sundman `lengths`.

    `heights` are negative where a coast is below an altitude limit, and `hits` marks a deep pass.
    """

    ends: Points
    lengths: Float[np.ndarray, "*batch"]
    heights: Float[np.ndarray, "*batch"]
    hits: np.ndarray


def _coast_lanes(shared: tuple[Space, Flag, Scalar], lengths: Vector, starts: Array) -> Coasted:
    out = flow(_COAST, starts, lengths, shared[:2], shared[2])
    ends = out.y[:7] + jnp.where(out.status == AT_END, 0.0, jnp.nan)[None]
    return Coasted(ends, out.y[7], _height(shared[0], starts, ends), out.y[8] != 0)  # type: ignore[arg-type]


def _reshaped(parts: tuple[np.ndarray, ...], batch: tuple[int, ...]) -> list[np.ndarray]:
    return [part.reshape(batch + part.shape[1:]) for part in parts]


def coasted(
    space: Space, starts: Points, lengths: np.ndarray, tol: float, in_sundman_time: bool = True
) -> Coasted:
    """Coast from each start for its length, of Sundman time or else of time."""
    shared = space, np.bool_(in_sundman_time), tol
    out = map_lanes(_coast_lanes, shared, lengths.ravel(), starts.reshape(-1, 7))
    return Coasted(*_reshaped(out, lengths.shape))


class Linearised(NamedTuple):
    """The derivatives of each arc's end φ in its start y and its length s.

    `transitions` are ∂φ/∂y, `curvatures` are ∂²(λ·φ)/∂y², and `rates` are ∂φ/∂s and then dλ/ds.
    `height_slopes` are those of the arc's height in y, and `start_rates` are dy/ds.
    """

    transitions: Float[np.ndarray, "*batch 7 7"]
    curvatures: Float[np.ndarray, "*batch 7 7"]
    rates: Float[np.ndarray, "*batch 14"]
    height_slopes: Points
    start_rates: Points


def _adjoint_lanes(space: Space, lengths: Vector, ends: Array, starts: Array) -> Linearised:
    slopes = flow_with_jacobian(_ADJOINT, ends, -lengths, space.model, _SLOPE_TOLERANCE, skipped=7)[
        1
    ]
    rates = jnp.stack(_adjoint_field(tuple(ends), space.model))
    lower = jax.grad(lambda starts: _height(space, starts, ends).sum())(starts)
    # `map_lanes` reverses all the axes.
    first = jnp.stack(_rates(tuple(starts), space.model))
    return Linearised(slopes[:7].swapaxes(0, 1), slopes[7:].swapaxes(0, 1), rates, lower, first)  # type: ignore[arg-type]


def linearised(
    space: Space, starts: Points, ends: Points, lengths: np.ndarray, multipliers: Points
) -> Linearised:
    """Return the derivatives of arcs that have been flown, for a multiplier λ at each one's end.

    Flown back with λ, an arc gives its start and the covector Φᵀλ there. Their slopes in the end
    are Φ⁻¹, and the curvature times Φ⁻¹.
    """
    lanes = np.concatenate([ends, multipliers], axis=-1).reshape(-1, 14), starts.reshape(-1, 7)
    out = map_lanes(_adjoint_lanes, space, lengths.ravel(), *lanes)
    found = Linearised(*_reshaped(out, lengths.shape))
    is_sound = np.isfinite(found.transitions).all(axis=(-1, -2), keepdims=True)
    transitions = np.linalg.inv(np.where(is_sound, found.transitions, np.eye(7)))
    bends = found.curvatures @ transitions
    return found._replace(transitions=transitions, curvatures=(bends + bends.swapaxes(-1, -2)) / 2)


class Scales(NamedTuple):
    """At some points: the sizes of the position and of the velocity, and the Sundman factor.

    `unit` is the frame's true unit of length, and `unit_rate` is its rate of change.
    """

    distance: np.ndarray
    speed: np.ndarray
    factor: np.ndarray
    unit: np.ndarray
    unit_rate: np.ndarray


def _scale_lanes(model: Model, times: Vector, rows: Array) -> Scales:
    sizes, ones = state_sizes(rows, model.frame.centres(times)), jnp.ones_like(times)
    unit = jax.jvp(lambda time: ones * model.frame.scale(time), (times,), (ones,))
    return Scales(sizes[0], sizes[3], model.frame.sundman_factor(times, rows[:3]), *unit)  # type: ignore[arg-type]


def scales_at(model: Model, points: Points) -> Scales:
    flat = points.reshape(-1, 7)
    return Scales(
        *_reshaped(map_lanes(_scale_lanes, model, flat[:, TIME], flat), points.shape[:-1])
    )
