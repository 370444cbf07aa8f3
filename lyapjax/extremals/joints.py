"""Where a flight in the ephemeris joins the stays on its periodic ends. Pure."""

from lyapjax.compiling.arrays import Flag, Scalar, Vector, array_module
from lyapjax.extremals.arcs import TIME
from lyapjax.extremals.problem import Joints, Problem, split
from lyapjax.models.ephemeris import Ephemeris
from lyapjax.models.model import Model
from lyapjax.orbits.end import End
from lyapjax.orbits.periodic_end import PeriodicEnd
from lyapjax.orbits.stays import Joint, Stay, stay_on

# In turns and in time. A joint's error goes with the cube of this, and its slope's with the square.
_STALE = 1e-5


def blank_joints(model: Model, ends: tuple[End, End]) -> Joints:
    """For each end that has a stay in this model, a joint that lies on the orbit itself."""
    is_dated = isinstance(model, Ephemeris)
    first, second = (Joint() if is_dated and isinstance(end, PeriodicEnd) else None for end in ends)
    return first, second


def _places(z: Vector, problem: Problem) -> dict[int, tuple[Scalar, Scalar]]:
    """The time and the phase of each joint, by the number of its end."""
    (nodes, parameters), xp = split(z), array_module(z, problem)
    times = 0.0, xp.where(problem.free_time, nodes[-1, TIME], problem.time)
    return {k: (times[k], parameters[-k]) for k in (0, 1) if problem.joints[k] is not None}


def stays(z: Vector, problem: Problem) -> dict[int, tuple[Stay, Joint]]:
    """By the number of their end."""
    model = problem.law.model
    return {
        k: stay_on(problem.ends[k], model, time, phase, 2.0 * k - 1, problem.joints[k])  # type: ignore[arg-type]
        for k, (time, phase) in _places(z, problem).items()
    }


def exact_joints(z: Vector, problem: Problem) -> Joints:
    """Those that are exact at the phases of `z`, on the problem's dates."""
    found = stays(z, problem)
    first, second = (found[k][1] if k in found else None for k in (0, 1))
    return first, second


def are_exact(z: Vector, problem: Problem) -> Flag:
    """Whether the flight is still where its joints were made."""
    changes = [
        problem.joints[k].changes(problem.law.model, *place)  # type: ignore[union-attr]
        for k, place in _places(z, problem).items()
    ]
    return (abs(array_module(changes).asarray(changes)) < _STALE).all()
