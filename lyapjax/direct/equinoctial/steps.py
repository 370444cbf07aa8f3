"""One Runge-Kutta step of a spiral under a constant thrust, its cost, and their derivatives.

A node is nine numbers: six elements, the time, the mass spent, and the logarithm of the factor by
which all the steps have been stretched. A step's length is in true longitude, so a burn stays at
its place in the orbit however the orbit changes.

The control is the primer vector, from which the shooting's `ControlLaw` gives the thrust. So the
engine's limit needs no constraint, and a solved spiral is close to an extremal of the same law.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, Tree, array_module
from lyapjax.compiling.devices import in_threads
from lyapjax.compiling.kernels import Kernel
from lyapjax.compiling.workarounds.elementary import cos_sin
from lyapjax.compiling.workarounds.fusion import kept, stored
from lyapjax.compiling.workarounds.options import has_tuned_loops
from lyapjax.direct.equinoctial.elements import (
    Chart,
    Osculating,
    combination,
    dot,
    gauss_rates,
    mass_of,
    to_elements,
    to_state,
)
from lyapjax.direct.perturbation import Motion, Perturbation
from lyapjax.dynamics import cr3bp
from lyapjax.indirect.hamiltonian import SMOOTH, ControlLaw, control_hamiltonian
from lyapjax.numerics.elimination import inner_products
from lyapjax.numerics.equations import directional_derivatives
from lyapjax.numerics.lanes import in_chunks

Nodes: TypeAlias = Float[Array, "9 nodes"]
Primers: TypeAlias = Float[Array, "3 steps"]  # Radial, transverse and normal.
Propagated: TypeAlias = Float[Array, "10 steps"]  # The node reached, and the step's cost.

ELEMENTS, LONGITUDE, TIME, SPENT, STRETCH, NODE_SIZE = slice(0, 6), 5, 6, 7, 8, 9
COST = NODE_SIZE
# The steps in one call of a kernel, so that one compiled shape serves every spiral.
_BLOCK, _EXPANDED_BLOCK = 256, 64
# The slope of the thrust beyond its limit, so that a saturated step still responds to its primer.
_LEAK = 1e-6
# The classical fourth-order method: each stage's fraction of the step, and its weight.
_RUNGE_KUTTA = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])


class Costs(NamedTuple):
    """The control law, the least distance from each body, and the penalty for coming closer.

    `depth_weight` weighs the squared depth within the `limits`, for each unit of a step's length.
    The law's own model is the CR3BP. With a `perturbation`, a spiral's time is the non-uniform one.
    """

    law: ControlLaw
    limits: Float[Array, " 2"]
    depth_weight: Scalar = 0.0
    perturbation: Perturbation | None = None

    @property
    def mu(self) -> Scalar:
        return self.law.model.system.mu


class Steps(NamedTuple):
    """Steps to propagate. Each takes its `share` of the stretch, and ends in its `next_chart`."""

    start: Nodes
    primer: Primers
    length: Row
    share: Row
    chart: Chart
    next_chart: Chart


class ThirdBody(NamedTuple):
    """The third body's `tidal` acceleration on the orbit's axes, and 1/distance² from it.

    `rate` is ds/dt, for the variable s in which steps are measured. Close to the central body, s is
    the true longitude. Further out it also follows the frame and the third body, so that steps are
    short at a flyby.
    """

    tidal: Rows
    inverse_square: Array
    rate: Array

    @classmethod
    def of(cls, at: Osculating, time: Row, chart: Chart, mu: Scalar) -> Self:
        xp, sign, mass = array_module(time, at), 1 - 2 * chart.body, 1 - mass_of(chart.body, mu)
        cos, sin = (sign * part for part in cos_sin(time))
        there = kept([axis[0] * cos + axis[1] * sin for axis in chart.axes])
        motion = kept([axis[1] * cos - axis[0] * sin for axis in chart.axes])
        place = [dot(there, axis) for axis in at.frame]
        inverse_square = kept(1 / (1 + at.distance * (at.distance - 2 * place[0])))
        pull = kept(mass * inverse_square * xp.sqrt(inverse_square))
        tidal = [(pull - mass) * toward for toward in place]
        tidal = kept([tidal[0] - pull * at.distance, *tidal[1:]])
        up, ahead = kept((at.speed * at.e_sin, at.speed * at.p_over_r))
        radial, transverse = (dot(motion, axis) for axis in at.frame[:2])
        speed_squared = (1 - chart.body) * (
            1 + up * (up - 2 * radial) + ahead * (ahead - 2 * transverse)
        )
        own, rest = kept(
            ((ahead / at.distance) ** 2, 1 + 2 * pull + 0.15 * speed_squared * inverse_square)
        )
        return cls(tidal, inverse_square, kept(xp.sqrt(xp.sqrt(own**2 + rest**2))))


def _perturbed(at: Osculating, y: Rows, chart: Chart, perturbation: Perturbation) -> Motion:
    """Return the equation of motion, with only the perturbation left, on the orbit's axes."""
    mu, (cos, sin) = perturbation.model.system.mu, cos_sin(y[TIME])
    rotation = [(cos, -sin, 0.0), (sin, cos, 0.0), (0.0, 0.0, 1.0)]
    axes = [combination(combination(axis, chart.axes), rotation) for axis in at.frame]
    x, across, z = combination([at.distance], axes[:1])
    vx, vy, vz = combination([at.speed * at.e_sin, at.speed * at.p_over_r], axes[:2])
    position, velocity = kept(((x + chart.body - mu, across, z), (vx + across, vy - x, vz)))
    motion = perturbation.motion(y[TIME], position, velocity, 1 - y[SPENT])
    pairs = zip(motion.coasting, cr3bp.acceleration(position, velocity, mu), strict=True)
    added = kept([real - circular for real, circular in pairs])
    return Motion([dot(axis, added) for axis in axes], *kept(motion[1:]))


