"""Reference orbits: ballistic trajectories in the ephemeris that stay near a CR3BP periodic orbit.

A periodic orbit does not close in the ephemeris. So a transfer leaves from a reference orbit, or
arrives on one, at a patch point. The reference orbit is found by multiple shooting. Its nodes start
on the periodic orbit, evenly spread in Sundman time, and get the minimum-norm correction that
removes their defects: the scaled displacements are u = Jᵀλ, where J is the Jacobian of the defects
on the periodic orbit itself, and λ are Lagrange multipliers.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import (
    Array,
    Flag,
    Row,
    Rows,
    Scalar,
    State,
    Vector,
    replaced,
    select,
)
from lyapjax.compiling.kernels import Kernel
from lyapjax.dynamics.forces.force import Force
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.scales import coarsening
from lyapjax.ends.patch_point import CHANGES, NEAR, PatchPoint, quadratic_through
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.numerics.block_solve import Chain, factor_chain, solve_chain
from lyapjax.numerics.continuation import GUESS_ERROR, Plan, follow
from lyapjax.numerics.equations import Equations, Stopping, directional_derivatives
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.flow import flow, flow_with_jacobian
from lyapjax.numerics.lanes import map_lanes
from lyapjax.numerics.newton import implicit
from lyapjax.orbits.coasting import COAST, SUNDMAN_COAST, TIGHT
from lyapjax.orbits.correction import unknown_sizes

REVOLUTIONS = 2.1  # Near the Moon's perigee, a revolution takes an eighth less than the period.
MOST_DEVIATION = 0.1  # The limit on the distance from the periodic orbit, over its largest extent.
_ARCS = 24
# A node holds its scaled displacement u, its delay from the periodic orbit's own time, and the
# multiplier λ of the arc before it.
_DISPLACEMENT, _DELAY, _MULTIPLIER, _WIDTH = slice(0, 6), 6, slice(7, 13), 13


class ReferenceOrbit(NamedTuple):
    """The nodes of a reference orbit, from its patch point outward."""

    times: Float[Array, " nodes"]
    states: Float[Array, "nodes 6"]


class _Problem(NamedTuple):
    """The data of one minimum-norm correction.

    `orbit` has the periodic orbit's own nodes, and `sizes` the scales of their components.
    `jacobians` are the scaled Jacobians of its arcs, each of which lasts `length` in Sundman time.
    """

    model: Model
    orbit: ReferenceOrbit
    sizes: Float[Array, "nodes 6"]
    jacobians: Float[Array, "arcs 6 6"]
    length: Scalar
    tol: Scalar


def _sundman_field(rows: Rows, model: Model) -> list[Row]:
    """Return the rates of a coasting state and of its time, per unit of Sundman time."""
    factor = model.frame.sundman_factor(rows[6], rows[:3])
    return [factor * rate for rate in COAST.field(rows, model)]


_MODEL_COAST = COAST._replace(field=_sundman_field, max_steps=400, longest_step=0.6)


def _reference_of(z: Vector, problem: _Problem) -> ReferenceOrbit:
    """Return the times and the states of the nodes that the unknowns `z` describe."""
    nodes = z.reshape(-1, _WIDTH)
    times, unscaled = (
        problem.orbit.times + nodes[:, _DELAY],
        problem.orbit.states + problem.sizes * nodes[:, _DISPLACEMENT],
    )
    # By Kepler's third law, velocities scale as l^−1.5 with the distance l between the two bodies.
    speed_scale = jnp.asarray(problem.model.frame.scale(times))[:, None] ** -1.5
    return ReferenceOrbit(
        times, jnp.concatenate([unscaled[:, :3], speed_scale * unscaled[:, 3:]], axis=1)
    )


def _residual(z: Vector, problem: _Problem) -> Vector:
    """Return the defects of the arcs, and the stationarity conditions uᵢ = λᵢ − Φᵢᵀλᵢ₊₁.

    Φᵢ is the scaled Jacobian of arc i. The patch point has no delay, and no arc before it.
    """
    nodes, reference = z.reshape(-1, _WIDTH), _reference_of(z, problem)
    points = jnp.column_stack([reference.states, reference.times])
    out = flow(
        _MODEL_COAST, points[:-1].T, jnp.full(_ARCS, problem.length), problem.model, problem.tol
    )
    defects = out.y.T - points[1:] + jnp.where(out.status == AT_END, 0.0, jnp.nan)[:, None]
    displacements, multipliers = nodes[:, _DISPLACEMENT], nodes[:, _MULTIPLIER]
    stationarity = (
        displacements[:-1]
        - multipliers[:-1]
        + (problem.jacobians * multipliers[1:, :, None]).sum(axis=1)
    )
    arcs = jnp.concatenate(
        [defects[:, :6] / problem.sizes[1:], defects[:, 6:], stationarity], axis=1
    )
    return jnp.concatenate([nodes[0, _DELAY:], arcs.ravel(), displacements[-1] - multipliers[-1]])


def _linearised(z: Vector, problem: _Problem) -> tuple[Vector, Chain]:
    """Return the residual, and the factors of its block bidiagonal Jacobian.

    Two even nodes share no equation, and nor do two odd ones. So one directional derivative gives a
    column for all the nodes of one parity.
    """
    probes, arcs = np.kron(np.eye(2)[:, np.arange(_ARCS + 1) % 2], np.eye(_WIDTH)), np.arange(_ARCS)
    residual, products = directional_derivatives(partial(_residual, problem=problem), z, probes)
    by_parity = products.reshape(2, _WIDTH, -1).transpose(0, 2, 1)
    middle = by_parity[:, 7:-6].reshape(2, _ARCS, _WIDTH, _WIDTH)
    left, right = middle[arcs % 2, arcs], middle[1 - arcs % 2, arcs]
    return residual, factor_chain(by_parity[0, :7], left, right, by_parity[_ARCS % 2, -6:])


def _scales(z: Vector, problem: _Problem) -> tuple[Vector, Vector]:
    return jnp.ones_like(z), jnp.ones_like(z) * coarsening(list(problem.sizes.T)).max()


_LEAST_NORM = Equations(_residual, _linearised, solve_chain, _scales)


def _problem(
    end: PeriodicEnd, model: Model, time: Scalar, phase: Scalar, direction: Scalar, change: Vector
) -> _Problem:
    """Return the problem whose patch point is at this `change` from the phase and the time."""
    phase, time = phase + change[0], time + change[1]
    mu, phase_step = model.system.mu, direction * REVOLUTIONS / _ARCS
    states = jax.vmap(end.state, (None, 0))(
        0.0, (phase + phase_step * np.arange(_ARCS + 1))[:, None]
    )
    sizes = unknown_sizes(states, mu)
    lengths = jnp.full(_ARCS, phase_step * end.span)
    out, slopes = flow_with_jacobian(SUNDMAN_COAST, states[:-1].T, lengths, mu, TIGHT)
    jacobians = slopes[:6].transpose(2, 0, 1) * sizes[:-1, None] / sizes[1:, :, None]
    orbit = ReferenceOrbit(time + jnp.append(0.0, jnp.cumsum(out.y[6])), states)
    return _Problem(model, orbit, sizes, jacobians, lengths[0], TIGHT)


class _Solves(NamedTuple):
    """The state of the loop over `CHANGES`, which has solved for `number` of them.

    A solve starts from an earlier one's `z`, unless it `is_cold`: it then continues from the CR3BP.
    `offsets` are those of the patch points, and `first` is the reference orbit with no change.
    """

    number: Int[Array, ""]
    is_cold: Flag
    z: Float[Array, "changes size"]
    offsets: Float[Array, "changes 6"]
    first: ReferenceOrbit


def _next_solve(problem_of: Callable[[Vector], _Problem], now: _Solves) -> _Solves:
    """Solve for the next change of phase and time. A distant phase that fails is retried cold."""
    number, is_cold = now.number, now.is_cold
    problem, is_near = problem_of(jnp.asarray(CHANGES)[number]), number < NEAR
    usual = Stopping(iterations=10, least_damping=0.1)
    aim, enough = select(is_near, (1e-12, usual.enough), (GUESS_ERROR, GUESS_ERROR))
    plan = Plan(1.0, jnp.where(is_cold, 0.01, 1.0), 100, usual._replace(aim=aim, enough=enough))

    def problem_at(fraction: Scalar) -> _Problem:
        model, tol = problem.model, jnp.where(is_near & (fraction == 1), TIGHT, 1e-9)
        return problem._replace(model=model.as_cr3bp().between(model, fraction), tol=tol)

    guess = jnp.where(is_cold, 0.0, now.z[jnp.where(number <= NEAR, 0, number - 1)])
    path = follow(_LEAST_NORM, guess, problem_at, plan)
    # At a distant phase, even a continuation that stopped short is good enough for the series.
    z = jnp.where(is_near & (path.fraction < 1), jnp.nan, path.z)
    reference, is_done = _reference_of(z, problem), is_cold | is_near | (path.fraction == 1)
    offsets = jnp.asarray(now.offsets).at[number].set(reference.states[0] - problem.orbit.states[0])
    first = select(number == 0, reference, now.first)
    return _Solves(number + is_done, ~is_done, jnp.asarray(now.z).at[number].set(z), offsets, first)


def _solves(
    problem_of: Callable[[Vector], _Problem], is_enough: Callable[[State], Flag]
) -> _Solves:
    """Solve at each of `CHANGES`, or only at the near ones if the first offset `is_enough`."""

    def goes_on(now: _Solves) -> Flag:
        wanted = jnp.where(is_enough(now.offsets[0]), NEAR, len(CHANGES))
        return (now.number < wanted) & jnp.isfinite(now.z[0, 0])

    count, nodes = len(CHANGES), _ARCS + 1
    blanks = jnp.zeros((count, nodes * _WIDTH)), jnp.zeros((count, 6))
    none = ReferenceOrbit(jnp.zeros(nodes), jnp.zeros((nodes, 6)))
    start = _Solves(jnp.array(0), jnp.array(True), *blanks, none)
    return jax.lax.while_loop(goes_on, partial(_next_solve, problem_of), start)


@Kernel
def reference_orbit_on(
    end: PeriodicEnd, model: Model, time: Scalar, phase: Scalar, direction: Scalar, old: PatchPoint
) -> tuple[ReferenceOrbit, PatchPoint]:
    """Return the reference orbit that joins the flight at this time and phase, and its patch point.

    Both are NaN if none is found. `direction` is −1 for the reference orbit before a departure, and
    1 for that after an arrival. The patch point keeps the Fourier series of the `old` one if that
    is still accurate, which spares the solves at the other phases.
    """
    found = _solves(
        partial(_problem, end, model, time, phase, direction), partial(old.series_fits, phase)
    )
    return found.first, old.refitted(model, time, phase, found.offsets)


@jax.jit
def quadratic_slope(
    end: PeriodicEnd,
    model: Model,
    time: Scalar,
    phase: Scalar,
    direction: Scalar,
    change: tuple[Force, ...],
) -> Float[Array, "6 6"]:
    """Return how a patch point's quadratic follows this change of the numbers of the forces.

    It comes from the implicit function theorem, at each of the near `CHANGES`.
    """
    problem_of = partial(_problem, end, model, time, phase, direction)
    roots = _solves(problem_of, lambda offset: True).z[:NEAR]

    def patch_state(forces: tuple[Force, ...], z: Vector, shift: Vector) -> State:
        problem = problem_of(shift)
        moved = problem._replace(model=replaced(model, forces=forces))
        root = implicit(_LEAST_NORM, z, _linearised(z, problem)[1], moved)
        return _reference_of(root, problem).states[0]

    def states(forces: tuple[Force, ...]) -> Float[Array, "changes 6"]:
        return jax.vmap(partial(patch_state, forces))(roots, CHANGES[:NEAR])

    return quadratic_through(jax.jvp(states, (model.forces,), (change,))[1])


def _reference_lanes(model: Model, lengths: Vector, points: Array) -> Array:
    return flow(_MODEL_COAST, points, lengths, model, TIGHT).y


def densely_sampled(reference: ReferenceOrbit, end: PeriodicEnd, model: Model) -> ReferenceOrbit:
    """Return the same reference orbit, sampled finely enough to draw."""
    length = np.sign(reference.times[1] - reference.times[0]) * REVOLUTIONS / _ARCS * end.span
    lengths = np.tile(np.linspace(0, length, 28), _ARCS)
    starts = np.repeat(np.column_stack([reference.states, reference.times])[:-1], 28, axis=0)
    points = map_lanes(_reference_lanes, model, lengths, starts)
    return ReferenceOrbit(points[:, 6], points[:, :6])


def deviation(reference: ReferenceOrbit, end: PeriodicEnd, model: Model) -> float:
    """Return the greatest distance from the periodic orbit, over that orbit's largest extent."""
    loop, path = (
        np.asarray(end.outline())[:, :3],
        densely_sampled(reference, end, model).states[:, None, :3],
    )
    return float(
        np.linalg.norm(path - loop[None], axis=-1).min(axis=1).max() / np.ptp(loop, axis=0).max()
    )
