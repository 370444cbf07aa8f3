"""The time of flight, from whichever key gives it. This module does not import JAX."""

from collections.abc import Sequence
from typing import SupportsFloat

from lyapjax.dynamics.epochs import Epoch, epoch_of, for_people
from lyapjax.dynamics.names import SECONDS_A_DAY, positive
from lyapjax.dynamics.ranges import is_range, pair_of
from lyapjax.errors import InputError

KEYS = ("time_of_flight", "time_of_flight_days", "arrival_date")
LONGEST = 200.0  # In time units.
LONGEST_ORBIT_DAYS = 1830.0  # Five years.


def flight_time(value: object, key: str) -> float:
    """Return a nondimensional time that is positive, and within the limit."""
    time = positive(value, key)
    if time > LONGEST:
        raise InputError(
            f"is {time:g} time units, and the limit is {LONGEST:g}; check the unit", key
        )
    return time


def orbit_days(value: object, key: str) -> float:
    """Return the days for which an orbit on a date is asked, which have a limit of their own."""
    days = positive(value, key)
    if days > LONGEST_ORBIT_DAYS:
        limit = f"the limit for an orbit is five years, or {LONGEST_ORBIT_DAYS:g}"
        raise InputError(f"is {days:g} days, and {limit}", key)
    return days


def time_key(time: object, days: object, date: object) -> str | None:
    """Return which of the `KEYS` has a value, if one does."""
    given = [key for key, value in zip(KEYS, (time, days, date), strict=True) if value is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} gives the time as well; keep one", given[1])
    return given[0] if given else None


def time_range(value: object, key: str) -> tuple[float, float]:
    """Return the shortest and the longest time of a range, in its own unit."""
    pair = pair_of(value, key, "a number, or the shortest and the longest time, such as [20, 60]")
    shortest, longest = positive(pair[0], key), positive(pair[1], key)
    if shortest > longest:
        raise InputError(f"must give the shortest time first, as [{longest:g}, {shortest:g}]", key)
    return shortest, longest


def expect_dated(start: Epoch | None) -> Epoch:
    """Return the date of the departure, which an arrival date needs."""
    if start is None:
        raise InputError("needs the ephemeris model and its epoch; or give the time", KEYS[2])
    return start


def days_until(date: object, start: Epoch) -> float:
    """Return the days of TDB from the departure to a date. It is pure in the departure."""
    whole, rest = epoch_of(date, KEYS[2])
    return (whole - start.whole + (rest - start.rest)) / SECONDS_A_DAY  # type: ignore[return-value]


def _days_of(dates: object, start: Epoch) -> float | tuple[float, float]:
    """Return the days to an arrival date, or those to each of a pair."""
    pair = pair_of(dates, KEYS[2], "a date, or the first and the last") if is_range(dates) else None
    days = [float(days_until(date, start)) for date in pair or [dates]]
    if min(days) <= 0:
        raise InputError(f"must be after the departure, on {for_people(start)}", KEYS[2])
    if days[0] > days[-1]:
        raise InputError("must give the earlier date first", KEYS[2])
    return (days[0], days[1]) if pair else days[0]


def given_times(
    time: object, days: object, date: object, start: Epoch | None, time_days: SupportsFloat
) -> tuple[float | None, float | None]:
    """Return the shortest and the longest nondimensional time of flight.

    Unless a range is given the first is None, and so is the second if no time is. `start` is the
    date of the departure, if there is one.
    """
    if (key := time_key(time, days, date)) is None:
        return None, None
    value = _days_of(date, expect_dated(start)) if date is not None else days
    value, unit = (time, 1.0) if time is not None else (value, float(time_days))
    if not is_range(value):
        return None, flight_time(positive(value, key) / unit, key)
    shortest, longest = time_range(value, key)
    return shortest / unit, flight_time(longest / unit, key)


def given_orbit_days(
    time: object, days: object, date: object, start: Epoch, time_days: float
) -> float:
    """Return the days of an orbit on a date, from whichever of the `KEYS` gives them."""
    if (key := time_key(time, days, date)) is None:
        raise InputError("is missing; add the days for which to follow the orbit", KEYS[1])
    value = _days_of(date, start) if date is not None else time if days is None else days
    if is_range(value):
        raise InputError("must be one value for an orbit, and not a range", key)
    return orbit_days(positive(value, key) * (time_days if time else 1), key)


def expect_time_to_fly(days: float | None, waits: Sequence[float], latest_delay: float) -> None:
    """Raise `InputError` if the shortest flight has no time left beside its waits.

    `latest_delay` is by how many days a free departure may shorten it.
    """
    if days is not None and latest_delay >= days:
        raise InputError(
            "reaches to the arrival date, or past it; end it sooner", "model.delay_days"
        )
    if days is not None and sum(waits) >= (days - latest_delay) * (1 - 1e-12):
        problem = (
            f"has waits of {sum(waits):g} days in all, but the flight has {days - latest_delay:g}"
        )
        raise InputError(f"{problem}; its time of flight is that of the whole mission", "via")
