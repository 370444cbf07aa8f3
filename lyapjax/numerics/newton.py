"""The root of a system of equations, and its derivatives."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Vector
from lyapjax.numerics.damping import first_iterate, next_iterate
from lyapjax.numerics.equations import Equations, Root, Stopping


def newton(equations: Equations, guess: Vector, args: PyTree, stopping: Stopping) -> Root:
    """Return the root from `guess` by damped Newton steps. `implicit` gives it its derivatives."""
    from lyapjax.numerics.root_finder import traced_newton  # Only tracing needs optimistix.

    return traced_newton(equations, *jax.lax.stop_gradient((guess, args)), stopping)


def plain_newton(equations: Equations, guess: Vector, args: PyTree, stopping: Stopping) -> Root:
    """Return the root as `newton` does, but in NumPy. The factors must be a single matrix."""
    now = first_iterate(guess, guess, np.eye(len(guess)))
    with np.errstate(all="ignore"):
        while not now.is_last(stopping):
            now = next_iterate(equations, args, stopping, now)
    return now.root


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(equations: Equations, root: Vector, factors: PyTree, args: PyTree) -> Vector:
    """Return `root`, with the derivatives in `args` that the implicit function theorem gives it.

    For F(z, args) = 0 they are dz = −(∂F/∂z)⁻¹·∂F/∂args·d(args). `factors` are those of ∂F/∂z at
    the root, as Newton's method left them.
    """
    return root


@partial(implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(equations: Equations, primals: PyTree, tangents: PyTree) -> tuple[Vector, Vector]:
    root, (_, factors, args) = implicit(equations, *primals), primals
    moving = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[2])
    varied, fixed = eqx.partition(args, moving)
    _, linear = jax.linearize(
        lambda z, varied: equations.residual(z, eqx.combine(varied, fixed)), root, varied
    )
    still, zero = jax.tree.map(jnp.zeros_like, varied), jnp.zeros(len(root))
    inverse = jax.jit(partial(equations.solve, jax.lax.stop_gradient(factors)))

    def transposed(rhs: Vector) -> Vector:
        return jax.vjp(inverse, zero)[1](rhs)[0]

    def refined(solve: Callable, times: Callable, rhs: Vector) -> Vector:
        """Solve and refine once, which makes a tiny component as accurate as a large one."""
        first = solve(rhs)
        return first + solve(rhs - times(first))

    rhs = -linear(zero, eqx.filter(tangents[2], moving))
    solvers = partial(refined, inverse), partial(refined, transposed)
    return root, jax.lax.custom_linear_solve(lambda step: linear(step, still), rhs, *solvers)
