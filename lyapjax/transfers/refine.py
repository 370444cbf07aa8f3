"""Solving a nearby problem from a solved one, as a pure and differentiable function."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from lyapjax.compiling.arrays import (
    Flag,
    Scalar,
    Vector,
    array_module,
    cut_off,
    floats,
    frozen,
    is_finite,
    is_traced,
    select,
)
from lyapjax.compiling.opaque import plain_call
from lyapjax.errors import InputError
from lyapjax.extremals.arcs import SPENT, STATE, TIME
from lyapjax.extremals.free_ends import carry
from lyapjax.extremals.joints import blank_joints
from lyapjax.extremals.least_fuel import with_other_burns
from lyapjax.extremals.problem import Problem
from lyapjax.extremals.sensitivity import differentiable
from lyapjax.extremals.solving import Shot
from lyapjax.extremals.touches import carry_outside
from lyapjax.models import names
from lyapjax.models.arguments import checked, expect
from lyapjax.models.ephemeris import Ephemeris
from lyapjax.models.model import Model
from lyapjax.models.spacecraft import Spacecraft, exhaust_speed, greatest_thrust
from lyapjax.models.system import System
from lyapjax.numerics.continuation import Plan
from lyapjax.orbits.end import End, Times
from lyapjax.orbits.periodic_end import PeriodicEnd
from lyapjax.transfers.design import (
    GivenAltitudes,
    GivenEnd,
    as_end,
    given_model,
    in_model,
    same_system,
    systems_of,
)
from lyapjax.transfers.result import Transfer, as_shot, assembled

_PLAN = Plan(shortest_step=4e-3, iterations=300)
_MOVES = 40
_CHOSEN = ("rules", "mode", "touches", "gaps", "joints")  # The parts that a solve settles.


def _continued(old: End, new: End, key: str) -> tuple[End, End, Vector]:
    try:
        return old.continued_to(new)
    except InputError as error:
        raise InputError(error.problem, key) from None


def start_and_target(
    transfer: Transfer,
    model: Model,
    craft: Spacecraft,
    ends: tuple[End, End],
    time: Scalar | None,
    altitudes_km: Mapping[str, Scalar],
) -> tuple[Shot, Problem]:
    """The transfer as a shot, and the problem of the same shape that has these new parts."""
    shot = as_shot(transfer)
    z, old, solved = frozen((shot.z, shot.problem, shot.solved))
    pairs = map(_continued, transfer._ends, ends, ("departure", "arrival"))
    (first, departure, shift), (second, arrival, other_shift) = pairs
    xp = array_module(z, shift, other_shift)
    shifts = xp.concatenate([shift, other_shift])
    z = z + xp.pad(shifts, (len(z) - len(shifts), 0))
    before, after = old.joints
    joints = before and before.shifted(shift[0]), after and after.shifted(other_shift[0])
    old = old._replace(ends=frozen((first.bare(), second.bare())), joints=joints)
    engine = {
        "thrust": greatest_thrust(craft, model.system),
        "exhaust": exhaust_speed(craft, model.system),
    }
    primary, secondary = map(altitudes_km.get, names.BODIES, old.altitudes_km)
    target = old.with_law(model=model, **engine)._replace(
        ends=(departure.bare(), arrival.bare()),
        time=old.time if time is None else time,
        altitudes_km=(primary, secondary),
    )
    return Shot(z, old.with_rules(held=old.rules.held + shifts), solved), target


def _chosen(problem: Problem) -> dict[str, PyTree]:
    return {name: getattr(problem, name) for name in _CHOSEN}


def _followed(
    start: Shot, target: Problem, plan: Plan
) -> tuple[Vector, dict[str, PyTree], Scalar, Flag, Flag]:
    """The unknowns, the parts chosen, the error; whether it is solved, and a true transfer."""
    with np.errstate(all="ignore"):
        shot, is_minimum, found = carry_outside(start, target, plan, _MOVES, rejoin=True)
    is_true = is_minimum & found.follows_switching
    return shot.z, _chosen(shot.problem), shot.error, shot.solved, is_true


def carried(start: Shot, target: Problem, plan: Plan = _PLAN) -> Shot:
    """The solution of `target`, `solved` only if it is a true transfer. It has no derivatives."""
    sound = start.solved & is_finite((start.z, target))
    start, like = start._replace(solved=sound), (start.z, _chosen(target), 0.0, False, False)
    z, chosen, error, solved, is_true = plain_call(_followed, like, start, target, plan)
    shot = Shot(z, target._replace(**chosen), solved, error)
    # New burns change the arrays' shapes, which only plain values can do.
    if not is_traced(is_true) and sound and not is_true and target.law.blend:
        with np.errstate(all="ignore"):
            shot = with_other_burns(start, shot, target, plan, _MOVES)
        is_true = shot.solved
    return Shot(shot.z, shot.problem, is_true, shot.error)


def _in_kind_of(start: Shot, model: Model) -> Shot:
    """Models of two kinds, or with two forces, have only the circular problem between them."""
    old, problem = start.problem.law.model.continued_to(model), start.problem
    if _shape(old) == _shape(model):
        return start._replace(problem=problem.with_law(model=old))
    if (circular := old.as_circular()) is not old:
        first, second = (joint and joint.faded() for joint in problem.joints)
        target = problem.with_law(model=circular)._replace(joints=(first, second))
        with np.errstate(all="ignore"):
            moved, _ = carry(start, target, _PLAN, _MOVES)
        start = Shot(moved.z, moved.problem, moved.solved)
    same = start.problem.with_law(model=model.in_system(old.system).as_circular())
    return start._replace(problem=same._replace(joints=blank_joints(model, same.ends)))


def _shape(model: Model) -> object:
    leaves, structure = jax.tree.flatten(model)
    return structure, [np.shape(leaf) for leaf in leaves]


def _new_end(old: End, given: GivenEnd | None, model: Model, moved: bool, key: str) -> End:
    system, has_stay = model.system, isinstance(model, Ephemeris) and isinstance(old, PeriodicEnd)
    if given is None:
        return old.in_system(system) if moved else old
    new = as_end(given, system, key)
    if has_stay and is_traced(new):
        raise InputError("must be known, and not traced, for a stay in the ephemeris", key)
    if type(new) is not type(old):
        raise InputError(f"must be {old.noun}, as in the transfer being refined", key)
    return new


def _delayed(model: Model, days: ArrayLike) -> Model:
    if not isinstance(model, Ephemeris):
        raise InputError("needs a date; give model=lyapjax.Ephemeris(...) too", "delay_days")
    return model.delayed(checked(days, names.finite, "delay_days"))


def _on_dates(
    transfer: Transfer, ends: tuple[End, End], model: Model, time: Scalar | None
) -> tuple[End, End]:
    """The ends in the model. Where `jit` or `vmap` hides the dates, the transfer's own serve."""
    model, own, old_time = frozen((model, transfer.model, transfer._last(TIME)))
    time, times = old_time if time is None else frozen(time), list[Times | None]([None, None])
    if isinstance(model, Ephemeris):
        if not is_traced(model, time) and np.isfinite(time):
            is_free, time = transfer.objective == "time", float(time)
            times = [Times(), Times(0.0, time, 2 * time) if is_free else Times(time, time, time)]
            model.expect_covered(0.0, "the departure is on")
            model.expect_covered(time, "the flight lasts until")
        elif isinstance(own, Ephemeris) and not is_traced(own, old_time):
            model, times = own, [Times(-np.inf, at, np.inf) for at in (0.0, float(old_time))]
    departure, arrival = map(in_model, ends, [model] * 2, times, ("departure", "arrival"))
    return departure, arrival


