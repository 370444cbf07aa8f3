"""The flow of an ODE for a batch of lanes, differentiable in forward and reverse mode.

A lane is one trajectory of the batch, with its own step size. Lanes lie along the last axis.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from lyapjax.compiling.arrays import Array, Row, Scalar
from lyapjax.compiling.devices import platform
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.compiling.workarounds.options import has_tuned_loops
from lyapjax.numerics import events
from lyapjax.numerics.events import AT_END, AT_PLANE, FAILED, Plane
from lyapjax.numerics.lanes import in_chunks
from lyapjax.numerics.ode import Flowed, Ode

# One vector register. Each coefficient then stays in a register while all the columns pass.
JACOBIAN_LANES = 8

Jacobians: TypeAlias = Float[jax.Array, "rows columns lanes"]


class _Batch(NamedTuple):
    """The arguments of `flow` that may be traced."""

    y0: Float[Array, "rows lanes"]
    duration: Float[Array, " lanes"]
    args: PyTree
    per_lane: tuple[Float[Array, " lanes"], ...]
    tol: Scalar
    plane: Plane | None


def flow(
    ode: Ode,
    y0: Float[Array, "rows lanes"],
    duration: Float[Array, " lanes"],
    args: PyTree,
    tol: Scalar,
    plane: Plane | None = None,
    per_lane: tuple[Float[Array, " lanes"], ...] = (),
) -> Flowed:
    """Integrate each lane from `y0` for its duration, which may be negative.

    `args` and `per_lane` go to the ODE's functions, and `tol` bounds the error of a step.
    With a `plane`, a lane stops there or at one of the ODE's spheres.
    """
    return _flow(ode, _Batch(y0, duration, args, per_lane, tol, plane))


def flow_with_jacobian(
    ode: Ode,
    y0: Float[Array, "rows lanes"],
    duration: Float[Array, " lanes"],
    args: PyTree,
    tol: Scalar,
    plane: Plane | None = None,
    per_lane: tuple[Float[Array, " lanes"], ...] = (),
    varied: Sequence[int] = (),
    skipped: int = 0,
) -> tuple[Flowed, Jacobians]:
    """Return the result of `flow`, and each lane's Jacobian at the time at which it stopped.

    The columns are the rows of `y0`, then the leaves of `(args, per_lane)` that `varied` numbers.
    A leaf of `args` has a column for each of its numbers, and one of `per_lane` has one in all.
    The last rows of `y0` may be `skipped`, and then have no columns.
    """

    def run(lanes: PyTree) -> tuple[Flowed, Jacobians]:
        return _vary(ode, _Batch(lanes[0], lanes[1], args, lanes[2], tol, plane), varied, skipped)

    lanes = y0, duration, per_lane
    is_divisible = len(duration) % JACOBIAN_LANES == 0
    if platform() == "cpu" and has_tuned_loops() and is_divisible:
        return in_chunks(run, lanes, JACOBIAN_LANES)
    return run(lanes)


def _solve(
    ode: Ode, field: Callable[..., PyTree], start: tuple[Array, ...], batch: _Batch
) -> tuple[Flowed, list[jax.Array]]:
    """Integrate the arrays of `start`. Return the first one's flow, and the others' last values."""
    # A process that finds its kernels in the cache never traces, and so never waits for diffrax.
    from lyapjax.numerics.lane_solver import integrate_lanes

    y0 = tuple(jnp.concatenate([y, jnp.zeros((ode.integrals, *y.shape[1:]))]) for y in start)
    (y, *others), time, status = integrate_lanes(
        ode, field, y0, batch.duration, (batch.args, *batch.per_lane), batch.tol, batch.plane
    )
    return Flowed(y, time, status), others


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _flow(ode: Ode, batch: _Batch) -> Flowed:
    """Integrate the batch. `_flow_jvp` gives the derivatives."""

    def field(y: tuple[jax.Array], parameters: PyTree) -> PyTree:
        return ((ode.series or ode.field)(tuple(y[0][: len(batch.y0)]), *parameters),)

    return _solve(ode, field, (batch.y0,), batch)[0]


def _vary(ode: Ode, batch: _Batch, varied: Sequence[int], skipped: int) -> tuple[Flowed, Jacobians]:
    """Integrate the variational equations beside the ODE."""
    (n, lanes), shared = batch.y0.shape, jax.tree.leaves(batch.args)
    shapes = [jnp.shape(shared[k]) if k < len(shared) else () for k in varied]
    edges = np.cumsum([n, *(np.prod(shape, dtype=int) for shape in shapes)])
    identity = np.delete(np.eye(edges[-1]), range(n - skipped, n), axis=0)
    units = [
        identity[:, first:last].reshape(-1, *shape)
        for first, last, shape in zip(edges, edges[1:], shapes, strict=False)
    ]

    def field(state: tuple[jax.Array, jax.Array], parameters: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(parameters)

        def rates(rows: tuple[Row, ...], shifts: list[jax.Array]) -> tuple[Row, ...]:
            shift = dict(zip(varied, shifts, strict=True))
            moved = [leaf + shift[k] if k in shift else leaf for k, leaf in enumerate(leaves)]
            return tuple(ode.field(rows, *jax.tree.unflatten(structure, moved)))

        along = partial(
            jax.jvp, rates, (tuple(state[0][:n]), [jnp.zeros(shape) for shape in shapes])
        )
        return jax.vmap(along, out_axes=(None, 0))((tuple(state[1][:n]), units))

    columns = jnp.broadcast_to(identity.T[:n, :, None], (n, len(identity), lanes))
    # The derivatives of a series take twice as long as DOP853 on the variational equations.
    out, (jacobian,) = _solve(ode._replace(series=None), field, (batch.y0, columns), batch)
    return out, jacobian


def is_moving(tangent: Array | SymbolicZero) -> bool:
    """Return whether a tangent may be other than zero."""
    return not isinstance(tangent, SymbolicZero)


def dense(tangents: PyTree) -> PyTree:
    """Return the tangents with an array of zeros for each that is known to be zero."""
    return jax.tree.map(lambda leaf: leaf if is_moving(leaf) else jnp.zeros(leaf.shape), tangents)


@partial(_flow.defjvp, symbolic_zeros=True)
def _flow_jvp(ode: Ode, primals: tuple[_Batch], tangents: tuple[_Batch]) -> tuple[Flowed, Flowed]:
    """Differentiate the flow by forming each lane's Jacobian, and multiplying the tangent by it.

    However many tangents are pushed through, the integration runs once; and the product can be
    transposed, which a loop of unknown length cannot. A failed lane has zero derivatives.
    """
    (batch,), (change,) = primals, tangents
    y0, duration, args, per_lane, tol, plane = batch
    d_shared = jax.tree.leaves(change.args)
    d_leaves = [*d_shared, *change.per_lane]
    varied = [k for k, leaf in enumerate(d_leaves) if is_moving(leaf)]
    if varied or is_moving(change.y0):
        out, jacobian = flow_with_jacobian(ode, y0, duration, args, tol, plane, per_lane, varied)
        d_rows = list(stored(dense(change.y0)))
    else:  # Only the time to stop changes, and that needs no Jacobian.
        out, d_rows = _flow(ode, batch), []
        jacobian = jnp.zeros((len(out.y), 0, len(duration)))

    rate = stored(jnp.stack(ode.field(tuple(out.y[: len(y0)]), args, *per_lane)))
    sound = (out.status != FAILED) & jnp.isfinite(rate.sum(0))
    rate, y = jnp.where(sound[None], rate, 0.0), jnp.where(sound[None], out.y, 0.0)
    jacobian = stored(jnp.where(sound[None, None], jacobian, 0.0))

    d_y = sum((jacobian[:, k] * row[None] for k, row in enumerate(d_rows)), jnp.zeros_like(y))
    column = len(d_rows)
    for k in varied:
        part = jnp.reshape(d_leaves[k], (-1, 1)) if k < len(d_shared) else d_leaves[k][None]
        d_y += (jacobian[:, column : column + len(part)] * part[None]).sum(axis=1)
        column += len(part)

    d_time = jnp.where(out.status == AT_END, dense(change.duration), 0.0)
    if plane is not None:

        def event(y: jax.Array, plane: Plane, args: PyTree) -> events.EventFunction:
            spheres = ode.spheres(tuple(y), args, *per_lane)
            return events.event_function_of(out.status, events.event_functions(y, plane, spheres))

        (_, event_rate), (d_event, _) = jax.jvp(
            event, (y, plane, args), (d_y, *dense((change.plane, change.args)))
        )
        met = (out.status >= AT_PLANE) & (out.time != 0) & (event_rate != 0)
        d_time = jnp.where(met, -d_event / jnp.where(met, event_rate, 1.0), d_time)
    return out, Flowed(d_y + rate * stored(d_time)[None], d_time, jnp.zeros_like(out.status))
