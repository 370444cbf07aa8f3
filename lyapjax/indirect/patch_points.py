"""The patch points, where a flight on a date joins the reference orbits of its ends. Pure."""

from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module, frozen, is_traced
from lyapjax.dynamics.forces.force import Force
from lyapjax.dynamics.model import Model
from lyapjax.ends.end import End
from lyapjax.ends.minimum_norm import Place, ReferenceNodes
from lyapjax.ends.patch_point import PatchPoint
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import quadratic_slope, reference_orbit_on
from lyapjax.indirect.arcs import SPENT, TIME
from lyapjax.indirect.problem import PatchPoints, Problem
from lyapjax.numerics.flow import is_moving

# A patch point is made anew after this change of its phase, time or mass. Its error goes as the
# cube of the change, and that of its slope as the square.
_STALE = 1e-5
_HOP = 0.005  # A larger change of phase, in revolutions, is halved by `halfway_back`.


def blank_patch_points(model: Model, ends: tuple[End, End]) -> PatchPoints:
    """Return a patch point on the periodic orbit itself, for each end that needs one."""
    first, second = (
        PatchPoint() if model.is_dated and isinstance(end, PeriodicEnd) else None for end in ends
    )
    return first, second


def places(z: Vector, problem: Problem) -> dict[int, Place]:
    """Return where each reference orbit joins the flight, by the number of its end."""
    (nodes, parameters), xp = problem.split(z), array_module(z, problem)
    times = problem.start_time, xp.where(problem.free_time, nodes[-1, TIME], problem.final_time)
    model, count = problem.law.model, problem.ends[0].count
    masses = problem.start_mass, 1 - nodes[-1, SPENT]
    return {
        k: Place(end, model, times[k], parameters[k * count], 2.0 * k - 1, masses[k])
        for k, end in enumerate(problem.ends)
        if problem.patch_points[k] is not None and isinstance(end, PeriodicEnd)
    }


def _patch_point(problem: Problem, side: int) -> PatchPoint:
    found = problem.patch_points[side]
    assert found is not None
    return found


def waits_of(problem: Problem) -> list[Scalar]:
    """Return the wait at the departure and that at the arrival, in revolutions."""
    return [0.0 if patch is None else patch.wait for patch in problem.patch_points]


def with_waits(problem: Problem, waits: Vector) -> Problem:
    """Return the problem whose patch points will have these waits, once they are made anew."""
    pairs = zip(problem.patch_points, waits, strict=True)
    first, second = (patch and patch._replace(wait=wait) for patch, wait in pairs)
    return problem._replace(patch_points=(first, second))


def reference_orbits(z: Vector, problem: Problem) -> dict[int, tuple[ReferenceNodes, PatchPoint]]:
    """Return each reference orbit with its patch point, by the number of its end."""
    found = places(z, problem).items()
    return {k: reference_orbit_on(place, _patch_point(problem, k)) for k, place in found}


def exact_patch_points(z: Vector, problem: Problem) -> PatchPoints:
    """Return the patch points that are exact at the phases of `z`, on the problem's dates."""
    found = reference_orbits(z, problem)
    first, second = (found[k][1] if k in found else None for k in (0, 1))
    return first, second


def halfway_back(z: Vector, problem: Problem) -> Vector:
    """Return `z` with each phase that is far from its patch point's own moved halfway to that.

    The Moon puts ripples in a Sun-Earth reference orbit. A phase may then hop between two of them
    for ever, as its patch point is made anew at each; making that halfway damps the cycle.
    """
    xp, first = array_module(z, problem), len(z) - len(problem.parameters.held)
    for k, place in places(z, problem).items():
        change = place.phase - _patch_point(problem, k).phase
        is_own = np.arange(len(z)) == first + k * problem.ends[0].count
        z = xp.where(is_own & (xp.abs(change) > _HOP), z - change / 2, z)
    return z


def are_exact(z: Vector, problem: Problem) -> Flag:
    """Return whether the patch points were made for the phases, dates and masses of `z`."""
    changes = [
        _patch_point(problem, k).changes(place.model, place.time, place.phase, place.mass)
        for k, place in places(z, problem).items()
    ]
    return (abs(array_module(changes).asarray(changes)) < _STALE).all()


@jax.custom_jvp
def _following(local: Array, forces: tuple[Force, ...], place: PyTree) -> Array:
    """Return `local`, with its derivatives in the numbers of the forces."""
    return local


@partial(_following.defjvp, symbolic_zeros=True)
def _following_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (local, _, place), changes = primals, tangents[1]
    if not any(map(is_moving, jax.tree.leaves(changes))):
        return local, np.zeros(local.shape)
    dense = jax.tree.map(lambda x: x if is_moving(x) else np.zeros(x.shape), changes)
    return local, quadratic_slope(*place, dense)


def following_forces(z: Vector, problem: Problem) -> Problem:
    """Return the solved problem, whose patch points have derivatives in the numbers of its forces.

    A reference orbit feels the forces, but the series that stands for it does not read them.
    """
    model, patches = problem.law.model, list(problem.patch_points)
    for k, place in places(z, problem).items() if is_traced(model.forces) else ():
        patch = _patch_point(problem, k)
        local = _following(patch.local, model.forces, frozen((place, patch.wait)))
        patches[k] = patch._replace(local=local)
    return problem._replace(patch_points=(patches[0], patches[1]))
