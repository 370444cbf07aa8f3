"""The root of a system of equations, and its derivatives."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Vector
from lyapjax.numerics.equations import Equations, Root, Stopping


def newton(equations: Equations, guess: Vector, args: PyTree, stopping: Stopping) -> Root:
    """Solve from `guess`. Pass the root through `implicit` to differentiate it."""
    from lyapjax.numerics.damping import damped_newton  # Only tracing needs optimistix.

    return damped_newton(equations, *jax.lax.stop_gradient((guess, args)), stopping)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(equations: Equations, root: Vector, args: PyTree) -> Vector:
    """`root`, with the derivatives in `args` that the implicit function theorem gives it."""
    return root


@partial(implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(equations: Equations, primals: PyTree, tangents: PyTree) -> tuple[Vector, Vector]:
    root, args = implicit(equations, *primals), primals[1]
    moving = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[1])
    varied, fixed = eqx.partition(args, moving)
    _, linear = jax.linearize(
        lambda z, varied: equations.residual(z, eqx.combine(varied, fixed)), root, varied
    )
    still = jax.tree.map(jnp.zeros_like, varied)
    products = jax.vmap(linear, (0, None))(equations.probes(len(root), args), still)
    factors = equations.factor(products, root, args)
    change = linear(jnp.zeros_like(root), eqx.filter(tangents[1], moving))
    slope = equations.solve(factors, -change)
    # One round of refinement makes a tiny component as accurate as a large one.
    return root, slope - equations.solve(factors, linear(slope, still) + change)
