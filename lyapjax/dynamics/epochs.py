"""Dates as people and files write them, and as the ephemeris counts them.

This module does not import JAX.
"""

import datetime
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.dynamics.names import SECONDS_A_DAY
from lyapjax.errors import InputError

if TYPE_CHECKING:
    from lyapjax.compiling.arrays import Row, Scalar

J2000 = 2451545.0  # Its Julian date.
TIME_SCALES = ("UTC", "TDB", "TT", "TAI", "GPS")

_NOON = datetime.datetime(2000, 1, 1, 12)
_BEHIND_TT = {"TT": 0.0, "TAI": 32.184, "UTC": 32.184, "GPS": 51.184}  # Leap seconds aside.
# Other names of the scales, in Horizons, SPICE, STK and Nyx.
_SPELT = {
    **dict.fromkeys(("Z", "GMT", "UT", "UTCG"), "UTC"),
    **dict.fromkeys(("ET", "CT", "TDBG"), "TDB"),
    **dict.fromkeys(("TDT", "TDTG"), "TT"),
    **dict.fromkeys(("GPST", "GPSG"), "GPS"),
    "TAIG": "TAI",
}
_MONTHS = "january february march april may june july august september october november december"
_DAYS = (
    r"(?P<year>\d{4})[-/ ](?P<month>\d\d?|[a-z]{3,9})[-/ ](?P<day>\d\d?)",
    r"(?P<day>\d\d?)[- ](?P<month>[a-z]{3,9})[- ](?P<year>\d{4})",
    r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4}),?",
    r"(?P<year>\d{4})-(?P<ordinal>\d{3})",
)
_CLOCK = (
    r"(?:[t ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>[.,]\d*)?)?"
    r" ?(?P<zone>z|[-+]\d\d(?::?\d\d)?)?)? ?(?P<scale>[a-z]\w*)?"
)
_FORMS = [re.compile(day + _CLOCK, re.ASCII) for day in _DAYS]
_JULIAN = re.compile(
    r"(?P<kind>m?jd)(?P<joined>[a-z]*) ?(?P<day>\d{1,7}(\.\d*)?) ?(?P<scale>[a-z]*)"
)
_EXAMPLE = "write it as in 2028-01-12T06:30:00, which is UTC unless TDB or TT follows"


def from_extra(name: str) -> ModuleType:
    """Import a package of the `ephemeris` extra, or raise `InputError` to say how to install it."""
    try:
        return import_module(name)
    except ImportError:
        problem = f"the ephemeris model needs the package {name.partition('.')[0]}"
        raise InputError(f"{problem}; run: pip install 'lyapjax[ephemeris]'") from None


class Epoch(NamedTuple):
    """Seconds of TDB past J2000, in two parts: one double holds a date only to 1e-7 s."""

    whole: "Scalar"
    rest: "Row" = 0.0


class Reading(NamedTuple):
    """A clock's reading: the days since 2000-01-01, and the seconds since that day's midnight."""

    day: int
    second: int
    fraction: float
    scale: str | None = None


def _day(parts: dict[str, str]) -> datetime.date:
    year = int(parts["year"])
    if "ordinal" in parts:
        date = datetime.date(year, 1, 1) + datetime.timedelta(int(parts["ordinal"]) - 1)
        if date.year != year:
            raise ValueError("the year has no such day")
        return date
    named = (k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(parts["month"]))
    month = int(parts["month"]) if parts["month"].isdecimal() else next(named, 0)
    return datetime.date(year, month, int(parts["day"]))


def scale_named(word: str) -> str | None:
    """Return the time scale of this name, or None if that is not one of `TIME_SCALES`."""
    return _SPELT.get(word.upper(), word.upper() if word.upper() in TIME_SCALES else None)


def _scale_in(text: str, word: str) -> str:
    if word and scale_named(word) is None:
        known = f"use {', '.join(TIME_SCALES)}, or an offset such as -05:00"
        raise InputError(f"{text!r:.60} has the time scale or zone {word.upper()}; {known}")
    return scale_named(word) or ""


def julian_reading(julian: Decimal, scale: str | None = None) -> Reading:
    """Return the reading of a Julian date, which keeps all its digits."""
    days = julian - Decimal(J2000 - 0.5)
    second = (days - math.floor(days)) * 86400
    return Reading(math.floor(days), int(second), float(second % 1), scale)


