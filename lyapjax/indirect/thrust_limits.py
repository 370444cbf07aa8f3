"""Giving a solved problem other forced coasts and shadows, for a continuation. Pure."""

from lyapjax.compiling.arrays import Scalar, frozen
from lyapjax.indirect.problem import Problem
from lyapjax.propulsion.coast import Coast

NO_SHADOW = 10.0  # A blur that takes under a thousandth of the thrust.


def with_limits(
    start: Problem, target: Problem, coast: Coast | None, blur: Scalar | None
) -> tuple[Problem, Problem]:
    """Return the start, and the target with this `coast` and `blur`, as trees of one form.

    A coast that the start lacks grows from zero length. A shadow that it lacks starts so blurred
    that it takes next to no thrust.
    """
    if blur is not None and start.law.blur is None:
        start = start.with_law(blur=NO_SHADOW)
    if start.coast is not None or coast is not None:
        start = start._replace(coast=frozen((start.coast or Coast()).leading_to(coast or Coast())))
        coast = (coast or Coast()).leading_to(start.coast or Coast())
    return start, target.with_law(blur=blur)._replace(coast=coast)
