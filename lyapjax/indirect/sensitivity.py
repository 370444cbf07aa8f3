"""The derivatives of a solution in the numbers of its problem, by the implicit function theorem."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Vector, frozen, is_traced, substituted
from lyapjax.compiling.kernels import Kernel
from lyapjax.compiling.opaque import plain_call
from lyapjax.indirect.homotopy import AS_IT_IS, follow_shot
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.shooting import SHOOTING, Factors
from lyapjax.numerics.flow import is_moving
from lyapjax.numerics.newton import implicit

Places: TypeAlias = tuple[int, ...]  # Among the leaves of a problem.
Jacobian: TypeAlias = Float[Array, " unknowns *leaf"]

_MOST_COLUMNS = 32  # For more numbers than this, a whole Jacobian is a waste.


def _factors(z: Vector, problem: Problem) -> Factors:
    """Return the Jacobian's factors: by the search's own kernel, unless the numbers are traced."""
    z, problem = frozen((z, problem))
    if is_traced(z, problem):
        return SHOOTING.linearised(z, problem)[1]
    return follow_shot(z, problem, problem, AS_IT_IS).factors


def _root_in(
    places: Places, z: Vector, factors: Factors, problem: Problem
) -> tuple[Callable[[list[Array]], Vector], list[Array]]:
    """Return the root as a function of these leaves of its problem, and their values."""
    leaves, structure = jax.tree.flatten(problem)

    def root_at(values: list[Array]) -> Vector:
        moved = jax.tree.unflatten(structure, substituted(leaves, places, values))
        return implicit(SHOOTING, z, factors, moved)

    return root_at, [jnp.asarray(leaves[place]) for place in places]


@cache
def _jacobian_kernel(places: Places) -> Kernel[Vector, Factors, Problem, list[Jacobian]]:
    def jacobians(z: Vector, factors: Factors, problem: Problem) -> list[Jacobian]:
        root_at, values = _root_in(places, z, factors, problem)
        return jax.jacfwd(root_at)(values)

    return Kernel(jacobians, f"jacobians_{'_'.join(map(str, places))}")


def _jacobians(places: Places, z: Vector, problem: Problem) -> list[Jacobian]:
    return _jacobian_kernel(places)(z, _factors(z, problem), problem)


_solve = Kernel(SHOOTING.solve, "shooting_solve", optimise=False)


def slopes_along(
    z: Vector, problem: Problem, changes: Sequence[tuple[Callable[[float], Problem], float]]
) -> list[Vector]:
    """Return dz/dk at k = 1 for each `(scaled, step)`, where `scaled(k)` scales one number by k.

    Only the residual is differenced, by `step` in log k. That is good to about six digits, and
    needs no kernel but the search's own, which matters as every saved result has three of these.
    """
    factors, slopes = _factors(z, problem), []
    for scaled, step in changes:
        pair = scaled(np.exp(step)), scaled(np.exp(-step))
        above, below = (follow_shot(z, one, one, AS_IT_IS).residual for one in pair)
        slopes.append(_solve(factors, (below - above) / (2 * step)))
    return slopes


@partial(jax.jit, static_argnums=0)
def _change(
    places: Places, z: Vector, factors: Factors, problem: Problem, changes: list[Array]
) -> Vector:
    root_at, values = _root_in(places, z, factors, problem)
    return jax.jvp(root_at, (values,), (changes,))[1]


@jax.custom_jvp
def differentiable(z: Vector, problem: Problem) -> Vector:
    """Return `z`, which solves `problem`, with its derivatives in every number of that."""
    return z


@partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(
    primals: tuple[Vector, Problem], tangents: tuple[Vector, Problem]
) -> tuple[Vector, Vector]:
    """For a few numbers, a tuned and cached kernel gives the whole Jacobian."""
    z, problem = primals
    leaves = enumerate(jax.tree.leaves(tangents[1]))
    moving = {place: leaf for place, leaf in leaves if is_moving(leaf)}
    places, changes = tuple(moving), list(moving.values())
    if sum(map(np.size, changes)) > _MOST_COLUMNS:
        return differentiable(z, problem), _change(
            places, z, _factors(z, problem), problem, changes
        )
    like = [np.zeros((len(z), *np.shape(change))) for change in changes]
    pairs = zip(plain_call(partial(_jacobians, places), like, z, problem), changes, strict=True)
    parts = (jnp.tensordot(jacobian, change, jnp.ndim(change)) for jacobian, change in pairs)
    return differentiable(z, problem), sum(parts, jnp.zeros_like(z))
