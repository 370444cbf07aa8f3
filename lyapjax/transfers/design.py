"""Designing a transfer with no first guess."""

import logging
from collections.abc import Callable, Mapping
from itertools import islice

import jax
import numpy as np

from lyapjax import progress
from lyapjax.compiling.arrays import is_traced
from lyapjax.dynamics import flight_times, names, ranges
from lyapjax.dynamics.arguments import expect
from lyapjax.dynamics.model import Model, cr3bp_model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.via import Via
from lyapjax.errors import InputError, SolveError
from lyapjax.indirect.arcs import SPENT, STATE
from lyapjax.indirect.problem import Parameters
from lyapjax.orbits.manifolds.tubes import expect_orbit
from lyapjax.orbits.orbit import Orbit
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.objectives import OBJECTIVES, Objective, objective_of
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, distinct
from lyapjax.search.free_times import free_times, within_a_turn
from lyapjax.search.pareto.windows import non_dominated
from lyapjax.search.perturbed import cr3bp_approximation, expect_covered
from lyapjax.search.request import Request, Route
from lyapjax.search.search import search
from lyapjax.transfers.arguments import (
    GivenAltitudes,
    GivenCoast,
    GivenDates,
    GivenEnd,
    GivenTime,
    GivenVias,
    as_end,
    as_vias,
    given_model,
    systems_of,
    with_one_date,
    with_usable_ends,
)
from lyapjax.transfers.cautions import cautions, end_warnings, log_warnings, via_warnings
from lyapjax.transfers.front import Front
from lyapjax.transfers.history import Alternative, History
from lyapjax.transfers.result import Transfer, assembled, with_history

_MOST_ALTERNATIVES = 12

_log = logging.getLogger("lyapjax")


def _as_transfer(
    request: Request, found: Optimum, is_best: bool = False, **history: object
) -> Transfer:
    """Return an optimum as a transfer. Only the best of a front has chosen its time of flight."""
    extremal = within_a_turn(request, found.extremal)
    times = free_times(request, extremal, is_best and request.spacecraft.is_impulsive)
    own = History(found.source, extremal.stages, found.optimality, free_times=tuple(times))
    vias = tuple(map(Via.visiting, request.vias, found.via_ends))
    made = assembled(request.spacecraft, request.ends, request.objective, extremal, own, vias=vias)
    return with_history(made, **history)


def _alternative(request: Request, found: Optimum) -> Alternative:
    fuel_kg = float(found.extremal.nodes[-1, SPENT] * request.spacecraft.mass_kg)
    verdict = found.optimality.verdict
    return Alternative(found.source, found.cost, fuel_kg, found.extremal.final_time, verdict)


def _best_in_cr3bp(approximation: Request | None) -> Optimum | None:
    found = distinct(approximation.finished or ()) if approximation else ()
    return found[0] if found else None


def _cr3bp_transfer(approximation: Request, found: Optimum) -> Transfer:
    """Return an optimum of the CR3BP approximation. An end that moves is held where it is met."""
    extremal, ends = found.extremal, [*approximation.ends]
    parameters = np.split(extremal.parameters, [ends[0].count])
    for side in (side for side in (0, 1) if ends[side].moves):
        ends[side], parameters[side] = FixedState(extremal.nodes[-side, STATE]), np.zeros(0)
    problem, kept = extremal.problem, np.concatenate(parameters)
    if len(kept) < len(extremal.parameters):
        problem = problem._replace(parameters=Parameters.holding(kept)).on(problem.structure)
    problem = problem._replace(ends=(ends[0].bare(), ends[1].bare()))
    found = found._replace(
        extremal=extremal._replace(z=np.append(extremal.nodes, kept), problem=problem)
    )
    approximation = approximation._replace(departure=ends[0], arrival=ends[1])
    return _as_transfer(approximation, found, warnings=cautions(approximation, found.extremal))


