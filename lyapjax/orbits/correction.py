"""Correcting a guess to a periodic orbit, by multiple shooting in regularised time.

The unknowns are the nodes, the span, and a slack. The Jacobi integral makes one closure equation
redundant; the slack opens the loop along the integral's gradient, and so is zero at a solution.
"""

from functools import cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from lyapjax.compiling.arrays import (
    Array,
    Flag,
    Scalar,
    State,
    Vector,
    floats,
    frozen,
    interpolated,
    is_traced,
    select,
    to_jax,
)
from lyapjax.compiling.kernels import Kernel
from lyapjax.errors import InputError, SolveError
from lyapjax.models import names, three_body
from lyapjax.models.arguments import as_states, checked, expect
from lyapjax.models.scales import error_sizes, state_sizes
from lyapjax.models.system import System
from lyapjax.numerics.continuation import Plan, follow
from lyapjax.numerics.equations import Equations, Stopping, dense_equations
from lyapjax.numerics.flow import flow
from lyapjax.numerics.newton import implicit, newton
from lyapjax.orbits.orbit import NODES, Loop, Orbit, compose, size_of, transitions
from lyapjax.orbits.propagation import REGULARISED_COAST, TIGHT, transport

Nodes: TypeAlias = Float[Array, "nodes 6"]

HALF = NODES // 2
MIRROR = np.array([1.0, -1, 1, -1, 1, -1])  # In the x-z plane, with time reversed.
_OFF_MIRROR = np.array([1, 3, 5])
_LEAST_SHRINK = 1e-4  # An orbit that shrinks or flattens to less than this has left its family.


def _unknown_sizes(nodes: Nodes, mu: Scalar) -> Nodes:
    """The size of each component of each node. It shrinks near a body, as errors must."""
    return jnp.stack(state_sizes(nodes.T, three_body.centres(mu)), axis=1)


def _residual_sizes(nodes: Nodes, mu: Scalar) -> Nodes:
    return jnp.stack(error_sizes(nodes.T, three_body.centres(mu)), axis=1)


def _next_nodes(nodes: Nodes, arc_span: Scalar, mu: Scalar) -> tuple[Nodes, Vector]:
    out = flow(REGULARISED_COAST, nodes.T, jnp.full(len(nodes), arc_span), mu, TIGHT)
    return out.y[:6].T, out.y[6]


# Symmetric orbits: half a turn, from one perpendicular crossing of y = 0 to the next.
# The unknowns are 17 nodes, the 16 times between them, and the span.


def split_half(z: Vector) -> tuple[Nodes, Vector, Array]:
    return z[: 6 * HALF + 6].reshape(-1, 6), z[6 * HALF + 6 : -1], z[-1]


def _half_residual(z: Vector, args: tuple[Scalar, Vector, Vector]) -> Vector:
    mu, normal, point = args
    nodes, durations, span = split_half(z)
    ends, times = _next_nodes(nodes[:-1], span / NODES, mu)
    crossings = nodes[0, _OFF_MIRROR], nodes[-1, _OFF_MIRROR]
    plane = (normal @ (z - point))[None]
    return jnp.concatenate([(ends - nodes[1:]).ravel(), times - durations, *crossings, plane])


def _half_scales(z: Vector, args: tuple[Scalar, Vector, Vector]) -> tuple[Vector, Vector]:
    nodes, _, span = split_half(z)
    sizes, ones = _unknown_sizes(nodes, args[0]), jnp.ones(HALF)
    unknowns = jnp.concatenate([sizes.ravel(), ones, span[None]])
    crossings = sizes[0, _OFF_MIRROR], sizes[-1, _OFF_MIRROR]
    jumps = _residual_sizes(nodes[1:], args[0])
    return unknowns, jnp.concatenate([jumps.ravel(), ones, *crossings, 1e3 * ones[:1]])


_SYMMETRIC = dense_equations(_half_residual, _half_scales)


@Kernel
def correct_half(
    guess: Vector, mu: Scalar, normal: Vector
) -> tuple[Vector, Scalar, Int[Array, ""]]:
    """The symmetric orbit in the plane through `guess`; its residual; the iterations used."""
    root = newton(_SYMMETRIC, guess, (mu, normal, guess), Stopping(aim=3e-13, enough=1e-11))
    return root.z, jnp.where(root.converged, 0.0, root.error), root.iterations


def whole_loop(half: Vector) -> Loop:
    nodes, durations, span = split_half(half)
    nodes = nodes.copy()
    nodes[::HALF, _OFF_MIRROR] = 0.0
    times = np.cumsum(np.concatenate([[0.0], durations, durations[::-1]]))
    return Loop(np.concatenate([nodes, MIRROR * nodes[-2:0:-1]]), times, span)


# Any orbit: a whole turn. The unknowns are 32 nodes, 32 times, the span and the slack.


class _Wanted(NamedTuple):
    """The orbit of this size whose first node is level with `anchor`, along the flow."""

    system: System
    anchor: Vector
    size: Array


