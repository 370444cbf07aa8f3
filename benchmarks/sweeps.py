"""Times the halo sweep against repeated searches, then a sweep ten times as large."""

import logging
import os
import resource
import tempfile
import time

import numpy as np

import lyapjax as lj
from benchmarks.machine import CONFIGS, print_hardware
from benchmarks.rows import seconds


def timed_sweep(times: int, thrusts: int) -> float:
    grid = {
        "time_of_flight": {"from": 9, "to": 12, "count": times},
        "spacecraft.thrust_n": {"from": 0.06, "to": 0.3, "count": thrusts},
    }
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        table = lj.sweep(CONFIGS / "sweep-halo.yaml", folder, changes={"sweep": grid}).table
        spent = time.perf_counter() - start
    converged, searched = (
        np.mean(table["status"] == "converged"),
        np.sum(table["found_by"] == "search"),
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{times * thrusts} cases: {spent:.1f} s, {converged:.1%} converged, "
        f"{searched} by search, peak {peak:.0f} MiB",
        flush=True,
    )
    return spent


def main() -> None:
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    os.environ["LYAPJAX_CACHE_DIR"] = ""  # So that compiling is timed.
    print_hardware()
    print("To compile:")
    timed_sweep(2, 2)
    small = timed_sweep(40, 25)
    searches = [
        seconds(
            lambda time=time: lj.run(CONFIGS / "paper-halo.yaml", changes={"time_of_flight": time})
        )
        for time in np.linspace(9, 12, 9)
    ]
    print(
        f"A repeated search: {np.median(searches):.2f} s; "
        f"a swept case takes {small / 1000 / np.median(searches):.3f} of that"
    )
    print(f"Ten times the cases take {timed_sweep(100, 100) / small:.1f} times as long")


if __name__ == "__main__":
    main()
