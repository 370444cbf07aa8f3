"""The second-order test of an energy extremal: conjugate points, and the Hessian of its ends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array
from lyapjax.indirect.arcs import LENGTH, PHASE_POINT, SPENT, TIME
from lyapjax.indirect.audit import touch_times
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import OFF
from lyapjax.indirect.junctions import GRAZE
from lyapjax.propulsion.objectives import ENERGY

MINIMUM, NOT_A_MINIMUM, NOT_TESTED = "minimum", "not a minimum", "not tested"
_ROUNDING = 1e-7  # An eigenvalue of a matrix with unit diagonal counts as negative below this.


class Optimality(NamedTuple):
    """The second-order verdict, and its evidence.

    `conjugate_intervals` holds the time span of each arc with a conjugate point, counted back
    from the arrival. `phase_curvatures` are the eigenvalues of the cost's Hessian in the free end
    phases, in cost per revolution squared.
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
    """Return the arcs on which the Jacobi fields' states lose rank, by the discrete Riccati test.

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
    """Return each arc's Jacobian at a fixed time, from that at a fixed length and its rates."""
    delays = jacobians[:, TIME, PHASE_POINT] / rates[:, TIME, None]
    return jacobians[:, PHASE_POINT, PHASE_POINT] - rates[:, PHASE_POINT, None] * delays[:, None]


def _time_transitions(extremal: Extremal) -> Float[Array, "arcs 14 14"]:
    """Return each arc's state transition matrix. With the mass itself in it, it is symplectic."""
    sign = np.where(np.arange(PHASE_POINT.stop) == SPENT, -1.0, 1.0)
    arcs = extremal.slopes.arcs
    return fixed_time_jacobians(arcs, arcs[:, :, LENGTH]) * np.outer(sign, sign)[None]


def second_order(extremal: Extremal) -> Optimality:
    """Test whether a solved extremal of least energy is a strict local minimum."""
    if extremal.is_ballistic:
        return Optimality(MINIMUM, "the flight needs no thrust, and no cost is below zero")
    if extremal.problem.vias:
        return Optimality(NOT_TESTED, "the test does not cover a flight with a via")
    if len(touch_times(extremal.z, extremal.problem)[1]):
        return Optimality(
            NOT_TESTED, "the test does not cover a flight that touches an altitude limit"
        )
    modes, kinds, _ = extremal.problem.structure
    if ((modes == OFF) | (kinds == GRAZE)).any():
        return Optimality(NOT_TESTED, "the test does not cover a forced coast or a shadow")
    if not (np.isfinite(extremal.slopes.arcs).all() and np.isfinite(extremal.slopes.hessian).all()):
        return Optimality(NOT_TESTED, "the Jacobi fields could not be computed")
    # At the arrival the state is fixed and the mass is free.
    mass = np.diag(np.eye(7)[SPENT])
    arcs = conjugate_arcs(_time_transitions(extremal), mass, np.eye(7) - mass)
    times = extremal.nodes[:, TIME].tolist()
    intervals = tuple((times[k], times[k + 1]) for k in arcs)
    unit = ENERGY.cost_unit(extremal.problem.law)
    bends = tuple((np.linalg.eigvalsh(extremal.slopes.hessian) / unit).tolist())
    if intervals:
        verdict = NOT_A_MINIMUM, f"a conjugate point lies after t = {intervals[0][0]:.4g}"
    elif min(bends, default=1) <= 0:
        verdict = NOT_A_MINIMUM, "sliding the ends along their orbits lowers the cost"
    else:
        rises = ", and the cost rises as the ends slide" if bends else ""
        verdict = MINIMUM, f"there is no conjugate point{rises}"
    return Optimality(*verdict, intervals, bends)
