"""Systems of equations: their roots, and the derivatives of those."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from lyapjax.numerics.elimination import eliminator

Vector = Float[Array, " n"]


class Equations(NamedTuple):
    """A system `residual(z, args) = 0`, and its linear algebra.

    The Jacobian is known by its products with the rows of `probes(len(z))`.
    `factor(products, z, args)` factorises it, and `solve(factors, rhs)` applies its inverse.
    `scales(z, args)` gives the natural size of each unknown and of each residual.
    `move(z, step, args)` must equal `z + step` to first order.
    """

    residual: Callable[[Vector, Any], Vector]
    probes: Callable[[int], Any]
    factor: Callable[[Any, Vector, Any], Any]
    solve: Callable[[Any, Vector], Vector]
    scales: Callable[[Vector, Any], tuple[Vector, Vector]]
    move: Callable[[Vector, Vector, Any], Vector] = lambda z, step, args: z + step


class Effort(NamedTuple):
    """When to stop. Residuals are relative to their scales.

    Newton aims for `aim`, and settles for `enough` when noise stops it from getting further.
    """

    aim: Any = 1e-13
    enough: Any = 1e-10
    iterations: Any = 12
    least_damping: Any = 0.02


class Root(NamedTuple):
    z: Vector
    converged: Any
    error: Any
    iterations: Any
    residual: Vector
    factors: Any


def linearised(equations: Equations, z: Vector, args: Any) -> tuple[Vector, Any]:
    """The residual, and the factors of its Jacobian."""

    def along(probe: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(lambda z: equations.residual(z, args), (z,), (probe,))

    residual, products = jax.vmap(along, out_axes=(None, 0))(equations.probes(len(z)))
    return residual, equations.factor(products, z, args)


def newton(equations: Equations, guess: Vector, args: Any, effort: Effort) -> Root:
    """Solve from `guess`. Pass the root through `implicit` to differentiate it."""
    from lyapjax.numerics.damping import find_root  # Only tracing needs optimistix.

    return find_root(
        equations, partial(linearised, equations), *jax.lax.stop_gradient((guess, args)), effort
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(equations: Equations, root: Vector, args: Any) -> Vector:
    """`root`, with the derivatives in `args` that the implicit function theorem gives it."""
    return root


@partial(implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(equations: Equations, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    root, args = implicit(equations, *primals), primals[1]
    moving = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[1])
    varied, fixed = eqx.partition(args, moving)
    _, linear = jax.linearize(
        lambda z, varied: equations.residual(z, eqx.combine(varied, fixed)), root, varied
    )
    still = jax.tree.map(jnp.zeros_like, varied)
    products = jax.vmap(linear, (0, None))(equations.probes(len(root)), still)
    factors = equations.factor(products, root, args)
    change = linear(jnp.zeros_like(root), eqx.filter(tangents[1], moving))
    slope = equations.solve(factors, -change)
    # One round of refinement makes a tiny component as accurate as a large one.
    return root, slope - equations.solve(factors, linear(slope, still) + change)


def dense_equations(residual: Callable[..., Vector], scales: Callable[..., Any]) -> Equations:
    """Equations small enough to invert whole. With more rows than unknowns, it is Gauss-Newton."""

    def factor(products: Any, z: Vector, args: Any) -> Any:
        unit, residual_unit = scales(z, args)
        scaled = products.T * unit[None] / residual_unit[:, None]
        return unit[:, None] * eliminator(scaled)[: len(z)] / residual_unit[None]

    return Equations(residual, jnp.eye, factor, jnp.matmul, scales)
