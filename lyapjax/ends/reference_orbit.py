"""Reference orbits: ballistic trajectories in the ephemeris that stay near a CR3BP periodic orbit.

A periodic orbit does not close in the ephemeris. So a transfer leaves from a reference orbit, or
arrives on one, at a patch point. The reference orbit is found by multiple shooting. Its nodes start
on the periodic orbit, evenly spread in Sundman time, and get the minimum-norm correction that
removes their defects: the scaled displacements are u = Jᵀλ, where J is the Jacobian of the defects
on the periodic orbit itself, and λ are Lagrange multipliers.

That solve costs too much to run inside the transfer's shooting equations. They read a `PatchPoint`
instead, which approximates the patch point's state at every phase, and is exact to second order
about one phase and date.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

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
    array_module,
    select,
)
from lyapjax.compiling.kernels import Kernel
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import SECONDS_A_DAY
from lyapjax.dynamics.scales import coarsening
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.numerics.block_solve import Chain, factor_chain, solve_chain
from lyapjax.numerics.continuation import GUESS_ERROR, Plan, follow
from lyapjax.numerics.equations import Equations, Stopping, directional_derivatives
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.flow import flow, flow_with_jacobian
from lyapjax.numerics.lanes import map_lanes
from lyapjax.orbits.coasting import COAST, SUNDMAN_COAST, TIGHT
from lyapjax.orbits.correction import unknown_sizes

REVOLUTIONS = 2.1  # Near the Moon's perigee, a revolution takes an eighth less than the period.
MOST_DEVIATION = 0.1  # The limit on the distance from the periodic orbit, over its largest extent.
_ARCS = 24
# A node holds its scaled displacement u, its delay from the periodic orbit's own time, and the
# multiplier λ of the arc before it.
_DISPLACEMENT, _DELAY, _MULTIPLIER, _WIDTH = slice(0, 6), 6, slice(7, 13), 13

_HARMONICS = np.arange(1, 16)
_PHASES = np.arange(2 * len(_HARMONICS) + 1) / (2 * len(_HARMONICS) + 1)
_STEP = 1e-4  # The step of the finite differences, in revolutions and in time.
_STENCIL = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]], float)
# The changes of phase and time to solve for: the `_NEAR` of the stencil, then the other phases.
_CHANGES, _NEAR = np.concatenate([_STEP * _STENCIL, np.outer(_PHASES[1:], [1, 0])]), len(_STENCIL)
_SERIES_TOLERANCE = 0.01  # An old series is kept if its relative error is below this.


def _fourier_basis(phase: Scalar) -> Vector:
    """Return 1, cos 2πkφ and sin 2πkφ for each harmonic k, at the phase φ in revolutions."""
    xp, angles = array_module(phase), 2 * np.pi * _HARMONICS * phase
    return xp.concatenate([np.ones(1), xp.cos(angles), xp.sin(angles)])


def _quadratic_basis(a: Scalar, b: Scalar) -> Vector:
    return array_module(a, b).stack([1.0, a, b, a * a, a * b, b * b])


class PatchPoint(NamedTuple):
    """The offset of a patch point from the periodic orbit's state, as a function of phase and date.

    `fourier` holds the coefficients of a Fourier series in the phase less `origin`, fitted near the
    date `day`. `local` holds those of a quadratic in the changes from `phase` and `day`, which
    makes up the rest of the offset there.
    """

    phase: Scalar = 0.0
    day: Scalar = 0.0
    origin: Scalar = 0.0
    fourier: Float[Array, "31 6"] = np.zeros((len(_PHASES), 6))
    local: Float[Array, "6 6"] = np.zeros((6, 6))

    def shifted(self, revolutions: Scalar) -> Self:
        """Return the patch point for the same orbit, with `revolutions` added to every phase."""
        return self._replace(phase=self.phase + revolutions, origin=self.origin + revolutions)

    def with_zero_offset(self) -> Self:
        """Return the patch point with zero offset: on the periodic orbit, as in the CR3BP."""
        return self._replace(fourier=0 * self.fourier, local=0 * self.local)

    def leading_to(self, target: Self) -> Self:
        """Return the patch point from which a continuation to `target` starts.

        A blank one has no phase or date of its own, so it takes the target's, with zero offset.
        """
        return select(self.fourier.any(), self, target.with_zero_offset())

    def changes(self, model: Model, time: Scalar, phase: Scalar) -> tuple[Scalar, Scalar]:
        """Return the changes in phase and in time from where the approximation is exact."""
        return phase - self.phase, (_day(model) - self.day) / model.system.time_days + time

    def offset(self, model: Model, time: Scalar, phase: Scalar) -> State:
        """Return the patch point's state less the periodic orbit's, at this time and phase."""
        (d_phase, delay), xp = self.changes(model, time, phase), array_module(model, time, phase)
        # Sines keep the quadratic bounded. What the series lacks in the phase is a fine ripple, so
        # those terms must also fade within its length.
        cos, sin = xp.cos(2 * np.pi * d_phase), xp.sin(2 * np.pi * d_phase)
        window = xp.exp((cos - 1) * len(_HARMONICS) ** 2 / 4)
        a, b = sin / (2 * np.pi), xp.sin(delay)
        local = xp.stack([1.0, a * window, b, (a * window) ** 2, a * b, b * b])
        return _fourier_basis(phase - self.origin) @ self.fourier + local @ self.local


def _day(model: Model) -> Scalar:
    """Return the model's date of departure, in days of TDB past J2000."""
    return sum(model.date()) / SECONDS_A_DAY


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
    end: PeriodicEnd, model: Model, time: Scalar, phase: Scalar, direction: Scalar
) -> _Problem:
    """Return the problem whose patch point has this time and phase on the periodic orbit."""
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
    """The state of the loop over `_CHANGES`, which has solved for `number` of them.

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
    problem, is_near = problem_of(jnp.asarray(_CHANGES)[number]), number < _NEAR
    usual = Stopping(iterations=10, least_damping=0.1)
    aim, enough = select(is_near, (1e-12, usual.enough), (GUESS_ERROR, GUESS_ERROR))
    plan = Plan(1.0, jnp.where(is_cold, 0.01, 1.0), 100, usual._replace(aim=aim, enough=enough))

    def problem_at(fraction: Scalar) -> _Problem:
        model, tol = problem.model, jnp.where(is_near & (fraction == 1), TIGHT, 1e-9)
        return problem._replace(model=model.as_cr3bp().between(model, fraction), tol=tol)

    guess = jnp.where(is_cold, 0.0, now.z[jnp.where(number <= _NEAR, 0, number - 1)])
    path = follow(_LEAST_NORM, guess, problem_at, plan)
    # At a distant phase, even a continuation that stopped short is good enough for the series.
    z = jnp.where(is_near & (path.fraction < 1), jnp.nan, path.z)
    reference, is_done = _reference_of(z, problem), is_cold | is_near | (path.fraction == 1)
    offsets = jnp.asarray(now.offsets).at[number].set(reference.states[0] - problem.orbit.states[0])
    first = select(number == 0, reference, now.first)
    return _Solves(number + is_done, ~is_done, jnp.asarray(now.z).at[number].set(z), offsets, first)


@Kernel
def reference_orbit_on(
    end: PeriodicEnd, model: Model, time: Scalar, phase: Scalar, direction: Scalar, old: PatchPoint
) -> tuple[ReferenceOrbit, PatchPoint]:
    """Return the reference orbit that joins the flight at this time and phase, and its patch point.

    Both are NaN if none is found. `direction` is −1 for the reference orbit before a departure, and
    1 for that after an arrival. The patch point keeps the Fourier series of the `old` one if that
    is still accurate, which spares the solves at the other phases.
    """

    def problem_of(change: Vector) -> _Problem:
        return _problem(end, model, time + change[1], phase + change[0], direction)

    def is_kept(offsets: Array) -> Flag:
        miss = offsets[0] - _fourier_basis(phase - old.origin) @ old.fourier
        return jnp.abs(miss).max() < _SERIES_TOLERANCE * jnp.abs(old.fourier).max()

    def goes_on(now: _Solves) -> Flag:
        wanted = jnp.where(is_kept(now.offsets), _NEAR, len(_CHANGES))
        return (now.number < wanted) & jnp.isfinite(now.z[0, 0])

    count, nodes = len(_CHANGES), _ARCS + 1
    blanks = jnp.zeros((count, nodes * _WIDTH)), jnp.zeros((count, 6))
    start = _Solves(
        jnp.array(0),
        jnp.array(True),
        *blanks,
        ReferenceOrbit(jnp.zeros(nodes), jnp.zeros((nodes, 6))),
    )
    *_, offsets, reference = jax.lax.while_loop(goes_on, partial(_next_solve, problem_of), start)

    around = jnp.concatenate([offsets[:1], offsets[_NEAR:]])
    fresh = np.linalg.inv([_fourier_basis(sample) for sample in _PHASES]) @ around
    origin, fourier = select(is_kept(offsets), (old.origin, old.fourier), (phase, fresh))
    rest = (
        offsets[:_NEAR] - jax.vmap(_fourier_basis)(phase - origin + _CHANGES[:_NEAR, 0]) @ fourier
    )
    fit = np.linalg.pinv([_quadratic_basis(*place) for place in _STENCIL])
    local = fit @ rest / _quadratic_basis(_STEP, _STEP)[:, None]
    return reference, PatchPoint(
        phase, _day(model) + time * model.system.time_days, origin, fourier, local
    )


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
