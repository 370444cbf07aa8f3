"""The multiple-shooting equations of the maximum principle, for every objective and kind of end.

A node holds an extremal's 14 rows, the time, the cost so far, and the length of the arc that
follows, in regularised time. The unknowns are all nodes, then the phases of the two ends.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lyapjax.arrays import AnyArray
from lyapjax.fusion import shared
from lyapjax.model import dynamics
from lyapjax.numerics.chain import Chain, factor_chain, solve_chain
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.flow import flow
from lyapjax.numerics.newton import Equations, Vector
from lyapjax.orbits.coast import TIGHT
from lyapjax.orbits.correction import residual_sizes, unknown_sizes
from lyapjax.orbits.orbit import NODES
from lyapjax.transfers.hamiltonian import (
    COAST,
    EXTREMAL,
    SMOOTH,
    TINY,
    Law,
    hamiltonian,
    per_fuel_price,
    primer,
)

SPENT, TIME, COST, LENGTH, WIDTH = 6, 14, 15, 16, 17
COSTATE = slice(7, 14)
START_ROWS = 9
ROUGH = 1e-8  # The integration tolerance for what serves only as a guess.


class Ends(NamedTuple):
    """The departure and the arrival, as the nodes and spans of two loops.

    A fixed state is a loop of no span. The phases θ, in turns, obey
    `pin @ (θ − held) + release @ (∂cost/∂θ) = 0`: each direction is held, or is at transversality.
    """

    nodes: Float[AnyArray, "2 32 6"]
    span: Float[AnyArray, " 2"]
    held: Float[AnyArray, " 2"]
    pin: Float[AnyArray, "2 2"]
    release: Float[AnyArray, "2 2"]


class Problem(NamedTuple):
    """`mode` is each arc's throttle; where it changes, the primer equals the fuel price.

    With `free_time` the Hamiltonian is zero and `time` is ignored. `gaps` is subtracted from the
    residual: a guess solves the problem that has its own gaps, and continuation then closes them.
    A wide gap must stay at one time, or that problem is no optimal control problem; so node number
    `jump_node`, unless that is 0, stays at `jump_time`. A node within `keep_out` of the secondary
    fails the solve, which ends a hopeless dive early.
    """

    law: Law
    ends: Ends
    time: Any
    free_time: Bool[AnyArray, ""]
    mode: Float[AnyArray, " arcs"]
    gaps: Float[AnyArray, " n"]
    jump_node: Any = 0.0
    jump_time: Any = 0.0
    tol: Any = TIGHT
    keep_out: Any = 0.0


def split(z: Any) -> tuple[Any, Any]:
    """The nodes and the two phases."""
    return z[:-2].reshape(-1, WIDTH), z[-2:]


def _end_tangents(nodes: Any, problem: Problem) -> Any:
    """∂x/∂θ at both ends."""
    states, mu = nodes[np.array([0, -1]), :6].T, problem.law.mu
    rates = jnp.stack(dynamics.drift(states, mu), axis=1)
    return rates * (problem.ends.span * dynamics.pace(states, mu))[:, None]


def phase_gradient(z: Vector, problem: Problem) -> Float[Array, " 2"]:
    """∂cost/∂θ along a family of solutions with fixed ends."""
    nodes, _ = split(z)
    products = (nodes[np.array([0, -1]), 7:13] * _end_tangents(nodes, problem)).sum(axis=1)
    return products * np.array([-1.0, 1.0])


def _switches(problem: Problem) -> Any:
    """For each node after the first, whether the engine goes on or off there."""
    return jnp.append(problem.mode[1:] != problem.mode[:-1], False)


def _residual(z: Vector, problem: Problem) -> Vector:
    (nodes, phases), (law, ends, *_) = split(z), problem
    # The two points on the orbits ride along as coasting lanes, so there is one flow to compile.
    nearest = jax.lax.stop_gradient(jnp.round(phases * NODES))
    anchors = jnp.asarray(ends.nodes)[np.arange(2), nearest.astype(int) % NODES]
    starts = jnp.concatenate([nodes[:-1, :TIME], jnp.pad(anchors, ((0, 0), (0, 8)))])
    lengths = jnp.concatenate([nodes[:-1, LENGTH], (phases - nearest / NODES) * ends.span])
    mode = jnp.concatenate([problem.mode, jnp.full(2, COAST)])
    out = flow(EXTREMAL, starts.T, lengths, (law, mode, True), problem.tol)
    clear = dynamics.squared_distances(out.y, law.mu)[1] >= problem.keep_out**2
    # A failed arc spoils the residual. Adding NaN, and not selecting it, spares the Jacobian work.
    reached = shared(out.y + jnp.where((out.status == AT_END) & clear, 0.0, jnp.nan)[None])
    arrived, (departure, arrival) = reached[:, :-2], reached[:6, -2:].T

    first, last = nodes[0], nodes[-1]
    later = nodes[1:].T
    steps = later - nodes[:-1].T
    jumps = arrived - jnp.concatenate([later[:TIME], steps[TIME:LENGTH]])
    switching = primer(later, law) * per_fuel_price(law) - 1
    spacing = jnp.where(_switches(problem), switching, steps[LENGTH])
    at_jump = np.arange(1.0, len(nodes)) == problem.jump_node
    spacing = jnp.where(at_jump, later[TIME] - problem.jump_time, spacing)
    duration = jnp.where(
        problem.free_time, hamiltonian(last, law, problem.mode[-1]), last[TIME] - problem.time
    )
    rows = [
        first[:6] - departure,
        first[np.array([SPENT, TIME, COST])],
        shared(jnp.concatenate([jumps, shared(spacing)[None]])).T.ravel(),
        last[:6] - arrival,
        jnp.stack([last[13], duration]),
        ends.pin @ (phases - ends.held) + ends.release @ phase_gradient(z, problem),
    ]
    return jnp.concatenate(rows) - problem.gaps


def _scales(z: Vector, problem: Problem) -> tuple[Vector, Vector]:
    (nodes, _), (law, ends, *_) = split(z), problem
    state, count = unknown_sizes(nodes, law.mu), len(nodes)
    costate = jnp.abs(nodes[:, COSTATE]).max() + TINY
    speed, lengths = state[:, 3].mean(), jnp.abs(nodes[:, LENGTH:])

    def columns(*values: Any) -> Any:
        return jnp.broadcast_to(
            jnp.stack([jnp.asarray(x, float) for x in values]), (count, len(values))
        )

    # An energy costate is an acceleration; that of fuel or time has no scale but its own.
    is_energy = (law.blend == 0) & (problem.mode[0] == SMOOTH)
    stride = jnp.where(is_energy, jnp.maximum(costate, speed), costate)
    unknown = [state, columns(1, *[stride] * 7, 1, jnp.inf), lengths + 0.01 * lengths.mean()]
    phase = 2 / jnp.maximum(ends.span, 1.0)

    # The floors are for a flight so nearly free that its costate is mostly rounding.
    spent = 1e3 * jnp.abs(nodes[:, SPENT]).max() + 1e-4
    cost = 1e3 * jnp.abs(nodes[:, COST]).max() + (1e-6 * speed) ** 2
    time = 1 + jnp.abs(nodes[-1, TIME])
    rest = columns(jnp.minimum(spent, 1.0), *[costate] * 7, time, cost, 1)
    arcs = jnp.concatenate([residual_sizes(nodes, law.mu), rest], axis=1)
    tangents = costate * jnp.linalg.norm(_end_tangents(nodes, problem), axis=1)
    equation = [
        arcs[0, np.array([0, 1, 2, 3, 4, 5, SPENT, TIME, COST])],
        arcs[1:].ravel(),
        arcs[-1, :6],
        jnp.stack([costate, jnp.where(problem.free_time, costate * (speed + law.thrust), time)]),
        10 * jnp.abs(ends.pin).sum(axis=1) + jnp.abs(ends.release) @ tangents,
    ]
    return jnp.append(jnp.concatenate(unknown, axis=1), phase), jnp.concatenate(equation)


class Factors(NamedTuple):
    """The fixed-ends system, bordered by the two phases and their equations.

    `moves` is how the nodes follow each phase, and `arcs` is each arc's own Jacobian.
    """

    chain: Chain
    moves: Float[Array, "2 size"]
    border: Float[Array, "2 2 17"]
    inverse: Float[Array, "2 2"]
    arcs: Float[Array, "arcs 17 17"]


def _border_times(border: Any, nodes: Any) -> Any:
    return border[0] @ nodes[:WIDTH] + border[1] @ nodes[-WIDTH:]


def _colours(arcs: int) -> Any:
    """Nodes of one colour share no equation."""
    return np.append(np.arange(arcs) % 2, 2)


def _probes(size: int) -> Any:
    """One for each colour and row, and one for each phase: 53 for any number of arcs."""
    probes = np.zeros((3 * WIDTH + 2, size))
    probes[:-2, :-2] = np.kron(np.eye(3)[:, _colours(size // WIDTH - 1)], np.eye(WIDTH))
    probes[-2:, -2:] = np.eye(2)
    return probes


def _factor(products: Any, z: Vector, problem: Problem) -> Factors:
    count = len(problem.mode)
    colours = _colours(count)
    by_colour = products[:-2].reshape(3, WIDTH, -1).transpose(0, 2, 1)
    finish = START_ROWS + count * WIDTH
    middle = by_colour[:, START_ROWS:finish].reshape(3, count, WIDTH, WIDTH)
    left, right = middle[colours[:-1], np.arange(count)], middle[colours[1:], np.arange(count)]
    chain = factor_chain(by_colour[0, :START_ROWS], left, right, by_colour[2, finish:-2])

    moves = jax.vmap(solve_chain, (None, 0))(chain, -products[-2:, :-2])
    border = by_colour[::2, -2:]
    (a, c), (b, d) = products[-2:, -2:] + jax.vmap(_border_times, (None, 0))(border, moves)
    return Factors(chain, moves, border, jnp.array([[d, -b], [-c, a]]) / (a * d - b * c), left)


def _solve(factors: Factors, rhs: Vector) -> Vector:
    nodes = solve_chain(factors.chain, rhs[:-2])
    phases = factors.inverse @ (rhs[-2:] - _border_times(factors.border, nodes))
    return jnp.concatenate([nodes + phases @ factors.moves, phases])


def _move(z: Vector, step: Vector, problem: Problem) -> Vector:
    """Take the part of each node's step that lies along the trajectory by coasting along it.

    Most of a step only slides the nodes. Taken in a straight line, that throws them off a close
    pass, and Newton's method converges from a region several times smaller.
    """
    (nodes, _), (steps, _), (moved, phases) = split(z), split(step), split(z + step)
    args = problem.law, COAST, True
    rates = jnp.stack(EXTREMAL.field(tuple(nodes[:, :TIME].T), args), axis=1)
    along = rates[:, :6] / unknown_sizes(nodes, problem.law.mu) ** 2
    slide = (along * steps[:, :6]).sum(axis=1) / ((along * rates[:, :6]).sum(axis=1) + 1e-3)
    slide = jnp.clip(slide, -1.0, 1.0)
    across = moved[:, :LENGTH] - slide[:, None] * rates
    # One more lane makes the count a multiple of the vector width.
    lanes = np.append(np.arange(len(nodes)), 0)
    slid = flow(EXTREMAL, across[lanes, :TIME].T, slide[lanes], args, 1e-7).y.T[:-1]
    parts = slid[:, :TIME], slid[:, TIME:] + across[:, TIME:], moved[:, LENGTH:]
    return jnp.append(jnp.concatenate(parts, axis=1), phases)


SHOOTING = Equations(_residual, _probes, _factor, _solve, _scales, _move)


def between(start: Problem, target: Problem, fraction: Any) -> Problem:
    """Scales move geometrically and the rest linearly. Choices are those of the target."""

    def linear(a: Any, b: Any) -> Any:
        return b + (1 - fraction) * (a - b)

    def geometric(a: Any, b: Any) -> Any:
        return jnp.where(
            a * b > 0, b * (a / jnp.where(a * b > 0, b, 1.0)) ** (1 - fraction), linear(a, b)
        )

    law = jax.tree.map(geometric, start.law, target.law)
    ends = jax.tree.map(linear, start.ends, target.ends)
    ends = ends._replace(pin=target.ends.pin, release=target.ends.release)
    return target._replace(
        law=law._replace(blend=linear(start.law.blend, target.law.blend)),
        ends=ends,
        time=linear(start.time, target.time),
        gaps=linear(start.gaps, target.gaps),
        tol=jnp.where(fraction < 1, ROUGH, target.tol),
    )
