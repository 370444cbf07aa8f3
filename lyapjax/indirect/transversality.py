"""The states of the two ends, and the slope of the cost in each parameter. Pure.

Along extremals, the cost changes by q·dx − H·dt at the arrival, less the same at the departure.
A parameter that enters the dynamics or a junction adds −∫∂H/∂θ dt and Σ ν·∂g/∂θ to that.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lyapjax.compiling.arrays import (
    Array,
    Row,
    Rows,
    Scalar,
    State,
    Vector,
    array_module,
    is_traced,
)
from lyapjax.compiling.kernels import Kernel
from lyapjax.indirect.arcs import (
    COST,
    LENGTH,
    POINT,
    Q_MASS,
    Q_STATE,
    SPENT,
    TIME,
    extremal_ode,
    fly_arcs,
    length_factor,
    phase_point,
    point_rates,
)
from lyapjax.indirect.edges import engine_terms
from lyapjax.indirect.hamiltonian import OFF, PhasePoint, hamiltonian
from lyapjax.indirect.junctions import COAST_EDGE, is_edge, junction_lagrangian
from lyapjax.indirect.last_coast import last_jump, with_own_time
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.vias import arrival_code
from lyapjax.numerics.elimination import eliminator
from lyapjax.numerics.equations import directional_derivatives
from lyapjax.numerics.flow import flow

_SAME = 1e-9  # Accelerations that differ by less are taken as equal.


class EndPoints(NamedTuple):
    """The departure's and the arrival's states, and their slopes in θ, in time and in mass."""

    states: Float[Array, "2 6"]
    tangents: Float[Array, "n 2 6"]
    motion: Float[Array, "2 6"]
    by_mass: Float[Array, "2 6"]


def end_state(problem: Problem, side: int, time: Scalar, parameters: Vector, mass: Scalar) -> State:
    """Return the state of the departure, for side 0, or of the arrival, with any patch point."""
    model, patch = problem.law.model, problem.patch_points[side]
    on_end = problem.ends[side].state_in(model, time, parameters)
    return on_end if patch is None else on_end + patch.offset(model, time, parameters[0], mass)


@jax.jit  # Traced once, however many equations use it.
def end_points(z: Vector, problem: Problem) -> EndPoints:
    """Return the ends at the parameters of `z`, and at the times and masses of its outer nodes."""
    nodes, parameters = problem.split(z)

    def states(values: Vector, heavier: Scalar = 0.0) -> jax.Array:
        moved, count = problem.at(values), problem.ends[0].count
        owns = values[1 : 1 + count], values[1 + count : 1 + count + problem.ends[1].count]

        def state(side: int) -> State:
            time, mass = nodes[-side, TIME] + values[0], 1 - nodes[-side, SPENT] + heavier
            return end_state(moved, side, time, owns[side], mass)

        return jnp.stack([state(0), state(1)]) + moved.end_offsets

    values = jnp.append(0.0, parameters)  # The first delays both ends.
    both, slopes = directional_derivatives(states, values, jnp.eye(len(values)))
    by_mass = jnp.zeros((2, 6))
    if problem.law.model.depends_on_mass and any(problem.patch_points):
        by_mass = jax.jvp(partial(states, values), (0.0,), (1.0,))[1]
    return EndPoints(both, slopes[1:], slopes[0], by_mass)


def boundary_gradient(z: Vector, problem: Problem, points: EndPoints) -> Vector:
    """Return the part of ∂cost/∂θ that comes from the ends. It reads only the outer two nodes."""
    nodes, parameters = problem.split(z)
    both, signs = np.array([0, -1]), np.array([-1.0, 1.0])
    costates = nodes[both, Q_STATE] * signs[:, None]
    gradient = (points.tangents * costates[None]).sum(axis=(1, 2))
    if not problem.parameters.names:
        return gradient
    outer, law = nodes[both], problem.at(z).law
    values = hamiltonian(outer[:, TIME], phase_point(outer), law, problem.structure.modes[both])
    in_time = (costates * points.motion).sum(axis=1) - signs * values

    def action(parameters: Vector) -> Scalar:
        moved = problem.at(parameters)
        timing = in_time[0] * moved.start_time + in_time[1] * moved.final_time
        in_mass = costates[0] @ points.by_mass[0] - outer[0, Q_MASS]
        return timing + in_mass * moved.start_mass

    return gradient + jax.jacfwd(action)(parameters)


def _with_parameter_rates(rows: Rows, args: tuple[Problem, Vector], mode: Row) -> list[Row]:
    """Return the rates of the phase point and the time, and then −(dt/ds)·∂H/∂θ."""
    problem, named = args

    def value(named: Vector) -> Array:
        return hamiltonian(rows[TIME], PhasePoint.of(rows), problem.at(named).law, mode)

    rates = point_rates(rows, (problem.at(named).law, True), mode)[:COST]
    factor = length_factor(rows[TIME], rows[:3], problem.at(named).law, mode)
    return [*rates, *(-factor * slope for slope in jax.jacfwd(value)(named).T)]


def _along_arcs(z: Vector, problem: Problem) -> tuple[Float[Array, "rows arcs"], Vector]:
    """Return the end of each arc, and −∫∂H/∂θ dt for each named θ."""
    names, modes = problem.parameters.names, problem.structure.modes
    starts = problem.split(z)[0][:-1].T
    if not any(name.startswith("law.") for name in names):
        flown = fly_arcs(problem.law, starts[POINT], starts[LENGTH], modes, problem.tol)
        return flown.y, np.zeros(len(names))
    usual = extremal_ode(problem.law)
    ode = usual._replace(
        field=_with_parameter_rates,
        sizes=lambda rows, args, mode: usual.sizes(rows, (args[0].law, True), mode),
        step_limits=lambda rows, args, mode: usual.step_limits(rows, (args[0].law, True), mode),
        integrals=len(names),
    )
    args = problem.at(z), z[len(z) - len(names) :]
    reached = flow(ode, starts[:COST], starts[LENGTH], args, problem.tol, None, (modes,)).y
    return reached, reached[COST:].sum(axis=1)


def interior_gradient(z: Vector, problem: Problem) -> Vector:
    """Return the part of ∂cost/∂θ that comes from the arcs and the junctions, for each named θ."""
    nodes, (reached, integrals) = problem.split(z)[0], _along_arcs(z, problem)
    defects = {column: reached[column] - nodes[1:, column] for column in problem.amended[:-1]}
    defects[LENGTH] = nodes[:-1, LENGTH] - nodes[1:, LENGTH]

    def lagrangian(named: Vector) -> Scalar:
        moved = with_own_time(z, problem.at(named))
        return junction_lagrangian(moved.at_junctions(nodes[1:], defects))

    return integrals + jax.jacfwd(lagrangian)(z[len(z) - len(problem.parameters.names) :])


def _final_value(z: Vector, problem: Problem) -> Scalar:
    """Return H at the arrival, less its jump at the start of any last coast."""
    nodes, law, modes = problem.split(z)[0], problem.law, problem.structure.modes
    value = hamiltonian(nodes[-1, TIME], phase_point(nodes[-1]), law, OFF)
    value += engine_terms(nodes[-1:], law, modes[-1:], nodes[-2:-1, LENGTH])[0]
    return value - last_jump(nodes, problem)


@partial(Kernel, optimise=False)
def _relative_value(z: Vector, problem: Problem) -> Scalar:
    moving = problem.split(z)[0][-1, Q_STATE] @ end_points(z, problem).motion[1]
    return _final_value(z, problem) - moving


def final_hamiltonian(z: Vector, problem: Problem) -> Scalar:
    """Return H − q·∂x/∂t at the arrival, less the jump of H at the start of any last coast.

    The cost falls at this rate as the flight gets longer.
    """
    may_move = problem.ends[1].moves or problem.law.model.depends_on_time or problem.law.impulses
    return (_relative_value if may_move else _final_value)(z, problem)


@partial(Kernel, optimise=False)
def _idle_parameter(z: Vector, problem: Problem) -> Bool[Array, " n"]:
    """Mark one parameter of the departure, if the whole flight can be shifted in time.

    It can where each end holds the coast through its point, and the forces on the way are steady.
    """
    nodes, points, model = problem.split(z)[0], end_points(z, problem), problem.law.model
    time, mass, y = nodes[:, TIME], 1 - nodes[:, SPENT], phase_point(nodes)
    now, later = (
        jnp.stack(model.acceleration(time + delay, y.position, y.velocity, mass))
        for delay in (0.0, 0.1)
    )
    both = np.array([0, -1])
    position, velocity = points.states.T[:3], points.states.T[3:]
    coast = jnp.stack([*velocity, *model.acceleration(time[both], position, velocity, mass[both])])
    count = problem.ends[0].count + problem.ends[1].count
    tangents = points.tangents[:count].reshape(count, 12).T
    fit = eliminator(tangents) @ (coast.T - points.motion).ravel()
    is_idle = (abs(fit[count:]).max() < _SAME) & (abs(later - now).max() < _SAME)
    chosen = jnp.argmax(abs(fit[: problem.ends[0].count]))
    return is_idle & (jnp.arange(len(points.tangents)) == chosen)


def _idle_via_times(problem: Problem) -> Bool[Array, " n"]:
    """Mark the time of each via that is a coast, if the flight coasts before and after its wait."""
    (modes, kinds, values), names = problem.structure, problem.parameters.names
    xp, count = array_module(modes, kinds, values), len(problem.parameters.held)
    is_cut, idle = (modes != OFF) | (xp.roll(modes, -1) != OFF), np.zeros(count, bool)
    for number, visit in enumerate(problem.vias):
        if visit.end.is_coast_in(problem.law.model):
            is_own = is_edge(kinds) & (abs(values - arrival_code(number) - 0.5) < 1)
            place = count - len(names) + names.index(f"vias.{number}.time")
            idle = idle | ((np.arange(count) == place) & ~(is_own & is_cut).any())
    return idle


def free_parameters(z: Vector, problem: Problem) -> Bool[Array, " n"]:
    """Mark the parameters that the cost depends on. Coasts at both ends may take one away."""
    free, (modes, kinds, values) = ~_idle_via_times(problem), problem.structure
    is_wait = (values >= arrival_code(0)) & (values < arrival_code(len(problem.vias)))
    is_timed = (((kinds == COAST_EDGE) & ~is_wait)[:-1] & (modes[:-1] != modes[1:])).any()
    coasts = (modes[0] == OFF) & (modes[-1] == OFF) & ~is_timed
    is_tied = any(visit.end.moves and not visit.end.count for visit in problem.vias)
    if is_tied or any(end.count == 0 for end in problem.ends) or not (is_traced(coasts) or coasts):
        return free
    return free & ~(_idle_parameter(z, problem) & coasts)
