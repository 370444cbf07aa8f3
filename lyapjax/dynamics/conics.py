"""The checks of a Keplerian end, which mission files and Python calls share.

This module does not import JAX.
"""

import math
from typing import TYPE_CHECKING, TypeVar

from lyapjax.dynamics import names
from lyapjax.dynamics.ranges import bounds_of
from lyapjax.errors import InputError

if TYPE_CHECKING:
    from lyapjax.dynamics.system import System
    from lyapjax.files.schema import SystemKeys

Value = TypeVar("Value")

_REACHES = {"primary": 4.0, "secondary": 2.0}  # In the bodies' distance, and in Hill radii.


def inclination(value: object, key: str) -> float:
    degrees = names.finite(value, key)
    if not 0 <= degrees <= 180:
        raise InputError(f"must be from 0 to 180 degrees, got {degrees:g}", key)
    return degrees


ANGLE_CHECKS = {
    "inclination_deg": inclination,
    **dict.fromkeys(("node_deg", "argument_deg", "anomaly_deg"), names.finite),
}
ANGLES = tuple(ANGLE_CHECKS)
ELEMENT_CHECKS = {
    **dict.fromkeys(("periapsis_km", "apoapsis_km"), names.positive),
    "c3_km2_s2": names.finite,
    **ANGLE_CHECKS,
}

AXES = ("frame", "icrf", "equator")


def real_body(is_solar: bool, about: str) -> str:
    """Return the name in the ephemeris of the "primary" or the "secondary"."""
    return (("sun", "earth") if is_solar else names.CENTERS)[names.BODIES.index(about)]


def check_axes(axes: str, about: str, is_solar: bool | None, key: str = "axes") -> None:
    """Raise `InputError` unless a model has these axes. Off a date, `is_solar` is None."""
    if axes != "frame" and is_solar is None:
        raise InputError(names.NEEDS_DATE, key)
    if axes == "equator" and real_body(bool(is_solar), about) == "sun":
        raise InputError("can be equator only about the Earth or the Moon; use icrf or frame", key)


def reference_plane(system: names.Record, about: str, axes: str | None) -> str:
    """Return in words the plane and the direction from which an orbit's angles are measured."""
    primary, secondary = (names.the_body(system, body) for body in names.BODIES)
    if axes == "icrf":
        return "the ICRF's equator; the node is from its x axis"
    if axes != "equator":
        plane = f"the plane of {secondary}'s orbit about {primary}, and not an equator"
        return f"{plane}; the node is from the line toward {secondary}"
    if real_body(system["mu"] < 1e-3, about) == "earth":
        return "the Earth's true equator of date; the node is from the equinox"
    return "the Moon's equator of date; the node is from where that rises through the ICRF's"


def given_node(node_deg: Value | None, raan_deg: Value | None) -> Value | None:
    """Return the longitude of the ascending node, from either of its two spellings."""
    if node_deg is not None and raan_deg is not None:
        raise InputError("is another spelling of node_deg; keep one", "raan_deg")
    return raan_deg if node_deg is None else node_deg


def body(value: object, system: "System | SystemKeys | None", key: str) -> str:
    """Return "primary" or "secondary", from that word or the body's name in a named system."""
    constants = tuple(getattr(system, name, None) for name in names.SYSTEM_KEYS)
    named = [name.split("-") for name, known in names.SYSTEMS.items() if known == constants]
    options = [*names.BODIES, *(named[0] if named else ())]
    return names.BODIES[options.index(names.choice(value, options, key)) % 2]


def reach_km(system: "System | SystemKeys", about: str) -> float:
    """Return the greatest distance from a body at which an orbit about it has a meaning. Pure."""
    scale = 1.0 if about == "primary" else (system.mu / 3) ** (1 / 3)
    return _REACHES[about] * scale * system.length_km  # type: ignore[return-value]


def gm_km3_s2(system: "System | SystemKeys", about: str) -> float:
    """Return the GM of a body, as the system's mass ratio and units imply it."""
    share = 1 - system.mu if about == "primary" else system.mu
    return share * system.length_km**3 / system.time_s**2  # type: ignore[return-value]


