"""The damped Newton method as a solver of optimistix, for equations that are traced."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Vector
from lyapjax.numerics.damping import Iterate, first_iterate, next_iterate
from lyapjax.numerics.equations import Equations, Root, Stopping


class _DampedNewton(optx.AbstractRootFinder):
    rtol: float
    atol: float
    norm: Callable[[PyTree], jax.Array]
    equations: Equations = eqx.field(static=True)
    stopping: Stopping

    def init(
        self, fn: Callable, y: Vector, args: PyTree, options: dict, *structs: PyTree
    ) -> Iterate:
        blanks = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), structs[:2])
        return jax.tree.map(jnp.asarray, first_iterate(y, *blanks))

    def step(
        self, fn: Callable, y: Vector, args: PyTree, options: dict, state: Iterate, tags: frozenset
    ) -> tuple[Vector, Iterate, PyTree]:
        new = next_iterate(self.equations._replace(linearised=fn), args, self.stopping, state)
        return new.root.z, new, new.root.factors

    def terminate(
        self, fn: Callable, y: Vector, args: PyTree, options: dict, state: Iterate, tags: frozenset
    ) -> tuple[jax.Array, PyTree]:
        return jnp.asarray(state.is_last(self.stopping)), optx.RESULTS.successful

    def postprocess(
        self, fn: Callable, y: Vector, aux: PyTree, *unused: object
    ) -> tuple[Vector, PyTree, dict]:
        return y, aux, {}


def traced_newton(equations: Equations, guess: Vector, args: PyTree, stopping: Stopping) -> Root:
    """Return the root that `optimistix.root_find` reaches with the iteration of `damping`."""
    solver = _DampedNewton(0.0, 0.0, optx.two_norm, equations, stopping)  # Only `stopping` ends it.
    evaluate: Callable = equations.linearised
    solution: optx.Solution = optx.root_find(
        evaluate, solver, guess, args, has_aux=True, max_steps=None, throw=False
    )
    return solution.state.root