def _rates(y: Rows, thrust: Rows, flow: Row, running: Row, chart: Chart, costs: Costs) -> jax.Array:
    """Return the rates in s of the elements, the time, the mass spent and the cost."""
    at, per_mass = Osculating.of(y, chart, costs.mu), kept(1 / (1 - y[SPENT]))
    tidal, _, rate = ThirdBody.of(at, y[TIME], chart, costs.mu)
    time_weight = costs.law.time_weight
    if costs.perturbation is not None:
        added, gain, pace, duty = _perturbed(at, y, chart, costs.perturbation)
        tidal, per_mass = [a + b for a, b in zip(tidal, added, strict=True)], kept(gain * per_mass)
        flow, running, time_weight = duty * flow, duty * running, pace * time_weight
    acceleration = [other + per_mass * own for other, own in zip(tidal, thrust, strict=True)]
    limit = jnp.where(chart.body > 0, costs.limits[1], costs.limits[0])
    if costs.perturbation is not None:
        limit = kept(limit / costs.perturbation.scale(y[TIME]))
    # The distance itself could dip between two stages, so it is the periapsis that is held up.
    periapsis = kept(y[0] * chart.size / (1 + jnp.sqrt(y[1] ** 2 + y[2] ** 2 + 1e-8)))
    depth = kept(jnp.maximum(1 - periapsis / limit, 0) * (periapsis / at.distance) ** 6)
    dt_ds = kept(1 / rate)
    changes = (dt_ds * change for change in gauss_rates(y, at, kept(acceleration)))
    cost = dt_ds * (running + time_weight) + costs.depth_weight * depth**2
    return jnp.stack([*changes, dt_ds, dt_ds * flow, cost])


class _Control(NamedTuple):
    """The thrust, its Jacobian in the primer vector, and the running cost."""

    thrust: Primers
    response: Float[Array, "3 3 steps"]
    running: Row


def _control(primer: Primers, law: ControlLaw) -> _Control:
    """Return the optimal control for each primer vector, whose norm is the switching function."""

    def hamiltonian(sigma: jax.Array) -> Array:
        leak = _LEAK * jnp.where(law.homotopy, law.thrust / law.fuel_weight, 1.0)
        return control_hamiltonian(sigma, law, SMOOTH) + leak * sigma**2 / 2

    sigma = jnp.sqrt(dot(primer, primer) + 1e-30)
    slope = jax.grad(lambda sigma: hamiltonian(sigma).sum())
    thrust, along = jax.jvp(slope, (sigma,), (jnp.ones_like(sigma),))
    across, unit = jnp.where(sigma < 1e-7, along, thrust / sigma), primer / sigma[None]
    lengthwise = (along - across)[None, None] * unit[:, None] * unit[None]
    response = stored(across[None, None] * np.eye(3)[..., None] + lengthwise)
    return _Control(stored(across[None] * primer), response, sigma * thrust - hamiltonian(sigma))


