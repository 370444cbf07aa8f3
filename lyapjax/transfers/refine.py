"""Solving a nearby problem from a solved one, as a pure and differentiable function."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import (
    Flag,
    Scalar,
    array_module,
    cut_off,
    floats,
    frozen,
    is_finite,
    is_traced,
    replaced,
    select,
)
from lyapjax.dynamics import flight_times, names
from lyapjax.dynamics.arguments import checked, expect
from lyapjax.dynamics.model import Model, as_model
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End, Times
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.via import Via
from lyapjax.errors import InputError
from lyapjax.indirect.arcs import SPENT, STATE, TIME
from lyapjax.indirect.mesh import with_spare_arcs
from lyapjax.indirect.patch_points import following_forces
from lyapjax.indirect.sensitivity import differentiable
from lyapjax.indirect.verdict import Verdict
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.transfers.arguments import (
    GivenAltitudes,
    GivenCoast,
    GivenDate,
    GivenEnd,
    GivenVias,
    as_end,
    as_vias,
    expect_usable_engine,
    given_model,
    in_model,
    same_system,
    systems_of,
)
from lyapjax.transfers.cautions import end_warnings, log_warnings
from lyapjax.transfers.continuation import Nearby, settled_parts, solution, start_and_target
from lyapjax.transfers.nearby_vias import nearby_vias
from lyapjax.transfers.result import Transfer, as_extremal, assembled, with_history

_MOST_SMOOTHING = 1.0


def _new_end(old: End, given: GivenEnd | None, model: Model, moved: bool, key: str) -> End:
    """Return the end that is given, or else the old one, in the new system if that has `moved`."""
    if given is None:
        return old.in_system(model.system) if moved else old
    new = as_end(given, model.system, key)
    if model.is_dated and isinstance(new, PeriodicEnd) and is_traced(new):
        raise InputError("must be known, and not traced, for a reference orbit on a date", key)
    return new


def _new_vias(
    transfer: Transfer, given: GivenVias, model: Model, moved: bool
) -> tuple[Via, ...] | None:
    """Return the vias that are given, or else the old ones. With no vias, return None."""
    if given is None:
        new = tuple(
            via.visiting(via.end.in_system(model.system) if moved else via.end)
            for via in transfer._vias
        )
    else:
        new = as_vias(given, model.system)
    return nearby_vias(transfer._vias, new, (transfer.model, model)) or None


def _delayed(model: Model, days: ArrayLike) -> Model:
    if not model.is_dated:
        raise InputError("needs a date; give model=lyapjax.Ephemeris(...) too", "delay_days")
    return model.with_frame(model.pulsating.delayed(checked(days, names.finite, "delay_days")))


def _on_dates(
    transfer: Transfer, ends: tuple[End, End], model: Model, time: Scalar | None
) -> tuple[End, End]:
    """Return the ends in the model. Where a trace hides the dates, the transfer's own serve."""
    model, own, old_time = frozen((model, transfer.model, transfer._last(TIME)))
    time, times = old_time if time is None else frozen(time), list[Times | None]([None, None])
    if model.is_dated:
        if not is_traced(model, time) and np.isfinite(time):
            is_free, time = transfer._objective.has_free_time, float(time)
            times = [Times(), Times(0.0, time, 2 * time) if is_free else Times(time, time, time)]
            model.pulsating.expect_covered(0.0, "the departure is on")
            model.pulsating.expect_covered(time, "the flight lasts until")
        elif own.is_dated and not is_traced(own, old_time):
            model, times = own, [Times(-np.inf, at, np.inf) for at in (0.0, float(old_time))]
    departure, arrival = map(in_model, ends, [model] * 2, times, ("departure", "arrival"))
    return departure, arrival


def _new_time(
    transfer: Transfer, time: object, days: object, date: object, model: Model
) -> Scalar | None:
    """Return the new time of flight, from whichever of its three keys is given."""
    if (key := flight_times.time_key(time, days, date)) is None:
        return None
    if transfer._objective.has_free_time:
        problem = "is the result of a least-time transfer; it cannot be set"
        raise InputError(problem, "time_of_flight" if date is None else "arrival_date")
    start, time_days = model.date() if model.is_dated else None, model.system.time_days
    if is_traced(time, days, time_days, start if date is not None else None):
        if date is not None:
            days = flight_times.days_until(date, flight_times.expect_dated(start))
        return floats(time) if days is None else floats(days) / time_days
    shortest, longest = flight_times.given_times(time, days, date, start, time_days)
    if shortest is not None:
        raise InputError("must be one value, and not a range", key)
    return longest


