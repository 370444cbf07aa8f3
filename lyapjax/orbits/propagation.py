"""Coasting trajectories, to a time or to a section."""

import enum
import logging
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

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
    frozen,
    is_traced,
    to_jax,
)
from lyapjax.errors import InputError
from lyapjax.models import names, three_body
from lyapjax.models.arguments import as_states, checked, expect
from lyapjax.models.circular import as_model
from lyapjax.models.model import Model
from lyapjax.models.scales import error_sizes
from lyapjax.models.system import System
from lyapjax.numerics import events
from lyapjax.numerics.events import Plane, Sphere
from lyapjax.numerics.flow import flow
from lyapjax.numerics.lanes import map_lanes
from lyapjax.numerics.ode import Flowed, Ode

# The tolerance of everything that feeds a Newton method.
TIGHT = 1e-13

_log = logging.getLogger("lyapjax")


def _time_of(rows: Rows, model: Model) -> Row:
    return rows[6] if model.depends_on_time else 0.0


def _coast(rows: Rows, model: Model) -> tuple[Row, ...]:
    position, velocity = rows[:3], rows[3:6]
    rates = *velocity, *model.acceleration(_time_of(rows, model), position, velocity, 1.0)
    return (*rates, jnp.ones_like(rows[6])) if model.depends_on_time else rates


def _coast_sizes(rows: Rows, model: Model) -> Sequence[Row]:
    return error_sizes(rows, model.centres(_time_of(rows, model)))


def _bodies(rows: Rows, model: Model) -> list[Sphere]:
    time = jnp.asarray(_time_of(rows, model))
    bodies, rates = jax.jvp(model.bodies, (time,), (jnp.ones_like(time),))
    return [
        Sphere(at.centre, rate.centre, at.radius) for at, rate in zip(bodies, rates, strict=True)
    ]


def _regularised(rows: Rows, mu: Scalar, is_regularised: Flag = True) -> tuple[Row, ...]:
    pace = jnp.where(is_regularised, three_body.pace(rows, mu), 1.0)
    return *(pace * rate for rate in three_body.drift(rows, mu)), pace


def _coast_and_vary(rows: Rows, args: tuple[Scalar, Flag]) -> tuple[Row, ...]:
    rates, changes = jax.jvp(lambda state: _regularised(state, *args), (rows[:6],), (rows[6:],))
    return *rates[:6], *changes[:6], rates[6]


def _three_body_sizes(rows: Rows, mu: Scalar) -> Sequence[Row]:
    return error_sizes(rows, three_body.centres(mu))


# A state in any model, and then the time if the model depends on it.
COAST = Ode(_coast, _coast_sizes, _bodies)
# The next two are between point masses, for periodic orbits. Their integral is the time itself.
REGULARISED_COAST = Ode(_regularised, _three_body_sizes, integrals=1, max_steps=400)
# A state and a small displacement from it, in time or in regularised time.
_VARIED_COAST = Ode(
    _coast_and_vary,
    lambda rows, args: _three_body_sizes(rows, args[0]),
    integrals=1,
    max_steps=5000,
)


class Status(enum.IntEnum):
    """Why a trajectory stopped. `FAILED` means input that is not finite, or a million steps."""

    END_OF_TIME = events.AT_END
    FAILED = events.FAILED
    SECTION = events.AT_PLANE
    HIT_PRIMARY = events.AT_SPHERE
    HIT_SECONDARY = events.AT_SPHERE + 1


