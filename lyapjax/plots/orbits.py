"""Plots of periodic orbits and their families."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from lyapjax.dynamics.model import cr3bp_model
from lyapjax.orbits.orbit import Orbit, outline
from lyapjax.plots.axes import View, axes_or_new, finish_space, in_view


def plot_orbit(orbit: Orbit, ax: Axes | None = None) -> Axes:
    ax = axes_or_new(ax)
    view = View(cr3bp_model(orbit.system)).on(ax)
    positions = view.kilometres(outline(orbit))
    ax.plot(*in_view(ax, positions), label=f"{orbit.label} orbit, Jacobi {orbit.jacobi:.5f}")
    title = f"{orbit.label} orbit, with a period of {orbit.period_days:.4g} days"
    return finish_space(ax, view, positions, title)


def plot_family(family: Sequence[Orbit], ax: Axes | None = None) -> Axes:
    """Draw up to 40 members, coloured by Jacobi constant. 2-D axes show a spatial family in x-z."""
    ax = axes_or_new(ax)
    shown = [family[k] for k in np.unique(np.linspace(0, len(family) - 1, 40).astype(int))]
    view = View(cr3bp_model(shown[0].system)).on(ax)
    positions = np.stack([view.kilometres(outline(one)) for one in shown], axis=1)
    plane, constants = "xz" if positions[2].any() else "xy", [float(one.jacobi) for one in shown]
    colours = ScalarMappable(
        Normalize(min(constants), max(constants)), matplotlib.colormaps["viridis"]
    )
    for index, constant in enumerate(constants):
        ax.plot(
            *in_view(ax, positions[:, index], plane),
            color=colours.to_rgba(np.array(constant)),
            linewidth=0.9,
        )
    ax.figure.colorbar(colours, ax=ax, label="Jacobi constant", shrink=0.8)
    return finish_space(ax, view, positions, f"{shown[0].label} family", plane)
