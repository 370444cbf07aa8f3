"""The checks of the keys of a model's forces, which mission files and Python calls share.

This module does not import JAX.
"""

from collections.abc import Mapping

from lyapjax.dynamics import names
from lyapjax.dynamics.forces.field_files import read_field
from lyapjax.dynamics.forces.gravity_field import GravityField, bundled_field
from lyapjax.dynamics.planetary import PLANET_GM
from lyapjax.errors import InputError

_FILE_KEYS = ("degree", "file")
_EARTH_MOON_SUN = {"sun_mass": 328900.541, "sun_distance": 388.811143, "sun_rate": -0.925195985}


def _sun_mass(value: object, key: str) -> float:
    return names.zero_or_more(value, key, "no Sun")


def _sun_distance(value: object, key: str) -> float:
    if (distance := names.finite(value, key)) <= 1:
        raise InputError(f"must exceed 1, the distance of the two bodies; got {distance:g}", key)
    return distance


SUN_CHECKS = {"sun_mass": _sun_mass, "sun_distance": _sun_distance, "sun_rate": names.finite}


def sun_constants(given: names.Record, mu: float | None, prefix: str = "") -> names.Record:
    """Return the constants of the bicircular model. Only the Earth and the Moon have defaults."""
    missing = [key for key in SUN_CHECKS if given.get(key) is None]
    if missing and mu is not None and abs(mu / names.SYSTEMS["earth-moon"][0] - 1) > 0.02:
        problem = "is missing, and its default is that of the Earth and the Moon; add it"
        raise InputError(problem, prefix + missing[0])
    return {key: _EARTH_MOON_SUN[key] if key in missing else given[key] for key in SUN_CHECKS}


def degree(value: object, key: str) -> int:
    """Return a degree and order. Below 2 it means no harmonics."""
    number = names.finite(value, key)
    if number != int(number) or number < 0:
        raise InputError(f"must be a whole degree, such as 8, or 0 for none; got {number:g}", key)
    return int(number)


def _field(body: str, given: object) -> GravityField | None:
    if not isinstance(given, Mapping):
        return bundled_field(body, n) if (n := degree(given, "")) > 1 else None
    if "cosines" in given:  # As a result holds it.
        return GravityField.from_record({k: x for k, x in given.items() if k != "degree"})
    for key in given.keys() - set(_FILE_KEYS):
        raise InputError(f"is not a key; {names.suggestion(str(key), _FILE_KEYS)}", str(key))
    if given.get("degree") is None:
        raise InputError("is missing; add it", "degree")
    if (n := degree(given["degree"], "degree")) < 2:
        return None
    return (
        bundled_field(body, n) if given.get("file") is None else read_field(given["file"], body, n)
    )


def gravity_fields(given: object) -> dict[str, GravityField]:
    """Return each body's field, from its degree or from its {degree, file}."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"must be such as {{earth: 8, moon: 20}}, got {given!r:.60}", "gravity")
    by_body = {names.choice(k, names.CENTERS, f"gravity.{k}"): x for k, x in (given or {}).items()}
    fields = {}
    for body in (body for body in names.CENTERS if by_body.get(body) is not None):
        try:
            fields[body] = _field(body, by_body[body])
        except InputError as error:
            own = error.key if isinstance(by_body[body], Mapping) else ""
            raise InputError(
                error.problem, ".".join(filter(None, ("gravity", body, own)))
            ) from None
    return {body: field for body, field in fields.items() if field is not None}


def planet_names(given: object, key: str = "planets") -> tuple[str, ...]:
    """Return each planet once, from the Sun outward."""
    listed = [given] if isinstance(given, str) else () if given is None else given
    if not isinstance(listed, list | tuple | set):
        raise InputError(f"must be a list, such as [venus, jupiter], got {given!r:.60}", key)
    for name in (name for name in listed if str(name).lower() in (*names.CENTERS, "sun")):
        raise InputError(f"has {name}, which is always in the model; remove it", key)
    chosen = {names.choice(name, PLANET_GM, key) for name in listed}
    return tuple(name for name in PLANET_GM if name in chosen)
