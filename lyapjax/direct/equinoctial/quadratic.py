"""The quadratic subproblem of a spiral, and its solution by a Riccati recursion.

Its solution is a move: the change of the spiral that minimises the quadratic model of the
Lagrangian, and closes every defect to first order.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar, Vector
from lyapjax.compiling.kernels import Kernel
from lyapjax.direct.equinoctial.elements import Chart, Osculating, to_elements
from lyapjax.direct.equinoctial.spiral import Spiral, Task
from lyapjax.direct.equinoctial.steps import (
    COST,
    ELEMENTS,
    LONGITUDE,
    NODE_SIZE,
    SPENT,
    STRETCH,
    TIME,
    Nodes,
    Primers,
    Propagated,
    ThirdBody,
    expand,
    propagate,
    taken,
)
from lyapjax.ends.end import End
from lyapjax.numerics.equations import directional_derivatives
from lyapjax.numerics.riccati import Maps, Matrix, Quadratics, best_chain, cost_to_go

Defects: TypeAlias = Float[np.ndarray, "9 nodes+1"]

_STIFFNESS = 1e8  # The weight of the squared defect at the arrival, over the cost.


class _AtEnd(NamedTuple):
    """An end's elements, with their derivatives in the time and in the end's parameters.

    `hessian` is that of the elements' product with their multipliers.
    """

    elements: Vector
    jacobian: Matrix
    hessian: Matrix


@partial(Kernel, optimise=False)
def _expand_end(end: End, chart: Chart, mu: Scalar, values: Vector, weights: Vector) -> _AtEnd:
    """Expand an end's elements to second order. `values` are the time and its parameters."""

    def elements(values: Vector) -> jax.Array:
        return jnp.stack(to_elements(tuple(end.state(values[0], values[1:])), values[0], chart, mu))

    def with_gradient(values: Vector) -> tuple[jax.Array, jax.Array]:
        out, back = jax.vjp(elements, values)
        return out, back(weights)[0]

    (out, _), (jacobian, hessian) = directional_derivatives(
        with_gradient, values, np.eye(len(values))
    )
    return _AtEnd(out, jacobian.T, hessian)


def _at_ends(task: Task, spiral: Spiral) -> list[_AtEnd]:
    """Return the expansions of the departure and of the arrival."""
    parameters = np.split(spiral.parameters, [task.ends[0].count])
    return [
        _expand_end(
            end,
            taken(spiral.charts, k),
            task.mu,
            np.append(spiral.nodes[TIME, k], own),
            spiral.multipliers[ELEMENTS, k],
        )
        for end, k, own in zip(task.ends, (0, -1), parameters, strict=True)
    ]


def _defects(task: Task, spiral: Spiral, propagated: Propagated, ends: list[_AtEnd]) -> Defects:
    nodes, (first, last) = spiral.nodes, ends
    start = np.append(first.elements, [0.0, 0.0, nodes[STRETCH, 0]])
    time = spiral.time if task.time is None else task.time
    finish = np.concatenate([last.elements, [time], nodes[SPENT:, -1]])
    defects = np.column_stack([start, propagated[:NODE_SIZE], nodes[:, -1]])
    defects -= np.column_stack([nodes, finish])
    defects[LONGITUDE] = (defects[LONGITUDE] + np.pi) % (2 * np.pi) - np.pi
    return defects


def defects_of(task: Task, spiral: Spiral) -> Defects:
    """Return the defects at the departure, at the end of each step, and at the arrival."""
    return _defects(task, spiral, propagate(task.costs, spiral.steps), _at_ends(task, spiral))


