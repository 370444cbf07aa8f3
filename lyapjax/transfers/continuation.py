"""From a solved transfer to the solution of a nearby problem, without derivatives. Pure."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from lyapjax.compiling.arrays import (
    Flag,
    Scalar,
    State,
    Vector,
    array_module,
    frozen,
    is_finite,
    is_traced,
    select,
    when,
)
from lyapjax.compiling.opaque import plain_call
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import BODIES
from lyapjax.ends.end import End
from lyapjax.ends.nearest import nearest_parameters
from lyapjax.ends.patch_point import PatchPoint
from lyapjax.ends.via import Via
from lyapjax.errors import InputError
from lyapjax.indirect.arcs import STATE, TIME
from lyapjax.indirect.extremal import Count, Extremal
from lyapjax.indirect.mesh import on_equal_arcs
from lyapjax.indirect.patch_points import blank_patch_points
from lyapjax.indirect.problem import Parameters, Problem
from lyapjax.indirect.solver import continued
from lyapjax.indirect.strategy import Budget
from lyapjax.indirect.thrust_limits import NO_SHADOW, with_limits
from lyapjax.indirect.verdict import Verdict
from lyapjax.indirect.vias import Visit
from lyapjax.numerics.continuation import Plan
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.spacecraft import Spacecraft, exhaust_speed, greatest_thrust

BUDGET = Budget(Plan(shortest_step=4e-3, iterations=300))
_SHORT_WAIT = 1e-6  # In time units: the length from which a new wait at a via grows.
# The parts of a problem that a solve chooses.
_SETTLED = ("structure", "parameters", "proximal", "defects", "patch_points")


class Nearby(NamedTuple):
    """The numbers of a nearby problem. What is None, or not in the mapping, stays as it is."""

    model: Model
    spacecraft: Spacecraft
    time: Scalar | None
    altitudes_km: Mapping[str, Scalar]
    smoothing: Scalar | None = None
    coast: Coast | None = None
    vias: tuple[Via, ...] | None = None


def settled_parts(problem: Problem) -> dict[str, PyTree]:
    return {name: getattr(problem, name) for name in _SETTLED}


def _with_arcs_for_waits(start: Extremal, target: Problem) -> Extremal:
    """Give a short arc to each wait that is to grow from zero, as it has none to lengthen."""
    problem, xp = start.problem, array_module(start, target)
    pairs = zip(problem.vias, target.vias, strict=True)
    grows = xp.asarray([(old.wait == 0) & (new.wait > 0) for old, new in pairs])
    visits = (x._replace(wait=x.wait + _SHORT_WAIT * grows[k]) for k, x in enumerate(problem.vias))
    seeded = start._replace(z=xp.asarray(start.z), problem=problem._replace(vias=tuple(visits)))
    return when(
        grows.any(),
        lambda: on_equal_arcs(seeded, problem.arcs)._replace(solved=start.solved),
        start,
    )


def _solution(
    budget: Budget, rejoins: bool, may_grow: bool, start: Extremal, target: Problem
) -> tuple[Vector, dict[str, PyTree], Scalar, Count]:
    start = _with_arcs_for_waits(start, target) if target.vias else start
    extremal, verdict, _ = continued(start, target, budget, rejoins=rejoins, may_grow=may_grow)
    return extremal.z, settled_parts(extremal.problem), extremal.error, verdict


def solution(
    start: Extremal, target: Problem, budget: Budget = BUDGET, rejoins: bool = True
) -> tuple[Extremal, Count]:
    """Return the extremal of `target`, `solved` only if it is a true transfer, and a verdict."""
    is_sound = is_finite(
        (target.law, target.ends, target.final_time, target.altitudes_km, target.coast, target.vias)
    )
    start = start._replace(solved=start.solved & is_sound & is_finite(start.z))
    solve = partial(_solution, budget, rejoins, not is_traced(start, target))
    like = start.z, settled_parts(target), 0.0, 0
    z, parts, error, verdict = plain_call(solve, like, start, target)
    verdict = array_module(is_sound, verdict).where(is_sound, verdict, int(Verdict.BAD_INPUT))
    solved: Flag = verdict == Verdict.CONVERGED
    return Extremal(z, target._replace(**parts).at(z), solved, error), verdict


def _in_form_of(start: Extremal, model: Model) -> Extremal:
    """Return the extremal in a model of this one's structure, first fading out what that lacks."""
    problem = start.problem
    faded, shared = problem.law.model.shared_with(model)
    is_same_frame = problem.law.model.frame.in_form_of(model.frame) is not None
    if faded is not None:
        first, second = (
            x if is_same_frame else x and x.with_zero_offset() for x in problem.patch_points
        )
        target = problem.with_law(model=faded)._replace(patch_points=(first, second))
        start, _ = solution(start, target, rejoins=False)
    patches = (
        start.problem.patch_points if is_same_frame else blank_patch_points(model, problem.ends)
    )
    return start._replace(
        problem=start.problem.with_law(model=shared)._replace(patch_points=patches)
    )


def _without_shadows(start: Extremal) -> Extremal:
    """Return the extremal of an engine that works in shadow, by blurring the shadows away."""
    if start.problem.law.blur is None:
        return start
    start, _ = solution(start, start.problem.with_law(blur=NO_SHADOW), rejoins=False)
    return start._replace(problem=start.problem.with_law(blur=None))


class _Side(NamedTuple):
    """One end of a continuation, bare and in one form at its `start` and at its `target`.

    The rest is as at the start: the end's parameters, their held values, and its displacement.
    """

    start: End
    target: End
    parameters: Vector
    held: Vector
    patch_point: PatchPoint | None
    offset: State


