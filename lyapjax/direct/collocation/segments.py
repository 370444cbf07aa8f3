"""The cost of one piece of a path in the circular problem, and its Gauss-Newton model.

A piece is the cubic that joins two states in a time dt. Its thrust is what it lacks of a coast,
u = r̈ − ∇Ω − 2(ẏ, −ẋ, 0), taken at two Gauss points. So every path is feasible, and there is no
integrator. The mass is taken as constant. Every array has its lanes last.

The slopes are written by hand: each but that of gravity is a number times a constant matrix, which
autodiff does not exploit.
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

# The mesh's pace is that of regularised time, with this times v²/r² added for each body. Without
# it a fast path leaps to a body in one piece, and is captured there for nothing.
HASTE = 0.25
_CORIOLIS, _SPIN = np.array([[0.0, 2, 0], [-2, 0, 0], [0, 0, 0]]), np.diag([1.0, 1, 0])


def hermite(s: Array) -> list[list[Array]]:
    """The weights of r₀, v₀·dt, r₁ and v₁·dt at a fraction `s` of a piece, and their two rates."""
    return [
        [1 - 3 * s**2 + 2 * s**3, s * (1 - s) ** 2, 3 * s**2 - 2 * s**3, s**2 * (s - 1)],
        [6 * s * (s - 1), (1 - s) * (1 - 3 * s), 6 * s * (1 - s), s * (3 * s - 2)],
        [12 * s - 6, 6 * s - 4, 6 - 12 * s, 6 * s - 2],
    ]


_WEIGHTS: np.ndarray = np.array(hermite(0.5 + np.array([-1, 1]) / np.sqrt(12)))


class Space(NamedTuple):
    """The mass ratio, the engine's greatest acceleration, and the least distance from each body."""

    mu: Scalar
    thrust: Scalar
    limits: Float[Array, " 2"]


class Prices(NamedTuple):
    """At the throttle x, a unit of time costs

        fuel·(√(x + s²) − s)² + energy·x² + wall·max(x − 1, 0)² + time,

    where s is the `softness`. The first term rounds off x much as the shooting's `ControlLaw` does.
    """

    fuel: Lane
    softness: Lane
    energy: Lane
    wall: Lane
    time: Lane


class Piece(NamedTuple):
    start: Node
    end: Node
    duration: Lane


def _dot(a: Triple, b: Triple) -> Float[Array, "*points lanes"]:
    return reduce(add, (a[..., k, :] * b[..., k, :] for k in range(3)))


def _centres(mu: Scalar) -> Float[jax.Array, "2 3 1"]:
    return jnp.array([[-mu, 0, 0], [1 - mu, 0, 0]])[..., None]


def _pulls(position: Triple, mu: Scalar) -> tuple[Triple, Array, Array]:
    """For each body: the offset from it, 1/r², and its mass over r³."""
    lead = (None,) * (position.ndim - 2)
    offsets = stored(position[..., None, :, :] - _centres(mu)[lead])
    inverse, masses = 1 / _dot(offsets, offsets), jnp.array([[1 - mu], [mu]])[lead]
    return offsets, inverse, stored(masses * inverse * jnp.sqrt(inverse))


def pace(node: Node, mu: Scalar) -> tuple[Lane, Node]:
    """The time that a piece takes for each unit of the mesh, and its gradient."""
    offsets, inverse, pulls = _pulls(node[:3], mu)
    nearness, haste = HASTE * (inverse[0] + inverse[1]), _dot(node[3:], node[3:])
    value = stored(1 / jnp.sqrt(1 + pulls[0] + pulls[1] + haste * nearness))
    rises = stored(value[None] ** 3 * inverse * (1.5 * pulls + HASTE * haste[None] * inverse))
    in_position = rises[:1] * offsets[0] + rises[1:] * offsets[1]
    return value, stored(jnp.concatenate([in_position, -(value**3 * nearness)[None] * node[3:]]))


def _coriolis(v: Triple) -> Triple:
    return _CORIOLIS[None, :, :1] * v[:, :1] + _CORIOLIS[None, :, 1:2] * v[:, 1:2]


def _thrust(piece: Piece, mu: Scalar) -> tuple[Triple, Float[Array, "2 3 3 lanes"], Triple]:
    """At the Gauss points: u, the gradient of gravity, and ∂u/∂dt."""
    (r0, v0), (r1, v1) = ((node[None, :3], node[None, 3:]) for node in piece[:2])
    place, speed, bend = _WEIGHTS[..., None, None]
    dt, gap = piece.duration[None, None], r1 - r0
    per_dt, drift, turn = stored(1 / dt), place[1] * v0 + place[3] * v1, bend[1] * v0 + bend[3] * v1
    r = stored(r0 + place[2] * gap + dt * drift)
    v = stored(speed[2] * gap * per_dt + speed[1] * v0 + speed[3] * v1)
    offsets, inverse, pulls = _pulls(r, mu)
    gravity = pulls[:, :1] * offsets[:, 0] + pulls[:, 1:] * offsets[:, 1]
    frame = _coriolis(v) + np.diag(_SPIN)[None, :, None] * r
    u = stored((bend[2] * gap * per_dt + turn) * per_dt - frame + gravity)

    tides, both = stored(3 * pulls * inverse), (pulls[:, 0] + pulls[:, 1])[:, None, None]
    tidal = (tides[:, k, None, None] * offsets[:, k, :, None] * offsets[:, k, None] for k in (0, 1))
    gradient = stored(
        reduce(add, tidal, _SPIN[None, ..., None] - np.eye(3)[None, ..., None] * both)
    )
    own = (_coriolis(speed[2] * gap) - 2 * bend[2] * gap * per_dt - turn) * per_dt**2
    return u, gradient, stored(own - _dot(gradient, stored(drift)[:, None]))


