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
    Q_POSITION,
    TIME,
    extremal_ode,
    rates_at,
    switching_at,
)
from lyapjax.indirect.edges import Shadow
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.junctions import SHADOW_EDGE, SWITCH
from lyapjax.indirect.problem import Problem
from lyapjax.numerics.equations import directional_derivatives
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

    A change moves each switch, and each edge of a shadow, where some function g is zero. That adds
    the saltation matrix D·(I − ẏ⁻·∇gᵀ/ġ) + ẏ⁺·∇gᵀ/ġ, where D is the Jacobian of the jump map.
    """
    points, law, (modes, kinds, _) = problem.split(z)[0][1:, POINT], problem.law, problem.structure
    is_edge, is_switch = ((kinds == kind)[:, None] for kind in (SHADOW_EDGE, SWITCH))

    def event_and_jump(points: Array) -> tuple[Array, Array]:
        if law.blur is None:
            return switching_at(points, law), jnp.zeros_like(points)
        shadow = Shadow.at(points, law, modes)
        jump = jnp.where(is_edge, (shadow.edge_multiplier[None] * shadow.gradient).T, 0.0)
        event = jnp.where(is_edge[:, 0], shadow.clearance, switching_at(points, law))
        return event, jnp.zeros_like(points).at[:, Q_POSITION].set(jump)

    eye = np.eye(POINT.stop)[None]
    units = jnp.broadcast_to(eye.swapaxes(0, 1), (POINT.stop, *points.shape))
    (_, jumps), (slopes, bends) = directional_derivatives(event_and_jump, points, units)
    before, after = rates_at(law, points - jumps, modes), rates_at(law, points, jnp.roll(modes, -1))
    rate = jnp.where(is_edge | is_switch, (slopes.T * before).sum(axis=1, keepdims=True), 1.0)
    delays = jnp.where(is_edge | is_switch, slopes.T / rate, 0.0)[:, None]
    whole = (eye + bends.transpose(1, 2, 0)) @ (eye - before[..., None] * delays)
    saltations = (whole + after[..., None] * delays)[:, PHASE_POINT, PHASE_POINT]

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
