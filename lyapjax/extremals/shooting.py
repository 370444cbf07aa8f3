"""The multiple-shooting equations of the maximum principle, and their linear algebra.

In order: the departure; for each arc, its jump and the rule for its length; the arrival; and the
rules of the ends' parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from lyapjax.compiling.arrays import Array, Scalar, Vector
from lyapjax.compiling.workarounds.fusion import shared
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
from lyapjax.numerics.elimination import eliminator
from lyapjax.numerics.equations import Equations
from lyapjax.numerics.events import AT_END
from lyapjax.orbits.propagation import TIGHT

_START_AT_ZERO = np.array([SPENT, TIME, COST])
_DEPARTURE_ROWS = 6 + len(_START_AT_ZERO)
_ARRIVAL_ROWS = NODE_WIDTH - _DEPARTURE_ROWS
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
    outward = shared(offset / distance[None])
    scale, growth = jax.jvp(model.scale, (time,), (jnp.ones_like(time),))
    limit = jnp.where(is_first, problem.limits[0], problem.limits[1]) * (1 - problem.intrusion)
    size = jnp.sqrt((later[:, Q_STATE] ** 2).sum(axis=1) + 1e-18)
    eta, height = (outward * jumps).sum(axis=0), size * (distance * scale / limit - 1)
    amend = shared(jnp.where((is_first | is_second) & (height < eta), height - eta, 0.0))
    climb = (outward * (later[:, 3:6].T - motion)).sum(axis=0) + distance * growth / scale
    return outward * amend[None], climb


def _residual(z: Vector, problem: Problem) -> Vector:
    (nodes, parameters), law, rules = split(z), problem.law, problem.rules
    first, last, earlier, later = nodes[0], nodes[-1], nodes[:-1], nodes[1:]
    # Near a small body errors are coarse already, and a rough tolerance on top of that is noise.
    coarsest = coarsening(list(node_sizes(*jax.lax.stop_gradient((nodes, law.model))).T)).max()
    # So it is where a rounded throttle switches sharply, since error control underrates that.
    sharpness = jnp.where((law.blend > 0) & (problem.mode[0] == SMOOTH), 1e4, 1.0)
    tol = jnp.clip(problem.tol / (coarsest**2 * sharpness), jnp.minimum(problem.tol, TIGHT))
    out = fly_arcs(law, earlier[:, POINT].T, earlier[:, LENGTH], problem.mode, tol)
    sound = out.status == AT_END
    squares = squared_distances(out.y, law.model.centres(out.y[TIME]))
    for square, body in zip(squares, law.model.bodies(0.0), strict=True):
        sound &= square >= (HOPELESS * body.radius) ** 2
    # A failed arc spoils the residual. Adding NaN, and not selecting it, spares the Jacobian work.
    jumps = shared(out.y + jnp.where(sound, 0.0, jnp.nan)[None]) - later[:, POINT].T
    amends, climb = _touch_rows(later, jumps[Q_POSITION], problem)
    jumps = jumps.at[Q_POSITION].add(amends)

    # An arc is as long as the next, unless it ends at a switch, a touch or the wide gap.
    switching = primer_at(later, law) * per_fuel_price(law) - 1
    spacing = jnp.where(_switches(problem), switching, later[:, LENGTH] - earlier[:, LENGTH])
    spacing = jnp.where(problem.touches.any(axis=0), climb, spacing)
    at_jump = np.arange(1.0, len(nodes)) == problem.jump_node
    spacing = jnp.where(at_jump, later[:, TIME] - problem.jump_time, spacing)

    ends = end_points(z, problem)
    final = hamiltonian(last[TIME], extremal_at(last), law, problem.mode[-1])
    final -= (last[Q_STATE] * ends.motion[1]).sum()
    duration = jnp.where(problem.free_time, final, last[TIME] - problem.time)
    slopes, offsets = cost_gradient(z, ends), parameters - rules.held
    ruled = jnp.where(rules.is_free[:, None], slopes[None], offsets[None])
    rows = [
        first[STATE] - ends.states[0],
        first[_START_AT_ZERO],
        shared(jnp.concatenate([jumps, shared(spacing)[None]])).T.ravel(),
        last[STATE] - ends.states[1],
        jnp.stack([last[Q_MASS], duration]),
        (rules.directions * ruled).sum(axis=1),
    ]
    return jnp.concatenate(rows) - problem.gaps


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
    slopes = costate * jnp.sqrt((end_points(z, problem).tangents ** 2).sum(axis=(1, 2)) + TINY)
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
    return border[0] @ nodes[:NODE_WIDTH] + border[1] @ nodes[-NODE_WIDTH:]


def _colours(arcs: int) -> Int[np.ndarray, " nodes"]:
    """Nodes of one colour share no equation."""
    return np.append(np.arange(arcs) % 2, 2)


def _probes(size: int, problem: Problem) -> Float[np.ndarray, "probes size"]:
    """One for each colour and column, and one for each parameter, for any number of arcs."""
    nodes, n = divmod(size, NODE_WIDTH)
    by_colour = np.kron(np.eye(3)[:, _colours(nodes - 1)], np.eye(NODE_WIDTH))
    return np.concatenate([np.pad(by_colour, ((0, 0), (0, n))), np.eye(n, size, size - n)])


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A free row is on the scale of the cost, and a held one is not; so each is scaled first."""
    if not len(matrix):
        return matrix
    sizes = jnp.abs(matrix).max(axis=1)
    return eliminator(matrix / sizes[:, None]) / sizes[None]


def _factor(products: Float[jax.Array, "probes size"], z: Vector, problem: Problem) -> Factors:
    count, size = len(problem.mode), split(z)[0].size
    colours, by_parameter = _colours(count), products[3 * NODE_WIDTH :]
    by_colour = products[: 3 * NODE_WIDTH].reshape(3, NODE_WIDTH, -1).transpose(0, 2, 1)
    finish = size - _ARRIVAL_ROWS
    middle = by_colour[:, _DEPARTURE_ROWS:finish].reshape(3, count, NODE_WIDTH, NODE_WIDTH)
    left, right = middle[colours[:-1], np.arange(count)], middle[colours[1:], np.arange(count)]
    blocks = straightened(left, right, split(z)[0][1:], problem)
    chain = factor_chain(by_colour[0, :_DEPARTURE_ROWS], *blocks, by_colour[2, finish:size])

    moves = jax.vmap(solve_chain, (None, 0))(chain, -by_parameter[:, :size])
    border = by_colour[::2, size:]
    reduced = by_parameter[:, size:] + jax.vmap(_border_times, (None, 0))(border, moves)
    return Factors(chain, moves, border, _inverse(reduced.T), left)


def _solve(factors: Factors, rhs: Vector) -> Vector:
    size = factors.moves.shape[1]
    nodes = solve_chain(factors.chain, rhs[:size])
    parameters = factors.inverse @ (rhs[size:] - _border_times(factors.border, nodes))
    return jnp.concatenate([nodes + parameters @ factors.moves, parameters])


SHOOTING = Equations(_residual, _probes, _factor, _solve, _scales, slid)
