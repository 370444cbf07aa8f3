"""The frame of the circular restricted three-body problem (CR3BP)."""

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.dynamics import cr3bp
from lyapjax.dynamics.frame import Body, Frame
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System


class RotatingFrame(Frame):
    """The frame that rotates with two bodies on circular orbits, about their barycentre."""

    system: System

    def acceleration(self, time: Row, position: Rows, velocity: Rows) -> Rows:
        return cr3bp.acceleration(position, velocity, self.system.mu)

    def bodies(self, time: Row) -> tuple[Body, ...]:
        system, mu = self.system, self.system.mu

        def radius(km: Scalar, share: Scalar) -> Scalar:
            """Return a body's radius, but at least that inside which rounding spoils the motion."""
            given, least = km / system.length_km, 1e-5 * cr3bp.hill_radius(share)
            return array_module(given, least).maximum(given, least)

        first, second = cr3bp.centres(mu)
        return (
            Body(first, radius(system.primary_radius_km, 1 - mu)),
            Body(second, radius(system.secondary_radius_km, mu)),
        )

    def sundman_factor(self, time: Row, position: Rows) -> Array:
        return cr3bp.sundman_factor(position, self.system.mu)

    def relative(self, time: Row, body: int, state: Rows) -> list[Row]:
        """Return a state relative to a body: on the frame's axes, with inertial velocities."""
        x, (_, y, z, vx, vy, vz) = state[0] - (body - self.system.mu), state
        return [x, y, z, vx - y, vy + x, vz]

    @property
    def depends_on_time(self) -> bool:
        return False

    def landmarks(self) -> dict[str, Float[Array, " 3"]]:
        points = cr3bp.libration_points(np.asarray(self.system.mu))
        return {f"L{number}": point for number, point in enumerate(points, 1)}

    def record(self) -> Record:
        return {"kind": "circular", "system": vars(self.system)}
