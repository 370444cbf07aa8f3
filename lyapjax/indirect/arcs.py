"""The nodes of an extremal, and the flight of the arcs between them.

A point is 16 numbers: those of a `PhasePoint`, the time, and the cost so far. A node adds the
length of the arc that follows it, in Sundman time s. The frame's `sundman_factor` is dt/ds, which
is small near a body. The length of an impulse is its Δv.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Flag, Row, Rows, Scalar, Vector
from lyapjax.dynamics.scales import coarsening, state_sizes
from lyapjax.indirect.hamiltonian import (
    OFF,
    TINY,
    ControlLaw,
    PhasePoint,
    extremal_field,
    running_cost,
    switching_function,
    time_rate,
)
from lyapjax.numerics import dop853
from lyapjax.numerics.flow import JACOBIAN_LANES, flow, flow_with_jacobian
from lyapjax.numerics.ode import Flowed, Ode

Points: TypeAlias = Float[Array, "*batch 16"]
Nodes: TypeAlias = Float[Array, "nodes 17"]

# The columns of a node.
STATE, SPENT, COSTATE, TIME, COST, LENGTH = slice(0, 6), 6, slice(7, 14), 14, 15, 16
Q_STATE, Q_POSITION, Q_VELOCITY, Q_MASS = slice(7, 13), slice(7, 10), slice(10, 13), 13
PHASE_POINT, POINT = slice(0, 14), slice(0, 16)
NODE_WIDTH = 17


def phase_point(points: Array) -> PhasePoint:
    """Return the phase point of points or nodes, which may have batch axes before their columns."""
    return PhasePoint.of(points.transpose(-1, *range(points.ndim - 1)))


def switching_at(points: Array, law: ControlLaw) -> Array:
    """Return the switching function σ at points or nodes."""
    return switching_function(points[..., TIME], phase_point(points), law)


def _time_of(rows: Rows, law: ControlLaw) -> Row:
    return rows[TIME] if law.model.depends_on_time else 0.0


def length_factor(time: Row, position: Rows, law: ControlLaw, mode: Row) -> Array:
    """Return the factor from the rates that H gives to those in an arc's length."""
    factor = law.model.frame.sundman_factor(time, position)
    return factor + mode * (1 - factor) if law.impulses else factor


@jax.jit  # Traced once, however many flows use it.
def point_rates(rows: Rows, args: tuple[ControlLaw, Flag], mode: Row) -> list[Row]:
    """Return the rates of a point's 16 rows: in Sundman time, or if `args[1]` is False in time."""
    (law, in_sundman_time), y = args, PhasePoint.of(rows)
    time = _time_of(rows, law)
    rates = extremal_field(time, y, (law, mode))
    factor = jnp.where(in_sundman_time, length_factor(time, y.position, law, mode), 1.0)
    integrands = time_rate(law, mode), running_cost(time, y, rates, law, mode)
    return [factor * rate for rate in (*rates.rows, *integrands)]


def _sizes(rows: Rows, args: tuple[ControlLaw, Flag], mode: Row) -> list[Row]:
    """Return the size of each row of a phase point, to which the tolerance is relative."""
    law, y = args[0], PhasePoint.of(rows)
    costate = jnp.sqrt(sum(row**2 for row in y.costate)) + TINY
    sizes = state_sizes(y.state, law.model.frame.centres(_time_of(rows, law)))
    factor = coarsening(sizes)
    # Where the primer vector nearly vanishes, the rate of this row has all but a corner.
    spent = jnp.minimum(
        1.0, 10 * (costate + law.homotopy * law.thrust * 1e-4) / law.exhaust + y.spent
    )
    return [*(factor * size for size in sizes), spent, *[factor * costate] * 7]


def _step_limits(rows: Rows, args: tuple[ControlLaw, Flag], mode: Row) -> list[Row]:
    (law, in_sundman_time), time = args, _time_of(rows, args[0])
    return [
        limit / jnp.where(in_sundman_time, law.model.frame.sundman_factor(time, rows[:3]), 1.0)
        for limit in law.model.longest_steps(time, rows)
    ]


