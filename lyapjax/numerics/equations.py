"""Systems of equations, as Newton's method and continuation take them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector
from lyapjax.numerics.elimination import eliminator


class Equations(NamedTuple):
    """A system `residual(z, args) = 0`, and its linear algebra.

    The Jacobian is known by its products with the rows of `probes(len(z), args)`.
    `factor(products, z, args)` factorises it, and `solve(factors, rhs)` applies its inverse.
    `scales(z, args)` gives the natural size of each unknown and of each residual.
    `move(z, step, args)` must equal `z + step` to first order.
    """

    residual: Callable[[Vector, PyTree], Vector]
    probes: Callable[[int, PyTree], Float[Array, "probes n"]]
    factor: Callable[[Float[jax.Array, "probes n"], Vector, PyTree], PyTree]
    solve: Callable[[PyTree, Vector], Vector]
    scales: Callable[[Vector, PyTree], tuple[Vector, Vector]]
    move: Callable[[Vector, Vector, PyTree], Vector] = lambda z, step, args: z + step


class Stopping(NamedTuple):
    """When Newton's method stops. Residuals are relative to their scales.

    It aims for `aim`, and settles for `enough` when noise stops it from getting further.
    """

    aim: Scalar = 1e-13
    enough: Scalar = 1e-10
    iterations: int | Int[Array, ""] = 12
    least_damping: Scalar = 0.02


class Root(NamedTuple):
    """The last iterate. `error` is its largest scaled residual, and `factors` its Jacobian's."""

    z: Vector
    converged: Flag
    error: Scalar
    iterations: Int[Array, ""]
    residual: Vector
    factors: PyTree


def linearised(equations: Equations, z: Vector, args: PyTree) -> tuple[Vector, PyTree]:
    """The residual, and the factors of its Jacobian."""

    def along(probe: Vector) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda z: equations.residual(z, args), (z,), (probe,))

    residual, products = jax.vmap(along, out_axes=(None, 0))(equations.probes(len(z), args))
    return residual, equations.factor(products, z, args)


def dense_equations(
    residual: Callable[..., Vector], scales: Callable[..., tuple[Vector, Vector]]
) -> Equations:
    """Equations small enough to invert whole. With more rows than unknowns, it is Gauss-Newton."""

    def factor(products: jax.Array, z: Vector, args: PyTree) -> Array:
        unit, residual_unit = scales(z, args)
        scaled = products.T * unit[None] / residual_unit[:, None]
        return unit[:, None] * eliminator(scaled)[: len(z)] / residual_unit[None]

    return Equations(residual, lambda size, _: jnp.eye(size), factor, jnp.matmul, scales)
