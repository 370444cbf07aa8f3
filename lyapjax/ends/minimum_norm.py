"""The equations of a reference orbit: a coast in the ephemeris that stays near a periodic orbit.

A periodic orbit does not close in the ephemeris. So a transfer leaves from a reference orbit, or
arrives on one, at a patch point. The reference orbit is found by multiple shooting. Its nodes start
on the periodic orbit, evenly spread in Sundman time, and get the minimum-norm correction that
removes their defects: the scaled displacements u solve W·u = Jᵀλ, where J is the Jacobian of the
defects on the periodic orbit itself, W are the nodes' weights, and λ are Lagrange multipliers.

The correction differs from date to date. So a flight that arrived early, and coasted on, would have
to steer for the reference orbit of the later date. A wait spares it that: the reference orbit then
begins so many revolutions inside the flight, and the norm is mainly that of its first two.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import (
    Array,
    Flag,
    Row,
    Rows,
    Scalar,
    Vector,
    select,
)
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.scales import coarsening
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.numerics.block_solve import Chain, factor_chain, solve_chain
from lyapjax.numerics.continuation import GUESS_ERROR, Path, Plan, follow
from lyapjax.numerics.equations import Equations, Stopping, directional_derivatives
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.flow import flow, flow_with_jacobian
from lyapjax.numerics.ode import Ode
from lyapjax.orbits.coasting import COAST, SUNDMAN_COAST, TIGHT
from lyapjax.orbits.correction import unknown_sizes

# The length of a reference orbit beyond its patch point. It is over two revolutions, because near
# the Moon's perigee a revolution takes an eighth less than the period.
REVOLUTIONS = 2.1
WAIT_ARCS, OUTER_ARCS = 16, 24  # Those before the patch point, and those beyond it.
_ARCS = WAIT_ARCS + OUTER_ARCS
_LATE_WEIGHT = 0.03  # Of a node that is more than `REVOLUTIONS` from the first.
# A node holds its scaled displacement u, its delay from the periodic orbit's own time, the delay
# that it passes on to the last node, and the multiplier λ of the arc before it.
_DISPLACEMENT, _DELAY, _PASSED, _MULTIPLIER, _WIDTH = slice(0, 6), 6, 7, slice(8, 14), 14
UNKNOWNS = (_ARCS + 1) * _WIDTH


class ReferenceNodes(NamedTuple):
    """The nodes of a reference orbit, in the order that leads away from the flight."""

    times: Float[Array, " nodes"]
    states: Float[Array, "nodes 6"]


class Correction(NamedTuple):
    """The data of one minimum-norm correction.

    `orbit` has the periodic orbit's own nodes, and `sizes` the scales of their components.
    `jacobians` are the scaled Jacobians of its arcs, and `lengths` their spans of Sundman time.
    The spacecraft has this `mass`, over its initial one.
    """

    model: Model
    mass: Scalar
    orbit: ReferenceNodes
    sizes: Float[Array, "nodes 6"]
    jacobians: Float[Array, "arcs 6 6"]
    lengths: Float[Array, " arcs"]
    weights: Float[Array, " nodes"]
    tol: Scalar


def _sundman_field(rows: Rows, args: tuple[Model, Scalar]) -> list[Row]:
    """Return the rates of a coasting state and of its time, per unit of Sundman time."""
    factor = args[0].frame.sundman_factor(rows[6], rows[:3])
    return [factor * rate for rate in COAST.field(rows, *args)]


def _step_limits(rows: Rows, args: tuple[Model, Scalar]) -> list[Row]:
    limits = COAST.step_limits(rows, args[0])
    return [limit / args[0].frame.sundman_factor(rows[6], rows[:3]) for limit in limits]


# A coast in Sundman time in any model. Its rows are a state and the time, and its arguments are the
# model and the mass.
MODEL_COAST = Ode(
    _sundman_field,
    lambda rows, args: COAST.sizes(rows, args[0]),
    max_steps=400,
    longest_step=0.6,
    step_limits=_step_limits,
)


def reference_of(z: Vector, problem: Correction) -> ReferenceNodes:
    """Return the times and the states of the nodes that the unknowns `z` describe."""
    nodes = z.reshape(-1, _WIDTH)
    times, unscaled = (
        problem.orbit.times + nodes[:, _DELAY],
        problem.orbit.states + problem.sizes * nodes[:, _DISPLACEMENT],
    )
    # By Kepler's third law, velocities scale as l^−1.5 with the distance l between the two bodies.
    speed_scale = jnp.asarray(problem.model.frame.scale(times))[:, None] ** -1.5
    return ReferenceNodes(
        times, jnp.concatenate([unscaled[:, :3], speed_scale * unscaled[:, 3:]], axis=1)
    )


def _residual(z: Vector, problem: Correction) -> Vector:
    """Return the defects of the arcs, and the stationarity conditions wᵢuᵢ = λᵢ − Φᵢᵀλᵢ₊₁.

    Φᵢ is the scaled Jacobian of arc i. The patch point has no delay. That condition is passed from
    node to node to the last, so that each equation joins only two neighbours.
    """
    nodes, reference = z.reshape(-1, _WIDTH), reference_of(z, problem)
    points = jnp.column_stack([reference.states, reference.times])
    out = flow(MODEL_COAST, points[:-1].T, problem.lengths, problem[:2], problem.tol)
    defects = out.y.T - points[1:] + jnp.where(out.status == AT_END, 0.0, jnp.nan)[:, None]
    passed, multipliers = nodes[:, _PASSED], nodes[:, _MULTIPLIER]
    is_inner = np.arange(_ARCS + 1) <= WAIT_ARCS
    passing = passed - jnp.where(is_inner, nodes[:, _DELAY], jnp.roll(passed, 1))
    balance = problem.weights[:, None] * nodes[:, _DISPLACEMENT] - multipliers
    stationarity = balance[:-1] + (problem.jacobians * multipliers[1:, :, None]).sum(axis=1)
    scaled = defects[:, :6] / problem.sizes[1:]
    arcs = jnp.concatenate([scaled, defects[:, 6:], passing[1:, None], stationarity], axis=1)
    return jnp.concatenate([passing[:1], multipliers[0], arcs.ravel(), balance[-1], passed[-1:]])


def _linearised(z: Vector, problem: Correction) -> tuple[Vector, Chain]:
    """Return the residual, and the factors of its block bidiagonal Jacobian.

    Two even nodes share no equation, and nor do two odd ones. So one directional derivative gives a
    column for all the nodes of one parity.
    """
    probes, arcs = np.kron(np.eye(2)[:, np.arange(_ARCS + 1) % 2], np.eye(_WIDTH)), np.arange(_ARCS)
    residual, products = directional_derivatives(partial(_residual, problem=problem), z, probes)
    by_parity = products.reshape(2, _WIDTH, -1).transpose(0, 2, 1)
    middle = by_parity[:, 7:-7].reshape(2, _ARCS, _WIDTH, _WIDTH)
    left, right = middle[arcs % 2, arcs], middle[1 - arcs % 2, arcs]
    return residual, factor_chain(by_parity[0, :7], left, right, by_parity[_ARCS % 2, -7:])


def _scales(z: Vector, problem: Correction) -> tuple[Vector, Vector]:
    return jnp.ones_like(z), jnp.ones_like(z) * coarsening(list(problem.sizes.T)).max()


LEAST_NORM = Equations(_residual, _linearised, solve_chain, _scales)


class Place(NamedTuple):
    """Where a reference orbit joins the flight: on which `end`, at what `time` and at what `phase`.

    `direction` is −1 for the reference orbit before a departure, and 1 for that after an arrival.
    It is flown with the `mass` that the spacecraft has there, over its initial one.
    """

    end: PeriodicEnd
    model: Model
    time: Scalar
    phase: Scalar
    direction: Scalar
    mass: Scalar = 1.0


def correction_at(place: Place, wait: Scalar, change: Vector) -> Correction:
    """Return the problem whose patch point is at this `change` of phase, time and mass."""
    end, model, time, phase, direction, mass = place
    phase, time, mass = phase + change[0], time + change[1], mass + change[2]
    mu, step, inner = model.system.mu, REVOLUTIONS / OUTER_ARCS, wait / WAIT_ARCS
    count = np.arange(-WAIT_ARCS, OUTER_ARCS + 1)
    steps = jnp.where(count < 0, inner, step)
    along = count * steps  # The revolutions from the patch point.
    states = jax.vmap(end.state, (None, 0))(0.0, (phase + direction * along)[:, None])
    sizes, lengths = unknown_sizes(states, mu), direction * steps[:-1] * end.span
    out, slopes = flow_with_jacobian(SUNDMAN_COAST, states[:-1].T, lengths, mu, TIGHT)
    jacobians = slopes[:6].transpose(2, 0, 1) * sizes[:-1, None] / sizes[1:, :, None]
    elapsed = jnp.append(0.0, jnp.cumsum(out.y[6]))
    orbit = ReferenceNodes(time + (elapsed - elapsed[WAIT_ARCS]), states)
    weights = steps / step * jnp.clip((REVOLUTIONS - wait - along) / step + 1, _LATE_WEIGHT, 1)
    return Correction(model, mass, orbit, sizes, jacobians, lengths, weights, TIGHT)


def outer_nodes(reference: ReferenceNodes) -> ReferenceNodes:
    """Return the nodes from the patch point on."""
    return ReferenceNodes(*(column[WAIT_ARCS:] for column in reference))


def corrected(problem: Correction, guess: Vector, is_cold: Flag, is_exact: Flag) -> Path:
    """Solve from a guess, or if `is_cold` by continuation from the CR3BP."""
    usual = Stopping(iterations=10, least_damping=0.1)
    aim, enough = select(is_exact, (1e-12, usual.enough), (GUESS_ERROR, GUESS_ERROR))
    plan = Plan(1.0, jnp.where(is_cold, 0.01, 1.0), 100, usual._replace(aim=aim, enough=enough))

    def problem_at(fraction: Scalar) -> Correction:
        model, tol = problem.model, jnp.where(is_exact & (fraction == 1), TIGHT, 1e-9)
        return problem._replace(model=model.as_cr3bp().between(model, fraction), tol=tol)

    return follow(LEAST_NORM, jnp.where(is_cold, 0.0, guess), problem_at, plan)
