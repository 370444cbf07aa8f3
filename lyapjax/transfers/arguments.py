"""Turning what a user passes to `transfer` or `refine` into ends and a model."""

import datetime
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import Scalar, frozen, is_traced
from lyapjax.dynamics import flight_times, names
from lyapjax.dynamics.arguments import as_states, expect
from lyapjax.dynamics.model import Model, as_model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.ranges import Range
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End, Times
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.keplerian import Keplerian
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.rendezvous import Rendezvous
from lyapjax.ends.via import Via
from lyapjax.errors import InputError
from lyapjax.orbits.orbit import Orbit
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.coast_keys import expect_time_to_thrust
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search.request import Request
from lyapjax.transfers.reference_orbit import ReferenceOrbit

GivenEnd: TypeAlias = Orbit | ReferenceOrbit | End | ArrayLike
GivenTime: TypeAlias = ArrayLike | Sequence[float] | None
GivenDate: TypeAlias = str | datetime.date  # Or a date of NumPy or astropy.
GivenDates: TypeAlias = GivenDate | Sequence[GivenDate] | None
GivenCoast: TypeAlias = Mapping[str, ArrayLike | Sequence[Sequence[ArrayLike]]] | None
GivenVias: TypeAlias = Sequence[Via | GivenEnd | Record] | None
GivenAltitudes: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None


def as_end(given: GivenEnd, system: System, key: str) -> End:
    """Return what a user passes as an `End`, checked against `system` unless it is traced."""
    is_periodic = isinstance(given, Orbit | Rendezvous) and not is_traced(given, system)
    for own in systems_of(given) if is_periodic else ():
        if own.mu != system.mu:
            raise InputError(f"is an orbit for mu = {own.mu}, not {system.mu}", key)
    if isinstance(given, Orbit):
        given = PeriodicEnd.on(Orbit(system, given.loop, given.label))
    given = given._trajectory if isinstance(given, ReferenceOrbit) else given
    end = given if isinstance(given, End) else FixedState(as_states(given, key))
    end.check(system, key)
    return end


def _as_via(given: Via | GivenEnd | Record, system: System, key: str) -> Via:
    """Return a via from an end, or from a mapping of its `end` or its keys, and its `wait_days`."""
    if isinstance(given, Mapping):
        keys = dict(given)
        wait = keys.pop("wait_days", 0.0)
        if keys.keys() == {"end"}:
            given = Via(keys["end"], wait)
        elif "family" in keys or "about" in keys:
            kind = Keplerian if "about" in keys else Rendezvous if "phase" in keys else PeriodicEnd
            given = Via(kind.from_keys(system, **keys), wait)
        else:
            raise InputError("must be an end, or lyapjax.Via(end, wait_days)", key)
    via = given if isinstance(given, Via) else Via(given)  # type: ignore[arg-type]
    return via.visiting(as_end(via.end.given, system, key))


def as_vias(given: GivenVias, system: System) -> tuple[Via, ...]:
    if not isinstance(given, list | tuple | None):
        raise InputError(f"must be a list of ends, got {given!r:.60}", "via")
    return tuple(_as_via(one, system, f"via.{k}") for k, one in enumerate(given or ()))


def systems_of(*ends: GivenEnd | None) -> list[System]:
    """Return the systems of those ends that have one."""
    return [end.system for end in ends if isinstance(end, Orbit | Keplerian | Rendezvous)]


def same_system(first: System, second: System) -> bool:
    """Return whether two systems are equal, or False if tracing hides that."""
    return first is second or (
        not is_traced(first, second) and jax.tree.leaves(first) == jax.tree.leaves(second)
    )


def given_model(model: Model | System, system: System | None) -> Model:
    """Return the `model` argument, which must agree with a `system` that is given beside it."""
    found = as_model(model, "model", may_be_free=True)
    if system is not None and not is_traced(system, found.system):
        expect(system, System, "system")
        if not same_system(system, found.system):
            raise InputError("differs from the model's own; give the model alone", "system")
    return found


def with_one_date(model: Model, has_arrival_date: bool) -> tuple[Model, Range | None]:
    """Return the model on the middle date of its range, if it has one, and that range.

    The time to an arrival date counts from the first date, so the model is then on that.
    """
    if (dates := model.date_range) is None:
        return model, None
    return model.on_date(dates[0] if has_arrival_date else model.date_value), dates


def in_model(end: End, model: Model, times: Times | None, key: str) -> End:
    """Return the end prepared for the model and these times. An error names the end's `key`."""
    try:
        return end.in_model(model, times)
    except InputError as error:
        own = f"{key}.{error.key}" if error.key in ("axes", "phase") else error.key or key
        raise InputError(error.problem, own) from None


def expect_usable_engine(
    craft: Spacecraft, coast: Coast | None, model: Model, time: Scalar | None
) -> None:
    """Raise `InputError` if shadow has no date, or if coasts fill a flight of this known time."""
    if not (craft.thrust_in_shadow or model.is_dated):
        raise InputError(names.NEEDS_DATE, "spacecraft.thrust_in_shadow")
    coast, time, unit = frozen((coast, time, model.system.time_days))
    if coast is not None and time is not None and not is_traced(coast, time, unit) and time > 0:
        expect_time_to_thrust(coast.record(), float(time * unit))


def _expect_possible(request: Request) -> None:
    """Raise `InputError` for waits or dates that leave no time, or a route that cannot apply."""
    days = float(request.system.time_days)
    latest = request.dates[1] - request.dates[0] if request.dates and request.holds_arrival else 0
    shortest = None if request.objective.has_free_time else request.shortest or request.time
    waits = [float(via.wait_days) for via in request.vias]
    flight_times.expect_time_to_fly(shortest and shortest * days, waits, latest)
    if request.spacecraft.is_impulsive or request.vias:
        names.expect_no_route(request.route.narrows, bool(request.vias))


def with_usable_ends(request: Request) -> Request:
    """Return the request with its ends prepared for its model, and checked against its limits."""
    time = None if request.objective.has_free_time else request.time
    expect_usable_engine(request.spacecraft, request.coast, request.model, time)
    system, models = request.system, [request.model] * 2
    ends = tuple(map(in_model, request.ends, models, request.end_times, ("departure", "arrival")))
    during = Times(0.0, request.nominal_time / 2, request.end_times[1].latest)
    vias = tuple(
        via.visiting(in_model(end, request.model, during, f"via.{k}"))
        for k, (via, end) in enumerate(zip(request.vias, request.via_ends, strict=True))
    )
    request = request._replace(departure=ends[0], arrival=ends[1], vias=vias)
    _expect_possible(request)
    approximations = [
        end.cr3bp_approximation(request.model, times) if times.is_fixed else end
        for end, times in zip(ends, request.end_times, strict=True)
    ]
    keys = "departure", "arrival", *(f"via {k}" for k in range(len(vias)))
    for body, limit in request.least_altitude_km.items():
        for name, end in zip(keys, (*approximations, *request.via_ends), strict=True):
            distance_km = end.least_distances(system)[names.BODIES.index(body)] * system.length_km
            height = distance_km - getattr(system, f"{body}_radius_km")
            if height < limit - 1e-9 * distance_km:
                problem = f"is {limit:g} km, but the {name} comes within {height:.6g} km"
                surface = f"the surface of {names.the_body(system, body)}"
                raise InputError(f"{problem} of {surface}; lower the limit", "least_altitude_km")
    return request
