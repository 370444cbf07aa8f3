"""What all plots share. Positions are in km from the secondary's centre, in the model's frame."""

import io
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError

Positions: TypeAlias = Float[np.ndarray, " 3 *batch"]

DEPARTURE, ARRIVAL, PATH, THRUST, BODY = "#0072b2", "#009e73", "#222222", "#d55e00", "#8a8f98"
COAST = "#4a5a78"
_FIGURE: Record = {"figsize": (7.5, 5.5), "layout": "constrained"}


def axes_or_new(ax: Axes | None) -> Axes:
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        problem = f"must be matplotlib axes, got {ax!r:.60}"
        raise InputError(f"{problem}; for a file, use plot().figure.savefig(path)", "ax")
    import matplotlib.pyplot as plt  # Files are drawn without it, and so without a window.

    return plt.figure(**_FIGURE).add_subplot()


def png(draw: Callable[[Axes], object], projection: str | None = None) -> bytes:
    figure, data = Figure(**_FIGURE), io.BytesIO()
    draw(figure.add_subplot(projection=projection))
    figure.savefig(data, format="png", dpi=120, pil_kwargs={"compress_level": 3})
    return data.getvalue()


def kilometres(model: Model, states: ArrayLike, times: ArrayLike = 0.0) -> Positions:
    """Return the states' positions at these times, in km from the secondary, with x, y, z first."""
    rows, centre = np.moveaxis(np.asarray(states), -1, 0), model.frame.centres(np.asarray(times))[1]
    apart = [rows[axis] - np.asarray(centre[axis]) for axis in range(3)]
    return np.stack(apart) * float(model.system.length_km)


def in_view(ax: Axes, positions: Positions, plane: str = "xy") -> np.ndarray:
    """Return the coordinates that `ax` shows."""
    return positions if ax.name == "3d" else positions[["xyz".index(axis) for axis in plane]]


def body_names(system: System) -> list[str]:
    return [name.title() for name in (system.name or "primary-secondary").split("-")]


def mark_ends(ax: Axes, path: Positions) -> None:
    for index, marker, colour, name in ((0, "o", DEPARTURE, "start"), (-1, "s", ARRIVAL, "end")):
        if np.isfinite(path[:, index]).all():
            place = in_view(ax, path[:, [index]])
            ax.plot(*place, marker, color=colour, markeredgecolor="k", label=name)


def thrust_arcs(ax: Axes, path: Positions, throttles: np.ndarray, thrust_n: float) -> None:
    """Draw the path, coloured by its thrust. Arrows would hide a spiral."""
    points, peak = in_view(ax, path).T, throttles.max()
    pieces, shades = np.stack([points[:-1], points[1:]], axis=1), throttles[1:] / (peak or 1.0)
    is_drawn = np.isfinite(pieces).all(axis=(1, 2))
    colours = LinearSegmentedColormap.from_list("thrust", [COAST, THRUST])(shades[is_drawn])
    lines = Line3DCollection if isinstance(ax, Axes3D) else LineCollection
    ax.add_collection(lines(list(pieces[is_drawn]), colors=colours, linewidths=0.8), autolim=False)
    ax.plot(*points.T, " ")  # Keeps them in view.
    if throttles.min() < 0.5 * peak:
        ax.plot([], [], color=COAST, label="coast")
    ax.plot([], [], color=THRUST, label=f"thrust of {peak * thrust_n:.3g} N")


class Mark(NamedTuple):
    name: str
    centre: Positions
    radius_km: float = 0.0


def landmarks(model: Model, drawn: Positions) -> tuple[list[Mark], list[Mark]]:
    """Return the bodies at the departure, and the model's other marks, that are near `drawn`."""
    drawn, system = drawn.reshape(3, -1), model.system
    low, high = np.nanmin(drawn, axis=1), np.nanmax(drawn, axis=1)
    margin = 0.35 * (high - low).max()

    def is_near(mark: Mark) -> bool:
        return bool(((mark.centre > low - margin) & (mark.centre < high + margin))[:2].all())

    bodies = [
        Mark(name, kilometres(model, np.array(centre)), round(float(radius * system.length_km), 6))
        for name, (centre, radius) in zip(body_names(system), model.frame.bodies(0.0), strict=True)
    ]
    points = [Mark(name, kilometres(model, at)) for name, at in model.frame.landmarks().items()]
    return [*filter(is_near, bodies)], [*filter(is_near, points)]


def sphere(centre: Positions, radius: float) -> Positions:
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    unit = np.stack([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)])
    return centre[:, None, None] + radius * unit


def _label_clear(ax: Axes, text: str, centre: np.ndarray, radius: float, extent: float) -> None:
    """Put a label on the side of a mark that is furthest from all that has been drawn."""
    lines = [np.asarray(line.get_xydata()) for line in ax.lines]
    lines += [
        np.asarray(path.vertices) for one in ax.collections for path in one.get_paths()[:5000]
    ]
    drawn = np.vstack([centre, *lines])
    sides = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, 1], [1, -1], [-1, -1]])
    units = sides / np.linalg.norm(sides, axis=1, keepdims=True)
    middles = centre[None] + (radius + 0.07 * extent) * units
    gaps = np.nanmin(np.linalg.norm(drawn[None] - middles[:, None], axis=2), axis=1)
    best = np.argmax(np.round(gaps / extent, 3))
    across, up = sides[best]
    ax.annotate(
        text,
        tuple(centre + radius * units[best]),
        xytext=tuple(5 * units[best]),
        textcoords="offset points",
        ha=("center", "left", "right")[across],
        va=("center", "bottom", "top")[up],
        color="#555",
        zorder=5,
        bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
    )


def finish_space(ax: Axes, model: Model, drawn: Positions, plane: str = "xy") -> Axes:
    """Add the bodies, to scale, and the landmarks; then equal axes, labels and a legend."""
    bodies, points = landmarks(model, drawn)
    extent = np.nanmax(
        np.abs(drawn - np.nanmean(drawn.reshape(3, -1), axis=1).reshape(3, *[1] * (drawn.ndim - 1)))
    )

    def label(centre: Positions, text: str, radius: float = 0.0) -> None:
        if isinstance(ax, Axes3D):
            ax.text(centre[0] + radius, *centre[1:], f"  {text}", color="#555", va="center")
        else:
            _label_clear(ax, text, in_view(ax, centre, plane), radius, extent)

    for name, centre, radius in bodies:
        if radius < extent / 200:  # Too small to see.
            ax.plot(*in_view(ax, centre[:, None], plane), ".", color=BODY, markersize=3)
        elif isinstance(ax, Axes3D):
            ax.plot_surface(*sphere(centre, radius), color=BODY, linewidth=0)
        else:
            ax.add_patch(Circle(tuple(in_view(ax, centre, plane)), radius, color=BODY, zorder=3))
        label(centre, name, radius)
    for name, position, _ in points:
        ax.plot(*in_view(ax, position[:, None], plane), "+", color="#555")
        label(position, name)
    for axis, name in zip("xyz", "xyz" if ax.name == "3d" else plane, strict=False):
        getattr(ax, f"set_{axis}label")(f"{name}, km", labelpad=10 if ax.name == "3d" else None)
    return to_scale(ax)


def to_scale(ax: Axes) -> Axes:
    """Give the axes equal scales, and add the legend."""
    if isinstance(ax, Axes3D):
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


def with_legend(ax: Axes, columns: int = 3) -> Axes:
    """Add the legend above the axes, where it hides nothing."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small"
        )
    return ax
