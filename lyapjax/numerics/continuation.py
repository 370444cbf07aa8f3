"""Following a root from an easy problem to a hard one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lyapjax.arrays import select
from lyapjax.numerics.newton import Effort, Equations, Root, Vector, newton

GUESS_ERROR = 1e-6  # Enough for a root that serves only as a guess, as those on the way do.


class Plan(NamedTuple):
    """Steps are fractions of the way. With a shortest step of 1, this is one Newton solve."""

    first_step: float = 1.0
    shortest_step: float = 1e-3
    iterations: Any = 300
    effort: Effort = Effort(iterations=10, least_damping=0.1)


class Path(NamedTuple):
    """`z` solves the problem at `fraction`. `last` is the last Newton solve, failed or not."""

    z: Vector
    fraction: Any
    iterations: Any
    last: Root


def follow(equations: Equations, z: Vector, args_at: Callable[[Any], Any], plan: Plan) -> Path:
    """Carry `z` from `args_at(0)` to `args_at(1)`, in adaptive steps.

    Newton's first step from the last root is the linear predictor: the tangent to the path.
    """

    @jax.jit
    def correct(guess: Vector, fraction: Any) -> Root:
        effort = plan.effort._replace(
            aim=jnp.where(fraction < 1, GUESS_ERROR, plan.effort.aim),
            enough=jnp.where(fraction < 1, GUESS_ERROR, plan.effort.enough),
        )
        return newton(equations, guess, args_at(fraction), effort)

    def unfinished(state: Any) -> Any:
        path, step = state
        return (
            (path.fraction < 1) & (step >= plan.shortest_step) & (path.iterations < plan.iterations)
        )

    def advance(state: Any) -> Any:
        path, step = state
        fraction = jnp.where(path.fraction + 1.2 * step >= 1, 1.0, path.fraction + step)
        root, step = correct(path.z, fraction), fraction - path.fraction
        z, fraction = select(root.converged, (root.z, fraction), (path.z, path.fraction))
        growth = jnp.where(root.iterations <= 4, 2.5, jnp.where(root.iterations <= 6, 1.5, 0.9))
        next_step = jnp.where(
            root.converged, jnp.maximum(growth * step, plan.shortest_step), step / 3
        )
        return Path(z, fraction, path.iterations + root.iterations, root), next_step

    zero = jnp.zeros(())
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), correct.eval_shape(z, zero))
    start = Path(z, zero, jnp.zeros((), int), blank), zero + plan.first_step
    return jax.lax.while_loop(unfinished, advance, start)[0]
