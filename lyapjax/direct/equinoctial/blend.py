"""The first guess of a spiral, which only blends two osculating orbits, and its likely Δv."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Row, Rows, State, Vector
from lyapjax.direct.equinoctial.elements import mass_of, to_inertial, to_rotating

_SAMPLING = 0.06  # In true longitude.
_MOST_ECCENTRIC = 0.995


class Conic(NamedTuple):
    """Osculating orbits about a body of this `mass`. Vectors are inertial, along the first axis.

    `radial` points to the spacecraft, and `apse` is the eccentricity vector. `axis` is the
    semi-major axis; an open orbit counts as a very long one.
    """

    mass: float
    radial: Float[np.ndarray, " 3 *batch"]
    pole: Float[np.ndarray, " 3 *batch"]
    apse: Float[np.ndarray, " 3 *batch"]
    p: Float[np.ndarray, "*batch"]
    axis: Float[np.ndarray, "*batch"]

    @classmethod
    def of(cls, state: Rows, time: Row, body: int, mu: float) -> Self:
        position, velocity = map(np.array, to_inertial(state, time, body, mu))
        return cls.through(position, velocity, float(mass_of(body, mu)))

    @classmethod
    def through(cls, position: np.ndarray, velocity: np.ndarray, mass: float) -> Self:
        spin = np.cross(position, velocity, axis=0)
        distance, size = (np.linalg.norm(x, axis=0, keepdims=True) for x in (position, spin))
        apse = np.cross(velocity, spin, axis=0) / mass - position / distance
        inverse = np.maximum(2 / distance[0] - (velocity**2).sum(axis=0) / mass, 1e-3 / distance[0])
        return cls(
            mass,
            position / distance,
            spin / (size + 1e-300),
            apse,
            size[0] ** 2 / mass,
            1 / inverse,
        )

    @property
    def eccentricity(self) -> np.ndarray:
        return np.linalg.norm(self.apse, axis=0)

    @property
    def speed(self) -> np.ndarray:
        """Of the circular orbit of the same period."""
        return np.sqrt(self.mass / self.axis)

    @property
    def period(self) -> np.ndarray:
        return np.where(self.eccentricity <= 1, 2 * np.pi * self.axis / self.speed, np.inf)


def spiral_speeds(first: Conic, second: Conic) -> Float[np.ndarray, "firsts seconds"]:
    """The Δv of a steady thrust between each pair: Edelbaum's, with a term for the eccentricity."""
    tilts = np.arccos((first.pole.T @ second.pole).clip(-1, 1))
    squares = first.eccentricity[:, None] ** 2 + second.eccentricity[None] ** 2
    shapes = np.maximum(squares - 2 * first.apse.T @ second.apse, 0)
    turning = np.minimum((np.pi / 2 * tilts) ** 2 + 0.6 * shapes, 4)
    a, b = first.speed[:, None], second.speed[None]
    return np.sqrt((a - b) ** 2 + a * b * turning)


def turn_rate(first: Row, second: Row, mass: float) -> Row:
    """Turns in a unit of time, as a steady thrust takes a conic's `speed` between these two."""
    return (first + second) * (first**2 + second**2) / (8 * np.pi * mass)


def _opened(apse: complex) -> complex:
    """With the length log(apoapsis/periapsis)/2, so that both apses blend geometrically."""
    return apse / (abs(apse) + 1e-300) * np.arctanh(min(abs(apse), _MOST_ECCENTRIC))


def blend(
    states: tuple[State, State], times: tuple[float, float], body: int, share: float, mu: float
) -> tuple[Vector, Float[np.ndarray, "6 samples"], Vector]:
    """Times and states from one state to the other, and how long each interval truly takes.

    It makes about `share` of the usual turns, and lingers high or low so as to take the time.
    """
    from scipy.spatial.transform import Rotation  # Slow to import.

    first, second = (Conic.of(x, t, body, mu) for x, t in zip(states, times, strict=True))
    hinge, ahead = np.cross(first.pole, second.pole), np.cross(first.pole, first.radial)
    sine, duration = np.linalg.norm(hinge), times[1] - times[0]
    tilt = np.arctan2(sine, first.pole @ second.pole) * (hinge / sine if sine > 1e-12 else ahead)
    # Vectors in the plane are complex numbers, on axes that tilt with it.
    plane = first.radial + 1j * ahead
    tilted = Rotation.from_rotvec(tilt).as_matrix() @ plane
    start, finish = _opened(first.apse @ plane), _opened(second.apse @ tilted)
    rest = np.angle(second.radial @ tilted) / (2 * np.pi) % 1
    usual = duration * turn_rate(first.speed, second.speed, first.mass)
    turns = rest + max(np.round(share * usual - rest), rest < 0.05)
    longitude = np.linspace(0, 2 * np.pi * turns, int(2 * np.pi * turns / _SAMPLING) + 20)
    rise, along = np.log(second.axis / first.axis), longitude / longitude[-1]

    def blended(bend: float) -> tuple[Vector, Vector, np.ndarray, Vector]:
        """The share of the change, p, e·exp(−i·anomaly), and the intervals' durations."""
        done = -np.log(1 - along + along * np.exp(-bend)) / bend
        opened = start + done * (finish - start)
        apse = opened / (abs(opened) + 1e-300) * np.tanh(abs(opened)) * np.exp(-1j * longitude)
        p = first.axis * np.exp(done * rise) * (1 - abs(apse) ** 2)
        pace = np.sqrt(p**3 / first.mass) / (1 + apse.real) ** 2
        return done, p, apse, (pace[1:] + pace[:-1]) / 2 * np.diff(longitude)

    bends = 2 * rise + np.linspace(-3, 3, 25) + 1e-7  # The middle one is that of a steady thrust.
    done, p, apse, spans = min(
        map(blended, bends), key=lambda one: abs(np.log(one[3].sum() / duration))
    )
    axes = Rotation.from_rotvec(done[:, None] * tilt[None]).as_matrix() @ plane
    axes = axes.T * np.exp(-1j * longitude)[None]
    position = (p / (1 + apse.real))[None] * axes.real
    velocity = np.sqrt(first.mass / p)[None] * (axes * (1 + apse.conj())[None]).imag
    clock = times[0] + np.append(0.0, np.cumsum(spans)) * duration / spans.sum()
    samples = np.array(to_rotating(position, velocity, clock, body, mu))
    samples[:, 0], samples[:, -1] = states
    return clock, samples, spans
