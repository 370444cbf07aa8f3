"""Solves each row of a table of best known transfers, verifies it with SciPy, and compares.

The table's columns are system, thrust_n, departure, arrival, days, objective and best_known: the
cost for least energy, or the fuel in kg. Every spacecraft has 1000 kg and an Isp of 3000 s.
The bundled table holds the least figures that lyapjax's own searches have found and SciPy verified.
"""

import argparse
import csv
import logging
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import TypeAlias

import numpy as np

import lyapjax as lj
from benchmarks.machine import print_hardware
from benchmarks.verify import faults

Row: TypeAlias = dict[str, str]


def mission_of(row: Row) -> dict[str, object]:
    from lyapjax.files.yaml_data import parse

    return {
        "system": row["system"],
        "spacecraft": {"mass_kg": 1000, "thrust_n": float(row["thrust_n"]), "isp_s": 3000},
        **{key: parse(row[key], key)[0] for key in ("departure", "arrival")},
        "objective": row["objective"],
        "time_of_flight_days": float(row["days"]),
    }


def verified_figure(transfer: lj.Transfer) -> float:
    """What `best_known` holds; infinite if SciPy finds a fault."""
    from lyapjax.files.results import solution_record

    if wrong := faults(solution_record(transfer)):
        print("wrong:", ", ".join(wrong))
        return np.inf
    return float(transfer.fuel_kg if transfer.objective == "fuel" else transfer.cost)


def solve_row(row: Row, changes: dict[str, object]) -> tuple[float, float]:
    """The figure, and the seconds that the search took."""
    start = time.perf_counter()
    try:
        best = lj.run(mission_of(row), changes=changes)
    except lj.SolveError as error:
        print("failed:", error)
        return np.inf, time.perf_counter() - start
    seconds = time.perf_counter() - start
    return verified_figure(best), seconds


def by_ends(rows: list[Row]) -> list[list[int]]:
    """The numbers of the rows that differ only in their time, shortest first."""
    groups = defaultdict(list)
    for number in sorted(range(len(rows)), key=lambda k: float(rows[k]["days"])):
        keys = "system", "thrust_n", "departure", "arrival", "objective"
        groups[tuple(rows[number][key] for key in keys)].append(number)
    return list(groups.values())


def check_rows(rows: list[Row], changes: dict[str, object]) -> bool:
    """Compare each row with a search, and lower its `best_known` if the search beats that."""
    figures, ratios, seconds = np.zeros((3, len(rows)))
    for k, row in enumerate(rows):
        figures[k], seconds[k] = solve_row(row, changes)
        ratios[k] = figures[k] / float(row["best_known"])
        row["best_known"] = f"{min(figures[k], float(row['best_known'])):.6g}"
        what = f"{row['objective']:6} {row['days']:>3} days"
        print(f"{k:3} {what} {figures[k]:11.6g} {ratios[k]:7.4f} {seconds[k]:5.1f} s", flush=True)
    with np.errstate(invalid="ignore"):
        rises = [figures[group] / np.minimum.accumulate(figures[group]) for group in by_ends(rows)]
    close, rise = int((ratios <= 1.01).sum()), max(map(np.max, rises))
    print(f"{close} of {len(rows)} at most 1% above the best known")
    print(f"{(ratios < 0.99).sum()} more than 1% below it")
    print(f"worst ratio {ratios.max():.4f}; {np.isinf(ratios).sum()} failed or wrong")
    print(f"more time costs at most {rise:.4f} times as much")
    print(f"seconds: median {np.median(seconds):.2f}, longest (may compile) {max(seconds):.1f}")
    return bool(close >= 0.9 * len(rows) and ratios.max() <= 1.1 and rise <= 1.01)


def check_front(rows: list[Row], changes: dict[str, object]) -> bool:
    """The front over rows that differ only in their time, beside the middle one's search."""
    days, known = (np.array([float(row[key]) for row in rows]) for key in ("days", "best_known"))
    mission = mission_of(rows[0]) | {"time_of_flight_days": [days[0], days[-1]]}
    start = time.perf_counter()
    front = lj.run(mission, changes=changes).front
    seconds = time.perf_counter() - start
    assert front is not None
    single = solve_row(rows[len(rows) // 2], changes)[1]
    times, figures = front.table()["days"], np.array([verified_figure(one) for one in front])
    ratios = np.array([figures[times <= day + 1e-6].min(initial=np.inf) for day in days]) / known
    # A gap is no fault where the cost is level, as it is until the next route comes within reach.
    print(
        f"{rows[0]['objective']:6} {len(front)} points, gaps to {np.diff(times).max():.3g} days;",
        f"ratios {np.round(ratios, 3)}; {seconds:.1f} s, or {seconds / single:.1f} searches",
        flush=True,
    )
    return bool(ratios.max() <= 1.03 and np.isfinite(figures).all())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, nargs="?", default=Path(__file__).with_suffix(".csv"))
    parser.add_argument(
        "--update", action="store_true", help="write any better figure to the table"
    )
    parser.add_argument("--effort", type=float)
    parser.add_argument("--fronts", action="store_true", help="one front for each pair of ends")
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    rows = list(csv.DictReader(options.table.read_text("utf-8").splitlines()))
    changes: dict[str, object] = {"effort": options.effort} if options.effort else {}
    if not options.fronts:
        is_close = check_rows(rows, changes)
        if options.update:
            with options.table.open("w", encoding="utf-8", newline="") as file:
                writer = csv.DictWriter(file, rows[0], lineterminator="\n")
                writer.writeheader()
                writer.writerows(rows)
        return int(not is_close)
    passed = [check_front([rows[k] for k in group], changes) for group in by_ends(rows)]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
