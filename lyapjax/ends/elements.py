"""Which elements of a Keplerian end are free, and the angles that a state has."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.arrays import Array, Scalar, Vector, array_module
from lyapjax.dynamics.conics import ANGLES

ATTITUDE = "attitude"  # Three parameters, for an orbit that may lie any way.
_NODE, _ARGUMENT, _ANOMALY = ANGLES[1:]


class Freedom(NamedTuple):
    """The element that each free parameter sets, and what is special about the orbit.

    `ranged` has the keys that are ranges. On a circular or an equatorial orbit, some of those may
    have no parameter of their own. `tied` pairs each with the element whose parameter it shares, or
    with None if it stays in the middle of its range. The orbit `is_open` if its anomaly is free and
    it may leave its body's reach, as a hyperbola does.
    """

    elements: tuple[str, ...]
    is_circular: bool
    is_equatorial: bool
    ranged: tuple[str, ...]
    is_open: bool = False
    tied: tuple[tuple[str, str | None], ...] = ()


def freedom(
    left_out: Collection[str], ranged: Collection[str], is_circular: bool, is_equatorial: bool
) -> Freedom:
    """Return the free elements, from the angles that the user left out and the keys with a range.

    On a circular or an equatorial orbit, two or three angles move the state alike. Only one of them
    is then free. Any other stays at 0 or in the middle of its range, or moves with the first.
    """
    free = set(left_out)
    if is_circular and free & {_ARGUMENT, _ANOMALY}:
        free = free - {_ANOMALY} | {_ARGUMENT if _ARGUMENT not in ranged else _ANOMALY}
    alike = [_ARGUMENT, *[_ANOMALY] * is_circular, *[_NODE] * is_equatorial]
    if is_equatorial and free & set(alike[:-1]):
        free -= {_NODE}
    angles = [key for key in ANGLES if key in free]
    if angles[:3] == list(ANGLES[:3]):
        angles[:3] = [ATTITUDE] * 3
    bounded = [key for key in alike if key in ranged]
    leader = None if free & set(alike) or not bounded else bounded[0]
    tied = {key: leader for key in bounded if key != leader}
    own = (key for key in ranged if key not in tied)
    return Freedom(
        (*angles, *own), is_circular, is_equatorial, tuple(ranged), tied=(*tied.items(),)
    )


def within(bounds: Vector, parameter: Scalar) -> Array:
    """Return low + (high − low)·(1 − cos πθ)/2, which keeps within its bounds for any parameter θ.

    A bound is then a minimum in θ if the cost's slope presses against it, and a maximum if not.
    """
    share = (1 - array_module(parameter).cos(np.pi * parameter)) / 2
    return bounds[0] + (bounds[1] - bounds[0]) * share


def angles_of(
    position: np.ndarray,
    velocity: np.ndarray,
    gm: float,
    given: Mapping[str, float],
    is_circular: bool,
) -> dict[str, float]:
    """Return the four angular elements of an inertial state, in degrees.

    One that is undefined on an equatorial orbit, or on one that `is_circular`, keeps its `given`
    value, or is 0.
    """
    pole = np.cross(position, velocity)
    apse = np.cross(velocity, pole) / gm - position / np.linalg.norm(position)

    def between(first: np.ndarray, second: np.ndarray) -> float:
        sine = np.cross(first, second) @ pole / np.linalg.norm(pole)
        return float(np.degrees(np.arctan2(sine, first @ second)))

    inclination = float(np.degrees(np.arctan2(np.hypot(*pole[:2]), pole[2])))
    is_equatorial, sense = abs(inclination - 90) > 90 - 1e-6, np.sign(pole[2])
    node = 0.0 if is_equatorial else float(np.degrees(np.arctan2(pole[0], -pole[1])))
    line = np.array([np.cos(np.radians(node)), np.sin(np.radians(node)), 0])
    latitude, anomaly = between(line, position), between(apse, position)
    if is_circular:
        others = given.get(_ARGUMENT, 0.0) + is_equatorial * sense * given.get(_NODE, 0.0)
        anomaly = given.get(_ANOMALY, latitude - others)
    argument = latitude - anomaly
    if is_equatorial:
        node = given.get(_NODE, sense * (argument - given.get(_ARGUMENT, argument)))
        argument -= sense * node
    found = (round(angle, 9) % 360 for angle in (inclination, node, argument, anomaly))
    return dict(zip(ANGLES, found, strict=True)) | dict(given)
