"""A transfer as seen from one body: its path on inertial axes, and its apses."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from lyapjax.models import conics
from lyapjax.models.names import BODIES
from lyapjax.models.three_body import hill_radius
from lyapjax.plots import axes
from lyapjax.plots.axes import Positions, axes_or_new, body_names, in_view, thrust_arcs, with_legend
from lyapjax.plots.transfers import flight
from lyapjax.spirals.blend import Conic
from lyapjax.spirals.elements import to_inertial
from lyapjax.transfers.measures import wells
from lyapjax.transfers.result import Samples, Transfer

_REACH = 1.5  # Further from the secondary than this many Hill radii, nothing is drawn about it.


def _body(transfer: Transfer, about: str | None) -> int:
    if about is None:
        return next(iter(wells(transfer)), 1)
    return BODIES.index(conics.body(about, transfer.system, "about"))


def _about(transfer: Transfer, at: Samples, body: int) -> tuple[Positions, Conic]:
    """Inertial positions in km, NaN out of the body's reach; and the osculating orbits."""
    mu, states, times = float(transfer.system.mu), np.asarray(at.state).T, np.asarray(at.time)
    path = np.array(to_inertial(states, times, body, mu)[0])
    distances = np.linalg.norm(path, axis=0)
    reach = max(_REACH * hill_radius(mu), 3 * distances.min()) if body else np.inf
    path = np.where((distances < reach)[None], path * float(transfer.system.length_km), np.nan)
    return path, Conic.of(states, times, body, mu)


def _orbit_axes(pole: np.ndarray) -> np.ndarray:
    """As rows: the ascending node, the direction 90° on from it, and the pole."""
    node = np.cross([0.0, 0.0, 1.0], pole)
    node = node / np.linalg.norm(node) if np.linalg.norm(node) > 1e-6 else np.array([1.0, 0, 0])
    return np.array([node, np.cross(pole, node), pole])


def plot_inertial(transfer: Transfer, ax: Axes | None = None, about: str | None = None) -> Axes:
    at, body, ax = flight(transfer), _body(transfer, about), axes_or_new(ax)
    (path, orbits), name = _about(transfer, at, body), body_names(transfer.system)[body]
    labels = [f"{axis}, km from the {name}" for axis in "xyz"]
    # A steeply tilted spiral would be seen edge on, so it is drawn in its lowest orbit's plane.
    pole = orbits.pole[:, np.argmin(orbits.axis)]
    if ax.name != "3d" and abs(pole[2]) < 0.85:
        path = _orbit_axes(pole) @ path
        labels = [f"{way} the lowest orbit's line of nodes, km" for way in ("along", "across")]
    thrust_arcs(ax, path, np.asarray(at.throttle), float(transfer.spacecraft.thrust_n))
    axes.mark_ends(ax, path)
    radius = float(getattr(transfer.system, f"{BODIES[body]}_radius_km"))
    ax.plot(*in_view(ax, np.zeros((3, 1))), "o", color=axes.BODY, markersize=3, label=name)
    ax.set(
        **{
            f"{axis}label": text
            for axis, text in zip("xyz", labels[: 2 + (ax.name == "3d")], strict=False)
        }
    )
    if ax.name != "3d":
        ax.add_patch(Circle((0, 0), radius, color=axes.BODY))
    return axes.to_scale(ax)


def plot_apses(transfer: Transfer, ax: Axes | None = None, about: str | None = None) -> Axes:
    at, body, ax = flight(transfer), _body(transfer, about), axes_or_new(ax)
    (path, orbits), days = _about(transfer, at, body), at.time * transfer.system.time_days
    distances = np.linalg.norm(path, axis=0)
    p = np.where(np.isfinite(distances), orbits.p * float(transfer.system.length_km), np.nan)
    # An orbit that is all but open has no apoapsis worth drawing.
    high = p / np.maximum(1 - orbits.eccentricity, 1e-9)
    high[high > 3 * np.nanmax(distances)] = np.nan
    ax.plot(days, distances, color=axes.BODY, linewidth=0.4, label="distance")
    ax.plot(days, high, color=axes.DEPARTURE, label="apoapsis")
    ax.plot(days, p / (1 + orbits.eccentricity), color=axes.ARRIVAL, label="periapsis")
    ax.plot([], [], "--", color=axes.THRUST, label="mass")
    name = body_names(transfer.system)[body]
    ax.set(xlabel="time, days", ylabel=f"km from the {name}'s centre", yscale="log")
    ax.grid(alpha=0.2, which="both")
    beside = ax.twinx()
    beside.plot(days, at.mass_kg, "--", color=axes.THRUST)
    beside.set_ylabel("mass, kg")
    return with_legend(ax, columns=4)
