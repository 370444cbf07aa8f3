"""Rotating vectors, which are the columns of an array."""

from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar, array_module

Columns = Float[Array, "3 n"]


def rotated_about(vectors: Columns, axis: int, angle: Scalar) -> Columns:
    """Return the vectors, rotated by `angle` about one coordinate axis."""
    xp, rows, (a, b) = array_module(vectors, angle), list(vectors), ((axis + 1) % 3, (axis + 2) % 3)
    cos, sin = xp.cos(angle), xp.sin(angle)
    rows[a], rows[b] = cos * rows[a] - sin * rows[b], sin * rows[a] + cos * rows[b]
    return xp.stack(rows)


def rotated_by_rodrigues(vectors: Columns, parameters: Float[Array, " 3"]) -> Columns:
    """Return the vectors, rotated by these modified Rodrigues parameters.

    Unlike Euler angles, those are singular at no finite value.
    """
    xp, axis = array_module(vectors, parameters), parameters[:, None]
    once, square = xp.cross(axis, vectors, axis=0), (axis**2).sum()
    twice = xp.cross(axis, once, axis=0)
    return vectors + (8 * twice + 4 * (1 - square) * once) / (1 + square) ** 2
