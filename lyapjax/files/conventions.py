"""What the readers and writers of trajectory files share: centres, frames and objects' names.

This module does not import JAX.
"""

import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from lyapjax.dynamics import planetary
from lyapjax.errors import InputError

Key = TypeVar("Key")
Wanted = str | int | None  # An object's name or number.

DEGREE = 7  # The degree of the interpolating polynomials in the files that we write.

_CENTRES = {
    planetary.EARTH: "EARTH",
    planetary.MOON: "MOON LUNA",
    planetary.SUN: "SUN",
    planetary.BARYCENTRE: "EARTHBARYCENTER EARTHMOONBARYCENTER EMB",
    planetary.SOLAR_BARYCENTRE: "SOLARSYSTEMBARYCENTER SSB",
}
# EME2000 is 0.02″ from the ICRF. Like SPICE, most writers make no difference between them.
_EQUATORIAL = (
    "ICRF ICRF1 ICRF2 ICRF3 ICRS GCRF GCRS EME2000 EMEJ2000 J2000 J20000 MJ2000EQ ICRFJ20000"
)
_ECLIPTIC = "ECLIPJ2000 ECLIPTICJ2000 ECLIPTICOFJ20000 MJ2000EC"
_OBLIQUITY = np.radians(84381.448 / 3600)


@contextmanager
def at_line(number: int, key: str = "") -> Iterator[None]:
    """Give an input error the number of the file's line, and the key on that line."""
    try:
        yield
    except InputError as error:
        place = ": ".join(filter(None, (f"line {number}", key)))
        raise InputError(f"{place}: {error.problem}", error.key) from None


def _plain(name: object) -> str:
    return re.sub(r"[\s_./-]+", "", str(name).upper()).replace("CENTRE", "CENTER")


def centre_number(name: str | int, called: str = "") -> int:
    """Return the NAIF number of a supported centre, from its name or its number."""
    for number, spellings in _CENTRES.items():
        # ANISE and Nyx name a centre by its frame, as in "Moon J2000".
        if _plain(name).removesuffix("J2000") in spellings.split() or str(name) == str(number):
            return number
    raise InputError(
        f"has the centre {called or name!s:.60}, which is not supported; give states about the "
        "Earth, the Moon, the Sun, or the Earth-Moon or solar system barycentre"
    )


def to_icrf(frame: str) -> np.ndarray:
    """Return the matrix R such that `states @ R` converts states in this frame to ICRF axes."""
    axes = re.sub("^(EARTH|MOON|LUNA|SUN)(?=.)", "", _plain(frame))
    if axes in _EQUATORIAL.split():
        return np.eye(6)
    if axes in _ECLIPTIC.split():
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


def as_name(text: str, most: int) -> str:
    """Return a user's text as one line of plain ASCII, which no reader can take for syntax."""
    return (
        " ".join(re.sub(r"[^\w .,+()-]", " ", text, flags=re.ASCII).split())[:most].strip()
        or "UNKNOWN"
    )
