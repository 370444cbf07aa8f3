"""A forced coast at the end of a flight whose time is free. Pure.

Its start moves with the final time, and the jump of H there enters that time's condition. So two
equations each read two nodes that are far apart. Without their distant terms the Jacobian is still
block bidiagonal, and Woodbury's formula adds those back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lyapjax.compiling.arrays import Array, Scalar, Vector, array_module
from lyapjax.indirect.arcs import LENGTH, NODE_WIDTH, TIME, Nodes
from lyapjax.indirect.edges import engine_jumps, engine_terms
from lyapjax.indirect.junctions import COAST_EDGE
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.sliding import Blocks
from lyapjax.numerics.block_solve import Chain, factor_chain, solve_chain
from lyapjax.numerics.elimination import times
from lyapjax.propulsion.coast import LAST_EDGE

_TIME_UNIT = np.eye(NODE_WIDTH)[TIME]


def with_own_time(z: Vector, problem: Problem) -> Problem:
    """Return the problem whose last coast ends where the flight `z` does, if that time is free."""
    if problem.coast is None:
        return problem
    own, xp = problem.split(z)[0][-1, TIME], array_module(z, problem.free_time, problem.final_time)
    return problem._replace(final_time=xp.where(problem.free_time, own, problem.final_time))


def may_move_last_coast(problem: Problem) -> bool:
    """Return whether the kernel must allow for a last coast and a free time together."""
    return problem.coast is not None and not problem.law.impulses


def _is_last_edge(problem: Problem) -> Bool[Array, " arcs"]:
    return (problem.structure.kinds == COAST_EDGE) & (problem.structure.values == LAST_EDGE)


def last_jump(nodes: Nodes, problem: Problem) -> Scalar:
    """Return H⁺ − H⁻ at the start of the last coast, or 0 if there is none."""
    if problem.coast is None:
        return 0.0
    law, modes = problem.law, problem.structure.modes
    if law.impulses:  # None can follow this edge.
        jumps = -engine_terms(nodes[1:], law, modes, nodes[:-1, LENGTH])
    else:
        jumps = engine_jumps(nodes[1:], law, modes)
    return (_is_last_edge(problem) * jumps).sum()


class NodeFactors(NamedTuple):
    """The factors of a matrix J + U·Vᵀ. `chain` is of J, and `moves` is (J⁻¹U·(I + VᵀJ⁻¹U)⁻¹)ᵀ."""

    chain: Chain
    rows: Float[Array, "2 size"] | None = None
    moves: Float[Array, "2 size"] | None = None

    def solve(self, rhs: Vector) -> Vector:
        found = solve_chain(self.chain, rhs)
        if self.rows is None or self.moves is None:
            return found
        return found - times(self.moves.T, times(self.rows, found))


def factor_nodes(
    start: Array, blocks: tuple[Blocks, Blocks], end: Array, nodes: Nodes, problem: Problem
) -> NodeFactors:
    """Factor the slopes in the nodes. Those given lack the distant terms; `end` ends with timing.

    In J the edge has the jump of H for its equation, and the final time is held. With the two the
    other way round, J would be singular wherever the arrival itself coasts.
    """
    if not may_move_last_coast(problem):
        return NodeFactors(factor_chain(start, *blocks, end))
    left, right = map(jnp.asarray, blocks)
    is_edge = (_is_last_edge(problem) & problem.free_time)[:, None]
    has_edge, jump = is_edge.any(), jax.grad(last_jump)(nodes, problem)
    right = right.at[:, LENGTH].set(jnp.where(is_edge, jump[1:], right[:, LENGTH]))
    held = jnp.asarray(end).at[-1].set(jnp.where(has_edge, _TIME_UNIT, end[-1]))
    chain = factor_chain(start, left, right, held)

    edge_time = jnp.pad(is_edge * _TIME_UNIT[None], ((1, 0), (0, 0)))
    timing = jnp.zeros_like(nodes).at[-1].set(end[-1])
    rows = jnp.stack([(own - jump).at[-1, TIME].add(-1.0).ravel() for own in (edge_time, timing)])
    edge_row = jnp.pad((is_edge * np.eye(NODE_WIDTH)[None, LENGTH]).ravel(), (len(start), len(end)))
    columns = jnp.stack([edge_row, jnp.zeros_like(edge_row).at[-1].set(1.0 * has_edge)])
    moves = jax.vmap(solve_chain, (None, 0))(chain, columns)
    (a, b), (c, d) = np.eye(2) + times(rows[None], moves)
    inverse = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    return NodeFactors(chain, rows, (inverse[:, :, None] * moves[None]).sum(axis=1))
