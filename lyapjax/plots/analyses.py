"""The pictures of missed thrust, dispersions and station-keeping."""

import numpy as np
from matplotlib.axes import Axes

from lyapjax.analysis.dispersions import Dispersions
from lyapjax.analysis.missed_thrust import MissedThrust
from lyapjax.analysis.study import Analysis
from lyapjax.plots import axes
from lyapjax.plots.axes import axes_or_new, titled

_FAILED = "#c0182b"


def _plot_missed_thrust(found: MissedThrust, ax: Axes) -> Axes:
    (starts, is_good, extras, lates), keys = found.table.values(), found.keys
    plan, figures = found.subject, found.summary
    for k, span in enumerate(np.asarray(plan.burns) * float(plan.system.time_days)):
        ax.axvspan(*span, color=axes.THRUST, alpha=0.35, label=None if k else "planned burn")
    ax.plot(starts, extras, "o-", color=axes.PATH, markersize=4, label="recovered")
    if (is_late := lates > 0).any():
        ax.plot(starts[is_late], extras[is_late], "s", color=axes.DEPARTURE, label="arrives late")
    if not is_good.all():
        lost = starts[~is_good]
        place = {"transform": ax.get_xaxis_transform(), "markersize": 9, "markeredgewidth": 2}
        ax.plot(lost, 0 * lost + 0.95, "x", color=_FAILED, label="not recovered", **place)  # type: ignore[arg-type]
    if (margin := figures["fuel_margin_kg"]) is not None:
        ax.axhline(margin, color=axes.BODY, linestyle=":", label=f"fuel margin, {margin:.3g} kg")
    ax.set(xlabel="day on which the outage starts", ylabel="extra fuel, kg")
    ax.margins(y=0.15)
    ax.grid(alpha=0.2)
    title = f"Missed thrust: the cost of an outage of {keys['outage_days']:g} days"
    return titled(ax, title, f"{figures['recovered']} of {len(starts)} outages are recovered")


def _plot_distribution(found: Analysis, ax: Axes, column: str, label: str, title: str) -> Axes:
    """Draw a histogram of one column, with its mean, its 99th percentile and the failures."""
    values, figures = found.table[column], found.summary[column]
    good = values[np.isfinite(values)]
    is_spread = len(good) > 1 and np.ptp(good) > 1e-9 * good.max()
    if len(good):
        ax.hist(
            good,
            min(60, 1 + int(len(good) ** 0.5))
            if is_spread
            else [0.99 * good[0], 1.01 * good[0] + 1e-9],
            color=axes.COAST,
            alpha=0.8,
        )
    for key, name, colour in (
        ("mean", "mean", "k"),
        ("percentile_99", "99th percentile", axes.THRUST),
    ):
        if figures[key] is not None:
            ax.axvline(figures[key], color=colour, label=f"{name}, {figures[key]:.4g}")
    if None not in (span := (figures["percentile_99_from"], figures["percentile_99_to"])):
        ax.axvspan(*span, color=axes.THRUST, alpha=0.2, label="its 95% confidence interval")
    if failed := len(values) - len(good):
        words = f"{failed} of {len(values)} samples failed"
        ax.text(0.98, 0.96, words, color=_FAILED, ha="right", va="top", transform=ax.transAxes)
    ax.set(xlabel=label, ylabel="samples")
    ax.grid(alpha=0.2)
    return titled(ax, title, f"{len(good)} of {len(values)} samples {found.flag}")


def plot_analysis(found: Analysis, ax: Axes | None = None) -> Axes:
    """Draw the picture of any analysis."""
    ax, every = axes_or_new(ax), f"every {found.keys['every_days']:g} days"
    if isinstance(found, MissedThrust):
        return _plot_missed_thrust(found, ax)
    if isinstance(found, Dispersions):
        planned = float(found.subject.fuel_kg)
        ax.axvline(planned, color=axes.ARRIVAL, linestyle="--", label=f"plan, {planned:.4g}")
        return _plot_distribution(
            found, ax, "fuel_kg", "fuel, kg", f"Dispersions, replanned {every}"
        )
    title = f"Station-keeping, with a burn {every}"
    return _plot_distribution(found, ax, "delta_v_m_s_per_year", "Δv, m/s a year", title)
