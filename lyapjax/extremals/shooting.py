"""The multiple-shooting equations of the maximum principle, and their linear algebra.

In order: the departure; for each arc, its jump and the rule for its length; the arrival; and the
rules of the ends' parameters.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lyapjax.compiling.arrays import Array, Scalar, Vector
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.extremals.arcs import (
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
    extremal_at,
    fly_arcs,
    primer_at,
)
from lyapjax.extremals.hamiltonian import SMOOTH, TINY, hamiltonian, per_fuel_price
from lyapjax.extremals.problem import Problem, split
from lyapjax.extremals.sliding import Blocks, node_sizes, slid, straightened
from lyapjax.extremals.transversality import cost_gradient, end_points
from lyapjax.models.scales import coarsening, error_sizes, squared_distances
from lyapjax.numerics.block_solve import Chain, factor_chain, solve_chain
from lyapjax.numerics.elimination import eliminator, inner_products, times
from lyapjax.numerics.equations import Equations, probed
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.ode import Flowed
from lyapjax.orbits.propagation import TIGHT

_START_AT_ZERO = np.array([SPENT, TIME, COST])
_DEPARTURE_ROWS = 6 + len(_START_AT_ZERO)
HOPELESS = 0.7  # A node within this many radii of a body's centre fails the solve at once.


def _switches(problem: Problem) -> Bool[Array, " arcs"]:
    """For each node after the first, whether the engine goes on or off there."""
    return jnp.append(problem.mode[1:] != problem.mode[:-1], False)


def _touch_rows(
    later: Nodes, jumps: Float[Array, "3 arcs"], problem: Problem
) -> tuple[Float[Array, "3 arcs"], Vector]:
    """What to add to the `jumps` of q_r, and the rate of the distance, at each closest approach.

    There q_r jumps by η toward the body. Newton's method solves min(η, height) = 0, so the flight
    touches the limit or lets go of it, as it must.
    """
    model, time, (is_first, is_second) = problem.law.model, later[:, TIME], problem.touches

    def centre(time: Vector) -> jax.Array:
        pairs = zip(*model.centres(time), strict=True)
        return jnp.stack([jnp.where(is_first, first, second) for first, second in pairs])

    place, motion = jax.jvp(centre, (time,), (jnp.ones_like(time),))
    offset = later[:, :3].T - place
    distance = jnp.sqrt((offset**2).sum(axis=0))
    outward = offset / distance[None]
    scale, growth = jax.jvp(model.scale, (time,), (jnp.ones_like(time),))
    limit = jnp.where(is_first, problem.limits[0], problem.limits[1]) * (1 - problem.intrusion)
    size = jnp.sqrt((later[:, Q_STATE] ** 2).sum(axis=1) + 1e-18)
    eta, height = (outward * jumps).sum(axis=0), size * (distance * scale / limit - 1)
    amend = jnp.where((is_first | is_second) & (height < eta), height - eta, 0.0)
    climb = (outward * (later[:, 3:6].T - motion)).sum(axis=0) + distance * growth / scale
    return outward * amend[None], climb


def _jumps(nodes: Nodes, out: Flowed, problem: Problem) -> Float[Array, "17 arcs"]:
    """From each later node to the end of its arc, and to that arc's length. NaN if it failed."""
    model, sound = problem.law.model, out.status == AT_END
    squares = squared_distances(out.y, model.centres(out.y[TIME]))
    for square, body in zip(squares, model.bodies(0.0), strict=True):
        sound &= square >= (HOPELESS * body.radius) ** 2
    reached = jnp.concatenate([out.y, nodes[None, :-1, LENGTH]])
    return reached + jnp.where(sound, 0.0, jnp.nan)[None] - nodes[1:].T


def _tolerance(nodes: Nodes, problem: Problem) -> Scalar:
    law = problem.law
    # Near a small body errors are coarse already, and a rough tolerance on top of that is noise.
    coarsest = coarsening(list(node_sizes(*jax.lax.stop_gradient((nodes, law.model))).T)).max()
    # So it is where a rounded throttle switches sharply, since error control underrates that.
    sharpness = jnp.where((law.blend > 0) & (problem.mode[0] == SMOOTH), 1e4, 1.0)
    return jnp.clip(problem.tol / (coarsest**2 * sharpness), jnp.minimum(problem.tol, TIGHT))


