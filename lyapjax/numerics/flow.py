"""The flow of an ODE for a batch of lanes, differentiable in both modes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from lyapjax.fusion import stored
from lyapjax.numerics import events
from lyapjax.numerics.batches import in_chunks
from lyapjax.numerics.events import AT_END, AT_PLANE, FAILED, Stops
from lyapjax.numerics.kernels import platform
from lyapjax.runtime import is_cpu_tuned

# One vector register. Each coefficient then stays in a register while all the columns pass.
_JACOBIAN_LANES = 8


class Ode(NamedTuple):
    """An autonomous ODE. Both functions take a state's rows and the parameters.

    `field` gives the rate of each row, then `integrals` more rates, which are integrated from 0.
    `sizes` gives, for the rows under error control, the size to which the tolerance is relative.
    Each leaf of the parameters is a scalar, or has one value a lane.
    """

    field: Callable[[Any, Any], Sequence[Any]]
    sizes: Callable[[Any, Any], Sequence[Any]]
    integrals: int = 0
    max_steps: int = 1_000_000
    # Error control sees only the state. At an equilibrium, this keeps its variations accurate too.
    longest_step: float = 0.25


class Flowed(NamedTuple):
    y: Float[Array, "rows lanes"]
    time: Float[Array, " lanes"]
    status: Float[Array, " lanes"]


def flow(
    ode: Ode,
    y0: Float[Array, "rows lanes"],
    duration: Float[Array, " lanes"],
    args: Any,
    tol: Any,
    stops: Stops | None = None,
) -> Flowed:
    """Integrate each lane for its duration, which may be negative, or until it meets a stop."""
    return _flow(ode, y0, duration, args, tol, stops)


def _solve(ode: Ode, field: Any, start: Any, *problem: Any) -> Any:
    # A process that finds its kernels in the cache never traces, and so never waits for diffrax.
    from lyapjax.numerics.solver import solve_lanes

    return solve_lanes(ode, field, start, *problem)


def _with_integrals(ode: Ode, y0: Any) -> Any:
    return jnp.concatenate([y0, jnp.zeros((ode.integrals, *y0.shape[1:]))])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _flow(ode: Ode, y0: Any, duration: Any, args: Any, tol: Any, stops: Stops | None) -> Flowed:
    def field(y: Any, args: Any) -> Any:
        return (ode.field(tuple(y[0]), args),)

    start = (_with_integrals(ode, y0),)
    (y,), time, status = _solve(ode, field, start, duration, args, tol, stops)
    return Flowed(y, time, status)


def flow_with_jacobian(
    ode: Ode,
    y0: Any,
    duration: Any,
    args: Any,
    tol: Any,
    stops: Stops | None = None,
    varied: Sequence[int] = (),
) -> tuple[Flowed, Float[Array, "rows columns lanes"]]:
    """The columns are the rows of `y0`, then the leaves of `args` that `varied` numbers."""

    def run(problem: Any) -> Any:
        return _vary(ode, varied, tol, *problem)

    problem = y0, duration, args, stops
    if platform() != "cpu" or not is_cpu_tuned() or len(duration) % _JACOBIAN_LANES:
        return run(problem)
    return in_chunks(run, problem, len(duration), _JACOBIAN_LANES)


def _vary(
    ode: Ode, varied: Sequence[int], tol: Any, y0: Any, duration: Any, args: Any, stops: Any
) -> tuple[Flowed, Any]:
    n, lanes = y0.shape
    identity = np.eye(n + len(varied))

    def field(state: Any, args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)

        def rates(rows: Any, chosen: Any) -> Any:
            changed = dict(zip(varied, chosen, strict=True))
            merged = [changed.get(k, leaf) for k, leaf in enumerate(leaves)]
            return tuple(ode.field(rows, jax.tree.unflatten(structure, merged)))

        chosen = [jnp.broadcast_to(leaves[k], (lanes,)) for k in varied]
        units = [jnp.broadcast_to(row[:, None], state[1].shape[1:]) for row in identity[n:]]
        along = partial(jax.jvp, rates, (tuple(state[0]), chosen))
        return jax.vmap(along, out_axes=(None, 0))((tuple(state[1]), units))

    columns = jnp.broadcast_to(identity[:n, :, None], (n, len(identity), lanes))
    start = (_with_integrals(ode, y0), _with_integrals(ode, columns))
    (y, jacobian), time, status = _solve(ode, field, start, duration, args, tol, stops)
    return Flowed(y, time, status), jacobian


def _dense(tangent: Any) -> Any:
    return jnp.zeros(tangent.shape) if isinstance(tangent, SymbolicZero) else tangent


@partial(_flow.defjvp, symbolic_zeros=True)
def _flow_jvp(ode: Ode, primals: Any, tangents: Any) -> tuple[Flowed, Flowed]:
    """Form each lane's own Jacobian, then multiply.

    However many tangents are pushed through, the integration runs once; and the product can be
    transposed, which a loop of unknown length cannot. A failed lane has zero derivatives.
    """
    y0, duration, args, tol, stops = primals
    d_y0, d_duration, d_args, _, d_stops = tangents
    d_leaves = jax.tree.leaves(d_args)
    varied = [k for k, leaf in enumerate(d_leaves) if not isinstance(leaf, SymbolicZero)]
    if varied or not isinstance(d_y0, SymbolicZero):
        out, jacobian = flow_with_jacobian(ode, y0, duration, args, tol, stops, varied)
        d_params = (jnp.broadcast_to(d_leaves[k], y0.shape[1:]) for k in varied)
        changes = [*stored(_dense(d_y0)), *d_params]
    else:  # Only the time to stop changes, and that needs no Jacobian.
        out, changes = _flow(ode, *primals), []
        jacobian = jnp.zeros((len(out.y), 0, len(duration)))

    rate = stored(jnp.stack(ode.field(tuple(out.y[: len(y0)]), args)))
    sound = (out.status != FAILED) & jnp.isfinite(rate.sum(0) + jacobian.sum((0, 1)))
    rate, y = jnp.where(sound[None], rate, 0.0), jnp.where(sound[None], out.y, 0.0)
    jacobian = stored(jnp.where(sound[None, None], jacobian, 0.0))

    d_y = sum((jacobian[:, k] * part[None] for k, part in enumerate(changes)), jnp.zeros_like(y))
    d_time = jnp.where(out.status == AT_END, _dense(d_duration), 0.0)
    if stops is not None:
        (_, gap_rate), (d_gap, _) = jax.jvp(
            lambda y, stops: events.gap_to(out.status, events.gaps(y, stops)),
            (y, stops),
            (d_y, jax.tree.map(_dense, d_stops)),
        )
        met = (out.status >= AT_PLANE) & (out.time != 0) & (gap_rate != 0)
        d_time = jnp.where(met, -d_gap / jnp.where(met, gap_rate, 1.0), d_time)
    return out, Flowed(d_y + rate * stored(d_time)[None], d_time, jnp.zeros_like(out.status))
