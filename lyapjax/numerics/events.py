"""Stopping lanes at a plane or at spheres. A state's first six rows are position and velocity."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# What became of a lane. Sphere k has the code AT_SPHERE + k.
RUNNING, AT_END, FAILED, AT_PLANE, AT_SPHERE = -1, 0, 1, 2, 3

_ON_PLANE = 1e-13  # A start this near to the plane is on it, and is not a crossing.
_SHORTEST_STEP = 1e-9  # Events closer in time than this are not told apart.


class Stops(NamedTuple):
    """The plane `normal·r = offset`, and two spheres.

    A crossing counts where `side·r > side_offset`, and, unless `direction` is 0, when
    `normal·v` has its sign. The lane stops at crossing number `crossing`.
    """

    normal: Any
    offset: Any
    side: Any
    side_offset: Any
    direction: Any
    crossing: Any
    centres: Any
    radii: Any


class Watch(NamedTuple):
    """Per lane: the sign of the plane's gap, the crossings so far, and the event being located.

    While `target` is a stop's code, the event lies between the times `before` and `after`.
    """

    sign: Any
    count: Any
    target: Any
    before: Any
    after: Any


def _dot(vector: Any, rows: Any) -> Any:
    return vector[0] * rows[0] + vector[1] * rows[1] + vector[2] * rows[2]


def gaps(y: Float[Array, "n lanes"], stops: Stops) -> list[tuple[Any, Any]]:
    """For the plane and then each sphere: a value that is zero on it, and that value's rate."""
    found = [(_dot(stops.normal, y) - stops.offset, _dot(stops.normal, y[3:6]))]
    for centre, radius in zip(stops.centres, stops.radii, strict=True):
        apart = [y[axis] - centre[axis] for axis in range(3)]
        found.append((_dot(apart, apart) - radius**2, 2 * _dot(apart, y[3:6])))
    return found


def gap_to(code: Any, surfaces: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    """The entry of `gaps` that each lane's code names."""
    gap, rate = surfaces[0]
    for k, (other_gap, other_rate) in enumerate(surfaces[1:]):
        gap = jnp.where(code == AT_SPHERE + k, other_gap, gap)
        rate = jnp.where(code == AT_SPHERE + k, other_rate, rate)
    return gap, rate


def start(y: Any, duration: Any, status: Any, stops: Stops) -> tuple[Watch, Any]:
    """The first watch, and `status` with the lanes that start inside a sphere stopped."""
    (gap, rate), *spheres = gaps(y, stops)
    for k, (depth, _) in enumerate(spheres):
        status = jnp.where(depth < -1e-9 * stops.radii[k] ** 2, float(AT_SPHERE + k), status)
    sign = jnp.sign(jnp.where(jnp.abs(gap) < _ON_PLANE, rate * duration, gap))
    zero = jnp.zeros_like(gap)
    return Watch(sign, zero, zero, zero, zero), status


def _symptoms(watch: Watch, first: Any, last: Any, h: Any) -> tuple[list[Any], list[Any]]:
    """For each surface: whether the step crossed it, and whether it may hide a crossing."""
    crossed, unclear = [], []
    for sign, (g0, r0), (g1, r1) in zip((watch.sign, 1.0, 1.0), first, last, strict=True):
        # Turning within reach of the surface may hide two crossings.
        near = (jnp.abs(g0) < 2 * jnp.abs(r0 * h)) & (jnp.abs(g1) < 2 * jnp.abs(r1 * h))
        crossed.append(sign * g1 < 0)
        unclear.append((r0 * r1 < 0) & (crossed[-1] | (near & (sign * r0 * h < 0))))
    return crossed, unclear


def review(
    watch: Watch, y0: Any, y1: Any, time: Any, h: Any, stops: Stops, accurate: Any
) -> tuple[Watch, Any, Any, Any]:
    """Look for events in the step of length `h` from `y0`, at `time`, to `y1`.

    Returns the watch that holds if the step is kept; whether it must be taken again, shorter;
    the next step, or NaN to leave that to error control; and the code of a stop now reached.
    Only the `accurate` lanes matter. In most steps none of them is near an event.
    """
    last = gaps(y1, stops)
    crossed, unclear = _symptoms(watch, gaps(y0, stops), last, h)
    leaves_plane = (watch.sign == 0) & (last[0][0] != 0)
    eventful = reduce(jnp.logical_or, crossed + unclear, (watch.target > 0) | leaves_plane)
    quiet = watch, jnp.zeros(h.shape, bool), jnp.full_like(h, jnp.nan), jnp.zeros_like(h)
    return jax.lax.cond(
        (eventful & accurate).any(), lambda: _resolve(watch, y0, y1, time, h, stops), lambda: quiet
    )


def _resolve(watch: Watch, y0: Any, y1: Any, time: Any, h: Any, stops: Stops) -> Any:
    """A step is kept only if it holds at most one event, with nothing hidden between its ends.

    After a final event the lane steps back and forth to it by Newton's rule, within a bracket.
    """
    first, last = gaps(y0, stops), gaps(y1, stops)
    crossed, unclear = _symptoms(watch, first, last, h)
    on_side = [_dot(stops.side, y) > stops.side_offset for y in (y0, y1)]

    muddled = crossed[0] & ((on_side[0] != on_side[1]) | crossed[1] | crossed[2])
    fraction = jnp.where(muddled, 0.5, 1.0)
    for turns, (_, r0), (_, r1) in zip(unclear, first, last, strict=True):
        fraction = jnp.where(turns, jnp.clip(r0 / (r0 - r1), 0.1, 0.9), fraction)  # To the turn.
    locating = watch.target > 0
    again = (fraction < 1) & (jnp.abs(h) > _SHORTEST_STEP) & ~locating

    counts = crossed[0] & on_side[1] & (stops.direction * watch.sign * h <= 0) & ~locating
    count = jnp.where(counts, watch.count + 1, watch.count)
    target = jnp.where(counts & (count == stops.crossing), float(AT_PLANE), 0.0)
    for k, over in enumerate(crossed[1:]):
        target = jnp.where(over, float(AT_SPHERE + k), target)
    target = jnp.where(locating, watch.target, target)

    gap, rate = gap_to(target, last)
    now = time + h
    beyond = jnp.where(target == AT_PLANE, watch.sign, 1.0) * gap < 0
    before = jnp.where(beyond, jnp.where(locating, watch.before, time), now)
    after = jnp.where(beyond, now, watch.after)
    newton = -gap / rate
    inside = (jnp.abs(newton) < _SHORTEST_STEP) | (
        (now + newton - before) * (after - now - newton) > 0
    )
    to_event = jnp.where(inside, newton, (before + after) / 2 - now)

    sign = jnp.where((target > 0) | (last[0][0] == 0), watch.sign, jnp.sign(last[0][0]))
    next_h = jnp.where(again, fraction * h, jnp.where(target > 0, to_event, jnp.nan))
    reached = jnp.where(locating & (jnp.abs(h) < _SHORTEST_STEP), target, 0.0)
    return Watch(sign, count, target, before, after), again, next_h, reached
