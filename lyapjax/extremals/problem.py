"""One shooting problem, for every objective, model and kind of end.

Its unknowns z are all the nodes, then the free parameters θ of the departure and of the arrival.
"""

from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module, interpolated
from lyapjax.extremals.arcs import NODE_WIDTH, Nodes
from lyapjax.extremals.hamiltonian import Law
from lyapjax.models.circular import Circular
from lyapjax.models.model import Model
from lyapjax.orbits.end import End
from lyapjax.orbits.propagation import TIGHT
from lyapjax.orbits.stays import Joint

ROUGH = 1e-8  # The integration tolerance for what serves only as a guess.
_LINEAR = ("ends", "time", "gaps", "altitudes_km", "intrusion", "joints")

Joints: TypeAlias = tuple[Joint | None, Joint | None]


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

    An end that has one of the `joints` lies that far off its periodic orbit, on a stay.
    `touches` marks, for each body, the nodes after the first that stay at a closest approach to it.
    Only there can the flight touch its `limits`, which the fraction `intrusion` lowers for a guess.

    With `free_time` the time of flight is at its own transversality, and `time` is ignored.
    `gaps` is subtracted from the residual: a guess solves the problem that has its own gaps, and
    continuation then closes them. A wide gap must stay at one time, or that problem is no optimal
    control problem; so node number `jump_node`, unless that is 0, stays at `jump_time`.
    """

    law: Law
    ends: tuple[End, End]
    rules: EndRules
    time: Scalar
    free_time: Flag
    mode: Float[Array, " arcs"]
    touches: Bool[Array, "2 arcs"]
    gaps: Vector
    jump_node: Scalar = 0.0
    jump_time: Scalar = 0.0
    tol: Scalar = TIGHT
    altitudes_km: tuple[Scalar, Scalar] = (0.0, 0.0)
    intrusion: Scalar = 0.0
    joints: Joints = (None, None)

    @property
    def limits(self) -> Float[Array, " 2"]:
        return least_distances(self.law.model, self.altitudes_km)

    def with_law(self, **changes: PyTree) -> Self:
        return self._replace(law=self.law._replace(**changes))

    def with_rules(self, **changes: Array) -> Self:
        return self._replace(rules=self.rules._replace(**changes))


def least_distances(model: Model, altitudes_km: tuple[Scalar, Scalar]) -> Float[Array, " 2"]:
    """How near to the centre of each body a flight may come."""
    system, xp = model.system, array_module(model, altitudes_km)
    radii_km = xp.asarray([system.primary_radius_km, system.secondary_radius_km])
    asked = (radii_km + xp.asarray(altitudes_km)) / system.length_km
    radii = xp.asarray([body.radius for body in Circular(system).bodies(0.0)])
    return xp.where(asked >= radii, asked, radii)


def no_touches(arcs: int) -> Bool[np.ndarray, "2 arcs"]:
    return np.zeros((2, arcs), bool)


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
        own = {name: getattr(problem, name) for name in _LINEAR}
        return problem.law.blend, problem.rules.held, own

    first, second = (
        old and new and old.leading_to(new)
        for old, new in zip(start.joints, target.joints, strict=True)
    )
    start = start._replace(joints=(first, second))
    model = start.law.model.between(target.law.model, fraction)
    blend, held, own = interpolated(linear_parts(start), linear_parts(target), fraction)
    law = jax.tree.map(geometric, *(one.law._replace(model=None) for one in (start, target)))  # type: ignore[arg-type]
    return target.with_rules(held=held)._replace(
        law=law._replace(model=model, blend=blend),
        tol=jnp.where(fraction < 1, ROUGH, target.tol),
        **own,
    )