class Section(eqx.Module):
    """A plane to stop at: `x=`, `y=`, `z=`, or `normal=` and `offset=` for `normal·r = offset`.

    Only some crossings may count: those on a `side` ("-y" means y < `side_from`), and those in
    a `direction` (+1 along the normal, −1 against it; always as time runs forward). The
    trajectory stops at the `crossing`-th that counts. A start on the plane is not a crossing.
    """

    normal: Float[Array, " 3"]
    offset: Scalar
    side_from: Scalar
    side: str | None = eqx.field(static=True)
    direction: int = eqx.field(static=True)
    crossing: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        normal: ArrayLike | Sequence[float] | None = None,
        offset: ArrayLike | None = None,
        side: str | None = None,
        side_from: ArrayLike = 0.0,
        direction: int = 0,
        crossing: int = 1,
    ) -> None:
        planes = {"x": x, "y": y, "z": z, "normal": normal}
        given = [key for key, value in planes.items() if value is not None]
        if len(given) != 1:
            raise InputError("a section needs exactly one of x, y, z and normal")
        if normal is None:
            self.normal = np.eye(3)["xyz".index(given[0])]
            self.offset = checked(planes[given[0]], names.finite, given[0])
            if offset is not None and (is_traced(offset) or offset != 0):
                _log.warning(
                    "A section's offset goes with normal=, and is ignored beside %s=.", *given
                )
        else:
            vector = floats(normal, "normal")
            length = array_module(vector).linalg.norm(vector)
            if vector.shape != (3,) or not (is_traced(vector) or 0 < length < np.inf):
                raise InputError("must be three finite numbers, not all zero", "normal")
            self.normal = vector / length
            self.offset = (
                checked(0.0 if offset is None else offset, names.finite, "offset") / length
            )
        self.side = None if side is None else names.choice(side, names.SIDES, "side")
        if self.side and self.side[1] == given[0]:
            raise InputError(f"must be along another axis than {given[0]}", "side")
        self.side_from = checked(side_from, names.finite, "side_from")
        if self.side is None and not is_traced(side_from) and self.side_from != 0:
            _log.warning("A section's side_from is ignored without a side.")
        self.direction = names.whole(direction, "direction", -1, 1)
        self.crossing = names.whole(crossing, "crossing", 1, names.MAX_CROSSINGS)

    def __repr__(self) -> str:
        if is_traced(self):
            return eqx.tree_pformat(self)
        axes = [axis for axis, part in zip("xyz", self.normal, strict=True) if part == 1]
        plane = axes[0] if axes else f"{np.round(self.normal, 4).tolist()} @ r"
        side = f", side {self.side}" if self.side else ""
        direction = f", direction {self.direction:+d}" if self.direction else ""
        return f"Section({plane} = {self.offset:.8g}{side}{direction}, crossing {self.crossing})"


class Arc(eqx.Module):
    """Where, when and why each trajectory stopped. Compare `status` with `Status`."""

    state: Float[jax.Array, "*batch 6"]
    time: Float[jax.Array, "*batch"]
    status: Int[jax.Array, "*batch"]

    def __repr__(self) -> str:
        return eqx.tree_pformat(self) if is_traced(self) else f"Arc({count_statuses(self.status)})"


def count_statuses(status: Int[Array, "*batch"]) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


_NEVER_MET = Plane(*map(floats, (np.zeros(3), 1.0, np.zeros(3), -1.0, 0.0, 1.0)))


def plane_of(section: Section | None) -> Plane:
    """The section as the integrator takes it; with none, a plane that is never met."""
    plane = _NEVER_MET
    if section is not None:
        plane = plane._replace(
            normal=section.normal,
            offset=section.offset,
            direction=section.direction,
            crossing=section.crossing,
        )
        if section.side is not None:
            sign = 1.0 if section.side[0] == "+" else -1.0
            axis = np.eye(3)["xyz".index(section.side[1])]
            plane = plane._replace(side=sign * axis, side_offset=sign * section.side_from)
    return plane if section is None else Plane(*map(floats, plane))


def _coast_lanes(shared: tuple[Model, Scalar, Plane], duration: Vector, states: Array) -> Flowed:
    start = jnp.pad(states, ((0, int(shared[0].depends_on_time)), (0, 0)))
    out = flow(COAST, start, duration, *shared)
    return out._replace(y=out.y[:6])


def _transport_lanes(args: tuple[Scalar, Flag], length: Vector, pairs: Array) -> Array:
    return flow(_VARIED_COAST, pairs, length, args, TIGHT).y


def regularised_coast(
    mu: Scalar, states: Float[Array, "n 6"], spans: Vector
) -> tuple[Float[Array, "n 6"], Vector]:
    """Each state after its span of regularised time, between point masses, and the time taken."""
    pairs = array_module(states).concatenate([states, np.zeros(states.shape)], axis=1)
    ends = map_lanes(_transport_lanes, (floats(mu), np.True_), spans, pairs)
    return ends[:, :6], ends[:, 12]


