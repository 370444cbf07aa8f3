"""Differential correction of a periodic orbit, by multiple shooting in Sundman time.

The unknowns are the nodes, the span (the period in Sundman time), and a slack. The Jacobi integral
makes one periodicity condition redundant. The slack is an unfolding parameter: it opens the loop
along the integral's gradient, and so is zero at a solution.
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
    array_module,
    floats,
    frozen,
    interpolated,
    select,
)
from lyapjax.compiling.kernels import Kernel
from lyapjax.dynamics import cr3bp
from lyapjax.dynamics.arguments import checked, expect
from lyapjax.dynamics.scales import error_sizes, state_sizes
from lyapjax.dynamics.system import System
from lyapjax.numerics.continuation import Plan, follow
from lyapjax.numerics.equations import Equations, Stopping, dense_equations
from lyapjax.numerics.flow import flow
from lyapjax.numerics.newton import implicit, newton, plain_newton
from lyapjax.orbits import labels
from lyapjax.orbits.coasting import (
    SUNDMAN_COAST,
    TIGHT,
    sundman_coast,
    sundman_jacobians,
)
from lyapjax.orbits.orbit import NODES, Loop, Orbit, size_of

Nodes: TypeAlias = Float[Array, "nodes 6"]

HALF = NODES // 2
MIRROR = np.array([1.0, -1, 1, -1, 1, -1])  # In the x-z plane, with time reversed.
STOPPING = Stopping(aim=3e-13, enough=1e-11)
_OFF_MIRROR = np.array([1, 3, 5])
_LEAST_SHRINK = 1e-4  # An orbit that shrinks or flattens to less than this has left its family.


def unknown_sizes(nodes: Nodes, mu: Scalar) -> Nodes:
    """Return the scale of each component of each node. It shrinks near a body, as errors must."""
    return array_module(nodes, mu).stack(state_sizes(nodes.T, cr3bp.centres(mu)), axis=-1)


def _residual_sizes(nodes: Nodes, mu: Scalar) -> Nodes:
    return array_module(nodes, mu).stack(error_sizes(nodes.T, cr3bp.centres(mu)), axis=1)


# Symmetric orbits: half a revolution, from one perpendicular crossing of y = 0 to the next.
# The unknowns are 17 nodes, the 16 times between them, and the span.


def split_half(z: Vector) -> tuple[Nodes, Vector, Array]:
    """Return the nodes of half a revolution, the times between them, and the whole span."""
    return z[: 6 * HALF + 6].reshape(-1, 6), z[6 * HALF + 6 : -1], z[-1]


def join_half(nodes: Nodes, durations: Vector, span: Scalar) -> np.ndarray:
    """Return the unknowns of half a revolution. It inverts `split_half`."""
    return np.concatenate([nodes.ravel(), durations, [span]])


# Newton's method needs neither the times nor the zeros at the crossings. That leaves under 100
# unknowns, for which OpenBLAS uses no threads: on a busy machine those are thirty times slower.
_SOUGHT = np.delete(np.r_[: 6 * HALF + 6, -1], np.append(_OFF_MIRROR, 6 * HALF + _OFF_MIRROR))


def _half_of(sought: Vector) -> np.ndarray:
    half = np.zeros(7 * HALF + 7)
    half[_SOUGHT] = sought
    return half


def _half_linearised(z: Vector, args: tuple[Scalar, Vector, Vector]) -> tuple[Vector, np.ndarray]:
    """Return the defects of half a revolution and the hyperplane's equation, and their Jacobian."""
    (mu, normal, point), half, arcs = args, _half_of(z), np.arange(HALF)
    nodes, _, span = split_half(half)
    ends, slopes, rates = sundman_jacobians(mu, nodes[:-1], span / NODES)
    blocks = np.zeros((HALF, 6, HALF + 2, 6))  # The span has the last column.
    blocks[arcs, :, arcs], blocks[arcs, :, arcs + 1] = slopes, -np.eye(6)
    blocks[..., -1, -1] = rates / NODES
    jacobian = np.vstack([blocks.reshape(6 * HALF, -1)[:, _SOUGHT], normal[_SOUGHT]])
    return np.append(ends - nodes[1:], normal @ (half - point)), jacobian


