"""Checking the rows of states in a text file, and making segments of them.

This module does not import JAX.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.linalg import norm

from lyapjax.dynamics import planetary
from lyapjax.dynamics.interpolation import Rule, Seconds, StatesKm, StateTable
from lyapjax.dynamics.names import COORDINATES, FASTEST_KM_S
from lyapjax.dynamics.tabulated import Segment
from lyapjax.errors import InputError
from lyapjax.files.delimited import Row
from lyapjax.text import as_fortran_number

_LARGEST = 1e15
_SOLAR = (planetary.SUN, planetary.SOLAR_BARYCENTRE)
_BODIES = {planetary.EARTH: "earth", planetary.MOON: "moon"}
# These detect a table in metres that is read as km. Even a low lunar orbit then seems to be further
# out than _FAR_KM, where no force on a spacecraft gives an acceleration of _STRONG_KM_S2 for long.
_FAR_KM, _STRONG_KM_S2 = 1.7e6, 1e-4


class StateRows(NamedTuple):
    """A file's states as it gives them, with the time and the line of each.

    `units` has the km in its unit of length, and the km/s in its unit of speed.
    """

    times: Seconds
    states: Float[np.ndarray, "n 6"]
    lines: Sequence[int]
    units: tuple[float, float] = (1.0, 1.0)


def numbers_of(
    rows: Sequence[Row], number: Callable[[str], float | None] = as_fortran_number
) -> Float[np.ndarray, "n 6"]:
    """Return the six numbers that follow the time in each row."""
    states = np.array([[*map(number, cells[1:7])] for _, cells in rows], float).reshape(-1, 6)
    for row, column in np.argwhere(np.isnan(states))[:1]:
        line, cells = rows[row]
        problem = f"expected a number, got {cells[1 + column]!r:.40}"
        raise InputError(f"line {line}: {COORDINATES[column]}: {problem}")
    return states


def cut_off_warnings(rows: Sequence[Row], text: str) -> tuple[str, ...]:
    """Return a warning if the file ends in a number that has fewer digits than those above it."""
    if len(rows) < 2 or not text.rstrip().endswith(last := rows[-1][1][-1]):
        return ()
    decimals = np.array([[len(x.partition(".")[2]) for x in cells[-6:]] for _, cells in rows[-20:]])
    above, own = decimals[:-1, -1], len(last.partition(".")[2])
    has_exponent = [bool(re.search("[eEdD]", cells[-1])) for _, cells in rows[-3:]]
    # In a few rows, numbers that drop their last zeros may look like a fixed format by chance.
    is_fixed = len(above) > 1 and (decimals[:-1] == decimals[:1]).all()
    is_short = own <= min(above) - 3 or (all(has_exponent[:-1]) and not has_exponent[-1])
    is_shorter = is_fixed and own < above[0]
    is_cut = is_shorter and len(above) > 10 if text.endswith("\n") else is_shorter or is_short
    words = f"its last number, {last}, has fewer digits than those above it, and may be cut off"
    return (f"line {rows[-1][0]}: {words}",) * bool(is_cut)


def _rounding(positions: Float[np.ndarray, "n 3"]) -> Seconds:
    """Return how far each position may be off because the file prints few decimals or digits."""
    leading = 10 ** np.floor(np.log10(abs(positions) + 1e-30))
    units = np.zeros_like(positions)
    for scale, most in ((np.ones_like(positions), 3), (leading, 8)):
        counts = (positions / scale * 10**digits for digits in range(most + 1))
        is_whole = [abs(count - count.round()).max() < 1e-6 for count in counts]
        if any(is_whole):
            units = np.maximum(units, scale / 10 ** is_whole.index(True))
    return norm(units, axis=1) / 2


def check_motion(times: Seconds, states: StatesKm, centre: int, lines: Sequence[int] = ()) -> None:
    """Raise `InputError` unless the velocities agree with the positions, and both can be in km."""
    steps = np.flatnonzero(np.diff(times) > 0)
    if not len(steps):
        return
    lengths, changes = np.diff(times)[steps], np.diff(states, axis=0)[steps]
    chords, means = changes[:, :3] / lengths[:, None], states[steps, 3:] + changes[:, 3:] / 2
    turns, speeds = norm(changes[:, 3:], axis=1), norm(states[steps, 3:], axis=1)
    # On a smooth path the chord lies between the velocities at its ends. Most steps must show so.
    rounding = 2 * _rounding(states[:, :3])[steps] / lengths
    is_off = norm(chords - means, axis=1) > turns + 0.05 * speeds + rounding + 1e-9
    distances = norm(states[steps, :3], axis=1)
    body = _BODIES.get(centre)
    if body and (far := distances.max()) < planetary.RADII_KM[body] / 2:
        raise InputError(f"lies inside the {body.title()}, within {far:.3g} km; is it in km?")
    # Over much of a revolution the chord says nothing, and nor does one step alone.
    is_off &= lengths**2 * planetary.GM.get(body or "", 0.0) < 4 * distances**3
    is_off &= is_off.sum() > 1
    is_fast = speeds > FASTEST_KM_S * (10 if centre in _SOLAR else 1)
    is_far = distances > _FAR_KM
    is_forced = is_far & (turns > _STRONG_KM_S2 * lengths) & (centre not in _SOLAR)
    if (is_wrong := is_off | is_fast | is_forced).mean() <= 0.5:
        return
    k = int(is_wrong.argmax())
    if is_far[k] and not is_off[k]:
        state = f"{distances[k]:.4g} km and {speeds[k]:.4g} km/s"
        cause = f"with any orbit, at {state}; are they in metres"
    else:
        cause = (
            f"as the velocity is {speeds[k]:.4g} km/s, and the position moves at "
            f"{norm(chords[k]):.4g} km/s; are they in km and km/s, on inertial axes"
        )
    place = f"line {lines[steps[k]]}: " if lines else ""
    raise InputError(f"{place}its positions and velocities disagree {cause}?")


def segments_of(
    rows: StateRows, centre: int, rotation: Float[np.ndarray, "6 6"], rule: Rule | None = None
) -> list[Segment]:
    """Check a table of states, and return the segments that interpolate it on ICRF axes.

    Two states at one time mark an impulse, and a segment ends there. A table may run backward.
    """
    times, given, lines, units = rows
    for row in np.flatnonzero(~(abs(given) < _LARGEST).all(axis=1))[:1]:
        raise InputError(f"line {lines[row]}: has a state that is not finite, or is far too large")
    if len(times) < 2:
        return []
    if times[-1] < times[0]:
        times, given, lines = times[::-1], given[::-1], lines[::-1]
    for row in np.flatnonzero(np.diff(times) < 0)[:1]:
        raise InputError(f"line {lines[row + 1]}: has its time out of order")
    states = given * np.repeat(units, 3)[None]
    check_motion(times, states, centre, lines)
    cuts = np.flatnonzero(np.diff(times) == 0) + 1
    parts = (
        np.split(x, cuts) for x in (times, states @ rotation, units[0] * _rounding(given[:, :3]))
    )
    tables = (StateTable(at, own, rule, rounding) for at, own, rounding in zip(*parts, strict=True))
    return [_segment(centre, table) for table in tables if len(table.times) > 1]


def _segment(centre: int, table: StateTable) -> Segment:
    return Segment(centre, table.times[0], table.times[-1], table.at, lambda _: table, table.times)
