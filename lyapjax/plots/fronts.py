"""The plot of the Pareto front of cost against time of flight."""

import numpy as np
from matplotlib.axes import Axes

from lyapjax.plots.axes import BODY, DEPARTURE, THRUST, axes_or_new, titled
from lyapjax.propulsion.objectives import OBJECTIVES


def plot_front(table: dict[str, np.ndarray], objective: str, ax: Axes | None = None) -> Axes:
    """Draw one line for each route, and a ring on the point at which it takes over."""
    ax, days, routes = axes_or_new(ax), table["days"], table["route"]
    values, label = (
        (table["fuel_kg"], "fuel, kg")
        if OBJECTIVES[objective].has_switches
        else (table["cost"], "cost ∫|u|²dt, time units")
    )
    ax.step(days, values, ":", where="post", color=BODY, linewidth=1)
    for route in np.unique(routes):
        own = routes == route
        name = f"least {objective}" if route == routes[0] else None
        ax.plot(days[own], values[own], ".-", color=DEPARTURE, label=name)
    if (is_new := np.append(False, np.diff(routes) != 0)).any():
        ring = {"fillstyle": "none", "markersize": 10, "color": THRUST}
        ax.plot(days[is_new], values[is_new], "o", label="the route changes", **ring)  # type: ignore[arg-type]
    is_wide = values.min() > 0 and values.max() > 10 * values.min()
    ax.set(xlabel="time of flight, days", ylabel=label, yscale="log" if is_wide else "linear")
    ax.grid(alpha=0.2)
    return titled(ax, f"Pareto front: least {objective} against the time of flight")
