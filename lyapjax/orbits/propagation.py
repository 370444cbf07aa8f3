"""Coasting trajectories, to a time or to a section."""

import enum

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from lyapjax.compiling.arrays import (
    Array,
    Vector,
    array_module,
    floats,
    frozen,
    is_traced,
    to_jax,
)
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import as_states, checked, expect
from lyapjax.dynamics.model import Model, as_model
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError
from lyapjax.numerics import events
from lyapjax.orbits.batches import Stops, coasted, every_crossing
from lyapjax.orbits.sections import Section, plane_of
from lyapjax.propulsion.spacecraft import Spacecraft


class Status(enum.IntEnum):
    """Why a trajectory stopped. `FAILED` means input that is not finite, or a million steps."""

    END_OF_TIME = events.AT_END
    FAILED = events.FAILED
    SECTION = events.AT_PLANE
    HIT_PRIMARY = events.AT_SPHERE
    HIT_SECONDARY = events.AT_SPHERE + 1
    HIT_THIRD_BODY = events.AT_SPHERE + 2  # The Moon, in the Sun-Earth system on a date.


class Arc(eqx.Module):
    """Where, when and why each trajectory stopped. Compare `status` with `Status`.

    `stm`, if it was asked for, is the state transition matrix ∂x(t)/∂x(0) at that time, held fixed.
    """

    state: Float[jax.Array, "*batch 6"]
    time: Float[jax.Array, "*batch"]
    status: Int[jax.Array, "*batch"]
    stm: Float[jax.Array, "*batch 6 6"] | None = None

    def __repr__(self) -> str:
        return eqx.tree_pformat(self) if is_traced(self) else f"Arc({count_statuses(self.status)})"


def count_statuses(status: Int[Array, "*batch"]) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


def _blame_model(model: Model, out: Stops, durations: Vector) -> None:
    """Raise if a sound state failed because the model is not finite there, or just beyond."""
    model, (states, times, status, _), durations = frozen((model, out, durations))
    if is_traced(model, states, durations):
        return
    for lane in np.flatnonzero((status == events.FAILED) & np.isfinite(states).all(axis=1))[:1]:
        state, time = states[lane], times[lane]
        if model.is_dated:
            try:
                model.pulsating.expect_covered(float(durations[lane]), "the coast lasts until")
            except InputError as error:
                raise InputError(error.problem, "time") from None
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
    stm: bool = False,
    crossings: int | None = None,
    spacecraft: Spacecraft | None = None,
) -> Arc:
    """Coast from `states`, of shape (6,) or (..., 6), for `time` or `until` a section or a body.

    `system` is a `System`, for its CR3BP, or any model, such as an `Ephemeris`. The coast starts at
    t = 0 with the mass of `spacecraft`, or with a mass of 1. `time` is one number or one a state,
    and may be negative. `tol` bounds a step's error, relative to the distance from the nearer body
    and to the speed. With `stm`, the result has each state transition matrix.

    With `crossings`, the coast goes on through the section, and the result has that many of its
    crossings on a new axis, from the section's own `crossing` on. After the last, the numbers are
    NaN and the status says why the coast ended.

    `jit`, `vmap`, `grad` and `jacfwd` work, for the time of a crossing too.
    """
    model = as_model(system, "system")
    if spacecraft is not None:
        expect(spacecraft, Spacecraft, "spacecraft")
        model = model.for_spacecraft(spacecraft)
    if not isinstance(stm, bool | np.bool_):
        raise InputError(f"must be True or False, got {stm!r:.60}", "stm")
    if crossings is not None:
        crossings = names.whole(crossings, "crossings", 1, names.MAX_CROSSINGS)
        if until is None:
            raise InputError("needs a section to cross; give until=Section(...)", "crossings")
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
    shared = model, floats(tolerance), plane_of(until)
    starts = xp.broadcast_to(starts, (*batch, 6)).reshape(-1, 6)
    if crossings is None:
        out = last = coasted(shared, durations, starts, stm)
    else:
        out, last = every_crossing(shared, durations, starts, stm, crossings)
    if is_traced(last.status) or (last.status == events.FAILED).any():
        _blame_model(model, last, durations)
    out = out._replace(status=out.status.astype(int))
    return Arc(*to_jax(jax.tree.map(lambda array: array.reshape(batch + array.shape[1:]), out)))
