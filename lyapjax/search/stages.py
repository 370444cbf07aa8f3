"""The stages from one first guess to a transfer. Each raises `SolveError` if it fails.

In order they are: fixed ends; free ends; the engine; the objective; exact shadows; exact reference
orbits. A route along the manifolds is solved in the CR3BP, and then continued into any other model.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from lyapjax import progress
from lyapjax.compiling.arrays import Scalar
from lyapjax.compiling.devices import in_threads
from lyapjax.errors import SolveError, Stage
from lyapjax.indirect.arcs import SPENT
from lyapjax.indirect.audit import audit
from lyapjax.indirect.extremal import Extremal, record
from lyapjax.indirect.homotopy import close_defects, relaid, solve
from lyapjax.indirect.junctions import Structure
from lyapjax.indirect.least_fuel import least_fuel
from lyapjax.indirect.least_time import least_time
from lyapjax.indirect.patch_points import are_exact, blank_patch_points
from lyapjax.indirect.problem import ROUGH
from lyapjax.indirect.second_order import second_order
from lyapjax.indirect.solver import continued, proximally, settled, sharpened
from lyapjax.indirect.thrust_limits import with_limits
from lyapjax.indirect.verdict import REASONS, Verdict
from lyapjax.propulsion.objectives import FUEL
from lyapjax.search.candidates import Optimum, distinct
from lyapjax.search.request import Request

Item = TypeVar("Item")

_UNSETTLED = "the end points did not settle at a minimum that keeps above the altitude limits"
# The names of the stages, in the order in which a guess passes them.
_STAGES = (
    "fixed ends",
    "free ends",
    "clearance",
    "model",
    "ephemeris",
    "exhaust speed",
    "thrust",
    "last coast",
    "bang-bang",
    "full thrust",
    "shadows",
    "stays",
    "impulses",
    "vias",
)


class TooWeakError(SolveError):
    """The engine could not fly a route in the time given, which needs this mean `throttle`."""

    throttle: float = 1.0


def too_weak(
    request: Request, throttle: float, more: str = "", stages: tuple[Stage, ...] = ()
) -> TooWeakError:
    """Return the failure of a search whose cheapest route needs this mean throttle.

    The text `more` is added to the reason.
    """
    thrust_n = request.spacecraft.usable_thrust_n
    reason = (
        f"the time of flight seems too short for {thrust_n:g} N: the cheapest route found needs "
        f"{throttle * thrust_n:.3g} N on average{more}"
    )
    error = TooWeakError("thrust", reason, "Raise the thrust or the time of flight.", None, stages)
    error.throttle = throttle
    return error


def advice_for(request: Request) -> str:
    """Return what to try after a failure. It names only what the request gave."""
    is_timed = request.time is not None
    ways = ["a higher effort", *["a slightly different time of flight"] * is_timed]
    return f"Try {', or '.join([*ways, *['no route'] * request.route.narrows])}."


def note_best(request: Request, found: Sequence[Optimum]) -> None:
    """Show in the progress lines the fuel of the first of these optima, if there is one."""
    for best in found[:1]:
        fuel_kg = best.extremal.nodes[-1, SPENT] * request.spacecraft.mass_kg
        progress.found_fuel(float(fuel_kg), request.is_approximation)


def furthest(failures: Sequence[SolveError]) -> SolveError:
    """Return the failure of the guess that passed the most stages."""
    if not failures:
        return SolveError(
            "first guesses", "no path between the ends was found", "Try a higher effort."
        )
    ranks = {stage: rank for rank, stage in enumerate(_STAGES)}
    return max(failures, key=lambda error: ranks.get(error.stage, -1))


def solved_each(
    step: Callable[[Item], Optimum], items: Sequence[Item], failures: list[SolveError]
) -> list[Optimum]:
    """Return the distinct results of `step`, cheapest first. Errors are added to `failures`."""

    def attempt(item: Item) -> Optimum | SolveError:
        try:
            return step(item)
        except SolveError as error:
            return error

    outcomes = in_threads(attempt, items)
    failures += [outcome for outcome in outcomes if isinstance(outcome, SolveError)]
    return distinct(outcome for outcome in outcomes if isinstance(outcome, Optimum))


def _unit(request: Request, extremal: Extremal) -> Scalar:
    """Return the unit of an extremal's cost, which is smoothed fuel or else energy."""
    law = extremal.problem.law
    return FUEL.cost_unit(law) if law.homotopy else request.energy_unit


