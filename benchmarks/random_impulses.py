"""Solves random missions with impulses or a via, and verifies each with SciPy."""

import argparse
import logging
import time

import numpy as np

import lyapjax as lj
from benchmarks import verify_mission
from benchmarks.machine import print_hardware
from lyapjax.dynamics.names import Record
from lyapjax.files.results import result_record


def _orbit(random: np.random.Generator) -> Record:
    point, branch = str(random.choice(["L1", "L2"])), str(random.choice(["north", "south"]))
    forms: list[Record] = [
        {"family": "lyapunov", "point": point, "jacobi": random.uniform(3.05, 3.16)},
        {
            "family": "halo",
            "point": point,
            "branch": branch,
            "z_amplitude_km": random.uniform(1e4, 5e4),
        },
        {"family": "nrho", "point": "L2", "branch": branch, "period_days": random.uniform(6.6, 8)},
        {"family": "dro", "period_days": random.uniform(6, 16)},
    ]
    return forms[random.integers(len(forms))]


def _conic(random: np.random.Generator, about: str) -> Record:
    low = {"earth": 6578, "moon": 1837}[about] * random.uniform(1, 1.3)
    high = low * (random.uniform(1.5, 6) if random.random() < 0.4 else 1)
    return {
        "about": about,
        "periapsis_km": low,
        "apoapsis_km": high,
        "inclination_deg": random.uniform(5, 100),
    }


def mission(number: int, vias: bool) -> Record:
    """Return one of five kinds of mission, in turn. A quarter get a forced coast."""
    random = np.random.default_rng(number)
    ends, days = [
        ((_orbit(random), _orbit(random)), random.uniform(4, 35)),
        ((_conic(random, "earth"), _orbit(random)), random.uniform(4, 25)),
        ((_orbit(random), _conic(random, "moon")), random.uniform(1, 12)),
        ((_conic(random, "earth"), _conic(random, "moon")), random.uniform(3, 7)),
        (
            (_orbit(random) | {"phase": 0.0}, _orbit(random) | {"phase": random.random()}),
            random.uniform(6, 25),
        ),
    ][number % 5]
    keys = {
        "system": "earth-moon",
        "spacecraft": {"mass_kg": 1000, "thrust_n": "impulsive", "isp_s": 320},
        "departure": ends[0],
        "arrival": ends[1],
        "least_altitude_km": 50,
        "time_of_flight_days": days,
    }
    if vias:
        wait = random.choice([0, random.uniform(1, 20)])
        keys |= {
            "via": [_orbit(random) | {"wait_days": wait}],
            "time_of_flight_days": 2 * days + wait,
        }
    if number % 4 == 3:
        keys["coast"] = {"between_days": [[0.3 * days, 0.6 * days]]}
    return keys


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--vias", action="store_true", help="give each mission a via")
    parser.add_argument("--effort", type=float, default=1.0)
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    good = 0
    for number in range(options.first, options.first + options.count):
        start = time.perf_counter()
        try:
            best = lj.run(mission(number, options.vias), changes={"effort": options.effort})
        except lj.SolveError as error:
            print(f"{number}: FAILED in {time.perf_counter() - start:.0f} s; {error}", flush=True)
            continue
        seconds, wrong = time.perf_counter() - start, verify_mission.faults(result_record(best))
        figures = f"{best.delta_v_m_s:.3f} m/s, {len(best.impulses.t)} impulses, {seconds:.0f} s"
        print(f"{number}: {figures}; {', '.join([*wrong, *best.warnings]) or 'ok'}", flush=True)
        good += not wrong
    print(f"{good} of {options.count} were solved and verified")


if __name__ == "__main__":
    main()
