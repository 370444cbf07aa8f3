"""Osculating Keplerian orbits, and Edelbaum's estimate of a low-thrust transfer between two."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Row, Rows
from lyapjax.direct.equinoctial.elements import mass_of, to_inertial


class Conic(NamedTuple):
    """Osculating orbits about a body of this `mass`. Vectors are inertial, along the first axis.

    `radial` points to the spacecraft, `pole` along the angular momentum, and `apse` is the
    eccentricity vector. `axis` is the semi-major axis; an open orbit counts as a very long ellipse.
    """

    mass: float
    radial: Float[np.ndarray, " 3 *batch"]
    pole: Float[np.ndarray, " 3 *batch"]
    apse: Float[np.ndarray, " 3 *batch"]
    p: Float[np.ndarray, "*batch"]
    axis: Float[np.ndarray, "*batch"]

    @classmethod
    def of(cls, state: Rows, time: Row, body: int, mu: float) -> Self:
        """Return the osculating orbits about `body` of states in the rotating frame."""
        position, velocity = map(np.array, to_inertial(state, time, body, mu))
        return cls.through(position, velocity, float(mass_of(body, mu)))

    @classmethod
    def through(cls, position: np.ndarray, velocity: np.ndarray, mass: float) -> Self:
        """Return the orbits that have these inertial positions and velocities."""
        momentum = np.cross(position, velocity, axis=0)
        distance, size = (np.linalg.norm(x, axis=0, keepdims=True) for x in (position, momentum))
        apse = np.cross(velocity, momentum, axis=0) / mass - position / distance
        inverse = np.maximum(2 / distance[0] - (velocity**2).sum(axis=0) / mass, 1e-3 / distance[0])
        return cls(
            mass,
            position / distance,
            momentum / (size + 1e-300),
            apse,
            size[0] ** 2 / mass,
            1 / inverse,
        )

    @property
    def eccentricity(self) -> np.ndarray:
        return np.linalg.norm(self.apse, axis=0)

    @property
    def speed(self) -> np.ndarray:
        """The speed on the circular orbit of the same period."""
        return np.sqrt(self.mass / self.axis)

    @property
    def period(self) -> np.ndarray:
        return np.where(self.eccentricity <= 1, 2 * np.pi * self.axis / self.speed, np.inf)


def edelbaum_delta_v(first: Conic, second: Conic) -> Float[np.ndarray, "firsts seconds"]:
    """Return the Δv of a steady thrust between each pair of orbits.

    It is Edelbaum's formula for a small change of inclination Δi, with a term added for the change
    of the eccentricity vector. With v₁ and v₂ the circular speeds,

        Δv² = (v₁ − v₂)² + v₁·v₂·min((π·Δi/2)² + 0.6·|Δe|², 4).
    """
    tilts = np.arccos((first.pole.T @ second.pole).clip(-1, 1))
    squares = first.eccentricity[:, None] ** 2 + second.eccentricity[None] ** 2
    shapes = np.maximum(squares - 2 * first.apse.T @ second.apse, 0)
    turning = np.minimum((np.pi / 2 * tilts) ** 2 + 0.6 * shapes, 4)
    a, b = first.speed[:, None], second.speed[None]
    return np.sqrt((a - b) ** 2 + a * b * turning)


def revolution_rate(first: Row, second: Row, mass: float) -> Row:
    """Return the mean revolutions per unit of time, as the circular speed changes steadily.

    It goes from `first` to `second`, and the rate at each speed v is v³/(2π·mass).
    """
    return (first + second) * (first**2 + second**2) / (8 * np.pi * mass)
