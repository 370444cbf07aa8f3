"""The derivatives of a solution in the numbers of its problem, by the implicit function theorem."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Vector
from lyapjax.compiling.kernels import Kernel
from lyapjax.compiling.opaque import plain_call
from lyapjax.extremals.problem import Problem
from lyapjax.extremals.shooting import SHOOTING
from lyapjax.extremals.solving import AS_IT_IS, follow_shot
from lyapjax.numerics.newton import implicit

Places: TypeAlias = tuple[int, ...]  # Among the leaves of a problem.
Jacobian: TypeAlias = Float[Array, " unknowns *leaf"]

_MOST_COLUMNS = 32  # For more numbers than this, a whole Jacobian is a waste.


def _root_at(z: Vector, problem: Problem, places: Places, values: Sequence[Array]) -> Vector:
    leaves, structure = jax.tree.flatten(problem)
    for place, value in zip(places, values, strict=True):
        leaves[place] = value
    return implicit(SHOOTING, z, jax.tree.unflatten(structure, leaves))


def _values(problem: Problem, places: Places) -> list[Array]:
    leaves = jax.tree.leaves(problem)
    return [jnp.asarray(leaves[place]) for place in places]


def _jacobians(places: Places, z: Vector, problem: Problem) -> list[Jacobian]:
    return jax.jacfwd(partial(_root_at, z, problem, places))(_values(problem, places))


@cache
def _jacobian_kernel(places: Places) -> Kernel[Vector, Problem, list[Jacobian]]:
    return Kernel(partial(_jacobians, places), f"jacobians_{'_'.join(map(str, places))}")


_solve = Kernel(SHOOTING.solve, "shooting_solve", optimise=False)


def slope_along(
    z: Vector, problem: Problem, scaled: Callable[[float], Problem], step: float
) -> Vector:
    """dz/dk at k = 1, where `scaled(k)` is the problem with one of its numbers k times as large.

    Every saved result needs three of these. Only the residual is differenced, by `step` in log k.
    That is good to about six digits, and needs no kernel but the search's own.
    """
    problems = problem, scaled(np.exp(step)), scaled(np.exp(-step))
    here, above, below = (follow_shot(z, one, one, AS_IT_IS) for one in problems)
    return _solve(here.factors, (below.residual - above.residual) / (2 * step))


@partial(jax.jit, static_argnums=2)
def _change(z: Vector, problem: Problem, places: Places, changes: list[Array]) -> Vector:
    return jax.jvp(partial(_root_at, z, problem, places), (_values(problem, places),), (changes,))[
        1
    ]


@jax.custom_jvp
def differentiable(z: Vector, problem: Problem) -> Vector:
    """`z`, which solves `problem`, with its derivatives in every number of that."""
    return z


@partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(
    primals: tuple[Vector, Problem], tangents: tuple[Vector, Problem]
) -> tuple[Vector, Vector]:
    """For a few numbers, a tuned and cached kernel gives the whole Jacobian."""
    z, problem = primals
    leaves = enumerate(jax.tree.leaves(tangents[1]))
    moving = {place: leaf for place, leaf in leaves if not isinstance(leaf, SymbolicZero)}
    places, changes = tuple(moving), list(moving.values())
    if sum(map(np.size, changes)) > _MOST_COLUMNS:
        return differentiable(z, problem), _change(z, problem, places, changes)
    like = [np.zeros((len(z), *np.shape(change))) for change in changes]
    pairs = zip(plain_call(_jacobian_kernel(places), like, z, problem), changes, strict=True)
    parts = (jnp.tensordot(jacobian, change, jnp.ndim(change)) for jacobian, change in pairs)
    return differentiable(z, problem), sum(parts, jnp.zeros_like(z))
