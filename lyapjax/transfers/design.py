"""Designing a transfer with no first guess."""

import logging
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from lyapjax.arrays import is_traced, to_jax
from lyapjax.errors import InputError
from lyapjax.manifolds.tubes import expect_orbit
from lyapjax.model import names
from lyapjax.model.system import Spacecraft, System, as_states, expect
from lyapjax.orbits.orbit import Orbit
from lyapjax.transfers.request import End, Request, Route
from lyapjax.transfers.result import Alternative, History, Transfer, assembled
from lyapjax.transfers.search import Found, search
from lyapjax.transfers.shots import plain

_log = logging.getLogger("lyapjax")


def checked_end(end: Any, system: System, key: str) -> End:
    """An orbit of `system` or a fixed state, outside both bodies."""
    if not isinstance(end, Orbit):
        state = as_states(end, key)
        if state.shape != (6,) or not np.isfinite(state).all():
            raise InputError("must be an orbit, or a state of six finite numbers", key)
        names.check_position(state, system, key)
        return to_jax(state)
    expect_orbit(end, key)
    if end.system.mu != system.mu:
        raise InputError(f"is an orbit for mu = {end.system.mu}, not {system.mu}", key)
    end = Orbit(system, end.loop, end.label)
    if body := end.inside_body:
        raise InputError(f"this orbit passes inside the {body}; choose another size", key)
    return end


def as_transfer(request: Request, found: Found) -> Transfer:
    shot = found.shot
    history = History(found.track.join.source, shot.stages, found.optimality)
    solution = to_jax(
        (np.True_, np.float64(shot.error), shot.z, plain(shot.problem._replace(keep_out=0.0)))
    )
    return assembled(
        request.system, request.spacecraft, request.ends, request.objective, solution, history
    )


def design(request: Request, method: str) -> Transfer:
    best, *others = (as_transfer(request, one) for one in search(request, method))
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


def transfer(
    departure: End,
    arrival: End,
    spacecraft: Spacecraft,
    *,
    objective: str = "energy",
    time_of_flight: ArrayLike | None = None,
    time_of_flight_days: ArrayLike | None = None,
    route: Route | dict[str, Any] | None = None,
    method: str = "auto",
    system: System | None = None,
) -> Transfer:
    """Search for the best transfer between two ends, each an `Orbit` or a fixed state.

    `objective` is "energy", "fuel" or "time"; for "time" the time of flight is only a first
    guess. `method="staged"` takes the paper's steps. `system` is needed when both ends are
    states. The search is deterministic and bounded, and raises `SolveError` if it finds nothing.
    """
    if is_traced(departure, arrival, spacecraft, time_of_flight, time_of_flight_days, system):
        raise InputError("transfer() searches, so it cannot be traced; use refine on its result")
    expect(spacecraft, Spacecraft, "spacecraft")
    orbits = [end for end in (departure, arrival) if isinstance(end, Orbit)]
    if system is None and not orbits:
        raise InputError("is needed when both ends are fixed states", "system")
    system = orbits[0].system if system is None else system
    expect(system, System, "system")
    system, spacecraft = jax.tree.map(float, (system, spacecraft))
    if isinstance(route, dict):
        for key in route.keys() - set(Route.__annotations__):
            raise InputError(
                f"is not a key; {names.suggestion(key, Route.__annotations__)}", f"route.{key}"
            )
        route = Route(**route)
    route = Route() if route is None else route
    expect(route, Route, "route")
    request = Request(
        system,
        spacecraft,
        checked_end(departure, system, "departure"),
        checked_end(arrival, system, "arrival"),
        names.choice(objective, names.OBJECTIVES, "objective"),
        names.given_time(time_of_flight, time_of_flight_days, system.time_days),
        route,
    )
    return design(request, names.choice(method, names.METHODS, "method"))
