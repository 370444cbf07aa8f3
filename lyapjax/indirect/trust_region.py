"""One move of a trust-region descent in the ends' parameters. Pure.

Newton's method on the transversality conditions alone goes to saddles as readily as to minima,
and it fails in the narrow curved valley that a connection makes. So the ends descend first. In a
valley, the direction along the floor is held and those across it are solved for.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module
from lyapjax.numerics.eigen import symmetric_eigen

FIRST_RADIUS = 0.03  # In revolutions of an end.
LEAST_RADIUS = 1e-7
_LONGEST_SLIDE = 0.12  # The greatest radius of the trust region.
_VALLEY = 30.0  # The ratio of curvatures from which a stiff direction is solved for.


class Curvatures(NamedTuple):
    """The cost's principal curvatures, least first, and their directions as rows.

    Those of the parameters that are not free come last, and mean nothing.
    """

    values: Vector
    directions: Float[Array, "n n"]
    is_free: Bool[Array, " n"]

    @property
    def is_convex(self) -> Flag:
        return (self.values > 0).all()


def curvatures(hessian: Float[Array, "n n"], free: Bool[Array, " n"]) -> Curvatures:
    """Return the eigenpairs of the Hessian in the `free` parameters. One not finite counts as 0."""
    xp, n = array_module(hessian, free), len(free)
    hessian = xp.where(xp.isfinite(hessian).all(), hessian, 0.0)
    stiff = (2 * n * xp.max(abs(hessian), initial=0.0) + 1e-100) * np.eye(n)
    values, directions = symmetric_eigen(xp.where(free[:, None] & free[None], hessian, stiff))
    return Curvatures(values, directions, np.arange(n) < free.sum())


class Move(NamedTuple):
    """The change of the parameters, and the directions to solve for.

    `is_last` says that a minimum is near enough for Newton's method.
    """

    step: Vector
    solved_for: Bool[Array, " n"]
    is_last: Flag


def next_move(gradient: Vector, bends: Curvatures, radius: Scalar) -> Move:
    """Return Newton's step in each principal direction, cut to the radius, or a downhill one."""
    xp, (values, directions, is_free) = array_module(gradient, bends, radius), bends
    slopes = is_free * (directions @ gradient)
    newton = -slopes / xp.maximum(abs(values), 1e-300)
    steps = xp.where(
        values > 0, xp.clip(newton, -radius, radius), xp.where(slopes > 0, -radius, radius)
    )
    across = is_free & (values > _VALLEY * xp.abs(values[:1])) & (abs(newton) < radius)
    is_last = bends.is_convex & (abs(newton) < xp.minimum(radius, 0.004)).all()
    return Move(steps @ directions, across, is_last)


def next_radius(radius: Scalar, move: Move, accepted: Flag) -> Scalar:
    """Return twice the radius after a move that was accepted, and else a quarter of the move."""
    xp = array_module(radius, move, accepted)
    shorter = xp.max(abs(move.step), initial=0.0) / 4
    return xp.where(accepted, xp.minimum(2 * radius, _LONGEST_SLIDE), shorter)
