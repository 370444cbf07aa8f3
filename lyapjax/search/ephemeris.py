"""Continuing the optima of a mission's CR3BP approximation into the ephemeris."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from lyapjax import progress
from lyapjax.compiling.devices import in_threads
from lyapjax.dynamics.model import cr3bp_model
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import MOST_DEVIATION, REVOLUTIONS, deviation
from lyapjax.errors import InputError, SolveError
from lyapjax.indirect.arcs import SPENT, STATE, TIME
from lyapjax.indirect.extremal import Extremal, record
from lyapjax.indirect.hamiltonian import SMOOTH
from lyapjax.indirect.least_fuel import least_fuel
from lyapjax.indirect.least_time import least_time
from lyapjax.indirect.patch_points import are_exact, blank_patch_points, reference_orbits
from lyapjax.indirect.second_order import Optimality, second_order
from lyapjax.indirect.solver import continued
from lyapjax.indirect.verdict import REASONS, Verdict
from lyapjax.propulsion.objectives import ENERGY, FUEL, Objective
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, distinct
from lyapjax.search.pareto.windows import non_dominated
from lyapjax.search.request import Request

_ADVICE = "Try an epoch some days away, another time of flight, or a higher effort."


def cr3bp_approximation(request: Request) -> Request:
    """Return the mission in the CR3BP. Raise `InputError` if the ephemeris lacks its dates."""
    model = request.model
    for end, times, way in zip(request.ends, request.end_times, (-1, 1), strict=True):
        try:
            model.pulsating.expect_covered(times.likely, "the flight lasts until")
            if end.orbit is not None:
                far = times.likely + way * 1.1 * REVOLUTIONS * float(end.orbit.period)
                model.pulsating.expect_covered(
                    far, f"the reference orbit of the {end.name} reaches"
                )
        except InputError as error:
            raise InputError(error.problem, "model.epoch") from None
    departure, arrival = (
        end.cr3bp_approximation(model, times)
        for end, times in zip(request.ends, request.end_times, strict=True)
    )
    approximation = request._replace(model=cr3bp_model(request.system), is_approximation=True)
    return approximation._replace(departure=departure, arrival=arrival)


def _starts(request: Request, found: Optimum) -> Iterator[Extremal]:
    """Yield solutions of the CR3BP on the route. For fuel the smooth one is the surer start."""
    extremal, smooth, problem = found.extremal, found.smooth, found.extremal.problem
    if extremal.is_ballistic:
        energy = problem.on(problem.structure.in_mode(SMOOTH)).with_law(homotopy=0.0)
        yield extremal._replace(problem=energy)
    elif problem.structure.is_smooth or smooth is None:
        yield extremal
    elif request.objective.has_free_time:
        yield from (extremal, smooth)
    else:
        yield from [smooth] * math.isclose(smooth.final_time, extremal.final_time)
        yield extremal


def _in_ephemeris(request: Request, start: Extremal) -> Extremal:
    """Continue a solution of the CR3BP into the request's model, and then to its objective."""
    model, objective, budget = request.model, request.objective, request.options.budgets.ephemeris
    ends = request.departure.bare(), request.arrival.bare()
    target = start.problem.with_law(model=model)._replace(
        ends=ends, patch_points=blank_patch_points(model, ends)
    )
    points = start.nodes
    model.check_along(points[:, TIME], points[:, STATE], 1 - points[:, SPENT], slopes=True)
    outcome = continued(
        start._replace(problem=target.with_law(model=model.as_cr3bp())), target, budget
    )
    reason = "no route of the CR3BP could be continued into the ephemeris"
    if outcome.verdict == Verdict.NO_REFERENCE_ORBIT:
        reason = REASONS[Verdict.NO_REFERENCE_ORBIT]
    is_smooth = target.structure.is_smooth
    solved_for = (FUEL if target.law.homotopy else ENERGY) if is_smooth else objective
    extremal = record(
        outcome.minimum, "ephemeris", solved_for.cost_unit(target.law), reason, _ADVICE
    )
    if is_smooth and objective.has_switches:
        extremal = least_fuel(extremal)
    elif is_smooth and objective.has_free_time:
        extremal = least_time(extremal)
    if any(extremal.problem.patch_points) and not are_exact(*extremal[:2]):
        unit, reason = objective.cost_unit(extremal.problem.law), "the ends did not settle"
        exact = continued(extremal, extremal.problem, budget).minimum
        extremal = record(exact, "stays", unit, reason, _ADVICE)
    return extremal


def _on_route(request: Request, found: Optimum) -> Optimum | SolveError:
    """Continue one optimum into the ephemeris, from each of its starts until one succeeds."""
    failures = []
    for start in _starts(request, found):
        try:
            extremal = _in_ephemeris(request, start)
        except SolveError as error:
            failures.append(error)
            continue
        verdict = second_order(extremal) if request.objective.is_smooth else Optimality()
        return found._replace(extremal=extremal, optimality=verdict, smooth=None)
    return stages.furthest(failures)


def large_deviations(request: Request, extremal: Extremal) -> dict[int, float]:
    """Return, for each end whose reference orbit lies too far from its periodic orbit, how far.

    The distance is a share of the periodic orbit's extent.
    """
    found = {
        k: deviation(reference, end, request.model)
        for k, (reference, _) in reference_orbits(extremal.z, extremal.problem).items()
        if isinstance(end := request.ends[k], PeriodicEnd)
    }
    return {k: far for k, far in found.items() if far > MOST_DEVIATION}


def on_date(request: Request, routes: Sequence[Optimum], objective: Objective) -> list[Optimum]:
    """Return the optima in the ephemeris, best first.

    `routes` solve the request's CR3BP approximation for this `objective`. For a single time of
    flight, the best is the cheapest whose reference orbits keep close to their periodic orbits, if
    any does.
    """
    found, failures, is_front = list[Optimum](), list[SolveError](), request.shortest is not None
    options = request.options.dates
    routes = non_dominated(routes, request.options.pareto) if is_front else routes
    wanted = len(routes) if is_front else math.ceil(options.routes_per_effort * request.effort)
    for first in range(0, len(routes), options.batch_size):
        rivals = found if objective == request.objective and not is_front else []
        best = min((one.cost for one in rivals), default=np.inf)
        dearest = options.most_gain.of(objective) * best
        batch = [one for one in routes[first : first + options.batch_size] if one.cost < dearest]
        if len(found) >= wanted or not batch:
            break
        stages.note_best(request, distinct(found))
        steps = len(found), min(wanted, len(routes))
        progress.report("Continuing routes into the ephemeris", steps)
        outcomes = in_threads(partial(_on_route, request), batch)
        found += [one for one in outcomes if isinstance(one, Optimum)]
        failures += [one for one in outcomes if isinstance(one, SolveError)]
    if not found:
        raise stages.furthest(failures)
    found = distinct(found)
    if is_front:
        return found
    close = next((one for one in found if not large_deviations(request, one.extremal)), found[0])
    return [close, *(one for one in found if one is not close)]
