"""Sweeps the bundled launch window, and compares some of its cases with searches of their own."""

import argparse
import logging
import sys

import numpy as np

import lyapjax as lj
from benchmarks.machine import CONFIGS, print_hardware

WINDOW = CONFIGS / "sweep-launch-window.yaml"
KEYS = "model.delay_days", "time_of_flight_days"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10, help="the cases drawn, up to 105")
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    table, ratios = lj.sweep(WINDOW).table, []
    for case in np.random.default_rng(0).permutation(table["case"])[: options.count]:
        own = lj.run(WINDOW, changes={"sweep": None, **{key: table[key][case] for key in KEYS}})
        ratios.append([table["cost"][case] / own.cost, table["fuel_kg"][case] / own.fuel_kg])
        print("case {:3}: {:.4f} of the cost, {:.4f} of the fuel".format(case, *ratios[-1]))
    costs = np.array(ratios)[:, 0]
    print(f"{(costs > 1.03).sum()} cost over 3% more, and {(costs < 0.99).sum()} over 1% less")
    return int(not costs.max() <= 1.03)


if __name__ == "__main__":
    sys.exit(main())
