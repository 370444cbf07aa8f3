"""One step of a spiral: its flight under a steady thrust, its cost, and their derivatives.

A node is nine numbers: six elements, the time, the mass spent, and the logarithm of the factor by
which all the steps have been stretched. A step's length is in true longitude, so a burn stays at
its place in the orbit however the orbit changes.

The control is the primer, and the thrust is the shooting's `ControlLaw` of that. So the engine's limit
needs no constraint, and a solved spiral is close to an extremal of the same law.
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
from lyapjax.compiling.workarounds.fusion import kept, stored
from lyapjax.direct.equinoctial.elements import (
    Chart,
    Orbiting,
    dot,
    gauss_rates,
    mass_of,
    to_elements,
    to_state,
)
from lyapjax.indirect.hamiltonian import SMOOTH, ControlLaw, control_hamiltonian
from lyapjax.numerics.elimination import inner_products

Nodes: TypeAlias = Float[Array, "9 nodes"]
Primers: TypeAlias = Float[Array, "3 steps"]  # Radial, transverse and normal.
Flown: TypeAlias = Float[Array, "10 steps"]  # The node reached, and the step's cost.

ELEMENTS, LONGITUDE, TIME, SPENT, STRETCH, NODE_SIZE = slice(0, 6), 5, 6, 7, 8, 9
COST = NODE_SIZE
BLOCK = 64  # Steps in one call of a kernel, so that one compiled shape serves every spiral.
_LEAK = 1e-6  # Of thrust past the limit, so that a saturated step still answers to its primer.
_RUNGE_KUTTA = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])


class Costs(NamedTuple):
    """`barrier` is the price of the squared depth within `limits`, for each unit of length."""

    law: ControlLaw
    limits: Float[Array, " 2"]
    barrier: Scalar = 0.0

    @property
    def mu(self) -> Scalar:
        return self.law.model.system.mu


class Steps(NamedTuple):
    """Each takes its `share` of the stretch, flies in its `chart`, and ends in the `onward` one."""

    start: Nodes
    primer: Primers
    length: Row
    share: Row
    chart: Chart
    onward: Chart


class Surroundings(NamedTuple):
    """Of the other body: its `tide` on the orbit's axes, and 1/distance².

    `rate` is that of a step's length. It is the true longitude's deep in a well. Further out it
    also follows the frame and the other body, so that steps are short at a flyby.
    """

    tide: Rows
    nearness: Array
    rate: Array

    @classmethod
    def of(cls, at: Orbiting, time: Row, chart: Chart, mu: Scalar) -> Self:
        xp, sign, mass = array_module(time, at), 1 - 2 * chart.body, 1 - mass_of(chart.body, mu)
        cos, sin = kept((sign * xp.cos(time), sign * xp.sin(time)))
        there = kept([axis[0] * cos + axis[1] * sin for axis in chart.axes])
        motion = kept([axis[1] * cos - axis[0] * sin for axis in chart.axes])
        place = [dot(there, axis) for axis in at.frame]
        nearness = kept(1 / (1 + at.distance * (at.distance - 2 * place[0])))
        pull = kept(mass * nearness * xp.sqrt(nearness))
        tide = [(pull - mass) * toward for toward in place]
        tide = kept([tide[0] - pull * at.distance, *tide[1:]])
        up, ahead = kept((at.speed * at.climb, at.speed * at.nearness))
        radial, transverse = (dot(motion, axis) for axis in at.frame[:2])
        haste = (1 - chart.body) * (1 + up * (up - 2 * radial) + ahead * (ahead - 2 * transverse))
        own, rest = kept(((ahead / at.distance) ** 2, 1 + 2 * pull + 0.15 * haste * nearness))
        return cls(tide, nearness, kept(xp.sqrt(xp.sqrt(own**2 + rest**2))))


def _rates(y: Rows, thrust: Rows, flow: Row, chart: Chart, costs: Costs) -> jax.Array:
    """Along a step: of the elements, the time, the mass spent and the squared depth."""
    at, light = Orbiting.of(y, chart, costs.mu), kept(1 / (1 - y[SPENT]))
    tide, _, rate = Surroundings.of(at, y[TIME], chart, costs.mu)
    push = [other + light * own for other, own in zip(tide, thrust, strict=True)]
    limit = jnp.where(chart.body > 0, costs.limits[1], costs.limits[0])
    # The distance itself could dip between two stages, so it is the periapsis that is held up.
    periapsis = kept(y[0] * chart.size / (1 + jnp.sqrt(y[1] ** 2 + y[2] ** 2 + 1e-8)))
    depth = kept(jnp.maximum(1 - periapsis / limit, 0) * (periapsis / at.distance) ** 6)
    pace = kept(1 / rate)
    changes = (pace * change for change in gauss_rates(y, at, kept(push)))
    return jnp.stack([*changes, pace, pace * flow, depth**2])


class _Engine(NamedTuple):
    """The thrust, its slope in the primer, and the running cost."""

    thrust: Primers
    response: Float[Array, "3 3 steps"]
    running: Row


def _engine(primer: Primers, law: ControlLaw) -> _Engine:
    def gain(size: jax.Array) -> Array:
        leak = _LEAK * jnp.where(law.homotopy, law.thrust / law.fuel_weight, 1.0)
        return control_hamiltonian(size, law, SMOOTH) + leak * size**2 / 2

    size = jnp.sqrt(dot(primer, primer) + 1e-30)
    slope = jax.grad(lambda size: gain(size).sum())
    thrust, along = jax.jvp(slope, (size,), (jnp.ones_like(size),))
    across, unit = jnp.where(size < 1e-7, along, thrust / size), primer / size[None]
    lengthwise = (along - across)[None, None] * unit[:, None] * unit[None]
    response = stored(across[None, None] * np.eye(3)[..., None] + lengthwise)
    return _Engine(stored(across[None] * primer), response, size * thrust - gain(size))


def _flown(z: Array, steps: Steps, costs: Costs, engine: _Engine, bend: Row = 0.0) -> Flown:
    """`z` is a change of the primer, and then the node.

    The thrust is taken as linear in that change, and its cost as quadratic: this is Newton's
    model in the thrust, which is convex. `bend` is the share of the flow's curvature that is kept.
    """
    change, start, law = z[:3], z[3:], costs.law
    more = stored(inner_products(engine.response, change[:, None])[:, 0])
    running = engine.running + dot(steps.primer + change / 2, more) + law.time_weight
    size = jnp.sqrt(dot(engine.thrust, engine.thrust) + 1e-60)
    ahead = dot(engine.thrust, more) / size
    flow = stored((size + ahead + bend * (dot(more, more) - ahead**2) / (2 * size)) / law.exhaust)
    thrust, length = (
        stored(engine.thrust + more),
        stored(steps.length * jnp.exp(steps.share * start[STRETCH])),
    )

    @jax.checkpoint  # Storing a stage's terms takes longer than finding them again.
    def stage(now: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
        y = stored(start[:STRETCH] + weights[0] * length[None] * now[0][:STRETCH])
        rates = stored(_rates(tuple(y), tuple(thrust), flow, steps.chart, costs))
        return (rates, now[1] + weights[1] * rates), None

    (_, mean), _ = jax.lax.scan(stage, (jnp.zeros_like(start),) * 2, _RUNGE_KUTTA)
    total, mu = stored(length[None] * mean), costs.mu
    y = tuple(stored(start[:STRETCH] + total[:STRETCH]))
    elements = to_elements(to_state(y, y[TIME], steps.chart, mu), y[TIME], steps.onward, mu)
    cost = running * total[TIME] + costs.barrier * total[-1]
    return stored(jnp.stack([*elements, y[TIME], y[SPENT], start[STRETCH], cost]))


@Kernel
def _fly_steps(costs: Costs, steps: Steps) -> Flown:
    z = jnp.concatenate([jnp.zeros_like(steps.primer), steps.start])
    return _flown(z, steps, costs, _engine(steps.primer, costs.law))


class Expansion(NamedTuple):
    """Slopes are in the primer and then the node. The last two are of the Lagrangian."""

    flown: Flown
    response: Float[Array, "3 3 steps"]
    jacobian: Float[Array, "12 10 steps"]
    gradient: Float[Array, "12 steps"]
    hessian: Float[Array, "12 12 steps"]


@Kernel
def _expand_steps(costs: Costs, lanes: tuple[Steps, Nodes]) -> Expansion:
    (steps, multipliers), law = lanes, costs.law
    engine, weights = (
        _engine(steps.primer, law),
        jnp.pad(multipliers, ((0, 1), (0, 0)), constant_values=1.0),
    )
    # A lighter craft is worth something, and that is concave where the thrust is near 0.
    worth = abs(multipliers[SPENT]) / law.exhaust + 1e-30
    bend = jnp.minimum(1, 0.7 * jnp.sqrt(dot(steps.primer, steps.primer)) / worth)

    def with_gradient(z: Array) -> tuple[Flown, Array]:
        flown, back = jax.vjp(lambda z: _flown(z, steps, costs, engine, bend), z)
        return flown, back(weights)[0]

    z = jnp.concatenate([jnp.zeros_like(steps.primer), steps.start])
    units = jnp.broadcast_to(np.eye(len(z))[..., None], (len(z), *z.shape))
    along = jax.vmap(partial(jax.jvp, with_gradient, (z,)), out_axes=(None, 0))
    (flown, gradient), (jacobian, hessian) = along((units,))
    return Expansion(flown, engine.response, jacobian, gradient, hessian)


def taken(lanes: Tree, index: int | slice | Array) -> Tree:
    return jax.tree.map(lambda array: array[..., index], lanes)


def in_blocks(
    kernel: Callable[[PyTree, PyTree], Tree], common: PyTree, lanes: PyTree, each: Callable = map
) -> Tree:
    """Every array of `lanes`, and of the result, has the steps on its last axis."""
    count = jax.tree.leaves(lanes)[0].shape[-1]
    blocks = np.minimum(np.arange(count + -count % BLOCK), count - 1).reshape(-1, BLOCK)
    parts = list(each(lambda block: kernel(common, taken(lanes, block)), blocks))
    return jax.tree.map(lambda *own: np.concatenate(own, axis=-1)[..., :count], *parts)


def fly(costs: Costs, steps: Steps) -> Flown:
    return in_blocks(_fly_steps, costs, steps)


def expand(costs: Costs, steps: Steps, multipliers: Nodes) -> Expansion:
    """`multipliers` are those of the nodes that the steps reach."""
    return in_blocks(_expand_steps, costs, (steps, multipliers), in_threads)
