"""Names, constants and limits, with the checks that mission files and Python calls share.

Nothing here imports JAX, so that `lyapjax check` answers at once.
"""

import difflib
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from lyapjax.errors import InputError

if TYPE_CHECKING:
    from lyapjax.dynamics.system import System
    from lyapjax.files.schema import SystemKeys

Record: TypeAlias = dict[str, Any]  # Plain data, as a JSON or YAML file holds it.

STANDARD_GRAVITY = 9.80665
SECONDS_A_DAY = 86400.0
AU_KM = 149597870.7
FASTEST_KM_S = 75.0  # Nothing that is bound to the Sun passes the Earth faster.

# Mass ratios and units are those of JPL's Three-Body Periodic Orbit Catalog (rounded for
# Europa and Enceladus). Radii are mean radii, but the Earth's is equatorial.
SYSTEM_KEYS = ("mu", "length_km", "time_s", "primary_radius_km", "secondary_radius_km")
SYSTEMS = {
    "earth-moon": (1.215058560962404e-2, 389703.264829278, 382981.289129055, 6378.0, 1737.1),
    "sun-earth": (3.0542e-6, 149597870.7, 5022635.34820215, 695700.0, 6378.0),
    "sun-mars": (3.227154996101724e-7, 208321281.703548, 8253621.92588451, 695700.0, 3389.5),
    "saturn-titan": (2.366393158331484e-4, 1195677.15191758, 212238.272684231, 58232.0, 2574.7),
    "mars-phobos": (1.611081404409632e-8, 9468.25503898377, 4451.83899462989, 3389.5, 11.1),
    "jupiter-europa": (2.52801752854e-5, 668519.0, 48562.0, 69911.0, 1560.8),
    "saturn-enceladus": (1.901109735892602e-7, 238529.0, 18913.0, 58232.0, 252.1),
}

BODIES = ("primary", "secondary")
COORDINATES = ("x", "y", "z", "vx", "vy", "vz")
CENTERS = ("earth", "moon")
METHODS = ("auto", "staged")
SWEEP_STARTS = ("neighbour", "front", "search")
SIDES = ("+x", "-x", "+y", "-y", "+z", "-z")

NEEDS_DATE = "needs a date; add model: {kind: ephemeris, epoch: 2028-01-12}, say"

NO_PHASE_ON_A_DATE = (
    "has no meaning on a date, where the orbit does not repeat; "
    "remove it, or name the object's trajectory file instead"
)

IMPULSIVE = "impulsive"
IMPULSES_IGNORE_SHADOW = "is for an electric engine, and not for impulses; remove it"

LEAST_MU = 1e-15  # For orbits. Below it, the rounding of x = 1 is too coarse beside the secondary.
MAX_POINTS = 1_000_000
MAX_CROSSINGS = 1000
MAX_EFFORT = 100.0
REFLECTIVITY = 1.3

_SYNONYMS = {
    "1": "L1", "2": "L2", "3": "L3", "4": "L4", "5": "L5",
    "e": "east", "eastern": "east", "w": "west", "western": "west",
    "shortperiod": "short", "long": "longp", "longperiod": "longp",
    "distantprograde": "dpo", "lowprograde": "lpo",
    "n": "north", "northern": "north", "s": "south", "southern": "south",
    "neighbor": "neighbour", "distantretrograde": "dro", "x": "+x", "y": "+y", "z": "+z",
}  # fmt: skip


def choice(value: object, options: Collection[str], key: str) -> str:
    """Return the option that `value` spells, whatever its case and separators."""

    def plain(text: object) -> str:
        text = str(text).strip().lower().replace("−", "-")
        return text[:1] + re.sub(r"[\s_/–—-]", "", text[1:])

    spellings = {plain(option): option for option in options}
    spellings |= {word: option for word, option in _SYNONYMS.items() if option in options}
    if plain(value) in spellings:
        return spellings[plain(value)]
    problem = "is missing" if value is None else f"{value!r:.60} is not known"
    raise InputError(f"{problem}; {suggestion(str(value), options)}", key)


def suggestion(word: str, options: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(options), n=1)
    listed = f"use one of {', '.join(options)}"
    return f"did you mean '{close[0]}'? Otherwise {listed}" if close else listed