def _half_scales(z: Vector, args: tuple[Scalar, Vector, Vector]) -> tuple[Vector, Vector]:
    nodes, _, span = split_half(_half_of(z))
    unknowns = np.append(unknown_sizes(nodes, args[0]), span)[_SOUGHT]
    return unknowns, np.append(_residual_sizes(nodes[1:], args[0]), 1e3)


def _solved(matrix: np.ndarray, rhs: Vector) -> Vector:
    try:
        return np.linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        return np.nan * rhs


# Most families need these equations. In NumPy they are about as quick, and need no compiling.
_SYMMETRIC = Equations(
    lambda z, args: _half_linearised(z, args)[0], _half_linearised, _solved, _half_scales
)


def correct_half(
    guess: Vector, mu: Scalar, normal: Vector
) -> tuple[Vector, Scalar, Int[Array, ""]]:
    """Correct a symmetric orbit, within the hyperplane through `guess` that has this `normal`.

    Return its unknowns, its residual (0 if it converged), and the number of iterations.
    """
    root = plain_newton(_SYMMETRIC, guess[_SOUGHT], (mu, normal, guess), STOPPING)
    half = _half_of(root.z)
    nodes, _, span = split_half(half)
    half[nodes.size : -1] = sundman_coast(mu, nodes[:-1], np.full(HALF, span / NODES))[1]
    return half, 0.0 if root.converged else root.error, root.iterations


def whole_loop(half: Vector) -> Loop:
    """Return the whole orbit, from half a revolution and its mirror image."""
    nodes, durations, span = split_half(half)
    nodes = nodes.copy()
    nodes[::HALF, _OFF_MIRROR] = 0.0
    times = np.cumsum(np.concatenate([[0.0], durations, durations[::-1]]))
    return Loop(np.concatenate([nodes, MIRROR * nodes[-2:0:-1]]), times, span)


# Any orbit: a whole revolution. The unknowns are 32 nodes, 32 times, the span and the slack.


class _Wanted(NamedTuple):
    """The conditions that single out one orbit of a system: its `size`, and a phase condition.

    The first node must lie on the hyperplane through `anchor` that is normal to the flow there.
    """

    system: System
    anchor: Vector
    size: Array


def as_loop(z: Vector) -> Loop:
    xp = array_module(z)
    times = xp.concatenate([xp.zeros(1), xp.cumsum(z[6 * NODES : -2])])
    return Loop(z[: 6 * NODES].reshape(NODES, 6), times, z[-2])


def as_unknowns(loop: Loop) -> Vector:
    xp = array_module(loop)
    return xp.concatenate([loop.nodes.ravel(), xp.diff(loop.times), xp.stack([loop.span, 0.0])])


def _whole_residual(key: str | None, z: Vector, wanted: _Wanted) -> Vector:
    """Return the defects, the errors in the arcs' times, and the phase and size conditions."""
    loop, mu, anchor = as_loop(z), wanted.system.mu, wanted.anchor
    out = flow(SUNDMAN_COAST, loop.nodes.T, jnp.full(NODES, loop.span / NODES), mu, TIGHT)
    ends, times = out.y[:6].T, out.y[6]
    sizes = jax.lax.stop_gradient(unknown_sizes(loop.nodes, mu))
    slope = jax.grad(lambda nodes: cr3bp.jacobi(nodes.T, mu).sum())(loop.nodes) * sizes
    unfolding = jax.lax.stop_gradient(sizes * slope / jnp.linalg.norm(slope))
    defects = jnp.roll(ends, 1, axis=0) - loop.nodes + z[-1] * unfolding

    along = jnp.stack(cr3bp.drift(anchor, mu)) / sizes[0]
    phase_condition = along @ ((loop.nodes[0] - anchor) / sizes[0]) / jnp.linalg.norm(along)
    if key is None:  # `size` holds a plane's normal and a point of it.
        size = wanted.size[0] @ (z - wanted.size[1])
    else:
        size = (size_of(key, loop, wanted.system) - wanted.size) / (
            wanted.system.length_km if key.endswith("_km") else 1.0
        )
    return jnp.concatenate(
        [defects.ravel(), times - z[6 * NODES : -2], jnp.stack([phase_condition, size])]
    )


def _whole_scales(z: Vector, wanted: _Wanted) -> tuple[Vector, Vector]:
    nodes, mu, ones = as_loop(z).nodes, wanted.system.mu, jnp.ones(NODES + 2)
    sizes = unknown_sizes(nodes, mu)
    unknowns = jnp.concatenate([sizes.ravel(), ones.at[-2].set(z[-2])])
    return unknowns, jnp.concatenate([_residual_sizes(nodes, mu).ravel(), ones.at[-2].set(100.0)])


