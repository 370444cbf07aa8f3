"""The paper's way to a first solution: local transfers, then multiple shooting, at high thrust."""

from typing import Any

import numpy as np

from lyapjax.errors import SolveError
from lyapjax.numerics.continuation import Plan
from lyapjax.orbits.coast import transport
from lyapjax.transfers import sampling, tracks
from lyapjax.transfers.hamiltonian import SMOOTH
from lyapjax.transfers.request import Request, end_loops
from lyapjax.transfers.shooting import COST, LENGTH, SPENT, TIME, WIDTH, Problem
from lyapjax.transfers.shots import (
    Shot,
    advance,
    lay_nodes,
    record,
    regularised_clock,
    solve,
    with_ends,
)
from lyapjax.transfers.tracks import Track

HIGH_THRUST = 200.0  # Times the engine's: the paper goes from 60 N down to 0.3 N.
_ADVICE = "Try method: auto, or another route or time of flight."


def _windows(track: Track) -> list[tuple[str, float, float]]:
    """The local transfers, with the paper's durations wherever the legs are long enough."""
    (first, last), join = track.seed_times, track.join
    joint, exact = first + join.leaving.duration, join.gap < 1e-6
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


def _local_transfer(request: Request, ends: Any, duration: float, spent: float) -> Shot:
    """Single shooting between two states, by moving the target from where a coast would end."""
    mu = request.system.mu

    def coast(times: Any) -> Any:
        starts = np.broadcast_to(ends[0], (len(times), 6))
        return transport(mu, starts, np.zeros_like(starts), times)[0]

    nodes = np.zeros((2, WIDTH))
    nodes[:, :6], nodes[:, TIME] = coast(np.array([0.0, duration])), [0.0, duration]
    nodes[:, SPENT], nodes[:, LENGTH] = spent, regularised_clock(coast, duration, mu)[1][-1]
    z, gaps = np.append(nodes, [0.0, 0.0]), np.zeros(2 * WIDTH + 2)
    gaps[SPENT] = spent
    natural = request.held_ends(np.zeros(2))._replace(
        nodes=end_loops(*nodes[:, :6])[0], span=np.zeros(2)
    )
    law = request.law(HIGH_THRUST * request.thrust)
    problem = Problem(law, natural, duration, np.False_, np.array([SMOOTH]), gaps)
    return advance(
        Shot(z, problem), with_ends(problem, nodes=end_loops(*ends)[0]), Plan(first_step=0.1)
    )


def staged_solution(request: Request, track: Track) -> Shot:
    """The energy optimum with fixed ends, at high thrust."""
    unit, pieces, spent = HIGH_THRUST**2 * request.energy_unit, [], 0.0
    stages: tuple[Any, ...] = ()
    for name, start, stop in _windows(track):
        ends = tracks.track_states(request, track, np.array([start, stop]))
        local = _local_transfer(request, ends, stop - start, spent)._replace(stages=stages)
        reason = "the continuation on the final state stalled"
        local = record(local, f"local transfer at the {name}", unit, reason, _ADVICE)
        pieces.append((start, stop, local))
        spent, stages = local.nodes[-1, SPENT], local.stages

    def admissible(times: Any) -> Any:
        rows = np.zeros((len(times), LENGTH))
        rows[:, :6] = tracks.track_states(request, track, times)
        for start, stop, local in pieces:
            inside = (times >= start) & (times <= stop)
            cost_before = rows[:, COST].copy()
            if inside.any():
                rows[inside] = sampling.at_times(local.z, local.problem, times[inside] - start)
                rows[inside, COST] += cost_before[inside]
            rows[times > stop, SPENT] = local.nodes[-1, SPENT]
            rows[times > stop, COST] += local.cost
        return rows

    phases, law = tracks.track_phases(request, track), request.law(HIGH_THRUST * request.thrust)
    guess = lay_nodes(
        admissible, [0.0, track.time], [SMOOTH], phases, law, request.held_ends(phases)
    )
    shot = solve(guess._replace(stages=stages))
    reason = "the admissible trajectory could not be freed from the manifolds"
    return record(shot, "multiple shooting", unit, reason, _ADVICE)