def reading_of(text: str) -> Reading:
    """Parse a date and a time of day, or a Julian date. An offset from UTC is taken off."""
    plain = " ".join(text.lower().split()).removeprefix("a.d. ")
    if julian := _JULIAN.fullmatch(plain):
        offset = Decimal("2400000.5") if julian["kind"] == "mjd" else 0
        scale = _scale_in(text, julian["joined"] + julian["scale"])
        return julian_reading(Decimal(julian["day"]) + offset, scale or None)
    found = next(filter(None, (form.fullmatch(plain) for form in _FORMS)), None)
    if found is None:
        if re.match(r"\d\d?([-/.])\d\d?\1\d", plain):
            raise InputError(f"{text!r:.60} is ambiguous, as day or month may be first; {_EXAMPLE}")
        if re.fullmatch(r"[\d.e+-]+", plain):
            raise InputError(f"{text!r:.60} is ambiguous, as it is no whole date; {_EXAMPLE}")
        raise InputError(f"{text!r:.60} is not a date; {_EXAMPLE}")
    parts, zone = found.groupdict(""), (found["zone"] or "").replace(":", "")
    if parts["scale"] in ("et", "ct"):
        problem = "is ambiguous, as that may be TDB or a time zone; write TDB, or an offset"
        raise InputError(f"{text!r:.60} {problem}")
    scale = _scale_in(text, parts["scale"])
    if zone and scale not in ("", "UTC"):
        problem = f"is ambiguous, as {found['zone'].upper()} refers to UTC and not to {scale}"
        raise InputError(f"{text!r:.60} {problem}; keep one")
    hour, minute, second = (int(parts[key] or 0) for key in ("hour", "minute", "second"))
    try:
        day = (_day(parts) - _NOON.date()).days
        datetime.time(hour, minute, 59 if second == 60 else second)
        ahead = datetime.time(int(zone[1:3] or 0), int(zone[3:] or 0))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{text!r:.60} is not a date: {error}") from None
    shift = (60 * ahead.hour + ahead.minute) * (-1 if zone[:1] == "-" else 1)
    days, minutes = divmod(60 * hour + minute - shift, 1440)
    if second == 60 and minutes != 1439:
        raise InputError(f"{text!r:.60} is not a date: only a day's last minute has a leap second")
    fraction = float(f"0.{parts['fraction'][1:]}")
    return Reading(day + days, 60 * minutes + second, fraction, "UTC" if zone else scale or None)


