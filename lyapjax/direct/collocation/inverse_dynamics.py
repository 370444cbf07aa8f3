"""The thrust that flies a collocation segment, and its derivatives.

A segment is the cubic Hermite curve that joins two states in a time dt. In the CR3BP its thrust is

    u = r̈ − ∇Ω − 2(ẏ, −ẋ, 0),

at two Gauss-Legendre points. So every path is feasible, and no integrator is needed. The last axis
of every array is that of the lanes, each of which holds one path.

For the CR3BP the derivatives are written by hand, and the mass is constant. Each derivative but
that of gravity is a number times a constant matrix, which autodiff does not exploit. Any other
model goes through autodiff, in the variables of its `Perturbation`.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Scalar
from lyapjax.compiling.workarounds.fusion import kept, stored
from lyapjax.direct.perturbation import Perturbation
from lyapjax.numerics.equations import directional_derivatives
from lyapjax.numerics.polynomials import hermite

Lane: TypeAlias = Float[Array, " lanes"]
Triple: TypeAlias = Float[Array, "*points 3 lanes"]
Node: TypeAlias = Float[Array, "6 lanes"]
AtGauss: TypeAlias = Float[Array, "2 lanes"]
Matrices: TypeAlias = Float[Array, "2 3 3 lanes"]

_CORIOLIS, _SPIN = np.array([[0.0, 2, 0], [-2, 0, 0], [0, 0, 0]]), np.diag([1.0, 1, 0])
_GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)
# The four Hermite polynomials at the Gauss points, and their first and second derivatives.
BASIS: np.ndarray = np.array(hermite(_GAUSS))


class Dynamics(NamedTuple):
    """The mass ratio, the engine, the least distance from each body, and any `perturbation`.

    `thrust` is the greatest thrust over the initial mass, and `exhaust` the exhaust speed.
    """

    mu: Scalar
    thrust: Scalar
    limits: Float[Array, " 2"]
    exhaust: Scalar = np.inf
    perturbation: Perturbation | None = None


class Segment(NamedTuple):
    """The states at the two ends of a collocation segment, and the time between them.

    Only a perturbation reads the `time` and the `mass` at the segment's start.
    """

    start: Node
    end: Node
    duration: Lane
    time: Row = 0.0
    mass: Row = 1.0


class Duty(NamedTuple):
    """A factor on the running cost at each Gauss point, and its slopes in r, in dt and in time."""

    value: AtGauss
    in_position: Triple
    in_duration: AtGauss
    in_time: AtGauss


class Thrust(NamedTuple):
    """The thrust u at the Gauss points, and its derivatives.

    It changes by `inertia`·δr̈ − `gravity`·δr − `coriolis`·δṙ, or by `in_duration`·δdt with the
    nodes held, or by `in_time` times a delay of the whole segment.
    """

    value: Triple
    gravity: Matrices
    in_duration: Triple
    coriolis: Matrices = _CORIOLIS[None, ..., None]
    inertia: AtGauss | None = None
    in_time: Triple | None = None
    duty: Duty | None = None


def dot(a: Triple, b: Triple) -> Float[Array, "*points lanes"]:
    return reduce(add, (a[..., k, :] * b[..., k, :] for k in range(3)))


def body_centres(mu: Scalar) -> Float[jax.Array, "2 3 1"]:
    return jnp.array([[-mu, 0, 0], [1 - mu, 0, 0]])[..., None]


def gravity_terms(position: Triple, mu: Scalar) -> tuple[Triple, Array, Array]:
    """Return, for each body, the offset from it, 1/r², and its mass over r³."""
    lead = (None,) * (position.ndim - 2)
    offsets = stored(position[..., None, :, :] - body_centres(mu)[lead])
    inverse, masses = 1 / dot(offsets, offsets), jnp.array([[1 - mu], [mu]])[lead]
    return offsets, inverse, stored(masses * inverse * jnp.sqrt(inverse))


class _Curve(NamedTuple):
    """A segment's position, velocity and acceleration at the Gauss points, or their slopes."""

    position: Triple
    velocity: Triple
    acceleration: Triple


