"""The cost of one collocation segment, and its Gauss-Newton model."""

from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Scalar
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.direct.collocation.inverse_dynamics import (
    BASIS,
    AtGauss,
    Dynamics,
    Lane,
    Node,
    Segment,
    Triple,
    body_centres,
    dot,
    gravity_terms,
    thrust_of,
)
from lyapjax.numerics.polynomials import hermite

# The weight of the speed in `sundman_factor`. Without that term a fast path reaches a body in one
# segment, and is captured there at no cost.
SPEED_WEIGHT = 0.25
_LEAST_MASS = 0.05  # Over the initial mass. Without a floor, a poor path would gain by burning all.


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


def sundman_factor(node: Node, mu: Scalar) -> tuple[Lane, Node]:
    """Return dt/ds at a node, and its gradient in the state. The mesh is even in s.

    dt/ds = (1 + Σ mᵢ/rᵢ³ + SPEED_WEIGHT·v²·Σ 1/rᵢ²)^(−1/2)
    """
    offsets, inverse, pulls = gravity_terms(node[:3], mu)
    speed_weight, speed_squared = SPEED_WEIGHT * (inverse[0] + inverse[1]), dot(node[3:], node[3:])
    value = stored(1 / jnp.sqrt(1 + pulls[0] + pulls[1] + speed_squared * speed_weight))
    rises = stored(
        value[None] ** 3 * inverse * (1.5 * pulls + SPEED_WEIGHT * speed_squared[None] * inverse)
    )
    in_position = rises[:1] * offsets[0] + rises[1:] * offsets[1]
    return value, stored(
        jnp.concatenate([in_position, -(value**3 * speed_weight)[None] * node[3:]])
    )


def _running_cost(
    u: Triple, dynamics: Dynamics, weights: Weights
) -> tuple[AtGauss, AtGauss, AtGauss, AtGauss]:
    """Return the throttle, its running cost, and that cost's curvatures across and along u.

    The fuel's true curvature along the thrust is so slight that steps overshoot. With that across
    it in its place, the model lies above the cost, as in iteratively reweighted least squares.
    """
    fuel, smoothing, energy, penalty, _ = (weight[None] for weight in weights)
    throttle = stored(jnp.sqrt(dot(u, u) + 1e-60) / dynamics.thrust)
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
    (start, end, dt), centres = segment[:3], body_centres(dynamics.mu)
    squares = dot(start[None, :3] - centres, start[None, :3] - centres)
    is_first = squares[0] * dynamics.limits[1] ** 2 < squares[1] * dynamics.limits[0] ** 2
    centre = stored(jnp.where(is_first[None], centres[0], centres[1]))
    limit = stored(jnp.where(is_first, dynamics.limits[0], dynamics.limits[1]))
    if dynamics.perturbation is not None:
        limit = stored(limit / dynamics.perturbation.scale(segment.time + dt / 2))
    before, after = (dot(node[:3] - centre, node[3:]) for node in (start, end))
    lowest = jnp.where(
        after > before, jnp.clip(before / (before - after), 0, 1), before + after < 0
    )
    w = hermite(stored(lowest))[0]
    basis = stored(jnp.stack([w[0], w[1] * dt, w[2], w[3] * dt]))[:, None]
    drift = w[1][None] * start[3:] + w[3][None] * end[3:]
    offset = stored(basis[0] * start[:3] + basis[2] * end[:3] + dt[None] * drift - centre)
    distance = stored(jnp.sqrt(dot(offset, offset)))
    depth = stored(jnp.maximum(1 - distance / limit, 0))
    inward = stored(offset * jnp.where(depth > 0, -1 / (distance * limit), 0)[None])
    return depth, basis * inward[None], dot(inward, drift)