def _new_time(transfer: Transfer, time: object, days: object, system: System) -> Scalar | None:
    if names.time_key(time, days) is None:
        return None
    if transfer.objective == "time":
        problem = "is the result of a least-time transfer; it cannot be set"
        raise InputError(problem, "time_of_flight")
    if is_traced(time, days, system):
        return floats(time) if days is None else floats(days) / system.time_days
    return names.given_time(time, days, system.time_days)


def _new_altitudes(given: GivenAltitudes) -> Mapping[str, Scalar]:
    if not is_traced(given):
        return names.altitudes(given)
    return {body: floats(own) for body, own in names.by_body(given, "least_altitude_km").items()}


def _is_valid(
    model: Model, craft: Spacecraft, time: Scalar | None, altitudes: Mapping[str, Scalar]
) -> Flag:
    """Traced numbers escape the checks that raise."""
    signs = [leaf > 0 for leaf in frozen(jax.tree.leaves((craft, time)))]
    signs += [leaf >= 0 for leaf in frozen(list(altitudes.values()))]
    return is_finite((model, craft, time, altitudes)) & array_module(signs).stack(signs).all()


def refine(
    transfer: Transfer,
    *,
    time_of_flight: ArrayLike | None = None,
    time_of_flight_days: ArrayLike | None = None,
    least_altitude_km: GivenAltitudes = None,
    spacecraft: Spacecraft | None = None,
    departure: GivenEnd | None = None,
    arrival: GivenEnd | None = None,
    system: System | None = None,
    model: Model | System | None = None,
    delay_days: ArrayLike | None = None,
) -> Transfer:
    """Carry a solved `transfer` to a nearby problem. What is not given stays as it was.

    `time_of_flight`, `time_of_flight_days`, `least_altitude_km`, `spacecraft`, `departure` and
    `arrival` are as in the function `transfer`. In a new `system`, which a new model or orbit also
    brings with it, each old orbit keeps the size that it was asked by. A `System` as the `model`
    means its circular problem. Touches of an altitude limit come and go as they must. So do
    burns, except under `jit` or `vmap`, where their number is fixed. In the ephemeris,
    `delay_days` replaces the model's own, and so counts from its epoch.

    The function is pure: `jit`, `vmap`, `grad` and `jacfwd` work through it, by the implicit
    function theorem. On failure `converged` is False, and the numbers are NaN, but their gradients
    are 0, so that they spoil no other lane's. Use `value_and_grad`, and check the value.
    """
    expect(transfer, Transfer, "transfer")
    craft = transfer.spacecraft if spacecraft is None else spacecraft
    expect(craft, Spacecraft, "spacecraft")
    if model is not None:
        flown = given_model(model, system)
    else:
        brought = systems_of(departure, arrival)
        system = system if system is not None else next(iter(brought), transfer.system)
        expect(system, System, "system")
        flown = transfer.model if system is transfer.system else transfer.model.in_system(system)
    flown = flown if delay_days is None else _delayed(flown, delay_days)
    moved = not same_system(flown.system, transfer.system)
    time = _new_time(transfer, time_of_flight, time_of_flight_days, flown.system)

    altitudes = _new_altitudes(least_altitude_km)
    valid = _is_valid(flown, craft, time, altitudes)
    flown, craft, time, altitudes = cut_off((flown, craft, time, altitudes), valid)
    ends = (
        _new_end(transfer._ends[0], departure, flown, moved, "departure"),
        _new_end(transfer._ends[1], arrival, flown, moved, "arrival"),
    )
    ends = _on_dates(transfer, ends, flown, time)
    with np.errstate(all="ignore"):
        start, target = start_and_target(transfer, flown, craft, ends, time, altitudes)

    # Under a plain `grad` the values are known, so the solve reuses the search's own kernels.
    known = frozen(target)
    if model is not None and not is_traced(start, known, valid) and valid and start.solved:
        nodes = start.nodes
        known.law.model.check_along(
            nodes[:, TIME], nodes[:, STATE], 1 - nodes[:, SPENT], slopes=True
        )
    start = _in_kind_of(start._replace(solved=start.solved & valid), known.law.model)
    shot = carried(start, known._replace(joints=start.problem.joints))

    # A failed lane differentiates the problem that is known to be sound, then discards it.
    target, craft = cut_off((target._replace(**_chosen(shot.problem)), craft), shot.solved)
    z = differentiable(*select(shot.solved, (shot.z, target), (start.z, start.problem)))
    z = select(shot.solved, z, np.full(len(z), np.nan))
    return assembled(craft, ends, transfer.objective, shot._replace(z=z, problem=target))