def _same_kind(extremal: Extremal, side: int, old: End, new: End) -> _Side:
    """Continue from the old end to a new one of its kind, keeping the flight's place on it."""
    problem, count = extremal.problem, extremal.problem.ends[0].count
    try:
        start, target, shift = old.continued_to(new)
    except InputError as error:
        raise InputError(error.problem, ("departure", "arrival")[side]) from None
    own = slice(count, count + old.count) if side else slice(count)
    patch = problem.patch_points[side]
    values = extremal.parameters[own] + shift, problem.parameters.held[own] + shift
    return _Side(
        frozen(start.bare()), target.bare(), *values, patch and patch.shifted(shift[0]), np.zeros(6)
    )


def _other_kind(extremal: Extremal, side: int, new: End) -> _Side:
    """Start from the new end itself, displaced so that its nearest point is the flight's own."""
    model, start, node = extremal.problem.law.model, frozen(new.bare()), extremal.nodes[-side]
    own = nearest_parameters(start, model, node[TIME], node[STATE]) if new.count else np.zeros(0)
    offset = node[STATE] - start.state_in(model, node[TIME], own)
    return _Side(start, new.bare(), own, own, blank_patch_points(model, (new, new))[side], offset)


def _with_ends(
    extremal: Extremal, old: tuple[End, End], new: tuple[End, End]
) -> tuple[Extremal, tuple[End, End]]:
    """Return the extremal on ends of the same forms as the new ones, and those new ones, bare."""
    are_alike = [type(a) is type(b) for a, b in zip(old, new, strict=True)]
    first, last = (
        _same_kind(extremal, k, old[k], new[k])
        if are_alike[k]
        else _other_kind(extremal, k, new[k])
        for k in (0, 1)
    )
    xp = array_module(extremal.z, first[2:], last[2:])
    rules, count = extremal.problem.parameters, old[0].count + old[1].count
    held = xp.concatenate([first.held, last.held, rules.held[count:]])
    if not all(are_alike):
        blank, own = Parameters.holding(held), first.start.count + last.start.count
        lower, upper = (
            xp.append(a[:own], b[count:]) for a, b in zip(blank[3:5], rules[3:5], strict=True)
        )
        rules = blank._replace(lower=lower, upper=upper, names=rules.names)
    problem = extremal.problem._replace(
        ends=(first.start, last.start),
        parameters=rules._replace(held=held),
        patch_points=(first.patch_point, last.patch_point),
        end_offsets=xp.stack([first.offset, last.offset]),
    )
    z = xp.concatenate(
        [extremal.nodes.ravel(), first.parameters, last.parameters, extremal.parameters[count:]]
    )
    return Extremal(z, problem.on(problem.structure), extremal.solved), (first.target, last.target)


def _visits(problem: Problem, model: Model, vias: tuple[Via, ...] | None) -> tuple[Visit, ...]:
    """Return a problem's visits with the ends and the waits of these vias, if any are given."""
    if vias is None:
        return problem.vias
    pairs, days = zip(problem.vias, vias, strict=True), model.system.time_days
    return tuple(old._replace(end=via.end.bare(), wait=via.wait_days / days) for old, via in pairs)


def _with_spans(problem: Problem) -> Problem:
    """Return the problem with each via's time bounded to the span in which its end is known."""
    (*_, lower, upper, names), xp = problem.parameters, array_module(frozen(problem))
    for number, visit in enumerate(frozen(problem.vias)):
        is_own = np.arange(-len(lower), 0) == names.index(f"vias.{number}.time") - len(names)
        first, last = visit.end.span_in(frozen(problem.law.model))
        lower, upper = xp.where(is_own, first, lower), xp.where(is_own, last - visit.wait, upper)
    return problem.with_parameters(lower=lower, upper=upper)


def start_and_target(
    extremal: Extremal, old_ends: tuple[End, End], ends: tuple[End, End], to: Nearby
) -> tuple[Extremal, Problem]:
    """Return a transfer's extremal and the nearby problem between `ends`, in one structure.

    `old_ends` are the transfer's own, not bare. Only the target has derivatives.
    """
    if to.spacecraft.is_impulsive != bool(extremal.problem.law.impulses):
        problem = "cannot change between impulses and a finite thrust; search anew"
        raise InputError(problem, "spacecraft.thrust_n")
    model, start = to.model.for_spacecraft(to.spacecraft), Extremal(*frozen(extremal[:3]))
    start = _without_shadows(start) if to.spacecraft.thrust_in_shadow else start
    start = _in_form_of(start, frozen(model))
    start, new_ends = _with_ends(start, old_ends, ends)
    # With no thrust the costate is zero under any weight, and the last one may be rounding error.
    law = start.problem.law
    weight = select(
        start.is_ballistic & (law.homotopy > 0) & (not law.impulses),
        0.01 * law.thrust,
        law.fuel_weight,
    )
    old = start.problem.with_law(fuel_weight=weight)
    primary, secondary = map(to.altitudes_km.get, BODIES, old.altitudes_km)
    target = old.with_law(
        model=model,
        thrust=greatest_thrust(to.spacecraft, model.system),
        exhaust=exhaust_speed(to.spacecraft, model.system),
        smoothing=old.law.smoothing if to.smoothing is None else to.smoothing,
    )
    blur = None if to.spacecraft.thrust_in_shadow else 0.0
    old, target = with_limits(old, target, to.coast or old.coast, blur)
    target = target._replace(
        vias=_visits(old, model, to.vias),
        ends=new_ends,
        final_time=old.final_time if to.time is None else to.time,
        altitudes_km=(primary, secondary),
        end_offsets=np.zeros((2, 6)),
    )
    return start._replace(problem=old), _with_spans(target) if target.vias else target