def duration(seconds: float) -> str:
    """Return a length of time in days, hours or seconds."""
    units = ("days", SECONDS_A_DAY), ("h", 3600.0)
    unit, size = next((pair for pair in units if seconds >= pair[1]), ("s", 1.0))
    return f"{seconds / size:.4g} {unit}"


def finite(value: object, key: str) -> float:
    """Return `value` as a finite float. Text and booleans do not count as numbers."""
    scalar = value.item() if hasattr(value, "item") and getattr(value, "shape", 0) == () else value
    if isinstance(scalar, bool) or not isinstance(scalar, int | float):
        raise InputError(f"must be a number, got {value!r:.60}", key)
    if not abs(scalar) < 1e300:
        raise InputError(f"must be a finite number, got {scalar!r:.60}", key)
    return float(scalar)


def positive(value: object, key: str) -> float:
    number = finite(value, key)
    if number <= 0:
        raise InputError(f"must be greater than 0, got {number:g}", key)
    return number


def thrust(value: object, key: str) -> float | str:
    """Return a thrust, or the word for impulses."""
    if isinstance(value, str) and value.strip().lower() == IMPULSIVE:
        return IMPULSIVE
    if isinstance(value, str):
        raise InputError(f"must be a number, or '{IMPULSIVE}'; got {value!r:.60}", key)
    return positive(value, key)


def expect_no_route(has_route: bool, has_vias: bool) -> None:
    """Raise `InputError` if a mission with impulses or vias asks for a route along manifolds."""
    if has_route:
        kind = "a via" if has_vias else "impulses"
        raise InputError(f"is for one low-thrust leg, and not for {kind}; remove it", "route")


def whole(value: object, key: str, least: int, most: int) -> int:
    number = finite(value, key)
    if number != int(number) or not least <= number <= most:
        raise InputError(f"must be a whole number from {least} to {most}, got {number:g}", key)
    return int(number)


def mass_ratio(value: object, key: str) -> float:
    mu = finite(value, key)
    if not 0 < mu <= 0.5:
        raise InputError(f"must be above 0 and at most 0.5 (the smaller mass), got {mu:g}", key)
    return mu


def zero_or_more(value: object, key: str, zero: str) -> float:
    number = finite(value, key)
    if number < 0:
        raise InputError(f"must be 0 ({zero}) or more, got {number:g}", key)
    return number


def radius(value: object, key: str) -> float:
    return zero_or_more(value, key, "a point mass")


def area(value: object, key: str) -> float:
    return zero_or_more(value, key, "no light pressure")


def days(value: object, key: str) -> float:
    return zero_or_more(value, key, "none")


def duty_cycle(value: object, key: str) -> float:
    share = finite(value, key)
    if not 0 < share <= 1:
        raise InputError(f"must be above 0 and at most 1, as 0.9 is for 90%; got {share:g}", key)
    return share


def reflectivity(value: object, key: str) -> float:
    number = finite(value, key)
    if not 0.8 <= number <= 2.2:
        meaning = "it is Cr, which is 1 for a black surface and 2 for a mirror"
        raise InputError(f"must be near 1 to 2, got {number:g}; {meaning}", key)
    return number


def flag(value: object, key: str) -> bool:
    is_one = getattr(value, "size", None) == 1 and hasattr(value, "item")
    if not isinstance(value.item() if is_one else value, bool):  # type: ignore[attr-defined]
        raise InputError(f"must be true or false, got {value!r:.60}", key)
    return bool(value)


def crossing_counts(value: object, key: str) -> tuple[int, int]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"must be two counts, such as [1, 1], got {value!r:.60}", key)
    return whole(value[0], key, 1, MAX_CROSSINGS), whole(value[1], key, 1, MAX_CROSSINGS)


