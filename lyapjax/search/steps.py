"""The steps from one first guess to a transfer. Each raises `SolveError` if it fails.

In order: least energy with fixed ends, in the circular problem and with no limit on thrust; free
ends; the model; the engine; the objective.
"""

from typing import NamedTuple

import numpy as np

from lyapjax.errors import SolveError
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import POINT, SPENT, STATE, TIME
from lyapjax.extremals.audit import audit
from lyapjax.extremals.free_ends import carry, free_ends
from lyapjax.extremals.least_fuel import least_fuel
from lyapjax.extremals.least_time import least_time
from lyapjax.extremals.mesh import relaid, with_enough_arcs
from lyapjax.extremals.problem import ROUGH
from lyapjax.extremals.second_order import Optimality, second_order
from lyapjax.extremals.solving import Shot, advance, record, solve
from lyapjax.numerics.continuation import Plan
from lyapjax.search.first_guess import Track, ballistic_guess
from lyapjax.search.request import Request
from lyapjax.search.staged import staged_solution

ADVICE = "Try a longer or a slightly different time of flight, or give no route."
_UNSETTLED = "the end points did not settle at a minimum"
_CONTINUATION = Plan(first_step=0.3, iterations=300)


class Found(NamedTuple):
    shot: Shot
    track: Track
    optimality: Optimality = Optimality()


class TooWeakError(SolveError):
    """The engine cannot fly even the cheapest route in the time given."""


def with_fixed_ends(request: Request, track: Track) -> Found:
    guess = ballistic_guess(request, track)
    keep_out = 0.0, 0.7 * guess.problem.law.model.bodies(0.0)[1].radius
    shot = solve(guess._replace(problem=guess.problem._replace(tol=ROUGH, keep_out=keep_out)))
    shot = relaid(shot) if shot.solved else shot
    reason = "neither Newton's method nor continuation converged from any first guess"
    return Found(record(shot, "fixed ends", request.energy_unit, reason, ADVICE), track)


def by_stages(request: Request, track: Track) -> Found:
    """The paper's way to fixed ends. Its thrust comes down while they are still fixed."""
    shot = staged_solution(request, track)
    lower = advance(shot, shot.problem.with_law(thrust=request.thrust), Plan(first_step=0.25))
    if lower.solved:
        return Found(record(lower, "thrust continuation", request.energy_unit), track)
    # Freeing the ends may yet bring the flight within the engine's reach.
    stages = record(shot, "high thrust", request.energy_unit).stages
    return Found(shot._replace(stages=stages), track)


def with_free_ends(request: Request, found: Found) -> Found:
    if not len(found.shot.parameters):
        return found._replace(shot=_outside_bodies(found.shot))
    shot = _outside_bodies(with_enough_arcs(free_ends(found.shot)))
    return found._replace(shot=record(shot, "free ends", request.energy_unit, _UNSETTLED, ADVICE))


def _outside_bodies(shot: Shot) -> Shot:
    clearance = audit(shot.z, shot.problem).clearance
    if not clearance >= 1:
        reason = f"the optimum passes through a body, {clearance:.2f} radii from its centre"
        raise SolveError("clearance", reason, ADVICE, None, shot.stages)
    return shot


def _in_model(request: Request, shot: Shot) -> Shot:
    """Continue from the circular problem to the model."""
    model, circular = request.model, request.model.as_circular()
    if circular is model:
        return shot
    points = sampling.along_arcs(shot.z, shot.problem, np.linspace(0, 1, 8)).reshape(-1, POINT.stop)
    model.check_along(points[:, TIME], points[:, STATE], 1 - points[:, SPENT], slopes=True)
    start = shot._replace(problem=shot.problem.with_law(model=circular))
    moved, is_minimum = carry(start, shot.problem.with_law(model=model), _CONTINUATION, moves=60)
    reason = _UNSETTLED if moved.solved else "no circular optimum could be carried into the model"
    advice = "Check that the force is nondimensional and smooth, or try another time of flight."
    moved = with_enough_arcs(moved._replace(solved=is_minimum))
    return record(moved, "model", request.energy_unit, reason, advice)


def mean_throttle(request: Request, shot: Shot) -> float:
    """The root mean square of an energy solution's throttle. Above 1, no limit can be met."""
    return float(np.sqrt(max(shot.cost, 0.0) / request.energy_unit / shot.duration))


def _with_engine(request: Request, shot: Shot) -> Shot:
    """Continue on thrust, from a limit that is not felt down to the engine's."""
    if shot.problem.law.thrust == request.thrust:
        return shot
    peak, target = (
        audit(shot.z, shot.problem).peak_primer,
        shot.problem.with_law(thrust=request.thrust),
    )
    if peak < request.thrust:
        return shot._replace(problem=target)
    throttle, limited = mean_throttle(request, shot), shot._replace(solved=False)
    if throttle < 1:
        start = shot._replace(problem=shot.problem.with_law(thrust=1.01 * peak))
        limited, _ = carry(start, target, _CONTINUATION)
    if not limited.solved:
        thrust_n = request.spacecraft.thrust_n
        reason = (
            f"the time of flight is too short for {thrust_n:g} N: the cheapest route needs "
            f"{throttle * thrust_n:.3g} N on average, "
            f"and {peak / request.thrust * thrust_n:.3g} N at its peak"
        )
        advice = "Raise the thrust or the time of flight."
        raise TooWeakError("thrust", reason, advice, None, shot.stages)
    shot = free_ends(with_enough_arcs(limited))
    return record(shot, "thrust", request.energy_unit, _UNSETTLED, ADVICE)


def finished(request: Request, found: Found) -> Found:
    """From an energy optimum with free ends to the model, the engine and the objective asked."""
    shot = _with_engine(request, _in_model(request, found.shot))
    if request.objective == "energy":
        return Found(_outside_bodies(shot), found.track, second_order(shot))
    shot = least_fuel(shot) if request.objective == "fuel" else least_time(shot)
    return Found(_outside_bodies(shot), found.track)
