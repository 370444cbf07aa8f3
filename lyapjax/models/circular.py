"""The circular restricted three-body problem as a model."""

from typing import Self

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.errors import InputError
from lyapjax.models import three_body
from lyapjax.models.model import Body, Model
from lyapjax.models.system import System


class Circular(Model):
    """In the frame that rotates with the two bodies. Subclass it to add a force."""

    system: System

    def acceleration(self, time: Row, position: Rows, velocity: Rows, mass: Row) -> Rows:
        return three_body.acceleration(position, velocity, self.system.mu)

    def bodies(self, time: Row) -> tuple[Body, Body]:
        system, mu = self.system, self.system.mu

        def radius(km: Scalar, share: Scalar) -> Scalar:
            """A point mass gets a tiny one, inside which rounding would spoil the motion."""
            given, least = km / system.length_km, 1e-5 * three_body.hill_radius(share)
            return array_module(given, least).maximum(given, least)

        first, second = three_body.centres(mu)
        return (
            Body(first, radius(system.primary_radius_km, 1 - mu)),
            Body(second, radius(system.secondary_radius_km, mu)),
        )

    def pace(self, time: Row, position: Rows) -> Array:
        return three_body.pace(position, self.system.mu)

    def relative(self, time: Row, body: int, state: Rows) -> list[Row]:
        """A state from a body: on the frame's axes, but true to size and with inertial speeds."""
        x, (_, y, z, vx, vy, vz) = state[0] - (body - self.system.mu), state
        return [x, y, z, vx - y, vy + x, vz]

    def as_circular(self) -> Self:
        return self

    @property
    def depends_on_time(self) -> bool:
        return type(self) is not Circular  # A subclass's own force may.

    @property
    def result_format(self) -> int:
        return 1 if type(self) is Circular else 2

    def landmarks(self) -> dict[str, Float[Array, " 3"]]:
        points = three_body.libration_points(np.asarray(self.system.mu))
        return {f"L{number}": point for number, point in enumerate(points, 1)}


def as_model(given: object, key: str) -> Model:
    """A model as a call should use it. A system stands for its circular problem."""
    if isinstance(given, System):
        return Circular(given)
    if not isinstance(given, Model):
        raise InputError(
            f"must be a lyapjax.System, Ephemeris or Perturbed, got {given!r:.60}", key
        )
    return given.current()
