"""Filling in a Pareto front, by continuing solved transfers to the times beside their own."""

from collections.abc import Sequence
from functools import partial

from lyapjax.compiling.devices import in_threads
from lyapjax.indirect.solver import continued
from lyapjax.indirect.transversality import final_hamiltonian
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum
from lyapjax.search.free_times import at_best_times
from lyapjax.search.pareto.windows import best_by, front_times
from lyapjax.search.request import Request


def _at_time(request: Request, move: tuple[Optimum, float]) -> Optimum | None:
    """Continue an optimum to another time of flight. Return None if that fails."""
    found, time = move
    start, budget = found.extremal._replace(iterations=0), request.options.budgets.time_of_flight
    extremal = continued(start, start.problem._replace(final_time=time), budget).minimum
    if not extremal.solved:
        return None
    # One stage stands for all the steps along the front.
    extremal = stages.record_once(request, extremal, "time of flight")
    estimate = found.estimate * extremal.stages[-1].cost / found.cost
    moved = stages.retested(request, found, extremal)
    moved = request.noted(moved._replace(finds=0, estimate=estimate, smooth=None))
    return at_best_times(request, moved, frees_time=False)


def _predicted_cost(request: Request, found: Optimum, time: float) -> float:
    """Return the cost at `time` to first order, from ∂J/∂t_f = −H."""
    z, problem = found.extremal[:2]
    fall = final_hamiltonian(z, problem) / request.objective.cost_unit(problem.law)
    return float(found.cost - fall * (time - found.extremal.final_time))


def filled(request: Request, old: Sequence[Optimum], new: Sequence[Optimum]) -> list[Optimum]:
    """Return all the optima, with each `new` one continued along the front while it is the best."""
    times, found, options = front_times(request), [*old, *new], request.options.pareto

    def gains(cost: float, time: float, margin: float) -> bool:
        """Return whether a cost beats that of the best optimum which takes no longer than `time`.

        If that optimum takes just as long, the cost must be under `margin` times its own.
        """
        best = best_by(found, time)
        is_own = best is not None and abs(best.extremal.final_time / time - 1) < 1e-9
        return best is None or cost < best.cost * (margin if is_own else 1 - options.least_gain)

    walks = [(one, sign) for one in new for sign in (1, -1) if one.cost > 0]
    while walks:
        moves: dict[float, tuple[Optimum, int]] = {}
        waiting = []
        for one, sign in sorted(walks, key=lambda walk: walk[0].cost):
            ahead = [t for t in times[::sign] if sign * (t - one.extremal.final_time) > 1e-9 * t]
            if ahead and ahead[0] in moves:
                waiting.append((one, sign))
            elif ahead and gains(
                _predicted_cost(request, one, ahead[0]), ahead[0], options.continuation_margin
            ):
                moves[ahead[0]] = one, sign
        jobs = [(one, time) for time, (one, _) in moves.items()]
        walks = waiting
        for time, moved in zip(moves, in_threads(partial(_at_time, request), jobs), strict=True):
            if moved is not None and gains(moved.cost, time, 1 - 1e-6):
                found.append(moved)
                walks.append((moved, moves[time][1]))
    return found
