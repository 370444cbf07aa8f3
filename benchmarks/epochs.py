"""Flies two missions on dates through a year, and times each beside its circular search.

Compiling is left out. Each result is verified with SciPy and SPICE.
"""

import argparse
import logging
import sys
import time

import numpy as np

import lyapjax as lj
from benchmarks.machine import print_hardware
from benchmarks.spirals import CONFIGS, timed
from benchmarks.verify_ephemeris import faults

MISSIONS = ("gateway-to-l1-halo", "ephemeris-halo")


def fly(mission: str, objective: str, count: int) -> bool:
    from lyapjax.files.dated import dated_record
    from lyapjax.files.results import solution_record

    def on(days: float) -> dict[str, object]:
        model = {"kind": "ephemeris", "epoch": "2028-01-01", "delay_days": days}
        return {"objective": objective, "model": model}

    circular, base = timed(mission, {"objective": objective, "model": None})
    print(f"{mission}: circular, {circular.delta_v_m_s:.2f} m/s in {base:.1f} s", flush=True)
    lj.run(CONFIGS / f"{mission}.yaml", changes=on(0.0))
    seconds, speeds, wrong = [], [], 0
    for days in np.arange(count) * 365.25 / count:
        start = time.perf_counter()
        try:
            best = lj.run(CONFIGS / f"{mission}.yaml", changes=on(days))
        except lj.SolveError as error:
            print(f"  day {days:5.1f}: {error}", flush=True)
            continue
        finally:
            seconds.append(time.perf_counter() - start)
        record = solution_record(best)
        found = faults(record | dated_record(best, record["nodes"]))
        speeds, wrong = [*speeds, float(best.delta_v_m_s)], wrong + bool(found)
        verdict = ", ".join(found) or "verified"
        print(
            f"  day {days:5.1f}: {speeds[-1]:.2f} m/s, {seconds[-1]:.1f} s; {verdict}", flush=True
        )
    ratio = np.median(seconds) / base
    print(
        f"{mission}: {len(speeds)} of {count} solved, {wrong} wrongly;",
        f"{min(speeds, default=np.nan):.1f} to {max(speeds, default=np.nan):.1f} m/s;",
        f"the median takes {np.median(seconds):.1f} s, or {ratio:.2f} circular searches",
    )
    return len(speeds) >= 0.95 * count and not wrong and ratio <= 3


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=24)
    parser.add_argument("--objective", choices=("energy", "fuel"), default="energy")
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    passed = [fly(mission, options.objective, options.epochs) for mission in MISSIONS]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