def _new_altitudes(given: GivenAltitudes) -> Mapping[str, Scalar]:
    if not is_traced(given):
        return names.altitudes(given)
    return {body: floats(own) for body, own in names.by_body(given, "least_altitude_km").items()}


def _new_smoothing(transfer: Transfer, given: ArrayLike | None) -> Scalar | None:
    if given is None:
        return None
    if transfer.spacecraft.is_impulsive:
        raise InputError(
            "rounds off the switches of a finite thrust; impulses have none", "smoothing"
        )
    if not transfer._objective.has_switches:
        problem = f"rounds off the switches of least fuel, and this is least {transfer.objective}"
        raise InputError(problem, "smoothing")
    width = checked(given, names.finite, "smoothing")
    if not is_traced(width) and not 0 <= width <= _MOST_SMOOTHING:
        raise InputError(f"must be from 0 to {_MOST_SMOOTHING:g}, got {width:g}", "smoothing")
    return width


def _is_valid(to: Nearby) -> Flag:
    """Return whether the numbers are in their ranges. Traced ones escape the checks that raise."""
    craft, time, altitudes, smoothing, coast, vias = frozen(to[1:])
    signs = [leaf > 0 for leaf in jax.tree.leaves((replaced(craft, area_m2=None), time))]
    signs += [(leaf >= 0).all() for leaf in jax.tree.leaves((craft, altitudes, smoothing, coast))]
    signs += [craft.duty_cycle <= 1, *(via.wait_days >= 0 for via in vias or ())]
    if coast is not None:
        spans = coast.between_days
        signs += [coast.for_days < coast.every_days, (spans[:, 0] <= spans[:, 1]).all()]
    signs += [leaf <= _MOST_SMOOTHING for leaf in jax.tree.leaves(smoothing)]
    return is_finite(to) & array_module(signs).stack(signs).all()


def _check_forces(transfer: Transfer, to: Nearby, valid: Flag) -> None:
    """Raise `InputError` if a user's force is not finite along the flight, where that is known."""
    own, known = frozen((as_extremal(transfer), to))
    if not is_traced(own, known) and own.solved and valid:
        nodes, model = own.nodes, known.model.for_spacecraft(known.spacecraft)
        model.check_along(nodes[:, TIME], nodes[:, STATE], 1 - nodes[:, SPENT], slopes=True)


def _refined(transfer: Transfer, ends: tuple[End, End], to: Nearby, valid: Flag) -> Transfer:
    """Solve the nearby problem, and give its solution derivatives."""
    own = frozen(as_extremal(transfer))
    if not is_traced(own) and own.solved and is_traced(frozen((ends, to))):
        own = with_spare_arcs(own)  # Under a trace, the count of arcs is fixed from here on.
    with np.errstate(all="ignore"):
        start, target = start_and_target(
            own._replace(solved=own.solved & valid), transfer._ends, ends, to
        )
    # Under a plain `grad` the values are known, so the solve reuses the search's own kernels.
    found, verdict = solution(start, frozen(target))
    # The start fails too if the way out of the transfer's own model has stalled.
    xp, stalled = array_module(verdict, own.solved), int(Verdict.STALLED)
    verdict = xp.where(own.solved & (verdict == Verdict.BAD_START), stalled, verdict)
    verdict = xp.where(valid, verdict, int(Verdict.BAD_INPUT))

    # A failed lane differentiates the problem that is known to be sound, then discards it.
    parts = select(found.solved, settled_parts(found.problem), settled_parts(start.problem))
    target, craft = cut_off((target._replace(**parts), to.spacecraft), found.solved)
    z, sound = select(found.solved, (found.z, target), (start.z, start.problem))
    z = differentiable(z, following_forces(z, sound))
    z = select(found.solved, z, np.full(len(z), np.nan))
    extremal = found._replace(z=z, problem=target.at(z))
    return assembled(
        craft, ends, transfer._objective, extremal, verdict=verdict, vias=to.vias or ()
    )


