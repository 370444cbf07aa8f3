"""The paper's way to a first solution: local transfers, then multiple shooting, at high thrust."""

import numpy as np

from lyapjax.compiling.arrays import Scalar, States
from lyapjax.ends.fixed_state import FixedState
from lyapjax.errors import SolveError, Stage
from lyapjax.indirect.arcs import COST, LENGTH, NODE_WIDTH, POINT, SPENT, STATE, TIME, Points
from lyapjax.indirect.extremal import Extremal, record
from lyapjax.indirect.homotopy import advance, solve
from lyapjax.indirect.junctions import Structure
from lyapjax.indirect.mesh import lay_nodes, sundman_times
from lyapjax.indirect.problem import Problem
from lyapjax.orbits.coasting import transport
from lyapjax.search.manifold_routes.first_guess import Track, track_parameters, track_states
from lyapjax.search.request import Request

_ADVICE = "Try method: auto, or another route or time of flight."


def _intervals(track: Track) -> list[tuple[str, float, float]]:
    """Return the name, the start and the end of each local transfer.

    They have the paper's durations wherever the legs are long enough.
    """
    (first, last), splice = track.seed_times, track.splice
    jump, exact = first + splice.leaving.duration, splice.defect < 1e-6
    if not 0 < jump < track.time:
        raise SolveError("local transfers", "the flight is far shorter than the route", _ADVICE)
    before, after = jump - max(first, 0), min(last, track.time) - jump
    along = 2.0 if exact else 1.0
    leave, meet = (
        max(first, 0) + min(along, 0.6 * before),
        min(last, track.time) - min(along, 0.6 * after),
    )
    # Single shooting cannot span a long wait on an unstable orbit, so that stays a coast.
    intervals = [
        ("departure", max(first - 1.5, 0), leave),
        ("arrival", meet, min(last + 1.5, track.time)),
    ]
    if not exact:
        intervals.insert(
            1, ("section", jump - min(0.5, 0.3 * before), jump + min(0.5, 0.3 * after))
        )
    return intervals


def _local_transfer(request: Request, states: States, duration: float, spent: Scalar) -> Extremal:
    """Join two states by single shooting, with continuation on the final state from a coast's."""
    law = request.cr3bp_law(request.options.routes.high_thrust * request.thrust)

    def coast(times: np.ndarray) -> States:
        starts = np.broadcast_to(states[0], (len(times), 6))
        return transport(request.system.mu, starts, np.zeros_like(starts), times)[0]

    nodes = np.zeros((2, NODE_WIDTH))
    nodes[:, STATE], nodes[:, TIME] = coast(np.array([0.0, duration])), [0.0, duration]
    nodes[:, LENGTH] = sundman_times(coast, duration, law.model)[1][-1]
    nodes[:, SPENT] = spent
    start, reached, wanted = map(FixedState, (states[0], nodes[1, STATE], states[1]))
    problem = Problem.of(law, (start, reached), Structure.smooth(1), duration)
    problem = problem._replace(start_mass=1 - spent)
    target = problem._replace(ends=(start, wanted))
    return advance(Extremal(nodes.ravel(), problem), target, request.options.budgets.local_transfer)


def staged_solution(request: Request, track: Track) -> Extremal:
    """Return the optimum of least energy with fixed ends, at high thrust."""
    factor = request.options.routes.high_thrust
    unit, transfers, spent = factor**2 * request.energy_unit, [], 0.0
    stages: tuple[Stage, ...] = ()
    for name, start, stop in _intervals(track):
        ends = track_states(request, track, np.array([start, stop]))
        local = _local_transfer(request, ends, stop - start, spent)._replace(stages=stages)
        reason = "the continuation on the final state stalled"
        local = record(local, f"local transfer at the {name}", unit, reason, _ADVICE)
        transfers.append((start, stop, local))
        spent, stages = float(local.nodes[-1, SPENT]), local.stages

    def admissible(times: np.ndarray) -> Points:
        """Return the paper's admissible trajectory: the track, with the local transfers in it."""
        rows = np.zeros((len(times), POINT.stop))
        rows[:, STATE] = track_states(request, track, times)
        for start, stop, local in transfers:
            inside = (times >= start) & (times <= stop)
            cost_before = rows[:, COST].copy()
            if inside.any():
                rows[inside] = local.at(times[inside] - start)
                rows[inside, COST] += cost_before[inside]
            rows[times > stop, SPENT] = local.nodes[-1, SPENT]
            rows[times > stop, COST] += local.cost
        return rows

    law, parameters = request.cr3bp_law(factor * request.thrust), track_parameters(request, track)
    guess = lay_nodes(admissible, request.problem(law, track.time), parameters)
    extremal = solve(guess._replace(stages=stages))
    reason = "the admissible trajectory could not be freed from the manifolds"
    return record(extremal, "multiple shooting", unit, reason, _ADVICE)
