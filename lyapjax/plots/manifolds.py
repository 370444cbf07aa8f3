"""Plots of invariant manifolds and their Poincaré cuts."""

import numpy as np
from matplotlib.axes import Axes

from lyapjax.dynamics import names
from lyapjax.dynamics.model import cr3bp_model
from lyapjax.dynamics.names import COORDINATES, Record
from lyapjax.errors import InputError
from lyapjax.orbits.manifolds.tubes import Tube
from lyapjax.orbits.orbit import outline
from lyapjax.orbits.propagation import Status, propagate
from lyapjax.plots.axes import PATH, View, axes_or_new, finish_space, in_view, titled

_COLOURS = {"unstable": "#d55e00", "stable": "#0072b2"}


def _style(tube: Tube) -> Record:
    return {"color": _COLOURS[tube.kind], "label": f"{tube.kind} manifold, {tube.orbit.label}"}


def plot_tube(tube: Tube, ax: Axes | None = None) -> Axes:
    """Draw up to 60 trajectories of a manifold, and its periodic orbit."""
    ax, model = axes_or_new(ax), cr3bp_model(tube.orbit.system)
    shown = np.unique(np.linspace(0, len(tube.time) - 1, 60).astype(int))
    times = np.asarray(tube.time)[shown, None] * np.linspace(0, 1, 500)[None]
    view = View(model).on(ax)
    positions = view.kilometres(propagate(model, np.asarray(tube.seeds)[shown, None], times).state)
    # One line with breaks gives one legend entry.
    broken = np.pad(positions, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan).reshape(3, -1)
    ax.plot(*in_view(ax, broken), linewidth=0.5, alpha=0.7, **_style(tube))
    ax.plot(*in_view(ax, view.kilometres(outline(tube.orbit))), color=PATH, linewidth=1.2)
    return finish_space(ax, view, positions, "Invariant manifolds")


def plot_cut(
    tube: Tube, ax: Axes | None = None, coordinates: tuple[str, str] | None = None
) -> Axes:
    """Draw two coordinates of a cut: by default the position that varies most, and its velocity."""
    states = np.asarray(tube.state)[np.asarray(tube.status) == Status.SECTION]
    if not len(states):
        raise InputError("no trajectory of this tube reached a section, so it has no cut")
    widest, system = int(np.ptp(states[:, :2], axis=0).argmax()), tube.orbit.system
    chosen = coordinates or (COORDINATES[widest], COORDINATES[widest + 3])
    if len(chosen) != 2:
        raise InputError('must be a pair, such as ("y", "vy")', "coordinates")
    columns = [COORDINATES.index(names.choice(name, COORDINATES, "coordinates")) for name in chosen]
    view = View(cr3bp_model(system))
    values = np.concatenate([view.kilometres(states), states[:, 3:].T * system.speed_m_s])
    ax = axes_or_new(ax)
    ax.plot(*values[columns], ".", markersize=3, **_style(tube))
    labels = [f"{COORDINATES[k]}, {'km' if k < 3 else 'm/s'}" for k in columns]
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.grid(alpha=0.2)
    return titled(ax, "Poincaré section", str(view))
