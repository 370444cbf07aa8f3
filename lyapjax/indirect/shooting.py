"""The multiple-shooting equations of the maximum principle, and their linear algebra.

The rows are, in order: the departure; for each arc, its defects and the condition of its junction;
the arrival; and the rules of the parameters.

With held parameters the Jacobian may be singular where the whole is not: one impulse cannot steer
all six states, and a leg of least time cannot be shortened. With impulses or vias the Jacobian, and
not the residual, is therefore that of soft ends. Each may give by δ, at a cost of |δ|²/2ε, which
for a small ε hardly slows Newton's method. With impulses the parameters get a slight stiffness too,
as a transfer between two circles can be turned for nothing.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar, Vector
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.dynamics.scales import coarsening, error_sizes, squared_distances
from lyapjax.indirect.arcs import (
    COST,
    COSTATE,
    LENGTH,
    NODE_WIDTH,
    POINT,
    Q_MASS,
    Q_POSITION,
    Q_STATE,
    SPENT,
    STATE,
    TIME,
    Nodes,
    arc_jacobians,
    fly_arcs,
    phase_point,
)
from lyapjax.indirect.hamiltonian import TINY, hamiltonian
from lyapjax.indirect.junctions import junction_rows
from lyapjax.indirect.last_coast import (
    NodeFactors,
    factor_nodes,
    last_jump,
    may_move_last_coast,
    with_own_time,
)
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.sliding import Blocks, node_sizes, slid, straightened
from lyapjax.indirect.transversality import boundary_gradient, end_points, interior_gradient
from lyapjax.numerics.elimination import eliminator, inner_products, times
from lyapjax.numerics.equations import Equations, directional_derivatives
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.ode import Flowed
from lyapjax.orbits.coasting import TIGHT

_GIVEN_AT_START = np.array([SPENT, TIME, COST])
_DEPARTURE_ROWS = 6 + len(_GIVEN_AT_START)
_SOFTNESS = 1e-9  # The ε of a soft end, with δ in sizes of the state and the cost in speeds.
_STIFFNESS = 1e-6  # With impulses, this share of the cost is added to the Hessian's diagonal.
HOPELESS = 0.7  # A node within this many radii of a body's centre fails the solve at once.


def _defects(nodes: Nodes, out: Flowed, problem: Problem) -> Float[Array, "17 arcs"]:
    """Return the end of each arc, with its length, less the next node. It is NaN if it failed."""
    frame, sound = problem.law.model.frame, out.status == AT_END
    squares = squared_distances(out.y, frame.centres(out.y[TIME]))
    for square, body in zip(squares, frame.bodies(0.0), strict=True):
        sound &= square >= (HOPELESS * body.radius) ** 2
    reached = jnp.concatenate([out.y, nodes[None, :-1, LENGTH]])
    return reached + jnp.where(sound, 0.0, jnp.nan)[None] - nodes[1:].T


def _tolerance(nodes: Nodes, problem: Problem) -> Scalar:
    """Return the integrator's tolerance. A rough one is tightened where it would add noise."""
    law = problem.law
    # Near a small body errors are coarse already, and a rough tolerance on top of that is noise.
    coarsest = coarsening(list(node_sizes(*jax.lax.stop_gradient((nodes, law.model))).T)).max()
    # It is tightened too for a smoothed throttle, whose sharp switches error control underrates.
    sharpness = jnp.where((law.homotopy > 0) & problem.structure.is_smooth, 1e4, 1.0)
    return jnp.clip(problem.tol / (coarsest**2 * sharpness), jnp.minimum(problem.tol, TIGHT))


def _is_soft(problem: Problem) -> bool:
    return bool(problem.law.impulses or problem.vias)


def _softness(nodes: Nodes, problem: Problem) -> Float[Array, "nodes 6"]:
    """Return the compliance ε of a soft end at each node, for each component of the state."""
    sizes = node_sizes(jax.lax.stop_gradient(nodes), problem.law.model)
    return _SOFTNESS * sizes**2 / sizes[:, -1:]


