"""Designing a transfer with no first guess."""

import logging
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import TypeAlias

import jax
from jaxtyping import ArrayLike

from lyapjax import progress
from lyapjax.compiling.arrays import is_traced
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import as_states, expect
from lyapjax.dynamics.model import Model, as_model, cr3bp_model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End, Times
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.keplerian import Keplerian
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.errors import InputError
from lyapjax.indirect.arcs import SPENT
from lyapjax.orbits.manifolds.tubes import expect_orbit
from lyapjax.orbits.orbit import Orbit
from lyapjax.propulsion.objectives import OBJECTIVES
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum
from lyapjax.search.pareto.windows import non_dominated
from lyapjax.search.request import Request, Route
from lyapjax.search.search import search
from lyapjax.transfers.cautions import cautions, end_warnings, log_warnings
from lyapjax.transfers.front import Front
from lyapjax.transfers.history import Alternative, History
from lyapjax.transfers.result import Transfer, assembled, with_history

GivenEnd: TypeAlias = Orbit | End | ArrayLike
GivenTime: TypeAlias = ArrayLike | Sequence[float] | None
GivenAltitudes: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None

_MOST_ALTERNATIVES = 12

_log = logging.getLogger("lyapjax")


def as_end(given: GivenEnd, system: System, key: str) -> End:
    """Return what a user passes as an `End`, checked against `system` unless it is traced."""
    if isinstance(given, Orbit):
        if not is_traced(given, system) and given.system.mu != system.mu:
            raise InputError(f"is an orbit for mu = {given.system.mu}, not {system.mu}", key)
        given = PeriodicEnd.on(Orbit(system, given.loop, given.label))
    end = given if isinstance(given, End) else FixedState(as_states(given, key))
    end.check(system, key)
    return end


def systems_of(*ends: GivenEnd | None) -> list[System]:
    """Return the systems of those ends that have one."""
    return [end.system for end in ends if isinstance(end, Orbit | Keplerian)]


def same_system(first: System, second: System) -> bool:
    """Return whether two systems are equal, or False if tracing hides that."""
    return first is second or (
        not is_traced(first, second) and jax.tree.leaves(first) == jax.tree.leaves(second)
    )


def given_model(model: Model | System, system: System | None) -> Model:
    """Return the `model` argument, which must agree with a `system` that is given beside it."""
    found = as_model(model, "model")
    if system is not None and not is_traced(system, found.system):
        expect(system, System, "system")
        if not same_system(system, found.system):
            raise InputError("differs from the model's own; give the model alone", "system")
    return found


def in_model(end: End, model: Model, times: Times | None, key: str) -> End:
    try:
        return end.in_model(model, times)
    except InputError as error:
        raise InputError(error.problem, error.key or key) from None


def with_usable_ends(request: Request) -> Request:
    """Return the request with its ends prepared for its model, and checked against its limits."""
    system, models = request.system, [request.model] * 2
    ends = tuple(map(in_model, request.ends, models, request.end_times, ("departure", "arrival")))
    request = request._replace(departure=ends[0], arrival=ends[1])
    approximations = [
        end.cr3bp_approximation(request.model, times) if times.is_fixed else end
        for end, times in zip(ends, request.end_times, strict=True)
    ]
    for body, limit in request.least_altitude_km.items():
        for name, end in zip(("departure", "arrival"), approximations, strict=True):
            distance_km = end.least_distances(system)[names.BODIES.index(body)] * system.length_km
            height = distance_km - getattr(system, f"{body}_radius_km")
            if height < limit - 1e-9 * distance_km:
                problem = f"is {limit:g} km, but the {name} comes within {height:.6g} km"
                surface = f"the surface of {names.the_body(system, body)}"
                raise InputError(f"{problem} of {surface}; lower the limit", "least_altitude_km")
    return request


def _as_transfer(request: Request, found: Optimum, **history: object) -> Transfer:
    own = History(found.source, found.extremal.stages, found.optimality)
    made = assembled(request.spacecraft, request.ends, request.objective, found.extremal, own)
    return with_history(made, **history)


def _alternative(request: Request, found: Optimum) -> Alternative:
    fuel_kg = float(found.extremal.nodes[-1, SPENT] * request.spacecraft.mass_kg)
    verdict = found.optimality.verdict
    return Alternative(found.source, found.cost, fuel_kg, found.extremal.final_time, verdict)


