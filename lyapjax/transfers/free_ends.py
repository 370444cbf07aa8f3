"""Freeing the two ends in the search: sliding them along their orbits to a minimum of the cost."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lyapjax.model import dynamics
from lyapjax.numerics.continuation import Plan
from lyapjax.numerics.newton import Effort
from lyapjax.transfers import sliding
from lyapjax.transfers.hamiltonian import COAST
from lyapjax.transfers.shooting import COST, COSTATE, LENGTH, SPENT, Problem
from lyapjax.transfers.shots import Shot, advance, with_ends


def constrain(shot: Shot, released: Any, held: Any) -> Problem:
    """The shot's problem with the orthonormal directions `released` free, and the others held."""
    release, pin = np.zeros((2, 2)), np.zeros((2, 2))
    release[: len(released)] = released
    pin[len(released) :] = np.linalg.svd(release)[2][len(released) :]
    return with_ends(shot.problem, held=held, pin=pin, release=release)


def free_directions(problem: Problem) -> Any:
    """The phases that the cost depends on, as rows of the identity."""
    free = problem.ends.span > 0
    # A flight that starts and ends with a coast on its orbits can be shifted in time for nothing.
    if free.all() and problem.mode[0] == problem.mode[-1] == COAST:
        free = np.array([False, True])
    return np.eye(2)[free]


def curvatures(shot: Shot) -> tuple[Any, Any]:
    """The cost's principal curvatures in the free phases, least first, and their directions."""
    basis = free_directions(shot.problem)
    values, vectors = np.linalg.eigh(basis @ shot.hessian @ basis.T)
    return values, vectors.T @ basis


def is_natural(shot: Shot) -> bool:
    """Whether the flight needs no thrust at all."""
    return not shot.nodes[:, COSTATE].any()


def _drop_negligible_thrust(shot: Shot) -> Shot:
    """Below the shooting tolerance a costate is noise, and no phase is better than another."""
    size = dynamics.state_sizes(shot.nodes.T, shot.problem.law.mu)[3].min()
    if np.abs(shot.nodes[:, 10:13]).max() > 2e-10 * size:
        return shot
    still = shot._replace(z=shot.z.copy())
    still.nodes[:, COSTATE], still.nodes[:, [SPENT, COST]] = 0.0, 0.0
    as_it_is = Plan(shortest_step=1.0, effort=Effort(iterations=1))
    still = advance(still, constrain(shot, np.empty((0, 2)), shot.phases), as_it_is)
    return still if still.solved else shot


def _slide(shot: Shot, target: Problem, plan: Plan) -> tuple[Shot, bool]:
    """The shot after one move if that is no dearer, or else as it was; and which."""
    moved = advance(shot._replace(problem=with_ends(target, held=shot.phases)), target, plan)
    sound = moved.solved and moved.nodes[:, LENGTH].min() > 0 and np.isfinite(moved.hessian).all()
    if sound and moved.cost <= shot.cost * (1 + 1e-6 * (plan is sliding.FINISH)):
        return moved, True
    return shot._replace(iterations=moved.iterations), False


def free_ends(shot: Shot, moves: int = 60) -> Shot:
    """A local minimum over the free phases. If none is reached, the best so far, not `solved`."""
    basis, radius = free_directions(shot.problem), sliding.FIRST_RADIUS
    budget = shot.iterations + 14 * moves
    for _ in range(moves):
        shot = _drop_negligible_thrust(shot)
        if not len(basis) or is_natural(shot):
            return shot
        if not np.isfinite(shot.hessian).all():
            break
        move = sliding.next_move(shot.gradient, shot.hessian, basis.any(axis=0), radius)
        if move.is_last:
            finished, moved = _slide(shot, constrain(shot, basis, shot.phases), sliding.FINISH)
            if moved and curvatures(finished)[0][0] > 0:
                return finished
            shot = shot._replace(iterations=finished.iterations)

        rules = {"held": shot.phases + move.step, "pin": move.pin, "release": move.release}
        shot, moved = _slide(shot, with_ends(shot.problem, **rules), sliding.SLIDE)
        radius = sliding.next_radius(radius, move, moved)
        nearest = dynamics.squared_distances(shot.nodes.T, shot.problem.law.mu)[1].min() ** 0.5
        is_diving = nearest < 1.2 * shot.problem.keep_out
        if radius < sliding.LEAST_RADIUS or shot.iterations > budget or is_diving:
            break
    scale = np.abs(shot.nodes[:, COSTATE]).max() * shot.problem.ends.span.max()
    return shot._replace(solved=False, error=float(np.abs(basis @ shot.gradient).max() / scale))


def settle(shot: Shot, change: Callable[[Problem], Problem], plan: Plan) -> Shot:
    """Continue to `change(problem)`, keeping the ends at a minimum, or as near to one as may be.

    The minimum itself can vanish on the way. Then the ends are held, and descend afterwards.
    """
    values, directions = curvatures(shot)
    for count in range(len(values), -1, -1):
        start = shot._replace(
            problem=constrain(shot, directions[len(values) - count :], shot.phases)
        )
        # With ends free, a long struggle is a sign of that; give up early.
        brief = plan._replace(iterations=plan.iterations // 3) if count else plan
        moved = advance(start, change(start.problem), brief)
        if moved.solved:
            return free_ends(moved, moves=25)._replace(solved=True)
        shot = shot._replace(iterations=moved.iterations)
    return moved
