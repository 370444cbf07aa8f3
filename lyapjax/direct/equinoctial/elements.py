"""Equinoctial elements, in which a spiral is nearly a straight line.

They are (p, f, g, h, k, L) about one of the bodies, after Walker, Ireland and Owens. Each node
of a spiral has a chart of its own, with axes along its own orbit, so no orbit is singular in it.
All is in rows. The inertial frame is the rotating one at time 0.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.compiling.workarounds.fusion import kept


def dot(a: Rows, b: Rows) -> Array:
    return kept(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


def cross(a: Rows, b: Rows) -> Rows:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def mixed(weights: Rows, vectors: Sequence[Rows] | Array) -> Rows:
    """The sum of the vectors, each times its weight."""
    return [kept(sum(w * v[k] for w, v in zip(weights, vectors, strict=True))) for k in range(3)]


def swept_angles(directions: Float[np.ndarray, "3 n"]) -> Float[np.ndarray, " n-1"]:
    """From each unit vector to the next."""
    return 2 * np.arcsin(np.linalg.norm(np.diff(directions), axis=0).clip(0, 2) / 2)


def mass_of(body: Row, mu: Scalar) -> Row:
    return 1 - mu + body * (2 * mu - 1)


def to_inertial(state: Rows, time: Row, body: Row, mu: Scalar) -> tuple[Rows, Rows]:
    """The position and the velocity relative to the body, from a state in the rotating frame."""
    xp = array_module(state, time)
    cos, sin, x, y = xp.cos(time), xp.sin(time), state[0] + mu - body, state[1]
    turned = [(cos, sin, 0.0), (-sin, cos, 0.0), (0.0, 0.0, 1.0)]
    return mixed((x, y, state[2]), turned), mixed((state[3] - y, state[4] + x, state[5]), turned)


def to_rotating(position: Rows, velocity: Rows, time: Row, body: Row, mu: Scalar) -> Rows:
    xp = array_module(position, time)
    cos, sin = xp.cos(time), xp.sin(time)
    turned = [(cos, -sin, 0.0), (sin, cos, 0.0), (0.0, 0.0, 1.0)]
    (x, y, z), (vx, vy, vz) = mixed(position, turned), mixed(velocity, turned)
    return x + body - mu, y, z, vx + y, vy - x, vz


class Chart(NamedTuple):
    """`body` is 0 for the primary and 1 for the secondary. `axes` are three inertial vectors.

    `size` is the unit of p.
    """

    body: Row
    axes: Float[Array, "3 3 *batch"]
    size: Row

    @classmethod
    def at(cls, state: Rows, time: Row, body: Row, mu: Scalar) -> Self:
        """With its axes along the radius, the track and the pole of the state's orbit."""
        position, velocity = to_inertial(state, time, body, mu)
        pole = cross(position, velocity)
        axes = np.array([position, cross(pole, position), pole])
        return cls(
            body,
            axes / np.linalg.norm(axes, axis=1, keepdims=True),
            dot(pole, pole) / mass_of(body, mu),
        )


def _plane(h: Row, k: Row) -> tuple[Rows, Rows, Rows]:
    """The equinoctial axes in the chart's: two in the orbit's plane, and its pole."""
    scale = kept(2 / (1 + h * h + k * k))
    hh, kk, hk, h, k = (kept(scale * term) for term in (h * h, k * k, h * k, h, k))
    return (1 - kk, hk, -k), (hk, 1 - hh, h), (k, -h, scale - 1)


class Orbiting(NamedTuple):
    """A point of an osculating orbit. `frame` is radial, transverse and normal, in the chart."""

    cos: Row
    sin: Row
    nearness: Row  # p over the distance.
    distance: Row
    speed: Row  # Of a circular orbit of radius p.
    climb: Row  # The radial speed over that.
    frame: tuple[Rows, Rows, Rows]

    @classmethod
    def of(cls, elements: Rows, chart: Chart, mu: Scalar) -> Self:
        (p, f, g, h, k, longitude), xp = elements[:6], array_module(elements)
        cos, sin, p = kept((xp.cos(longitude), xp.sin(longitude), p * chart.size))
        first, second, pole = _plane(h, k)
        frame = mixed((cos, sin), (first, second)), mixed((-sin, cos), (first, second)), pole
        nearness, climb = kept((1 + f * cos + g * sin, f * sin - g * cos))
        distance, speed = kept((p / nearness, xp.sqrt(mass_of(chart.body, mu) / p)))
        return cls(cos, sin, nearness, distance, speed, climb, frame)


def to_state(elements: Rows, time: Row, chart: Chart, mu: Scalar) -> Rows:
    at = Orbiting.of(elements, chart, mu)
    radial, transverse = (mixed(axis, chart.axes) for axis in at.frame[:2])
    position = mixed([at.distance], [radial])
    velocity = mixed([at.speed * at.climb, at.speed * at.nearness], [radial, transverse])
    return to_rotating(position, velocity, time, chart.body, mu)


def to_elements(state: Rows, time: Row, chart: Chart, mu: Scalar) -> Rows:
    xp, mass = array_module(state, time), mass_of(chart.body, mu)
    position, velocity = (
        [dot(axis, vector) for axis in chart.axes]
        for vector in to_inertial(state, time, chart.body, mu)
    )
    spin = kept(cross(position, velocity))
    size, distance = kept((xp.sqrt(dot(spin, spin)), xp.sqrt(dot(position, position))))
    h, k = kept((-spin[1] / (size + spin[2]), spin[0] / (size + spin[2])))
    cos, sin = (kept(dot(position, axis) / distance) for axis in _plane(h, k)[:2])
    rise, climb = (
        size**2 / (mass * distance) - 1,
        size * dot(position, velocity) / (mass * distance),
    )
    f, g = rise * cos + climb * sin, rise * sin - climb * cos
    return size**2 / (mass * chart.size), f, g, h, k, xp.arctan2(sin, cos)


def gauss_rates(elements: Rows, at: Orbiting, push: Rows) -> Rows:
    """Gauss's equations, for a radial, transverse and normal acceleration."""
    p, f, g, h, k, _ = elements[:6]
    radial = kept(push[0] / at.speed)
    along, normal = (kept(part / (at.speed * at.nearness)) for part in push[1:])
    swing = kept(normal * (h * at.sin - k * at.cos))
    tilt, wide = kept((normal * (1 + h * h + k * k) / 2, along * (1 + at.nearness)))
    return (
        2 * p * along,
        radial * at.sin + wide * at.cos + along * f - swing * g,
        -radial * at.cos + wide * at.sin + along * g + swing * f,
        tilt * at.cos,
        tilt * at.sin,
        at.speed * at.nearness / at.distance + swing,
    )