@cache
def _whole(key: str | None) -> Equations:
    return dense_equations(partial(_whole_residual, key), _whole_scales)


@Kernel
def correct_whole(
    guess: Vector, mu: Scalar, anchor: State, normal: Vector, point: Vector, stopping: Stopping
) -> tuple[Vector, Scalar, Int[Array, ""], Vector]:
    """Correct any orbit, within the hyperplane through `point` that has this `normal`.

    `anchor` sets the phase, as in `_Wanted`. Return what `correct_half` does, and then the tangent
    of the orbit's family.
    """
    equations = _whole(None)
    wanted = _Wanted(System(mu, 1.0, 1.0), anchor, jnp.stack([normal, point]))
    root = newton(equations, guess, wanted, stopping)
    tangent = equations.solve(root.factors, jnp.zeros_like(guess).at[-1].set(1.0))
    return root.z, jnp.where(root.converged, 0.0, root.error), root.iterations, tangent


def _keeps_family(old: Nodes, new: Nodes) -> Flag:
    """Return whether the nodes have not shrunk to a point, flattened, or become their mirror image.

    Those solve the same equations, and go on where a family ends.
    """
    extent, height = jnp.ptp(old[:, :3], axis=0).max(), old[:, 2] @ old[:, 2]
    is_planar = height < (1e-6 * extent) ** 2
    stands = is_planar | (old[:, 2] @ new[:, 2] > _LEAST_SHRINK * height)
    return stands & (jnp.ptp(new[:, :3], axis=0).max() > _LEAST_SHRINK * extent)


@cache
def _mover(key: str) -> Kernel:
    """Return the kernel that continues an orbit to another size, by this key, or another system."""

    def move(loop: Loop, start: _Wanted, target: _Wanted) -> tuple[Flag, Vector, Array]:
        def residual(z: Vector, wanted: _Wanted) -> Vector:
            keeps = _keeps_family(loop.nodes, as_loop(z).nodes)
            return _whole_residual(key, z, wanted) + jnp.where(keeps, 0.0, jnp.nan)

        plan = Plan(iterations=100, stopping=STOPPING._replace(least_damping=0.1))
        args_at = partial(interpolated, start, target)
        path = follow(dense_equations(residual, _whole_scales), as_unknowns(loop), args_at, plan)
        return path.fraction == 1, path.z, path.last.factors

    return Kernel(move, f"move_by_{key}")


@partial(jax.jit, static_argnums=0)
def _with_derivatives(
    key: str, found: tuple[Flag, Vector, Array], loop: Loop, start: _Wanted, target: _Wanted
) -> Loop:
    """Return the continued orbit with its implicit derivatives, or NaN if it was not found.

    After a failure the starting problem, which is known to be sound, is differentiated and
    discarded.
    """
    done, z, factors = found
    sound = select(done, (z, factors, target), (as_unknowns(loop), jnp.zeros_like(factors), start))
    moved = as_loop(implicit(_whole(key), *sound))
    return jax.tree.map(lambda array: jnp.where(done, array, jnp.nan), moved)


def refine_orbit(orbit: Orbit, *, system: System | None = None, **size: ArrayLike) -> Orbit:
    """Move `orbit` along its family to a nearby size, such as `jacobi=3.1`, or to a new `system`.

    With no size, the one that the orbit was asked by stays fixed. The function is pure: `jit`,
    `vmap`, `grad` and `jacfwd` work. On failure `converged` is False and the numbers are NaN.
    """
    expect(orbit, Orbit, "orbit")
    system = orbit.system if system is None else system
    expect(system, System, "system")
    key = labels.size_key(size, orbit.label.family) if size else orbit.label.size
    old = getattr(orbit, key)
    value = checked(size[key], labels.size_value, key) if size else old
    loop = frozen(orbit.loop)
    start = frozen(jax.tree.map(floats, _Wanted(orbit.system, loop.nodes[0], old)))
    target = jax.tree.map(floats, _Wanted(system, start.anchor, floats(value)))
    moved = _with_derivatives(key, _mover(key)(loop, start, frozen(target)), loop, start, target)
    return Orbit(system, moved, orbit.label._replace(size=key))
