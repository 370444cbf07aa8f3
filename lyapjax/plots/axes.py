"""What all plots share. Positions are in km from the secondary's centre, in the rotating frame."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from lyapjax.errors import InputError
from lyapjax.model.system import System

DEPARTURE, ARRIVAL, PATH, THRUST, BODY = "#0072b2", "#009e73", "#222222", "#d55e00", "#8a8f98"
_FIGURE: dict[str, Any] = {"figsize": (7.5, 5.5), "layout": "constrained"}


def axes_or_new(ax: Any) -> Any:
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        problem = f"must be matplotlib axes, got {ax!r:.60}"
        raise InputError(f"{problem}; for a file, use plot().figure.savefig(path)", "ax")
    import matplotlib.pyplot as plt  # Files are drawn without it, and so without a window.

    return plt.figure(**_FIGURE).add_subplot()


def png(draw: Callable[[Any], Any], projection: str | None = None) -> bytes:
    figure, data = Figure(**_FIGURE), io.BytesIO()
    draw(figure.add_subplot(projection=projection))
    figure.savefig(data, format="png", dpi=120, pil_kwargs={"compress_level": 3})
    return data.getvalue()


def kilometres(system: System, states: Any) -> Any:
    """Positions, with x, y and z on the first axis."""
    positions = np.moveaxis(np.asarray(states)[..., :3], -1, 0).copy()
    positions[0] -= 1 - system.mu
    return positions * float(system.length_km)


def in_view(ax: Any, positions: Any, plane: str = "xy") -> Any:
    """The coordinates that `ax` shows."""
    return positions if ax.name == "3d" else positions[["xyz".index(axis) for axis in plane]]


def landmarks(system: System, drawn: Any) -> tuple[list[Any], list[Any]]:
    """The bodies (name, centre, radius) and libration points (name, place) near what is drawn."""
    drawn = drawn.reshape(3, -1)
    low, high = np.nanmin(drawn, axis=1), np.nanmax(drawn, axis=1)
    margin = 0.35 * (high - low).max()

    def is_near(position: Any) -> bool:
        return bool(((position > low - margin) & (position < high + margin))[:2].all())

    names = [name.title() for name in (system.name or "primary-secondary").split("-")]
    centres = kilometres(system, [[-system.mu, 0, 0], [1 - system.mu, 0, 0]]).T
    radii = system.primary_radius_km, system.secondary_radius_km
    bodies = [body for body in zip(names, centres, radii, strict=True) if is_near(body[1])]
    points = enumerate(kilometres(system, system.libration_points).T, 1)
    return bodies, [(f"L{number}", position) for number, position in points if is_near(position)]


def sphere(centre: Any, radius: float) -> Any:
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    unit = np.stack([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)])
    return centre[:, None, None] + radius * unit


def finish_space(ax: Any, system: System, drawn: Any, plane: str = "xy") -> Any:
    """Add the bodies, to scale, and the libration points; then equal axes, labels and a legend."""
    bodies, points = landmarks(system, drawn)
    extent = np.nanmax(
        np.abs(drawn - np.nanmean(drawn.reshape(3, -1), axis=1).reshape(3, *[1] * (drawn.ndim - 1)))
    )
    for name, centre, radius in bodies:
        if radius < extent / 200:  # Too small to see.
            ax.plot(*in_view(ax, centre[:, None], plane), ".", color=BODY, markersize=3)
        elif ax.name == "3d":
            ax.plot_surface(*sphere(centre, radius), color=BODY, linewidth=0)
        else:
            ax.add_patch(Circle(in_view(ax, centre, plane), radius, color=BODY, zorder=3))
        beside = centre + np.array([radius, 0, 0])
        ax.text(*in_view(ax, beside, plane), f" {name}", color="#555", va="center", clip_on=True)
    for name, position in points:
        ax.plot(*in_view(ax, position[:, None], plane), "+", color="#555")
        ax.text(*in_view(ax, position, plane), f"  {name}", color="#555", va="center", clip_on=True)
    for axis, name in zip("xyz", "xyz" if ax.name == "3d" else plane, strict=False):
        getattr(ax, f"set_{axis}label")(f"{name}, km", labelpad=10 if ax.name == "3d" else None)
    if ax.name == "3d":
        limits = np.array([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()])
        # Equal scales, with some depth even for a planar flight.
        half = np.maximum(np.ptp(limits, axis=1), 0.3 * np.ptp(limits, axis=1).max()) / 2
        for axis, middle, reach in zip("xyz", limits.mean(axis=1), half, strict=True):
            getattr(ax, f"set_{axis}lim")(middle - reach, middle + reach)
        ax.set_box_aspect(half, zoom=0.92)
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize="small")
    else:
        ax.set_aspect("equal", adjustable="datalim")
        ax.locator_params(nbins=7)
        ax.grid(alpha=0.2)
    return with_legend(ax)


def with_legend(ax: Any) -> Any:
    """Above the axes, where it hides nothing."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    return ax
