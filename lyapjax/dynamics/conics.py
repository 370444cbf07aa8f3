"""The checks of a Keplerian end, which mission files and Python calls share.

This module does not import JAX.
"""

from typing import TYPE_CHECKING, TypeVar

from lyapjax.dynamics import names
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


def check_apses(
    system: "System | SystemKeys", about: str, low_km: float, high_km: float, prefix: str = ""
) -> None:
    """Raise `InputError` unless the apses are in order, above the body and within its reach.

    The error names its key after `prefix`.
    """
    radius, name = getattr(system, f"{about}_radius_km"), names.role_and_name(system, about)
    for key, km in (("periapsis_km", low_km), ("apoapsis_km", high_km)):
        if km <= radius:
            problem = f"lies inside {name} (radius {radius:g} km), as it is from the centre"
            raise InputError(
                f"{problem}; for an altitude of {km:g} km, give {radius + km:g}", prefix + key
            )
    if high_km < low_km:
        problem = f"is {high_km:g} km, below the periapsis at {low_km:g} km"
        raise InputError(
            f"{problem}; both are from the centre, and are equal in a circle",
            f"{prefix}apoapsis_km",
        )
    scale = 1.0 if about == "primary" else (system.mu / 3) ** (1 / 3)
    if high_km > (reach := _REACHES[about] * scale * system.length_km):
        limit = f"the limit about {names.the_body(system, about)} is {reach:.0f} km"
        problem = f"is {high_km:g} km, far outside the {about}'s reach; {limit}"
        raise InputError(
            f"{problem}. Check the unit and the body, or give a state", f"{prefix}apoapsis_km"
        )
