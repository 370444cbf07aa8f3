"""The steps from one first guess to a transfer. Each raises `SolveError` if it fails.

In order: fixed ends, in the circular problem; free ends; the model; the engine; the objective.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.arrays import Scalar
from lyapjax.errors import SolveError
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import POINT, SPENT, STATE, TIME
from lyapjax.extremals.audit import audit
from lyapjax.extremals.hamiltonian import cost_unit
from lyapjax.extremals.least_fuel import least_fuel
from lyapjax.extremals.least_time import least_time
from lyapjax.extremals.mesh import relaid, with_enough_arcs
from lyapjax.extremals.problem import ROUGH
from lyapjax.extremals.second_order import Optimality, second_order
from lyapjax.extremals.solving import Shot, close_gaps, record, solve
from lyapjax.extremals.touches import carry_outside, settled
from lyapjax.numerics.continuation import Plan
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
_CONTINUATION = Plan(first_step=0.3, iterations=300)


class Found(NamedTuple):
    """`source` is the kind of guess, and `finds` counts the guesses that led here.

    `estimate` is the cost that its relaxed path foretold, if it had one. `smooth` is the solution
    with a smooth throttle from which one of least fuel or time was sharpened.
    """

    shot: Shot
    source: str
    optimality: Optimality = Optimality()
    finds: int = 1
    estimate: float = np.inf
    smooth: Shot | None = None

    @property
    def cost(self) -> float:
        return self.shot.stages[-1].cost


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


def distinct(found: Iterable[Found]) -> list[Found]:
    """Cheapest first. Mirror images count once, and the earlier stays, whatever the rounding."""
    kept: list[Found] = []
    for one in found:
        for k, other in enumerate(kept):
            pairs = (one.cost, other.cost), (one.shot.duration, other.shot.duration)
            if all(abs(a - b) <= 1e-6 * a for a, b in pairs):
                kept[k] = other._replace(
                    finds=other.finds + one.finds, estimate=min(other.estimate, one.estimate)
                )
                break
        else:
            kept.append(one)
    return sorted(kept, key=lambda one: one.cost)


def _unit(request: Request, shot: Shot) -> Scalar:
    law = shot.problem.law
    return cost_unit("fuel", law) if law.blend else request.energy_unit


def with_fixed_ends(request: Request, guess: Shot) -> Shot:
    shot = solve(guess._replace(problem=guess.problem._replace(tol=ROUGH)))
    shot = relaid(shot) if shot.solved else shot
    reason = "neither Newton's method nor continuation converged from any first guess"
    return record(shot, "fixed ends", _unit(request, shot), reason, advice_for(request))


def with_free_ends(request: Request, shot: Shot) -> Shot:
    shot = with_enough_arcs(settled(shot))
    if len(shot.parameters):
        return record(shot, "free ends", _unit(request, shot), _UNSETTLED, advice_for(request))
    if shot.solved and not (shot.is_natural or shot.problem.touches.any()):
        return shot
    reason = "the flight could not be kept above the altitude limits"
    name = "no thrust" if shot.is_natural else "clearance"
    return record(shot, name, _unit(request, shot), reason, advice_for(request))


def _in_model(request: Request, shot: Shot) -> Shot:
    """Continue from the circular problem to the model."""
    model, circular = request.model, request.model.as_circular()
    if circular is model:
        return shot
    points = sampling.along_arcs(shot.z, shot.problem, np.linspace(0, 1, 8)).reshape(-1, POINT.stop)
    model.check_along(points[:, TIME], points[:, STATE], 1 - points[:, SPENT], slopes=True)
    start = shot._replace(problem=shot.problem.with_law(model=circular))
    target = shot.problem.with_law(model=model)
    moved, is_minimum, _ = carry_outside(start, target, _CONTINUATION, moves=60)
    reason = _UNSETTLED if moved.solved else "no circular optimum could be carried into the model"
    advice = "Check that the force is nondimensional and smooth, or try another time of flight."
    moved = with_enough_arcs(moved._replace(solved=is_minimum))
    return record(moved, "model", _unit(request, shot), reason, advice)


def mean_throttle(request: Request, shot: Shot) -> float:
    """The root mean square of an energy solution's throttle. Above 1, no limit can be met."""
    return float(np.sqrt(max(shot.cost, 0.0) / request.energy_unit / shot.duration))


