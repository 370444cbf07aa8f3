"""Descending to a spiral of least cost, by sequential quadratic programming.

The model is damped until it is convex, so the descent shuns saddles. A move is judged by the gaps
that it opens: closing those must take a smaller move, as in Deuflhard's test. Unlike a penalty on
the gaps, that needs no scales for them, which differ by orders along a spiral.
"""

from typing import NamedTuple

import numpy as np

from lyapjax.direct.equinoctial.mesh import is_strained, remeshed
from lyapjax.direct.equinoctial.quadratic import Move, Quadratic, best_move, gaps_of, quadratic_at
from lyapjax.direct.equinoctial.spiral import Spiral, Task
from lyapjax.direct.equinoctial.steps import fly

_REACHES = 0.5, 2.0  # The bound on a node's change in one move adapts between these.
_BARRIER = 200.0  # Times the cost.
_LEAST_SHARE, _MOST_DAMPING = 1e-3, 1e6
_CLOSINGS = 5


class Descent(NamedTuple):
    """Steps of `mesh`, and at most so many `moves`; fewer if the size of one is under `enough`."""

    mesh: float
    moves: int
    enough: float


class _Trust(NamedTuple):
    """The greatest `share` of the next move to try, and the greatest change of a node."""

    damping: float
    share: float = 1.0
    reach: float = _REACHES[0]


def _moved(spiral: Spiral, move: Move, share: float) -> Spiral:
    parts = {key: getattr(spiral, key) + share * change for key, change in move._asdict().items()}
    return spiral._replace(**parts)


def _damped(model: Quadratic, trust: _Trust) -> tuple[Move | None, float]:
    """A move within reach, unless closing the gaps alone goes further; and its damping."""
    damping, longest = trust.damping, np.inf
    while damping < _MOST_DAMPING:
        if (move := best_move(model, damping)) is not None:
            length = model.size(move)[1]
            if length < trust.reach or length > 0.7 * longest:
                return move, damping
            longest = length
        damping = max(3 * damping, 1e-3)
    return None, damping


def _advanced(
    model: Quadratic, spiral: Spiral, trust: _Trust
) -> tuple[Spiral, _Trust, float] | None:
    """After one move: the spiral, the trust for the next, and how far it seemed from a minimum."""
    task, (move, damping) = model.task, _damped(model, trust)
    if move is None:
        return None
    size, length = model.size(move)
    share = min(trust.share, trust.reach / (length + 1e-300))
    while share > _LEAST_SHARE:
        trial = _moved(spiral, move, share)
        opened = gaps_of(task, trial, fly(task.costs, trial.steps)) - (1 - share) * model.gaps
        mending = best_move(model, damping, opened)
        mended, furthest = (np.inf, np.inf) if mending is None else model.size(mending)
        ratio = mended / (share * size + 1e-7) + 1e-9
        if mending is not None and ratio < 1:
            trial = _moved(trial, mending, float(ratio < 0.7 and furthest < _REACHES[0] / 2))
            reach = np.clip(0.4 * share * length / ratio, trust.reach / 2, 2 * trust.reach)
            eased = damping * (0.25 if share == 1 else 1.0 if share > 0.3 else 2.0)
            trust = _Trust(eased, min(1, 2.5 * share), float(np.clip(reach, *_REACHES)))
            return trial, trust, size * (1 + 10 * damping) if share == 1 else np.inf
        share *= np.clip(np.nan_to_num(0.6 / ratio), 0.2, 0.6)
    return None


def descended(task: Task, spiral: Spiral, descent: Descent) -> Spiral:
    """Its `cost` is infinite if its gaps could not be closed."""
    task = task._replace(costs=task.costs._replace(barrier=_BARRIER * spiral.cost))
    (mesh, moves, enough), trust, costs = descent, _Trust(spiral.damping), list[float]()
    while True:
        spiral = remeshed(task, spiral, mesh) if is_strained(task, spiral, mesh) else spiral
        model = quadratic_at(task, spiral)
        if len(costs) >= moves:  # The last moves are short, and only close the gaps.
            if model.gap < 0.1 * enough and model.cost > 0:
                return spiral._replace(cost=model.cost)
            trust = trust._replace(damping=max(8 * trust.damping, 1.0))
        outcome = _advanced(model, spiral, trust) if len(costs) < moves + _CLOSINGS else None
        if outcome is None:
            is_near = model.gap < enough and model.cost > 0
            return spiral._replace(cost=model.cost if is_near else np.inf)
        cost = model.cost if spiral.primers.any() and model.cost > 0 else spiral.cost
        (spiral, trust, distance), costs = outcome, [*costs, model.cost]
        trust = trust._replace(damping=max(trust.damping, 0.1 * enough))
        if len(costs) <= moves:
            spiral = spiral._replace(cost=cost, damping=trust.damping)
            # A valley may be long and all but level.
            is_level = len(costs) > 3 and np.ptp(costs[-4:]) < enough**2 * cost
            if distance < enough or (is_level and trust.damping < 2 and trust.share > 0.7):
                moves = len(costs)