def _propagated(
    z: Array, steps: Steps, costs: Costs, control: _Control, curvature: Row = 0.0
) -> Propagated:
    """Return the node that each step reaches, and its cost. `z` is δprimer, and then the node.

    The thrust is taken as linear in δprimer, and its cost as quadratic: this is Newton's model in
    the thrust, which is convex. `curvature` is the share that is kept of the mass flow's curvature.
    """
    change, start, law = z[:3], z[3:], costs.law
    more = stored(inner_products(control.response, change[:, None])[:, 0])
    running = stored(control.running + dot(steps.primer + change / 2, more))
    size = jnp.sqrt(dot(control.thrust, control.thrust) + 1e-60)
    ahead = dot(control.thrust, more) / size
    flow = stored(
        (size + ahead + curvature * (dot(more, more) - ahead**2) / (2 * size)) / law.exhaust
    )
    thrust = stored(control.thrust + more)
    length = stored(steps.length * jnp.exp(steps.share * start[STRETCH]))

    @jax.checkpoint  # Storing a stage's terms takes longer than finding them again.
    def stage(now: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
        y = stored(start[:STRETCH] + weights[0] * length[None] * now[0][:STRETCH])
        rates = stored(_rates(tuple(y), tuple(thrust), flow, running, steps.chart, costs))
        return (rates, now[1] + weights[1] * rates), None

    (_, mean), _ = jax.lax.scan(stage, (jnp.zeros_like(start),) * 2, _RUNGE_KUTTA)
    total, mu = stored(length[None] * mean), costs.mu
    y = tuple(stored(start[:STRETCH] + total[:STRETCH]))
    elements = to_elements(to_state(y, y[TIME], steps.chart, mu), y[TIME], steps.next_chart, mu)
    return stored(jnp.stack([*elements, y[TIME], y[SPENT], start[STRETCH], total[-1]]))


@Kernel
def _propagate_steps(costs: Costs, steps: Steps) -> Propagated:
    z = jnp.concatenate([jnp.zeros_like(steps.primer), steps.start])
    return _propagated(z, steps, costs, _control(steps.primer, costs.law))


class Expansion(NamedTuple):
    """The steps to second order, with derivatives in the primer vector and then in the node.

    `gradient` and `hessian` are those of the Lagrangian.
    """

    propagated: Propagated
    response: Float[Array, "3 3 steps"]
    jacobian: Float[Array, "12 10 steps"]
    gradient: Float[Array, "12 steps"]
    hessian: Float[Array, "12 12 steps"]


def _expansion(costs: Costs, lanes: tuple[Steps, Nodes]) -> Expansion:
    """Expand some steps, given the multipliers of the nodes that they reach."""
    (steps, multipliers), law = lanes, costs.law
    control = _control(steps.primer, law)
    weights = jnp.pad(multipliers, ((0, 1), (0, 0)), constant_values=1.0)
    # Losing mass lowers the later cost. That term is concave where the thrust is near 0, so only
    # part of its curvature is kept there.
    worth = abs(multipliers[SPENT]) / law.exhaust + 1e-30
    curvature = jnp.minimum(1, 0.7 * jnp.sqrt(dot(steps.primer, steps.primer)) / worth)

    def with_gradient(z: Array) -> tuple[Propagated, Array]:
        propagated, back = jax.vjp(lambda z: _propagated(z, steps, costs, control, curvature), z)
        return propagated, back(weights)[0]

    z = jnp.concatenate([jnp.zeros_like(steps.primer), steps.start])
    units = jnp.broadcast_to(np.eye(len(z))[..., None], (len(z), *z.shape))
    (propagated, gradient), (jacobian, hessian) = directional_derivatives(with_gradient, z, units)
    return Expansion(propagated, control.response, jacobian, gradient, hessian)


@Kernel
def _expand_steps(costs: Costs, lanes: tuple[Steps, Nodes]) -> Expansion:
    """Expand a block of steps. On a CPU, a loop over eight at a time is twice as quick.

    With a perturbation, that loop would take longer to compile than it saves.
    """
    if costs.perturbation is None and has_tuned_loops():
        return in_chunks(partial(_expansion, costs), lanes, 8)
    return _expansion(costs, lanes)


def taken(lanes: Tree, index: int | slice | Array) -> Tree:
    """Index the last axis of every array in a tree."""
    return jax.tree.map(lambda array: array[..., index], lanes)


def in_blocks(
    kernel: Callable[[PyTree, PyTree], Tree], common: PyTree, lanes: PyTree, size: int = _BLOCK
) -> Tree:
    """Call a kernel on each block of `size` steps, and join the results.

    Every array of `lanes`, and of the result, has the steps on its last axis.
    """
    count = jax.tree.leaves(lanes)[0].shape[-1]
    blocks = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    each = in_threads if len(blocks) > 3 else map  # Starting threads takes as long as a block.
    parts = list(each(lambda block: kernel(common, taken(lanes, block)), blocks))
    return jax.tree.map(lambda *own: np.concatenate(own, axis=-1)[..., :count], *parts)


def propagate(costs: Costs, steps: Steps) -> Propagated:
    """Return the node that each step reaches, and its cost."""
    return in_blocks(_propagate_steps, costs, steps)


def expand(costs: Costs, steps: Steps, multipliers: Nodes) -> Expansion:
    """Expand the steps to second order. `multipliers` are those of the nodes that they reach."""
    return in_blocks(_expand_steps, costs, (steps, multipliers), _EXPANDED_BLOCK)