def _with_exhaust(request: Request, shot: Shot) -> Shot:
    """Continue on the exhaust speed, from one at which little mass is spent to the engine's."""
    if shot.problem.law.exhaust == request.exhaust:
        return shot
    target = shot.problem.with_law(exhaust=request.exhaust)
    moved = carry_outside(shot, target, _CONTINUATION).shot
    moved = settled(with_enough_arcs(moved)) if moved.solved else moved
    ratio = shot.nodes[-1, SPENT] * shot.problem.law.exhaust / request.exhaust
    reason = (
        f"the route needs a Δv of {ratio:.3g} "
        "times the exhaust speed, and it was lost as the mass ran out"
    )
    advice = "Raise isp_s or the time of flight." if request.time else "Raise isp_s."
    return record(moved, "exhaust speed", _unit(request, shot), reason, advice)


def _with_thrust(request: Request, shot: Shot) -> Shot:
    """Continue on thrust, from a limit that is not felt down to the engine's."""
    if shot.problem.law.thrust == request.thrust:
        return shot
    peak = audit(shot.z, shot.problem).peak_primer
    target = shot.problem.with_law(thrust=request.thrust)
    if peak < request.thrust:
        return shot._replace(problem=target)
    throttle, limited = mean_throttle(request, shot), shot._replace(solved=False)
    if throttle < 1:
        start = shot._replace(problem=shot.problem.with_law(thrust=1.01 * peak))
        limited = carry_outside(start, target, _CONTINUATION).shot
    if not limited.solved:
        thrust_n = request.spacecraft.thrust_n
        reason = (
            f"the time of flight seems too short for {thrust_n:g} N: the cheapest route found "
            f"needs {throttle * thrust_n:.3g} N on average, "
            f"and {peak / request.thrust * thrust_n:.3g} N at its peak"
        )
        advice = "Raise the thrust or the time of flight."
        raise TooWeakError("thrust", reason, advice, None, shot.stages)
    shot = settled(with_enough_arcs(limited))
    return record(shot, "thrust", request.energy_unit, _UNSETTLED, advice_for(request))


def at_best_time(request: Request, found: Found, shortest: float, longest: float) -> Found:
    """With its time of flight moved to where the cost is least, if that lies within these."""
    shot = found.shot
    if not shortest * (1 + 1e-6) < shot.duration < longest * (1 - 1e-6) or shot.is_natural:
        return found
    moved = close_gaps(shot._replace(problem=shot.problem._replace(free_time=True)))
    if not (moved.solved and shortest <= moved.duration <= longest and moved.cost < shot.cost):
        return found
    held = moved.problem._replace(free_time=False, time=moved.duration)
    moved, checked = settled(moved._replace(problem=held)), audit(moved.z, held)
    if not (moved.solved and checked.keeps_out and checked.follows_switching):
        return found
    moved = record(moved, "free time", cost_unit(request.objective, held.law))
    verdict = second_order(moved) if request.objective == "energy" else found.optimality
    return found._replace(shot=moved, optimality=verdict)


def finished(request: Request, found: Found) -> Found:
    """From an optimum with free ends to the model, the engine and the objective asked."""
    shot = _with_thrust(request, _with_exhaust(request, _in_model(request, found.shot)))
    if request.objective == "energy":
        return found._replace(shot=shot, optimality=second_order(shot))
    exact = (least_fuel if request.objective == "fuel" else least_time)(shot)
    return found._replace(shot=exact, smooth=shot)
