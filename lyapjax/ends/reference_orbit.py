"""Finding the reference orbit of an end on a date, its patch point, and how far it strays."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import (
    Array,
    Flag,
    Scalar,
    State,
    Vector,
    floats,
    replaced,
    select,
)
from lyapjax.compiling.kernels import Kernel
from lyapjax.dynamics.forces.force import Force
from lyapjax.dynamics.model import Model
from lyapjax.ends.minimum_norm import (
    LEAST_NORM,
    MODEL_COAST,
    OUTER_ARCS,
    REVOLUTIONS,
    UNKNOWNS,
    WAIT_ARCS,
    Place,
    ReferenceNodes,
    corrected,
    correction_at,
    outer_nodes,
    reference_of,
)
from lyapjax.ends.multiple_revolutions import deviation_from
from lyapjax.ends.patch_point import PatchPoint, changes_for, near_count, quadratic_through
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.numerics.flow import flow
from lyapjax.numerics.lanes import map_lanes
from lyapjax.numerics.newton import implicit
from lyapjax.numerics.polynomials import hermite
from lyapjax.orbits.coasting import TIGHT

MOST_DEVIATION = 0.1  # The limit on the distance from the periodic orbit, over its largest extent.
WAITS = np.linspace(0, REVOLUTIONS, 15)  # Those among which a search chooses.
_DEVIATION_MARGIN = 0.95  # For the error of the cubics between the nodes, and of their sampling.
_FRACTIONS = np.linspace(0, 1, 5)[:, None, None]


def _strays(end: PeriodicEnd, reference: ReferenceNodes) -> Flag:
    """Return whether the cubic Hermite curves through the nodes come near the limit, or pass it."""
    loop = jax.vmap(end.state, (None, 0))(0.0, np.arange(256)[:, None] / 256)[:, :3]
    start, stop, s = reference.states[None, :-1], reference.states[None, 1:], _FRACTIONS
    (a, b, c, d), dt = hermite(s)[0], jnp.diff(reference.times)[None, :, None]
    path = a * start[..., :3] + c * stop[..., :3] + dt * (b * start[..., 3:] + d * stop[..., 3:])
    path = path.reshape(-1, 1, 3)
    farthest = jnp.sqrt(((path - loop[None]) ** 2).sum(axis=-1).min(axis=1).max())
    return ~(farthest < _DEVIATION_MARGIN * MOST_DEVIATION * jnp.ptp(loop, axis=0).max())


class _Solves(NamedTuple):
    """The state of the loop over `changes_for` a model, which has solved for `number` of them.

    A solve starts from an earlier one's `z`, unless it `is_cold`: it then continues from the CR3BP.
    `offsets` are those of the patch points, and `first` is the reference orbit with no change.
    """

    number: Int[Array, ""]
    is_cold: Flag
    wait: Scalar
    z: Float[Array, "changes size"]
    offsets: Float[Array, "changes 6"]
    first: ReferenceNodes


def _next_solve(place: Place, now: _Solves) -> _Solves:
    """Solve for the next change of phase, time and mass.

    A distant phase that fails is retried cold. If the first fails or strays, its wait is shortened.
    """
    near = near_count(place.model)
    number, is_cold, is_near = now.number, now.is_cold, now.number < near
    problem = correction_at(place, now.wait, jnp.asarray(changes_for(place.model))[number])
    path = corrected(problem, now.z[jnp.where(number <= near, 0, number - 1)], is_cold, is_near)
    # At a distant phase, even a continuation that stopped short is good enough for the series.
    z = jnp.where(is_near & (path.fraction < 1), jnp.nan, path.z)
    reference = outer_nodes(reference_of(z, problem))
    is_too_long = (number == 0) & (now.wait > 0) & _strays(place.end, reference)
    is_done = (is_cold | is_near | (path.fraction == 1)) & ~is_too_long
    offset = reference.states[0] - outer_nodes(problem.orbit).states[0]
    return _Solves(
        number + is_done,
        ~is_done,
        jnp.where(is_too_long, jnp.maximum(now.wait - 2 * WAITS[1], 0.0), now.wait),
        jnp.asarray(now.z).at[number].set(jnp.where(is_too_long, 0.0, z)),
        jnp.asarray(now.offsets).at[number].set(offset),
        select(number == 0, reference, now.first),
    )


def _solves(place: Place, wait: Scalar, is_enough: Callable[[State], Flag]) -> _Solves:
    """Solve at each change, or only at the near ones if the first offset `is_enough`."""
    count, nodes = len(changes_for(place.model)), OUTER_ARCS + 1

    def goes_on(now: _Solves) -> Flag:
        wanted = jnp.where(is_enough(now.offsets[0]), near_count(place.model), count)
        return (now.number < wanted) & jnp.isfinite(now.z[0, 0])

    blanks = jnp.zeros((count, UNKNOWNS)), jnp.zeros((count, 6))
    none = ReferenceNodes(jnp.zeros(nodes), jnp.zeros((nodes, 6)))
    start = _Solves(jnp.array(0), jnp.array(True), jnp.asarray(wait, float), *blanks, none)
    return jax.lax.while_loop(goes_on, partial(_next_solve, place), start)


@Kernel
def reference_orbit_on(place: Place, old: PatchPoint) -> tuple[ReferenceNodes, PatchPoint]:
    """Return the reference orbit that joins the flight at this place, and its patch point.

    Both are NaN if none is found. The patch point keeps the wait of the `old` one, as far as the
    reference orbit then keeps close. It keeps the Fourier series too if that is still accurate,
    which spares the solves at the other phases.
    """
    found = _solves(place, old.wait, partial(old.series_fits, place.phase))
    return found.first, old._replace(wait=found.wait).refitted(place, found.offsets)


@Kernel
def patch_states_by_wait(place: Place) -> tuple[Float[Array, "waits 6"], Vector]:
    """Return for each of `WAITS` the patch point's rough state, and the time that the wait lasts.

    The state is NaN where the reference orbit strays, and from the first that is not found on.
    """

    def longer(z: jax.Array, wait: Array) -> tuple[jax.Array, tuple[State, Array]]:
        problem = correction_at(place, wait, np.zeros(3))
        path = corrected(problem, z, wait == 0, False)
        z = jnp.where(path.fraction == 1, path.z, jnp.nan)
        reference = reference_of(z, problem)
        state = jnp.where(
            _strays(place.end, outer_nodes(reference)), jnp.nan, outer_nodes(reference).states
        )
        return z, (state[0], abs(reference.times[0] - place.time))

    return jax.lax.scan(longer, jnp.zeros(UNKNOWNS), WAITS)[1]


@jax.jit
def quadratic_slope(place: Place, wait: Scalar, change: tuple[Force, ...]) -> Float[Array, "10 6"]:
    """Return how a patch point's quadratic follows this change of the numbers of the forces.

    It comes from the implicit function theorem, at each of the near changes.
    """
    roots = _solves(place, wait, lambda offset: True).z[: near_count(place.model)]

    def patch_state(forces: tuple[Force, ...], z: Vector, shift: Vector) -> State:
        problem = correction_at(place, wait, shift)
        moved = problem._replace(model=replaced(place.model, forces=forces))
        root = implicit(LEAST_NORM, z, LEAST_NORM.linearised(z, problem)[1], moved)
        return reference_of(root, problem).states[WAIT_ARCS]

    def states(forces: tuple[Force, ...]) -> Float[Array, "changes 6"]:
        return jax.vmap(partial(patch_state, forces))(roots, changes_for(place.model)[: len(roots)])

    return quadratic_through(jax.jvp(states, (place.model.forces,), (change,))[1])


def _reference_lanes(args: tuple[Model, Scalar], lengths: Vector, points: Array) -> Array:
    return flow(MODEL_COAST, points, lengths, args, TIGHT).y


def densely_sampled(reference: ReferenceNodes, place: Place) -> ReferenceNodes:
    """Return the reference orbit of a place, sampled finely enough to draw."""
    length = place.direction * REVOLUTIONS / OUTER_ARCS * place.end.span
    lengths = np.tile(np.linspace(0, length, 28), OUTER_ARCS)
    starts = np.repeat(np.column_stack([reference.states, reference.times])[:-1], 28, axis=0)
    points = map_lanes(_reference_lanes, (place.model, floats(place.mass)), lengths, starts)
    return ReferenceNodes(points[:, 6], points[:, :6])


def deviation(reference: ReferenceNodes, place: Place) -> float:
    """Return the greatest distance from the periodic orbit, over that orbit's largest extent."""
    return deviation_from(place.end, densely_sampled(reference, place).states)
