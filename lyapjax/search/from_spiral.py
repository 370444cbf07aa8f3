"""From a spiral to a guess for the shooting."""

import numpy as np

from lyapjax.extremals import arcs, sampling
from lyapjax.extremals.hamiltonian import SMOOTH
from lyapjax.extremals.mesh import Segments, on_segments
from lyapjax.extremals.problem import EndRules, no_touches
from lyapjax.extremals.solving import Shot
from lyapjax.search.from_path import close_passes
from lyapjax.search.request import Request
from lyapjax.spirals.spiral import Spiral, Task, costates, length_rates, middles
from lyapjax.spirals.steps import COST, SPENT, TIME, fly

_PRESSED = 1.003  # Times its limit: a pass that is lower gets a node of its own.


def shot_from(request: Request, task: Task, spiral: Spiral) -> Shot:
    """A guess with held ends, in the circular problem, from a spiral that descended in `task`."""
    law, states, times = task.costs.law, spiral.states(task.mu), np.asarray(spiral.nodes[TIME])
    nodes = np.zeros((len(times), arcs.NODE_WIDTH))
    nodes[:, arcs.STATE], nodes[:, arcs.Q_STATE] = states.T, costates(spiral, task.mu).T
    nodes[:, arcs.SPENT], nodes[:, arcs.Q_MASS] = spiral.nodes[SPENT], spiral.multipliers[SPENT]
    nodes[:, arcs.TIME], nodes[1:, arcs.COST] = times, fly(task.costs, spiral.steps)[COST].cumsum()

    paces = law.model.pace(times, states[:3])
    rates = length_rates(spiral.nodes, spiral.charts, task.mu) * paces
    lengths = spiral.stretched * middles(1 / rates)
    reached = sampling.points_after(law, nodes[:-1, arcs.POINT], lengths, SMOOTH)
    nodes[:-1, arcs.LENGTH] = lengths + (times[1:] - reached[:, arcs.TIME]) / paces[1:]
    clock = np.append(0.0, nodes[:-1, arcs.LENGTH].cumsum())

    problem = request.problem(law)._replace(
        rules=EndRules.holding(spiral.parameters),
        time=task.time or spiral.time,
        mode=np.full(len(lengths), SMOOTH),
        touches=no_touches(len(lengths)),
    )
    bodies, passes = close_passes(times, states.T, task.mu, _PRESSED * task.costs.limits)
    segments = Segments.smooth(clock[-1]).touching(bodies, np.interp(passes, times, clock))
    guess = on_segments(Shot(np.append(nodes, spiral.parameters), problem), segments)
    return guess._replace(problem=guess.problem._replace(free_time=task.time is None))