def _conditions(jumps: Float[Array, "4 arcs"], later: Nodes, problem: Problem) -> jax.Array:
    """What takes the place of the jumps in the `_ruled` rows."""
    amends, climb = _touch_rows(later, jumps[:3], problem)
    # An arc is as long as the next, unless it ends at a switch, a touch or the wide gap.
    switching = primer_at(later, problem.law) * per_fuel_price(problem.law) - 1
    spacing = jnp.where(_switches(problem), switching, jumps[3])
    spacing = jnp.where(problem.touches.any(axis=0), climb, spacing)
    at_jump = np.arange(1.0, len(later) + 1) == problem.jump_node
    spacing = jnp.where(at_jump, later[:, TIME] - problem.jump_time, spacing)
    return jnp.concatenate([jumps[:3] + amends, spacing[None]])


def _ruled(rows: Array) -> jax.Array:
    """Of an arc's 17 rows, those that may be more than a jump: of q_r, and of its length."""
    return jnp.concatenate([rows[Q_POSITION], rows[LENGTH:]])


def _with_ruled(rows: Array, ruled: Array) -> jax.Array:
    rows = jax.lax.dynamic_update_slice_in_dim(rows, ruled[:3], Q_POSITION.start, 0)
    return jax.lax.dynamic_update_slice_in_dim(rows, ruled[3:], LENGTH, 0)


def _outer(z: Vector) -> Vector:
    """The first node, the last, and the parameters: all that the ends' equations read."""
    nodes, parameters = split(z)
    return jnp.concatenate([nodes[0], nodes[-1], parameters])


def _end_rows(outer: Vector, problem: Problem) -> Vector:
    ((first, last), parameters), rules = split(outer), problem.rules
    ends = end_points(outer, problem)
    final = hamiltonian(last[TIME], extremal_at(last), problem.law, problem.mode[-1])
    final -= (last[Q_STATE] * ends.motion[1]).sum()
    duration = jnp.where(problem.free_time, final, last[TIME] - problem.time)
    slopes, offsets = cost_gradient(outer, ends), parameters - rules.held
    ruled = jnp.where(rules.is_free[:, None], slopes[None], offsets[None])
    rows = [
        first[STATE] - ends.states[0],
        first[_START_AT_ZERO],
        last[STATE] - ends.states[1],
        jnp.stack([last[Q_MASS], duration]),
        (rules.directions * ruled).sum(axis=1),
    ]
    return jnp.concatenate(rows)


def _in_order(ends: Vector, arcs: Float[Array, "17 arcs"]) -> Vector:
    return jnp.concatenate([ends[:_DEPARTURE_ROWS], arcs.T.ravel(), ends[_DEPARTURE_ROWS:]])


def _residual(z: Vector, problem: Problem) -> Vector:
    nodes = split(z)[0]
    starts, tol = nodes[:-1].T, _tolerance(nodes, problem)
    out = fly_arcs(problem.law, starts[POINT], starts[LENGTH], problem.mode, tol)
    jumps = _jumps(nodes, out, problem)
    arcs = _with_ruled(jumps, _conditions(_ruled(jumps), nodes[1:], problem))
    return _in_order(_end_rows(_outer(z), problem), arcs) - problem.gaps


def _scales(z: Vector, problem: Problem) -> tuple[Vector, Vector]:
    nodes, law, rules = split(z)[0], problem.law, problem.rules
    state, count = node_sizes(nodes, law.model), len(nodes)
    costate = jnp.abs(nodes[:, COSTATE]).max() + TINY
    speed, lengths = state[:, -1].mean(), jnp.abs(nodes[:, LENGTH:])

    def columns(*values: Scalar) -> jax.Array:
        return jnp.broadcast_to(
            jnp.stack([jnp.asarray(x, float) for x in values]), (count, len(values))
        )

    # An energy costate is an acceleration; that of fuel or time has no scale but its own.
    is_energy = (law.blend == 0) & (problem.mode[0] == SMOOTH)
    stride = jnp.where(is_energy, jnp.maximum(costate, speed), costate)
    unknown = [state, columns(1, *[stride] * 7, 1, jnp.inf), lengths + 0.01 * lengths.mean()]
    unknowns = [jnp.concatenate(unknown, axis=1).ravel(), *(end.strides for end in problem.ends)]

    # The floors are for a flight so nearly free that its costate is mostly rounding.
    spent = 1e3 * jnp.abs(nodes[:, SPENT]).max() + 1e-4
    cost = 1e3 * jnp.abs(nodes[:, COST]).max() + (1e-6 * speed) ** 2
    time = 1 + jnp.abs(nodes[-1, TIME])
    rest = columns(jnp.minimum(spent, 1.0), *[costate] * 7, time, cost, 1)
    errors = jnp.stack(error_sizes(nodes.T, law.model.centres(nodes[:, TIME])), axis=1)
    arcs = jnp.concatenate([errors, rest], axis=1)
    slopes = costate * jnp.sqrt(
        (end_points(_outer(z), problem).tangents ** 2).sum(axis=(1, 2)) + TINY
    )
    equations = [
        arcs[0, STATE],
        arcs[0, _START_AT_ZERO],
        arcs[1:].ravel(),
        arcs[-1, STATE],
        jnp.stack([costate, jnp.where(problem.free_time, costate * (speed + law.thrust), time)]),
        (jnp.abs(rules.directions) * jnp.where(rules.is_free[:, None], slopes[None], 10.0)).sum(
            axis=1
        ),
    ]
    return jnp.concatenate(unknowns), jnp.concatenate(equations)


