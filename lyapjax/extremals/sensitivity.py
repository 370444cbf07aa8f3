"""The derivatives of a solution in the numbers of its problem, by the implicit function theorem."""

from collections.abc import Sequence
from functools import cache, partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Vector, is_traced
from lyapjax.compiling.kernels import Kernel
from lyapjax.extremals.problem import Problem
from lyapjax.extremals.shooting import SHOOTING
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


@cache
def _jacobians(places: Places) -> Kernel[Vector, Problem, list[Jacobian]]:
    def jacobians(z: Vector, problem: Problem) -> list[Jacobian]:
        return jax.jacfwd(partial(_root_at, z, problem, places))(_values(problem, places))

    return Kernel(jacobians, f"jacobians_{'_'.join(map(str, places))}", optimise=False)


def _usual_places(problem: Problem) -> Places:
    leaves, structure = jax.tree.flatten(problem)
    places = jax.tree.unflatten(structure, range(len(leaves)))
    return places.time, places.law.thrust, places.law.exhaust


def usual_kernel(problem: Problem) -> Kernel[Vector, Problem, list[Jacobian]]:
    """Gives ∂z/∂(time, thrust, exhaust speed). Every saved result needs these, and most users."""
    return _jacobians(_usual_places(problem))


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
    """Under a plain `grad` the solution is known, so a tuned and cached kernel gives its slopes."""
    z, problem = primals
    leaves = enumerate(jax.tree.leaves(tangents[1]))
    changes = {place: leaf for place, leaf in leaves if not isinstance(leaf, SymbolicZero)}
    if is_traced(primals) or sum(map(np.size, changes.values())) > _MOST_COLUMNS:
        return differentiable(z, problem), _change(z, problem, tuple(changes), [*changes.values()])
    places = tuple(dict.fromkeys((*_usual_places(problem), *changes)))
    jacobians = dict(zip(places, _jacobians(places)(z, problem), strict=True))
    parts = (jnp.tensordot(jacobians[k], change, jnp.ndim(change)) for k, change in changes.items())
    return z, sum(parts, jnp.zeros_like(z))
