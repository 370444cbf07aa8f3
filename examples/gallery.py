"""Draws the pictures of docs/gallery.md, into the folder named or the current one."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import lyapjax as lj

CONFIGS = Path(__file__).parents[1] / "configs"
# Each mission, and the method of its result that draws it.
PICTURES = {
    "ephemeris-halo": "plot",
    "gto-to-l1-halo": "plot",
    "nrho-to-low-lunar-orbit": "plot_apses",
    "ballistic-lunar": "plot",
    "tug-via-dro": "plot",
    "front-halo": "plot",
}

for name, method in PICTURES.items():
    best = lj.run(CONFIGS / f"{name}.yaml")
    figure = plt.figure(figsize=(7.5, 5), layout="constrained")
    getattr(best.front or best, method)(figure.add_subplot())
    figure.savefig(Path(*sys.argv[1:], f"{name}.png"), dpi=100)

best = lj.run(CONFIGS / "margins-halo.yaml", changes={"analysis.dispersions": None})
figure = plt.figure(figsize=(7.5, 4.5), layout="constrained")
best.analysis["missed_thrust"].plot(figure.add_subplot())
figure.savefig(Path(*sys.argv[1:], "missed-thrust.png"), dpi=100)
