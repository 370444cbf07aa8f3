"""The cost of one collocation segment in the CR3BP, and its Gauss-Newton model.

A segment is the cubic Hermite curve that joins two states in a time dt. Its thrust follows by
inverse dynamics,

    u = r̈ − ∇Ω − 2(ẏ, −ẋ, 0),

at two Gauss-Legendre points. So every path is feasible, and no integrator is needed. The mass is
constant. The last axis of every array is that of the lanes, each of which holds one path.

The derivatives are written by hand: each but that of gravity is a number times a constant matrix,
which autodiff does not exploit.
"""

from functools import reduce
from operator import add
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar
from lyapjax.compiling.workarounds.fusion import stored

Lane: TypeAlias = Float[Array, " lanes"]
Triple: TypeAlias = Float[Array, "*points 3 lanes"]
Node: TypeAlias = Float[Array, "6 lanes"]
AtGauss: TypeAlias = Float[Array, "2 lanes"]

# The weight of the speed in `sundman_factor`. Without that term a fast path reaches a body in one
# segment, and is captured there at no cost.
SPEED_WEIGHT = 0.25
_CORIOLIS, _SPIN = np.array([[0.0, 2, 0], [-2, 0, 0], [0, 0, 0]]), np.diag([1.0, 1, 0])


def hermite(s: Array) -> list[list[Array]]:
    """Return the cubic Hermite basis at a fraction `s` of a segment, and its two derivatives.

    Each row has the coefficients of r₀, v₀·dt, r₁ and v₁·dt.
    """
    return [
        [1 - 3 * s**2 + 2 * s**3, s * (1 - s) ** 2, 3 * s**2 - 2 * s**3, s**2 * (s - 1)],
        [6 * s * (s - 1), (1 - s) * (1 - 3 * s), 6 * s * (1 - s), s * (3 * s - 2)],
        [12 * s - 6, 6 * s - 4, 6 - 12 * s, 6 * s - 2],
    ]


# The basis at the two Gauss-Legendre points.
_BASIS: np.ndarray = np.array(hermite(0.5 + np.array([-1, 1]) / np.sqrt(12)))


class Dynamics(NamedTuple):
    """The mass ratio, the engine's greatest acceleration, and the least distance from each body."""

    mu: Scalar
    thrust: Scalar
    limits: Float[Array, " 2"]


class Weights(NamedTuple):
    """The weights of the running cost, which at the throttle x is

        fuel·(√(x + s²) − s)² + energy·x² + penalty·max(x − 1, 0)² + time.

    Here s is the `smoothing`. The first term smooths x much as the shooting's `ControlLaw` does.
    """

    fuel: Lane
    smoothing: Lane
    energy: Lane
    penalty: Lane
    time: Lane


class Segment(NamedTuple):
    """The states at the two ends of a collocation segment, and the time between them."""

    start: Node
    end: Node
    duration: Lane


def _dot(a: Triple, b: Triple) -> Float[Array, "*points lanes"]:
    return reduce(add, (a[..., k, :] * b[..., k, :] for k in range(3)))


def _centres(mu: Scalar) -> Float[jax.Array, "2 3 1"]:
    return jnp.array([[-mu, 0, 0], [1 - mu, 0, 0]])[..., None]


def _gravity_terms(position: Triple, mu: Scalar) -> tuple[Triple, Array, Array]:
    """Return, for each body, the offset from it, 1/r², and its mass over r³."""
    lead = (None,) * (position.ndim - 2)
    offsets = stored(position[..., None, :, :] - _centres(mu)[lead])
    inverse, masses = 1 / _dot(offsets, offsets), jnp.array([[1 - mu], [mu]])[lead]
    return offsets, inverse, stored(masses * inverse * jnp.sqrt(inverse))


def sundman_factor(node: Node, mu: Scalar) -> tuple[Lane, Node]:
    """Return dt/ds at a node, and its gradient in the state. The mesh is even in s.

    dt/ds = (1 + Σ mᵢ/rᵢ³ + SPEED_WEIGHT·v²·Σ 1/rᵢ²)^(−1/2)
    """
    offsets, inverse, pulls = _gravity_terms(node[:3], mu)
    speed_weight, speed_squared = SPEED_WEIGHT * (inverse[0] + inverse[1]), _dot(node[3:], node[3:])
    value = stored(1 / jnp.sqrt(1 + pulls[0] + pulls[1] + speed_squared * speed_weight))
    rises = stored(
        value[None] ** 3 * inverse * (1.5 * pulls + SPEED_WEIGHT * speed_squared[None] * inverse)
    )
    in_position = rises[:1] * offsets[0] + rises[1:] * offsets[1]
    return value, stored(
        jnp.concatenate([in_position, -(value**3 * speed_weight)[None] * node[3:]])
    )


