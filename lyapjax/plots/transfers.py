"""Plots of a transfer's trajectory."""

import jax
import numpy as np
from matplotlib.axes import Axes

from lyapjax.dynamics.epochs import for_people
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.shadow import clearance
from lyapjax.ends.reference_orbit import densely_sampled
from lyapjax.indirect.patch_points import places, reference_orbits
from lyapjax.plots import axes
from lyapjax.plots.axes import Positions, View, axes_or_new, finish_space, in_view
from lyapjax.transfers.inertial import ephemeris_of
from lyapjax.transfers.measures import drawing_times, forced_coasts, spiralled_bodies
from lyapjax.transfers.result import Transfer, as_extremal, expect_converged
from lyapjax.transfers.samples import Samples

_NEAR = 0.5  # An end is near the secondary within this share of the distance between the bodies.
_BLOT = 0.2  # Ends that take up less than this share of a picture get a close-up.
REST_COLOURS = {"forced coast": "#8e5bb5", "eclipse": "#222222", "wait": "#c9a227"}


def flight(transfer: Transfer) -> Samples:
    """Return a transfer's samples at the times that are drawn, in NumPy's arrays."""
    expect_converged(transfer, "plotted")
    return jax.device_get(transfer.sample(drawing_times(transfer)))


def time_label(transfer: Transfer) -> str:
    model = transfer.model
    return f"days since {for_people(model.date())}" if model.is_dated else "time, days"


def headline(transfer: Transfer) -> str:
    """Return a transfer's objective, time and fuel, and its date if it has one."""
    figures = f"{transfer.time_of_flight_days:.4g} days, {transfer.fuel_kg:.4g} kg of fuel"
    date = f", from {for_people(transfer.model.date())[:10]}" if transfer.model.is_dated else ""
    if transfer.spacecraft.is_impulsive:
        days, speed = transfer.time_of_flight_days, transfer.delta_v_m_s
        return f"Impulsive transfer: {days:.4g} days, a Δv of {speed:.5g} m/s{date}"
    return f"Least-{transfer.objective} transfer: {figures}{date}"


def view_of(transfer: Transfer) -> View:
    """Return the view about the secondary if both ends are near it, or else the primary."""
    ends = np.asarray(as_extremal(transfer).nodes)[[0, -1], :3]
    apart = np.linalg.norm(ends - [[1 - float(transfer.system.mu), 0, 0]], axis=1)
    return View(transfer.model, int(apart.max() < _NEAR))


def is_spatial(transfer: Transfer) -> bool:
    return bool(np.abs(flight(transfer).state[:, 2]).max() > 1e-9)


def waits(transfer: Transfer) -> np.ndarray:
    """Return the times at which each wait at a via starts and stops."""
    days = np.array([stay[1:] for stay in transfer.via]).reshape(-1, 2)
    return days / float(transfer.system.time_days)


def end_outlines(transfer: Transfer, view: View) -> list[tuple[str, str, Positions]]:
    """Return the name, colour and positions of each end that has a curve."""
    styles = (
        ("departure", axes.DEPARTURE, 0.0),
        *(("via", REST_COLOURS["wait"], start) for start, _ in waits(transfer)),
        ("arrival", axes.ARRIVAL, float(transfer.time_of_flight)),
    )
    return [
        (f"{key}: {end.name}", colour, view.kilometres(curve, time))
        for end, (key, colour, time) in zip(transfer._named_ends.values(), styles, strict=True)
        if (curve := end.outline()) is not None
    ]


def reference_outlines(transfer: Transfer, view: View) -> list[tuple[str, str, Positions]]:
    """Return the name, colour and positions of each reference orbit in the ephemeris."""
    extremal, styles = as_extremal(transfer), (("before", axes.DEPARTURE), ("after", axes.ARRIVAL))
    at, found = places(*extremal[:2]), []
    for k, (reference, _) in reference_orbits(extremal.z, extremal.problem).items():
        (when, colour), (times, states) = styles[k], densely_sampled(reference, at[k])
        found.append((f"reference orbit {when}", colour, view.kilometres(states, times)))
    return found


def thrust_arrows(
    transfer: Transfer, view: View, length_km: float
) -> tuple[Positions, Positions, float]:
    """Return the tails and vectors of thrust arrows, and the thrust of the longest, `length_km`."""
    even = np.linspace(0, float(transfer.time_of_flight), 90)
    at = jax.device_get(transfer.sample(np.append(even, np.asarray(transfer.burns).mean(axis=1))))
    sizes = np.linalg.norm(at.thrust_n, axis=1)
    shown = sizes > 0.03 * sizes.max()
    vectors = at.thrust_n[shown].T * length_km / (sizes.max() or 1.0)
    return view.kilometres(at.state[shown], at.time[shown]), vectors, sizes.max()


def impulse_places(transfer: Transfer, view: View) -> Positions:
    times = np.asarray(transfer.impulses.t).clip(0, float(transfer.time_of_flight))
    return view.kilometres(np.asarray(transfer.sample(times).state), times)