def _priced(u: Triple, space: Space, prices: Prices) -> tuple[AtGauss, AtGauss, AtGauss, AtGauss]:
    """The throttle, its running cost, and that cost's curvatures across the thrust and along it.

    The fuel's true curvature along the thrust is so slight that steps overshoot. With that across
    it in its place, the model lies above the cost, as in reweighted least squares.
    """
    fuel, softness, energy, wall, _ = (price[None] for price in prices)
    throttle = stored(jnp.sqrt(_dot(u, u) + 1e-60) / space.thrust)
    root, over = stored(jnp.sqrt(throttle + softness**2)), jnp.maximum(throttle - 1, 0)
    share = stored(1 / (root + softness))
    cost = (fuel * share**2 + energy) * throttle**2 + wall * over**2
    both = stored(fuel * share / root + 2 * energy)
    return throttle, cost, stored(both + 2 * wall * over / throttle), both + 2 * wall * (over > 0)


def _depth(piece: Piece, space: Space) -> tuple[Lane, Float[Array, "4 3 lanes"], Lane]:
    """How far the piece dips within a limit, as a fraction; its slopes in the nodes, and in dt."""
    (start, end, dt), centres = piece, _centres(space.mu)
    squares = _dot(start[None, :3] - centres, start[None, :3] - centres)
    is_first = squares[0] * space.limits[1] ** 2 < squares[1] * space.limits[0] ** 2
    centre = stored(jnp.where(is_first[None], centres[0], centres[1]))
    limit = stored(jnp.where(is_first, space.limits[0], space.limits[1]))
    before, after = (_dot(node[:3] - centre, node[3:]) for node in (start, end))
    lowest = jnp.where(
        after > before, jnp.clip(before / (before - after), 0, 1), before + after < 0
    )
    w = hermite(stored(lowest))[0]
    weights = stored(jnp.stack([w[0], w[1] * dt, w[2], w[3] * dt]))[:, None]
    drift = w[1][None] * start[3:] + w[3][None] * end[3:]
    offset = stored(weights[0] * start[:3] + weights[2] * end[:3] + dt[None] * drift - centre)
    distance = stored(jnp.sqrt(_dot(offset, offset)))
    depth = stored(jnp.maximum(1 - distance / limit, 0))
    inward = stored(offset * jnp.where(depth > 0, -1 / (distance * limit), 0)[None])
    return depth, weights * inward[None], _dot(inward, drift)


def piece_sums(piece: Piece, space: Space, prices: Prices) -> Float[jax.Array, "3 lanes"]:
    """The cost of the thrust, the throttle's integral, and the square of the depth."""
    throttle, cost, *_ = _priced(_thrust(piece, space.mu)[0], space, prices)
    half = piece.duration / 2
    sums = half * (cost[0] + cost[1]), half * (throttle[0] + throttle[1])
    return jnp.stack([*sums, _depth(piece, space)[0] ** 2])


class Linearised(NamedTuple):
    """The cost changes by |residual + in_nodes·δx + in_duration·δdt|²/2 + running·δdt + constant.

    Here δdt is only that part of dt's change which the nodes do not bring.
    """

    residual: Float[Array, "7 lanes"]
    in_nodes: Float[Array, "7 12 lanes"]
    in_duration: Float[Array, "7 lanes"]
    running: Lane


def linearised(
    piece: Piece, stretch: Float[Array, "4 3 lanes"], space: Space, prices: Prices, barrier: Lane
) -> Linearised:
    """`stretch` is the slope of dt in the nodes, and `barrier` the price of the depth's square."""
    u, gravity, in_dt = _thrust(piece, space.mu)
    throttle, cost, across, along = _priced(u, space, prices)
    dt, lanes = piece.duration, len(piece.duration)
    spans = jnp.where(np.array([0, 1, 0, 1], bool)[None, :, None], dt[None, None], 1.0)
    place, speed, bend = (
        stored(_WEIGHTS[order].T[..., None] * spans * stored(dt**-order)[None, None])[
            :, None, :, None
        ]
        for order in range(3)
    )
    eye, coriolis = (matrix[None, :, None, :, None] for matrix in (np.eye(3), _CORIOLIS))
    slopes = bend * eye - speed * coriolis - place * gravity[:, :, None]
    slopes = stored(slopes + in_dt[:, :, None, None] * stretch[None, None]).reshape(2, 3, 12, lanes)

    weight = stored(dt / (2 * space.thrust**2))[None]
    sideways, forward = stored(jnp.sqrt(weight * across)), stored(jnp.sqrt(weight * along))
    heading = stored(u / (throttle * space.thrust)[:, None])
    extra = stored((forward - sideways)[:, None] * heading)

    def weighted(slopes: Float[Array, "2 3 n lanes"]) -> Float[Array, "6 n lanes"]:
        ahead = stored(reduce(add, (heading[:, k, None] * slopes[:, k] for k in range(3))))
        rows = sideways[:, None, None] * slopes + extra[:, :, None] * ahead[:, None]
        return stored(rows).reshape(6, -1, lanes)

    depth, depth_in_nodes, depth_in_dt = _depth(piece, space)
    root = stored(jnp.sqrt(2 * barrier))
    deeper = stored(root[None, None] * (depth_in_nodes + depth_in_dt[None, None] * stretch))
    residual = stored(u * (weight * across / forward)[:, None]).reshape(6, lanes)
    return Linearised(
        stored(jnp.concatenate([residual, (root * depth)[None]])),
        stored(jnp.concatenate([weighted(slopes), deeper.reshape(1, 12, lanes)])),
        stored(jnp.concatenate([weighted(in_dt[:, :, None])[:, 0], (root * depth_in_dt)[None]])),
        stored((cost[0] + cost[1]) / 2),
    )
