"""Modified equinoctial elements (p, f, g, h, k, L), in which a spiral is nearly a straight line.

They are taken about one of the two bodies. Each node of a spiral has a chart of its own, with axes
along its own orbit, so no inclination is singular. A vector is a sequence of rows. The inertial
frame is the rotating one at time 0.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.compiling.workarounds.elementary import cos_sin
from lyapjax.compiling.workarounds.fusion import kept


def dot(a: Rows, b: Rows) -> Array:
    return kept(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


def cross(a: Rows, b: Rows) -> Rows:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def combination(weights: Rows, vectors: Sequence[Rows] | Array) -> Rows:
    """Return the linear combination of the vectors with these weights."""
    return [kept(sum(w * v[k] for w, v in zip(weights, vectors, strict=True))) for k in range(3)]


def swept_angles(directions: Float[np.ndarray, "3 n"]) -> Float[np.ndarray, " n-1"]:
    """Return the angle from each unit vector to the next."""
    return 2 * np.arcsin(np.linalg.norm(np.diff(directions), axis=0).clip(0, 2) / 2)


def mass_of(body: Row, mu: Scalar) -> Row:
    """Return the mass of the primary if `body` is 0, and that of the secondary if it is 1."""
    return 1 - mu + body * (2 * mu - 1)


def to_inertial(state: Rows, time: Row, body: Row, mu: Scalar) -> tuple[Rows, Rows]:
    """Return the inertial position and velocity about `body` of a state in the rotating frame."""
    (cos, sin), x, y = cos_sin(time), state[0] + mu - body, state[1]
    rotation = [(cos, sin, 0.0), (-sin, cos, 0.0), (0.0, 0.0, 1.0)]
    return combination((x, y, state[2]), rotation), combination(
        (state[3] - y, state[4] + x, state[5]), rotation
    )


def to_rotating(position: Rows, velocity: Rows, time: Row, body: Row, mu: Scalar) -> Rows:
    """Return the rotating-frame state of an inertial position and velocity about `body`."""
    cos, sin = cos_sin(time)
    rotation = [(cos, -sin, 0.0), (sin, cos, 0.0), (0.0, 0.0, 1.0)]
    (x, y, z), (vx, vy, vz) = combination(position, rotation), combination(velocity, rotation)
    return x + body - mu, y, z, vx + y, vy - x, vz


class Chart(NamedTuple):
    """The central body, the axes and the unit of length to which a set of elements refers.

    `body` is 0 for the primary and 1 for the secondary. `axes` are three inertial vectors, and
    `size` is the unit of p.
    """

    body: Row
    axes: Float[Array, "3 3 *batch"]
    size: Row

    @classmethod
    def at(cls, state: Rows, time: Row, body: Row, mu: Scalar) -> Self:
        """Return the chart whose axes are the state's radial, transverse and normal directions."""
        position, velocity = to_inertial(state, time, body, mu)
        pole = cross(position, velocity)
        axes = np.array([position, cross(pole, position), pole])
        return cls(
            body,
            axes / np.linalg.norm(axes, axis=1, keepdims=True),
            dot(pole, pole) / mass_of(body, mu),
        )


def _plane(h: Row, k: Row) -> tuple[Rows, Rows, Rows]:
    """Return the equinoctial axes in those of the chart: two in the orbit's plane, and its pole."""
    scale = kept(2 / (1 + h * h + k * k))
    hh, kk, hk, h, k = (kept(scale * term) for term in (h * h, k * k, h * k, h, k))
    return (1 - kk, hk, -k), (hk, 1 - hh, h), (k, -h, scale - 1)


class Osculating(NamedTuple):
    """A point of an osculating orbit. `frame` is radial, transverse and normal, in the chart."""

    cos: Row  # Of the true longitude, as is `sin`.
    sin: Row
    p_over_r: Row  # p/r = 1 + e·cos ν, with ν the true anomaly.
    distance: Row
    speed: Row  # That of a circular orbit of radius p.
    e_sin: Row  # e·sin ν, which is the radial velocity over `speed`.
    frame: tuple[Rows, Rows, Rows]

    @classmethod
    def of(cls, elements: Rows, chart: Chart, mu: Scalar) -> Self:
        (p, f, g, h, k, longitude), xp = elements[:6], array_module(elements)
        (cos, sin), p = cos_sin(longitude), kept(p * chart.size)
        first, second, pole = _plane(h, k)
        frame = (
            combination((cos, sin), (first, second)),
            combination((-sin, cos), (first, second)),
            pole,
        )
        p_over_r, e_sin = kept((1 + f * cos + g * sin, f * sin - g * cos))
        distance, speed = kept((p / p_over_r, xp.sqrt(mass_of(chart.body, mu) / p)))
        return cls(cos, sin, p_over_r, distance, speed, e_sin, frame)


def to_state(elements: Rows, time: Row, chart: Chart, mu: Scalar) -> Rows:
    """Return the state in the rotating frame that has these elements at this time."""
    at = Osculating.of(elements, chart, mu)
    radial, transverse = (combination(axis, chart.axes) for axis in at.frame[:2])
    position = combination([at.distance], [radial])
    velocity = combination([at.speed * at.e_sin, at.speed * at.p_over_r], [radial, transverse])
    return to_rotating(position, velocity, time, chart.body, mu)


def to_elements(state: Rows, time: Row, chart: Chart, mu: Scalar) -> Rows:
    """Return the elements, in this chart, of a state in the rotating frame."""
    xp, mass = array_module(state, time), mass_of(chart.body, mu)
    position, velocity = (
        [dot(axis, vector) for axis in chart.axes]
        for vector in to_inertial(state, time, chart.body, mu)
    )
    momentum = kept(cross(position, velocity))
    size, distance = kept((xp.sqrt(dot(momentum, momentum)), xp.sqrt(dot(position, position))))
    h, k = kept((-momentum[1] / (size + momentum[2]), momentum[0] / (size + momentum[2])))
    cos, sin = (kept(dot(position, axis) / distance) for axis in _plane(h, k)[:2])
    e_cos = size**2 / (mass * distance) - 1
    e_sin = size * dot(position, velocity) / (mass * distance)
    f, g = e_cos * cos + e_sin * sin, e_cos * sin - e_sin * cos
    return size**2 / (mass * chart.size), f, g, h, k, xp.arctan2(sin, cos)


def gauss_rates(elements: Rows, at: Osculating, acceleration: Rows) -> Rows:
    """Return the elements' rates in time, by Gauss's variational equations.

    The `acceleration` has a radial, a transverse and a normal component.
    """
    p, f, g, h, k, _ = elements[:6]
    radial = kept(acceleration[0] / at.speed)
    along, normal = (kept(part / (at.speed * at.p_over_r)) for part in acceleration[1:])
    swing = kept(normal * (h * at.sin - k * at.cos))
    tilt, wide = kept((normal * (1 + h * h + k * k) / 2, along * (1 + at.p_over_r)))
    return (
        2 * p * along,
        radial * at.sin + wide * at.cos + along * f - swing * g,
        -radial * at.cos + wide * at.sin + along * g + swing * f,
        tilt * at.cos,
        tilt * at.sin,
        at.speed * at.p_over_r / at.distance + swing,
    )
