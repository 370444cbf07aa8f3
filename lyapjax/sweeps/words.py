"""A sweep in words, for its picture, its report and the terminal. This does not import JAX."""

import numpy as np

from lyapjax.files.summary import Rows
from lyapjax.sweeps.grid import Grid

_UNITS = {
    "m_s": "m/s", "days": "days", "km": "km", "kg": "kg", "n": "N", "s": "s", "deg": "degrees",
    "m2": "m²",
}  # fmt: skip
_LABELS = {
    "cost": ("cost", "nondimensional"),
    "days": ("time of flight", "days"),
    "delta_v_m_s": ("Δv", "m/s"),
    "time_of_flight": ("time of flight", "time units"),
    "model.delay_days": ("delay of the departure", "days"),
    "spacecraft.isp_s": ("Isp", "s"),
    "spacecraft.mass_kg": ("initial mass", "kg"),
}


def name_and_unit(key: str) -> tuple[str, str]:
    """Return a mission's dotted key, or a column of a sweep, in words; and its unit, if any."""
    if key in _LABELS:
        return _LABELS[key]
    words, unit = key.removeprefix("spacecraft.").split("."), ""
    for k, word in enumerate(words):
        if suffix := next((one for one in _UNITS if word.endswith(f"_{one}")), None):
            words[k], unit = word.removesuffix(f"_{suffix}"), _UNITS[suffix]
    return " ".join(words).replace("_", " ").replace("jacobi", "Jacobi constant"), unit


def label(key: str) -> str:
    return ", ".join(filter(None, name_and_unit(key)))


def with_value(key: str, value: float) -> str:
    name, unit = name_and_unit(key)
    return f"{name} {value:.6g} {unit}".strip()


def main_column(grid: Grid) -> str:
    """Return the column by which cases are compared: the least time, or else the fuel."""
    return "days" if grid.mission.keys.minimised.has_free_time else "fuel_kg"


def what_it_shows(grid: Grid, column: str) -> str:
    """Return what a column is, such as "fuel of least-energy transfers"."""
    objective = grid.mission.keys.objective
    caveat = " (least fuel is lower)" * (
        column in ("fuel_kg", "delta_v_m_s") and objective != "fuel"
    )
    return f"{name_and_unit(column)[0]} of least-{objective} transfers{caveat}"


def best_row(table: dict[str, np.ndarray], column: str) -> int | None:
    """Return the place in the table of the least value of a column, or None if it has none."""
    return int(np.nanargmin(table[column])) if np.isfinite(table[column]).any() else None


def overview(grid: Grid, table: dict[str, np.ndarray]) -> Rows:
    """Return what was swept, and the best case."""
    column, converged = main_column(grid), int((table["status"] == "converged").sum())
    rows = [("Cases", f"{converged} of {grid.size} converged")]
    for key, values in grid.axes.items():
        name, unit = name_and_unit(key)
        span = f"{len(values)} values from {min(values):.6g} to {max(values):.6g} {unit}"
        rows.append(("Swept", f"{name}: {span}".strip()))
    if (best := best_row(table, column)) is None:
        return rows
    own = {key: values[best] for key, values in table.items()}
    place = ", ".join(with_value(key, own[key]) for key in grid.axes)
    rows += [
        ("Compared by", what_it_shows(grid, column)),
        ("Best", f"case {own['case']}: {place}"),
    ]
    if grid.mission.keys.is_dated:
        rows.append(("Its dates", f"{own['departure_date']} to {own['arrival_date']}"))
    figures = (with_value(key, own[key]) for key in ("fuel_kg", "delta_v_m_s", "days"))
    rows.append(("Its figures", ", ".join(figures)))
    if warned := [k for k in np.flatnonzero(table["status"] == "converged") if table["reason"][k]]:
        first = f"case {table['case'][warned[0]]}: {table['reason'][warned[0]]}"
        rows.append(("Warning", f"{len(warned)} cases have one in the column 'reason', as {first}"))
    return rows