def record_once(request: Request, extremal: Extremal, name: str) -> Extremal:
    """Record a stage in the objective's unit, in place of any earlier stage of the same name."""
    others = tuple(stage for stage in extremal.stages if stage.name != name)
    unit = request.objective.cost_unit(extremal.problem.law)
    return record(extremal._replace(stages=others), name, unit)


def retested(request: Request, found: Optimum, moved: Extremal) -> Optimum:
    """Return the optimum with a moved extremal. For least energy, repeat the second-order test."""
    verdict = second_order(moved) if request.objective.is_smooth else found.optimality
    return found._replace(extremal=moved, optimality=verdict)


def with_fixed_ends(request: Request, guess: Extremal) -> Extremal:
    """Solve the shooting problem from a guess, with the ends' parameters held."""
    guess = guess._replace(problem=guess.problem._replace(tol=ROUGH))
    # A perturbation's resonances make valleys that a direct method does not follow to their end.
    # Nor may the rough solve, as their slope can be below its tolerance.
    remedies = [proximally] if request.perturbation else []
    extremal = solve(guess, *remedies)
    extremal = relaid(extremal, *remedies) if extremal.solved else extremal
    reason = "neither Newton's method nor continuation converged from any first guess"
    return record(extremal, "fixed ends", _unit(request, extremal), reason, advice_for(request))


def with_free_ends(request: Request, extremal: Extremal) -> Extremal:
    """Move the ends' parameters to a minimum, and keep the flight above the altitude limits."""
    extremal = settled(extremal)
    if len(extremal.parameters):
        return record(
            extremal, "free ends", _unit(request, extremal), _UNSETTLED, advice_for(request)
        )
    if extremal.solved and not (extremal.is_ballistic or extremal.problem.touches.any()):
        return extremal
    reason = "the flight could not be kept above the altitude limits"
    name = "no thrust" if extremal.is_ballistic else "clearance"
    return record(extremal, name, _unit(request, extremal), reason, advice_for(request))


def in_model(request: Request, found: Optimum) -> Optimum:
    """Continue an optimum of the CR3BP approximation into the request's model, and finish it."""
    start, model = found.smooth or found.extremal, request.model
    if start.is_ballistic:  # Only the throttle of least energy has a slope to leave a coast by.
        coast = start.problem
        smooth = coast.structure._replace(modes=Structure.smooth(coast.arcs).modes)
        start = start._replace(problem=coast.on(smooth).with_law(homotopy=0.0))
    ends = request.departure.bare(), request.arrival.bare()
    target = start.problem.with_law(model=model)
    target = target._replace(ends=ends, patch_points=blank_patch_points(model, ends))
    first, target = with_limits(target, target, request.coast, request.blur)
    start = start._replace(problem=first.with_law(model=model.as_cr3bp()))
    outcome = continued(start, target, request.options.budgets.model)
    reason = "no optimum of the CR3BP could be continued into the model"
    reason = (
        REASONS[Verdict.NO_REFERENCE_ORBIT]
        if outcome.verdict == Verdict.NO_REFERENCE_ORBIT
        else reason
    )
    name, unit = "ephemeris" if model.is_dated else "model", _unit(request, start)
    extremal = record(outcome.minimum, name, unit, reason, advice_for(request))
    return finished(request, Optimum(extremal, found.source, finds=found.finds))


def rms_throttle(request: Request, extremal: Extremal) -> float:
    """Return the root mean square throttle of an energy solution. Above 1, no limit can be met."""
    time = extremal.final_time - request.coasting_time(extremal.final_time)
    return float(np.sqrt(max(extremal.cost, 0.0) / request.energy_unit / max(time, 1e-12)))


