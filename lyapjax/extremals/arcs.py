"""The nodes of an extremal, and the flight of the arcs between them.

A point is 16 numbers: those of an `Extremal`, the time, and the cost so far. A node adds the
length of the arc that follows it, in regularised time.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Flag, Row, Rows, Scalar, Vector
from lyapjax.extremals.hamiltonian import TINY, Extremal, Law, extremal_field, primer, running_cost
from lyapjax.models.scales import coarsening, state_sizes
from lyapjax.numerics.flow import JACOBIAN_LANES, flow
from lyapjax.numerics.ode import Flowed, Ode

Points: TypeAlias = Float[Array, "*batch 16"]
Nodes: TypeAlias = Float[Array, "nodes 17"]

# The columns of a node.
STATE, SPENT, COSTATE, TIME, COST, LENGTH = slice(0, 6), 6, slice(7, 14), 14, 15, 16
Q_STATE, Q_POSITION, Q_VELOCITY, Q_MASS = slice(7, 13), slice(7, 10), slice(10, 13), 13
EXTREMAL, POINT = slice(0, 14), slice(0, 16)
NODE_WIDTH = 17


def extremal_at(points: Array) -> Extremal:
    """Of points or nodes, with any batch axes before their columns."""
    return Extremal.of(points.transpose(-1, *range(points.ndim - 1)))


def primer_at(points: Array, law: Law) -> Array:
    return primer(points[..., TIME], extremal_at(points), law)


def _time_of(rows: Rows, law: Law) -> Row:
    return rows[TIME] if law.model.depends_on_time else 0.0


@jax.jit  # Traced once, however many flows use it.
def point_rates(rows: Rows, args: tuple[Law, Flag], mode: Row) -> list[Row]:
    """The rates of a point's 16 rows: in regularised time, or if `args[1]` is False in time."""
    (law, regularised), y = args, Extremal.of(rows)
    time = _time_of(rows, law)
    rates = extremal_field(time, y, (law, mode))
    pace = jnp.where(regularised, law.model.pace(time, y.position), 1.0)
    return [pace * rate for rate in (*rates.rows, 1.0, running_cost(time, y, rates, law, mode))]


def _sizes(rows: Rows, args: tuple[Law, Flag], mode: Row) -> list[Row]:
    law, y = args[0], Extremal.of(rows)
    costate = jnp.sqrt(sum(row**2 for row in y.costate)) + TINY
    sizes = state_sizes(y.state, law.model.centres(_time_of(rows, law)))
    factor = coarsening(sizes)
    # Where the primer vector nearly vanishes, the rate of this row has all but a corner.
    spent = jnp.minimum(1.0, 10 * (costate + law.blend * law.thrust * 1e-4) / law.exhaust + y.spent)
    return [*(factor * size for size in sizes), spent, *[factor * costate] * 7]


def extremal_ode(law: Law) -> Ode:
    """No rate depends on the cost, nor in some models on the time. Those are only integrals."""
    integrals = 1 if law.model.depends_on_time else 2
    return Ode(point_rates, _sizes, integrals=integrals, max_steps=200, longest_step=0.6)


def fly_arcs(
    law: Law,
    starts: Float[Array, "16 arcs"],
    lengths: Vector,
    mode: Row,
    tol: Scalar,
    regularised: Flag = True,
) -> Flowed:
    """Fly from points, given as rows, for `lengths` of regularised time or else of time."""
    ode, count = extremal_ode(law), len(lengths)
    # Idle lanes fill the last vector register.
    idle = -count % JACOBIAN_LANES if count > JACOBIAN_LANES else 0
    starts = jnp.concatenate([starts, jnp.repeat(starts[:, -1:], idle, axis=1)], axis=1)
    lengths, modes = (jnp.pad(jnp.broadcast_to(x, count), (0, idle)) for x in (lengths, mode))
    flown = len(starts) - ode.integrals
    out = flow(ode, starts[:flown], lengths, (law, regularised), tol, per_lane=(modes,))
    out = out._replace(y=out.y + jnp.pad(starts[flown:], ((flown, 0), (0, 0))))
    return jax.tree.map(lambda array: array[..., :count], out)