def _scalings(spiral: Spiral, mu: float) -> Float[np.ndarray, "nodes 15 9"]:
    """Return a matrix for each node that scales its change. The model holds for changes ≪ 1."""
    nodes, charts = spiral.nodes, spiral.charts
    at, rows = Osculating.of(nodes, charts, mu), np.zeros((nodes.shape[1], 15, NODE_SIZE))
    rows[:, range(NODE_SIZE), range(NODE_SIZE)] = [1, 1, 1, 2, 2, 0.5, 0.5, 1, 1]
    rows[:, 0, 0], rows[:, SPENT, SPENT] = 1 / nodes[0], 1 / (1 - nodes[SPENT])
    rows[:, 1, 1:3] = (np.stack([at.cos, at.sin]) / np.minimum(at.p_over_r, 1)).T
    rows[:, 2, 1:3] = np.stack([-at.sin, at.cos]).T
    # Near the third body, the distance from that is the scale.
    near = np.maximum(np.sqrt(ThirdBody.of(at, nodes[TIME], charts, mu).inverse_square) - 1, 0) / 2
    rows[:, range(NODE_SIZE, 15), range(6)] = near[:, None]
    rows[:, NODE_SIZE, :3] = near[:, None] * (
        rows[:, 0, :3] - (np.array([x / at.p_over_r for x in (0.0, at.cos, at.sin)])).T
    )
    rows[:, -1, TIME] = -near * charts.axes[2, 2]
    return rows


class Move(NamedTuple):
    """A change of each of the spiral's fields of the same name."""

    nodes: Nodes
    primers: Primers
    parameters: Vector
    multipliers: Nodes


class Quadratic(NamedTuple):
    """The quadratic subproblem at a spiral.

    `cost` is that predicted once the defects are closed, and `unit` is its scale. `maps` and
    `hessians` are those of the steps, as `riccati` takes them. `weights` is the curvature of the
    running cost in each primer vector, and `penalties` are what a unit of damping adds.
    """

    task: Task
    cost: float
    unit: float
    defects: Defects
    ends: list[_AtEnd]
    multipliers: Nodes
    maps: Maps
    gradients: Float[Array, "steps 12"]
    hessians: Quadratics
    penalties: Quadratics
    weights: Float[Array, "steps 3 3"]
    scalings: Float[np.ndarray, "nodes 15 9"]

    @property
    def infeasibility(self) -> float:
        """The largest scaled defect, or the share of the cost that the defects could hide."""
        widest = abs(np.einsum("nij,jn->ni", self.scalings, self.defects[:, :-1])).max()
        hidden = abs((self.multipliers * self.defects[:, :-1]).sum(axis=0)).sum() / self.unit
        return float(max(widest, hidden, abs(self.defects[:, -1]).max()))

    def size(self, move: Move) -> tuple[float, float]:
        """Return the root mean square of a move, and its greatest scaled change of a node."""
        thrust = np.einsum("in,nij,jn->", move.primers, self.weights, move.primers) / self.unit
        nodes = np.einsum("nij,jn->ni", self.scalings, move.nodes)
        return float(np.sqrt(thrust + (nodes**2).sum() / len(nodes))), float(abs(nodes).max())


def quadratic_at(task: Task, spiral: Spiral) -> Quadratic:
    """Return the quadratic subproblem at a spiral."""
    multipliers = spiral.multipliers
    propagated, response, jacobian, gradient, hessian = expand(
        task.costs, spiral.steps, multipliers[:, 1:]
    )
    count, ends = len(spiral.lengths), _at_ends(task, spiral)
    defects, scalings = _defects(task, spiral, propagated, ends), _scalings(spiral, task.mu)
    spent = float(propagated[COST].sum())
    cost = spent + (multipliers * defects[:, :-1]).sum() + multipliers[:, -1] @ defects[:, -1]
    unit = spent if spiral.primers.any() else spiral.cost
    weights = (response * (propagated[TIME] - spiral.nodes[TIME, :-1])[None, None]).T

    maps, (hessians, penalties) = np.zeros((count, 10, 13)), np.zeros((2, count, 13, 13))
    maps[:, :-1, :-1], maps[:, -1, -1] = jacobian[:, :NODE_SIZE].T, 1.0
    hessians[:, :-1, :-1], penalties[:, :3, :3] = hessian.T, 0.1 * weights
    penalties[:, 3:-1, 3:-1] = unit / count * scalings[:-1].transpose(0, 2, 1) @ scalings[:-1]
    gradients = (gradient - np.pad(multipliers[:, :-1], ((3, 0), (0, 0)))).T
    steps = maps, gradients, hessians, penalties, weights, scalings
    return Quadratic(task, float(cost), unit, defects, ends, multipliers, *steps)


