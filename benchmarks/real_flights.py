"""Solves missions with shadow, forced coasts and the real forces, and verifies each with SciPy."""

import argparse
import logging
import sys
import tempfile
import time
from pathlib import Path

import lyapjax as lj
from benchmarks import verify_ephemeris, verify_flight
from benchmarks.dated_missions import GATEWAY
from benchmarks.machine import CONFIGS, print_hardware
from lyapjax.dynamics.names import Record


def _mission(model: Record, craft: tuple[float, ...], days: float, **keys: object) -> Record:
    engine = dict(zip(("mass_kg", "thrust_n", "isp_s"), craft, strict=True))
    return {
        "system": "earth-moon",
        "model": {"kind": "ephemeris", **model},
        "objective": "fuel",
        "time_of_flight_days": days,
        **keys,
        "spacecraft": engine | {"thrust_in_shadow": False} | keys.get("spacecraft", {}),
    }


def _orbit(about: str, low_km: float, high_km: float, inclination: float, **more: float) -> Record:
    apses = {"periapsis_km": low_km, "apoapsis_km": high_km}
    return {"about": about, "axes": "equator", **apses, "inclination_deg": inclination, **more}


def _halo(z_km: float) -> Record:
    return {"family": "halo", "point": "L2", "branch": "north", "z_amplitude_km": z_km}


MISSIONS = {
    "gto-to-geo": _mission(
        {"epoch": "2028-03-18", "gravity": {"earth": 4}},
        (100, 0.5, 3100),
        8,
        departure=_orbit("earth", 6628, 42164, 7, node_deg=0, argument_deg=0, anomaly_deg=0),
        arrival=_orbit("earth", 42164, 42164, 0),
    ),
    "low-lunar-orbit": _mission(
        {"epoch": "2028-05-20", "gravity": {"moon": 8}},
        (1000, 2, 2000),
        20,
        departure=GATEWAY,
        arrival=_orbit("moon", 1937.4, 1937.4, 90),
        least_altitude_km=50,
    ),
    "rideshare": _mission(
        {"epoch": "2028-01-12", "gravity": {"earth": 4, "moon": 4}},
        (300, 0.25, 1700),
        70,
        spacecraft={"duty_cycle": 0.9, "area_m2": 14},
        departure=_orbit("earth", 6628, 42164, 27, argument_deg=178, anomaly_deg=0),
        arrival=GATEWAY,
        coast={"first_days": 3, "last_days": 1},
    ),
    "telescope": _mission(
        {"epoch": "2031-06-01", "planets": ["venus", "jupiter"]},
        (400, 0.012, 2500),
        300,
        system="sun-earth",
        spacecraft={"thrust_in_shadow": True, "area_m2": 170, "reflectivity": 1.6},
        departure=_halo(200000),
        arrival=_halo(450000),
        coast={"every_days": 7, "for_days": 1},
    ),
}
COASTS = {"first_days": 0.5, "between_days": [[6, 8]], "last_days": 1}
WITHOUT = {"model.gravity": None, "spacecraft.thrust_in_shadow": None, "coast": None}
WITH = {"model.gravity": {"earth": 8, "moon": 8}, "coast": {"first_days": 0.5, "last_days": 0.25}}


def slowing(mission: Record) -> list[float]:
    """Return the seconds without and with shadow, coasts and degree 8, on each one's second run."""
    seconds = []
    for changes in (WITHOUT, WITH, WITHOUT, WITH):
        start = time.perf_counter()
        lj.run(mission, changes=changes)
        seconds.append(time.perf_counter() - start)
    return seconds[2:]


def is_verified(name: str) -> bool:
    """Solve a mission, and fly it again both from its thrust alone and with its costates."""
    start = time.perf_counter()
    best = lj.run(MISSIONS[name])
    counts = f"{len(best.burns)} burns and {len(best.eclipses)} eclipses"
    print(f"{name}: {best.fuel_kg:.6g} kg, {counts}, in {time.perf_counter() - start:.0f} s")
    with tempfile.TemporaryDirectory() as folder:
        best.save(folder)
        record = verify_flight.read(Path(folder))[0]
        checks = {
            "thrust": verify_flight.faults(Path(folder)),
            "costates": verify_ephemeris.faults(record),
        }
    for way, wrong in checks.items():
        print(f"  flown from its {way}: {', '.join(wrong) or 'verified'}", flush=True)
    return not any(checks.values())


def beside_a_direct_method() -> int:
    """Let CasADi look for a cheaper flight near two results, and return 1 if it finds one."""
    from benchmarks import nearby  # Needs the peers.

    statuses = []
    for mission, changes in (
        (CONFIGS / "fuel-halo-20-days.yaml", {"coast": COASTS}),
        (MISSIONS["gto-to-geo"], {"model.gravity": None}),
    ):
        with tempfile.TemporaryDirectory() as folder:
            lj.run(mission, folder, changes=changes)
            statuses.append(nearby.main(Path(folder)))
    return max(statuses)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MISSIONS), help=", ".join(MISSIONS))
    parser.add_argument("--slowing", action="store_true", help="time it with and without them")
    parser.add_argument("--nearby", action="store_true", help="try to beat two results directly")
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    if options.nearby:
        return beside_a_direct_method()
    failed = 0
    for name in options.names:
        if options.slowing:
            plain, real = slowing(MISSIONS[name])
            print(f"{name}: {real:.1f} s, which is {real / plain:.2f} times {plain:.1f} s")
            continue
        failed += not is_verified(name)
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
