"""The states of the two ends, and the conditions that their freedom puts on the costate."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lyapjax.compiling.arrays import Array, Scalar, State, Vector, is_traced
from lyapjax.compiling.kernels import Kernel
from lyapjax.extremals.arcs import Q_STATE, SPENT, TIME, extremal_at
from lyapjax.extremals.hamiltonian import OFF
from lyapjax.extremals.problem import Problem, split
from lyapjax.numerics.elimination import eliminator

_SAME = 1e-9  # Accelerations that differ by less are taken as equal.


class EndPoints(NamedTuple):
    """The departure's and the arrival's states, and their slopes in θ and in the time."""

    states: Float[Array, "2 6"]
    tangents: Float[Array, "n 2 6"]
    motion: Float[Array, "2 6"]


@jax.jit  # Traced once, however many equations use it.
def end_points(z: Vector, problem: Problem) -> EndPoints:
    (nodes, parameters), departure, model = split(z), problem.ends[0], problem.law.model

    def state(side: int, time: Scalar, own: Vector) -> State:
        end, joint = problem.ends[side], problem.joints[side]
        on_end = end.state_in(model, time, own)
        return on_end if joint is None else on_end + joint.offset(model, time, own[0])

    def states(values: Vector) -> jax.Array:
        first, second = values[1 : 1 + departure.count], values[1 + departure.count :]
        delay, flight = values[0], nodes[-1, TIME]
        return jnp.stack([state(0, delay, first), state(1, flight + delay, second)])

    values = jnp.append(0.0, parameters)
    along = partial(jax.jvp, states, (values,))
    both, slopes = jax.vmap(along, out_axes=(None, 0))((jnp.eye(len(values)),))
    return EndPoints(both, slopes[1:], slopes[0])


def cost_gradient(z: Vector, points: EndPoints) -> Vector:
    """∂cost/∂θ along a family of solutions with held ends: ∓q·∂x/∂θ at each end."""
    costates = split(z)[0][np.array([0, -1]), Q_STATE] * np.array([[-1.0], [1.0]])
    return (points.tangents * costates[None]).sum(axis=(1, 2))


@partial(Kernel, optimise=False)
def _moving_part(z: Vector, problem: Problem) -> Scalar:
    return split(z)[0][-1, Q_STATE] @ end_points(z, problem).motion[1]


def arrival_motion(z: Vector, problem: Problem) -> Scalar:
    """q·∂x/∂t of an arrival that moves. The cost's slope in the time of flight is this less H."""
    may_move = problem.ends[1].moves or problem.law.model.depends_on_time
    return _moving_part(z, problem) if may_move else 0.0


@partial(Kernel, optimise=False)
def _idle_parameter(z: Vector, problem: Problem) -> Bool[Array, " n"]:
    """Marks one parameter of the departure, if the whole flight can be shifted in time.

    It can where each end holds the coast through its point, and the forces on the way are steady.
    """
    nodes, points, model = split(z)[0], end_points(z, problem), problem.law.model
    time, mass, y = nodes[:, TIME], 1 - nodes[:, SPENT], extremal_at(nodes)
    now, later = (
        jnp.stack(model.acceleration(time + delay, y.position, y.velocity, mass))
        for delay in (0.0, 0.1)
    )
    both = np.array([0, -1])
    position, velocity = points.states.T[:3], points.states.T[3:]
    coast = jnp.stack([*velocity, *model.acceleration(time[both], position, velocity, mass[both])])
    count = len(points.tangents)
    fit = eliminator(points.tangents.reshape(count, 12).T) @ (coast.T - points.motion).ravel()
    is_idle = (abs(fit[count:]).max() < _SAME) & (abs(later - now).max() < _SAME)
    return is_idle & (jnp.arange(count) == jnp.argmax(abs(fit[: problem.ends[0].count])))


def free_parameters(z: Vector, problem: Problem) -> Bool[Array, " n"]:
    """Those that the cost depends on. A flight that starts and ends with a coast may lose one."""
    free = np.ones(len(split(z)[1]), bool)
    coasts = (problem.mode[0] == OFF) & (problem.mode[-1] == OFF)
    if any(end.count == 0 for end in problem.ends) or not (is_traced(coasts) or coasts):
        return free
    return ~(_idle_parameter(z, problem) & coasts)
