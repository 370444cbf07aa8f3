"""Newton's method for nodes that slide along the flight. Neither function changes a solution.

Most of a step only slides the nodes, which is no change at all. In Cartesian coordinates that is
far from linear, and the more so the deeper the flight is in a gravity well.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Vector, array_module
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.scales import state_sizes
from lyapjax.indirect.arcs import (
    LENGTH,
    NODE_WIDTH,
    PHASE_POINT,
    POINT,
    Q_STATE,
    STATE,
    TIME,
    Nodes,
    Points,
    rates_at,
    short_coast,
)
from lyapjax.indirect.hamiltonian import OFF, ControlLaw
from lyapjax.indirect.junctions import has_jump
from lyapjax.indirect.problem import Problem

Blocks: TypeAlias = Float[Array, "arcs 17 17"]


def node_sizes(nodes: Nodes, model: Model) -> Float[Array, "nodes 6"]:
    """Return the size of each component of each state. It shrinks near a body, as errors must."""
    return array_module(nodes, model.frame).stack(
        state_sizes(nodes.T, model.frame.centres(nodes[:, TIME])), axis=1
    )


def _sliding(nodes: Nodes, law: ControlLaw, mode: Row) -> tuple[Points, Float[Array, "nodes 6"]]:
    """Return the rates at each node, and how far a change of its state slides it along those."""
    rates = rates_at(law, nodes[:, POINT], mode)
    along = rates[:, STATE] / node_sizes(nodes, law.model) ** 2
    return rates, along / ((along * rates[:, STATE]).sum(axis=1, keepdims=True) + 1e-3)


def slid(z: Vector, step: Vector, problem: Problem) -> Vector:
    """Return `z + step`, where each node coasts for the part of its step along the flight.

    Taken in a straight line, that throws the nodes off a close pass, and Newton's method converges
    from a region several times smaller.
    """
    (nodes, _), (steps, _), (moved, parameters) = map(problem.split, (z, step, z + step))
    rates, along = _sliding(nodes, problem.law, OFF)
    slide = jnp.clip((along * steps[:, STATE]).sum(axis=1), -1.0, 1.0)
    across = moved[:, POINT] - slide[:, None] * rates
    points = short_coast(problem.law, across, slide)
    return jnp.append(jnp.concatenate([points, moved[:, LENGTH:]], axis=1), parameters)


def _widened(rows: Float[Array, "arcs n"]) -> Float[Array, "arcs 17"]:
    return jnp.pad(rows, ((0, 0), (0, NODE_WIDTH - rows.shape[1])))


def _hamiltonian_slopes(rates: Points) -> Float[Array, "arcs 17"]:
    """Return the gradient of H from the rates of a point, by Hamilton's equations."""
    signs = np.array([-1.0] * 6 + [1.0] * 7 + [-1.0])
    return _widened(jnp.roll(rates[:, PHASE_POINT], 7, axis=1) * signs[None] / rates[:, TIME, None])


def straightened(
    left: Blocks, right: Blocks, later: Nodes, problem: Problem
) -> tuple[Blocks, Blocks]:
    """Add two terms, each in proportion to the defects, to the defects' slopes in their nodes.

    One lets a defect turn with its node as that slides. The other makes a step close the defect in
    H itself, and not its linear part: on a low orbit, H is the difference of terms 10⁴ times its
    size. Without them, Newton's method wanders on a long spiral, even from a guess right to 0.1%.
    """
    # A touch has a true jump, and so has every node of a problem that has been made easier.
    is_eased = jnp.logical_or(problem.defects.any(), problem.proximal.weight > 0)
    is_special = has_jump(problem.structure.kinds) | is_eased | problem.is_waiting
    if problem.law.impulses:
        is_special |= problem.structure.modes != OFF
    is_plain = ~is_special[:, None]
    rates, along = _sliding(later, problem.law, problem.structure.modes)
    reached = left[:, POINT, LENGTH]  # The rates at the end of each arc.
    turn = jnp.where(is_plain, _widened(reached - rates), 0.0)
    tilt = jnp.where(is_plain, _hamiltonian_slopes(reached) - _hamiltonian_slopes(rates), 0.0)
    rates, along = _widened(rates), _widened(along)
    lift = jnp.roll(along, Q_STATE.start, axis=1) * rates[:, TIME, None]  # Raises H by 1.
    across = tilt - along * (tilt * rates).sum(axis=1, keepdims=True)
    right += lift[:, :, None] * across[:, None] - turn[:, :, None] * along[:, None]

    def at_middle(block: Blocks) -> Blocks:
        """The defect in H is the defect in the point times the gradient of H at its middle."""
        return block + lift[:, :, None] * (tilt[:, :, None] * block).sum(axis=1, keepdims=True) / 2

    return at_middle(left), at_middle(right)
