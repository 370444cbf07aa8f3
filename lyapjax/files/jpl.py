"""Tables of periodic orbits: JPL's CSV downloads and API replies, and users' own.

This module does not import JAX.
"""

import json
import logging
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lyapjax.dynamics import names
from lyapjax.dynamics.names import COORDINATES, Record
from lyapjax.errors import InputError
from lyapjax.files.delimited import count_numbers, number_in, read_delimited
from lyapjax.text import PathName, read_text

Columns: TypeAlias = dict[str, np.ndarray]

MOST_BYTES = 64 * 2**20
_ZERO_IF_ABSENT = ("y", "vx", "vz")  # As they are where an orbit crosses y = 0 at a right angle.
_REQUIRED = ("x", "z", "vy", "period")
_HEADINGS = {
    **{name: name for name in (*COORDINATES, "period", "jacobi", "mu")},
    **{f"{name}0": name for name in COORDINATES},
    "jacobiconstant": "jacobi",
    "stability": "stability_index",
    "stabilityindex": "stability_index",
    "massratio": "mu",
    "perioddays": "period_days",
}
# These count only where no column has one of the headings above.
_OTHER_HEADINGS = {
    **{form.format(k): k for k in "xyz" for form in ("{}", "r{}", "pos{}", "position{}")},
    **{
        form.format(k): f"v{k}"
        for k in "xyz"
        for form in ("v{}", "{}dot", "d{}dt", "d{}", "vel{}", "velocity{}")
    },
    **dict.fromkeys(("c", "cj", "jc", "jacobi", "jacobiconstant"), "jacobi"),
    **dict.fromkeys(("mu", "massparameter", "massratio"), "mu"),
    "period": "period",
}
_LABELS = ("", "id", "index", "row", "family", "point", "branch", "name")
_MASS_RATIO = re.compile(
    r"(?:mass[ _]?(?:ratio|parameter)|\bmu|[μµ])\W*?[=:,;\s]\W*(\d\S*\d)", re.I
)

_log = logging.getLogger("lyapjax")


class Table(NamedTuple):
    """A catalog's states, other columns and mass ratio, and what it says `about` its system."""

    states: np.ndarray
    columns: Columns
    mu: float | None
    about: Record


def _spelling(text: object) -> str:
    """Return a heading's letters and digits, less any bracketed unit that is not physical."""
    plain = unicodedata.normalize("NFKD", str(text)).lower()
    plain = re.sub(r"[(\[](?![^)\]]*(?:day|km))[^)\]]*[)\]]", "", plain).replace("μ", "mu")
    return re.sub(r"[^a-z0-9]", "", re.sub(r"(?<=[xyz])(\u0307|0?'$)", "dot", plain))


def _headings(header: Sequence[object]) -> list[str | None]:
    """Return each column's standard name, or None for a column that is not read."""
    spellings = [_spelling(cell) for cell in header]
    usual = [_HEADINGS.get(spelling) for spelling in spellings]
    bare = (re.sub(r"([ld]u2?tu2?|[ldtv]u|nd)$|(?<=[a-z])0", "", one) for one in spellings)
    others = (_OTHER_HEADINGS.get(spelling) for spelling in bare)
    pairs = zip(usual, others, strict=True)
    return [name or (None if other in usual else other) for name, other in pairs]


