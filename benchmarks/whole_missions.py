"""Solves and verifies whole missions, and times each against an ordinary search."""

import argparse
import logging
import time
from pathlib import Path

import lyapjax as lj
from benchmarks import verify_mission
from benchmarks.dated_missions import GATEWAY
from benchmarks.machine import print_hardware
from lyapjax.dynamics.names import Record
from lyapjax.files.results import result_record

ORDINARY = Path(__file__).parents[1] / "configs" / "gateway-to-l1-halo.yaml"
# The constants of Topputo (2013).
SYSTEM = {"mu": 0.0121506683, "length_km": 384405.0, "time_s": 375676.967}
RADII = {"primary_radius_km": 6378.0, "secondary_radius_km": 1738.0}
MONTH = {"kind": "ephemeris", "epoch": "2028-06-01", "delay_days": [0, 30]}
LAUNCH = {"about": "earth", "axes": "equator", "periapsis_km": 6563, "c3_km2_s2": [-1, -0.4]}


def _circle(about: str, km: float, **more: float) -> Record:
    return {"about": about, "periapsis_km": km, "apoapsis_km": km, **more}


def _mission(
    craft: tuple[object, ...], ends: tuple[Record, Record], days: object, **keys: object
) -> Record:
    return {
        "system": "earth-moon",
        "departure": ends[0],
        "arrival": ends[1],
        "objective": "fuel",
        "time_of_flight_days": days,
        **keys,
        "spacecraft": dict(zip(("mass_kg", "thrust_n", "isp_s"), craft, strict=True))
        | keys.get("spacecraft", {}),
    }


def _lunar(earth_km: float, moon: Record, days: list[float], **keys: object) -> Record:
    ends = _circle("primary", earth_km, inclination_deg=0), moon
    return _mission((1000, "impulsive", 320), ends, days, system=SYSTEM | RADII, **keys)


BALLISTIC = LAUNCH | {"inclination_deg": 39, "anomaly_deg": 0}, GATEWAY
STATION = GATEWAY | {"phase": 0}
MISSIONS = {
    "direct": _lunar(6841, _circle("secondary", 1938, inclination_deg=0), [4, 5]),
    "58-days": _lunar(6841, _circle("secondary", 1938, inclination_deg=180), [50, 60]),
    "low-energy": _lunar(
        6545,
        _circle("secondary", 1838),
        [70, 100],
        model={"kind": "bicircular", "sun_deg": [0, 360]},
    ),
    "sortie": _mission(
        (15000, "impulsive", 340),
        (GATEWAY, _circle("moon", 1837.4, inclination_deg=90)),
        [0.4, 0.6],
    ),
    "ballistic": _mission(
        (25, "impulsive", 200), BALLISTIC, [90, 130], model=MONTH, coast={"first_days": 1}
    ),
    "cubesat": _mission(
        (14, 0.0011, 2150),
        BALLISTIC,
        130,
        model=MONTH,
        coast={"first_days": 5},
        spacecraft={"duty_cycle": 0.8, "thrust_in_shadow": False, "area_m2": 0.5},
    ),
    "tug": _mission(
        (2000, 0.6, 2000),
        (STATION, STATION),
        100,
        via=[{"family": "dro", "period_days": 14, "wait_days": [10, 20]}],
    ),
}


def _second_run(mission: Record | Path) -> tuple[lj.Transfer, float]:
    """Return the transfer and the seconds of a run that has nothing left to compile."""
    lj.run(mission)
    start = time.perf_counter()
    return lj.run(mission), time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MISSIONS), help=", ".join(MISSIONS))
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    ordinary = _second_run(ORDINARY)[1]
    print(f"An ordinary search takes {ordinary:.1f} s")
    for name in options.names:
        best, seconds = _second_run(MISSIONS[name])
        wrong = ", ".join(verify_mission.faults(result_record(best))) or "verified"
        figures = f"{best.delta_v_m_s:.6g} m/s and {best.fuel_kg:.6g} kg"
        figures += f" in {best.time_of_flight_days:.5g} days"
        speed = f"{seconds:.0f} s, or {seconds / ordinary:.1f} ordinary searches"
        print(f"{name}: {figures}, {len(best.burns)} burns; {speed}; {wrong}", flush=True)


if __name__ == "__main__":
    main()
