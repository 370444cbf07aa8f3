"""Is an energy extremal a minimum? Jacobi fields with fixed ends, then the ends' curvature."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array
from lyapjax.extremals.arcs import EXTREMAL, LENGTH, SPENT, TIME
from lyapjax.extremals.hamiltonian import cost_unit
from lyapjax.extremals.solving import Shot
from lyapjax.extremals.touches import touch_times

MINIMUM, NOT_A_MINIMUM, NOT_TESTED = "minimum", "not a minimum", "not tested"
_ROUNDING = 1e-7  # An eigenvalue of a matrix with unit diagonal counts as negative below this.


class Optimality(NamedTuple):
    """The second-order verdict, and its evidence.

    `conjugate_intervals` holds the time span of each arc with a conjugate point, counted back
    from the arrival. `phase_curvatures` are the eigenvalues of the cost's Hessian in the free end
    phases, in cost per turn squared.
    """

    verdict: str = NOT_TESTED
    reason: str = "the test applies to energy solutions from a search"
    conjugate_intervals: tuple[tuple[float, float], ...] = ()
    phase_curvatures: tuple[float, ...] = ()


def conjugate_arcs(
    transitions: Float[Array, "arcs 2n 2n"],
    states: Float[Array, "n n"],
    costates: Float[Array, "n n"],
) -> list[int]:
    """The arcs on which the Jacobi fields' state part loses rank, by the discrete Riccati test.

    The fields start from (`states`, `costates`) at the end, and `transitions` carry (δx, δp)
    forward over each arc. An arc is clear if `after @ inverse(before) @ reach` is positive
    semidefinite, where `reach` is how the arc's costate moves its state. Unlike the sign of a
    determinant, this also sees two conjugate points on one arc.
    """
    n, found = len(states), []
    fields = np.concatenate([states, costates])
    for index in range(len(transitions) - 1, -1, -1):
        earlier = np.linalg.solve(transitions[index], fields)
        reach = transitions[index][:n, n:].T
        test = -fields[:n] @ np.linalg.lstsq(-earlier[:n], reach, rcond=1e-15)[0]
        scale = np.sqrt(np.maximum(np.abs(np.diag(reach)), 1e-9 * np.abs(reach).max()) + 1e-300)
        if np.linalg.eigvalsh((test + test.T) / np.outer(scale, scale))[0] < -_ROUNDING:
            found.append(index)
        fields = np.linalg.qr(earlier)[0]
    return found


def fixed_time_jacobians(
    jacobians: Float[Array, "arcs rows columns"], rates: Float[Array, "arcs rows"]
) -> Float[Array, "arcs 14 14"]:
    """Each arc's Jacobian at a fixed time, from that at a fixed length and the rates at its end."""
    delays = jacobians[:, TIME, EXTREMAL] / rates[:, TIME, None]
    return jacobians[:, EXTREMAL, EXTREMAL] - rates[:, EXTREMAL, None] * delays[:, None]


def _time_transitions(shot: Shot) -> Float[Array, "arcs 14 14"]:
    """In the mass and not the mass spent, which makes them symplectic."""
    sign = np.where(np.arange(EXTREMAL.stop) == SPENT, -1.0, 1.0)
    arcs = shot.slopes.arcs
    return fixed_time_jacobians(arcs, arcs[:, :, LENGTH]) * np.outer(sign, sign)[None]


def second_order(shot: Shot) -> Optimality:
    if shot.is_natural:
        return Optimality(MINIMUM, "the flight needs no thrust, and no cost is below zero")
    if len(touch_times(shot)[1]):
        return Optimality(
            NOT_TESTED, "the test does not cover a flight that touches an altitude limit"
        )
    if not (np.isfinite(shot.slopes.arcs).all() and np.isfinite(shot.slopes.hessian).all()):
        return Optimality(NOT_TESTED, "the Jacobi fields could not be computed")
    # At the arrival the state is fixed and the mass is free.
    mass = np.diag(np.eye(7)[SPENT])
    arcs = conjugate_arcs(_time_transitions(shot), mass, np.eye(7) - mass)
    times = shot.nodes[:, TIME].tolist()
    intervals = tuple((times[k], times[k + 1]) for k in arcs)
    unit = cost_unit("energy", shot.problem.law)
    bends = tuple((np.linalg.eigvalsh(shot.slopes.hessian) / unit).tolist())
    if intervals:
        verdict = NOT_A_MINIMUM, f"a conjugate point lies after t = {intervals[0][0]:.4g}"
    elif min(bends, default=1) <= 0:
        verdict = NOT_A_MINIMUM, "sliding the ends along their orbits lowers the cost"
    else:
        rises = ", and the cost rises as the ends slide" if bends else ""
        verdict = MINIMUM, f"there is no conjugate point{rises}"
    return Optimality(*verdict, intervals, bends)
