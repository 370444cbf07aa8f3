"""Event detection and location, to stop a lane at a plane or a sphere.

The first six rows of a state are its position and velocity.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from lyapjax.compiling.arrays import Array, Rows, Scalar
from lyapjax.compiling.workarounds.fusion import in_any_lane

# What became of a lane. Sphere k has the code AT_SPHERE + k.
RUNNING, AT_END, FAILED, AT_PLANE, AT_SPHERE = -1, 0, 1, 2, 3

_ON_PLANE = 1e-13  # A start this near to the plane is on it, and is not a crossing.
_SHORTEST_STEP = 1e-9  # Events closer in time than this are not told apart.

Lanes: TypeAlias = Float[jax.Array, " lanes"]
Mask: TypeAlias = Bool[jax.Array, " lanes"]
LaneStates: TypeAlias = Float[jax.Array, "rows lanes"]


class Plane(NamedTuple):
    """The plane `normal·r = offset`.

    A crossing counts where `side·r > side_offset`, and, unless `direction` is 0, when
    `normal·v` has its sign. The lane stops at crossing number `crossing`.
    """

    normal: Float[Array, " 3"]
    offset: Scalar
    side: Float[Array, " 3"]
    side_offset: Scalar
    direction: Scalar
    crossing: Scalar


class Sphere(NamedTuple):
    centre: Rows
    velocity: Rows
    radius: Scalar


class EventFunction(NamedTuple):
    """The value of a function that is zero on a surface, and its rate along the flow."""

    value: Lanes
    rate: Lanes


class Watch(NamedTuple):
    """For each lane, its side of the plane, its crossings so far, and the event being located.

    While `target` is a stop's code, the event lies between the times `before` and `after`.
    """

    sign: Lanes
    crossings: Lanes
    target: Lanes
    before: Lanes
    after: Lanes


class Review(NamedTuple):
    """The outcome of looking for events in one step.

    `watch` holds if the step is kept. With `again` it must be taken again, shorter. `next_step` is
    NaN where error control may choose, and `reached` is the code of a stop now reached, or 0.
    """

    watch: Watch
    again: Mask
    next_step: Lanes
    reached: Lanes


def _dot(vector: Rows, rows: Rows) -> Lanes:
    return jnp.asarray(vector[0] * rows[0] + vector[1] * rows[1] + vector[2] * rows[2])


def event_functions(y: LaneStates, plane: Plane, spheres: Sequence[Sphere]) -> list[EventFunction]:
    """Return n·r − offset for the plane, and then |r − centre|² − radius² for each sphere."""
    position, velocity = y[:3], y[3:6]
    found = [
        EventFunction(_dot(plane.normal, position) - plane.offset, _dot(plane.normal, velocity))
    ]
    for sphere in spheres:
        apart = [position[axis] - sphere.centre[axis] for axis in range(3)]
        parting = [velocity[axis] - sphere.velocity[axis] for axis in range(3)]
        found.append(EventFunction(_dot(apart, apart) - sphere.radius**2, 2 * _dot(apart, parting)))
    return found


def event_function_of(code: Lanes, surfaces: list[EventFunction]) -> EventFunction:
    """Return, for each lane, the event function of the surface that its code names."""
    value, rate = surfaces[0]
    for k, (other_value, other_rate) in enumerate(surfaces[1:]):
        value = jnp.where(code == AT_SPHERE + k, other_value, value)
        rate = jnp.where(code == AT_SPHERE + k, other_rate, rate)
    return EventFunction(value, rate)


def start(
    y: LaneStates, duration: Lanes, status: Lanes, plane: Plane, spheres: Sequence[Sphere]
) -> tuple[Watch, Lanes]:
    """Return the first watch, and `status` with the lanes that start inside a sphere stopped."""
    (value, rate), *depths = event_functions(y, plane, spheres)
    for k, (depth, sphere) in enumerate(zip(depths, spheres, strict=True)):
        status = jnp.where(depth.value < -1e-9 * sphere.radius**2, float(AT_SPHERE + k), status)
    sign = jnp.sign(jnp.where(jnp.abs(value) < _ON_PLANE, rate * duration, value))
    zero = jnp.zeros_like(value)
    return Watch(sign, zero, zero, zero, zero), status


def _possible_crossings(
    watch: Watch, first: list[EventFunction], last: list[EventFunction], h: Lanes
) -> tuple[list[Mask], list[Mask]]:
    """Return, for each surface, whether the step crossed it and whether it may hide a crossing."""
    crossed, unclear = [], []
    for k, ((g0, r0), (g1, r1)) in enumerate(zip(first, last, strict=True)):
        sign = 1.0 if k else watch.sign
        # An extremum within reach of the surface may hide two crossings.
        near = (jnp.abs(g0) < 2 * jnp.abs(r0 * h)) & (jnp.abs(g1) < 2 * jnp.abs(r1 * h))
        crossed.append(sign * g1 < 0)
        unclear.append((r0 * r1 < 0) & (crossed[-1] | (near & (sign * r0 * h < 0))))
    return crossed, unclear


def review(
    watch: Watch,
    step: tuple[LaneStates, LaneStates],
    time: Lanes,
    h: Lanes,
    plane: Plane,
    spheres_at: Callable[[LaneStates], Sequence[Sphere]],
    accurate: Mask,
) -> Review:
    """Look for events in the `step` of length `h` from one state, at `time`, to another.

    Only the `accurate` lanes matter. In most steps none of them is near an event.
    """

    def at_both_ends() -> list[list[EventFunction]]:
        return [event_functions(y, plane, spheres_at(y)) for y in step]

    def resolve() -> Review:
        on_side = [_dot(plane.side, y) > plane.side_offset for y in step]
        return _resolve(watch, at_both_ends(), on_side, time, h, plane)

    first, last = at_both_ends()
    crossed, unclear = _possible_crossings(watch, first, last, h)
    leaves_plane = (watch.sign == 0) & (last[0].value != 0)
    eventful = reduce(jnp.logical_or, crossed + unclear, (watch.target > 0) | leaves_plane)
    quiet = Review(watch, jnp.zeros(h.shape, bool), jnp.full_like(h, jnp.nan), jnp.zeros_like(h))
    return jax.lax.cond(in_any_lane(eventful & accurate), resolve, lambda: quiet)


def _resolve(
    watch: Watch,
    ends: list[list[EventFunction]],
    on_side: list[Mask],
    time: Lanes,
    h: Lanes,
    plane: Plane,
) -> Review:
    """Decide on a step that has an event in it, or may have one.

    A step is kept only if it holds at most one event, with nothing hidden between its ends. A
    terminal event is then located by Newton's method in the time, safeguarded by bisection.
    """
    first, last = ends
    crossed, unclear = _possible_crossings(watch, first, last, h)

    is_ambiguous = crossed[0] & reduce(jnp.logical_or, crossed[1:], on_side[0] != on_side[1])
    fraction = jnp.where(is_ambiguous, 0.5, 1.0)
    for has_extremum, (_, r0), (_, r1) in zip(unclear, first, last, strict=True):
        # The shorter step ends about at the extremum.
        fraction = jnp.where(has_extremum, jnp.clip(r0 / (r0 - r1), 0.1, 0.9), fraction)
    locating = watch.target > 0
    again = (fraction < 1) & (jnp.abs(h) > _SHORTEST_STEP) & ~locating

    counts = crossed[0] & on_side[1] & (plane.direction * watch.sign * h <= 0) & ~locating
    count = jnp.where(counts, watch.crossings + 1, watch.crossings)
    target = jnp.where(counts & (count == plane.crossing), float(AT_PLANE), 0.0)
    for k, over in enumerate(crossed[1:]):
        target = jnp.where(over, float(AT_SPHERE + k), target)
    target = jnp.where(locating, watch.target, target)

    value, rate = event_function_of(target, last)
    now = time + h
    beyond = jnp.where(target == AT_PLANE, watch.sign, 1.0) * value < 0
    before = jnp.where(beyond, jnp.where(locating, watch.before, time), now)
    after = jnp.where(beyond, now, watch.after)
    newton = -value / rate
    inside = (jnp.abs(newton) < _SHORTEST_STEP) | (
        (now + newton - before) * (after - now - newton) > 0
    )
    to_event = jnp.where(inside, newton, (before + after) / 2 - now)

    sign = jnp.where((target > 0) | (last[0].value == 0), watch.sign, jnp.sign(last[0].value))
    next_h = jnp.where(again, fraction * h, jnp.where(target > 0, to_event, jnp.nan))
    reached = jnp.where(locating & (jnp.abs(h) < _SHORTEST_STEP), target, 0.0)
    return Review(Watch(sign, count, target, before, after), again, next_h, reached)
