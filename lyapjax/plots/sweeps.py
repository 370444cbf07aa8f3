"""A sweep as lines or as a heat map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from lyapjax.dynamics.epochs import Epoch, epoch_of, for_people
from lyapjax.dynamics.names import SECONDS_A_DAY
from lyapjax.plots.axes import axes_or_new, with_legend

_MOST_LINES = 6
_DELAY = "model.delay_days"


def _mark_dates(ax: Axes, epoch: Epoch) -> None:
    def label(days: float, _: float) -> str:
        date = for_people(Epoch(epoch.whole, epoch.rest + days * SECONDS_A_DAY))
        return f"{days:g}\n{date[:10]}"

    ax.xaxis.set_major_formatter(label)
    ax.locator_params(axis="x", nbins=6)
    ax.set_xlabel(f"departure, in days after {for_people(epoch)}")


def plot_grid(
    axes: dict[str, list[float]],
    values: np.ndarray,
    label: str,
    ax: Axes | None = None,
    epoch: str | None = None,
) -> Axes:
    """Draw `values`, which has a dimension for each of `axes`, as lines or as a heat map.

    The two longest axes are shown, with the least value over any others. A delay after the `epoch`
    goes on the horizontal axis, as the date of departure.
    """
    ax, keys = (
        axes_or_new(ax),
        sorted(axes, key=lambda key: (key != _DELAY or len(axes[key]) < 2, -len(axes[key]))),
    )
    values = values.transpose([list(axes).index(key) for key in keys])
    if any(len(axes[key]) > 1 for key in keys[2:]):
        label = f"least {label} over {', '.join(keys[2:])}"
    values = (
        np.fmin.reduce(values.reshape(*values.shape[:2], -1), axis=-1)
        if len(keys) > 1
        else values[:, None]
    )
    across = np.argsort(axes[keys[0]])
    x, values, known = np.array(axes[keys[0]])[across], values[across], values[np.isfinite(values)]
    logarithmic = len(known) > 0 and known.min() > 0 and known.max() > 50 * known.min()
    ax.set_xlabel(keys[0])
    if keys[0] == _DELAY and epoch is not None:
        _mark_dates(ax, epoch_of(epoch))

    if values.shape[1] > _MOST_LINES:
        up = np.argsort(axes[keys[1]])
        norm = LogNorm() if logarithmic else None
        mesh = ax.pcolormesh(
            x, np.array(axes[keys[1]])[up], values[:, up].T, shading="nearest", norm=norm
        )
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(
            ylabel=keys[1],
            facecolor="#dddddd",
            title="" if len(known) == values.size else "grey: no solution",
        )
        return ax
    for index, line in enumerate(values.T):
        ax.plot(
            x, line, ".-", label=f"{keys[1]} = {axes[keys[1]][index]:g}" if len(keys) > 1 else None
        )
    ax.set(ylabel=label, yscale="log" if logarithmic else "linear")
    ax.grid(alpha=0.2)
    return with_legend(ax)