def _curve(segment: Segment) -> tuple[_Curve, _Curve]:
    """Return the curve at the Gauss points, and its derivative in dt."""
    (r0, v0), (r1, v1) = ((node[None, :3], node[None, 3:]) for node in segment[:2])
    for_r, for_v, for_a = BASIS[..., None, None]
    dt, chord = segment.duration[None, None], r1 - r0
    per_dt, drift = stored(1 / dt), for_r[1] * v0 + for_r[3] * v1
    mean, bent = for_v[2] * chord * per_dt, for_a[2] * chord * per_dt
    from_velocities = for_a[1] * v0 + for_a[3] * v1
    curve = _Curve(
        stored(r0 + for_r[2] * chord + dt * drift),
        stored(mean + for_v[1] * v0 + for_v[3] * v1),
        (bent + from_velocities) * per_dt,
    )
    return curve, _Curve(stored(drift), -mean * per_dt, -(2 * bent + from_velocities) * per_dt**2)


def _coriolis(v: Triple) -> Triple:
    return _CORIOLIS[None, :, :1] * v[:, :1] + _CORIOLIS[None, :, 1:2] * v[:, 1:2]


def _in_cr3bp(segment: Segment, mu: Scalar) -> Thrust:
    (r, v, acceleration), slopes = _curve(segment)
    offsets, inverse, pulls = gravity_terms(r, mu)
    gravity = pulls[:, :1] * offsets[:, 0] + pulls[:, 1:] * offsets[:, 1]
    u = stored(acceleration - (_coriolis(v) + np.diag(_SPIN)[None, :, None] * r) + gravity)

    tides, both = stored(3 * pulls * inverse), (pulls[:, 0] + pulls[:, 1])[:, None, None]
    tidal = (tides[:, k, None, None] * offsets[:, k, :, None] * offsets[:, k, None] for k in (0, 1))
    gradient = stored(
        reduce(add, tidal, _SPIN[None, ..., None] - np.eye(3)[None, ..., None] * both)
    )
    own = slopes.acceleration - _coriolis(slopes.velocity)
    return Thrust(u, gradient, stored(own - dot(gradient, slopes.position[:, None])))


def _perturbed(segment: Segment, perturbation: Perturbation) -> Thrust:
    (r, v, acceleration), slopes = _curve(segment)
    start, mass = (jnp.asarray(x).reshape(1, -1) for x in (segment.time, segment.mass))
    times = stored(start + _GAUSS[:, None] * segment.duration[None])

    def needed(time: AtGauss, r: Triple, v: Triple) -> tuple[Float[Array, "2 4 lanes"], AtGauss]:
        """Return the thrust with the duty after it, and the inertia."""
        position, velocity = (tuple(vector.swapaxes(0, 1)) for vector in (r, v))
        coasting, gain, _, duty = kept(tuple(perturbation.motion(time, position, velocity, mass)))
        inertia = stored(mass / gain)
        lacking = [stored(inertia * (acceleration[:, k] - coasting[k])) for k in range(3)]
        return stored(jnp.stack([*lacking, duty], axis=1)), inertia

    def jacobian(function: Callable[[Triple], tuple[Array, Array]], at: Triple) -> jax.Array:
        units = jnp.broadcast_to(np.eye(3)[:, None, :, None], (3, *at.shape))
        return stored(directional_derivatives(function, at, units)[1][0].transpose(1, 2, 0, 3))

    # Taken apart, the derivatives in the state spare those of all that depends only on time.
    (values, inertia), (in_time, _) = jax.jvp(
        lambda time: needed(time, r, v), (times,), (jnp.ones_like(times),)
    )
    in_r, in_v = jacobian(lambda r: needed(times, r, v), r), jacobian(partial(needed, times, r), v)
    in_dt = dot(in_r, slopes.position[:, None]) + dot(in_v, slopes.velocity[:, None])
    in_dt = stored(in_dt + _GAUSS[:, None, None] * in_time)
    return Thrust(
        values[:, :3],
        -in_r[:, :3],
        stored(in_dt[:, :3] + inertia[:, None] * slopes.acceleration),
        -in_v[:, :3],
        inertia,
        in_time[:, :3],
        Duty(values[:, 3], in_r[:, 3], in_dt[:, 3], in_time[:, 3]),
    )


def thrust_of(segment: Segment, dynamics: Dynamics) -> Thrust:
    """Return the thrust over the initial mass that flies a segment."""
    if dynamics.perturbation is None:
        return _in_cr3bp(segment, dynamics.mu)
    return _perturbed(segment, dynamics.perturbation)
