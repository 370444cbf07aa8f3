"""The circular restricted three-body problem, in the rotating frame.

Functions take `rows`: the components of a state along the first axis, each of any shape. That
keeps a batch on the last axis, where the CPU's vector instructions want it.
"""

from collections.abc import Sequence
from typing import Any

from lyapjax.arrays import array_module
from lyapjax.fusion import shared

Rows = Sequence[Any] | Any


def squared_distances(rows: Rows, mu: Any) -> tuple[Any, Any]:
    """To the primary and to the secondary."""
    off_axis = rows[1] ** 2 + rows[2] ** 2
    return (rows[0] + mu) ** 2 + off_axis, (rows[0] - (1 - mu)) ** 2 + off_axis


def _pulls(rows: Rows, mu: Any) -> tuple[Any, Any]:
    """Each body's mass over its distance cubed."""
    first, second = map(shared, squared_distances(rows, mu))
    sqrt = array_module(first).sqrt
    return shared((1 - mu) / (first * sqrt(first))), shared(mu / (second * sqrt(second)))


def drift(rows: Rows, mu: Any) -> tuple[Any, ...]:
    """F₀, the rate of change of a coasting state."""
    x, y, z, vx, vy, vz = rows[:6]
    first, second = _pulls(rows, mu)
    both = first + second
    ax = x + 2 * vy - first * (x + mu) - second * (x - (1 - mu))
    return vx, vy, vz, ax, y - 2 * vx - both * y, -both * z


def pace(rows: Rows, mu: Any) -> Any:
    """dt/ds for the regularised time s (a Sundman transformation), which slows near a body.

    Arcs of equal s are about equally curved, so shooting nodes gather at a close pass and
    follow it when it moves.
    """
    first, second = _pulls(rows, mu)
    return shared(1 / array_module(first).sqrt(1 + first + second))


def jacobi(rows: Rows, mu: Any) -> Any:
    first, second = squared_distances(rows, mu)
    sqrt = array_module(first).sqrt
    potential = rows[0] ** 2 + rows[1] ** 2 + 2 * (1 - mu) / sqrt(first) + 2 * mu / sqrt(second)
    return potential - (rows[3] ** 2 + rows[4] ** 2 + rows[5] ** 2)


def energy_from_jacobi(constant: Any, mu: Any) -> Any:
    return -constant / 2 - mu * (1 - mu) / 2


def hill_radius(mu: Any) -> Any:
    return (mu / 3) ** (1 / 3)


def state_sizes(rows: Rows, mu: Any) -> tuple[Any, ...]:
    """A natural size for each component, so that tolerances follow the system and the place."""
    xp = array_module(rows, mu)
    nearest = xp.minimum(*squared_distances(rows, mu))
    length = xp.sqrt(nearest)
    speed = xp.sqrt(nearest + rows[3] ** 2 + rows[4] ** 2 + rows[5] ** 2)
    return length, length, length, speed, speed, speed


def error_sizes(rows: Rows, mu: Any) -> tuple[Any, ...]:
    """`state_sizes`, but no finer than rounding allows: near x = 1 that is 1e-16."""
    sizes = state_sizes(rows, mu)
    coarsening = array_module(sizes).maximum(1.0, 5e-3 / sizes[0])
    return tuple(size * coarsening for size in sizes)


def libration_points(mu: Any) -> Any:
    """Positions of L1 to L5, shape (5, 3)."""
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
    gap = xp.asarray([hill_radius(mu), hill_radius(mu), 1 - 7 * mu / 12])
    for _ in range(8):  # From these guesses, six steps reach rounding error for every mu.
        gap = gap - xp.polyval(quintics, gap) / xp.polyval(slopes, gap)
    x = xp.asarray([1 - mu - gap[0], 1 - mu + gap[1], -mu - gap[2], 0.5 - mu, 0.5 - mu])
    y = xp.asarray([0, 0, 0, 0.75**0.5, -(0.75**0.5)])
    return xp.stack([x, y, xp.zeros(5)], axis=1)
