"""The tables of JPL's Three-Body Periodic Orbit Catalog: CSV downloads and API replies. No JAX."""

import csv
import json
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lyapjax.errors import InputError
from lyapjax.files.text import PathName, as_number, read_text
from lyapjax.models import names
from lyapjax.models.names import Record

Columns: TypeAlias = dict[str, np.ndarray]

MOST_BYTES = 64 * 2**20
_STATE = ("x", "y", "z", "vx", "vy", "vz")
_REQUIRED = (*_STATE, "period")
_HEADINGS = {
    **{name: name for name in (*_REQUIRED, "jacobi", "mu")},
    **{f"{name}0": name for name in _STATE},
    "jacobiconstant": "jacobi",
    "stability": "stability_index",
    "stabilityindex": "stability_index",
    "massratio": "mu",
    "perioddays": "period_days",
}


class Table(NamedTuple):
    """`about` holds what an API reply says of its system and family."""

    states: np.ndarray
    columns: Columns
    mu: float | None
    about: Record


def _heading(text: object) -> str | None:
    """The column's standard name. A unit in brackets is dropped, unless it is a physical one."""
    text = re.sub(
        r"[(\[](?![^)\]]*(?:day|km))[^)\]]*[)\]]",
        "",
        unicodedata.normalize("NFKC", str(text)).lower(),
    )
    return _HEADINGS.get(re.sub(r"[^a-z0-9]", "", text))


def _number(cell: object) -> float | None:
    # No value of a catalog reaches 1000 but a stability index, so one comma alone is a decimal one.
    text = re.sub(r"[\s']", "", str(cell))
    if "," in text and "." in text:
        text = text.replace("," if text.rfind(".") > text.rfind(",") else ".", "")
    number = as_number(text.replace(",", "."))
    return number if number is not None and np.isfinite(number) else None


def _columns(
    header: Sequence[object], rows: Sequence[tuple[str, Sequence[object]]], path: PathName
) -> Columns:
    """`rows` pairs each row with the words that locate it."""
    headings = [_heading(cell) for cell in header]
    for name in _REQUIRED:
        if headings.count(name) != 1:
            raise InputError(f"{path}: needs one column '{name}', and has {headings.count(name)}")
    if not rows:
        raise InputError(f"{path}: holds no orbits")
    filled = {k for _, cells in rows for k, cell in enumerate(cells) if str(cell).strip()}
    used = (name for k, name in enumerate(headings) if k in filled or name in _REQUIRED)
    columns: dict[str, list[float]] = {name: [] for name in used if name}
    for place, cells in rows:
        if any(str(cell).strip() for cell in cells[len(header) :]):
            problem = f"has {len(cells)} values for {len(header)} columns; quote decimal commas"
            raise InputError(f"{path}, {place}: {problem}")
        for name, values in columns.items():
            index = headings.index(name)
            cell = cells[index] if index < len(cells) else ""
            number = _number(cell)
            if number is None:
                raise InputError(f"{path}, {place}: {name}: expected a number, got {cell!r:.40}")
            values.append(number)
    return {name: np.array(values) for name, values in columns.items()}


def _from_csv(text: str, path: PathName) -> Columns:
    lines = text.split("\n")
    for start, line in enumerate(lines[:50]):
        for delimiter in ",;\t|":
            header = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            if {"x", "vy"} <= {_heading(cell) for cell in header}:
                reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
                try:
                    rows = [(f"line {start + 1 + reader.line_num}", cells) for cells in reader]
                except csv.Error as error:
                    raise InputError(
                        f"{path}, line {start + 1 + reader.line_num}: {error}"
                    ) from None
                return _columns(header, [row for row in rows if _is_data(row[1], header)], path)
    raise InputError(f"{path}: has no header with the columns {', '.join(_REQUIRED)}")


def _is_data(cells: list[str], header: list[str]) -> bool:
    """Blank rows, comments, a one-cell note and a repeated header are not."""
    filled = [cell for cell in cells if cell.strip()]
    is_note = len(filled) == 1 and _number(filled[0]) is None
    return bool(filled) and not is_note and not filled[0].startswith("#") and cells != header


def _from_reply(text: str, path: PathName) -> tuple[Columns, Record]:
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
    about = {key: reply.get(key) for key in ("family", "libration_point", "branch")}
    about |= {
        key: _number(system.get(key))
        for key in ("mass_ratio", "lunit", "tunit", "radius_secondary")
    }
    return _columns(fields, [(f"row {k}", row) for k, row in enumerate(data)], path), about


def read_table(path: PathName) -> Table:
    text = read_text(path, MOST_BYTES)
    columns, about = (
        _from_reply(text, path) if text.lstrip().startswith("{") else (_from_csv(text, path), {})
    )
    ratios = columns.pop("mu", None)
    if ratios is not None and np.ptp(ratios) > 1e-6 * ratios[0]:
        raise InputError(f"{path}: its rows have different mass ratios; keep one system a file")
    mu = about.get("mass_ratio") if ratios is None else ratios[0]
    mu = None if mu is None else names.mass_ratio(mu, f"{path}: mass ratio")
    return Table(np.stack([columns.pop(name) for name in _STATE], axis=1), columns, mu, about)


def check_mass_ratio(table: Table, mu: float, key: str) -> None:
    """Published values of one system's μ differ a little; another system's differs by far more."""
    if table.mu is not None and abs(table.mu / mu - 1) > 1e-3:
        raise InputError(
            f"the catalog is for mu = {table.mu:.10g}, but the system has {mu:.10g}", key
        )
