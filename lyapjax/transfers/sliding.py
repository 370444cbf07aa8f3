"""One move of a trust-region descent in the two end phases. Pure: the search and `refine` share it.

Newton's method on the transversality conditions alone goes to saddles as readily as to minima,
and it fails in the narrow curved valley that a connection makes. So the ends descend first. In a
valley, the phase along the floor is held and the one across it is solved for.
"""

from typing import Any, NamedTuple

import numpy as np

from lyapjax.arrays import array_module
from lyapjax.numerics.continuation import Plan
from lyapjax.numerics.newton import Effort

SLIDE = Plan(shortest_step=0.1, iterations=40)
FINISH = Plan(shortest_step=1.0, effort=Effort(iterations=12, least_damping=0.2))
FIRST_RADIUS = 0.03  # In turns.
LEAST_RADIUS = 1e-7
_LONGEST_SLIDE = 0.12
_VALLEY = 30.0  # The ratio of curvatures from which the stiff direction is solved for.


class Move(NamedTuple):
    """The change of the phases, and the rules to solve with. `is_last` says a minimum is near."""

    step: Any
    pin: Any
    release: Any
    is_last: Any
    is_convex: Any


def next_move(gradient: Any, hessian: Any, free: Any, radius: Any) -> Move:
    """`free` marks the phases that may move."""
    xp = array_module(gradient, hessian, free, radius)
    # A phase that is not free becomes the stiff direction, with no slope.
    stiff = 2 * abs(hessian).max() * np.eye(2)
    hessian = xp.where(free[:, None] & free[None], (hessian + hessian.T) / 2, stiff)
    angle = xp.arctan2(2 * hessian[0, 1], hessian[0, 0] - hessian[1, 1]) / 2
    directions = xp.asarray([[-xp.sin(angle), xp.cos(angle)], [xp.cos(angle), xp.sin(angle)]])
    values, slopes = (
        ((directions @ hessian) * directions).sum(axis=1),
        directions @ (free * gradient),
    )

    newton = -slopes / xp.maximum(abs(values), 1e-300)
    steps = xp.where(
        values > 0, xp.clip(newton, -radius, radius), xp.where(slopes > 0, -radius, radius)
    )
    in_valley = free.all() & (values[1] > _VALLEY * abs(values[0])) & (abs(newton[1]) < radius)
    release = xp.where(in_valley, directions * np.array([[0.0], [1.0]]), 0.0)
    is_last = (values[0] > 0) & (abs(newton).max() < xp.minimum(radius, 0.004))
    return Move(free * (steps @ directions), directions - release, release, is_last, values[0] > 0)


def next_radius(radius: Any, move: Move, accepted: Any) -> Any:
    xp = array_module(radius, move, accepted)
    return xp.where(accepted, xp.minimum(2 * radius, _LONGEST_SLIDE), abs(move.step).max() / 4)
