"""What the headings of a table of states say: its columns, their units, its centre and its axes.

This module does not import JAX.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from lyapjax.dynamics import epochs
from lyapjax.dynamics.names import AU_KM, COORDINATES, SECONDS_A_DAY
from lyapjax.errors import InputError
from lyapjax.files.conventions import centre_number, to_icrf
from lyapjax.files.delimited import Delimited, number_in

SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), SECONDS_A_DAY),
}
_SPELLINGS = {
    **{form.format(k): k for k in "xyz" for form in ("{}", "r{}", "pos{}", "position{}")},
    **{form.format(k): f"v{k}" for k in "xyz" for form in ("v{}", "{}dot", "vel{}", "velocity{}")},
}
_HEADING = re.compile(
    rf"({'|'.join(_SPELLINGS)})(?:icrf|gcrf|j2000|eme2000)?(?:(km|m|au)(?:(?:per|p)?(s|sec|d|day))?)?"
)
_KM = {"": 1.0, "km": 1.0, "m": 1e-3, "au": AU_KM}
_TIME_WORDS = {"date", "datetime", "epoch", "time", "timestamp", "t", "gregorian", "elapsed"}
_OTHER_SCALES = {"a1", "ut1", "tcb", "tcg", "local", "lcl", "lclg"}
# The offset of each kind of Julian date. GMAT's "ModJulian" is not the usual modified one.
_JULIAN = {"jd": 0.0, "julian": 0.0, "mjd": 2400000.5, "modified": 2400000.5, "mod": 2430000.0}
_KEYS = {
    **dict.fromkeys(("center", "centre", "centername", "centralbody"), "center"),
    **dict.fromkeys(("frame", "refframe", "referenceframe"), "frame"),
    **dict.fromkeys(("timescale", "timesystem"), "time_scale"),
}


class Stated(NamedTuple):
    """What a table of states does not say of itself, as a mission or a call gives it."""

    center: str | None = None
    time_scale: str | None = None
    frame: str | None = None
    epoch: str | None = None


def words_of(heading: str) -> list[str]:
    """Return a heading's words, as in "jd_tdb", "Time (UTCG)" or GMAT's "Sat.UTCGregorian"."""
    breaks = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z\d])(?=[A-Z][a-z])|^(?i:m?jd)"
    own = re.sub(r"^(?i:(r|v|pos|vel|position|velocity))\.", r"\1_", heading).rpartition(".")[2]
    return re.findall(r"[a-z\d]+", re.sub(breaks, r"\g<0> ", own).lower())


def component(heading: str) -> tuple[str, str, str] | None:
    """Return the number of a state that a heading names, with its units of length and of time."""
    found = _HEADING.fullmatch("".join(words_of(heading)))
    return found and (_SPELLINGS[found[1]], found[2] or "", found[3] or "")


def state_columns(header: list[str]) -> tuple[list[int], tuple[float, float]]:
    """Return the columns of the state, and the km and the km/s in their units."""
    found = {k: own for k, own in enumerate(map(component, header)) if own}
    if len(found) > len(COORDINATES):
        raise InputError("has several columns for one number of the state; keep one of each")
    columns = sorted(found, key=lambda k: COORDINATES.index(found[k][0]))
    units = [found[k][1:] for k in columns]
    (length, no_time), (distance, time) = units[0], units[3]
    if len({*units[:3]}) > 1 or len({*units[3:]}) > 1 or no_time or (distance and not time):
        raise InputError("has unlike units in its header; give positions in km, and speeds in km/s")
    return columns, (_KM[length], _KM[distance or length] / SECONDS[time])


def julian_offset(words: list[str]) -> float | None:
    """Return the Julian date from which a column's days count, or None if it has no such days."""
    if words[:2] == ["mjd", "2000"]:
        return epochs.J2000 - 0.5
    return next((_JULIAN[word] for word in words if word in _JULIAN), None)


def time_column(table: Delimited, scale: str | None) -> int:
    """Return the column with calendar dates to the second; or else Julian dates, or any times.

    Among those, one in this time scale comes first, and then one that has a unit.
    """

    def rank(k: int) -> tuple[int, bool, bool]:
        words, cell = words_of(table.header[k]), "".join(table.rows[0][1][k : k + 1])
        is_time = _TIME_WORDS & set(words) or any(map(epochs.scale_named, words[:1]))
        kind = 4 if cell.count(":") > 1 else 2 if number_in(cell) is None else 1
        kind = (
            3
            if julian_offset(words) is not None
            else kind * bool(is_time and not component(table.header[k]))
        )
        is_in_scale = scale is not None and scale in map(epochs.scale_named, words)
        return kind, is_in_scale, bool(SECONDS.keys() & set(words))

    best = max(range(len(table.header)), key=rank)
    if not rank(best)[0]:
        raise InputError("has no column of times; head one date, jd, mjd or time_s")
    for word in _OTHER_SCALES & set(words_of(table.header[best])):
        raise InputError(f"has times in {word.upper()}; use {', '.join(epochs.TIME_SCALES)}")
    return best


def _statements(table: Delimited, x_heading: str) -> Iterator[tuple[str, str]]:
    """Yield what a table says of itself: in a column, above its header, or in GMAT's headings."""
    for k, heading in enumerate(table.header):
        if key := _KEYS.get("".join(words_of(heading))):
            values = {"".join(cells[k : k + 1]).strip() for _, cells in table.rows}
            yield from ((key, value) for value in sorted(values) if value)
    for line in table.above:
        found = re.fullmatch(r"\W*([A-Za-z _]+?)\s*[:=]\s*([\w -]+?)[\s,;\"]*", line[:200])
        if found and (key := _KEYS.get("".join(words_of(found[1])))):
            yield key, found[2]
        if found := re.search(r"(\w+) Position & Velocity", line[:200]):  # STK's title.
            yield "frame", found[1]
    for system in x_heading.split(".")[1:-1]:
        found = re.fullmatch(r"(Earth|Luna|Moon|Sun)(\w+)", system)
        yield from [("center", found[1]), ("frame", found[2])] if found else [("system", system)]


def with_statements(table: Delimited, x_heading: str, stated: Stated) -> Stated:
    """Return what is stated, with what the table says of itself. The two must agree."""

    def meaning(key: str, value: str) -> object:
        if key == "time_scale":
            return epochs.scale_named(value)
        return centre_number(value) if key == "center" else to_icrf(value).tolist()

    for key, value in _statements(table, x_heading):
        if key == "system" and stated.frame is None:
            raise InputError(f"is in the system {value:.40}; if it is inertial, name it", "frame")
        if key != "system":
            if meaning(key, value) != meaning(key, known := getattr(stated, key) or value):
                raise InputError(f"says {value:.40}, and not {known:.40}", key)
            stated = stated._replace(**{key: value})
    return stated
