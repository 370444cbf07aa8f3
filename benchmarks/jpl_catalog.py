"""Asks for rows of JPL catalog files by family and size alone, and compares what comes back.

Each row is asked for twice: by its Jacobi constant, to compare the period and the stability
index, and by its period, to compare the Jacobi constant.
"""

import argparse
import csv
import logging
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import lyapjax as lj
from benchmarks.verify import coast_rate, integrate

LIMITS = {"jacobi": 1e-9, "period": 1e-7, "stability_index": 1e-3}


def fly(system: lj.System, state: Any, period: float) -> Any:
    """The row's own orbit, by SciPy."""
    return integrate(
        coast_rate(system.mu), state, 0, period, rtol=1e-11, atol=1e-13, max_step=period / 200
    ).y


def is_inside(system: lj.System, path: Any) -> bool:
    bodies = (-system.mu, system.primary_radius_km), (1 - system.mu, system.secondary_radius_km)
    return any(
        np.linalg.norm(path[:3].T - [x, 0, 0], axis=1).min() * system.length_km < radius
        for x, radius in bodies
    )


def likely_families(system: lj.System, state: Any, path: Any) -> list[dict[str, str]]:
    """A download does not name its family. The orbit's shape leaves at most four to ask."""
    points = np.argsort(np.abs(np.asarray(system.libration_points)[:3, 0] - path[0].mean()))
    names = [f"L{index + 1}" for index in points]
    if np.abs(path[2]).max() < 1e-10:
        crossings = path[0, np.flatnonzero(np.diff(np.sign(path[1])))]
        circles = min(*crossings, state[0]) < 1 - system.mu < max(*crossings, state[0])
        planar = [{"family": "lyapunov", "point": name} for name in names]
        return [{"family": "dro"}, *planar] if circles else planar
    if abs(path[2].max() + path[2].min()) < 1e-3 * np.ptp(path[2]):
        return [{"family": "vertical", "point": name} for name in names]
    branch = "north" if path[2].max() > -path[2].min() else "south"
    return [{"family": "halo", "point": name, "branch": branch} for name in names]


def find(
    system: lj.System, keys: dict[str, str], size: dict[str, float], other: str, value: float
) -> Any:
    """The member of this size whose `other` is nearest to `value`, and its number."""
    members = []
    try:
        while True:
            members.append(lj.orbit(system, member=len(members) + 1, **keys, **size))
    except lj.InputError:
        misses = [abs(float(getattr(orbit, other)) - value) for orbit in members]
        return (members[np.argmin(misses)], int(np.argmin(misses)) + 1) if members else (None, 0)


def named_families(path: Path) -> list[dict[str, str]] | None:
    """Each row's family, point and branch, if the file has those columns."""
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = csv.DictReader(file)
        if "family" not in (rows.fieldnames or ()) or "branch" not in rows.fieldnames:
            return None
        return [
            {key: row[key] for key in ("family", "point", "branch") if row[key]} for row in rows
        ]


def compare(
    catalog: lj.Catalog, row: int, named: dict[str, str] | None
) -> tuple[str, dict[str, float]]:
    system, state = catalog.system, catalog.states[row]
    wanted = {key: catalog.columns[key][row] for key in LIMITS}
    path, misses = fly(system, state, wanted["period"]), dict.fromkeys(LIMITS, np.inf)
    if is_inside(system, path):
        return "inside a body", {}
    for keys in [named] if named else likely_families(system, state, path):
        first, number = find(system, keys, {"jacobi": wanted["jacobi"]}, "period", wanted["period"])
        second, _ = find(system, keys, {"period": wanted["period"]}, "jacobi", wanted["jacobi"])
        if first is None or second is None:
            continue
        these = {
            "jacobi": abs(float(second.jacobi) - wanted["jacobi"]),
            "period": abs(float(first.period) - wanted["period"]),
            "stability_index": abs(float(first.stability_index) / wanted["stability_index"] - 1),
        }
        # The catalog's periods are off by up to 1e-11. Along L4's families, where the period barely
        # changes, that alone moves the Jacobi constant by more than its limit.
        limits = LIMITS | ({"jacobi": 10 * LIMITS["jacobi"]} if these["period"] < 2e-11 else {})
        if all(these[key] <= limit for key, limit in limits.items()):
            return "first member" if number == 1 else "later member", these
        misses = min(misses, these, key=lambda found: found["period"])
    return "missed", misses


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=40, help="rows of each file, evenly spread")
    parser.add_argument("--system", default="earth-moon", help="of files that name their families")
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)

    kinds, notes = ("first member", "later member", "inside a body", "missed"), []
    print(
        f"| File | Rows | {' | '.join(kinds)} | Jacobi | Period | Stability index |\n|{'---|' * 9}"
    )
    for path in sorted(
        path for path in options.folder.iterdir() if path.suffix in (".csv", ".json")
    ):
        named = named_families(path) if path.suffix == ".csv" else None
        catalog = lj.read_catalog(path, system=lj.System.named(options.system) if named else None)
        rows = np.unique(np.linspace(0, len(catalog) - 1, options.rows).round().astype(int))
        results = {row: compare(catalog, row, named and named[row]) for row in rows}
        counts = Counter(kind for kind, _ in results.values())
        matches = [misses for kind, misses in results.values() if kind.endswith("member")]
        worst = [f"{max(one[key] for one in matches):.0e}" if matches else "" for key in LIMITS]
        print(
            "| "
            + " | ".join(
                map(str, [path.name, len(rows), *(counts[kind] for kind in kinds), *worst])
            )
            + " |",
            flush=True,
        )
        notes += [
            f"{path.name}, row {row}: off by {misses}"
            for row, (kind, misses) in results.items()
            if kind == "missed"
        ]
    print(*notes, sep="\n")
    return int(bool(notes))


if __name__ == "__main__":
    sys.exit(main())
