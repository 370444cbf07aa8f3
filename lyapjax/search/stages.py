"""The steps from one first guess to a transfer. Each raises `SolveError` if it fails.

In order: fixed ends, in the circular problem; free ends; the model; the engine; the objective.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.arrays import Scalar
from lyapjax.errors import SolveError
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import POINT, SPENT, STATE, TIME
from lyapjax.indirect.audit import audit
from lyapjax.indirect.extremal import Extremal, record
from lyapjax.indirect.homotopy import close_defects, relaid, solve
from lyapjax.indirect.least_fuel import least_fuel
from lyapjax.indirect.least_time import least_time
from lyapjax.indirect.problem import ROUGH
from lyapjax.indirect.second_order import Optimality, second_order
from lyapjax.indirect.solver import Budget, Verdict, continued, settled
from lyapjax.numerics.continuation import Plan
from lyapjax.propulsion.objectives import FUEL
from lyapjax.search.request import Request

_UNSETTLED = "the end points did not settle at a minimum that keeps above the altitude limits"
_STAGES = (
    "fixed ends",
    "free ends",
    "clearance",
    "model",
    "ephemeris",
    "exhaust speed",
    "thrust",
    "bang-bang",
    "full thrust",
    "stays",
)
_BUDGET = Budget(
    Plan(first_step=0.3, iterations=300), moves=60, iterations=1500, passes_folds=False
)


class Optimum(NamedTuple):
    """`source` is the kind of guess, and `finds` counts the guesses that led here.

    `estimate` is the cost that its relaxed path foretold, if it had one. `smooth` is the solution
    with a smooth throttle from which one of least fuel or time was sharpened.
    """

    extremal: Extremal
    source: str
    optimality: Optimality = Optimality()
    finds: int = 1
    estimate: float = np.inf
    smooth: Extremal | None = None

    @property
    def cost(self) -> float:
        return self.extremal.stages[-1].cost


class TooWeakError(SolveError):
    """The engine could not fly a route in the time given."""


def advice_for(request: Request) -> str:
    """What to try after a failure. It names only what was given."""
    is_timed = request.time is not None
    ways = ["a higher effort", *["a slightly different time of flight"] * is_timed]
    return f"Try {', or '.join([*ways, *['no route'] * request.route.narrows])}."


def furthest(failures: Sequence[SolveError]) -> SolveError:
    if not failures:
        return SolveError(
            "first guesses", "no path between the ends was found", "Try a higher effort."
        )
    ranks = {stage: rank for rank, stage in enumerate(_STAGES)}
    return max(failures, key=lambda error: ranks.get(error.stage, -1))


def distinct(found: Iterable[Optimum]) -> list[Optimum]:
    """Cheapest first. Mirror images count once, and the earlier stays, whatever the rounding."""
    kept: list[Optimum] = []
    for one in found:
        for k, other in enumerate(kept):
            pairs = (one.cost, other.cost), (one.extremal.final_time, other.extremal.final_time)
            if all(abs(a - b) <= 1e-6 * a for a, b in pairs):
                kept[k] = other._replace(
                    finds=other.finds + one.finds, estimate=min(other.estimate, one.estimate)
                )
                break
        else:
            kept.append(one)
    return sorted(kept, key=lambda one: one.cost)


def _unit(request: Request, extremal: Extremal) -> Scalar:
    law = extremal.problem.law
    return FUEL.cost_unit(law) if law.homotopy else request.energy_unit


def with_fixed_ends(request: Request, guess: Extremal) -> Extremal:
    extremal = solve(guess._replace(problem=guess.problem._replace(tol=ROUGH)))
    extremal = relaid(extremal) if extremal.solved else extremal
    reason = "neither Newton's method nor continuation converged from any first guess"
    return record(extremal, "fixed ends", _unit(request, extremal), reason, advice_for(request))


def with_free_ends(request: Request, extremal: Extremal) -> Extremal:
    extremal = settled(extremal)
    if len(extremal.parameters):
        return record(
            extremal, "free ends", _unit(request, extremal), _UNSETTLED, advice_for(request)
        )
    if extremal.solved and not (extremal.is_ballistic or extremal.problem.structure.touches.any()):
        return extremal
    reason = "the flight could not be kept above the altitude limits"
    name = "no thrust" if extremal.is_ballistic else "clearance"
    return record(extremal, name, _unit(request, extremal), reason, advice_for(request))


def _in_model(request: Request, extremal: Extremal) -> Extremal:
    """Continue from the circular problem to the model."""
    model, circular = request.model, request.model.as_cr3bp()
    if model.is_cr3bp:
        return extremal
    points = sampling.along_arcs(extremal.z, extremal.problem, np.linspace(0, 1, 8)).reshape(
        -1, POINT.stop
    )
    model.check_along(points[:, TIME], points[:, STATE], 1 - points[:, SPENT], slopes=True)
    start = extremal._replace(problem=extremal.problem.with_law(model=circular))
    target = extremal.problem.with_law(model=model)
    outcome = continued(start, target, _BUDGET._replace(passes_folds=True))
    is_stalled = outcome.verdict == Verdict.STALLED
    reason = "no circular optimum could be carried into the model" if is_stalled else _UNSETTLED
    advice = "Check that the force is nondimensional and smooth, or try another time of flight."
    return record(outcome.minimum, "model", _unit(request, extremal), reason, advice)


def mean_throttle(request: Request, extremal: Extremal) -> float:
    """The root mean square of an energy solution's throttle. Above 1, no limit can be met."""
    return float(np.sqrt(max(extremal.cost, 0.0) / request.energy_unit / extremal.final_time))


