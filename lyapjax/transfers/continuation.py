"""From a solved transfer to the solution of a nearby problem, without derivatives. Pure."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from lyapjax.compiling.arrays import (
    Flag,
    Scalar,
    Vector,
    array_module,
    frozen,
    is_finite,
    is_traced,
)
from lyapjax.compiling.opaque import plain_call
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import BODIES
from lyapjax.ends.end import End
from lyapjax.ends.nearest import nearest_parameters
from lyapjax.errors import InputError
from lyapjax.indirect.arcs import STATE, TIME
from lyapjax.indirect.extremal import Count, Extremal
from lyapjax.indirect.patch_points import blank_patch_points
from lyapjax.indirect.problem import Parameters, Problem
from lyapjax.indirect.solver import continued
from lyapjax.indirect.strategy import Budget
from lyapjax.indirect.verdict import Verdict
from lyapjax.numerics.continuation import Plan
from lyapjax.propulsion.spacecraft import Spacecraft, exhaust_speed, greatest_thrust

BUDGET = Budget(Plan(shortest_step=4e-3, iterations=300))
_SETTLED = (
    "structure",
    "parameters",
    "proximal",
    "defects",
    "patch_points",
)  # The parts that a solve chooses.


class Nearby(NamedTuple):
    """A problem near that of a transfer. What is None, or not in the mapping, stays as it is."""

    model: Model
    spacecraft: Spacecraft
    ends: tuple[End, End]
    time: Scalar | None
    altitudes_km: Mapping[str, Scalar]
    smoothing: Scalar | None = None


def settled_parts(problem: Problem) -> dict[str, PyTree]:
    return {name: getattr(problem, name) for name in _SETTLED}


def _solution(
    budget: Budget, rejoins: bool, may_grow: bool, start: Extremal, target: Problem
) -> tuple[Vector, dict[str, PyTree], Scalar, Count]:
    extremal, verdict, _ = continued(start, target, budget, rejoins=rejoins, may_grow=may_grow)
    return extremal.z, settled_parts(extremal.problem), extremal.error, verdict


def solution(
    start: Extremal, target: Problem, budget: Budget = BUDGET, rejoins: bool = True
) -> tuple[Extremal, Count]:
    """Return the extremal of `target`, `solved` only if it is a true transfer, and its `Verdict`."""
    is_sound = is_finite((target.law, target.ends, target.final_time, target.altitudes_km))
    start = start._replace(solved=start.solved & is_sound & is_finite(start.z))
    solve = partial(_solution, budget, rejoins, not is_traced(start, target))
    like = start.z, settled_parts(target), 0.0, 0
    z, parts, error, verdict = plain_call(solve, like, start, target)
    verdict = array_module(is_sound, verdict).where(is_sound, verdict, int(Verdict.BAD_INPUT))
    solved: Flag = verdict == Verdict.CONVERGED
    return Extremal(z, target._replace(**parts), solved, error), verdict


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


def _with_ends(
    start: Extremal, old: tuple[End, End], new: tuple[End, End]
) -> tuple[Extremal, tuple[End, End]]:
    """Return the extremal on ends of the same forms as the new ones, and those new ones, bare.

    An end of another kind starts as the new one, displaced so that it passes through the flight.
    """
    problem, model, count = start.problem, start.problem.law.model, old[0].count
    xp, held = array_module(start[:2], frozen(new)), problem.parameters.held
    starts, targets, patches = [], [], list(problem.patch_points)
    values, helds, offsets = [], [], list(problem.end_offsets)
    for side, part in enumerate((slice(count), slice(count, None))):
        if type(old[side]) is type(new[side]):
            try:
                first, target, shift = old[side].continued_to(new[side])
            except InputError as error:
                raise InputError(error.problem, ("departure", "arrival")[side]) from None
            own, own_held = start.parameters[part] + shift, held[part] + shift
            patches[side] = (patch := patches[side]) and patch.shifted(shift[0])
        else:
            target, node = new[side], start.nodes[-side]
            first = frozen(target.bare())
            own = own_held = (
                nearest_parameters(first, model, node[TIME], node[STATE])
                if first.count
                else np.zeros(0)
            )
            offsets[side] = node[STATE] - first.state_in(model, node[TIME], own)
            patches[side] = blank_patch_points(model, new)[side]
        starts.append(frozen(first.bare()))
        targets.append(target.bare())
        values.append(own)
        helds.append(own_held)
    rules = problem.parameters._replace(held=xp.concatenate(helds))
    if [type(end) for end in old] != [type(end) for end in new]:
        rules = Parameters.holding(xp.concatenate(values))
    problem = problem._replace(
        ends=(starts[0], starts[1]),
        parameters=rules,
        patch_points=(patches[0], patches[1]),
        end_offsets=xp.stack(offsets),
    )
    z = xp.concatenate([start.nodes.ravel(), *values])
    return Extremal(z, problem.on(problem.structure), start.solved), (targets[0], targets[1])


def start_and_target(
    extremal: Extremal, ends: tuple[End, End], to: Nearby
) -> tuple[Extremal, Problem]:
    """Return a transfer's extremal and the nearby problem, as trees of one structure.

    `ends` are the transfer's own, not bare. Only the target has derivatives.
    """
    model = to.model.for_spacecraft(to.spacecraft)
    start = _in_form_of(Extremal(*frozen(extremal[:3])), frozen(model))
    start, new_ends = _with_ends(start, ends, to.ends)
    old = start.problem
    primary, secondary = map(to.altitudes_km.get, BODIES, old.altitudes_km)
    target = old.with_law(
        model=model,
        thrust=greatest_thrust(to.spacecraft, model.system),
        exhaust=exhaust_speed(to.spacecraft, model.system),
        smoothing=old.law.smoothing if to.smoothing is None else to.smoothing,
    )
    return start, target._replace(
        ends=new_ends,
        final_time=old.final_time if to.time is None else to.time,
        altitudes_km=(primary, secondary),
        end_offsets=np.zeros((2, 6)),
    )
