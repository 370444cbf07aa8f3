"""Turning an optimised spiral and its multipliers into a first guess for the shooting."""

import numpy as np

from lyapjax.direct.equinoctial.spiral import Spiral, Task, costates, length_rates, middles
from lyapjax.direct.equinoctial.steps import COST, SPENT, TIME, propagate
from lyapjax.indirect import arcs, sampling
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import SMOOTH
from lyapjax.indirect.junctions import TOUCH, Structure
from lyapjax.indirect.mesh import Junctions, remeshed
from lyapjax.search.close_passes import close_passes
from lyapjax.search.request import Request


def extremal_from(request: Request, task: Task, spiral: Spiral) -> Extremal:
    """Return a guess in the CR3BP with held ends, from a spiral that was optimised for `task`."""
    law, states, times = task.costs.law, spiral.states(task.mu), np.asarray(spiral.nodes[TIME])
    nodes = np.zeros((len(times), arcs.NODE_WIDTH))
    nodes[:, arcs.STATE], nodes[:, arcs.Q_STATE] = states.T, costates(spiral, task.mu).T
    nodes[:, arcs.SPENT], nodes[:, arcs.Q_MASS] = spiral.nodes[SPENT], spiral.multipliers[SPENT]
    nodes[:, arcs.TIME], nodes[1:, arcs.COST] = (
        times,
        propagate(task.costs, spiral.steps)[COST].cumsum(),
    )

    # Each step becomes an arc. Its length in Sundman time is corrected to end at the next node.
    factors = law.model.frame.sundman_factor(times, states[:3])
    rates = length_rates(spiral.nodes, spiral.charts, task.mu) * factors
    lengths = spiral.stretched * middles(1 / rates)
    reached = sampling.points_after(law, nodes[:-1, arcs.POINT], lengths, SMOOTH)
    nodes[:-1, arcs.LENGTH] = lengths + (times[1:] - reached[:, arcs.TIME]) / factors[1:]
    sundman_times = np.append(0.0, nodes[:-1, arcs.LENGTH].cumsum())

    problem = request.problem(law, task.time or spiral.time).on(Structure.smooth(len(lengths)))
    problem = problem.with_parameters(held=spiral.parameters)
    within = request.options.spirals.touch_margin * task.costs.limits
    bodies, passes = close_passes(times, states.T, task.mu, within)
    touches = Junctions.of(TOUCH, np.interp(passes, times, sundman_times), np.array(bodies))
    guess = remeshed(Extremal(np.append(nodes, spiral.parameters), problem), touches, True)
    return guess._replace(problem=guess.problem._replace(free_time=task.time is None))