def segment_sums(
    segment: Segment, dynamics: Dynamics, weights: Weights
) -> Float[jax.Array, "3 lanes"]:
    """Return a segment's cost of thrust, its integral of the throttle, and its squared depth."""
    thrust, half = thrust_of(segment, dynamics), segment.duration / 2
    throttle, cost, *_ = _running_cost(thrust.value, dynamics, weights)
    if thrust.duty is not None:
        throttle, cost = thrust.duty.value * throttle, thrust.duty.value * cost
    sums = half * (cost[0] + cost[1]), half * (throttle[0] + throttle[1])
    return jnp.stack([*sums, _depth(segment, dynamics)[0] ** 2])


def mass_after(segment: Segment, impulse: Lane, dynamics: Dynamics) -> Row:
    """Return the mass after a segment with this integral of the throttle.

    No step takes the mass's own change into account, which errs only to second order.
    """
    if dynamics.perturbation is None:
        return segment.mass
    spent = jnp.minimum(impulse, segment.duration) * dynamics.thrust / dynamics.exhaust
    return stored(jnp.maximum(segment.mass - spent, _LEAST_MASS))


class Delayed(NamedTuple):
    """The terms that a perturbation adds to a segment's model.

    A delay δt of the segment's start adds `in_time`·δt to the residual. The cost gains the linear
    terms `nodes`·δx + `time`·δt. `impulse` is the segment's integral of the throttle.
    """

    in_time: Float[Array, "7 lanes"]
    nodes: Float[Array, "12 lanes"]
    time: Lane
    impulse: Lane


class Linearised(NamedTuple):
    """The Gauss-Newton model of a segment's cost, which up to a constant is

        |residual + in_nodes·δx + in_duration·δdt|²/2 + running·δdt.

    In the residual, δdt is only that part of the change of dt which does not come from the nodes'
    change δx.
    """

    residual: Float[Array, "7 lanes"]
    in_nodes: Float[Array, "7 12 lanes"]
    in_duration: Float[Array, "7 lanes"]
    running: Lane
    delayed: Delayed | None = None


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
    u, gravity, in_dt, coriolis, inertia, in_time, duty = thrust_of(segment, dynamics)
    throttle, cost, across, along = _running_cost(u, dynamics, weights)
    dt, lanes = segment.duration, len(segment.duration)
    spans = jnp.where(np.array([0, 1, 0, 1], bool)[None, :, None], dt[None, None], 1.0)
    for_r, for_v, for_a = (
        stored(BASIS[order].T[..., None] * spans * stored(dt**-order)[None, None])[:, None, :, None]
        for order in range(3)
    )
    for_a = for_a if inertia is None else stored(for_a * inertia[:, None, None, None])
    eye = np.eye(3)[None, :, None, :, None]
    slopes = for_a * eye - for_v * coriolis[:, :, None] - for_r * gravity[:, :, None]
    slopes = stored(slopes + in_dt[:, :, None, None] * dt_slopes[None, None]).reshape(
        2, 3, 12, lanes
    )

    weight = stored(dt / (2 * dynamics.thrust**2))[None]
    weight = weight if duty is None else stored(weight * duty.value)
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
    model = Linearised(
        stored(jnp.concatenate([residual, (root * depth)[None]])),
        stored(jnp.concatenate([weighted(slopes), deeper.reshape(1, 12, lanes)])),
        stored(jnp.concatenate([weighted(in_dt[:, :, None])[:, 0], (root * depth_in_dt)[None]])),
        stored((cost[0] + cost[1]) / 2),
    )
    if duty is None or in_time is None:
        return model

    def integral(terms: Float[Array, "2 *rows lanes"]) -> jax.Array:
        return stored((terms[0] + terms[1]) * dt[(None,) * (terms.ndim - 2)] / 2)

    in_nodes = for_r[:, 0] * (cost[:, None] * duty.in_position)[:, None]
    delayed = Delayed(
        stored(jnp.pad(weighted(in_time[:, :, None])[:, 0], ((0, 1), (0, 0)))),
        integral(in_nodes).reshape(12, lanes),
        integral(cost * duty.in_time),
        integral(throttle * duty.value),
    )
    running = integral(cost * (duty.value / dt[None] + duty.in_duration))
    return model._replace(running=running, delayed=delayed)
