"""Draws the steps of the method on one mission, for the manual. The argument names the picture."""

import sys
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import lyapjax as lj
from benchmarks.machine import CONFIGS
from benchmarks.problems import evolved, new_population
from lyapjax.direct.collocation.mesh import Path, interpolated
from lyapjax.plots.axes import COAST
from lyapjax.search.population.guesses import random_guess

MISSION, CHANGES = CONFIGS / "margins-halo.yaml", {"analysis": None}


def _draw(ax: Axes, system: lj.System, states: np.ndarray, **style: object) -> None:
    km = (np.asarray(states)[:, :2] - [[1 - system.mu, 0]]) * system.length_km / 1000
    ax.plot(*km.T, **style)


def _draw_paths(ax: Axes, system: lj.System, paths: Iterable[Path]) -> None:
    for path in paths:
        states = interpolated(path.times, path.states, np.linspace(0, path.time, 600))
        _draw(ax, system, states, linewidth=0.7, alpha=0.8)


def main(picture: str) -> None:
    best, population = lj.run(MISSION, changes=CHANGES), new_population(MISSION, CHANGES)
    system, random = best.system, np.random.default_rng(0)
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    first, second, third = axes = figure.subplots(1, 3, sharex=True, sharey=True)

    guesses = (random_guess(population.library, population.nominal_time, random) for _ in range(24))
    _draw_paths(first, system, guesses)
    niches = {member.niche: member.path for member in evolved(population, 8).members[::-1]}
    _draw_paths(second, system, sorted(niches.values(), key=lambda path: path.fit.cost)[:5])
    flight = best.sample(np.linspace(0, best.time_of_flight, 2000))
    burns = np.where(np.asarray(flight.throttle)[:, None] > 0.5, flight.state, np.nan)
    _draw(third, system, flight.state, color=COAST, linewidth=1.2, label="coast")
    _draw(third, system, burns, color="#d55e00", linewidth=3, label="burn")

    titles = (
        "1. Random guesses",
        "2. The best routes, by collocation",
        "3. The transfer, by shooting",
    )
    for ax, title in zip(axes, titles, strict=True):
        for end in (best.departure, best.arrival):
            _draw(
                ax, system, end.at(np.linspace(0, 1, 200)), color="k", linewidth=1, linestyle="--"
            )
        ax.plot(0, 0, "o", color="grey")
        ax.set(title=title, xlim=(-85, 85), ylim=(-62, 62), aspect="equal")
        ax.set_xlabel("x from the Moon, 1000 km")
    first.set_ylabel("y, 1000 km")
    third.legend(loc="upper left")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])
