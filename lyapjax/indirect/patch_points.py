"""The patch points, where a flight on a date joins the reference orbits of its ends. Pure."""

from lyapjax.compiling.arrays import Flag, Scalar, Vector, array_module
from lyapjax.dynamics.model import Model
from lyapjax.ends.end import End
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import PatchPoint, ReferenceOrbit, reference_orbit_on
from lyapjax.indirect.arcs import TIME
from lyapjax.indirect.problem import PatchPoints, Problem

# In phase and in time. A patch point's error goes as the cube of this, its slope's as the square.
_STALE = 1e-5


def blank_patch_points(model: Model, ends: tuple[End, End]) -> PatchPoints:
    """Return a patch point on the periodic orbit itself, for each end that needs one."""
    first, second = (
        PatchPoint() if model.is_dated and isinstance(end, PeriodicEnd) else None for end in ends
    )
    return first, second


def _places(z: Vector, problem: Problem) -> dict[int, tuple[Scalar, Scalar]]:
    """Return the time and the phase of each patch point, by the number of its end."""
    (nodes, parameters), xp = problem.split(z), array_module(z, problem)
    times = problem.start_time, xp.where(problem.free_time, nodes[-1, TIME], problem.final_time)
    sides = (k for k in (0, 1) if problem.patch_points[k] is not None)
    return {k: (times[k], parameters[k * problem.ends[0].count]) for k in sides}


def reference_orbits(z: Vector, problem: Problem) -> dict[int, tuple[ReferenceOrbit, PatchPoint]]:
    """Return each reference orbit with its patch point, by the number of its end."""
    model, patches = problem.law.model, problem.patch_points
    return {
        k: reference_orbit_on(problem.ends[k], model, time, phase, 2.0 * k - 1, patches[k])  # type: ignore[arg-type]
        for k, (time, phase) in _places(z, problem).items()
    }


def exact_patch_points(z: Vector, problem: Problem) -> PatchPoints:
    """Return the patch points that are exact at the phases of `z`, on the problem's dates."""
    found = reference_orbits(z, problem)
    first, second = (found[k][1] if k in found else None for k in (0, 1))
    return first, second


def are_exact(z: Vector, problem: Problem) -> Flag:
    """Return whether the flight still has the phases and dates for which they were made."""
    changes = [
        problem.patch_points[k].changes(problem.law.model, *place)  # type: ignore[union-attr]
        for k, place in _places(z, problem).items()
    ]
    return (abs(array_module(changes).asarray(changes)) < _STALE).all()
