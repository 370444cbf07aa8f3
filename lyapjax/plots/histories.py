"""Plots against time of a transfer's thrust or impulses, and of its switching function."""

import numpy as np
from matplotlib.axes import Axes

from lyapjax.plots import axes
from lyapjax.plots.axes import axes_or_new, titled
from lyapjax.plots.transfers import REST_COLOURS, flight, headline, time_label, waits
from lyapjax.transfers.measures import forced_coasts
from lyapjax.transfers.result import Transfer
from lyapjax.transfers.samples import Samples


def _finish_history(ax: Axes, transfer: Transfer, label: str, detail: str) -> Axes:
    ax.set(xlabel=time_label(transfer), ylabel=label)
    ax.grid(alpha=0.2)
    return titled(ax, headline(transfer), detail)


def _shade_rests(ax: Axes, transfer: Transfer) -> None:
    eclipses = [one[2:] for one in (transfer.eclipses if transfer.model.is_dated else ())]
    for name, spans in zip(
        REST_COLOURS, (forced_coasts(transfer), eclipses, waits(transfer)), strict=True
    ):
        for index, span in enumerate(np.asarray(spans) * float(transfer.system.time_days)):
            ax.axvspan(*span, color=REST_COLOURS[name], alpha=0.35, label=None if index else name)


def _impulse_days(transfer: Transfer) -> np.ndarray:
    return np.asarray(transfer.impulses.t) * float(transfer.system.time_days)


def _plot_impulses(transfer: Transfer, ax: Axes) -> Axes:
    days, sizes = _impulse_days(transfer), np.linalg.norm(transfer.impulses.delta_v_m_s, axis=1)
    ax.vlines(days, 0, sizes, color=axes.THRUST)
    ax.plot(days, sizes, "o", color=axes.THRUST, label="impulse")
    ax.plot([0, float(transfer.time_of_flight_days)], [0, 0], color=axes.PATH, linewidth=1)
    for day, size in zip(days, sizes, strict=True):
        ax.annotate(f"{size:.5g}", (day, size), (0, 5), textcoords="offset points", ha="center")
    ax.margins(y=0.1)
    _shade_rests(ax, transfer)
    return _finish_history(ax, transfer, "Δv, m/s", "Impulses")


def _plot_primer(transfer: Transfer, at: Samples, ax: Axes) -> Axes:
    ax.plot(
        at.time * transfer.system.time_days,
        at.switching,
        color=axes.PATH,
        label="size of the primer",
    )
    ax.axhline(1, color=axes.BODY, linestyle=":", label="an impulse would pay above this")
    days = _impulse_days(transfer)
    ax.plot(days, np.ones(len(days)), "o", color=axes.THRUST, label="impulse")
    # The primer may be large in a forced coast, so the axis stops at 2.
    ax.set_ylim(0, min(max(1.05 * float(at.switching.max()), 1.1), 2))
    _shade_rests(ax, transfer)
    return _finish_history(ax, transfer, "|p_v|, nondimensional", "Lawden's primer vector")


def plot_control(transfer: Transfer, ax: Axes | None = None) -> Axes:
    """Draw the thrust and its components against time, with eclipses and forced coasts shaded."""
    at, ax = flight(transfer), axes_or_new(ax)
    if transfer.spacecraft.is_impulsive:
        return _plot_impulses(transfer, ax)
    days = at.time * transfer.system.time_days
    ax.plot(
        days, np.linalg.norm(at.thrust_n, axis=1), color=axes.PATH, linewidth=1.8, label="magnitude"
    )
    for name, component in zip("xyz", at.thrust_n.T, strict=True):
        if np.abs(component).max() > 1e-9 * np.abs(at.thrust_n).max():
            ax.plot(days, component, linewidth=1, label=name)
    if at.throttle.max() > 0.2:
        ax.axhline(
            float(transfer.spacecraft.usable_thrust_n),
            color=axes.BODY,
            linestyle=":",
            label="engine's limit",
        )
    _shade_rests(ax, transfer)
    return _finish_history(ax, transfer, "thrust, N", "Thrust, on the axes of the rotating frame")


def plot_switching(transfer: Transfer, ax: Axes | None = None) -> Axes:
    at, ax, days = flight(transfer), axes_or_new(ax), transfer.system.time_days
    if transfer.spacecraft.is_impulsive:
        return _plot_primer(transfer, at, ax)
    ax.plot(at.time * days, at.switching, color=axes.PATH, label="switching function")
    if (level := transfer._objective.full_thrust_at) is not None:
        ax.axhline(level, color=axes.BODY, linestyle=":", label="full thrust above this")
    for index, (on, off) in enumerate(np.asarray(transfer.burns) * days):
        ax.axvspan(
            on, off, color=axes.THRUST, alpha=0.4, linewidth=1, label=None if index else "burn"
        )
    _shade_rests(ax, transfer)
    return _finish_history(ax, transfer, "S, nondimensional", "Switching function")
