"""What all plots share. Positions are in km from a body's centre, in the model's frame."""

import io
from collections.abc import Callable
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.transforms import ScaledTranslation
from mpl_toolkits.mplot3d import Axes3D, proj3d
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import BODIES, Record, body_name, the_body
from lyapjax.errors import InputError

Positions: TypeAlias = Float[np.ndarray, " 3 *batch"]

DEPARTURE, ARRIVAL, PATH, THRUST, BODY = "#0072b2", "#009e73", "#222222", "#d55e00", "#8a8f98"
COAST = "#4a5a78"
_FIGURE: Record = {"figsize": (7.5, 5.5), "layout": "constrained"}
_THRUSTS = LinearSegmentedColormap.from_list("thrust", ["#f0a860", THRUST])
_SIDES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, 1], [1, -1], [-1, -1]])

# The body on which each set of axes is centred, so that later plots on it line up.
_centres = WeakKeyDictionary[Axes, int]()


def axes_or_new(ax: Axes | None) -> Axes:
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        problem = f"must be matplotlib axes, got {ax!r:.60}"
        raise InputError(f"{problem}; for a file, use plot().figure.savefig(path)", "ax")
    import matplotlib.pyplot as plt  # Files are drawn without it, and so without a window.

    return plt.figure(**_FIGURE).add_subplot()


def png(draw: Callable[[Axes], object], projection: str | None = None) -> bytes:
    """Return the PNG of what `draw` puts on new axes, without opening a window."""
    size: Record = {"figsize": (7.5, 6.5)} if projection == "3d" else {}
    figure, data = Figure(**_FIGURE | size), io.BytesIO()
    draw(figure.add_subplot(projection=projection))
    figure.savefig(data, format="png", dpi=120, pil_kwargs={"compress_level": 3})
    return data.getvalue()


class View(NamedTuple):
    """A model's frame, centred on a `body`: 0 is the primary, and 1 the secondary."""

    model: Model
    body: int = 1

    def on(self, ax: Axes) -> "View":
        """Return the view about the centre that an earlier plot has given these axes, if any."""
        return self._replace(body=_centres.setdefault(ax, self.body))

    def kilometres(self, states: ArrayLike, times: ArrayLike = 0.0) -> Positions:
        """Return the states' positions at these times, in km from the body, with x, y, z first."""
        rows, centres = np.moveaxis(np.asarray(states), -1, 0), self.model.frame.centres
        apart = [
            rows[k] - np.asarray(x) for k, x in enumerate(centres(np.asarray(times))[self.body])
        ]
        return np.stack(apart) * float(self.model.system.length_km)

    def __str__(self) -> str:
        system, kind = (
            self.model.system,
            "rotating-pulsating" if self.model.is_dated else "rotating",
        )
        pair = "-".join(body_name(system, body) for body in BODIES)
        return f"{pair} {kind} frame, centred on {the_body(system, BODIES[self.body])}"


def in_view(ax: Axes, positions: Positions, plane: str = "xy") -> np.ndarray:
    """Return the coordinates that `ax` shows."""
    return positions if ax.name == "3d" else positions[["xyz".index(axis) for axis in plane]]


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
    colours = np.where(shades[:, None] > 0, _THRUSTS(shades), [to_rgba(COAST)])[is_drawn]
    lines = Line3DCollection if isinstance(ax, Axes3D) else LineCollection
    ax.add_collection(lines(list(pieces[is_drawn]), colors=colours, linewidths=1.0), autolim=False)
    ax.plot(*points.T, " ")  # Keeps them in view.
    if throttles.min() <= 0:
        ax.plot([], [], color=COAST, label="coast")
    if (least := throttles[throttles > 0].min(initial=peak)) < 0.8 * peak:
        ax.plot([], [], color=_THRUSTS(least / peak), label=f"thrust of {least * thrust_n:.2g} N")
    ax.plot([], [], color=THRUST, label=f"thrust of {peak * thrust_n:.3g} N")


class Mark(NamedTuple):
    name: str
    centre: Positions
    radius_km: float = 0.0


def landmarks(view: View, drawn: Positions) -> tuple[list[Mark], list[Mark]]:
    """Return the bodies at the departure, and the model's other marks, that are near `drawn`."""
    drawn, frame, system = drawn.reshape(3, -1), view.model.frame, view.model.system
    low, high = np.nanmin(drawn, axis=1), np.nanmax(drawn, axis=1)
    margin = 0.35 * (high - low).max()

    def is_near(mark: Mark) -> bool:
        return bool(((mark.centre > low - margin) & (mark.centre < high + margin))[:2].all())

    bodies = [
        Mark(
            body_name(system, body),
            view.kilometres(np.array(at)),
            round(float(size * system.length_km), 6),
        )
        for body, (at, size) in zip(BODIES, frame.bodies(0.0), strict=False)  # The Moon moves.
    ]
    points = [Mark(name, view.kilometres(at)) for name, at in frame.landmarks().items()]
    return [*filter(is_near, bodies)], [*filter(is_near, points)]


def sphere(centre: Positions, radius: float) -> Positions:
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    unit = np.stack([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)])
    return centre[:, None, None] + radius * unit


