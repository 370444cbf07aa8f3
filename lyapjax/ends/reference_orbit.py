"""A stay: the coast in the ephemeris that shadows a periodic orbit, and ends where a flight begins.

Its nodes are those of the orbit, evenly spread in regularised time, and moved as little as will
join them up: by u = Jᵀλ, where J is the Jacobian of their jumps on the orbit itself.

A solve is too dear to stand inside the shooting equations. They read a `PatchPoint`, which follows the
stays' ends over all phases roughly, and exactly to second order about one phase and date.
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
from lyapjax.numerics.equations import Equations, Stopping, probed
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.flow import flow, flow_with_jacobian
from lyapjax.numerics.lanes import map_lanes
from lyapjax.orbits.coasting import COAST, SUNDMAN_COAST, TIGHT
from lyapjax.orbits.correction import unknown_sizes

REVOLUTIONS = 2.1  # Near the Moon's perigee a turn is an eighth quicker than the orbit's period.
MOST_STRAY = 0.1  # From the orbit, over its largest extent.
_ARCS = 24
# A node has its scaled move u, its delay from the orbit's own time, and λ of the arc before it.
_DISPLACEMENT, _DELAY, _MULTIPLIER, _WIDTH = slice(0, 6), 6, slice(7, 13), 13

_HARMONICS = np.arange(1, 16)
_PHASES = np.arange(2 * len(_HARMONICS) + 1) / (2 * len(_HARMONICS) + 1)
_STEP = 1e-4  # Of the differences, in turns and in time.
_STENCIL = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]], float)
_CHANGES, _NEAR = np.concatenate([_STEP * _STENCIL, np.outer(_PHASES[1:], [1, 0])]), len(_STENCIL)
_SERIES_TOLERANCE = 0.01  # The error of an old series that may be kept, over its largest term.


def _fourier_basis(phase: Scalar) -> Vector:
    xp, angles = array_module(phase), 2 * np.pi * _HARMONICS * phase
    return xp.concatenate([np.ones(1), xp.cos(angles), xp.sin(angles)])


def _quadratic_basis(a: Scalar, b: Scalar) -> Vector:
    return array_module(a, b).stack([1.0, a, b, a * a, a * b, b * b])


class PatchPoint(NamedTuple):
    """How far a stay's end lies from the orbit's state, by phase and date.

    `waves` is a Fourier series in the phase less `origin`, near the date `day`. `local` is a
    quadratic in the changes from `phase` and `day`, which makes up the rest.
    """

    phase: Scalar = 0.0
    day: Scalar = 0.0
    origin: Scalar = 0.0
    fourier: Float[Array, "31 6"] = np.zeros((len(_PHASES), 6))
    local: Float[Array, "6 6"] = np.zeros((6, 6))

    def shifted(self, revolutions: Scalar) -> Self:
        return self._replace(phase=self.phase + revolutions, origin=self.origin + revolutions)

    def faded(self) -> Self:
        """On the orbit itself, as in the circular problem."""
        return self._replace(fourier=0 * self.fourier, local=0 * self.local)

    def leading_to(self, target: Self) -> Self:
        """As the start of a continuation. A blank joint has no phase or date to leave."""
        return select(self.fourier.any(), self, target.faded())

    def changes(self, model: Model, time: Scalar, phase: Scalar) -> tuple[Scalar, Scalar]:
        """From the phase and the time at which it is exact."""
        return phase - self.phase, (_day(model) - self.day) / model.system.time_days + time

    def offset(self, model: Model, time: Scalar, phase: Scalar) -> State:
        (d_phase, delay), xp = self.changes(model, time, phase), array_module(model, time, phase)
        # Sines keep the quadratic bounded. What the series lacks in the phase is a fine ripple, so
        # those terms must also fade within its length.
        cos, sin = xp.cos(2 * np.pi * d_phase), xp.sin(2 * np.pi * d_phase)
        window = xp.exp((cos - 1) * len(_HARMONICS) ** 2 / 4)
        a, b = sin / (2 * np.pi), xp.sin(delay)
        local = xp.stack([1.0, a * window, b, (a * window) ** 2, a * b, b * b])
        return _fourier_basis(phase - self.origin) @ self.fourier + local @ self.local


def _day(model: Model) -> Scalar:
    return sum(model.date()) / SECONDS_A_DAY


class ReferenceOrbit(NamedTuple):
    """The nodes of the coast, from its joint with the flight outward."""

    times: Float[Array, " nodes"]
    states: Float[Array, "nodes 6"]


class _Problem(NamedTuple):
    """The orbit's own nodes and their sizes; its arcs' scaled Jacobians, and their `length`."""

    model: Model
    orbit: ReferenceOrbit
    sizes: Float[Array, "nodes 6"]
    jacobians: Float[Array, "arcs 6 6"]
    length: Scalar
    tol: Scalar


def _sundman_field(rows: Rows, model: Model) -> list[Row]:
    factor = model.frame.sundman_factor(rows[6], rows[:3])
    return [factor * rate for rate in COAST.field(rows, model)]


_MODEL_COAST = COAST._replace(field=_sundman_field, max_steps=400, longest_step=0.6)


def _reference_of(z: Vector, problem: _Problem) -> ReferenceOrbit:
    nodes = z.reshape(-1, _WIDTH)
    times, unscaled = (
        problem.orbit.times + nodes[:, _DELAY],
        problem.orbit.states + problem.sizes * nodes[:, _DISPLACEMENT],
    )
    # By Kepler's third law, all moves faster when the two bodies are nearer.
    speed_scale = jnp.asarray(problem.model.frame.scale(times))[:, None] ** -1.5
    return ReferenceOrbit(
        times, jnp.concatenate([unscaled[:, :3], speed_scale * unscaled[:, 3:]], axis=1)
    )


def _residual(z: Vector, problem: _Problem) -> Vector:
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
    """Every other node shares no equation, so one probe serves all those."""
    probes, arcs = np.kron(np.eye(2)[:, np.arange(_ARCS + 1) % 2], np.eye(_WIDTH)), np.arange(_ARCS)
    residual, products = probed(partial(_residual, task=problem), z, probes)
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
    """The stays at each of `_CHANGES` so far. Each starts from another's `z`, unless `is_cold`."""

    number: Int[Array, ""]
    is_cold: Flag
    z: Float[Array, "changes size"]
    offsets: Float[Array, "changes 6"]
    first: ReferenceOrbit


