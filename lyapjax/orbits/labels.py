"""The names of families and of sizes, with their checks. This module does not import JAX."""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from lyapjax.dynamics.flight_times import flight_time
from lyapjax.dynamics.names import SECONDS_A_DAY, body_name, choice, finite, positive, suggestion
from lyapjax.errors import InputError

if TYPE_CHECKING:
    from lyapjax.dynamics.system import System
    from lyapjax.files.schema import SystemKeys

POINTS = ("L1", "L2", "L3", "L4", "L5")
HEMISPHERES = ("north", "south")
# Each family, with the libration points that it may be about. The names but nrho are JPL's.
FAMILIES = {
    "lyapunov": POINTS[:3], "halo": POINTS[:3], "nrho": POINTS[:2],
    "vertical": POINTS, "axial": POINTS, "short": POINTS[3:], "longp": POINTS[3:],
    "butterfly": (), "dragonfly": (), "dro": (), "dpo": (), "lpo": (), "resonant": (),
}  # fmt: skip
BRANCHES = {
    **dict.fromkeys(("halo", "nrho", "axial", "butterfly", "dragonfly"), HEMISPHERES),
    "lpo": ("east", "west"),
}
PLANAR_FAMILIES = ("lyapunov", "short", "longp", "dro", "dpo", "lpo", "resonant")
SIZES = ("jacobi", "energy", "period", "period_days", "z_amplitude_km", "perilune_km")
GIVEN_SIZES = (*SIZES, "resonance")  # A resonance stands for a period.
# The synodic month, and the time in which the real Moon's mean motion is a radian.
_SYNODIC_MONTH_S, _MOON_TIME_S = 29.530589 * SECONDS_A_DAY, 375190.0


def rough_period(value: object, key: str) -> float | str:
    """Return a period, or "auto" if it is to be found from the state."""
    is_auto = isinstance(value, str) and value.strip().lower() == "auto"
    return "auto" if is_auto else flight_time(value, key)


def ratio(value: object, key: str) -> str:
    """Return a resonance as "p:q". JPL writes 3:1 as 31."""
    match = re.fullmatch(r"([1-9])\s*[:/]?\s*([1-9])", str(value).strip())
    if not match:
        problem = "is missing" if value is None else f"{value!r:.60} is not known"
        raise InputError(
            f'{problem}; give the revolutions of the spacecraft and the secondary, as in "3:1"', key
        )
    p, q = map(int, match.groups())
    if (shared := math.gcd(p, q)) > 1:
        raise InputError(f"must be in its lowest terms, {p // shared}:{q // shared}", key)
    return f"{p}:{q}"


def branch(value: object, key: str) -> str:
    """Return the standard spelling of a branch of any family."""
    is_ratio = str(value).strip()[:1].isdigit()
    return ratio(value, key) if is_ratio else choice(value, (*HEMISPHERES, *BRANCHES["lpo"]), key)


def family_keys(
    family: object, point: object, branch: object
) -> tuple[str, str | None, str | None]:
    """Return the family, the libration point and the branch, checked and in standard spelling."""
    family = choice(family, FAMILIES, "family")
    points, branches = FAMILIES[family], BRANCHES.get(family)
    if family in ("butterfly", "dragonfly") and str(point).upper() in ("L2", "2"):
        point = None  # They branch from the L2 halo orbits, and are often named so.
    if not points and point is not None:
        raise InputError(f"{family} orbits are not about a libration point; remove it", "point")
    point = choice(point, points, "point") if points else None
    if family == "resonant":
        return family, point, ratio(branch, "branch")
    if not branches and branch is not None:
        raise InputError(f"{family} orbits have none; remove it", "branch")
    if family == "axial" and branch is None:  # JPL lists only one of the two mirror images.
        branch = "north"
    return family, point, choice(branch, branches, "branch") if branches else None


def size_key(sizes: Mapping[str, object], family: str | None = None) -> str:
    """Return the one key of `sizes` that has a value."""
    given = [key for key, value in sizes.items() if value is not None]
    for key in given:
        if key not in GIVEN_SIZES:
            raise InputError(f"is not a size; {suggestion(key, GIVEN_SIZES)}", key)
    if not given:
        raise InputError(f"no size is given; add one of {', '.join(SIZES)}")
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} both give the size; keep one", given[-1])
    if given == ["z_amplitude_km"] and family in PLANAR_FAMILIES:
        raise InputError(f"{family} orbits are planar; give jacobi or period instead", given[0])
    return given[0]


def size_value(value: object, key: str) -> float:
    return finite(value, key) if key in ("jacobi", "energy") else positive(value, key)


def resonance(value: object, key: str) -> str:
    """Return a synodic resonance as "p:q", which is p revolutions in q synodic months."""
    match = re.fullmatch(r"([1-9]\d{0,2})\s*[:/]\s*([1-9]\d{0,2})", str(value).strip())
    if not match:
        problem = f'must be the revolutions and the synodic months, as in "9:2"; got {value!r:.60}'
        raise InputError(problem, key)
    return ":".join(match.groups())


def resonant_period(value: object, system: "System | SystemKeys", key: str = "resonance") -> float:
    """Return the period of the CR3BP orbit that has this synodic resonance with the real Moon."""
    revolutions, months = map(int, resonance(value, key).split(":"))
    if body_name(system, "secondary") != "Moon":
        raise InputError("counts synodic months, so it needs the earth-moon system", key)
    return months / revolutions * _SYNODIC_MONTH_S / _MOON_TIME_S
