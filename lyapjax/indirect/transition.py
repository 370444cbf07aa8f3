"""The state transition matrix of an extremal, in its state, mass spent and costate. Pure."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Vector, array_module
from lyapjax.compiling.kernels import Kernel
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import (
    PHASE_POINT,
    POINT,
    TIME,
    extremal_ode,
    rates_at,
    switching_at,
)
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.junctions import SWITCH
from lyapjax.indirect.problem import Problem
from lyapjax.numerics.flow import flow_with_jacobian
from lyapjax.numerics.lanes import map_lanes
from lyapjax.orbits.coasting import TIGHT

_SIZE = PHASE_POINT.stop


def _transition_lanes(law: ControlLaw, durations: Vector, rows: Array, modes: Vector) -> Array:
    ode = extremal_ode(law)
    starts = rows[: POINT.stop - ode.integrals]
    slopes = flow_with_jacobian(ode, starts, durations, (law, False), TIGHT, None, (modes,))[1]
    return slopes[PHASE_POINT, PHASE_POINT].swapaxes(0, 1)  # `map_lanes` reverses all the axes.


@partial(Kernel, optimise=False)
def _at_nodes(
    z: Vector, problem: Problem, arcs: Float[Array, "arcs 14 14"]
) -> Float[Array, "arcs 14 14"]:
    """Return the matrix at the start of each arc, from the matrix of each arc alone.

    A change moves each switch in time. That adds the saltation matrix I + (ẏ⁺ − ẏ⁻)·∇σᵀ/σ̇.
    """
    points, law, (modes, kinds, _) = problem.split(z)[0][1:, POINT], problem.law, problem.structure
    before, after = (rates_at(law, points, own) for own in (modes, jnp.roll(modes, -1)))
    slopes = jax.grad(lambda points: switching_at(points, law).sum())(points)
    is_switch = (kinds == SWITCH)[:, None]
    rate = jnp.where(is_switch, (slopes * before).sum(axis=1, keepdims=True), 1.0)
    jumps = jnp.where(is_switch, (after - before) / rate, 0.0)
    saltations = np.eye(_SIZE)[None] + jumps[:, PHASE_POINT, None] * slopes[:, None, PHASE_POINT]

    def onward(so_far: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        return step @ so_far, so_far

    return jax.lax.scan(onward, jnp.eye(_SIZE), saltations @ arcs)[1]


def transition_matrices(
    z: Vector, problem: Problem, times: Float[Array, "*batch"]
) -> Float[Array, "*batch 14 14"]:
    """Return ∂y(t)/∂y(0) at each time. The costate's jump at a touch is held as it is."""
    xp, nodes, count = array_module(z, problem, times), problem.split(z)[0], problem.arcs
    nodes, own = xp.asarray(nodes), sampling.arcs_at(z, problem, times).reshape(-1)
    arcs = xp.concatenate([np.arange(count), own])
    durations = xp.concatenate([nodes[1:, TIME], times.reshape(-1)]) - nodes[arcs, TIME]
    modes = xp.asarray(problem.structure.modes)[arcs]
    flown = map_lanes(_transition_lanes, problem.law, durations, nodes[arcs, POINT], modes)
    whole = flown[count:] @ xp.asarray(_at_nodes(z, problem, flown[:count]))[own]
    return whole.reshape(*times.shape, _SIZE, _SIZE)
