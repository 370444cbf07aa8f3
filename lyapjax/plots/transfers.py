"""Plots of a transfer's trajectory, control and switching function."""

import jax
import numpy as np
from matplotlib.axes import Axes

from lyapjax.dynamics.ephemeris import Ephemeris
from lyapjax.dynamics.epochs import for_people
from lyapjax.dynamics.names import Record
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import densely_sampled
from lyapjax.indirect.patch_points import reference_orbits
from lyapjax.plots import axes
from lyapjax.plots.axes import (
    Positions,
    axes_or_new,
    finish_space,
    in_view,
    kilometres,
    with_legend,
)
from lyapjax.transfers.measures import drawing_times, spiralled_bodies
from lyapjax.transfers.result import Transfer, as_extremal, expect_converged
from lyapjax.transfers.samples import Samples


def flight(transfer: Transfer) -> Samples:
    expect_converged(transfer, "plotted")
    return jax.device_get(transfer.sample(drawing_times(transfer)))


def time_label(transfer: Transfer) -> str:
    model = transfer.model
    return f"days since {for_people(model.date())}" if model.is_dated else "time, days"


def with_dates(ax: Axes, transfer: Transfer) -> Axes:
    """Write the dates of the departure and the arrival, if any, in a corner of the axes."""
    if isinstance(model := transfer.model, Ephemeris):
        first, last = (
            for_people(model.date(t))[:10] for t in (0.0, float(transfer.time_of_flight))
        )
        place: Record = {"xycoords": "axes fraction", "ha": "right", "fontsize": "small"}
        ax.annotate(f"{first} to {last}", (0.99, 0.01), color="#555", **place)
    return ax


def is_spatial(transfer: Transfer) -> bool:
    return bool(np.abs(flight(transfer).state[:, 2]).max() > 1e-9)


def end_outlines(transfer: Transfer) -> list[tuple[str, str, Positions]]:
    """Return the name, colour and positions of each end that has a curve."""
    styles = (
        ("departure", axes.DEPARTURE, 0.0),
        ("arrival", axes.ARRIVAL, float(transfer.time_of_flight)),
    )
    return [
        (f"{key}: {end.name}", colour, kilometres(transfer.model, curve, time))
        for end, (key, colour, time) in zip(transfer._ends, styles, strict=True)
        if (curve := end.outline()) is not None
    ]


def reference_outlines(transfer: Transfer) -> list[tuple[str, str, Positions]]:
    """Return the name, colour and positions of each reference orbit in the ephemeris."""
    extremal, styles = as_extremal(transfer), (("before", axes.DEPARTURE), ("after", axes.ARRIVAL))
    model, found = extremal.problem.law.model, []
    for k, (reference, _) in reference_orbits(extremal.z, extremal.problem).items():
        (when, colour), end = styles[k], extremal.problem.ends[k]
        assert isinstance(end, PeriodicEnd)
        times, states = densely_sampled(reference, end, model)
        found.append((f"stay {when} the flight", colour, kilometres(model, states, times)))
    return found


def thrust_arrows(transfer: Transfer, length_km: float) -> tuple[Positions, Positions, float]:
    """Return the tails and vectors of thrust arrows, and the thrust of the longest, `length_km`."""
    even = np.linspace(0, float(transfer.time_of_flight), 90)
    at = jax.device_get(transfer.sample(np.append(even, np.asarray(transfer.burns).mean(axis=1))))
    sizes = np.linalg.norm(at.thrust_n, axis=1)
    shown = sizes > 0.03 * sizes.max()
    vectors = at.thrust_n[shown].T * length_km / (sizes.max() or 1.0)
    return kilometres(transfer.model, at.state[shown], at.time[shown]), vectors, sizes.max()


def _draw_arrows(ax: Axes, transfer: Transfer, length_km: float) -> None:
    tails, vectors, peak = thrust_arrows(transfer, length_km)
    if peak > 0:
        flat = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003, "zorder": 4}
        style: Record = {"linewidth": 0.9} if ax.name == "3d" else flat
        ax.quiver(*in_view(ax, tails), *in_view(ax, vectors), color=axes.THRUST, **style)
        ax.plot(*in_view(ax, tails + vectors), " ")  # Keeps the arrows' heads in view.
        ax.plot([], [], color=axes.THRUST, label=f"thrust, up to {peak:.3g} N")


def plot_trajectory(transfer: Transfer, ax: Axes | None = None) -> Axes:
    at = flight(transfer)
    path = kilometres(transfer.model, at.state, at.time)
    ax, orbits = axes_or_new(ax), end_outlines(transfer)
    for name, colour, positions in orbits:
        ax.plot(*in_view(ax, positions), color=colour, linewidth=3.5, alpha=0.55, label=name)
    for name, colour, positions in reference_outlines(transfer):
        ax.plot(*in_view(ax, positions), "--", color=colour, linewidth=0.8, label=name)
    if spiralled_bodies(transfer):
        axes.thrust_arcs(ax, path, np.asarray(at.throttle), float(transfer.spacecraft.thrust_n))
    else:
        ax.plot(*in_view(ax, path), color=axes.PATH, linewidth=1.1, label="transfer")
        _draw_arrows(ax, transfer, 0.08 * np.ptp(path, axis=1).max())
    axes.mark_ends(ax, path)
    drawn = np.concatenate([path, *(positions for *_, positions in orbits)], axis=1)
    return with_dates(finish_space(ax, transfer.model, drawn), transfer)


def _finish_history(ax: Axes, transfer: Transfer, label: str) -> Axes:
    ax.set(xlabel=time_label(transfer), ylabel=label)
    ax.grid(alpha=0.2)
    return with_legend(ax)


def plot_control(transfer: Transfer, ax: Axes | None = None) -> Axes:
    """Draw the thrust's magnitude and components against time, with any eclipses shaded."""
    at, ax = flight(transfer), axes_or_new(ax)
    days = at.time * transfer.system.time_days
    ax.plot(
        days, np.linalg.norm(at.thrust_n, axis=1), color=axes.PATH, linewidth=1.8, label="magnitude"
    )
    for name, component in zip("xyz", at.thrust_n.T, strict=True):
        if np.abs(component).max() > 1e-9 * np.abs(at.thrust_n).max():
            ax.plot(days, component, linewidth=1, label=name)
    if at.throttle.max() > 0.2:
        ax.axhline(
            float(transfer.spacecraft.thrust_n),
            color=axes.BODY,
            linestyle=":",
            label="engine's limit",
        )
    for index, one in enumerate(transfer.eclipses if transfer.model.is_dated else ()):
        span = (time * float(transfer.system.time_days) for time in (one.start, one.stop))
        ax.axvspan(*span, color=axes.BODY, alpha=0.4, label=None if index else "eclipse")
    return _finish_history(ax, transfer, "thrust, N")


def plot_switching(transfer: Transfer, ax: Axes | None = None) -> Axes:
    at, ax, days = flight(transfer), axes_or_new(ax), transfer.system.time_days
    ax.plot(at.time * days, at.switching, color=axes.PATH, label="switching function")
    if (level := transfer._objective.full_thrust_at) is not None:
        ax.axhline(level, color=axes.BODY, linestyle=":", label="full thrust above this")
    for index, (on, off) in enumerate(np.asarray(transfer.burns) * days):
        ax.axvspan(
            on, off, color=axes.THRUST, alpha=0.4, linewidth=1, label=None if index else "burn"
        )
    return _finish_history(ax, transfer, "S")