def regularised_jacobians(
    mu: Scalar, states: Float[Array, "n 6"], span: Scalar
) -> tuple[States, Float[Array, "n 6 6"], States]:
    """Each state after this span, and its slopes in the first state and in the span. Not traced."""
    pairs = np.hstack([states.repeat(6, axis=0), np.tile(np.eye(6), (len(states), 1))])
    out = map_lanes(_transport_lanes, (floats(mu), np.True_), np.full(len(pairs), span), pairs)
    ends = out[::6, :6]
    rates = np.array(three_body.drift(ends.T, mu)) * three_body.pace(ends.T, mu)[None]
    return ends, out[:, 6:12].reshape(-1, 6, 6).swapaxes(1, 2), rates.T


def transport(
    mu: Scalar, states: States, vectors: States, durations: Float[Array, "*batch"]
) -> tuple[States, States]:
    """Carry states, and a small displacement from each, through the field of point masses."""
    pairs = array_module(states, vectors).concatenate([states, vectors], axis=-1)
    args = floats(mu), np.False_
    out = map_lanes(_transport_lanes, args, durations.reshape(-1), pairs.reshape(-1, 12))
    return out[:, :6].reshape(states.shape), out[:, 6:12].reshape(states.shape)


def _blame_model(model: Model, out: Flowed, durations: Vector) -> None:
    """Raise if a sound state failed because the model is not finite there, or just beyond."""
    model, (states, times, status), durations = frozen((model, out, durations))
    if is_traced(model, states, durations):
        return
    for lane in np.flatnonzero((status == events.FAILED) & np.isfinite(states).all(axis=1))[:1]:
        state, time = states[lane], times[lane]
        model.check_along(time[None], state[None], np.ones(1), slopes=False)
        steps = np.sign(durations[lane]) * np.geomspace(1e-13, 1e-7, 7)
        beyond = state[None] + np.outer(steps, model.vector_field(time, state))
        model.check_along(time + steps, beyond, np.ones(len(steps)), slopes=False)


def propagate(
    system: System | Model,
    states: ArrayLike,
    time: ArrayLike,
    *,
    until: Section | None = None,
    tol: float = 1e-12,
) -> Arc:
    """Coast from `states`, of shape (6,) or (..., 6), for `time` or `until` a section or a body.

    `system` is a `System`, for its circular problem, an `Ephemeris` or a `Perturbed`; the coast
    starts at t = 0 with a mass of 1. `time` is one number or one a state, and may be negative.
    `tol` bounds a step's error, relative to the distance from the nearer body and to the speed.
    `jit`, `vmap`, `grad` and `jacfwd` work, for the time of a crossing too.
    """
    model = as_model(system, "system")
    if until is not None:
        expect(until, Section, "until")
    starts, times = as_states(states, "states"), floats(time, "time")
    tolerance = checked(tol, names.positive, "tol")
    if not is_traced(tolerance) and not 1e-16 <= tolerance <= 1e-3:
        raise InputError(f"must be from 1e-16 to 1e-3, got {tolerance:g}", "tol")
    if not is_traced(times) and not np.isfinite(times).all():
        raise InputError("must be finite; with a section, give the longest time to wait", "time")
    try:
        batch = np.broadcast_shapes(starts.shape[:-1], times.shape)
    except ValueError:
        problem = f"has shape {times.shape}, but states have {starts.shape}"
        raise InputError(problem, "time") from None
    xp = array_module(starts, times)
    durations = xp.broadcast_to(times, batch).reshape(-1)
    out = map_lanes(
        _coast_lanes,
        (model, floats(tolerance), plane_of(until)),
        durations,
        xp.broadcast_to(starts, (*batch, 6)).reshape(-1, 6),
    )
    if is_traced(out.status) or (out.status == events.FAILED).any():
        _blame_model(model, out, durations)
    status = out.status.reshape(batch).astype(int)
    return Arc(*to_jax((out.y.reshape(*batch, 6), out.time.reshape(batch), status)))
