"""Newton's method for nodes that slide along the flight. Neither function changes a solution.

Most of a step only slides the nodes, which is no change at all. In Cartesian coordinates that is
far from linear, and the more so the deeper the flight is in a well.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Vector
from lyapjax.extremals.arcs import (
    EXTREMAL,
    LENGTH,
    NODE_WIDTH,
    POINT,
    Q_STATE,
    STATE,
    TIME,
    Nodes,
    Points,
    rates_at,
    short_coast,
)
from lyapjax.extremals.hamiltonian import OFF, Law
from lyapjax.extremals.problem import Problem, split
from lyapjax.models.model import Model
from lyapjax.models.scales import state_sizes

Blocks: TypeAlias = Float[Array, "arcs 17 17"]


def node_sizes(nodes: Nodes, model: Model) -> Float[Array, "nodes 6"]:
    """The size of each component of each state. It shrinks near a body, as errors must."""
    return jnp.stack(state_sizes(nodes.T, model.centres(nodes[:, TIME])), axis=1)


def _sliding(nodes: Nodes, law: Law, mode: Row) -> tuple[Points, Float[Array, "nodes 6"]]:
    """The rates at each node, and how far a change of its state slides it along those."""
    rates = rates_at(law, nodes[:, POINT], mode)
    along = rates[:, STATE] / node_sizes(nodes, law.model) ** 2
    return rates, along / ((along * rates[:, STATE]).sum(axis=1, keepdims=True) + 1e-3)


def slid(z: Vector, step: Vector, problem: Problem) -> Vector:
    """`z + step`, with the part of each node's step that lies along the flight taken by coasting.

    Taken in a straight line, that throws the nodes off a close pass, and Newton's method converges
    from a region several times smaller.
    """
    (nodes, _), (steps, _), (moved, parameters) = split(z), split(step), split(z + step)
    rates, along = _sliding(nodes, problem.law, OFF)
    slide = jnp.clip((along * steps[:, STATE]).sum(axis=1), -1.0, 1.0)
    across = moved[:, POINT] - slide[:, None] * rates
    points = short_coast(problem.law, across, slide)
    return jnp.append(jnp.concatenate([points, moved[:, LENGTH:]], axis=1), parameters)


def _widened(rows: Float[Array, "arcs n"]) -> Float[Array, "arcs 17"]:
    return jnp.pad(rows, ((0, 0), (0, NODE_WIDTH - rows.shape[1])))


def _hamiltonian_slopes(rates: Points) -> Float[Array, "arcs 17"]:
    """By Hamilton's equations."""
    signs = np.array([-1.0] * 6 + [1.0] * 7 + [-1.0])
    return _widened(jnp.roll(rates[:, EXTREMAL], 7, axis=1) * signs[None] / rates[:, TIME, None])


def straightened(
    left: Blocks, right: Blocks, later: Nodes, problem: Problem
) -> tuple[Blocks, Blocks]:
    """The jumps' slopes in their two nodes, with two terms that are in proportion to the jumps.

    One lets a jump turn with its node as that slides. The other makes a step close the jump in H
    itself, and not its linear part: in a well, H is the difference of terms 10⁴ times its size.
    Without them, Newton's method wanders on a long spiral, even from a guess that is right to 0.1%.
    """
    # A touch has a true jump, and so has a problem with gaps.
    is_plain = ~jnp.logical_or(problem.touches.any(axis=0), problem.gaps.any())[:, None]
    rates, along = _sliding(later, problem.law, problem.mode)
    reached = left[:, POINT, LENGTH]  # The rates at the end of each arc.
    turn = jnp.where(is_plain, _widened(reached - rates), 0.0)
    tilt = jnp.where(is_plain, _hamiltonian_slopes(reached) - _hamiltonian_slopes(rates), 0.0)
    rates, along = _widened(rates), _widened(along)
    lift = jnp.roll(along, Q_STATE.start, axis=1) * rates[:, TIME, None]  # Raises H by 1.
    across = tilt - along * (tilt * rates).sum(axis=1, keepdims=True)
    right += lift[:, :, None] * across[:, None] - turn[:, :, None] * along[:, None]

    def at_middle(block: Blocks) -> Blocks:
        """H's jump is the jump times the slope at its middle."""
        return block + lift[:, :, None] * (tilt[:, :, None] * block).sum(axis=1, keepdims=True) / 2

    return at_middle(left), at_middle(right)
