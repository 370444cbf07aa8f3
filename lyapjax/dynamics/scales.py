"""Distances from the bodies, and the natural sizes of a state that follow from them."""

from collections.abc import Sequence
from functools import reduce

from lyapjax.compiling.arrays import Array, Rows, array_module


def squared_distances(state: Rows, centres: Sequence[Rows]) -> list[Array]:
    """Return the squared distance to each centre from the position in the first three rows."""
    x, y, z = state[:3]
    squares = [(x - c[0]) ** 2 + ((y - c[1]) ** 2 + (z - c[2]) ** 2) for c in centres]
    return [array_module(square).asarray(square) for square in squares]


def state_sizes(state: Rows, centres: Sequence[Rows]) -> tuple[Array, ...]:
    """Return a scale for each component, so that tolerances follow the system and the place.

    With d the distance to the nearest body, it is d for a position and √(d² + |v|²) for a velocity.
    """
    squares, (vx, vy, vz) = squared_distances(state, centres), state[3:6]
    xp = array_module(squares, vx)
    nearest = reduce(xp.minimum, squares)
    length, speed = xp.sqrt(nearest), xp.sqrt(nearest + vx**2 + vy**2 + vz**2)
    return length, length, length, speed, speed, speed


def coarsening(sizes: Sequence[Array]) -> Array:
    """Return the factor by which to widen these scales, so that tolerances stay above rounding.

    A position near x = 1 is rounded to 1e-16, however close it is to the secondary.
    """
    return array_module(sizes[0]).maximum(1.0, 5e-3 / sizes[0])


def error_sizes(state: Rows, centres: Sequence[Rows]) -> tuple[Array, ...]:
    """Return the scales of `state_sizes`, but no finer than rounding allows."""
    sizes = state_sizes(state, centres)
    factor = coarsening(sizes)
    return tuple(size * factor for size in sizes)
