"""The plot of an orbit on a date."""

from matplotlib.axes import Axes

from lyapjax.dynamics.epochs import for_people
from lyapjax.indirect.arcs import STATE, TIME
from lyapjax.plots import axes
from lyapjax.plots.axes import View, axes_or_new, finish_space, in_view
from lyapjax.transfers.reference_orbit import ReferenceOrbit


def plot_reference_orbit(held: ReferenceOrbit, ax: Axes | None = None) -> Axes:
    """Draw a reference orbit and its periodic orbit.

    Two-dimensional axes show y-z if the orbit is longer in z than in x, and x-y otherwise.
    """
    ax = axes_or_new(ax)
    view = View(held.model).on(ax)
    path = view.kilometres(held._points[:, STATE], held._points[:, TIME])
    loop = view.kilometres(held._end.outline())
    plane = "yz" if loop[2].max() - loop[2].min() > loop[0].max() - loop[0].min() else "xy"
    ax.plot(*in_view(ax, path, plane), color=axes.PATH, linewidth=0.4, label="reference orbit")
    style = {"linewidth": 3, "alpha": 0.7, "label": f"periodic {held._end.name}"}
    ax.plot(*in_view(ax, loop, plane), color=axes.ARRIVAL, **style)  # type: ignore[arg-type]
    start = for_people(held.model.date())[:10]
    title = f"Reference orbit: {held.time_of_flight_days:.4g} days from {start}"
    return finish_space(ax, view, path, title, plane)
