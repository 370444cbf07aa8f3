"""A sweep as lines, or as a heat map with contours."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator

from lyapjax.dynamics.epochs import Epoch, for_people
from lyapjax.dynamics.names import SECONDS_A_DAY
from lyapjax.plots.axes import THRUST, axes_or_new, titled

_MOST_LINES = 6


class Axis(NamedTuple):
    """A swept key's `name`, `unit` and `values`. With an `epoch`, those are days after it."""

    name: str
    unit: str
    values: np.ndarray
    epoch: Epoch | None = None

    @property
    def label(self) -> str:
        return ", ".join(filter(None, (self.name, self.unit)))

    def date(self, days: float) -> str:
        assert self.epoch is not None
        return for_people(Epoch(self.epoch.whole, self.epoch.rest + days * SECONDS_A_DAY))

    def text(self, value: float) -> str:
        if self.epoch is not None:
            return f"leaving {self.date(value)[:16].replace('T', ' ').removesuffix(' 00:00')}"
        return f"{self.name} {value:.6g} {self.unit}".strip()


def _heat_map(ax: Axes, x: Axis, y: Axis, shown: Axis, is_logarithmic: bool) -> None:
    values, norm = shown.values.T, LogNorm() if is_logarithmic else None
    mesh = ax.pcolormesh(x.values, y.values, values, shading="nearest", norm=norm, cmap="YlGnBu")
    ax.figure.colorbar(mesh, ax=ax, label=shown.label)
    ax.set(ylabel=y.label, facecolor="#bbbbbb")
    if not np.isfinite(values).all():
        ax.plot([], [], "s", color="#bbbbbb", label="no solution")
    if np.isfinite(values).any() and np.nanmin(values) < np.nanmax(values):
        locator = LogLocator(subs=(1, 3)) if is_logarithmic else MaxNLocator(7)
        lines = ax.contour(x.values, y.values, values, locator=locator, colors="k", linewidths=0.6)
        for text in ax.clabel(lines, fmt="%.3g", fontsize="x-small"):
            text.set_bbox({"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5})


def _in_order(
    axes: list[Axis], values: np.ndarray
) -> tuple[list[Axis], Float[np.ndarray, "across up"]]:
    """Sort the axes, dates and then the longest first; take the least value over all but two."""
    order = sorted(range(len(axes)), key=lambda k: -len(axes[k].values))
    order.sort(key=lambda k: axes[k].epoch is None or len(axes[k].values) < 2)
    values = values[np.ix_(*(np.argsort(axis.values) for axis in axes))].transpose(order)
    values = np.fmin.reduce(values.reshape(*(*values.shape, 1)[:2], -1), axis=-1)
    return [axes[k]._replace(values=np.sort(axes[k].values)) for k in order], values


def plot_grid(axes: list[Axis], shown: Axis, title: str, ax: Axes | None = None) -> Axes:
    """Draw the values `shown`, which have a dimension for each of `axes`, and mark the least."""
    ax, ((x, *others), values) = axes_or_new(ax), _in_order(axes, shown.values)
    known = values[np.isfinite(values)]
    is_logarithmic = len(known) > 0 and known.min() > 0 and known.max() > 50 * known.min()
    ax.set_xlabel(x.label)
    if x.epoch is not None:
        width = 10 if np.ptp(x.values) > 4 else 16  # Dates that are close need their hours.
        ax.xaxis.set_major_formatter(lambda days, _: x.date(days)[:width])
        ax.locator_params(axis="x", nbins=60 // width, integer=width == 10)
        ax.set_xlabel(f"date of departure, {x.date(0)[-3:]}")
    is_window = x.epoch is not None and min(values.shape) > 2
    if is_map := is_window or min(values.shape) > _MOST_LINES:
        _heat_map(ax, x, others[0], shown._replace(values=values), is_logarithmic)
    else:
        for k, line in enumerate(values.T):
            ax.plot(
                x.values, line, ".-", label=others[0].text(others[0].values[k]) if others else None
            )
        ax.set(ylabel=shown.label, yscale="log" if is_logarithmic else "linear")
        ax.grid(alpha=0.2)
    if len(known):
        cell = np.unravel_index(np.nanargmin(values), values.shape)
        place = [axis.values[k] for axis, k in zip((x, *others), cell, strict=False)]
        texts = [axis.text(value) for axis, value in zip((x, *others), place, strict=False)]
        best = f"best: {known.min():.4g} {shown.unit}, {', '.join(texts)}"
        star = place[0], place[1] if is_map else known.min()
        ax.scatter(*star, 180, THRUST, marker="*", edgecolors="k", zorder=5, label=best)
    hidden = [axis.name for axis in others[1:] if len(axis.values) > 1]
    return titled(ax, title, f"The least over {', '.join(hidden)}" if hidden else "")
