"""Linear and Keplerian limits of the families, as guesses to correct."""

from collections.abc import Callable

import numpy as np

from lyapjax.compiling.arrays import Row, Vector
from lyapjax.dynamics import cr3bp
from lyapjax.errors import InputError
from lyapjax.orbits.correction import HALF, as_unknowns, join_half
from lyapjax.orbits.orbit import NODES, Loop


def _half_revolution(
    mu: float, frequency: float, state_at: Callable[[Vector], list[Row]]
) -> np.ndarray:
    """Return the unknowns of a symmetric orbit, from its state as a function of its phase angle.

    A small orbit has a nearly constant Sundman factor, so even angles give evenly spread nodes.
    """
    nodes = np.stack(np.broadcast_arrays(*state_at(np.linspace(0, np.pi, HALF + 1))), axis=1)
    period = 2 * np.pi / frequency
    span = period / cr3bp.sundman_factor(nodes.T, mu).mean()
    return join_half(nodes, np.full(HALF, period / (2 * HALF)), span)


def _expansion(mu: float, point: str) -> tuple[float, float, list[float]]:
    """Return the point's x, its distance γ to the nearer body, and Legendre coefficients c₂–c₄."""
    x = float(cr3bp.libration_points(mu)[int(point[1]) - 1, 0])
    offsets, masses = np.array([-mu, 1 - mu]) - x, np.array([1 - mu, mu])
    gamma = np.abs(offsets).min()
    terms = [masses * np.sign(offsets) ** n / np.abs(offsets) ** (n + 1) for n in (2, 3, 4)]
    return x, gamma, [term.sum() * gamma**n for n, term in enumerate(terms)]


def lyapunov(mu: float, point: str, amplitude: float) -> np.ndarray:
    """Return a Lyapunov orbit from the third-order approximation of Richardson (1980).

    The vertical amplitude is 0. `amplitude` is that along x, in units of the distance γ from the
    libration point to the nearer body.
    """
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

    return _half_revolution(mu, frequency, state_at)


def vertical(mu: float, point: str, amplitude: float) -> np.ndarray:
    """Return the linear oscillation along z about a collinear point, of `amplitude` times γ."""
    x, gamma, (c2, _, _) = _expansion(mu, point)
    frequency, top = np.sqrt(c2), amplitude * gamma

    def state_at(angle: Vector) -> list[Row]:
        return [x, 0.0, top * np.cos(angle), 0.0, 0.0, -top * frequency * np.sin(angle)]

    return _half_revolution(mu, frequency, state_at)


def triangular(mu: float, family: str, amplitude: float) -> np.ndarray:
    """Return a whole revolution of the linear "short", "longp" or "vertical" motion about L4."""
    if family == "vertical":
        frequency, shape = 1.0, np.array([0, 0, 1.0])
    else:
        if (spread := 1 - 27 * mu * (1 - mu)) <= 0:
            problem = "L4 and L5 are unstable for a mass ratio above 0.03852, and no"
            raise InputError(f"{problem} {family} family starts from them", "family")
        frequency = np.sqrt((1 + np.sqrt(spread) * (1 if family == "short" else -1)) / 2)
        coupling = 3 * np.sqrt(3) / 4 * (1 - 2 * mu)  # ∂²Ω/∂x∂y, beside ∂²Ω/∂x² = 3/4.
        shape = np.array([-(coupling + 2j * frequency) / (frequency**2 + 0.75), 1, 0])
    waves = amplitude * np.outer(np.exp(2j * np.pi * np.arange(NODES) / NODES), shape)
    positions = cr3bp.libration_points(mu)[3][None] + waves.real
    nodes = np.hstack([positions, -frequency * waves.imag])
    times = np.linspace(0, 2 * np.pi / frequency, NODES + 1)
    span = times[-1] / cr3bp.sundman_factor(nodes.T, mu).mean()
    return np.asarray(as_unknowns(Loop(nodes, times, span)))


def circle(mu: float, radius: float, is_prograde: bool) -> np.ndarray:
    """Return a Keplerian circle around the secondary. `radius` is in Hill radii.

    A prograde one starts on the side away from the primary, and a retrograde one opposite.
    """
    radius *= float(cr3bp.hill_radius(mu))
    sense = 1 if is_prograde else -1
    frequency = np.sqrt(mu / radius**3) - sense

    def state_at(angle: Vector) -> list[Row]:
        cos, sin = radius * np.cos(angle), radius * np.sin(angle)
        return [1 - mu + sense * cos, sin, 0.0, -sense * frequency * sin, frequency * cos, 0.0]

    return _half_revolution(mu, frequency, state_at)


def ellipse(p: int, q: int, eccentricity: float) -> tuple[np.ndarray, float]:
    """Return a p:q resonant orbit for μ = 0, and its least distance from either body.

    It is a Keplerian ellipse that makes p revolutions while the secondary makes q. It starts at its
    periapsis, on the side of the secondary.
    """
    axis = (q / p) ** (2 / 3)
    anomaly = np.linspace(0, np.pi * p, 64 * HALF * p + 1)
    time = (anomaly - eccentricity * np.sin(anomaly)) * axis**1.5
    minor = axis * np.sqrt(1 - eccentricity**2)
    position = axis * (np.cos(anomaly) - eccentricity) + 1j * minor * np.sin(anomaly)
    velocity = (1j * minor * np.cos(anomaly) - axis * np.sin(anomaly)) / abs(position) / axis**0.5
    position, velocity = np.exp(-1j * time) * position, np.exp(-1j * time) * velocity
    velocity -= 1j * position
    rows = [position.real, position.imag, 0 * time, velocity.real, velocity.imag, 0 * time]

    rates = np.sqrt(1 + abs(position) ** -3)
    spans = np.append(0.0, np.cumsum(np.diff(time) * (rates[1:] + rates[:-1]) / 2))
    even = np.linspace(0, spans[-1], HALF + 1)
    *nodes, times = (np.interp(even, spans, row) for row in (*rows, time))
    half = join_half(np.stack(nodes, axis=1), np.diff(times), 2 * spans[-1])
    return half, min(abs(position).min(), abs(position - 1).min())