def _at_junctions(
    defects: Array, later: Nodes, problem: Problem, is_soft: bool = False
) -> jax.Array:
    """Return the junctions' equations, from the amended rows of the defects."""
    by_column = dict(zip(problem.amended, defects, strict=True))
    for axis, offset in enumerate(problem.proximal_offsets(later).T):
        by_column[Q_POSITION.start + axis] += problem.proximal.weight * offset
    at = problem.at_junctions(later, by_column)
    return junction_rows(at._replace(softness=_softness(later, problem).T) if is_soft else at)


def _amended(rows: Array, problem: Problem) -> jax.Array:
    return jnp.stack([rows[row] for row in problem.amended])


def _with_amended(rows: Array, amended: Array, problem: Problem) -> jax.Array:
    whole = jnp.asarray(rows)
    for row, own in zip(problem.amended, amended, strict=True):
        whole = jax.lax.dynamic_update_index_in_dim(whole, own, row, 0)
    return whole


def _arc_rows(z: Vector, problem: Problem) -> Float[Array, "17 arcs"]:
    """Fly the arcs, and return their defects with the equations of the junctions among them."""
    nodes, problem = problem.split(z)[0], with_own_time(z, problem.at(z))
    starts, tol = nodes[:-1].T, _tolerance(nodes, problem)
    out = fly_arcs(problem.law, starts[POINT], starts[LENGTH], problem.structure.modes, tol)
    defects = _defects(nodes, out, problem)
    rows = _at_junctions(_amended(defects, problem), nodes[1:], problem)
    return _with_amended(defects, rows, problem)


def _outer(z: Vector, problem: Problem) -> Vector:
    """Return the first node, the last, and the parameters: all that the ends' equations read."""
    nodes, parameters = problem.split(z)
    return jnp.concatenate([nodes[0], nodes[-1], parameters])


def _end_rows(outer: Vector, problem: Problem) -> tuple[Vector, Vector]:
    """Return the 17 boundary conditions, and the ends' part of the cost's gradient in θ."""
    (first, last), problem = problem.split(outer)[0], problem.at(outer)
    ends = end_points(outer, problem)
    final = hamiltonian(last[TIME], phase_point(last), problem.law, problem.structure.modes[-1])
    final -= (last[Q_STATE] * ends.motion[1]).sum()
    timing = jnp.where(problem.free_time, final, last[TIME] - problem.final_time)
    rows = [
        first[STATE] - ends.states[0],
        first[_GIVEN_AT_START] - jnp.array([1 - problem.start_mass, problem.start_time, 0.0]),
        last[STATE] - ends.states[1],
        jnp.stack([last[Q_MASS] + (last[Q_STATE] * ends.by_mass[1]).sum(), timing]),
    ]
    return jnp.concatenate(rows), boundary_gradient(outer, problem, ends)


def _rule_rows(gradient: Array, offsets: Array, problem: Problem) -> jax.Array:
    """Return the rules of θ, from the cost's gradient and θ − held, or from their slopes."""
    _, directions, is_free, *_ = problem.parameters
    free, held = (times(directions[None], x.reshape(len(x), -1).T).T for x in (gradient, offsets))
    return jnp.where(is_free[:, None], free, held).reshape(gradient.shape)


def _in_order(ends: Vector, arcs: Float[Array, "17 arcs"]) -> Vector:
    return jnp.concatenate([ends[:_DEPARTURE_ROWS], arcs.T.ravel(), ends[_DEPARTURE_ROWS:]])


def _whole(z: Vector, problem: Problem, ends: Vector, arcs: Array, gradient: Vector) -> Vector:
    """Return the whole residual, from the rows of the ends and the arcs and the gradient in θ."""
    if may_move_last_coast(problem):
        jump = last_jump(problem.split(z)[0], problem.at(z))
        ends = jnp.asarray(ends).at[-1].add(jnp.where(problem.free_time, -jump, 0.0))
    rows = _in_order(ends, arcs)
    if len(gradient):
        offsets = problem.split(z)[1] - problem.parameters.held
        rows = jnp.concatenate([rows, _rule_rows(gradient, offsets, problem)])
    return rows - problem.defects


def _residual(z: Vector, problem: Problem) -> Vector:
    ends, gradient = _end_rows(_outer(z, problem), problem)
    if named := len(problem.parameters.names):
        gradient = jnp.asarray(gradient).at[-named:].add(interior_gradient(z, problem))
    return _whole(z, problem, ends, _arc_rows(z, problem), gradient)