def _with_exhaust(request: Request, extremal: Extremal) -> Extremal:
    """Continue on the exhaust speed, from one at which little mass is spent to the engine's."""
    if extremal.problem.law.exhaust == request.exhaust:
        return extremal
    target = extremal.problem.with_law(exhaust=request.exhaust)
    moved = continued(extremal, target, request.options.budgets.engine).minimum
    ratio = extremal.nodes[-1, SPENT] * extremal.problem.law.exhaust / request.exhaust
    reason = (
        f"the route needs a Δv of {ratio:.3g} "
        "times the exhaust speed, and it was lost as the mass ran out"
    )
    advice = "Raise isp_s or the time of flight." if request.time else "Raise isp_s."
    return record(moved, "exhaust speed", _unit(request, extremal), reason, advice)


def _with_thrust(request: Request, extremal: Extremal) -> Extremal:
    """Continue on the thrust, from a limit that is not reached down to the engine's."""
    if extremal.problem.law.thrust == request.thrust:
        return extremal
    peak = audit(extremal.z, extremal.problem).peak_switching
    target = extremal.problem.with_law(thrust=request.thrust)
    if peak < request.thrust:
        return extremal._replace(problem=target)
    throttle, outcome = rms_throttle(request, extremal), None
    if throttle < 1:
        start = extremal._replace(problem=extremal.problem.with_law(thrust=1.01 * peak))
        outcome = continued(start, target, request.options.budgets.engine)
    if outcome is None or not outcome.extremal.solved:
        more = (
            f", and {peak / request.thrust * request.spacecraft.usable_thrust_n:.3g} N at its peak"
        )
        raise too_weak(request, throttle, more, extremal.stages)
    return record(outcome.minimum, "thrust", request.energy_unit, _UNSETTLED, advice_for(request))


def _with_last_coast(request: Request, extremal: Extremal) -> Extremal:
    """Continue on the length of the last forced coast, if the direct methods did not see it."""
    own, asked = extremal.problem.coast, request.coast
    if own is None or asked is None or own.last_days == asked.last_days:
        return extremal
    target = extremal.problem._replace(coast=own._replace(last_days=asked.last_days))
    moved = continued(extremal, target, request.options.budgets.model, rejoins=False).minimum
    reason = "the route was lost as its last coast grew"
    return record(moved, "last coast", _unit(request, extremal), reason, advice_for(request))


def _with_exact_shadows(request: Request, extremal: Extremal) -> Extremal:
    """Continue on the smoothing of the shadows, until their edges are sharp."""
    if not extremal.problem.law.blur:
        return extremal
    outcome, unit = sharpened(extremal), request.objective.cost_unit(extremal.problem.law)
    reason = REASONS[Verdict(int(outcome.verdict))]
    return record(outcome.minimum, "shadows", unit, reason, advice_for(request))


def at_best_time(request: Request, found: Optimum, shortest: float, longest: float) -> Optimum:
    """Move the time of flight to where the cost is least, if that lies within these bounds.

    The shooting solves for that time directly. Unlike `free_times.at_best_times`, this does not
    move the date, and cannot stop on a bound.
    """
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
    return retested(request, found, moved)


def _on_reference_orbits(request: Request, extremal: Extremal) -> Extremal:
    """Make the patch points anew, until the flight ends exactly on its reference orbits."""
    if not any(extremal.problem.patch_points) or are_exact(*extremal[:2]):
        return extremal
    outcome = continued(extremal, extremal.problem, request.options.budgets.model)
    unit, reason = (
        request.objective.cost_unit(extremal.problem.law),
        REASONS[Verdict(int(outcome.verdict))],
    )
    return record(outcome.minimum, "stays", unit, reason, advice_for(request))


def finished(request: Request, found: Optimum) -> Optimum:
    """Continue an optimum with free ends to the engine and the objective asked for."""
    extremal = _with_thrust(request, _with_exhaust(request, found.extremal))
    extremal = _with_last_coast(request, extremal)
    if request.objective.is_smooth:
        extremal = _on_reference_orbits(request, _with_exact_shadows(request, extremal))
        return request.noted(retested(request, found, extremal))
    exact = (least_fuel if request.objective.has_switches else least_time)(extremal)
    exact = _on_reference_orbits(request, _with_exact_shadows(request, exact))
    return request.noted(found._replace(extremal=exact, smooth=extremal))