def design(request: Request, method: str) -> Transfer:
    """Return the best transfer. With a range of times it is the last point of its `front`."""
    if request.objective.has_free_time and request.shortest is not None:
        _log.warning("For least time, a range of times only gives a first guess: its longest.")
        request = request._replace(shortest=None)
    fixed = [times.likely if times.is_fixed else None for times in request.end_times]
    known = end_warnings(request.model, request.ends, fixed)
    log_warnings(known)  # The user need not wait for these.
    with progress.tracked():
        found, survey, in_cr3bp = search(request, method)
    *shorter, best = (
        found[:1] if request.shortest is None else non_dominated(found, request.options.pareto)
    )
    for stage in () if progress.is_muted() else best.extremal.stages:
        _log.info("  %s: a cost of %.6g time units after %d iterations", *stage[:3])
    others = (one for one in found if all(one is not point for point in (*shorter, best)))
    alternatives = tuple(_alternative(request, one) for one in islice(others, _MOST_ALTERNATIVES))
    warnings = cautions(request, best.extremal, survey)
    log_warnings(warning for warning in warnings if warning not in known)
    stages.note_best(request, [best])
    made = _as_transfer(request, best, alternatives=alternatives, survey=survey, warnings=warnings)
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


def transfer(
    departure: GivenEnd,
    arrival: GivenEnd,
    spacecraft: Spacecraft,
    *,
    objective: str = "energy",
    time_of_flight: GivenTime = None,
    time_of_flight_days: GivenTime = None,
    effort: float = 1.0,
    least_altitude_km: GivenAltitudes = None,
    route: Route | Record | None = None,
    method: str = "auto",
    system: System | None = None,
    model: Model | System | None = None,
) -> Transfer:
    """Search for the best flight of `spacecraft` from `departure` to `arrival`.

    Each end is an `Orbit`, with its phase free, a `Keplerian` orbit, or a fixed state. In the
    ephemeris it may also be an `InertialState`, or what `read_trajectory` gives.
    `objective` is "energy", "fuel" or "time". Give at most one of `time_of_flight` and
    `time_of_flight_days`; for "time" it is only a first guess. With a pair of times, the result is
    the best in that range, and has a `front`. `effort` scales the work of the search.
    `least_altitude_km` is a limit above both bodies, or a mapping from "primary" or "secondary" to
    one. `route` narrows the search, and `method="staged"` takes the paper's steps.
    `model` is what the flight goes through, an `Ephemeris` or a `Perturbed`; by default it is the
    CR3BP of `system`, or else of the orbits.

    The search is deterministic and bounded, and raises `SolveError` if it finds nothing.
    """
    flown = None if model is None else given_model(model, system)
    times = time_of_flight, time_of_flight_days
    if is_traced(departure, arrival, spacecraft, times, system, flown, effort, least_altitude_km):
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
    shortest, time = names.given_times(*times, system.time_days)
    request = Request(
        flown.in_system(system).for_spacecraft(spacecraft),
        spacecraft,
        as_end(departure, system, "departure"),
        as_end(arrival, system, "arrival"),
        OBJECTIVES[names.choice(objective, OBJECTIVES, "objective")],
        time,
        _as_route(route),
        shortest,
        names.effort(effort, "effort"),
        names.altitudes(least_altitude_km),
    )
    return design(with_usable_ends(request), names.choice(method, names.METHODS, "method"))


def front(
    departure: GivenEnd,
    arrival: GivenEnd,
    spacecraft: Spacecraft,
    *,
    objective: str = "energy",
    time_of_flight: GivenTime = None,
    time_of_flight_days: GivenTime = None,
    effort: float = 1.0,
    least_altitude_km: GivenAltitudes = None,
    route: Route | Record | None = None,
    method: str = "auto",
    system: System | None = None,
    model: Model | System | None = None,
) -> Front:
    """Return the Pareto front of cost against time of flight, from the shortest transfer on.

    `time_of_flight` or `time_of_flight_days` must be a pair, such as (20, 60), and `objective` is
    "energy" or "fuel". `departure`, `arrival`, `spacecraft`, `effort`, `least_altitude_km`,
    `route`, `method`, `system` and `model` are as in `transfer`.
    """
    arguments = dict(locals())
    key = names.time_key(time_of_flight, time_of_flight_days) or "time_of_flight_days"
    if not names.is_range(arguments[key]):
        raise InputError("must be the shortest and the longest time, such as (20, 60)", key)
    if OBJECTIVES[names.choice(objective, OBJECTIVES, "objective")].has_free_time:
        raise InputError("must be energy or fuel; for least time, call transfer", "objective")
    found = transfer(**arguments).front
    assert found is not None
    return found