def expect_one_size(apoapsis_km: object, c3_km2_s2: object, prefix: str = "") -> None:
    """Raise `InputError` unless exactly one of the apoapsis and the C3 is given."""
    if apoapsis_km is None and c3_km2_s2 is None:
        raise InputError("is missing; add it, or c3_km2_s2", f"{prefix}apoapsis_km")
    if apoapsis_km is not None and c3_km2_s2 is not None:
        raise InputError("apoapsis_km gives the energy as well; keep one", f"{prefix}c3_km2_s2")


def _check_apoapsis(system: "System | SystemKeys", about: str, keys: names.Record) -> None:
    lows, highs = bounds_of(keys["periapsis_km"]), bounds_of(keys["apoapsis_km"])
    # Where the two ranges overlap the apses may swap, which would turn these angles half round.
    is_turned = bool(keys.keys() & {"argument_deg", "anomaly_deg"})
    for low_km, high_km in (*zip(lows, highs, strict=True), *[(lows[1], highs[0])] * is_turned):
        if high_km < low_km:
            problem = f"is {high_km:g} km, below the periapsis at {low_km:g} km"
            remedy = "both are from the centre, and are equal in a circle"
            raise InputError(f"{problem}; {remedy}", "apoapsis_km")
    if highs[1] > (reach := reach_km(system, about)):
        limit = f"the limit about {names.the_body(system, about)} is {reach:.0f} km"
        problem = f"is {highs[1]:g} km, far outside the {about}'s reach; {limit}"
        remedy = "Check the unit and the body, or give c3_km2_s2 or a state"
        raise InputError(f"{problem}. {remedy}", "apoapsis_km")


def _check_c3(system: "System | SystemKeys", about: str, keys: names.Record) -> None:
    gm, reach = gm_km3_s2(system, about), reach_km(system, about)
    (_, periapsis), (low, high) = bounds_of(keys["periapsis_km"]), bounds_of(keys["c3_km2_s2"])
    if periapsis > reach:
        problem = f"is {periapsis:g} km, far outside the {about}'s reach of {reach:.0f} km"
        raise InputError(f"{problem}; check the unit and the body", "periapsis_km")
    if low <= -gm / periapsis:
        circle = f"a circle at that periapsis has {-gm / periapsis:.6g} km²/s²"
        raise InputError(f"is {low:g}, but {circle}, and no orbit has less", "c3_km2_s2")
    if high > names.FASTEST_KM_S**2:
        raise InputError(f"is {high:g}; check that it is in km²/s²", "c3_km2_s2")
    first, last = bounds_of(keys.get("anomaly_deg", 0.0))
    has_apoapsis = (first - 180) // 360 != (last - 180) // 360
    cosine = -1.0 if has_apoapsis else min(math.cos(math.radians(x)) for x in (first, last))
    if 1 + (eccentricity := 1 + periapsis * high / gm) * cosine <= 0:
        limit = f"{math.degrees(math.acos(-1 / eccentricity)):.4g}°"
        raise InputError(f"must lie between the asymptotes, at ±{limit}", "anomaly_deg")


def check_shape(
    system: "System | SystemKeys", about: str, keys: names.Record, prefix: str = ""
) -> None:
    """Raise `InputError` unless all the orbits that these `keys` allow exist, above the body.

    The error names its key after `prefix`.
    """
    radius, name = getattr(system, f"{about}_radius_km"), names.role_and_name(system, about)
    expect_one_size(keys.get("apoapsis_km"), keys.get("c3_km2_s2"), prefix)
    try:
        for key in (key for key in ("periapsis_km", "apoapsis_km") if key in keys):
            if (km := bounds_of(keys[key])[0]) <= radius:
                problem = f"lies inside {name} (radius {radius:g} km), as it is from the centre"
                remedy = f"for an altitude of {km:g} km, give {radius + km:g}"
                raise InputError(f"{problem}; {remedy}", key)
        (_check_apoapsis if "apoapsis_km" in keys else _check_c3)(system, about, keys)
    except InputError as error:
        raise InputError(error.problem, prefix + error.key) from None
