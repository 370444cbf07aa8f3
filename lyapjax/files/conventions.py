"""What all trajectory files have: centres, frames, objects and samples.

This module does not import JAX.
"""

import re
from collections.abc import Collection, Iterable
from functools import partial
from typing import TypeVar

import numpy as np

from lyapjax.dynamics import planetary
from lyapjax.dynamics.tabulated import Seconds, Segment, StatesKm, interpolate
from lyapjax.errors import InputError

Key = TypeVar("Key")
Wanted = str | int | None  # An object's name or number.

DEGREE = 7  # Of Hermite's polynomials, in files that we write and in those that name none.

_CENTRES = {
    planetary.EARTH: "EARTH",
    planetary.MOON: "MOON LUNA",
    planetary.SUN: "SUN",
    planetary.BARYCENTRE: "EARTHBARYCENTER EARTHMOONBARYCENTER EMB",
    planetary.SOLAR_BARYCENTRE: "SOLARSYSTEMBARYCENTER SSB",
}
# EME2000 is 0.02″ from the ICRF. Like SPICE, most writers make no difference between them.
_EQUATORIAL = "ICRF ICRF1 ICRF2 ICRF3 GCRF EME2000 J2000 J20000 MJ2000EQ ICRFJ20000"
_ECLIPTIC = "ECLIPJ2000 ECLIPTICJ2000 ECLIPTICOFJ20000 MJ2000EC"
_OBLIQUITY = np.radians(84381.448 / 3600)


def _plain(name: object) -> str:
    return re.sub(r"[\s_./-]+", "", str(name).upper()).replace("CENTRE", "CENTER")


def centre_number(name: str | int, called: str = "") -> int:
    """Return the NAIF number of a supported centre, from its name or its number."""
    for number, spellings in _CENTRES.items():
        if _plain(name) in spellings.split() or str(name) == str(number):
            return number
    raise InputError(
        f"has the centre {called or name!s:.60}, which is not supported; give states about the "
        "Earth, the Moon, the Sun, or the Earth-Moon or solar system barycentre"
    )


def to_icrf(frame: str) -> np.ndarray:
    """Return the matrix R such that `states @ R` converts states in this frame to ICRF axes."""
    if _plain(frame) in _EQUATORIAL.split():
        return np.eye(6)
    if _plain(frame) in _ECLIPTIC.split():
        cos, sin = np.cos(_OBLIQUITY), np.sin(_OBLIQUITY)
        return np.kron(np.eye(2), [[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
    raise InputError(
        f"has the frame {frame:.60}, which is not supported; give states in the ICRF, GCRF, "
        "EME2000 or the ecliptic of J2000"
    )


def chosen(objects: dict[Key, tuple[str, Iterable[object]]], wanted: Wanted) -> Key:
    """Return the key of the wanted object, or of the only one if none is named.

    `objects` has each one's description, and the names and numbers that it answers to.
    """

    def spelt(name: object) -> str:
        return " ".join(str(name).upper().replace("_", " ").split())

    found: Collection[Key] = [
        key
        for key, (_, aliases) in objects.items()
        if wanted is None or spelt(wanted) in map(spelt, aliases)
    ]
    if len(found) == 1:
        return next(iter(found))
    listed = ", ".join(text for text, _ in list(objects.values())[:40]) + ", …" * (
        len(objects) > 40
    )
    if wanted is None:
        raise InputError(f"holds several objects: {listed}; name one with 'object'")
    problem = "names several objects" if found else "is not in the file"
    raise InputError(f"{wanted!r:.60} {problem}, which holds {listed}", "object")


def sampled(
    centre: int, times: Seconds, states: StatesKm, is_hermite: bool = True, degree: int = DEGREE
) -> list[Segment]:
    """Return the segments that interpolate these samples.

    Two states at one time mark an impulse, and a segment ends there.
    """
    if not np.isfinite(states).all():
        raise InputError("has a state that is not finite")
    if (back := np.flatnonzero(np.diff(times) < 0)).size:
        raise InputError(f"has times out of order, at state {back[0] + 2} of a segment")
    cuts = np.flatnonzero(np.diff(times) == 0) + 1
    return [
        Segment(centre, at[0], at[-1], partial(interpolate, at, own, is_hermite, degree), at)
        for at, own in zip(np.split(times, cuts), np.split(states, cuts), strict=True)
        if len(at) > 1
    ]


def as_name(text: str, most: int) -> str:
    """Return a user's text as one line of plain ASCII, which no reader can take for syntax."""
    return (
        " ".join(re.sub(r"[^\w .,+()-]", " ", text, flags=re.ASCII).split())[:most].strip()
        or "UNKNOWN"
    )
