"""Turning what a user passes to `transfer` or `refine` into ends and a model."""

import datetime
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import Scalar, frozen, is_traced
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import as_states, expect
from lyapjax.dynamics.model import Model, as_model
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End, Times
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.keplerian import Keplerian
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.errors import InputError
from lyapjax.orbits.orbit import Orbit
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.coast_keys import expect_time_to_thrust
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search.request import Request

GivenEnd: TypeAlias = Orbit | End | ArrayLike
GivenTime: TypeAlias = ArrayLike | Sequence[float] | None
GivenDate: TypeAlias = str | datetime.date  # Or a date of NumPy or astropy.
GivenDates: TypeAlias = GivenDate | Sequence[GivenDate] | None
GivenCoast: TypeAlias = Mapping[str, ArrayLike | Sequence[Sequence[ArrayLike]]] | None
GivenAltitudes: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None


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
        own = f"{key}.axes" if error.key == "axes" else error.key or key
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


def with_usable_ends(request: Request) -> Request:
    """Return the request with its ends prepared for its model, and checked against its limits."""
    time = None if request.objective.has_free_time else request.time
    expect_usable_engine(request.spacecraft, request.coast, request.model, time)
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