def design(
    request: Request, method: str, keep: Callable[[Transfer], None] | None = None
) -> Transfer:
    """Return the best transfer. With a range of times it is the last point of its `front`.

    If a search on a date fails or is interrupted, `keep` gets the best transfer of the CR3BP.
    """
    if request.objective.has_free_time and request.shortest is not None:
        _log.warning("For least time, a range of times only gives a first guess: its longest.")
        request = request._replace(shortest=None)
    if method == "staged" and (request.spacecraft.is_impulsive or request.vias):
        raise InputError("can be staged only for one low-thrust leg; remove it", "method")
    if request.spacecraft.is_impulsive:
        request = request._replace(options=request.options.for_impulses(request.model.is_dated))
    fixed = [
        times.likely if times.is_fixed and not request.dates else None
        for times in request.end_times
    ]
    known = end_warnings(request.model, request.ends, fixed)
    log_warnings(known)  # The user need not wait for these.
    if request.model.is_dated:
        expect_covered(request)
    approximation = cr3bp_approximation(request) if request.needs_approximation else None
    dated = approximation if request.model.is_dated else None
    try:
        with progress.tracked():
            (found, survey, _), was_cut = search(request, method, approximation)
    except (SolveError, KeyboardInterrupt, SystemExit) as error:
        if dated and (in_cr3bp := _best_in_cr3bp(dated)):
            circular = _cr3bp_transfer(dated, in_cr3bp)
            if isinstance(error, SolveError):
                error.circular = circular
            if keep:
                keep(circular)
        raise
    *shorter, best = (
        found[:1] if request.shortest is None else non_dominated(found, request.options.pareto)
    )
    for stage in () if progress.is_muted() else best.extremal.stages:
        _log.info("  %s: a nondimensional cost of %.6g after %d iterations", *stage[:3])
    others = (one for one in found if all(one is not point for point in (*shorter, best)))
    alternatives = tuple(_alternative(request, one) for one in islice(others, _MOST_ALTERNATIVES))
    warnings = cautions(request, best.extremal, survey, was_cut) + via_warnings(best)
    log_warnings(one for one in warnings if one not in known and request.wants_advice)
    stages.note_best(request, [best])
    made = _as_transfer(
        request, best, True, alternatives=alternatives, survey=survey, warnings=warnings
    )
    in_cr3bp = _best_in_cr3bp(dated)
    made = with_history(made, circular=in_cr3bp and _alternative(request, in_cr3bp))
    if request.shortest is None:
        return made
    points = [
        _as_transfer(request, one, warnings=cautions(request, one.extremal)) for one in shorter
    ]
    return with_history(made, front=Front([*points, made]))


def _as_route(route: Route | Record | None) -> Route:
    if isinstance(route, dict):
        for key in route.keys() - set(Route.__annotations__):
            remedy = names.suggestion(key, Route.__annotations__)
            raise InputError(f"is not a key; {remedy}", f"route.{key}")
        return Route(**route)
    route = Route() if route is None else route
    expect(route, Route, "route")
    return route


def _objective(name: str | None, craft: Spacecraft) -> Objective:
    chosen = None if name is None else names.choice(name, OBJECTIVES, "objective")
    return objective_of(chosen, craft.is_impulsive)