def _scales(z: Vector, problem: Problem) -> tuple[Vector, Vector]:
    """Return the natural size of each unknown, and that of each residual."""
    nodes, law, rules = problem.split(z)[0], problem.law, problem.parameters
    state, count = node_sizes(nodes, law.model), len(nodes)
    costate = jnp.abs(nodes[:, COSTATE]).max() + TINY
    speed, lengths = state[:, -1].mean(), jnp.abs(nodes[:, LENGTH:])

    def columns(*values: Scalar) -> jax.Array:
        row = jnp.stack([jnp.asarray(x, float) for x in values])
        return jnp.broadcast_to(row, (count, len(values)))

    # An energy costate is an acceleration. That of fuel reaches its weight in any burn.
    is_energy = (law.homotopy == 0) & problem.structure.is_smooth
    stride = jnp.maximum(costate, jnp.where(is_energy, speed, law.fuel_weight))
    unknown = [state, columns(1, *[stride] * 7, 1, jnp.inf), lengths + 0.01 * lengths.mean()]
    unknowns = [
        jnp.concatenate(unknown, axis=1).ravel(),
        *(end.longest_steps for end in problem.ends),
    ]

    # The floors are for a flight so nearly free that its costate is mostly rounding.
    spent = 1e3 * jnp.abs(nodes[:, SPENT]).max() + 1e-4
    cost = 1e3 * jnp.abs(nodes[:, COST]).max() + (1e-6 * speed) ** 2
    time = 1 + jnp.abs(nodes[-1, TIME])
    rest = columns(jnp.minimum(spent, 1.0), *[costate] * 7, time, cost, 1)
    errors = jnp.stack(error_sizes(nodes.T, law.model.frame.centres(nodes[:, TIME])), axis=1)
    arcs = jnp.concatenate([errors, rest], axis=1)
    squares = (end_points(_outer(z, problem), problem).tangents ** 2).sum(axis=(1, 2))
    is_named = np.arange(len(squares)) >= len(squares) - len(rules.names)
    # The floor is for an element on a bound of its range, where its tangent vanishes.
    slopes = costate * jnp.sqrt(
        squares + (1e-3 * state[np.array([0, -1]), 0].min()) ** 2 + is_named
    )
    ruled = jnp.abs(rules.directions) * jnp.where(rules.is_free[:, None], slopes[None], 10.0)
    equations = [
        arcs[0, STATE],
        arcs[0, _GIVEN_AT_START],
        arcs[1:].ravel(),
        arcs[-1, STATE],
        jnp.stack([costate, jnp.where(problem.free_time, costate * (speed + law.thrust), time)]),
        ruled.sum(axis=1),
    ]
    return jnp.concatenate([*unknowns, np.ones(len(rules.names))]), jnp.concatenate(equations)


class Slopes(NamedTuple):
    """The cost's gradient and Hessian in the parameters, and each arc's Jacobian in its node."""

    gradient: Vector
    hessian: Float[Array, "n n"]
    arcs: Blocks


