"""Replanning: the best way on from where the spacecraft is, to the arrival of its plan."""

import json
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import (
    Scalar,
    State,
    array_module,
    floats,
    frozen,
    is_traced,
    replaced,
    to_numpy,
)
from lyapjax.dynamics import flight_times, names
from lyapjax.dynamics.arguments import as_states, checked, expect
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.ends.end import End
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.inertial import Trajectory
from lyapjax.ends.via import Via
from lyapjax.errors import InputError
from lyapjax.indirect.arcs import TIME
from lyapjax.indirect.remainder import remainder
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.coast_keys import merged_spans
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search.request import Request, Route
from lyapjax.transfers.arguments import GivenCoast, as_end, as_vias, with_usable_ends
from lyapjax.transfers.design import design
from lyapjax.transfers.history import History
from lyapjax.transfers.refine import refine
from lyapjax.transfers.result import (
    Transfer,
    as_extremal,
    assembled,
    expect_converged,
    with_history,
)

_INSTANT = 1e-11


class Rest(NamedTuple):
    """What is left of a `plan` after `time`, as a problem whose own time counts from then.

    It starts at `state`, and lasts for `duration` unless the plan is for least time. `own_coast`
    has the plan's forced coasts, and `coast` has any new ones too.
    """

    plan: Transfer
    time: Scalar
    state: State
    spacecraft: Spacecraft
    model: Model
    vias: tuple[Via, ...]
    arrival: End
    duration: Scalar
    own_coast: Coast | None
    coast: Coast | None


def portable(plan: Transfer) -> Transfer:
    """Return a converged plan in NumPy's arrays, with nothing that a worker could not use.

    Its history is dropped, and an end from a trajectory file keeps only its polynomials.
    """
    expect(plan, Transfer, "transfer")
    if is_traced(plan):
        raise InputError(
            "must be known, and not traced, for an analysis; replan is pure", "transfer"
        )
    expect_converged(plan, "analysed")

    def detached(end: End) -> End:
        return end.bare() if isinstance(end, Trajectory) else end

    ends = detached(plan._ends[0]), detached(plan._ends[1])
    vias = tuple(via.visiting(detached(via.end)) for via in plan._vias)
    return to_numpy(replace(plan, _ends=ends, _vias=vias, _history=History()))


def _checked_time(plan: Transfer, at_days: ArrayLike) -> Scalar:
    """Return the nondimensional time. Under a trace, one outside the flight becomes NaN."""
    time = checked(at_days, names.finite, "at_days") / to_numpy(plan.system).time_days
    if np.ndim(time):
        raise InputError("must be one number; use jax.vmap for several", "at_days")
    known, last = frozen((time, plan._last(TIME)))
    is_inside = (known >= 0) & (known < last - _INSTANT)
    if not is_traced(is_inside) and np.isfinite(last) and not is_inside:
        problem = f"must be from 0 to less than the time of flight, {plan.time_of_flight_days:.10g}"
        raise InputError(f"{problem} days; got {known * plan.system.time_days:.10g}", "at_days")
    return array_module(time, is_inside).where(is_inside, time, np.nan)


def _vias_and_coast(plan: Transfer, time: Scalar) -> tuple[tuple[Via, ...], Coast | None]:
    """Return the vias that are not reached by then, and the forced coasts that are left.

    What is left of a wait at a via becomes a forced coast.
    """
    coast, visits = to_numpy((plan._problem.coast, plan._problem.vias))
    unit = to_numpy(plan.system).time_days
    coast = coast and coast.later(time * unit)
    if visits and is_traced(frozen((time, [visit.time for visit in visits]))):
        problem = "must be known, as must the plan, to tell which of its vias are left"
        raise InputError(f"{problem}; jit and vmap work in the state and the mass", "at_days")
    passed = sum(int(frozen(visit.time) < frozen(time) - _INSTANT) for visit in visits)
    if passed and frozen(left := visits[passed - 1].time + visits[passed - 1].wait - time) > 0:
        coast = (coast or Coast()).joined(Coast(first_days=left * unit))
    return tuple(via.visiting(via.end.later(time)) for via in plan._vias[passed:]), coast


def rest_of(
    plan: Transfer,
    at_days: ArrayLike,
    state: ArrayLike | None = None,
    mass_kg: ArrayLike | None = None,
    coast: GivenCoast = None,
) -> Rest:
    """Return the problem that `replan` solves for these arguments."""
    expect(plan, Transfer, "transfer")
    if np.ndim(plan.converged):
        raise InputError("is a batch; pick one lane, as in batch[0], or use jax.vmap", "transfer")
    if not is_traced(plan.converged) and not plan.converged:
        raise InputError("did not converge, so it cannot be replanned", "transfer")
    time = _checked_time(plan, at_days)
    planned = to_numpy(plan.sample(time))
    mass = planned.mass_kg if mass_kg is None else checked(mass_kg, names.positive, "mass_kg")
    start = planned.state if state is None else as_states(state, "state")
    as_end(start, plan.system, "state")
    return rest_after(plan, time, start, mass, coast)


