"""Estimating the costate along a relaxed path, to give the shooting its first guess."""

import numpy as np

from lyapjax.compiling.arrays import Scalar
from lyapjax.direct.collocation.mesh import Path, interpolated
from lyapjax.direct.collocation.multipliers import multipliers
from lyapjax.direct.collocation.relaxation import Relaxation, weights_for
from lyapjax.direct.collocation.segments import Weights
from lyapjax.indirect.arcs import COST, POINT, Q_MASS, Q_POSITION, Q_VELOCITY, SPENT, STATE, Points
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.junction_lists import NEAR_LIMIT, Junctions
from lyapjax.indirect.junctions import TOUCH
from lyapjax.indirect.mesh import lay_nodes
from lyapjax.propulsion.objectives import FUEL
from lyapjax.search.close_passes import close_passes
from lyapjax.search.request import Request


def _quantised(value: Scalar) -> float:
    """Round to a power of 2^(1/4).

    Like paths then get the same control law, so that it shows when they lead to the same optimum.
    """
    return float(2 ** (np.round(4 * np.log2(value + 1e-300)) / 4))


def _law(request: Request, path: Path, relaxation: Relaxation, weights: Weights) -> ControlLaw:
    """Return the control law of the shooting that best matches the path's weights."""
    options, delta_v = request.options, request.thrust * path.fit.impulse
    law = request.cr3bp_law(request.thrust if relaxation.penalty else options.unlimited_thrust)
    exhaust = max(float(law.exhaust), _quantised(delta_v / options.selection.most_spent))
    if weights.fuel[0]:
        return law._replace(
            exhaust=exhaust, homotopy=1.0, smoothing=2 * _quantised(weights.smoothing[0])
        )
    return law._replace(exhaust=exhaust, time_weight=weights.time[0] * request.energy_unit)


def extremal_along(request: Request, path: Path, relaxation: Relaxation) -> Extremal:
    """Return a guess with held ends, from a path and its last `relaxation`."""
    dynamics, weights = (
        request.collocation.dynamics,
        weights_for(request.objective, [path], relaxation),
    )
    law = _law(request, path, relaxation, weights)
    costates, cost, impulse = multipliers(path, dynamics, weights)
    unit = FUEL.cost_unit(law) if weights.fuel[0] else request.energy_unit
    masses = np.exp(-request.thrust * impulse / law.exhaust)
    costates = costates * unit * masses[-1] * (1.0 if weights.fuel[0] else masses[:, None])
    # The rate of q_v is −q_r and a Coriolis term, so the same cubics serve for the costate.
    coriolis = np.array([[0.0, -2, 0], [2, 0, 0], [0, 0, 0]])
    primers = np.hstack([costates[:, 3:], costates[:, 3:] @ coriolis - costates[:, :3]])
    # The costate of the mass is the integral of thrust·|q_v|/m², less its final value.
    gains = np.linalg.norm(costates[:, 3:], axis=1) / masses**2
    gained = np.append(
        0.0, np.cumsum(-np.diff(masses) * law.exhaust * (gains[1:] + gains[:-1]) / 2)
    )

    perturbation, so_far = request.perturbation, unit * cost
    node_times = perturbation.time(path.times) if perturbation else path.times
    so_far += unit * weights.time[0] * node_times

    def flight(times: np.ndarray) -> Points:
        at = perturbation.nonuniform_time(times) if perturbation else times
        points, primer = np.zeros((len(at), POINT.stop)), interpolated(path.times, primers, at)
        points[:, STATE] = interpolated(path.times, path.states, at)
        points[:, Q_VELOCITY] = primer[:, :3]
        points[:, Q_POSITION] = primer[:, :3] @ coriolis - primer[:, 3:]
        for column, values in ((SPENT, 1 - masses), (Q_MASS, gained - gained[-1]), (COST, so_far)):
            points[:, column] = np.interp(at, path.times, values)
        if perturbation:
            points[:, STATE] = perturbation.to_model(at, points[:, STATE])
            points[:, Q_VELOCITY] *= perturbation.rate(at)[:, None]
        return points

    bodies, times = close_passes(
        path.times, path.states, dynamics.mu, NEAR_LIMIT * dynamics.limits, perturbation
    )
    touches = Junctions.of(TOUCH, np.array([*map(request.model_time, times)]), np.array(bodies))
    problem = request.problem_at(law, path.time, path.parameters)
    problem = problem._replace(free_time=bool(weights.time[0]))
    return lay_nodes(flight, problem, problem.parameters.held, touches)
