"""The 3-D view in the report, as a plotly figure."""

import numpy as np

from lyapjax.dynamics.epochs import calendar
from lyapjax.dynamics.names import Record
from lyapjax.plots import axes
from lyapjax.plots.axes import Positions
from lyapjax.plots.transfers import (
    end_outlines,
    flight,
    impulse_places,
    reference_outlines,
    rests,
    thrust_arrows,
    view_of,
)
from lyapjax.transfers.measures import spiralled_bodies
from lyapjax.transfers.result import Transfer

# The report stays on the reader's machine: no button offers to upload it.
_CONFIG = {"responsive": True, "displaylogo": False, "showSendToCloud": False}
_LABEL = {"ax": 0, "bgcolor": "white", "arrowhead": 0, "arrowwidth": 1, "arrowcolor": "#999"}


def _trace(positions: Positions, **style: object) -> Record:
    """Return a plotly trace. NaN, which JSON lacks, becomes the null that breaks a line."""
    values = np.ma.masked_invalid(np.round(positions, 4)).tolist()
    return {"type": "scatter3d", **dict(zip("xyz", values, strict=True)), **style}


def _line(positions: Positions, name: str, colour: str, width: float, **style: object) -> Record:
    return _trace(
        positions, mode="lines", name=name, line={"color": colour, "width": width}, **style
    )


def interactive_scene(transfer: Transfer) -> Record:
    """Return the data, the layout and the settings of a transfer's 3-D figure."""
    at, system, view = flight(transfer), transfer.system, view_of(transfer)
    path, orbits = view.kilometres(at.state, at.time), end_outlines(transfer, view)
    moments = zip(at.time * system.time_days, np.linalg.norm(at.thrust_n, axis=1), strict=True)
    notes = [f"day {day:.2f}, {thrust:.3g} N" for day, thrust in moments]
    traces = [_line(positions, name, colour, 5) for name, colour, positions in orbits]
    traces += [
        _line(at, name, colour, 1.5) for name, colour, at in reference_outlines(transfer, view)
    ]
    if (model := transfer.model).is_dated:
        dates = (calendar(model.date(time)) for time in at.time.tolist())
        notes = [f"{date} TDB, {note}" for date, note in zip(dates, notes, strict=True)]
    traces.append(_line(path, "transfer", axes.PATH, 3, text=notes))
    traces += [_line(part, name, colour, 6) for name, colour, part in rests(transfer, at, path)]
    if spiralled_bodies(transfer):
        thrust = np.where((at.throttle > 0)[None], path, np.nan)
    else:
        tails, vectors, _ = thrust_arrows(transfer, view, 0.08 * np.ptp(path, axis=1).max())
        thrust = np.stack([tails, tails + vectors, np.nan * tails], axis=2).reshape(3, -1)
    traces.append(_line(thrust, "thrust", axes.THRUST, 3, hoverinfo="skip"))
    if transfer.spacecraft.is_impulsive:
        mark = {"size": 5, "color": axes.THRUST, "symbol": "diamond"}
        traces[-1] = _trace(
            impulse_places(transfer, view), mode="markers", name="impulse", marker=mark
        )

    drawn = np.concatenate([path, *(positions for *_, positions in orbits)], axis=1)
    bodies, points = axes.landmarks(view, drawn)
    grey = [[0, axes.BODY], [1, axes.BODY]]
    for name, centre, radius in bodies:
        traces.append(
            _trace(
                axes.sphere(centre, radius),
                type="surface",
                name=name,
                colorscale=grey,
                showscale=False,
            )
        )
    # Each kind of label has its own side, and a background that no path shows through.
    marks = [
        *((name, centre, -45) for name, centre, _ in bodies),
        *((name, centre, -22) for name, centre, _ in points),
        ("start", path[:, 0], 25),
        ("end", path[:, -1], 48),
    ]
    places = np.array([position for _, position, _ in marks]).T
    dots = {"mode": "markers", "marker": {"size": 2, "color": "#555"}, "showlegend": False}
    traces.append(_trace(places, **dots))

    # Equal scales, with some depth even for a planar flight.
    everything = np.concatenate([drawn, places], axis=1)
    middle, size = (everything.max(axis=1) + everything.min(axis=1)) / 2, np.ptp(everything, axis=1)
    half = 0.5 * size + 0.1 * size.max()
    scene: Record = {
        f"{axis}axis": {"title": {"text": f"{axis}, km"}, "range": [centre - reach, centre + reach]}
        for axis, centre, reach in zip("xyz", middle, half, strict=True)
    }
    scene |= {
        "annotations": [
            {**dict(zip("xyz", at.tolist(), strict=True)), "text": name, "ay": drop, **_LABEL}
            for name, at, drop in marks
        ],
        "aspectmode": "manual",
        "aspectratio": dict(zip("xyz", 1.95 * half / np.linalg.norm(half), strict=True)),
        "camera": {"eye": {"x": 0.6, "y": -1.9, "z": 1.3}},
    }
    layout = {
        "scene": scene,
        "title": {"text": str(view), "font": {"size": 14}},
        "margin": dict.fromkeys("lrb", 0) | {"t": 40},
        "legend": {"orientation": "h"},
    }
    return {"data": traces, "layout": layout, "config": _CONFIG}