def _as_loop(z: Vector) -> Loop:
    times = jnp.concatenate([jnp.zeros(1), jnp.cumsum(z[6 * NODES : -2])])
    return Loop(z[: 6 * NODES].reshape(NODES, 6), times, z[-2])


def _as_unknowns(loop: Loop) -> Vector:
    return jnp.concatenate(
        [loop.nodes.ravel(), jnp.diff(loop.times), loop.span[None], jnp.zeros(1)]
    )


def _whole_residual(key: str | None, z: Vector, wanted: _Wanted) -> Vector:
    loop, mu, anchor = _as_loop(z), wanted.system.mu, wanted.anchor
    ends, times = _next_nodes(loop.nodes, loop.span / NODES, mu)
    sizes = jax.lax.stop_gradient(_unknown_sizes(loop.nodes, mu))
    slope = jax.grad(lambda nodes: three_body.jacobi(nodes.T, mu).sum())(loop.nodes) * sizes
    opening = jax.lax.stop_gradient(sizes * slope / jnp.linalg.norm(slope))
    jumps = jnp.roll(ends, 1, axis=0) - loop.nodes + z[-1] * opening

    along = jnp.stack(three_body.drift(anchor[:6], mu)) / sizes[0]
    level = along @ ((loop.nodes[0] - anchor[:6]) / sizes[0]) / jnp.linalg.norm(along)
    if key is None:  # The family member nearest to the anchor: `size` holds the family's tangent.
        size = wanted.size @ (jnp.append(loop.nodes[0], loop.times[-1]) - anchor)
    else:
        size = (size_of(key, loop, wanted.system) - wanted.size) / (
            wanted.system.length_km if key.endswith("_km") else 1.0
        )
    return jnp.concatenate([jumps.ravel(), times - z[6 * NODES : -2], jnp.stack([level, size])])


def _whole_scales(z: Vector, wanted: _Wanted) -> tuple[Vector, Vector]:
    nodes, mu, ones = _as_loop(z).nodes, wanted.system.mu, jnp.ones(NODES + 2)
    sizes = _unknown_sizes(nodes, mu)
    unknowns = jnp.concatenate([sizes.ravel(), ones.at[-2].set(z[-2])])
    return unknowns, jnp.concatenate([_residual_sizes(nodes, mu).ravel(), ones.at[-2].set(100.0)])


@cache
def _whole(key: str | None) -> Equations:
    return dense_equations(partial(_whole_residual, key), _whole_scales)


@Kernel
def _correct_whole(guess: Loop, wanted: _Wanted, stopping: Stopping) -> tuple[Loop, Scalar, Vector]:
    """Also returns the family's tangent, in the first node and the period."""
    equations = _whole(None)
    root = newton(equations, _as_unknowns(guess), wanted, stopping)
    tangent = _as_loop(equations.solve(root.factors, jnp.zeros_like(root.z).at[-1].set(1.0)))
    return _as_loop(root.z), root.error, jnp.append(tangent.nodes[0], tangent.times[-1])


def _coast_guess(mu: Scalar, state: State, period: float) -> Loop:
    """Half a period each way from `state`, which keeps an unstable orbit's drift small."""
    times = np.linspace(-period / 2, period / 2, 33)
    for _ in range(4):  # Halve the intervals, evenly in regularised time, to resolve close passes.
        starts = np.broadcast_to(state, (len(times), 6))
        states, _ = transport(mu, starts, np.zeros_like(starts), times)
        rate = 1 / three_body.pace(states.T, mu)
        s = np.concatenate([[0.0], np.cumsum(np.diff(times) * 2 / (1 / rate[1:] + 1 / rate[:-1]))])
        known, times = times, np.interp(np.linspace(0, s[-1], 1024), s, times)
    at_nodes = (np.interp(0.0, known, s) + np.arange(NODES) * s[-1] / NODES) % s[-1]
    times = np.interp(at_nodes, s, known)
    times[0] = 0.0
    starts = np.broadcast_to(state, (NODES, 6))
    nodes, _ = transport(mu, starts, np.zeros_like(starts), times)
    return Loop(nodes, np.append(times % period, period), s[-1])