class Factors(NamedTuple):
    """The factors of the system with held parameters, bordered by the n rules of those.

    `moves` is how the nodes follow each parameter, and `border` is the rules' slope in the nodes.
    `inverse` is that of the Schur complement, which solves for the parameters.
    """

    nodes: NodeFactors
    moves: Float[Array, "n size"]
    border: Float[Array, "n size"]
    inverse: Float[Array, "n n"]
    slopes: Slopes


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Invert with each row scaled first: a free row has the scale of the cost, a held one not."""
    sizes = jnp.abs(matrix).max(axis=1)
    return eliminator(matrix / sizes[:, None]) / sizes[None]


def _linearised_arcs(nodes: Nodes, problem: Problem) -> tuple[Array, Blocks, Blocks]:
    """Return the arcs' rows, and the slopes of each arc's rows in its two nodes."""
    tol, n = _tolerance(nodes, problem), len(problem.amended)
    out, flown = arc_jacobians(problem.law, nodes[:-1], problem.structure.modes, tol)
    defects = _defects(nodes, out, problem)
    eye = np.eye(NODE_WIDTH)[..., None].repeat(problem.arcs, 2)
    equations = partial(_at_junctions, problem=problem, is_soft=_is_soft(problem))
    rows, back = jax.vjp(equations, _amended(defects, problem), nodes[1:])
    in_defects, in_later = map(stored, jax.vmap(back, out_axes=(1, 0))(eye[:n, :n]))
    left = _with_amended(
        flown, inner_products(in_defects, stored(_amended(flown, problem))), problem
    )
    direct = in_later.swapaxes(1, 2) - inner_products(in_defects, eye[list(problem.amended)])
    right = _with_amended(-eye, direct, problem)
    left, right = (stored(slopes.transpose(2, 0, 1)) for slopes in (left, right))
    return _with_amended(defects, rows, problem), left, right


def _linearised(z: Vector, problem: Problem) -> tuple[Vector, Factors]:
    """Return the residual and the factors of its Jacobian.

    The nodes are eliminated first, which leaves the cost's reduced Hessian in the parameters.
    """
    (nodes, parameters), outer, problem = problem.split(z), _outer(z, problem), problem.at(z)
    arcs, left, right = _linearised_arcs(nodes, with_own_time(z, problem))
    (ends, gradient), columns = directional_derivatives(
        partial(_end_rows, problem=problem), outer, np.eye(len(outer))
    )
    (in_first, in_last, in_parameters), (by_first, *by_rest) = (
        jnp.split(own.T, [NODE_WIDTH, 2 * NODE_WIDTH], axis=1) for own in columns
    )
    blocks = straightened(left, right, nodes[1:], problem)
    first, last = in_first[:_DEPARTURE_ROWS], in_last[_DEPARTURE_ROWS:]
    if _is_soft(problem):
        outer_softness = _softness(nodes[np.array([0, -1])], problem)
        first = first.at[STATE, Q_STATE].add(-jnp.diag(outer_softness[0]))
        last = last.at[STATE, Q_STATE].add(jnp.diag(outer_softness[1]))
    chain = factor_nodes(first, blocks, last, nodes, problem)
    n, named = len(parameters), len(problem.parameters.names)
    if not n:
        none, empty = jnp.zeros((0, nodes.size)), jnp.zeros((0, 0))
        factors = Factors(chain, none, none, empty, Slopes(gradient, empty, left))
        return _whole(z, problem, ends, arcs, gradient), factors

    # The slopes of the arcs' rows in θ, and those of the cost's gradient in z.
    in_arcs = jnp.zeros((n, *arcs.shape))
    bends = jnp.hstack([by_first, jnp.zeros((n, nodes.size - 2 * NODE_WIDTH)), *by_rest])
    if named:
        probes = np.eye(named, len(z), len(z) - named)
        in_arcs = in_arcs.at[-named:].set(
            directional_derivatives(partial(_arc_rows, problem=problem), z, probes)[1]
        )
        interior, back = jax.vjp(partial(interior_gradient, problem=problem), z)
        gradient = jnp.asarray(gradient).at[-named:].add(interior)
        bends = bends.at[-named:].add(jax.vmap(back)(np.eye(named))[0])

    pulls = jax.vmap(_in_order, (1, 0))(in_parameters, in_arcs)
    moves = jax.vmap(chain.solve)(-pulls)
    hessian = bends[:, nodes.size :] + times(moves[None], bends[:, : nodes.size])
    if problem.law.impulses:
        hessian += _STIFFNESS * jax.lax.stop_gradient(nodes[-1, COST]) * np.eye(n)
    border = _rule_rows(bends[:, : nodes.size], np.zeros((n, nodes.size)), problem)
    inverse = _inverse(_rule_rows(hessian, np.eye(n), problem))
    slopes = Slopes(gradient, (hessian + hessian.T) / 2, left)
    return _whole(z, problem, ends, arcs, gradient), Factors(chain, moves, border, inverse, slopes)


def _solve(factors: Factors, rhs: Vector) -> Vector:
    size = factors.moves.shape[1]
    nodes = factors.nodes.solve(rhs[:size])
    parameters = times(factors.inverse, rhs[size:] - times(factors.border, nodes))
    return jnp.concatenate([nodes + times(factors.moves.T, parameters), parameters])


SHOOTING = Equations(_residual, _linearised, _solve, _scales, slid)
