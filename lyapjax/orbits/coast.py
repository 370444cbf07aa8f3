"""Coasting trajectories, to a time or to a section."""

import enum
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from lyapjax.arrays import array_module, floats, is_traced, to_jax
from lyapjax.errors import InputError
from lyapjax.model import dynamics, names
from lyapjax.model.system import System, as_states, body_radii, checked, expect
from lyapjax.numerics import events
from lyapjax.numerics.batches import map_lanes
from lyapjax.numerics.events import Stops
from lyapjax.numerics.flow import Ode, flow

# The tolerance of everything that feeds a Newton method.
TIGHT = 1e-13


def _coast_and_vary(rows: Any, mu: Any) -> tuple[Any, ...]:
    rate, variation = jax.jvp(lambda state: dynamics.drift(state, mu), (rows[:6],), (rows[6:],))
    return rate + variation


def _regularised(rows: Any, mu: Any) -> tuple[Any, ...]:
    pace = dynamics.pace(rows, mu)
    return *(pace * rate for rate in dynamics.drift(rows, mu)), pace


COAST = Ode(dynamics.drift, dynamics.error_sizes)
# A state, then a small displacement from it.
VARIED_COAST = Ode(_coast_and_vary, dynamics.error_sizes, max_steps=5000)
# In regularised time; the integral is the time itself.
REGULARISED_COAST = Ode(_regularised, dynamics.error_sizes, integrals=1, max_steps=400)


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

    normal: Any
    offset: Any
    side_from: Any
    side: str | None = eqx.field(static=True)
    direction: int = eqx.field(static=True)
    crossing: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        normal: Any = None,
        offset: ArrayLike = 0.0,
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
        else:
            normal = floats(normal, "normal")
            length = array_module(normal).linalg.norm(normal)
            if normal.shape != (3,) or not (is_traced(normal) or 0 < length < np.inf):
                raise InputError("must be three finite numbers, not all zero", "normal")
            self.normal = normal / length
            self.offset = checked(offset, names.finite, "offset") / length
        self.side = None if side is None else names.choice(side, names.SIDES, "side")
        if self.side and self.side[1] == given[0]:
            raise InputError(f"must be along another axis than {given[0]}", "side")
        self.side_from = checked(side_from, names.finite, "side_from")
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

    state: Float[Array, "*batch 6"]
    time: Float[Array, "*batch"]
    status: Int[Array, "*batch"]

    def __repr__(self) -> str:
        return eqx.tree_pformat(self) if is_traced(self) else f"Arc({count_statuses(self.status)})"


def count_statuses(status: Any) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


def stops_at(system: System, section: Section | None) -> Stops:
    """The two bodies, and the section if there is one."""
    xp = array_module(system, section)
    centres = xp.asarray([[-system.mu, 0, 0], [1 - system.mu, 0, 0]])
    stops = Stops(np.zeros(3), 1.0, np.zeros(3), -1.0, 0.0, 1.0, centres, body_radii(system))
    if section is not None:
        stops = stops._replace(
            normal=section.normal,
            offset=section.offset,
            direction=section.direction,
            crossing=section.crossing,
        )
        if section.side is not None:
            sign = 1.0 if section.side[0] == "+" else -1.0
            axis = np.eye(3)["xyz".index(section.side[1])]
            stops = stops._replace(side=sign * axis, side_offset=sign * section.side_from)
    return Stops(*map(floats, stops))


def _coast_lanes(shared: Any, duration: Any, states: Any) -> tuple[Any, ...]:
    return tuple(flow(COAST, states, duration, *shared))


def _transport_lanes(mu: Any, duration: Any, pairs: Any) -> Any:
    return flow(VARIED_COAST, pairs, duration, mu, TIGHT).y


def transport(mu: Any, states: Any, vectors: Any, durations: Any) -> tuple[Any, Any]:
    """Carry states, and a small displacement from each, through the field of point masses."""
    pairs = array_module(states, vectors).concatenate([states, vectors], axis=-1)
    out = map_lanes(_transport_lanes, floats(mu), durations.reshape(-1), pairs.reshape(-1, 12))
    return out[:, :6].reshape(states.shape), out[:, 6:].reshape(states.shape)


def propagate(
    system: System,
    states: Any,
    time: Any,
    *,
    until: Section | None = None,
    tol: float = 1e-12,
) -> Arc:
    """Coast from `states`, of shape (6,) or (..., 6), for `time` or until a section or a body.

    `time` is one number or one a state; a negative time runs backward. `tol` bounds the error
    of a step, relative to the distance from the nearer body and to the speed. `jit`, `vmap`,
    `grad` and `jacfwd` work, for the time of a crossing too.
    """
    expect(system, System, "system")
    if until is not None:
        expect(until, Section, "until")
    states, time = as_states(states, "states"), floats(time, "time")
    tol = checked(tol, names.positive, "tol")
    if not is_traced(tol) and not 1e-16 <= tol <= 1e-3:
        raise InputError(f"must be from 1e-16 to 1e-3, got {tol:g}", "tol")
    if not is_traced(time) and not np.isfinite(time).all():
        raise InputError("must be finite; with a section, give the longest time to wait", "time")
    try:
        batch = np.broadcast_shapes(states.shape[:-1], time.shape)
    except ValueError:
        raise InputError(
            f"has shape {time.shape}, but states have {states.shape}", "time"
        ) from None
    xp = array_module(states, time)
    ends, times, status = map_lanes(
        _coast_lanes,
        (floats(system.mu), floats(tol), stops_at(system, until)),
        xp.broadcast_to(time, batch).reshape(-1),
        xp.broadcast_to(states, (*batch, 6)).reshape(-1, 6),
    )
    return to_jax(
        Arc(ends.reshape(*batch, 6), times.reshape(batch), status.reshape(batch).astype(int))
    )
