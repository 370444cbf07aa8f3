"""Sweeps the bundled launch window, and compares some of its cases with searches of their own."""

import argparse
import logging
import sys

import numpy as np

import lyapjax as lj
from benchmarks.machine import CONFIGS, print_hardware

WINDOW = CONFIGS / "sweep-launch-window.yaml"
KEYS = "model.delay_days", "time_of_flight_days"


def free_date() -> int:
    """Compare a search with the date free to the best case of a sweep, for each objective."""
    ratios = []
    for objective in ("energy", "fuel"):
        keys = {"objective": objective, "time_of_flight_days": 30}
        dates = {KEYS[0]: {"from": 0, "to": 28, "count": 29}}
        least = np.nanmin(lj.sweep(WINDOW, changes=keys | {"sweep": dates}).table["cost"])
        best = lj.run(WINDOW, changes=keys | {"sweep": None, KEYS[0]: [0, 28]})
        ratios.append(best.cost / least)
        print(f"{objective}: {ratios[-1]:.4f} of the best case's cost; {best.free_parameters[0]}")
    return int(not max(ratios) <= 1.01)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10, help="the cases drawn, up to 105")
    parser.add_argument("--free", action="store_true", help="compare a free date with the sweep")
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    if options.free:
        return free_date()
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
