"""A transfer as seen from one body: its path on inertial axes, and its apses."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from lyapjax.direct.equinoctial.conics import Conic
from lyapjax.dynamics import conics
from lyapjax.dynamics.cr3bp import hill_radius
from lyapjax.dynamics.names import BODIES, body_name, the_body
from lyapjax.plots import axes
from lyapjax.plots.axes import Positions, axes_or_new, in_view, thrust_arcs, titled
from lyapjax.plots.transfers import draw_rests, flight, headline, time_label
from lyapjax.transfers.inertial import ephemeris_of
from lyapjax.transfers.measures import seen_from, spiralled_bodies
from lyapjax.transfers.result import Transfer
from lyapjax.transfers.samples import Samples

_REACH = 1.5  # Further from the secondary than this many Hill radii, nothing is drawn about it.
_TOWARD_THE_MOON_KM = 1.2e5  # A flight that stays nearer the Earth is drawn without the Moon.


def _body(transfer: Transfer, about: str | None) -> int:
    if about is None:
        return next(iter(inertial_views(transfer)), 1)
    return BODIES.index(conics.body(about, transfer.system, "about"))


def inertial_views(transfer: Transfer) -> list[int]:
    """Return the bodies to draw a result about: those of a spiral, and on a date the Earth."""
    earth = [int(transfer.model.pulsating.is_solar)] if transfer.model.is_dated else []
    return list(dict.fromkeys([*spiralled_bodies(transfer), *earth]))


def _about(transfer: Transfer, at: Samples, body: int) -> tuple[Positions, Conic]:
    """Return inertial positions about a body in km (NaN far from it), and the osculating orbits."""
    orbits, path = seen_from(transfer, body, np.asarray(at.time), np.asarray(at.state))
    mu = float(transfer.system.mu)
    distances = np.linalg.norm(path, axis=0)
    reach = max(_REACH * hill_radius(mu), 3 * distances.min()) if body else np.inf
    path = np.where((distances < reach)[None], path * float(transfer.system.length_km), np.nan)
    return path, orbits


def _orbit_axes(pole: np.ndarray) -> np.ndarray:
    """Return as rows the ascending node, the direction 90° on from it, and the orbit's pole."""
    node = np.cross([0.0, 0.0, 1.0], pole)
    node = node / np.linalg.norm(node) if np.linalg.norm(node) > 1e-6 else np.array([1.0, 0, 0])
    return np.array([node, np.cross(pole, node), pole])


def plot_inertial(transfer: Transfer, ax: Axes | None = None, about: str | None = None) -> Axes:
    """Draw the path about one body on inertial axes, coloured by its thrust."""
    at, body, ax = flight(transfer), _body(transfer, about), axes_or_new(ax)
    (path, orbits), name = _about(transfer, at, body), the_body(transfer.system, BODIES[body])
    labels = [f"{axis}, km from {name}" for axis in "xyz"]
    frame = "ICRF axes" if transfer.model.is_dated else "Inertial axes, as at the departure"
    # A steeply tilted spiral would be seen edge on, so it is drawn in its lowest orbit's plane.
    pole = orbits.pole[:, np.argmin(orbits.axis)]
    rotation = np.eye(3)
    if ax.name != "3d" and body in spiralled_bodies(transfer) and abs(pole[2]) < 0.85:
        rotation = _orbit_axes(pole)
        labels = [f"{way} the lowest orbit's line of nodes, km" for way in ("along", "across")]
        frame = "Inertial axes in the lowest orbit's plane"
    elif transfer.model.is_dated:
        labels = [f"ICRF {label}" for label in labels]
    path = rotation @ path
    is_wide = np.nanmax(np.linalg.norm(path, axis=0)) > _TOWARD_THE_MOON_KM
    if transfer.model.is_dated and body == transfer.model.pulsating.is_solar and is_wide:
        moon = ephemeris_of(transfer).moon_and_sun(np.asarray(at.time))[0][:, :3]
        ax.plot(*in_view(ax, rotation @ moon.T), ":", color=axes.BODY, linewidth=1, label="Moon")
    thrust_arcs(ax, path, np.asarray(at.throttle), float(transfer.spacecraft.usable_thrust_n))
    draw_rests(ax, transfer, at, path)
    axes.mark_ends(ax, path)
    radius = float(getattr(transfer.system, f"{BODIES[body]}_radius_km"))
    label = body_name(transfer.system, BODIES[body])
    ax.plot(*in_view(ax, np.zeros((3, 1))), "o", color=axes.BODY, markersize=3, label=label)
    ax.set(
        **{
            f"{axis}label": text
            for axis, text in zip("xyz", labels[: 2 + (ax.name == "3d")], strict=False)
        }
    )
    if ax.name != "3d":
        ax.add_patch(Circle((0, 0), radius, color=axes.BODY))
    return titled(axes.to_scale(ax), headline(transfer), f"{frame}, centred on {name}")


def plot_apses(transfer: Transfer, ax: Axes | None = None, about: str | None = None) -> Axes:
    """Draw the distance from one body, the osculating apses and the mass against time."""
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
    name = the_body(transfer.system, BODIES[body])
    ax.set(xlabel=time_label(transfer), ylabel=f"km from the centre of {name}", yscale="log")
    ax.grid(alpha=0.2, which="both")
    beside = ax.twinx()
    beside.plot(days, at.mass_kg, "--", color=axes.THRUST)
    beside.set_ylabel("mass, kg")
    return titled(ax, headline(transfer), f"Osculating orbit about {name}, and mass")