def _on_page(ax: Axes, points: Float[np.ndarray, "n axes"]) -> Float[np.ndarray, "n 2"]:
    """Return points in the plane of the picture, at equal scales."""
    if not isinstance(ax, Axes3D):
        return points
    return np.column_stack(proj3d.proj_transform(*points.T, ax.get_proj())[:2])


def _drawn_points(ax: Axes) -> Float[np.ndarray, "n 2"]:
    lines = [getattr(line, "get_data_3d", line.get_data)() for line in ax.lines]
    points = (np.array(line, float).T for line in lines)
    return np.vstack([_on_page(ax, own) for own in points if own.shape[1] == 2 + (ax.name == "3d")])


def _label(ax: Axes, marks: list[Mark], plane: str) -> None:
    """Label each mark on its clearest side. A mark that lies on an earlier one gets no label."""
    drawn, named = _drawn_points(ax), list[np.ndarray]()
    extent = (np.nanmax(drawn, axis=0) - np.nanmin(drawn, axis=0)).max() / 2
    units = _SIDES / np.linalg.norm(_SIDES, axis=1, keepdims=True)
    style: Record = {"color": "#555", "zorder": 100}
    style["bbox"] = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
    for name, position, radius_km in marks:
        place = in_view(ax, position, plane)
        centre, rim = _on_page(ax, np.stack([place, place + radius_km * np.eye(len(place))[-1]]))
        if any(np.linalg.norm(centre - other) < 0.04 * extent for other in named):
            continue
        radius = np.linalg.norm(rim - centre)
        middles = centre[None] + (radius + 0.07 * extent) * units
        gaps = np.nanmin(np.linalg.norm(drawn[None] - middles[:, None], axis=2), axis=1)
        best = np.argmax(np.round(gaps / extent, 3))
        across, up = _SIDES[best]
        style |= {"ha": ("center", "left", "right")[across], "va": ("center", "bottom", "top")[up]}
        if isinstance(ax, Axes3D):  # This text follows the mark when the view is rotated.
            inches = 6 / 72 * units[best]
            shift = ScaledTranslation(inches[0], inches[1], ax.figure.dpi_scale_trans)
            ax.text(*place, name, transform=ax.transData + shift, **style)
        else:
            edge, offset = tuple(centre + radius * units[best]), tuple(5 * units[best])
            ax.annotate(name, edge, xytext=offset, textcoords="offset points", **style)
        drawn, named = np.vstack([drawn, middles[best]]), [*named, centre]


def finish_space(ax: Axes, view: View, drawn: Positions, title: str, plane: str = "xy") -> Axes:
    """Add the bodies, to scale, and the landmarks; then equal axes, labels and a title."""
    (bodies, points), drawn = landmarks(view, drawn), drawn.reshape(3, -1)
    extent = np.nanmax(np.abs(drawn - np.nanmean(drawn, axis=1, keepdims=True)))
    for _, centre, radius in bodies:
        if radius < extent / 200:  # Too small to see.
            ax.plot(*in_view(ax, centre[:, None], plane), ".", color=BODY, markersize=3)
        elif isinstance(ax, Axes3D):
            ax.plot_surface(*sphere(centre, radius), color=BODY, linewidth=0)
        else:
            ax.add_patch(Circle(tuple(in_view(ax, centre, plane)), radius, color=BODY, zorder=3))
    for _, position, _ in points:
        ax.plot(*in_view(ax, position[:, None], plane), "+", color="#555")
    for axis, name in zip("xyz", "xyz" if ax.name == "3d" else plane, strict=False):
        getattr(ax, f"set_{axis}label")(f"{name}, km", labelpad=10 if ax.name == "3d" else None)
    _label(to_scale(ax), [*bodies, *points], plane)
    return titled(ax, title, str(view))


def to_scale(ax: Axes) -> Axes:
    """Give the axes equal scales."""
    if isinstance(ax, Axes3D):
        limits = np.array([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()])
        # Equal scales, with some depth even for a planar flight.
        half = np.maximum(np.ptp(limits, axis=1), 0.3 * np.ptp(limits, axis=1).max()) / 2
        for axis, middle, reach in zip("xyz", limits.mean(axis=1), half, strict=True):
            getattr(ax, f"set_{axis}lim")(middle - reach, middle + reach)
        ax.set_box_aspect(half, zoom=1.08)
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize="small")
    else:
        ax.set_aspect("equal", adjustable="datalim")
        ax.margins(0.08)
        ax.ticklabel_format(scilimits=(-4, 7))
        ax.locator_params(nbins=7)
        ax.grid(alpha=0.2)
    return ax


def titled(ax: Axes, title: str, detail: str = "") -> Axes:
    """Add a title, with any `detail` on a second line, and a legend below the axes."""
    ax.set_title("\n".join(filter(None, (title, detail))), fontsize="medium")
    if labels := ax.get_legend_handles_labels()[1]:
        columns = 3 if max(map(len, labels)) < 40 else 2
        drop = ScaledTranslation(0, -0.15 if ax.name == "3d" else -0.5, ax.figure.dpi_scale_trans)
        place: Record = {"bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes + drop}
        ax.legend(loc="upper center", ncols=columns, frameon=False, fontsize="small", **place)
    return ax
