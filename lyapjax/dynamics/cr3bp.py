"""The equations of the circular restricted three-body problem (CR3BP), in the rotating frame.

Functions take the mass ratio `mu`, and a `state` as rows: its components along the first axis.
"""

from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.compiling.workarounds.fusion import shared
from lyapjax.dynamics.scales import squared_distances


def centres(mu: Scalar) -> tuple[Rows, Rows]:
    """Return the positions of the primary and the secondary."""
    return (-mu, 0.0, 0.0), (1 - mu, 0.0, 0.0)


def _gravity_factors(position: Rows, mu: Scalar) -> tuple[Array, Array]:
    """Return (1 − μ)/r₁³ and μ/r₂³."""
    first, second = map(shared, squared_distances(position, centres(mu)))
    sqrt = array_module(first).sqrt
    return shared((1 - mu) / (first * sqrt(first))), shared(mu / (second * sqrt(second)))


def acceleration(position: Rows, velocity: Rows, mu: Scalar) -> tuple[Array, Array, Array]:
    """Return ∇Ω + 2(v_y, −v_x, 0), with Ω = (x² + y²)/2 + (1 − μ)/r₁ + μ/r₂."""
    (x, y, z), (vx, vy, _) = position, velocity
    first, second = _gravity_factors(position, mu)
    both = first + second
    ax = x + 2 * vy - first * (x + mu) - second * (x - (1 - mu))
    return ax, y - 2 * vx - both * y, -both * z


def drift(state: Rows, mu: Scalar) -> tuple[Row, ...]:
    """Return the rate of change of a coasting state, which is the drift F₀ of control theory."""
    position, velocity = state[:3], state[3:6]
    return *velocity, *acceleration(position, velocity, mu)


def sundman_factor(state: Rows, mu: Scalar) -> Array:
    """Return dt/ds = (1 + (1 − μ)/r₁³ + μ/r₂³)^(−1/2), which defines the Sundman time s."""
    first, second = _gravity_factors(state[:3], mu)
    return shared(1 / array_module(first).sqrt(1 + first + second))


def jacobi(state: Rows, mu: Scalar) -> Array:
    """Return the Jacobi constant C = 2Ω − |v|², as JPL defines it."""
    (x, y, _, vx, vy, vz), (first, second) = state[:6], squared_distances(state, centres(mu))
    sqrt = array_module(first).sqrt
    return (
        x**2 + y**2 + 2 * (1 - mu) / sqrt(first) + 2 * mu / sqrt(second) - (vx**2 + vy**2 + vz**2)
    )


def energy_from_jacobi(constant: Array, mu: Scalar) -> Array:
    """Return the energy −C/2 − μ(1 − μ)/2, as Chupin, Haberkorn and Trélat define it."""
    return -constant / 2 - mu * (1 - mu) / 2


def hill_radius(mu: Scalar) -> Scalar:
    """Return the Hill radius (μ/3)^(1/3) of a body with this share of the mass."""
    return (mu / 3) ** (1 / 3)


def libration_points(mu: Scalar) -> Float[Array, "5 3"]:
    """Return the positions of L1 to L5, with Newton's method on Euler's quintics for L1 to L3."""
    xp = array_module(mu)
    # Euler's quintics in the distance to the nearer body, highest power first.
    quintics = xp.asarray(
        [
            [1, mu - 3, 3 - 2 * mu, -mu, 2 * mu, -mu],
            [1, 3 - mu, 3 - 2 * mu, -mu, -2 * mu, -mu],
            [1, 2 + mu, 1 + 2 * mu, mu - 1, 2 * mu - 2, mu - 1],
        ]
    ).T
    slopes = quintics[:-1] * xp.arange(5.0, 0.0, -1.0)[:, None]
    gamma = xp.asarray([hill_radius(mu), hill_radius(mu), 1 - 7 * mu / 12])
    for _ in range(8):  # From these guesses, six steps reach rounding error for every mu.
        gamma = gamma - xp.polyval(quintics, gamma) / xp.polyval(slopes, gamma)
    x = xp.asarray([1 - mu - gamma[0], 1 - mu + gamma[1], -mu - gamma[2], 0.5 - mu, 0.5 - mu])
    y = xp.asarray([0, 0, 0, 0.75**0.5, -(0.75**0.5)])
    return xp.stack([x, y, xp.zeros(5)], axis=1)