def _coriolis(v: Triple) -> Triple:
    return _CORIOLIS[None, :, :1] * v[:, :1] + _CORIOLIS[None, :, 1:2] * v[:, 1:2]


def _thrust(segment: Segment, mu: Scalar) -> tuple[Triple, Float[Array, "2 3 3 lanes"], Triple]:
    """Return u, the Hessian of Ω, and ∂u/∂dt, at the two Gauss points."""
    (r0, v0), (r1, v1) = ((node[None, :3], node[None, 3:]) for node in segment[:2])
    for_r, for_v, for_a = _BASIS[..., None, None]
    dt, chord = segment.duration[None, None], r1 - r0
    per_dt, drift, from_velocities = (
        stored(1 / dt),
        for_r[1] * v0 + for_r[3] * v1,
        for_a[1] * v0 + for_a[3] * v1,
    )
    r = stored(r0 + for_r[2] * chord + dt * drift)
    v = stored(for_v[2] * chord * per_dt + for_v[1] * v0 + for_v[3] * v1)
    offsets, inverse, pulls = _gravity_terms(r, mu)
    gravity = pulls[:, :1] * offsets[:, 0] + pulls[:, 1:] * offsets[:, 1]
    frame = _coriolis(v) + np.diag(_SPIN)[None, :, None] * r
    u = stored((for_a[2] * chord * per_dt + from_velocities) * per_dt - frame + gravity)

    tides, both = stored(3 * pulls * inverse), (pulls[:, 0] + pulls[:, 1])[:, None, None]
    tidal = (tides[:, k, None, None] * offsets[:, k, :, None] * offsets[:, k, None] for k in (0, 1))
    gradient = stored(
        reduce(add, tidal, _SPIN[None, ..., None] - np.eye(3)[None, ..., None] * both)
    )
    own = (
        _coriolis(for_v[2] * chord) - 2 * for_a[2] * chord * per_dt - from_velocities
    ) * per_dt**2
    return u, gradient, stored(own - _dot(gradient, stored(drift)[:, None]))


def _running_cost(
    u: Triple, dynamics: Dynamics, weights: Weights
) -> tuple[AtGauss, AtGauss, AtGauss, AtGauss]:
    """Return the throttle, its running cost, and that cost's curvatures across and along u.

    The fuel's true curvature along the thrust is so slight that steps overshoot. With that across
    it in its place, the model lies above the cost, as in iteratively reweighted least squares.
    """
    fuel, smoothing, energy, penalty, _ = (weight[None] for weight in weights)
    throttle = stored(jnp.sqrt(_dot(u, u) + 1e-60) / dynamics.thrust)
    root, over = stored(jnp.sqrt(throttle + smoothing**2)), jnp.maximum(throttle - 1, 0)
    share = stored(1 / (root + smoothing))
    cost = (fuel * share**2 + energy) * throttle**2 + penalty * over**2
    both = stored(fuel * share / root + 2 * energy)
    return (
        throttle,
        cost,
        stored(both + 2 * penalty * over / throttle),
        both + 2 * penalty * (over > 0),
    )


def _depth(segment: Segment, dynamics: Dynamics) -> tuple[Lane, Float[Array, "4 3 lanes"], Lane]:
    """Return the depth within an altitude limit, and its derivatives in the nodes and in dt.

    The depth is max(1 − distance/limit, 0) at the segment's closest approach.
    """
    (start, end, dt), centres = segment, _centres(dynamics.mu)
    squares = _dot(start[None, :3] - centres, start[None, :3] - centres)
    is_first = squares[0] * dynamics.limits[1] ** 2 < squares[1] * dynamics.limits[0] ** 2
    centre = stored(jnp.where(is_first[None], centres[0], centres[1]))
    limit = stored(jnp.where(is_first, dynamics.limits[0], dynamics.limits[1]))
    before, after = (_dot(node[:3] - centre, node[3:]) for node in (start, end))
    lowest = jnp.where(
        after > before, jnp.clip(before / (before - after), 0, 1), before + after < 0
    )
    w = hermite(stored(lowest))[0]
    basis = stored(jnp.stack([w[0], w[1] * dt, w[2], w[3] * dt]))[:, None]
    drift = w[1][None] * start[3:] + w[3][None] * end[3:]
    offset = stored(basis[0] * start[:3] + basis[2] * end[:3] + dt[None] * drift - centre)
    distance = stored(jnp.sqrt(_dot(offset, offset)))
    depth = stored(jnp.maximum(1 - distance / limit, 0))
    inward = stored(offset * jnp.where(depth > 0, -1 / (distance * limit), 0)[None])
    return depth, basis * inward[None], _dot(inward, drift)