def _columns(
    header: Sequence[object], rows: Sequence[tuple[str, Sequence[object]]], path: PathName
) -> Columns:
    """Return the numbers of each known column. `rows` pairs each row with its place, for errors."""
    headings = _headings(header)
    if sum(number_in(cell) is not None for cell in header) > 2:
        raise InputError(f"{path}: its header runs into its first row; put a line break between")
    for name in (*COORDINATES, "period"):
        if headings.count(name) > 1 or (name in _REQUIRED and name not in headings):
            raise InputError(f"{path}: needs one column '{name}', and has {headings.count(name)}")
    if not rows:
        raise InputError(f"{path}: holds no orbits")
    filled = {k for _, cells in rows for k, cell in enumerate(cells) if str(cell).strip()}
    used = (
        name for k, name in enumerate(headings) if k in filled or name in (*COORDINATES, "period")
    )
    columns: dict[str, list[float]] = {name: [] for name in used if name}
    for place, cells in rows:
        if any(str(cell).strip() for cell in cells[len(header) :]):
            problem = f"has {len(cells)} values for {len(header)} columns; quote decimal commas"
            raise InputError(f"{path}, {place}: {problem}")
        for name, values in columns.items():
            index = headings.index(name)
            cell = cells[index] if index < len(cells) else ""
            number = number_in(cell)
            if number is None:
                raise InputError(f"{path}, {place}: {name}: expected a number, got {cell!r:.40}")
            values.append(number)
    absent = [name for name in _ZERO_IF_ABSENT if name not in columns]
    unread = [
        str(cell).strip()
        for cell, name in zip(header, headings, strict=True)
        if not name and _spelling(cell) not in _LABELS
    ]
    if absent and unread:
        words = path, ", ".join(absent), ", ".join(unread)
        _log.warning("%s: takes %s as 0, and does not read the columns %s.", *words)
    zeros = {name: np.zeros(len(rows)) for name in absent}
    return zeros | {name: np.array(values) for name, values in columns.items()}


def _from_csv(text: str, path: PathName) -> tuple[Columns, Record]:
    """Return the columns of delimited text, and any mass ratio stated above its header."""
    try:
        table = read_delimited(text, lambda header: {"x", "vy"} <= set(_headings(header)))
    except InputError as error:
        raise InputError(f"{path}, {error.problem}") from None
    if table is None:
        raise InputError(f"{path}: has no header with the columns {', '.join(COORDINATES)}, period")
    for number, line in enumerate(table.above, 1):
        if count_numbers(line[:10_000]) > 5 and not line.lstrip().startswith("#"):
            _log.warning("%s, line %d: is above the header, and is not read.", path, number)
    said = _MASS_RATIO.search("\n".join(line[:1000] for line in table.above))
    rows = [(f"line {line}", cells) for line, cells in table.rows]
    return _columns(table.header, rows, path), {"mass_ratio": said and number_in(said[1])}


def _from_reply(text: str, path: PathName) -> tuple[Columns, Record]:
    """Return the columns of a reply of JPL's API, and what it says of its system."""
    try:
        reply = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    fields, data, system = (reply.get(key) for key in ("fields", "data", "system"))
    if not (
        isinstance(fields, list)
        and isinstance(data, list)
        and all(isinstance(row, list) for row in data)
    ):
        said = reply.get("message") or reply.get("warning")
        raise InputError(
            f"{path}: holds no 'fields' and 'data'" + (f"; JPL said: {said}" if said else "")
        )
    system = system if isinstance(system, dict) else {}
    about = {
        key: number_in(system.get(key))
        for key in ("mass_ratio", "lunit", "tunit", "radius_secondary")
    }
    return _columns(fields, [(f"row {k}", row) for k, row in enumerate(data)], path), about


def read_table(path: PathName) -> Table:
    """Read a table of orbits from delimited text or from a JSON reply of JPL's API."""
    text = read_text(path, MOST_BYTES)
    columns, about = (_from_reply if text.lstrip().startswith("{") else _from_csv)(text, path)
    ratios = columns.pop("mu", None)
    if ratios is not None and np.ptp(ratios) > 1e-6 * ratios[0]:
        raise InputError(f"{path}: its rows have different mass ratios; keep one system a file")
    mu = about.get("mass_ratio") if ratios is None else ratios[0]
    mu = None if mu is None else names.mass_ratio(mu, f"{path}: mass ratio")
    return Table(np.stack([columns.pop(name) for name in COORDINATES], axis=1), columns, mu, about)


def check_mass_ratio(table: Table, mu: float, key: str) -> None:
    """Raise `InputError` if the table is for another system.

    Published values of one system's μ differ a little, and another system's by far more.
    """
    if table.mu is not None and abs(table.mu / mu - 1) > 1e-3:
        raise InputError(
            f"the catalog is for mu = {table.mu:.10g}, but the system has {mu:.10g}", key
        )
