"""Natural-parameter continuation of a root from an easy problem to a hard one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Int, PyTree

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, select
from lyapjax.numerics.equations import Equations, Root, Stopping
from lyapjax.numerics.newton import newton

GUESS_ERROR = 1e-6  # Enough for a root that serves only as a guess, as those on the way do.


class Plan(NamedTuple):
    """The limits of a continuation, whose steps are in a homotopy parameter from 0 to 1.

    `iterations` bounds the total of Newton iterations, and `stopping` ends each solve. The solves
    before the last aim only for `guess_error`. With a shortest step of 1, this is one Newton solve.
    """

    first_step: Scalar = 1.0
    shortest_step: Scalar = 1e-3
    iterations: int | Int[Array, ""] = 300
    stopping: Stopping = Stopping(iterations=10, least_damping=0.1)
    guess_error: Scalar = GUESS_ERROR


class Path(NamedTuple):
    """The root `z` at the homotopy parameter `fraction`, and the `last` solve, failed or not."""

    z: Vector
    fraction: Scalar
    iterations: Int[Array, ""]
    last: Root


class _State(NamedTuple):
    path: Path
    step: Scalar
    secant: Vector


def follow(
    equations: Equations,
    z: Vector,
    args_at: Callable[[Scalar], PyTree],
    plan: Plan,
    is_admissible: Callable[[Vector], Flag] = lambda z: True,
) -> Path:
    """Continue the root `z` from `args_at(0)` to `args_at(1)`, in adaptive steps.

    The predictor is the secant through the last two roots. Newton's first step from the last root
    would be the tangent, but on a spiral that needs steps five times as short. The path stops at
    the first root that `is_admissible` rejects.
    """

    @jax.jit
    def correct(guess: Vector, fraction: Scalar) -> Root:
        stopping = plan.stopping._replace(
            aim=jnp.where(fraction < 1, plan.guess_error, plan.stopping.aim),
            enough=jnp.where(fraction < 1, GUESS_ERROR, plan.stopping.enough),
        )
        return newton(equations, guess, args_at(fraction), stopping)

    def unfinished(state: _State) -> Flag:
        path, step, _ = state
        has_room = (step >= plan.shortest_step) & (path.iterations < plan.iterations)
        return (path.fraction < 1) & has_room & ((path.fraction == 0) | is_admissible(path.z))

    def advance(state: _State) -> _State:
        path, step, secant = state
        fraction = jnp.where(path.fraction + 1.2 * step >= 1, 1.0, path.fraction + step)
        step = fraction - path.fraction
        root = correct(path.z + step * secant, fraction)
        secant = jnp.where(root.converged, (root.z - path.z) / step, secant)
        z, reached = select(root.converged, (root.z, fraction), (path.z, path.fraction))
        growth = jnp.where(root.iterations <= 4, 2.5, jnp.where(root.iterations <= 6, 1.5, 0.9))
        next_step = jnp.where(
            root.converged, jnp.maximum(growth * step, plan.shortest_step), step / 3
        )
        return _State(Path(z, reached, path.iterations + root.iterations, root), next_step, secant)

    zero = jnp.zeros(())
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), correct.eval_shape(z, zero))
    start = _State(
        Path(z, zero, jnp.zeros((), int), blank), zero + plan.first_step, jnp.zeros_like(z)
    )
    return jax.lax.while_loop(unfinished, advance, start).path
