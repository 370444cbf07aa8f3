"""One shooting problem, for every objective, model and kind of end.

Its unknowns z are all the nodes, then the free parameters θ of the departure and of the arrival.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, interpolated
from lyapjax.extremals.arcs import NODE_WIDTH, Nodes
from lyapjax.extremals.hamiltonian import Law
from lyapjax.orbits.end import End
from lyapjax.orbits.propagation import TIGHT

ROUGH = 1e-8  # The integration tolerance for what serves only as a guess.


class EndRules(NamedTuple):
    """The equations of the ends' parameters: one along each row of the orthonormal `directions`.

    Along one that `is_free`, the cost has no slope, which is transversality. Along any other the
    parameters stay level with `held`.
    """

    held: Vector
    directions: Float[Array, "n n"]
    is_free: Bool[Array, " n"]

    @classmethod
    def holding(cls, parameters: Vector) -> Self:
        return cls(parameters, np.eye(len(parameters)), np.zeros(len(parameters), bool))


class Problem(NamedTuple):
    """`mode` is each arc's; where it changes, the primer equals the fuel price. `ends` are bare.

    With `free_time` the time of flight is at its own transversality, and `time` is ignored.
    `gaps` is subtracted from the residual: a guess solves the problem that has its own gaps, and
    continuation then closes them. A wide gap must stay at one time, or that problem is no optimal
    control problem; so node number `jump_node`, unless that is 0, stays at `jump_time`. A node
    within `keep_out` of either body's centre fails the solve, which ends a hopeless dive early.
    """

    law: Law
    ends: tuple[End, End]
    rules: EndRules
    time: Scalar
    free_time: Flag
    mode: Float[Array, " arcs"]
    gaps: Vector
    jump_node: Scalar = 0.0
    jump_time: Scalar = 0.0
    tol: Scalar = TIGHT
    keep_out: tuple[Scalar, Scalar] = (0.0, 0.0)

    def with_law(self, **changes: PyTree) -> Self:
        return self._replace(law=self.law._replace(**changes))

    def with_rules(self, **changes: Array) -> Self:
        return self._replace(rules=self.rules._replace(**changes))


def split(z: Vector) -> tuple[Nodes, Vector]:
    """The nodes and the ends' parameters, of which there are fewer than a node has columns."""
    size = len(z) - len(z) % NODE_WIDTH
    return z[:size].reshape(-1, NODE_WIDTH), z[size:]


def between(start: Problem, target: Problem, fraction: Scalar) -> Problem:
    """The engine and prices move geometrically and the rest linearly. Choices are the target's."""

    def geometric(a: Scalar, b: Scalar) -> Array:
        ratio = a / jnp.where(a * b > 0, b, 1.0)
        return jnp.where(a * b > 0, b * ratio ** (1 - fraction), interpolated(a, b, fraction))

    def linear_parts(problem: Problem) -> PyTree:
        law = problem.law
        return law.model, law.blend, problem.ends, problem.rules.held, problem.time, problem.gaps

    model, blend, ends, held, time, gaps = interpolated(
        linear_parts(start), linear_parts(target), fraction
    )
    law = jax.tree.map(geometric, *(one.law._replace(model=None) for one in (start, target)))  # type: ignore[arg-type]
    return target.with_rules(held=held)._replace(
        law=law._replace(model=model, blend=blend),
        ends=ends,
        time=time,
        gaps=gaps,
        tol=jnp.where(fraction < 1, ROUGH, target.tol),
    )