def rest_after(
    plan: Transfer, time: Scalar, state: State, mass: Scalar, coast: GivenCoast = None
) -> Rest:
    """Return the problem from a nondimensional time on. That may be past the plan's arrival."""
    craft, (vias, own) = replaced(plan.spacecraft, mass_kg=mass), _vias_and_coast(plan, time)
    both = own if coast in (None, {}) else (own or Coast()).joined(Coast.of(coast))
    model = to_numpy(plan.model).resumed_at(time, mass / to_numpy(plan.spacecraft).mass_kg)
    arrival = plan._ends[1].later(time)
    return Rest(plan, time, state, craft, model, vias, arrival, plan._last(TIME) - time, own, both)


def _as_planned(rest: Rest) -> Transfer:
    """Return the rest of the plan itself, from which a continuation starts."""
    plan, time = rest.plan, frozen(rest.time)
    craft = replaced(plan.spacecraft, mass_kg=plan.sample(time).mass_kg)
    model, coast, whole = frozen(
        (rest.model.for_spacecraft(craft), rest.own_coast, as_extremal(plan))
    )
    with np.errstate(invalid="ignore"):
        extremal = remainder(whole, time, model, coast, len(plan._vias) - len(rest.vias))
    ends = extremal.problem.ends[0], rest.arrival
    found = assembled(craft, ends, plan._objective, extremal, vias=rest.vias)
    return replace(found, model=rest.model)  # This one has the derivatives in the time.


def _mission(rest: Rest, found: Transfer, given: Record) -> Record:
    """Return the mission file's keys that ask for what was found, from those of the plan."""
    dropped = *flight_times.KEYS, "coast", "via", "route", "method", "analysis"
    keys = {key: value for key, value in given.items() if key not in dropped}

    def phased(own: Record, end: End) -> Record:
        return own | {"phase": float(vars(end)["phase"])} if "phase" in own else own

    keys |= {
        "spacecraft": given["spacecraft"] | {"mass_kg": float(found.spacecraft.mass_kg)},
        "departure": {"state": np.asarray(rest.state).tolist()},
        "arrival": phased(given["arrival"], rest.arrival),
        "time_of_flight": float(found.time_of_flight),
    }
    if rest.vias:
        listed = given["via"] if isinstance(given["via"], list) else [given["via"]]
        pairs = zip(listed[-len(rest.vias) :], rest.vias, strict=True)
        keys["via"] = [phased(own, via.end) for own, via in pairs]
    if len(spans := merged_spans(found.coast, float(found.time_of_flight_days))):
        keys["coast"] = {"between_days": spans.tolist()}
    if found.model.has_date:
        keys["model"] = given["model"] | {found.model.date_key: float(found.model.date_value)}
    return keys


def _with_mission(rest: Rest, found: Transfer) -> Transfer:
    if (given := rest.plan._history.mission) is None or is_traced(found) or not found.converged:
        return found
    return with_history(found, mission=json.dumps(_mission(rest, found, json.loads(given))))


def continued(rest: Rest) -> Transfer:
    """Return the transfer to which the rest of the plan leads by continuation. It is pure."""
    found = refine(
        _as_planned(rest),
        departure=rest.state,
        spacecraft=rest.spacecraft,
        time_of_flight=None if rest.plan._objective.has_free_time else rest.duration,
        coast=rest.coast and rest.coast._asdict(),
    )
    return _with_mission(rest, found)


def searched(rest: Rest, wants_advice: bool = True) -> Transfer:
    """Return the best transfer that a new search finds for the rest, or raise `SolveError`."""
    craft, system = jax.tree.map(float, (rest.spacecraft, rest.plan.system))
    limits = zip(names.BODIES, map(float, rest.plan._problem.altitudes_km), strict=True)
    request = Request(
        rest.model.in_system(system).for_spacecraft(craft),
        craft,
        FixedState(floats(rest.state)),
        rest.arrival,
        rest.plan._objective,
        float(rest.duration),
        Route(),
        least_altitude_km={body: limit for body, limit in limits if limit},
        coast=rest.coast if rest.coast and rest.coast.record() else None,
        vias=as_vias(rest.vias, system),
        wants_advice=wants_advice,
    )
    return _with_mission(rest, design(with_usable_ends(request), "auto"))


def replan(
    transfer: Transfer,
    *,
    at_days: ArrayLike,
    state: ArrayLike | None = None,
    mass_kg: ArrayLike | None = None,
    coast: GivenCoast = None,
) -> Transfer:
    """Continue the plan `transfer` from `at_days` after its departure, to the same arrival.

    The spacecraft is then at `state`, in the frame and the units of `Transfer.sample`, with
    `mass_kg`. Both default to the plan's own. The result is a transfer from there, whose time and
    fuel count from then. It arrives when the plan does, unless that is for least time. It has the
    plan's model, engine and altitude limits, and the vias and forced coasts that are left. `coast`
    adds forced coasts, in days from then, so {"first_days": 2} is an outage of two days.

    The function is pure, and fails as `refine` does, with `converged` False and a `reason`. It
    follows the plan's own local optimum, and a new search may find a cheaper one.
    """
    return continued(rest_of(transfer, at_days, state, mass_kg, coast))
