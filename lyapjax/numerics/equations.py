"""Systems of equations, as Newton's method and continuation take them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Int, PyTree

from lyapjax.compiling.arrays import Array, Flag, Scalar, Tree, Vector
from lyapjax.numerics.elimination import eliminator


class Equations(NamedTuple):
    """A system `residual(z, args) = 0`, and its linear algebra.

    `linearised(z, args)` gives the residual and the factors of its Jacobian, and
    `solve(factors, rhs)` applies that Jacobian's inverse.
    `scales(z, args)` gives the natural size of each unknown and of each residual.
    `move(z, step, args)` must equal `z + step` to first order.
    """

    residual: Callable[[Vector, PyTree], Vector]
    linearised: Callable[[Vector, PyTree], tuple[Vector, PyTree]]
    solve: Callable[[PyTree, Vector], Vector]
    scales: Callable[[Vector, PyTree], tuple[Vector, Vector]]
    move: Callable[[Vector, Vector, PyTree], Vector] = lambda z, step, args: z + step


class Stopping(NamedTuple):
    """When Newton's method stops. Residuals are relative to their scales.

    It aims for `aim`, and settles for `enough` when noise stops it from getting further. It gives
    up after so many `iterations`, or when the damping falls below `least_damping`.
    """

    aim: Scalar = 1e-13
    enough: Scalar = 1e-10
    iterations: int | Int[Array, ""] = 12
    least_damping: Scalar = 0.02


class Root(NamedTuple):
    """The last Newton iterate `z`, its largest scaled residual `error`, and its `factors`."""

    z: Vector
    converged: Flag
    error: Scalar
    iterations: Int[Array, ""]
    residual: Vector
    factors: PyTree


def directional_derivatives(
    function: Callable[[Array], Tree], at: Array, probes: Array
) -> tuple[Tree, Tree]:
    """Return the function's value, and its derivative along each probe, on a new first axis."""
    along = partial(jax.jvp, function, (at,))
    return jax.vmap(along, out_axes=(None, 0))((probes,))


def dense_equations(
    residual: Callable[..., Vector], scales: Callable[..., tuple[Vector, Vector]]
) -> Equations:
    """Return equations with a dense Jacobian. With more rows than unknowns, it is Gauss-Newton."""

    def linearised(z: Vector, args: PyTree) -> tuple[Vector, Array]:
        value, columns = directional_derivatives(lambda z: residual(z, args), z, jnp.eye(len(z)))
        unit, residual_unit = scales(z, args)
        scaled = columns.T * unit[None] / residual_unit[:, None]
        return value, unit[:, None] * eliminator(scaled)[: len(z)] / residual_unit[None]

    return Equations(residual, linearised, jnp.matmul, scales)