def transfer(
    departure: GivenEnd,
    arrival: GivenEnd,
    spacecraft: Spacecraft,
    *,
    objective: str | None = None,
    time_of_flight: GivenTime = None,
    time_of_flight_days: GivenTime = None,
    arrival_date: GivenDates = None,
    effort: float = 1.0,
    time_limit_s: float | None = None,
    least_altitude_km: GivenAltitudes = None,
    coast: GivenCoast = None,
    via: GivenVias = None,
    route: Route | Record | None = None,
    method: str = "auto",
    system: System | None = None,
    model: Model | System | None = None,
) -> Transfer:
    """Search for the best flight of `spacecraft` from `departure` to `arrival`.

    Each end is an `Orbit`, with its phase free, a `Rendezvous`, a `Keplerian` orbit, or a fixed
    state. In the ephemeris it may also be an `InertialState`, or what `read_trajectory` gives.
    `via` lists ends to visit on the way, each alone or as a `Via` with its wait. `objective` is
    "energy", which is the default, "fuel" or "time". With impulses it is always "fuel".

    Give at most one of `time_of_flight`, `time_of_flight_days` and, on a date, `arrival_date`; for
    "time" it is only a first guess. With a pair of times or dates, the result is the best in that
    range, and has a `front`.

    `least_altitude_km` is a limit above both bodies, or a mapping from "primary" or "secondary" to
    one. `coast` forbids thrust, and maps any of "first_days", "last_days", "between_days",
    "every_days", "for_days" and "offset_days" to its value, as a mission file does. `model` is what
    the flight goes through, an `Ephemeris`, a `Bicircular` or a `Perturbed`; by default it is the
    CR3BP of `system`, or else of the orbits.

    `effort` scales the work of the search. After about `time_limit_s` it returns the best that it
    has finished. `route` narrows the search, and `method="staged"` takes the paper's steps.

    The search is bounded, and with no time limit it is deterministic. It raises `SolveError` if it
    finds nothing.
    """
    flown = None if model is None else given_model(model, system)
    times = time_of_flight, time_of_flight_days
    limits = least_altitude_km, coast, via
    if is_traced(departure, arrival, spacecraft, times, system, flown, effort, limits):
        raise InputError("transfer() searches, so it cannot be traced; use refine on its result")
    expect(spacecraft, Spacecraft, "spacecraft")
    for key, end in (("departure", departure), ("arrival", arrival)):
        if isinstance(end, Orbit):
            expect_orbit(end, key)
    if flown is None:
        system = next(iter(systems_of(departure, arrival)), None) if system is None else system
        if system is None:
            raise InputError("is needed when both ends are fixed states", "system")
        expect(system, System, "system")
        flown = cr3bp_model(system)
    system, spacecraft = jax.tree.map(float, (flown.system, spacecraft))
    flown, dates = with_one_date(flown, arrival_date is not None)
    start = flown.date() if flown.is_dated else None
    shortest, time = flight_times.given_times(*times, arrival_date, start, system.time_days)
    request = Request(
        flown.in_system(system).for_spacecraft(spacecraft),
        spacecraft,
        as_end(departure, system, "departure"),
        as_end(arrival, system, "arrival"),
        _objective(objective, spacecraft),
        time,
        _as_route(route),
        shortest,
        names.effort(effort, "effort"),
        names.altitudes(least_altitude_km),
        None if time_limit_s is None else names.positive(time_limit_s, "time_limit_s"),
        None if coast is None or (isinstance(coast, Mapping) and not coast) else Coast.of(coast),
        as_vias(via, system),
        dates,
        arrival_date is not None,
    )
    return design(with_usable_ends(request), names.choice(method, names.METHODS, "method"))


def front(
    departure: GivenEnd,
    arrival: GivenEnd,
    spacecraft: Spacecraft,
    *,
    objective: str | None = None,
    time_of_flight: GivenTime = None,
    time_of_flight_days: GivenTime = None,
    arrival_date: GivenDates = None,
    effort: float = 1.0,
    time_limit_s: float | None = None,
    least_altitude_km: GivenAltitudes = None,
    coast: GivenCoast = None,
    via: GivenVias = None,
    route: Route | Record | None = None,
    method: str = "auto",
    system: System | None = None,
    model: Model | System | None = None,
) -> Front:
    """Return the Pareto front of cost against time of flight, from the shortest transfer on.

    `time_of_flight`, `time_of_flight_days` or `arrival_date` must be a pair, such as (20, 60), and
    `objective` is "energy" or "fuel". `departure`, `arrival`, `spacecraft`, `effort`,
    `time_limit_s`, `least_altitude_km`, `coast`, `via`, `route`, `method`, `system` and `model`
    are as in `transfer`.
    """
    arguments = dict(locals())
    key = (
        flight_times.time_key(time_of_flight, time_of_flight_days, arrival_date)
        or "time_of_flight_days"
    )
    if not ranges.is_range(arguments[key]):
        raise InputError("must be the shortest and the longest time, such as (20, 60)", key)
    expect(spacecraft, Spacecraft, "spacecraft")
    if _objective(objective, spacecraft).has_free_time:
        raise InputError("must be energy or fuel; for least time, call transfer", "objective")
    found = transfer(**arguments).front
    assert found is not None
    return found
