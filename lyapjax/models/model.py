"""What the solver knows of the forces: one abstract class."""

from abc import abstractmethod
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, State, States, Vector, interpolated
from lyapjax.models.names import Record
from lyapjax.models.scales import squared_distances
from lyapjax.models.system import System


class Body(NamedTuple):
    """A flight has hit the body where it comes within `radius` of `centre`."""

    centre: Rows
    radius: Scalar


class Model(eqx.Module):
    """The motion of a spacecraft with its engine off, in the units of `system`.

    Time counts from the departure, and mass is over the initial mass. Each argument of the first
    three methods is a row or three, so that one call serves a batch. They must be pure, and take
    both NumPy's arrays and JAX's. Autodiff supplies the costate equations, and the derivatives in
    every number that the model holds.
    """

    system: eqx.AbstractVar[System]
    # Equinox would make a new module of each method looked up, which costs more than most do.
    __getattribute__ = object.__getattribute__

    @abstractmethod
    def acceleration(self, time: Row, position: Rows, velocity: Rows, mass: Row) -> Rows:
        """Three rows, with the frame's own terms."""

    @abstractmethod
    def bodies(self, time: Row) -> tuple[Body, Body]:
        """The primary and the secondary."""

    @abstractmethod
    def pace(self, time: Row, position: Rows) -> Array:
        """dt/ds for the regularised time s, which slows near a body.

        Arcs of equal s should be about equally curved, so that shooting nodes gather at a close
        pass and follow it when it moves.
        """

    @abstractmethod
    def as_circular(self) -> Self:
        """This model, with numbers that make it the circular problem.

        The search solves that, and then continues on the numbers to their true values.
        """

    def scale(self, time: Row) -> Row:
        """The true length of the frame's unit, which changes if the frame pulsates."""
        return 1.0

    def osculating(self, time: Scalar, body: int, state: State) -> State:
        """The state with the elements about a body that `state` has in the circular problem."""
        return state

    def continued_to(self, target: "Model") -> Self:
        """This model in the shape of `target`, if it can take that."""
        return self

    def between(self, target: Self, fraction: Scalar) -> Self:
        return interpolated(self, target, fraction)

    @property
    def depends_on_time(self) -> bool:
        """False spares every Jacobian a column. The methods may then be given any time."""
        return True

    @property
    def result_format(self) -> int:
        """The first format of a result file that can hold this kind of model."""
        return 2

    def landmarks(self) -> dict[str, Float[Array, " 3"]]:
        """Fixed positions to mark in a plot, by name."""
        return {}

    def in_system(self, system: System) -> Self:
        """The like model in a nearby system."""
        return eqx.tree_at(lambda model: model.system, self, system)

    def current(self) -> Self:
        """The model with which a call should work. One that holds a user's code reads it anew."""
        return self

    def check_along(self, times: Vector, states: States, masses: Vector, slopes: bool) -> None:
        """Raise `InputError` if the user's part of the model is not finite at these points.

        With `slopes`, its derivatives in the state and the mass must be finite too.
        """

    def record(self) -> Record:
        """What a result file says of the model: its kind, and every constant."""
        return {"kind": type(self).__name__.lower(), **vars(self), "system": vars(self.system)}

    def centres(self, time: Row) -> list[Rows]:
        return [body.centre for body in self.bodies(time)]

    def squared_distances(self, time: Row, position: Rows) -> list[Array]:
        """From the centre of each body, true to size."""
        factor = self.scale(time) ** 2
        return [factor * square for square in squared_distances(position, self.centres(time))]

    def vector_field(self, t: Scalar, state: State, args: None = None) -> Float[jax.Array, " 6"]:
        """The rate of a coast at the initial mass, in the form that `diffrax.ODETerm` takes."""
        position, velocity = state[:3], state[3:]
        return jnp.stack([*velocity, *self.acceleration(t, position, velocity, 1.0)])