def segment_sums(
    segment: Segment, dynamics: Dynamics, weights: Weights
) -> Float[jax.Array, "3 lanes"]:
    """Return a segment's cost of thrust, its integral of the throttle, and its squared depth."""
    throttle, cost, *_ = _running_cost(_thrust(segment, dynamics.mu)[0], dynamics, weights)
    half = segment.duration / 2
    sums = half * (cost[0] + cost[1]), half * (throttle[0] + throttle[1])
    return jnp.stack([*sums, _depth(segment, dynamics)[0] ** 2])


class Linearised(NamedTuple):
    """The Gauss-Newton model of a segment's cost, which up to a constant is

        |residual + in_nodes·δx + in_duration·δdt|²/2 + running·δdt.

    Here δdt is only that part of the change of dt which does not come from the nodes' change δx.
    """

    residual: Float[Array, "7 lanes"]
    in_nodes: Float[Array, "7 12 lanes"]
    in_duration: Float[Array, "7 lanes"]
    running: Lane


def linearised(
    segment: Segment,
    dt_slopes: Float[Array, "4 3 lanes"],
    dynamics: Dynamics,
    weights: Weights,
    depth_weight: Lane,
) -> Linearised:
    """Return the Gauss-Newton model of a segment's cost.

    `dt_slopes` is the gradient of dt in the nodes, and `depth_weight` weighs the squared depth.
    """
    u, gravity, in_dt = _thrust(segment, dynamics.mu)
    throttle, cost, across, along = _running_cost(u, dynamics, weights)
    dt, lanes = segment.duration, len(segment.duration)
    spans = jnp.where(np.array([0, 1, 0, 1], bool)[None, :, None], dt[None, None], 1.0)
    for_r, for_v, for_a = (
        stored(_BASIS[order].T[..., None] * spans * stored(dt**-order)[None, None])[
            :, None, :, None
        ]
        for order in range(3)
    )
    eye, coriolis = (matrix[None, :, None, :, None] for matrix in (np.eye(3), _CORIOLIS))
    slopes = for_a * eye - for_v * coriolis - for_r * gravity[:, :, None]
    slopes = stored(slopes + in_dt[:, :, None, None] * dt_slopes[None, None]).reshape(
        2, 3, 12, lanes
    )

    weight = stored(dt / (2 * dynamics.thrust**2))[None]
    sideways, forward = stored(jnp.sqrt(weight * across)), stored(jnp.sqrt(weight * along))
    heading = stored(u / (throttle * dynamics.thrust)[:, None])
    extra = stored((forward - sideways)[:, None] * heading)

    def weighted(slopes: Float[Array, "2 3 n lanes"]) -> Float[Array, "6 n lanes"]:
        ahead = stored(reduce(add, (heading[:, k, None] * slopes[:, k] for k in range(3))))
        rows = sideways[:, None, None] * slopes + extra[:, :, None] * ahead[:, None]
        return stored(rows).reshape(6, -1, lanes)

    depth, depth_in_nodes, depth_in_dt = _depth(segment, dynamics)
    root = stored(jnp.sqrt(2 * depth_weight))
    deeper = stored(root[None, None] * (depth_in_nodes + depth_in_dt[None, None] * dt_slopes))
    residual = stored(u * (weight * across / forward)[:, None]).reshape(6, lanes)
    return Linearised(
        stored(jnp.concatenate([residual, (root * depth)[None]])),
        stored(jnp.concatenate([weighted(slopes), deeper.reshape(1, 12, lanes)])),
        stored(jnp.concatenate([weighted(in_dt[:, :, None])[:, 0], (root * depth_in_dt)[None]])),
        stored((cost[0] + cost[1]) / 2),
    )
