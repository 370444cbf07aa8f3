"""Solves the standard test from a transfer orbit at ever lower thrust, and some other spirals.

Each is solved once to compile, timed on a second solve, and verified with SciPy.
"""

import argparse
import logging
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lyapjax as lj
from benchmarks.machine import print_hardware
from benchmarks.verify import faults

CONFIGS = Path(__file__).parents[1] / "configs"


class Case(NamedTuple):
    """`known` is the best figure from elsewhere: the days for least time, and else the fuel."""

    name: str
    changes: dict[str, object]
    known: float = np.nan
    mission: str = "gto-standard"


def _fuel(thrust_n: float, time: float) -> dict[str, object]:
    return {"spacecraft.thrust_n": thrust_n, "time_of_flight": time}


def _time(thrust_n: float) -> dict[str, object]:
    return {"spacecraft.thrust_n": thrust_n, "objective": "time", "time_of_flight": None}


# The constants of Hecht's two cases.
_HECHT = {
    "system.mu": 0.012150603793221306,
    "system.length_km": 384400.0,
    "system.time_s": 375162.99709187093,
    "spacecraft.g0": 9.81,
}
_NRHO = [
    *(1.003615481014271, 0.050604276795005204, -0.09100668054110302),
    *(0.08069029945516289, 0.006656117690339645, -0.3595806547100582),
]
_GTO = {
    "about": "primary",
    "periapsis_km": 6778.145,
    "apoapsis_km": 42242.145,
    "inclination_deg": 0,
}
CASES = [
    Case("fuel-10", {}, 134.158),
    Case("fuel-5", _fuel(5, 3.7)),
    Case("fuel-2", _fuel(2, 8.715619768086555), 121.792),
    Case("fuel-1", _fuel(1, 19.4)),
    Case("fuel-0.6", _fuel(0.6, 32.25946487158474), 123.176),
    Case("fuel-0.38", _fuel(0.38, 50.5)),
    Case("time-10", _time(10), 7.8549),
    Case("time-2", _time(2)),
    Case("time-0.8", _time(0.8), 66.6091),
    Case("time-0.6", _time(0.6)),
    Case(
        "energy-10",
        {**_HECHT, "objective": "energy", "time_of_flight": 1.9898832395167894},
        146.7336,
    ),
    Case("free-10", {"departure": _GTO, "arrival.period": 2.74633671}, 134.158),
    Case(
        "nrho-10", {**_HECHT, "arrival.state": _NRHO, "time_of_flight": 7.830196535295917}, 127.9239
    ),
    Case("gto", {}, mission="gto-to-l1-halo"),
    Case("lunar", {}, mission="nrho-to-low-lunar-orbit"),
]


def timed(mission: str, changes: dict[str, object]) -> tuple[lj.Transfer, float]:
    lj.run(CONFIGS / f"{mission}.yaml", changes=changes)
    start = time.perf_counter()
    return lj.run(CONFIGS / f"{mission}.yaml", changes=changes), time.perf_counter() - start


def check(case: Case, ordinary: float, folder: Path | None) -> bool:
    from lyapjax.files.results import solution_record
    from lyapjax.files.writing import json_bytes
    from lyapjax.transfers.measures import measures

    try:
        best, seconds = timed(case.mission, case.changes)
    except lj.SolveError as error:
        print(f"{case.name:10} failed: {error}")
        return False
    record, turns = solution_record(best), sum(measures(best)["revolutions"].values())
    if folder is not None:
        (folder / f"{case.name}.json").write_bytes(json_bytes(record))
    wrong = faults(record)
    ratio = (best.time_of_flight_days if best.objective == "time" else best.fuel_kg) / case.known
    print(
        f"{case.name:10} {best.time_of_flight_days:9.4f} days {best.fuel_kg:9.4f} kg",
        f"{turns:6.1f} turns {len(best.burns):4} burns;",
        f"{ratio:.4f} of the best known; {seconds:5.1f} s,",
        f"or {seconds / ordinary:.1f} searches; {', '.join(wrong) or 'verified'}",
        flush=True,
    )
    return not (wrong or ratio > 1.01)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[case.name for case in CASES])
    parser.add_argument("--keep", type=Path, help="an existing folder, for each case's result")
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    ordinary = timed("gateway-to-l1-halo", {})[1]
    print(f"an ordinary search, gateway-to-l1-halo: {ordinary:.1f} s", flush=True)
    chosen = [case for case in CASES if case.name in (options.only or [case.name])]
    passed = [check(case, ordinary, options.keep) for case in chosen]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