def _with_end_warnings(transfer: Transfer) -> Transfer:
    """Return the transfer with the warnings of its ends, and log them, unless it is traced."""
    if not transfer.model.is_dated or is_traced(transfer) or not transfer.converged:
        return transfer
    times = 0.0, float(transfer.time_of_flight)
    warnings = end_warnings(transfer.model, transfer._ends, times)
    log_warnings(warnings)
    return with_history(transfer, warnings=tuple(warnings))


def refine(
    transfer: Transfer,
    *,
    time_of_flight: ArrayLike | None = None,
    time_of_flight_days: ArrayLike | None = None,
    arrival_date: GivenDate | None = None,
    least_altitude_km: GivenAltitudes = None,
    coast: GivenCoast = None,
    via: GivenVias = None,
    spacecraft: Spacecraft | None = None,
    departure: GivenEnd | None = None,
    arrival: GivenEnd | None = None,
    system: System | None = None,
    model: Model | System | None = None,
    delay_days: ArrayLike | None = None,
    smoothing: ArrayLike | None = None,
) -> Transfer:
    """Continue a solved `transfer` to a nearby problem. What is not given stays as it was.

    `time_of_flight`, `time_of_flight_days`, `arrival_date`, `least_altitude_km`, `coast`, `via`,
    `spacecraft`, `departure` and `arrival` are as in the function `transfer`. A `coast` replaces
    all the old ones, so an empty mapping removes them. An end may be of another kind, such as a
    state in place of an orbit. In a new `system`, which a new model or orbit also brings with it,
    each old orbit keeps the size that it was asked by. A `System` as the `model` means its CR3BP.
    In the ephemeris, `delay_days` replaces the model's own, and so counts from its epoch. Burns,
    impulses, eclipses, and touches of an altitude limit come and go as they must. The free elements
    of the ends and the times of the vias move to their best values. A date or a time of flight that
    was chosen from a range is held.

    For least fuel, a `smoothing` ρ from 0 to 1 rounds off the switches, so that the result is
    smooth in every argument. The throttle is then about ½ + ½(S − 1)/√((S − 1)² + ρ²), where S is
    the switching function. A smoothing of 0 gives bang-bang control again.

    The function is pure: `jit`, `vmap`, `grad` and `jacfwd` work through it, by the implicit
    function theorem. On failure `converged` is False and `reason` says why. The numbers are then
    NaN, but their gradients are 0, so that they spoil no other lane's. Use `value_and_grad`, and
    check the value.
    """
    expect(transfer, Transfer, "transfer")
    if np.ndim(transfer.converged):
        raise InputError("is a batch; pick one lane, as in batch[0], or use jax.vmap", "transfer")
    craft = transfer.spacecraft if spacecraft is None else spacecraft
    expect(craft, Spacecraft, "spacecraft")
    if model is not None:
        flown = as_model(given_model(model, system), "model")
    else:
        brought = systems_of(departure, arrival)
        system = system if system is not None else next(iter(brought), transfer.system)
        expect(system, System, "system")
        flown = transfer.model if system is transfer.system else transfer.model.in_system(system)
    flown = flown if delay_days is None else _delayed(flown, delay_days)
    moved = not same_system(flown.system, transfer.system)
    time = _new_time(transfer, time_of_flight, time_of_flight_days, arrival_date, flown)

    altitudes, width = _new_altitudes(least_altitude_km), _new_smoothing(transfer, smoothing)
    to = Nearby(flown, craft, time, altitudes, width, None if coast is None else Coast.of(coast))
    for_vias = flown.for_spacecraft(craft) if transfer._vias else flown
    to = to._replace(vias=_new_vias(transfer, via, for_vias, moved))
    known = None if transfer._objective.has_free_time else transfer._last(TIME)
    known = known if time is None else time
    is_ballistic = frozen(as_extremal(transfer)).is_ballistic
    needs_thrust = is_traced(is_ballistic) or not is_ballistic
    expect_usable_engine(
        craft, to.coast or transfer._problem.coast, flown, known if needs_thrust else None
    )
    valid = _is_valid(to)
    to = cut_off(to, valid)
    ends = (
        _new_end(transfer._ends[0], departure, to.model, moved, "departure"),
        _new_end(transfer._ends[1], arrival, to.model, moved, "arrival"),
    )
    ends = _on_dates(transfer, ends, to.model, to.time)
    if model is not None:
        _check_forces(transfer, to, valid)
    return _with_end_warnings(_refined(transfer, ends, to, valid))
