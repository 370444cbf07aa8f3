"""Analytic approximations of the smallest orbits of each family, as half turns to correct."""

from collections.abc import Callable

import numpy as np

from lyapjax.compiling.arrays import Row, Vector
from lyapjax.models import three_body
from lyapjax.orbits.correction import HALF


def _half_turn(mu: float, frequency: float, state_at: Callable[[Vector], list[Row]]) -> np.ndarray:
    """Small orbits have a nearly constant pace, so even angles are evenly spread nodes."""
    nodes = np.stack(np.broadcast_arrays(*state_at(np.linspace(0, np.pi, HALF + 1))), axis=1)
    period = 2 * np.pi / frequency
    span = period / three_body.pace(nodes.T, mu).mean()
    return np.concatenate([nodes.ravel(), np.full(HALF, period / (2 * HALF)), [span]])


def _expansion(mu: float, point: str) -> tuple[float, float, list[float]]:
    """The point's x, its distance γ to the nearer body, and the Legendre coefficients c₂ … c₄."""
    x = float(three_body.libration_points(mu)[int(point[1]) - 1, 0])
    offsets, masses = np.array([-mu, 1 - mu]) - x, np.array([1 - mu, mu])
    gamma = np.abs(offsets).min()
    terms = [masses * np.sign(offsets) ** n / np.abs(offsets) ** (n + 1) for n in (2, 3, 4)]
    return x, gamma, [term.sum() * gamma**n for n, term in enumerate(terms)]


def lyapunov(mu: float, point: str, amplitude: float) -> np.ndarray:
    """The third-order solution of Richardson (1980) with no vertical part. `amplitude` is in γ."""
    x, gamma, (c2, c3, c4) = _expansion(mu, point)
    lam = np.sqrt((2 - c2 + np.sqrt(9 * c2**2 - 8 * c2)) / 2)
    k = (lam**2 + 1 + 2 * c2) / (2 * lam)
    d1 = 3 * lam**2 / k * (k * (6 * lam**2 - 1) - 2 * lam)
    d2 = 8 * lam**2 / k * (k * (11 * lam**2 - 1) - 2 * lam)
    a21 = 3 * c3 * (k**2 - 2) / (4 * (1 + 2 * c2))
    a23 = -3 * c3 * lam / (4 * k * d1) * (3 * k**3 * lam - 6 * k * (k - lam) + 4)
    b21 = -3 * c3 * lam / (2 * d1) * (3 * k * lam - 4)
    along = 4 * c3 * (k * a23 - b21) + k * c4 * (4 + k**2)
    across = 3 * c3 * (2 * a23 - k * b21) + c4 * (2 + 3 * k**2)
    a31 = (-9 * lam * along / 4 + (9 * lam**2 + 1 - c2) * across / 2) / d2
    b31 = 3 * (-8 * lam * across + (9 * lam**2 + 1 + 2 * c2) * along) / (8 * d2)
    s1 = (
        1.5 * c3 * (2 * a21 * (k**2 - 2) - a23 * (k**2 + 2) - 2 * k * b21)
        - 0.375 * c4 * (3 * k**4 - 8 * k**2 + 8)
    ) / (2 * lam * (lam * (1 + k**2) - 2 * k))
    frequency = lam * (1 + s1 * amplitude**2)
    n = np.arange(4)
    cosines = gamma * np.array(
        [a21 * amplitude**2, -amplitude, a23 * amplitude**2, a31 * amplitude**3]
    )
    sines = gamma * np.array([0, k, b21, b31]) * amplitude**n

    def state_at(angle: Vector) -> list[Row]:
        cos, sin = np.cos(np.outer(angle, n)), np.sin(np.outer(angle, n))
        velocity = [-frequency * sin @ (n * cosines), frequency * cos @ (n * sines), 0.0]
        return [x + cos @ cosines, sin @ sines, 0.0, *velocity]

    return _half_turn(mu, frequency, state_at)


def vertical(mu: float, point: str, amplitude: float) -> np.ndarray:
    """The linear oscillation along z. `amplitude` is in γ."""
    x, gamma, (c2, _, _) = _expansion(mu, point)
    frequency, top = np.sqrt(c2), amplitude * gamma

    def state_at(angle: Vector) -> list[Row]:
        return [x, 0.0, top * np.cos(angle), 0.0, 0.0, -top * frequency * np.sin(angle)]

    return _half_turn(mu, frequency, state_at)


def retrograde(mu: float, radius: float) -> np.ndarray:
    """A Keplerian circle around the secondary. `radius` is in Hill radii."""
    radius *= float(three_body.hill_radius(mu))
    frequency = np.sqrt(mu / radius**3) + 1

    def state_at(angle: Vector) -> list[Row]:
        cos, sin = radius * np.cos(angle), radius * np.sin(angle)
        return [1 - mu - cos, sin, 0.0, frequency * sin, frequency * cos, 0.0]

    return _half_turn(mu, frequency, state_at)
