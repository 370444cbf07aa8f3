"""Turning an optimised spiral and its multipliers into a first guess for the shooting."""

import numpy as np

from lyapjax.direct.equinoctial.spiral import (
    Spiral,
    Task,
    costates,
    length_rates,
    longitudes,
    middles,
)
from lyapjax.direct.equinoctial.steps import COST, SPENT, TIME, propagate
from lyapjax.indirect import arcs, sampling
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import SMOOTH
from lyapjax.indirect.junction_lists import Junctions, coast_junctions
from lyapjax.indirect.junctions import TOUCH, Structure
from lyapjax.indirect.mesh import remeshed
from lyapjax.search.close_passes import close_passes
from lyapjax.search.request import Request


def extremal_from(request: Request, task: Task, spiral: Spiral) -> Extremal:
    """Return a guess with held ends, from a spiral that was optimised for `task`."""
    states, own = spiral.states(task.mu), np.asarray(spiral.nodes[TIME])
    problem = request.problem_at(task.costs.law, task.time or spiral.time, spiral.parameters)
    law, perturbation, nodes = (
        problem.law,
        request.perturbation,
        np.zeros((len(own), arcs.NODE_WIDTH)),
    )
    nodes[:, arcs.STATE], nodes[:, arcs.Q_STATE] = states.T, costates(spiral, task.mu).T
    nodes[:, arcs.SPENT], nodes[:, arcs.Q_MASS] = spiral.nodes[SPENT], spiral.multipliers[SPENT]
    nodes[:, arcs.TIME] = own
    nodes[1:, arcs.COST] = propagate(task.costs, spiral.steps)[COST].cumsum()
    rates = length_rates(spiral.nodes, spiral.charts, task.mu)
    if perturbation:
        nodes[:, arcs.STATE] = perturbation.to_model(own, states.T)
        nodes[:, arcs.Q_VELOCITY] *= perturbation.rate(own)[:, None]
        nodes[:, arcs.TIME], rates = perturbation.time(own), rates / perturbation.rate(own)

    # Each step becomes an arc. Its length in Sundman time is corrected to end at the next node.
    times = nodes[:, arcs.TIME]
    factors = law.model.frame.sundman_factor(times, nodes.T[:3])
    lengths = spiral.stretched * middles(1 / (rates * factors))
    reached = sampling.points_after(law, nodes[:-1, arcs.POINT], lengths, SMOOTH)
    nodes[:-1, arcs.LENGTH] = lengths + (times[1:] - reached[:, arcs.TIME]) / factors[1:]
    sundman_times = np.append(0.0, nodes[:-1, arcs.LENGTH].cumsum())

    problem = problem.on(Structure.smooth(len(lengths)))
    within = request.options.spirals.touch_margin * task.costs.limits
    bodies, passes = close_passes(own, states.T, task.mu, within, perturbation)
    touches = Junctions.of(TOUCH, np.interp(passes, own, sundman_times), np.array(bodies))
    steps = Extremal(np.append(nodes, spiral.parameters), problem)
    # With arcs to spare for the switches to come, one kernel serves all the stages.
    revolutions = sum(longitudes(spiral, body, task.mu)[-1] for body in (0, 1)) / (2 * np.pi)
    more = request.objective.has_switches * request.options.spirals.switching_arcs * revolutions
    guess = remeshed(steps, touches.joined(coast_junctions(steps)), True, more=float(more))
    return guess._replace(problem=guess.problem._replace(free_time=task.time is None))