def extremal_ode(law: ControlLaw) -> Ode:
    """Return the ODE of a point. The cost, and in some models the time, are only its integrals."""
    integrals = 1 if law.model.depends_on_time else 2
    return Ode(
        point_rates,
        _sizes,
        integrals=integrals,
        max_steps=200,
        longest_step=0.6,
        step_limits=_step_limits,
    )


def _filled(starts: Float[Array, "16 n"], *rows: Row) -> list[Array]:
    """Add idle lanes to fill the last vector register. Arcs and nodes then share one trace."""
    count = starts.shape[1]
    idle = -count % JACOBIAN_LANES if count > JACOBIAN_LANES else 0
    starts = jnp.concatenate([starts, jnp.repeat(starts[:, -1:], idle, axis=1)], axis=1)
    return [starts, *(jnp.pad(jnp.full(count, row, float), (0, idle)) for row in rows)]


def rates_at(law: ControlLaw, points: Points, mode: Row) -> Points:
    """Return the rates of points in Sundman time."""
    starts, modes = _filled(points.T, mode)
    rows = tuple(starts[: len(starts) - extremal_ode(law).integrals])
    return jnp.stack(point_rates(rows, (law, True), modes), axis=1)[: len(points)]


def short_coast(law: ControlLaw, points: Points, lengths: Vector) -> Points:
    """Coast from points in one Runge-Kutta step, which is good to about 1e-6 for a length of 1."""
    starts, h, modes = _filled(points.T, lengths, OFF)
    y = (jnp.asarray(starts),)

    def field(y: dop853.Arrays) -> list[list[Row]]:
        return [point_rates(tuple(y[0]), (law, True), modes)]

    (ends,), _ = dop853.step(
        field, y, jnp.asarray(h), dop853.workspace(y), extremal_ode(law).integrals
    )
    return ends.T[: len(points)]


def _whole(out: Flowed, starts: Float[Array, "16 arcs"], flown: int, count: int) -> Flowed:
    """Count the integrals from their starting values, and drop the idle lanes."""
    out = out._replace(y=out.y + jnp.pad(starts[flown:], ((flown, 0), (0, 0))))
    return jax.tree.map(lambda array: array[..., :count], out)


def fly_arcs(
    law: ControlLaw,
    starts: Float[Array, "16 arcs"],
    lengths: Vector,
    mode: Row,
    tol: Scalar,
    in_sundman_time: Flag = True,
) -> Flowed:
    """Fly from points, given as rows, for `lengths` of Sundman time or else of time."""
    ode, count = extremal_ode(law), len(lengths)
    (starts, lengths, modes), flown = _filled(starts, lengths, mode), len(starts) - ode.integrals
    out = flow(ode, starts[:flown], lengths, (law, in_sundman_time), tol, per_lane=(modes,))
    return _whole(out, starts, flown, count)


def arc_jacobians(
    law: ControlLaw, nodes: Nodes, mode: Row, tol: Scalar
) -> tuple[Flowed, Float[Array, "17 17 arcs"]]:
    """Fly the arc from each node, and return the arcs' ends and their Jacobians.

    A Jacobian is that of the arc's end point and its length, in the node at which it starts.
    """
    ode, count = extremal_ode(law), len(nodes)
    starts, lengths, modes = _filled(nodes[:, POINT].T, nodes[:, LENGTH], mode)
    flown = POINT.stop - ode.integrals
    out, slopes = flow_with_jacobian(ode, starts[:flown], lengths, (law, True), tol, None, (modes,))
    rates = jnp.stack(point_rates(tuple(out.y[:flown]), (law, True), modes))
    carried = np.diag(np.arange(NODE_WIDTH) >= flown)[..., None] * np.ones(len(lengths))
    whole = jax.lax.dynamic_update_slice(carried, slopes, (0, 0, 0))
    whole = jax.lax.dynamic_update_slice(whole, rates[:, None], (0, LENGTH, 0))
    return _whole(out, starts, flown, count), whole[..., :count]