def _next_solve(problem_of: Callable[[Vector], _Problem], now: _Solves) -> _Solves:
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
    # For a far phase, the part of the way that was made is guide enough.
    z = jnp.where(is_near & (path.fraction < 1), jnp.nan, path.z)
    reference, is_done = _reference_of(z, problem), is_cold | is_near | (path.fraction == 1)
    offsets = jnp.asarray(now.offsets).at[number].set(reference.states[0] - problem.orbit.states[0])
    first = select(number == 0, reference, now.first)
    return _Solves(number + is_done, ~is_done, jnp.asarray(now.z).at[number].set(z), offsets, first)


@Kernel
def reference_orbit_on(
    end: PeriodicEnd, model: Model, time: Scalar, phase: Scalar, direction: Scalar, old: PatchPoint
) -> tuple[ReferenceOrbit, PatchPoint]:
    """The stay that joins the flight at this time and phase, and its joint; NaN if none is found.

    `way` is −1 for the stay before a departure, and 1 for that after an arrival. The joint keeps
    the series of the `old` one, if that is still good.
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


def along(reference: ReferenceOrbit, end: PeriodicEnd, model: Model) -> ReferenceOrbit:
    """The same coast with nodes close enough to draw."""
    length = np.sign(reference.times[1] - reference.times[0]) * REVOLUTIONS / _ARCS * end.span
    lengths = np.tile(np.linspace(0, length, 28), _ARCS)
    starts = np.repeat(np.column_stack([reference.states, reference.times])[:-1], 28, axis=0)
    points = map_lanes(_reference_lanes, model, lengths, starts)
    return ReferenceOrbit(points[:, 6], points[:, :6])


def stray(reference: ReferenceOrbit, end: PeriodicEnd, model: Model) -> float:
    """How far the stay gets from the orbit, over the orbit's largest extent."""
    loop, path = np.asarray(end.outline())[:, :3], along(reference, end, model).states[:, None, :3]
    return float(
        np.linalg.norm(path - loop[None], axis=-1).min(axis=1).max() / np.ptp(loop, axis=0).max()
    )
