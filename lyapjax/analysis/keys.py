"""The checks of an analysis's keys, for mission files and Python. This does not import JAX."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from lyapjax.dynamics import names
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError

MOST_SAMPLES = 1_000_000
MOST_STEPS = 2000  # The most outages, navigation fixes or station-keeping burns in one flight.


class Errors(NamedTuple):
    """Standard deviations on each axis: of navigation, and of the size and direction of thrust."""

    position_km: float = 0.0
    velocity_m_s: float = 0.0
    thrust_percent: float = 0.0
    pointing_deg: float = 0.0


_MOST_ERRORS = {"thrust_percent": 25.0, "pointing_deg": 30.0}


def _errors(given: object, key: str) -> Record:
    if not isinstance(given, Mapping | None):
        listed = ", ".join(Errors._fields)
        raise InputError(f"must hold keys from {listed}; got {given!r:.60}", key)
    found = {}
    for name, value in (given or {}).items():
        own = f"{key}.{name}"
        if name not in Errors._fields:
            raise InputError(f"is not a key; {names.suggestion(str(name), Errors._fields)}", own)
        found[name] = 0.0 if value is None else names.zero_or_more(value, own, "no error")
        if found[name] > _MOST_ERRORS.get(name, found[name]):
            raise InputError(f"is {found[name]:g}, and the limit is {_MOST_ERRORS[name]:g}", own)
    return Errors(**found)._asdict()


CHECKS: dict[str, Callable[[object, str], object]] = {
    "outage_days": names.positive,
    "every_days": names.positive,
    "late_days": names.days,
    "samples": partial(names.whole, least=1, most=MOST_SAMPLES),
    "seed": partial(names.whole, least=0, most=2**53),
    "errors": _errors,
}


def checked_keys(**given: object) -> Record:
    """Return the keys of an analysis as plain numbers, or raise `InputError`."""
    return {key: CHECKS[key](value, key) for key, value in given.items()}


def expect_few_steps(every_days: float, days: float, key: str = "every_days") -> None:
    """Raise `InputError` if a flight of so many `days` would have too many steps."""
    if days / every_days > MOST_STEPS:
        problem = f"makes {days / every_days:.0f} steps in {days:.6g} days"
        raise InputError(f"{problem}, and the limit is {MOST_STEPS}; make it longer", key)