def _minimised(quadratic: Matrix, count: int) -> tuple[Matrix, Matrix]:
    """Minimise a quadratic form over its first `count` variables.

    Return the matrix that gives those from the others, and the Schur complement. Raise
    `LinAlgError` if there is no minimum.
    """
    np.linalg.cholesky(quadratic[:count, :count])
    gain = -np.linalg.solve(quadratic[:count, :count], quadratic[:count, count:])
    return gain, quadratic[count:, count:] + quadratic[count:, :count] @ gain


def _with_slope(quadratic: Array, slope: Array) -> Array:
    """Add a linear term, in place, to a quadratic form whose last variable is the constant 1."""
    quadratic[..., :-1, -1] += slope
    quadratic[..., -1, :-1] += slope
    return quadratic


def _arrival(model: Quadratic, defect: Vector, damping: float, descends: bool) -> Matrix:
    """Return the terminal cost: a quadratic form in the arrival's parameters and the last node."""
    (_, jacobian, hessian), multiplier = model.ends[1], model.multipliers[:, -1]
    count, is_timed = len(hessian) - 1, model.task.time is not None
    own = np.r_[count + TIME, :count]
    miss = np.eye(TIME + 1, count + NODE_SIZE + 1, count)
    miss[ELEMENTS, own] -= jacobian
    miss[:, -1] = defect[: TIME + 1]
    miss[TIME] *= is_timed
    cost = _STIFFNESS * model.unit * miss.T @ miss
    cost[np.ix_(own, own)] -= hessian
    cost[range(count), range(count)] += 10 * damping * model.unit
    # The defect takes the node's own multiplier, so no slope is left in what the arrival fixes.
    held = multiplier[: TIME + 1].copy()
    held[TIME] += multiplier[ELEMENTS] @ jacobian[:, 0]
    return _with_slope(cost, descends * (held @ miss[:, :-1] - np.pad(multiplier, (count, 0))))


def _departure(
    model: Quadratic, value: Matrix, defect: Vector, damping: float, descends: bool
) -> tuple[Vector, Vector]:
    """Return the best change of the departure's parameters, and that of the first node."""
    (_, jacobian, hessian), count = model.ends[0], len(model.ends[0].hessian) - 1
    node = np.zeros((NODE_SIZE + 1, count + 2))
    node[ELEMENTS, :count], node[STRETCH, count], node[:, -1] = jacobian[:, 1:], 1, [*defect, 1]
    cost: Matrix = node.T @ value @ node
    cost[:count, :count] += hessian[1:, 1:] + 10 * damping * model.unit * np.eye(count)
    cost = _with_slope(cost, descends * model.multipliers[:, 0] @ node[:-1, :-1])
    best = _minimised(cost, count + 1)[0][:, 0]
    return best[:count], node @ np.append(best, 1)


def best_move(model: Quadratic, damping: float, defects: Defects | None = None) -> Move | None:
    """Return the move to the minimum of the damped model, or None if it has no minimum.

    With `defects`, return instead the least move that closes those.
    """
    descends, defects = defects is None, model.defects if defects is None else defects
    maps = model.maps.copy()
    maps[:, :-1, -1] = defects[:, 1:-1].T
    costs = _with_slope(model.hessians + damping * model.penalties, descends * model.gradients)
    try:
        arrival = _arrival(model, defects[:, -1], damping, descends)
        gain, last = _minimised(arrival, model.task.ends[1].count)
        value, blocks = cost_to_go(last, maps, costs)
        parameters, first = _departure(model, value, defects[:, 0], damping, descends)
    except np.linalg.LinAlgError:
        return None
    primers, nodes, multipliers = best_chain(first, blocks, len(maps))
    return Move(
        np.column_stack([first, nodes])[:-1],
        primers,
        np.append(parameters, gain @ nodes[:, -1]),
        np.column_stack([value @ first, multipliers])[:-1],
    )