def body_name(system: "System | SystemKeys | Record", body: str) -> str:
    """Return the name of the "primary" or the "secondary", or else that word with a capital.

    A system has the names of a known one if its constants are nearly that one's, as they differ a
    little from paper to paper. A point mass may have any name.
    """
    own = system if isinstance(system, dict) else vars(system)
    for name, known in SYSTEMS.items() if body in BODIES else ():
        ratios = [float(own[key]) / value for key, value in zip(SYSTEM_KEYS, known, strict=True)]
        has_radii = all(ratio == 0 or abs(ratio - 1) < 0.01 for ratio in ratios[3:])
        if has_radii and all(abs(ratio - 1) < 0.05 for ratio in ratios[:3]):
            return name.split("-")[BODIES.index(body)].title()
    return body.title()


def the_body(system: "System | SystemKeys | Record", body: str) -> str:
    """Return a body as a sentence names it, such as "the Moon", "Titan" or "the secondary"."""
    name = body_name(system, body)
    if name.lower() in BODIES:
        return f"the {body}"
    return f"the {name}" if name in ("Sun", "Earth", "Moon") else name


def role_and_name(system: "System | SystemKeys", body: str) -> str:
    """Return a body as an error names it, such as "the secondary, the Moon"."""
    name = the_body(system, body)
    return name if name.lower() == f"the {body}" else f"the {body}, {name}"


def check_state_km(state_km: Sequence[float], length_km: float, key: str) -> None:
    """Refuse a state about the Earth or the Moon that is plainly in metres."""
    distance, speed = math.hypot(*state_km[:3]), math.hypot(*state_km[3:])
    if speed > FASTEST_KM_S or distance > 50 * length_km:
        problem = f"lies {distance:.4g} km away, and moves at {speed:.4g} km/s"
        raise InputError(f"{problem}; give it in km and km/s, and not in metres", key)


def check_position(position: Sequence[float], system: "System | SystemKeys", key: str) -> None:
    """Refuse a position within either body of `system`, at a point mass, or plainly in km."""
    if (reach := math.hypot(*position[:3])) > 1000:
        problem = f"lies {reach:.4g} times the bodies' distance away; states are nondimensional"
        raise InputError(f"{problem}, not in km", key)
    for body, x, radius_km in (
        ("primary", -system.mu, system.primary_radius_km),
        ("secondary", 1 - system.mu, system.secondary_radius_km),
    ):
        distance_km = math.dist(position[:3], (x, 0, 0)) * system.length_km
        if distance_km <= max(radius_km, 1e-9 * system.length_km):
            raise InputError(
                f"lies inside {role_and_name(system, body)}, {distance_km:.5g} km from its centre "
                f"(radius {radius_km:g} km); states are nondimensional, from the barycentre",
                key,
            )


def is_solar(system: "System | SystemKeys") -> bool:
    """Return True for the Sun-Earth system and False for the Earth-Moon one. Refuse any other."""
    for name in ("earth-moon", "sun-earth"):
        pairs = zip(SYSTEM_KEYS[:3], SYSTEMS[name], strict=False)
        if all(abs(getattr(system, key) / known - 1) < 0.05 for key, known in pairs):
            return name == "sun-earth"
    problem = "must be earth-moon or sun-earth for the ephemeris model"
    raise InputError(f"{problem}, or have constants within 5% of theirs", "system")


def route_side(value: object, key: str) -> str:
    """Return a side of the section x = 1 − μ."""
    return choice(value, SIDES[2:], key)


def effort(value: object, key: str) -> float:
    number = positive(value, key)
    if number > MAX_EFFORT:
        raise InputError(f"is {number:g}, and the limit is {MAX_EFFORT:g}; 1 is the usual", key)
    return number


def altitude(value: object, key: str) -> float:
    return zero_or_more(value, key, "the surface")


def by_body(value: object, key: str) -> dict[str, object]:
    """Return a value by body, from one value for both or from {primary: ..., secondary: ...}."""
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(BODIES, value)
    for body in value:
        if body not in BODIES:
            raise InputError(f"is not a key; {suggestion(str(body), BODIES)}", f"{key}.{body}")
    return {body: own for body, own in value.items() if own is not None}


def altitudes(value: object, key: str = "least_altitude_km") -> dict[str, float]:
    """Return the altitude limit of each body that has one."""
    return {
        body: altitude(own, f"{key}.{body}" if isinstance(value, Mapping) else key)
        for body, own in by_body(value, key).items()
    }