class Factors(NamedTuple):
    """The system with held ends, bordered by the ends' n parameters and their rules.

    `moves` is how the nodes follow each parameter, and `border` is the rules' slope in the first
    node and the last. `inverse` solves for the parameters, and `arcs` is each arc's own Jacobian.
    """

    chain: Chain
    moves: Float[Array, "n size"]
    border: Float[Array, "2 n 17"]
    inverse: Float[Array, "n n"]
    arcs: Blocks


def _border_times(border: Float[Array, "2 n 17"], nodes: Vector) -> Vector:
    return times(border[0], nodes[:NODE_WIDTH]) + times(border[1], nodes[-NODE_WIDTH:])


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A free row is on the scale of the cost, and a held one is not; so each is scaled first."""
    if not len(matrix):
        return matrix
    sizes = jnp.abs(matrix).max(axis=1)
    return eliminator(matrix / sizes[:, None]) / sizes[None]


def _linearised_arcs(nodes: Nodes, problem: Problem) -> tuple[Array, Blocks, Blocks]:
    """The arcs' rows, and the slopes of each arc's in its two nodes."""
    count, tol = len(problem.mode), _tolerance(nodes, problem)
    out, flown = arc_jacobians(problem.law, nodes[:-1], problem.mode, tol)
    jumps, eye = _jumps(nodes, out, problem), np.eye(NODE_WIDTH)[..., None].repeat(count, 2)
    conditions, back = jax.vjp(partial(_conditions, problem=problem), _ruled(jumps), nodes[1:])
    in_jumps, in_later = map(stored, jax.vmap(back, out_axes=(1, 0))(eye[:4, :4]))
    left = _with_ruled(flown, inner_products(in_jumps, stored(_ruled(flown))))
    right = _with_ruled(-eye, in_later.swapaxes(1, 2) - inner_products(in_jumps, _ruled(eye)))
    left, right = (stored(slopes.transpose(2, 0, 1)) for slopes in (left, right))
    return _with_ruled(jumps, conditions), left, right


def _linearised(z: Vector, problem: Problem) -> tuple[Vector, Factors]:
    nodes, outer = split(z)[0], _outer(z)
    arcs, left, right = _linearised_arcs(nodes, problem)
    ends, columns = probed(partial(_end_rows, problem=problem), outer, np.eye(len(outer)))
    in_first, in_last, in_parameters = jnp.split(columns.T, [NODE_WIDTH, 2 * NODE_WIDTH], axis=1)
    blocks = straightened(left, right, nodes[1:], problem)
    chain = factor_chain(in_first[:_DEPARTURE_ROWS], *blocks, in_last[_DEPARTURE_ROWS:NODE_WIDTH])

    pulls = jax.vmap(_in_order, (1, None))(in_parameters[:NODE_WIDTH], jnp.zeros_like(arcs))
    moves = jax.vmap(solve_chain, (None, 0))(chain, -pulls)
    border = jnp.stack([in_first[NODE_WIDTH:], in_last[NODE_WIDTH:]])
    reduced = in_parameters[NODE_WIDTH:] + jax.vmap(_border_times, (None, 0), 1)(border, moves)
    factors = Factors(chain, moves, border, _inverse(reduced), left)
    return _in_order(ends, arcs) - problem.gaps, factors


def _solve(factors: Factors, rhs: Vector) -> Vector:
    size = factors.moves.shape[1]
    nodes = solve_chain(factors.chain, rhs[:size])
    parameters = times(factors.inverse, rhs[size:] - _border_times(factors.border, nodes))
    return jnp.concatenate([nodes + times(factors.moves.T, parameters), parameters])


SHOOTING = Equations(_residual, _linearised, _solve, _scales, slid)
