"""Newton's method, damped by Deuflhard's natural monotonicity test.

A step is judged by the size of the next correction and not by the residual. That ignores how
the equations are scaled, which matters when arcs magnify errors very unequally.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Flag, Scalar, Vector, select
from lyapjax.numerics.equations import Equations, Root, Stopping, linearised


class _State(NamedTuple):
    root: Root
    step: Vector
    damping: Scalar
    stalled: Flag
    last_size: Scalar  # Of the step before.


class _DampedNewton(optx.AbstractRootFinder):
    """Evaluates the equations at one place only, so that their flow is compiled once."""

    rtol: float
    atol: float
    norm: Callable[[PyTree], jax.Array]
    equations: Equations = eqx.field(static=True)
    stopping: Stopping

    def init(
        self, fn: Callable, y: Vector, args: PyTree, options: dict, *structs: PyTree
    ) -> _State:
        residual, factors = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), structs[:2])
        no, infinite = jnp.array(False), jnp.full((), jnp.inf, float)
        root = Root(y, no, infinite, jnp.zeros((), int), residual, factors)
        return _State(root, jnp.zeros_like(y), jnp.ones(()), no, jnp.zeros(()))

    def step(
        self, fn: Callable, y: Vector, args: PyTree, options: dict, state: _State, tags: frozenset
    ) -> tuple[Vector, _State, PyTree]:
        old, step, damping, _, last_size = state
        trial = self.equations.move(y, damping * step, args)
        residual, factors = fn(trial, args)
        unit, residual_unit = self.equations.scales(trial, args)
        error = jnp.where(
            jnp.isfinite(residual).all(), jnp.max(jnp.abs(residual / residual_unit)), jnp.inf
        )
        solve = jax.jit(self.equations.solve)
        simplified, new_step = solve(old.factors, -residual), solve(factors, -residual)

        def size(vector: Vector) -> jax.Array:
            return jnp.linalg.norm(vector / unit)

        first = old.iterations == 0
        close = old.error < self.stopping.enough
        contracts = jnp.minimum(size(simplified), size(new_step)) < (1 - damping / 4) * size(step)
        # On a long spiral the corrections shrink in pairs, of which the second may be the larger.
        contracts |= size(new_step) < last_size / 8
        # A correction may mostly undo the last one's error, so a plain fall of the residual counts.
        falls = error < jnp.maximum(self.stopping.enough, old.error / 30)
        accept = first | jnp.where(close, error < old.error, contracts | falls)

        # Deuflhard's estimates of the best damping, from the nonlinearity just seen.
        retry = 0.5 * size(step) * damping**2 / size(simplified - (1 - damping) * step)
        retry = jnp.clip(jnp.nan_to_num(retry), damping / 5, damping / 2)
        onward = (
            damping * size(step) * size(simplified) / (size(simplified - new_step) * size(new_step))
        )
        trusted = first | jnp.isnan(onward) | (size(new_step) < size(step) / 4)
        onward = jnp.where(trusted, 1.0, jnp.clip(onward, damping / 2, 1.0))
        onward = jnp.minimum(onward, 1 / jnp.max(jnp.abs(new_step / unit)))
        damping = jnp.where(accept, onward, retry)

        new = Root(trial, error < self.stopping.enough, error, old.iterations, residual, factors)
        root = select(accept, new, old)._replace(iterations=old.iterations + 1)
        stalled = (close & ~(error < old.error / 2)) | ~(damping >= self.stopping.least_damping)
        step, last_size = select(accept, (new_step, size(step)), (step, last_size))
        return root.z, _State(root, step, damping, stalled, last_size), factors

    def terminate(
        self, fn: Callable, y: Vector, args: PyTree, options: dict, state: _State, tags: frozenset
    ) -> tuple[jax.Array, PyTree]:
        root = state.root
        done = (root.error < self.stopping.aim) | (root.iterations >= self.stopping.iterations)
        return jnp.logical_or(done, state.stalled), optx.RESULTS.successful

    def postprocess(
        self, fn: Callable, y: Vector, aux: PyTree, *unused: object
    ) -> tuple[Vector, PyTree, dict]:
        return y, aux, {}


def damped_newton(equations: Equations, guess: Vector, args: PyTree, stopping: Stopping) -> Root:
    solver = _DampedNewton(0.0, 0.0, optx.two_norm, equations, stopping)  # Only `stopping` ends it.
    evaluate: Callable = partial(linearised, equations)
    solution: optx.Solution = optx.root_find(
        evaluate, solver, guess, args, has_aux=True, max_steps=None, throw=False
    )
    return solution.state.root
