"""Filling in a front: a solved transfer is carried to the times beside its own."""

from collections.abc import Sequence
from functools import partial

from lyapjax.compiling.devices import in_threads
from lyapjax.extremals.arcs import TIME, extremal_at
from lyapjax.extremals.hamiltonian import cost_unit, hamiltonian
from lyapjax.extremals.least_fuel import with_other_burns
from lyapjax.extremals.mesh import with_enough_arcs
from lyapjax.extremals.second_order import second_order
from lyapjax.extremals.solving import record
from lyapjax.extremals.touches import carry_outside
from lyapjax.numerics.continuation import Plan
from lyapjax.search.request import Request
from lyapjax.search.steps import Found
from lyapjax.search.windows import LEAST_GAIN, best_by, front_times

_PLAN = Plan(shortest_step=0.02, iterations=90)
_MOVES = 12


def _at_time(request: Request, move: tuple[Found, float]) -> Found | None:
    found, time = move
    start, target = found.shot._replace(iterations=0), found.shot.problem._replace(time=time)
    shot, is_minimum, checked = carry_outside(start, target, _PLAN, _MOVES)
    if request.objective == "fuel" and not (is_minimum and checked.follows_switching):
        shot = with_other_burns(start, shot, target, _PLAN, _MOVES)
    else:
        shot = shot._replace(solved=is_minimum)
    if not shot.solved:
        return None
    # One stage stands for all the steps along the front.
    stages = tuple(stage for stage in shot.stages if stage.name != "time of flight")
    shot = with_enough_arcs(shot)._replace(stages=stages)
    shot = record(shot, "time of flight", cost_unit(request.objective, shot.problem.law))
    verdict = second_order(shot) if request.objective == "energy" else found.optimality
    estimate = found.estimate * shot.stages[-1].cost / found.cost
    return Found(shot, found.source, verdict, 0, estimate)


def _foretold(request: Request, found: Found, time: float) -> float:
    """The cost at `time`, to first order: it falls at the rate of the Hamiltonian."""
    last, problem = found.shot.nodes[-1], found.shot.problem
    fall = hamiltonian(last[TIME], extremal_at(last), problem.law, problem.mode[-1])
    unit = cost_unit(request.objective, problem.law)
    return float(found.cost - fall / unit * (time - last[TIME]))


def filled(request: Request, old: Sequence[Found], new: Sequence[Found]) -> list[Found]:
    """Both, and each of `new` carried from time to time for as long as it is the best."""
    times, found = front_times(request), [*old, *new]

    def gains(cost: float, time: float, margin: float) -> bool:
        best = best_by(found, time)
        is_own = best is not None and abs(best.shot.duration / time - 1) < 1e-9
        return best is None or cost < best.cost * (margin if is_own else 1 - LEAST_GAIN)

    walks = [(one, sign) for one in new for sign in (1, -1) if one.cost > 0]
    while walks:
        moves: dict[float, tuple[Found, int]] = {}
        waiting = []
        for one, sign in sorted(walks, key=lambda walk: walk[0].cost):
            ahead = [t for t in times[::sign] if sign * (t - one.shot.duration) > 1e-9 * t]
            if ahead and ahead[0] in moves:
                waiting.append((one, sign))
            elif ahead and gains(_foretold(request, one, ahead[0]), ahead[0], 0.997):
                moves[ahead[0]] = one, sign
        jobs = [(one, time) for time, (one, _) in moves.items()]
        walks = waiting
        for time, moved in zip(moves, in_threads(partial(_at_time, request), jobs), strict=True):
            if moved is not None and gains(moved.cost, time, 1 - 1e-6):
                found.append(moved)
                walks.append((moved, moves[time][1]))
    return found
