"""A batch of coasts as lanes: where each stops, with its derivatives or its crossings."""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import (
    Array,
    Scalar,
    States,
    Vector,
    array_module,
    is_traced,
    substituted,
)
from lyapjax.dynamics.model import Model
from lyapjax.numerics import events
from lyapjax.numerics.events import Plane
from lyapjax.numerics.flow import dense, flow, flow_with_jacobian, is_moving
from lyapjax.numerics.lanes import map_lanes
from lyapjax.orbits.coasting import coast_ode

Shared: TypeAlias = tuple[Model, Scalar, Plane]  # With the tolerance.


class Stops(NamedTuple):
    """The fields of an `Arc`, with one axis of lanes."""

    state: States
    time: Vector
    status: Vector
    stm: Float[Array, "lanes 6 6"] | None = None


def _rows(model: Model, starts: Array) -> jax.Array:
    """Return the rows of a coast, for starts as `coasted` takes them."""
    return jnp.pad(starts, ((0, 7 - len(starts)), (0, 0)))[: 6 + model.depends_on_time]


def _coast_lanes(shared: Shared, duration: Vector, starts: Array) -> Stops:
    out = flow(coast_ode(shared[0]), _rows(shared[0], starts), duration, *shared)
    return Stops(out.y[:6], out.time, out.status)


def _stm_lanes(shared: Shared, duration: Vector, starts: Array) -> Stops:
    out, slopes = flow_with_jacobian(
        coast_ode(shared[0]), _rows(shared[0], starts), duration, *shared
    )
    # `map_lanes` reverses all the axes.
    stm = jnp.where(out.status[None, None] == events.FAILED, np.nan, slopes[:6, :6].swapaxes(0, 1))
    return Stops(out.y[:6], out.time, out.status, stm)


def _slope_lanes(shared: Shared, duration: Vector, starts: Array) -> tuple[Stops, Array]:
    """Return the stops, and the derivatives of each state and time in its start and duration."""

    def along(unit: jax.Array) -> tuple[Stops, jax.Array]:
        changes = jnp.broadcast_to(unit[:, None], (len(unit), len(duration)))
        out, change = jax.jvp(
            partial(_coast_lanes, shared), (duration, starts), (changes[-1], changes[:-1])
        )
        return out, jnp.concatenate([change.state, change.time[None]])

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(starts) + 1))


_Batch: TypeAlias = tuple[Shared, Vector, Array]  # With the durations and the starts.


def _stops_of(batch: _Batch) -> Stops:
    return map_lanes(_coast_lanes, *batch)


_stops = jax.custom_jvp(_stops_of)


@partial(_stops.defjvp, symbolic_zeros=True)
def _stops_jvp(primals: tuple[_Batch], tangents: tuple[_Batch]) -> tuple[Stops, Stops]:
    """Differentiate by each lane's Jacobian, so that a `vmap` of the derivative is more lanes.

    That is not done for a derivative in the model, which all the lanes share, or in the time alone.
    """
    (batch,), (change,) = primals, tangents
    if any(map(is_moving, jax.tree.leaves(change[0]))) or not is_moving(change[2]):
        (leaves, structure), changes = jax.tree.flatten(batch), jax.tree.leaves(change)
        places = [k for k, leaf in enumerate(changes) if is_moving(leaf)]

        def moved(*own: Array) -> Stops:
            return _stops_of(jax.tree.unflatten(structure, substituted(leaves, places, own)))

        return jax.jvp(moved, [leaves[k] for k in places], [changes[k] for k in places])
    out, slopes = map_lanes(_slope_lanes, *batch)
    moves = (slopes * jnp.column_stack([change[2], dense(change[1])])[:, None]).sum(axis=2)
    return out, Stops(moves[:, :6], moves[:, 6], jnp.zeros_like(out.status))


def coasted(shared: Shared, durations: Vector, starts: Array, stm: bool) -> Stops:
    """Coast from each start, which is a state, and then its time unless that is 0."""
    batch = shared, durations, starts
    if not is_traced(batch):
        return map_lanes(_stm_lanes if stm else _coast_lanes, *batch)
    # Only the plain flow has the derivatives of a crossing's time, and a reverse mode.
    out = _stops(batch)
    return out._replace(stm=map_lanes(_stm_lanes, *batch).stm) if stm else out


def every_crossing(
    shared: Shared, durations: Vector, states: States, stm: bool, count: int
) -> tuple[Stops, Stops]:
    """Return the crossings on a second axis, with NaN after the last; and where each lane ended."""
    xp, (model, tol, plane) = array_module(shared, durations, states), shared
    lanes = len(durations)

    def onward(now: Stops, crossing: Scalar) -> tuple[Stops, Stops]:
        flies = now.status == events.AT_PLANE
        left, starts = (
            xp.where(flies, durations - now.time, 0.0),
            xp.column_stack([now.state, now.time]),
        )
        leg = coasted((model, tol, plane._replace(crossing=crossing)), left, starts, stm)
        status = xp.where(flies, leg.status, now.status)
        new = Stops(leg.state, now.time + leg.time, status, leg.stm @ now.stm if stm else None)  # type: ignore[operator]

        def if_crossed(array: Array) -> Array:
            is_crossing = (status == events.AT_PLANE).reshape(lanes, *[1] * (array.ndim - 1))
            return xp.where(is_crossing, array, np.nan)

        return new, jax.tree.map(if_crossed, new)._replace(status=status)

    identity = np.broadcast_to(np.eye(6), (lanes, 6, 6)) if stm else None
    now = Stops(states, np.zeros(lanes), np.full(lanes, float(events.AT_PLANE)), identity)
    numbers = np.append(plane.crossing, np.ones(count - 1))
    if xp is jnp:
        now, found = jax.lax.scan(onward, now, numbers)
        return jax.tree.map(lambda array: array.swapaxes(0, 1), found), now
    each = []
    for number in numbers:
        now, one = onward(now, number)
        each.append(one)
        if not (now.status == events.AT_PLANE).any():
            each += [one] * (count - len(each))
            break
    return jax.tree.map(lambda *parts: np.stack(parts, axis=1), *each), now