def _with_exhaust(request: Request, extremal: Extremal) -> Extremal:
    """Continue on the exhaust speed, from one at which little mass is spent to the engine's."""
    if extremal.problem.law.exhaust == request.exhaust:
        return extremal
    target = extremal.problem.with_law(exhaust=request.exhaust)
    moved = continued(extremal, target, _BUDGET).minimum
    ratio = extremal.nodes[-1, SPENT] * extremal.problem.law.exhaust / request.exhaust
    reason = (
        f"the route needs a Δv of {ratio:.3g} "
        "times the exhaust speed, and it was lost as the mass ran out"
    )
    advice = "Raise isp_s or the time of flight." if request.time else "Raise isp_s."
    return record(moved, "exhaust speed", _unit(request, extremal), reason, advice)


def _with_thrust(request: Request, extremal: Extremal) -> Extremal:
    """Continue on thrust, from a limit that is not felt down to the engine's."""
    if extremal.problem.law.thrust == request.thrust:
        return extremal
    peak = audit(extremal.z, extremal.problem).peak_switching
    target = extremal.problem.with_law(thrust=request.thrust)
    if peak < request.thrust:
        return extremal._replace(problem=target)
    throttle, outcome = mean_throttle(request, extremal), None
    if throttle < 1:
        start = extremal._replace(problem=extremal.problem.with_law(thrust=1.01 * peak))
        outcome = continued(start, target, _BUDGET)
    if outcome is None or not outcome.extremal.solved:
        thrust_n = request.spacecraft.thrust_n
        reason = (
            f"the time of flight seems too short for {thrust_n:g} N: the cheapest route found "
            f"needs {throttle * thrust_n:.3g} N on average, "
            f"and {peak / request.thrust * thrust_n:.3g} N at its peak"
        )
        advice = "Raise the thrust or the time of flight."
        raise TooWeakError("thrust", reason, advice, None, extremal.stages)
    return record(outcome.minimum, "thrust", request.energy_unit, _UNSETTLED, advice_for(request))


def at_best_time(request: Request, found: Optimum, shortest: float, longest: float) -> Optimum:
    """With its time of flight moved to where the cost is least, if that lies within these."""
    extremal = found.extremal
    if (
        not shortest * (1 + 1e-6) < extremal.final_time < longest * (1 - 1e-6)
        or extremal.is_ballistic
    ):
        return found
    moved = close_defects(extremal._replace(problem=extremal.problem._replace(free_time=True)))
    if not (
        moved.solved and shortest <= moved.final_time <= longest and moved.cost < extremal.cost
    ):
        return found
    held = moved.problem._replace(free_time=False, final_time=moved.final_time)
    moved = settled(moved._replace(problem=held))
    if not (moved.solved and moved.cost < extremal.cost):
        return found
    moved = record(moved, "free time", request.objective.cost_unit(held.law))
    verdict = second_order(moved) if request.objective.is_smooth else found.optimality
    return found._replace(extremal=moved, optimality=verdict)


def finished(request: Request, found: Optimum) -> Optimum:
    """From an optimum with free ends to the model, the engine and the objective asked."""
    extremal = _with_thrust(request, _with_exhaust(request, _in_model(request, found.extremal)))
    if request.objective.is_smooth:
        return found._replace(extremal=extremal, optimality=second_order(extremal))
    exact = (least_fuel if request.objective.has_switches else least_time)(extremal)
    return found._replace(extremal=exact, smooth=extremal)
