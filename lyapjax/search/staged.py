"""The paper's way to a first solution: local transfers, then multiple shooting, at high thrust."""

import numpy as np

from lyapjax.compiling.arrays import Scalar, States
from lyapjax.errors import SolveError, Stage
from lyapjax.extremals.arcs import COST, LENGTH, NODE_WIDTH, POINT, SPENT, STATE, TIME, Points
from lyapjax.extremals.hamiltonian import SMOOTH
from lyapjax.extremals.mesh import Segments, lay_nodes, regularised_clock
from lyapjax.extremals.problem import EndRules, Problem, no_touches
from lyapjax.extremals.solving import Shot, advance, record, solve
from lyapjax.numerics.continuation import Plan
from lyapjax.orbits.fixed_state import FixedState
from lyapjax.orbits.propagation import transport
from lyapjax.search.first_guess import Track, track_parameters, track_states
from lyapjax.search.request import Request

HIGH_THRUST = 200.0  # Times the engine's: the paper goes from 60 N down to 0.3 N.
_ADVICE = "Try method: auto, or another route or time of flight."


def _windows(track: Track) -> list[tuple[str, float, float]]:
    """The local transfers, with the paper's durations wherever the legs are long enough."""
    (first, last), splice = track.seed_times, track.splice
    joint, exact = first + splice.leaving.duration, splice.gap < 1e-6
    if not 0 < joint < track.time:
        raise SolveError("local transfers", "the flight is far shorter than the route", _ADVICE)
    before, after = joint - max(first, 0), min(last, track.time) - joint
    along = 2.0 if exact else 1.0
    leave, meet = (
        max(first, 0) + min(along, 0.6 * before),
        min(last, track.time) - min(along, 0.6 * after),
    )
    # Single shooting cannot span a long wait on an unstable orbit, so that stays a coast.
    windows = [
        ("departure", max(first - 1.5, 0), leave),
        ("arrival", meet, min(last + 1.5, track.time)),
    ]
    if not exact:
        windows.insert(
            1, ("section", joint - min(0.5, 0.3 * before), joint + min(0.5, 0.3 * after))
        )
    return windows


def _local_transfer(request: Request, states: States, duration: float, spent: Scalar) -> Shot:
    """Single shooting between two states, by moving the target from where a coast would end."""
    law = request.circular_law(HIGH_THRUST * request.thrust)

    def coast(times: np.ndarray) -> States:
        starts = np.broadcast_to(states[0], (len(times), 6))
        return transport(request.system.mu, starts, np.zeros_like(starts), times)[0]

    nodes, gaps = np.zeros((2, NODE_WIDTH)), np.zeros(2 * NODE_WIDTH)
    nodes[:, STATE], nodes[:, TIME] = coast(np.array([0.0, duration])), [0.0, duration]
    nodes[:, LENGTH] = regularised_clock(coast, duration, law.model)[1][-1]
    nodes[:, SPENT] = gaps[SPENT] = spent
    start, reached, wanted = map(FixedState, (states[0], nodes[1, STATE], states[1]))
    rules, mode = EndRules.holding(np.zeros(0)), np.array([SMOOTH])
    problem = Problem(law, (start, reached), rules, duration, False, mode, no_touches(1), gaps)
    target = problem._replace(ends=(start, wanted))
    return advance(Shot(nodes.ravel(), problem), target, Plan(first_step=0.1))


def staged_solution(request: Request, track: Track) -> Shot:
    """The energy optimum with fixed ends, at high thrust."""
    unit, pieces, spent = HIGH_THRUST**2 * request.energy_unit, [], 0.0
    stages: tuple[Stage, ...] = ()
    for name, start, stop in _windows(track):
        ends = track_states(request, track, np.array([start, stop]))
        local = _local_transfer(request, ends, stop - start, spent)._replace(stages=stages)
        reason = "the continuation on the final state stalled"
        local = record(local, f"local transfer at the {name}", unit, reason, _ADVICE)
        pieces.append((start, stop, local))
        spent, stages = float(local.nodes[-1, SPENT]), local.stages

    def admissible(times: np.ndarray) -> Points:
        rows = np.zeros((len(times), POINT.stop))
        rows[:, STATE] = track_states(request, track, times)
        for start, stop, local in pieces:
            inside = (times >= start) & (times <= stop)
            cost_before = rows[:, COST].copy()
            if inside.any():
                rows[inside] = local.at(times[inside] - start)
                rows[inside, COST] += cost_before[inside]
            rows[times > stop, SPENT] = local.nodes[-1, SPENT]
            rows[times > stop, COST] += local.cost
        return rows

    law, parameters = (
        request.circular_law(HIGH_THRUST * request.thrust),
        track_parameters(request, track),
    )
    guess = lay_nodes(admissible, Segments.smooth(track.time), request.problem(law), parameters)
    shot = solve(guess._replace(stages=stages))
    reason = "the admissible trajectory could not be freed from the manifolds"
    return record(shot, "multiple shooting", unit, reason, _ADVICE)
