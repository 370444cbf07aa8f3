"""Draws seeded random missions, solves them with no hints, and verifies each with SciPy."""

import argparse
import json
import logging
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import lyapjax as lj
from benchmarks import verify, verify_ephemeris
from benchmarks.machine import print_hardware

SYSTEMS = ("earth-moon", "earth-moon", "sun-earth", "saturn-titan", "jupiter-europa")
FAMILIES = ("lyapunov", "lyapunov", "halo", "halo", "halo", "vertical", "dro")


def draw_end(random: np.random.Generator, system: lj.System) -> dict[str, Any]:
    """Any member that keeps 1.5 radii from the secondary and stays within 1.5 Hill radii of it."""
    keys = {"family": str(random.choice(FAMILIES))}
    if keys["family"] != "dro":
        keys["point"] = str(random.choice(["L1", "L2"]))
    if keys["family"] == "halo":
        keys["branch"] = str(random.choice(["north", "south"]))
    hill, usable = (system.mu / 3) ** (1 / 3), []
    for orbit in lj.family(system, **keys):
        positions = np.asarray(orbit.loop.nodes)[:, :3] - [1 - system.mu, 0, 0]
        distances = np.linalg.norm(positions, axis=1)
        if distances.max() > 1.5 * hill:
            break
        is_clear = distances.min() * system.length_km > 1.5 * system.secondary_radius_km
        # The smallest members are all but the libration point, or a low orbit of the secondary.
        if is_clear and np.ptp(positions, axis=0).max() > 0.1 * hill and orbit.period > 1:
            usable.append(orbit)
    return keys | {"period": float(usable[random.integers(len(usable))].period)}


def _with_engine(mission: dict[str, Any], m_s2: float, days: float) -> dict[str, Any]:
    craft = mission["spacecraft"] | {"thrust_n": round(1000 * m_s2, 5)}
    timed = {key: value for key, value in mission.items() if key != "time_of_flight"}
    return timed | {"spacecraft": craft, "time_of_flight_days": round(min(days, 120), 2)}


def weak_mission(random: np.random.Generator, mission: dict[str, Any]) -> dict[str, Any]:
    """Near the Moon at 5e-5 to 5e-4 m/s², with time for 500 to 1500 m/s but at most 120 days."""
    system, m_s2 = lj.System.named("earth-moon"), 5e-5 * 10 ** random.random()
    ends = {key: draw_end(random, system) for key in ("departure", "arrival")}
    days = max(random.uniform(500, 1500) / m_s2 / 86400, 25)
    return _with_engine(mission | ends | {"system": "earth-moon"}, m_s2, days)


def keplerian_mission(random: np.random.Generator, mission: dict[str, Any]) -> dict[str, Any]:
    """Up from an eccentric orbit about the Earth, or in the Earth-Moon system down to the Moon."""
    is_solar = mission["system"] == "sun-earth"
    if is_solar or random.random() < 0.5:
        key, about, m_s2 = "departure", "earth", random.uniform(1.5e-3, 4e-3)
        apses, delta_v = random.uniform([7000, 42000], [20000, 100000]), 2500
    else:
        key, about, m_s2 = "arrival", "moon", random.uniform(5e-4, 1.5e-3)
        apses, delta_v = random.uniform([2500, 6000], [6000, 15000]), 700
    end = {"about": about, "periapsis_km": apses[0], "apoapsis_km": apses[1]}
    end |= {"inclination_deg": random.uniform(0, 60)}
    days = 1.3 * delta_v / m_s2 / 86400 + random.uniform(8, 15) * (7 if is_solar else 1)
    return _with_engine(mission | {key: end}, m_s2, days)


def draw_mission(seed: int, number: int, is_dated: bool = False) -> dict[str, Any]:
    random = np.random.default_rng([seed, number])
    name = str(random.choice(SYSTEMS[:3] if is_dated else SYSTEMS))
    system = lj.System.named(name)
    # Ample: from a third to all of the secondary's pull at its Hill radius.
    acceleration = (
        random.uniform(1, 3) * (system.mu / 3) ** (1 / 3) * system.speed_m_s / system.time_s
    )
    mission = {
        "system": name,
        "spacecraft": {"mass_kg": 1000, "thrust_n": round(1000 * acceleration, 5), "isp_s": 3000},
        "departure": draw_end(random, system),
        "arrival": draw_end(random, system),
        "objective": str(random.choice(["energy", "energy", "fuel", "fuel", "time"])),
        "time_of_flight": round(random.uniform(3, 10), 3),
    }
    if not is_dated:
        return mission
    model = {"kind": "ephemeris", "epoch": "2025-01-01", "delay_days": random.uniform(0, 7000)}
    harder = {1: weak_mission, 2: keplerian_mission}.get(number % 3)
    return (harder(random, mission) if harder else mission) | {"model": model}


def attempt(mission: dict[str, Any], keep: Path | None) -> tuple[str, str, float]:
    from lyapjax.files.dated import dated_record
    from lyapjax.files.results import solution_record

    start = time.perf_counter()
    try:
        best = lj.run(mission)
    except lj.LyapjaxError as error:
        return "failed", str(error)[:110], time.perf_counter() - start
    seconds, record = time.perf_counter() - start, solution_record(best)
    if is_dated := "model" in mission:
        record |= dated_record(best, record["nodes"])
    if keep:
        keep.write_text(json.dumps(record))
    wrong = (verify_ephemeris if is_dated else verify).faults(record)
    if wrong and all("strays" in x for x in wrong) and "strays" in "".join(best.warnings):
        return "warned", ", ".join(wrong), seconds
    return (
        "wrong" if wrong else "verified",
        ", ".join(wrong) or f"cost {record['cost']:.5g}",
        seconds,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the number of the first mission")
    parser.add_argument("--keep", type=Path, help="a folder for each solution's JSON")
    parser.add_argument("--dated", action="store_true", help="in the ephemeris, on random dates")
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)

    outcomes, times = Counter[str](), []
    for number in range(options.first, options.first + options.count):
        mission = draw_mission(options.seed, number, options.dated)
        outcome, detail, seconds = attempt(
            mission, options.keep and options.keep / f"{number}.json"
        )
        ends = [
            " ".join(f"{x:.4}" for x in mission[end].values()) for end in ("departure", "arrival")
        ]
        what = f"{mission['system']}, {ends[0]} to {ends[1]}, {mission['objective']}"
        print(f"{number:3} {outcome:8} {seconds:5.1f} s  {what}: {detail}", flush=True)
        outcomes[outcome] += 1
        times.append(seconds)
    print(
        ", ".join(f"{outcomes[kind]} {kind}" for kind in ("verified", "warned", "failed", "wrong"))
    )
    print(f"seconds each, with compiling: median {np.median(times):.1f}, longest {max(times):.1f}")
    return int(
        outcomes["wrong"] > 0
        or outcomes["verified"] < (0.95 if options.dated else 0.99) * options.count
    )


if __name__ == "__main__":
    sys.exit(main())
