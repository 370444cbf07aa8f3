"""Designing a transfer with no first guess."""

import logging
from dataclasses import replace
from typing import TypeAlias

import jax
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import is_traced
from lyapjax.errors import InputError
from lyapjax.manifolds.tubes import expect_orbit
from lyapjax.models import names
from lyapjax.models.arguments import as_states, expect
from lyapjax.models.circular import Circular, as_model
from lyapjax.models.model import Model
from lyapjax.models.names import Record
from lyapjax.models.spacecraft import Spacecraft
from lyapjax.models.system import System
from lyapjax.orbits.end import End
from lyapjax.orbits.fixed_state import FixedState
from lyapjax.orbits.orbit import Orbit
from lyapjax.orbits.periodic_end import PeriodicEnd
from lyapjax.search.request import Request, Route
from lyapjax.search.search import search
from lyapjax.search.steps import Found
from lyapjax.transfers.result import Alternative, History, Transfer, assembled

GivenEnd: TypeAlias = Orbit | End | ArrayLike

_log = logging.getLogger("lyapjax")


def as_end(given: GivenEnd, system: System, key: str) -> End:
    """What a user passes as an end, checked against `system` as far as its numbers are known."""
    if isinstance(given, Orbit):
        if not is_traced(given, system) and given.system.mu != system.mu:
            raise InputError(f"is an orbit for mu = {given.system.mu}, not {system.mu}", key)
        given = PeriodicEnd.on(Orbit(system, given.loop, given.label))
    end = given if isinstance(given, End) else FixedState(as_states(given, key))
    end.check(system, key)
    return end


def same_system(first: System, second: System) -> bool:
    """False if that cannot be known."""
    return first is second or (
        not is_traced(first, second) and jax.tree.leaves(first) == jax.tree.leaves(second)
    )


def given_model(model: Model | System, system: System | None) -> Model:
    """The `model` argument, which must agree with a `system` that is given beside it."""
    found = as_model(model, "model")
    if system is not None and not is_traced(system, found.system):
        expect(system, System, "system")
        if not same_system(system, found.system):
            raise InputError("differs from the model's own; give the model alone", "system")
    return found


def _as_transfer(request: Request, found: Found) -> Transfer:
    shot = found.shot._replace(problem=found.shot.problem._replace(keep_out=(0.0, 0.0)))
    history = History(found.track.splice.source, shot.stages, found.optimality)
    return assembled(request.spacecraft, request.ends, request.objective, shot, history)


def design(request: Request, method: str) -> Transfer:
    best, *others = (_as_transfer(request, one) for one in search(request, method))
    for stage in best.stages:
        _log.info("  %s: cost %.6g after %d iterations", stage.name, stage.cost, stage.iterations)
    alternatives = tuple(
        Alternative(
            one._history.source,
            float(one.cost),
            float(one.fuel_kg),
            float(one.time_of_flight),
            one.optimality.verdict,
        )
        for one in others
    )
    return replace(best, _history=replace(best._history, alternatives=alternatives))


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
    time_of_flight: ArrayLike | None = None,
    time_of_flight_days: ArrayLike | None = None,
    route: Route | Record | None = None,
    method: str = "auto",
    system: System | None = None,
    model: Model | System | None = None,
) -> Transfer:
    """Search for the best flight of `spacecraft` from `departure` to `arrival`.

    Each end is an `Orbit`, with its phase free, or a fixed state. `objective` is "energy", "fuel"
    or "time". Give at most one of `time_of_flight` and `time_of_flight_days`; for "time" it is only
    a first guess. `route` narrows the search, and `method="staged"` takes the paper's steps.
    `model` is what the flight goes through, such as a `Perturbed`; by default it is the circular
    problem of `system`, or else of the orbits.

    The search is deterministic and bounded, and raises `SolveError` if it finds nothing.
    """
    flown = None if model is None else given_model(model, system)
    times = time_of_flight, time_of_flight_days
    if is_traced(departure, arrival, spacecraft, times, system, flown):
        raise InputError("transfer() searches, so it cannot be traced; use refine on its result")
    expect(spacecraft, Spacecraft, "spacecraft")
    ends = {"departure": departure, "arrival": arrival}
    orbits = {key: end for key, end in ends.items() if isinstance(end, Orbit)}
    for key, orbit in orbits.items():
        expect_orbit(orbit, key)
    if flown is None:
        system = next((one.system for one in orbits.values()), None) if system is None else system
        if system is None:
            raise InputError("is needed when both ends are fixed states", "system")
        expect(system, System, "system")
        flown = Circular(system)
    system, spacecraft = jax.tree.map(float, (flown.system, spacecraft))
    request = Request(
        flown.in_system(system),
        spacecraft,
        as_end(departure, system, "departure"),
        as_end(arrival, system, "arrival"),
        names.choice(objective, names.OBJECTIVES, "objective"),
        names.given_time(*times, system.time_days),
        _as_route(route),
    )
    return design(request, names.choice(method, names.METHODS, "method"))