def correct_orbit(system: System, state: ArrayLike, period: ArrayLike) -> Orbit:
    """The periodic orbit of `system` nearest to a rough `state` and `period`, symmetric or not."""
    expect(system, System, "system")
    start, rough = as_states(state, "state"), names.flight_time(period, "period")
    if is_traced(system, start):
        raise InputError("correct_orbit cannot be traced; use refine_orbit on a corrected orbit")
    if start.shape != (6,) or not np.isfinite(start).all():
        raise InputError("must be six finite numbers", "state")
    names.check_position(
        start.tolist(), System(system.mu, system.length_km, system.time_s), "state"
    )

    mu, anchor = system.mu, np.append(start, rough)
    guess, plain = _coast_guess(mu, start, rough), jax.tree.map(floats, system)
    # The period counts for little in "nearest": users know it less well than the state.
    weights = 1 / np.append(state_sizes(start, three_body.centres(mu)), 10 * rough) ** 2
    stopping = Stopping(aim=3e-13, enough=1e-11, iterations=60, least_damping=1e-3)

    def solve(guess: Loop, tangent: Vector) -> tuple[Loop, Scalar, Vector]:
        normal = weights * tangent / np.sqrt(weights @ tangent**2) / 100
        return _correct_whole(guess, _Wanted(plain, anchor, normal), stopping)

    error: Scalar = np.inf
    # Any plane that cuts the family leads to it. Each of x, vy, z and the period may fail to.
    for first in np.argsort(-np.abs(_family_direction(guess, mu)) * np.sqrt(weights))[:4]:
        loop, error, tangent = solve(guess, np.eye(7)[first])
        if error < stopping.enough:
            nearer, nearer_error, _ = solve(loop, tangent)
            loop = nearer if nearer_error < stopping.enough else loop
            moves = np.ptp(loop.nodes, axis=0).max() > 1e-10
            if moves and 0.5 < loop.times[-1] / rough < 2:
                return Orbit(system, to_jax(loop))
    raise SolveError(
        "orbit",
        "no periodic orbit was found near the given state and period",
        "Check that both are nondimensional and of this system, or give more digits.",
        float(error) if error > stopping.enough else None,
    )


def _family_direction(guess: Loop, mu: Scalar) -> Vector:
    """Roughly, the change of first node and period that keeps the guess as closed as it is."""
    state, matrices = guess.nodes[0], transitions(guess, mu)
    if not np.isfinite(matrices).all():
        return np.ones(7)
    ahead, behind = compose(matrices[:HALF]), np.linalg.pinv(compose(matrices[HALF:]))
    closing = np.column_stack([ahead - behind, np.array(three_body.drift(guess.nodes[HALF], mu))])
    level = np.array([*three_body.drift(state, mu), 0.0])
    return np.linalg.svd(np.vstack([closing, level / (np.linalg.norm(level) + 1e-300)]))[2][-1]


def _keeps_family(old: Nodes, new: Nodes) -> Flag:
    """Whether nodes have not shrunk to a point, flattened, or turned into their mirror image.

    Those solve the same equations, and go on where a family ends.
    """
    extent, height = jnp.ptp(old[:, :3], axis=0).max(), old[:, 2] @ old[:, 2]
    is_planar = height < (1e-6 * extent) ** 2
    stands = is_planar | (old[:, 2] @ new[:, 2] > _LEAST_SHRINK * height)
    return stands & (jnp.ptp(new[:, :3], axis=0).max() > _LEAST_SHRINK * extent)


@cache
def _mover(key: str) -> Kernel:
    def move(loop: Loop, start: _Wanted, target: _Wanted) -> tuple[Flag, Vector]:
        def residual(z: Vector, wanted: _Wanted) -> Vector:
            keeps = _keeps_family(loop.nodes, _as_loop(z).nodes)
            return _whole_residual(key, z, wanted) + jnp.where(keeps, 0.0, jnp.nan)

        plan = Plan(iterations=100, stopping=Stopping(aim=3e-13, enough=1e-11, least_damping=0.1))
        args_at = partial(interpolated, start, target)
        path = follow(dense_equations(residual, _whole_scales), _as_unknowns(loop), args_at, plan)
        return path.fraction == 1, path.z

    return Kernel(move, f"move_by_{key}")


@partial(jax.jit, static_argnums=0)
def _with_derivatives(
    key: str, done: Flag, z: Vector, loop: Loop, start: _Wanted, target: _Wanted
) -> Loop:
    """A failed lane differentiates the problem that is known to be sound, then discards it."""
    z, wanted = select(done, (z, target), (_as_unknowns(loop), start))
    moved = _as_loop(implicit(_whole(key), z, wanted))
    return jax.tree.map(lambda array: jnp.where(done, array, jnp.nan), moved)


def refine_orbit(orbit: Orbit, *, system: System | None = None, **size: ArrayLike) -> Orbit:
    """Move `orbit` along its family to a nearby size, such as `jacobi=3.1`, or to another system.

    With no size, the one that the orbit was asked by stays fixed. The function is pure: `jit`,
    `vmap`, `grad` and `jacfwd` work. On failure `converged` is False and the numbers are NaN.
    """
    expect(orbit, Orbit, "orbit")
    system = orbit.system if system is None else system
    expect(system, System, "system")
    key = names.size_key(size, orbit.label.family) if size else orbit.label.size
    old = getattr(orbit, key)
    value = checked(size[key], names.size_value, key) if size else old
    loop = frozen(orbit.loop)
    start = frozen(jax.tree.map(floats, _Wanted(orbit.system, loop.nodes[0], old)))
    target = jax.tree.map(floats, _Wanted(system, start.anchor, floats(value)))
    done, z = _mover(key)(loop, start, frozen(target))
    moved = _with_derivatives(key, done, z, loop, start, target)
    return Orbit(system, moved, orbit.label._replace(size=key))
