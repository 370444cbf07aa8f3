"""Optimising a spiral by sequential quadratic programming, within a trust region.

The model is damped until it is convex, so the descent avoids saddles. A move is judged by the
defects that it opens: closing those must take a smaller move, as in Deuflhard's natural
monotonicity test. Unlike a penalty on the defects, that needs no scales for them, which differ by
orders of magnitude along a spiral.
"""

from typing import NamedTuple

import numpy as np

from lyapjax.direct.equinoctial.mesh import needs_remeshing, remeshed
from lyapjax.direct.equinoctial.quadratic import (
    Move,
    Quadratic,
    best_move,
    defects_of,
    quadratic_at,
)
from lyapjax.direct.equinoctial.spiral import Spiral, Task

_RADII = 0.5, 2.0  # The trust radius, which bounds a node's change, adapts between these.
_DEPTH_WEIGHT = 200.0  # The weight of the squared depth within an altitude limit, over the cost.
_LEAST_SHARE, _MOST_DAMPING = 1e-3, 1e6
_RESTORING_MOVES = 5  # The most moves after the last, which only close the defects.


class Descent(NamedTuple):
    """How far to optimise: on steps of length `mesh`, and for at most so many `moves`.

    The descent stops sooner if the size of a move is under `tolerance`.
    """

    mesh: float
    moves: int
    tolerance: float


class _Trust(NamedTuple):
    """The damping, the greatest `share` of the next move to try, and the trust radius."""

    damping: float
    share: float = 1.0
    radius: float = _RADII[0]


def _moved(spiral: Spiral, move: Move, share: float) -> Spiral:
    parts = {key: getattr(spiral, key) + share * change for key, change in move._asdict().items()}
    return spiral._replace(**parts)


def _damped(model: Quadratic, trust: _Trust) -> tuple[Move | None, float]:
    """Raise the damping until the move lies within the trust radius, and return both.

    A longer move is accepted if closing the defects alone takes it that far.
    """
    damping, longest = trust.damping, np.inf
    while damping < _MOST_DAMPING:
        if (move := best_move(model, damping)) is not None:
            length = model.size(move)[1]
            if length < trust.radius or length > 0.7 * longest:
                return move, damping
            longest = length
        damping = max(3 * damping, 1e-3)
    return None, damping


def _advanced(
    model: Quadratic, spiral: Spiral, trust: _Trust
) -> tuple[Spiral, _Trust, float] | None:
    """Make one move, with a line search and a second-order correction. Return None if it fails.

    Otherwise return the spiral, the trust for the next move, and how far it seemed from a minimum.
    """
    task, (move, damping) = model.task, _damped(model, trust)
    if move is None:
        return None
    size, length = model.size(move)
    share = min(trust.share, trust.radius / (length + 1e-300))
    while share > _LEAST_SHARE:
        trial = _moved(spiral, move, share)
        opened = defects_of(task, trial) - (1 - share) * model.defects
        correction = best_move(model, damping, opened)
        correction_size, furthest = (
            (np.inf, np.inf) if correction is None else model.size(correction)
        )
        ratio = correction_size / (share * size + 1e-7) + 1e-9
        if correction is not None and ratio < 1:
            trial = _moved(trial, correction, float(ratio < 0.7 and furthest < _RADII[0] / 2))
            radius = np.clip(0.4 * share * length / ratio, trust.radius / 2, 2 * trust.radius)
            eased = damping * (0.25 if share == 1 else 1.0 if share > 0.3 else 2.0)
            trust = _Trust(eased, min(1, 2.5 * share), float(np.clip(radius, *_RADII)))
            return trial, trust, size * (1 + 10 * damping) if share == 1 else np.inf
        share *= np.clip(np.nan_to_num(0.6 / ratio), 0.2, 0.6)
    return None


def descended(task: Task, spiral: Spiral, descent: Descent) -> Spiral:
    """Return the optimised spiral. Its `cost` is infinite if its defects could not be closed."""
    task = task._replace(costs=task.costs._replace(depth_weight=_DEPTH_WEIGHT * spiral.cost))
    (mesh, moves, tolerance), trust, costs = descent, _Trust(spiral.damping), list[float]()
    while True:
        spiral = remeshed(task, spiral, mesh) if needs_remeshing(task, spiral, mesh) else spiral
        model = quadratic_at(task, spiral)
        if len(costs) >= moves:  # The last moves are short, and only close the defects.
            if model.infeasibility < 0.1 * tolerance and model.cost > 0:
                return spiral._replace(cost=model.cost)
            trust = trust._replace(damping=max(8 * trust.damping, 1.0))
        outcome = _advanced(model, spiral, trust) if len(costs) < moves + _RESTORING_MOVES else None
        if outcome is None:
            is_near = model.infeasibility < tolerance and model.cost > 0
            return spiral._replace(cost=model.cost if is_near else np.inf)
        cost = model.cost if spiral.primers.any() and model.cost > 0 else spiral.cost
        (spiral, trust, distance), costs = outcome, [*costs, model.cost]
        trust = trust._replace(damping=max(trust.damping, 0.1 * tolerance))
        if len(costs) <= moves:
            spiral = spiral._replace(cost=cost, damping=trust.damping)
            # A valley may be long and all but level.
            is_level = len(costs) > 3 and np.ptp(costs[-4:]) < tolerance**2 * cost
            if distance < tolerance or (is_level and trust.damping < 2 and trust.share > 0.7):
                moves = len(costs)
