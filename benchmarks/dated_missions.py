"""Solves seven missions on their dates: weak engines, long flights and spirals.

Each is verified, and timed beside the search of its own CR3BP approximation.
"""

import argparse
import logging
import sys
import time

import numpy as np

import lyapjax as lj
from benchmarks import verify_ephemeris
from benchmarks.machine import print_hardware
from lyapjax.dynamics.names import Record
from lyapjax.files.dated import dated_record
from lyapjax.files.results import solution_record

GATEWAY = {"family": "halo", "point": "L2", "branch": "south", "period": 1.511}
# Where Artemis I was on its way to the Moon, in NASA's file of the flight.
ARTEMIS_KM = [-57479.179988, 3903.200646, 8433.256936, -3.294571549, -0.877556396, -0.154979138]
GTO = {"about": "earth", "periapsis_km": 6628, "apoapsis_km": 42164, "inclination_deg": 27}
RELAY = {"about": "moon", "periapsis_km": 2450, "apoapsis_km": 9830, "inclination_deg": 57}


def _mission(
    epoch: str, craft: tuple[float, ...], ends: tuple[Record, Record], days: int
) -> Record:
    return {
        "system": "earth-moon",
        "model": {"kind": "ephemeris", "epoch": epoch},
        "spacecraft": dict(zip(("mass_kg", "thrust_n", "isp_s"), craft, strict=True)),
        "departure": ends[0],
        "arrival": ends[1],
        "objective": "fuel",
        "time_of_flight_days": days,
    }


def _halo(point: str, branch: str, **size: float) -> Record:
    return {"family": "halo", "point": point, "branch": branch, **size}


MISSIONS = {
    "resistant-halo": _mission(
        "2028-06-01", (1000, 0.3, 1800), (GATEWAY, _halo("L2", "south", period_days=9.8)), 30
    ),
    "gto-to-halo": _mission(
        "2028-01-12", (500, 2, 2000), (GTO, _halo("L1", "north", z_amplitude_km=20000)), 16
    ),
    "lunar-relay": _mission(
        "2029-05-03", (700, 0.25, 1700), (GATEWAY, RELAY | {"argument_deg": 90}), 30
    ),
    "cubesat": _mission(
        "2027-09-20", (14, 0.0011, 2150), (GATEWAY, _halo("L2", "south", z_amplitude_km=30000)), 70
    ),
    "north-to-south": _mission(
        "2028-10-05", (2000, 0.25, 2000), (GATEWAY, GATEWAY | {"branch": "north"}), 75
    ),
    "rideshare": _mission(
        "2022-11-16T12:00", (200, 0.08, 1800), ({"state_km": ARTEMIS_KM}, GATEWAY), 90
    ),
    "station-to-dro": _mission(
        "2028-01-12", (39000, 2.3, 2600), (GATEWAY, {"family": "dro", "perilune_km": 70000}), 100
    ),
}


def solved(mission: Record, **changes: object) -> tuple[lj.Transfer, float]:
    """Return a mission's transfer and the seconds that it took. Exit if SciPy finds it wrong."""
    start = time.perf_counter()
    best = lj.run(mission, changes=changes)
    seconds, record = time.perf_counter() - start, solution_record(best)
    wrong = verify_ephemeris.faults(record | dated_record(best, record["nodes"]))
    if wrong and all("strays" in x for x in wrong) and "strays" in "".join(best.warnings):
        print(f"with a warning: {', '.join(wrong)}")
    elif wrong:
        sys.exit(f"wrong: {', '.join(wrong)}")
    return best, seconds


def _circular_seconds(mission: Record, best: lj.Transfer) -> float:
    changes: Record = {"model": None}
    if "state_km" in mission["departure"]:
        changes["departure"] = {"state": np.asarray(best.sample(0.0).state)}
    start = time.perf_counter()
    lj.run(mission, changes=changes)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MISSIONS), help=", ".join(MISSIONS))
    parser.add_argument("--effort", type=float, help="solve at this effort instead")
    parser.add_argument("--times", action="store_true", help="solve for five times of flight")
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    for name in options.names:
        mission = MISSIONS[name]
        if options.times:
            days = mission["time_of_flight_days"] * np.array([1, 1.05, 1.1, 1.2, 1.3])
            fuel = np.array([solved(mission, time_of_flight_days=own)[0].fuel_kg for own in days])
            rise = (fuel / np.minimum.accumulate(fuel)).max() - 1
            print(f"{name}: {fuel} kg in {days} days; more time costs up to {rise:.1%} more")
            continue
        best, seconds = solved(mission, effort=options.effort)
        words = f"{name}: {best.fuel_kg:.6g} kg in {seconds:.1f} s"
        if options.effort is None and best.circular is not None:
            ratio = seconds / _circular_seconds(mission, best)
            words += (
                f", which is {ratio:.1f} searches of the CR3BP ({best.circular.fuel_kg:.6g} kg)"
            )
        print(words, flush=True)


if __name__ == "__main__":
    main()