def _draw_arrows(ax: Axes, transfer: Transfer, view: View, length_km: float) -> None:
    tails, vectors, peak = thrust_arrows(transfer, view, length_km)
    if peak > 0:
        flat = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003, "zorder": 4}
        style: Record = {"linewidth": 0.9} if ax.name == "3d" else flat
        ax.quiver(*in_view(ax, tails), *in_view(ax, vectors), color=axes.THRUST, **style)
        ax.plot(*in_view(ax, tails + vectors), " ")  # Keeps the arrows' heads in view.
        ax.plot([], [], color=axes.THRUST, label=f"thrust, up to {peak:.3g} N")


def rests(transfer: Transfer, at: Samples, path: Positions) -> list[tuple[str, str, Positions]]:
    """Return the name, colour and part of the `path` for forced coasts, waits and eclipses."""
    times, spans = (
        np.asarray(at.time),
        {"forced coast": forced_coasts(transfer), "wait": waits(transfer)},
    )
    masks = {
        name: np.searchsorted(own.ravel(), times, "right") % 2 == 1 for name, own in spans.items()
    }
    if transfer.model.is_dated:
        masks["eclipse"] = np.less(clearance(ephemeris_of(transfer), times, at.state.T[:3]), 0)
    parts = ((name, np.where(own[None], path, np.nan)) for name, own in masks.items())
    return [(name, REST_COLOURS[name], part) for name, part in parts if np.isfinite(part).any()]


def draw_rests(ax: Axes, transfer: Transfer, at: Samples, path: Positions) -> None:
    for name, colour, positions in rests(transfer, at, path):
        ax.plot(*in_view(ax, positions), color=colour, linewidth=2, label=name, zorder=3)


def _draw_flight(ax: Axes, transfer: Transfer, view: View, size_km: float | None) -> Positions:
    """Draw the ends and the path, for a picture of this size, and return their positions."""
    at, orbits = flight(transfer), end_outlines(transfer, view)
    path = view.kilometres(at.state, at.time)
    for name, colour, positions in orbits:
        ax.plot(*in_view(ax, positions), color=colour, linewidth=3.5, alpha=0.55, label=name)
    for name, colour, positions in reference_outlines(transfer, view):
        ax.plot(*in_view(ax, positions), "--", color=colour, linewidth=0.8, label=name)
    if spiralled_bodies(transfer):
        axes.thrust_arcs(
            ax, path, np.asarray(at.throttle), float(transfer.spacecraft.usable_thrust_n)
        )
    else:
        ax.plot(*in_view(ax, path), color=axes.PATH, linewidth=1.1, label="transfer")
        _draw_arrows(ax, transfer, view, 0.08 * (size_km or np.ptp(path, axis=1).max()))
    if transfer.spacecraft.is_impulsive:
        star: Record = {
            "markersize": 11,
            "markeredgecolor": "k",
            "markeredgewidth": 0.5,
            "zorder": 5,
        }
        ax.plot(
            *in_view(ax, impulse_places(transfer, view)),
            "*",
            color=axes.THRUST,
            label="impulse",
            **star,
        )
    draw_rests(ax, transfer, at, path)
    axes.mark_ends(ax, path)
    return np.concatenate([path, *(positions for *_, positions in orbits)], axis=1)


def plot_trajectory(transfer: Transfer, ax: Axes | None = None) -> Axes:
    expect_converged(transfer, "plotted")
    ax = axes_or_new(ax)
    view = view_of(transfer).on(ax)
    return finish_space(ax, view, _draw_flight(ax, transfer, view, None), headline(transfer))


def close_up(transfer: Transfer) -> Positions | None:
    """Return two corners of a close-up, if the ends at the secondary look small in the whole."""
    at, view = flight(transfer), View(transfer.model)
    path, near = view.kilometres(at.state, at.time), _NEAR * float(transfer.system.length_km)
    ends = [path[:, :1], path[:, -1:], *(own for *_, own in end_outlines(transfer, view))]
    ends = [own for own in ends if np.linalg.norm(own, axis=0).max() < near]
    if len(ends) < 2:  # One point has nothing to show.
        return None
    points = np.concatenate([np.zeros((3, 1)), *ends], axis=1)
    low, high = points.min(axis=1), points.max(axis=1)
    if (high - low)[:2].max() > _BLOT * np.ptp(path[:2], axis=1).max():
        return None
    reach = 0.4 * (high - low).max()
    return np.column_stack([low - reach, high + reach])


def plot_close_up(transfer: Transfer, corners: Positions, ax: Axes) -> Axes:
    """Draw the part of a flight that lies between these corners, about the secondary."""
    view, size = View(transfer.model).on(ax), np.ptp(corners[:2], axis=1)
    _draw_flight(ax, transfer, view, size.max())
    half = max(size[0], 1.7 * size[1]) / 2 * np.array([[-1, 1], [-1 / 1.7, 1 / 1.7]])
    x, y = corners[:2].mean(axis=1, keepdims=True) + half
    ax.set(xlim=x, ylim=y)
    finish_space(ax, view, corners, f"Close-up. {headline(transfer)}")
    ax.set_adjustable("box")
    return ax