def _leap_seconds(days: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return TAI − UTC. Past the last leap second that ERFA knows, no more are assumed."""
    erfa = from_extra("erfa")
    year, month, day, _ = erfa.jd2cal(J2000 - 0.5, days)
    if year.min() < 1960:
        raise InputError("is in UTC, which began in 1960; give an earlier date in TDB or TT")
    return erfa.ufunc.dat(year, month, day, np.minimum(seconds / SECONDS_A_DAY, 1.0))[0]


def _tdb_less_tt(seconds: np.ndarray | float) -> np.ndarray:
    """Return TDB − TT at the geocentre, at these seconds past J2000."""
    return from_extra("erfa").dtdb(J2000, seconds / SECONDS_A_DAY, 0.0, 0.0, 0.0, 0.0)


def in_tdb(readings: Sequence[Reading], scale: str) -> tuple[float, Float[np.ndarray, " n"]]:
    """Return a whole second past J2000, and the TDB seconds from it to each reading of `scale`."""
    days, seconds, rest = np.array([one[:3] for one in readings], float).T
    whole, is_late = (days - 0.5) * SECONDS_A_DAY + seconds, seconds >= SECONDS_A_DAY
    if scale == "UTC":
        leaps = _leap_seconds(days, seconds)
        is_late &= _leap_seconds(days + 1, 0 * seconds) < leaps + 0.5
        rest = rest + leaps
    if is_late.any():
        raise InputError(f"has a leap second on a day when {scale} had none")
    if scale != "TDB":
        rest = rest + _BEHIND_TT[scale]
        rest += _tdb_less_tt(whole + rest)
    return float(whole[0]), whole - whole[0] + rest


def in_tai(whole: float, rest: np.ndarray | float) -> np.ndarray:
    """Return TAI's reading at `whole + rest` seconds of TDB past J2000, less `whole`."""
    return rest - _tdb_less_tt(whole + rest) - _BEHIND_TT["TAI"]


def utc_before(
    whole: float, tai: np.ndarray, unit: Literal["ms", "us"]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the last whole `unit` of UTC at or before each instant, and the seconds since then.

    The instants are as `in_tai` gives them. The dates are NumPy's, and suit GMAT. One in or just
    before a leap second becomes 23:59:59.999, and before 1961 they are in TAI, as GMAT's UTC is.
    """
    ticks_a_second = 1e3 if unit == "ms" else 1e6
    first_day = (datetime.date(1961, 1, 1) - _NOON.date()).days
    day, past_midnight = divmod(whole + SECONDS_A_DAY / 2, SECONDS_A_DAY)

    def behind(utc: np.ndarray) -> np.ndarray:
        days, seconds = np.divmod(past_midnight + utc, SECONDS_A_DAY)
        leaps = _leap_seconds(np.maximum(day + days, first_day), seconds)
        return np.where(day + days < first_day, 0.0, leaps)

    leaps = behind(tai - behind(tai))
    # A thousandth of a tick keeps rounding from moving an instant that is on one.
    ticks = np.floor((tai - leaps) * ticks_a_second + 1e-3)
    has_leapt = behind(ticks / ticks_a_second + 5e-4) > leaps + 0.01
    midnights = np.round((past_midnight + tai) / SECONDS_A_DAY) * SECONDS_A_DAY - past_midnight
    ticks = np.where(has_leapt, midnights * ticks_a_second - ticks_a_second / 1e3, ticks)
    dates = np.datetime64(_NOON, "s") + np.timedelta64(round(whole), "s")
    late = tai - leaps - ticks / ticks_a_second
    return dates + ticks.astype(np.int64).astype(f"timedelta64[{unit}]"), late.clip(0)


def is_date(value: object) -> bool:
    """Return whether a value is a date of Python, NumPy or astropy."""
    return isinstance(value, datetime.date | np.datetime64) or hasattr(value, "jd1")


def date_text(value: Any) -> str:
    """Return a date as text. An astropy `Time` keeps its scale, and its nanoseconds."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, np.datetime64) or not is_date(value):
        return str(value)
    time = value.copy() if scale_named(value.scale) else value.tdb.copy()
    time.precision = 9
    return f"{time.isot} {time.scale.upper()}"


def as_text(value: object, key: str) -> str:
    """Return a date, or text, as text that is known to read as a date."""
    text = date_text(value)
    try:
        reading_of(text)
    except InputError as error:
        raise InputError(error.problem, key) from None
    return text


def epoch_of(value: object, key: str = "epoch") -> Epoch:
    """Return the epoch of a date, which is in UTC unless it names another time scale."""
    reading = reading_of(as_text(value, key))
    try:
        whole, (rest,) = in_tdb([reading], reading.scale or "UTC")
    except InputError as error:
        raise InputError(error.problem, key) from None
    return Epoch(whole + math.floor(rest), float(rest % 1))


def calendar(epoch: Epoch, digits: int = 0) -> str:
    """Return the epoch in ISO 8601, with this many decimals of a second and no time scale."""
    carried, decimals = divmod(round(float(epoch.rest) * 10**digits), 10**digits)
    try:
        text = (_NOON + datetime.timedelta(seconds=round(float(epoch.whole)) + carried)).isoformat()
    except OverflowError:
        return f"the year {2000 + (epoch.whole + carried) / 365.25 / SECONDS_A_DAY:.0f}"
    return f"{text}.{decimals:0{digits}}" if digits else text


def for_people(epoch: Epoch) -> str:
    """Return the epoch to the second in UTC, or in TDB before leap seconds began in 1972."""
    whole, rest = float(epoch.whole), float(epoch.rest)
    if not -28 * 365.25 < (whole + rest) / SECONDS_A_DAY < 7000 * 365.25:
        return f"{calendar(epoch)} TDB"
    erfa = from_extra("erfa")
    rest -= float(_tdb_less_tt(whole + rest)) + _BEHIND_TT["TAI"]
    # The plain functions would warn of years past ERFA's table of leap seconds.
    utc = erfa.ufunc.taiutc(J2000, (whole + rest) / SECONDS_A_DAY)[:2]
    year, month, day, clock, _ = erfa.ufunc.d2dtf("UTC", 0, *utc)
    return f"{year}-{month:02}-{day:02}T{clock['h']:02}:{clock['m']:02}:{clock['s']:02} UTC"
