"""A result in physical units, as rows of text, for the terminal and for the report."""

import math
from collections.abc import Iterable, Mapping, Sequence

from lyapjax.dynamics.names import BODIES, SECONDS_A_DAY, Record

Rows = Sequence[tuple[str, ...]]

_SEARCH = (
    "effort {effort:g}; guesses {guesses}, distinct routes {routes}, repeats of the best {repeats}"
)


def _days(record: Record) -> float:
    return record["system"]["time_s"] / SECONDS_A_DAY


def _model(model: Record) -> str:
    name, shown = model["kind"], ("kind", "system", "epoch", "delay_days", "kernel", "gm_km3_s2")
    if "epoch" in model:
        name = f"ephemeris: the Earth, the Moon and the Sun of {model['kernel'] or 'DE440'}"
    own = ", ".join(f"{key} {value}" for key, value in model.items() if key not in shown)
    return f"{name}, {own[:190]}" if own else name


def duration(days: float) -> str:
    unit, size = next(
        (pair for pair in (("days", 1), ("h", 1 / 24)) if days >= pair[1]), ("s", 1 / SECONDS_A_DAY)
    )
    return f"{days / size:.4g} {unit}"


def _dates(record: Record) -> Rows:
    return (
        [("Dates", "{departure} to {arrival}".format(**record["dates"]))]
        if "dates" in record
        else []
    )


def _beside_cr3bp(record: Record) -> Rows:
    if (own := record.get("circular")) is None:
        return []
    craft, days = record["spacecraft"], own["time_of_flight"] * _days(record)
    speed = -craft["isp_s"] * craft["g0"] * math.log1p(-own["fuel_kg"] / craft["mass_kg"])
    figures = f"cost {own['cost']:.6g}, {own['fuel_kg']:.6g} kg, {speed:.6g} m/s, {days:.6g} days"
    return [("In the circular model", figures)]


def _shadows(record: Record) -> Rows:
    if "eclipses" not in record:
        return []
    lengths = [(one["stop"] - one["start"]) * _days(record) for one in record["eclipses"]]
    some = f"{len(lengths)}, of up to {duration(max(lengths, default=0))}"
    return [("Eclipses", f"{some}; the engine was not cut in them" if lengths else "none")]


def overview(record: Record, ends: Sequence[object]) -> Rows:
    """Return a result's main figures. `ends` are the departure and the arrival, shown by `str`."""
    craft, slopes = record["spacecraft"], record["sensitivities"]
    distances, system = record["least_distance_km"], record["system"]
    altitudes = (
        f"{distances[body] - system[f'{body}_radius_km']:,.0f} km above the {body}"
        for body in BODIES
        if body == "secondary" or body in record["revolutions"]
    )
    smoothed = f", with a smoothing of {record['smoothing']:g}" if "smoothing" in record else ""
    rows = [
        ("Objective", f"least {record['objective']}{smoothed}"),
        ("Model", _model(record["model"])),
        *_dates(record),
        ("Departure", str(ends[0])),
        ("Arrival", str(ends[1])),
        (
            "Spacecraft",
            f"{craft['mass_kg']:g} kg, {craft['thrust_n']:g} N, Isp {craft['isp_s']:g} s",
        ),
        (
            "Time of flight",
            f"{record['time_of_flight_days']:.6g} days ({record['time_of_flight']:.8g} time units)",
        ),
        ("Cost", f"{record['cost']:.6g}"),
        ("Fuel", f"{record['fuel_kg']:.6g} kg"),
        ("Δv", f"{record['delta_v_m_s']:.6g} m/s"),
        *_beside_cr3bp(record),
        ("Peak thrust", f"{record['peak_throttle'] * craft['thrust_n']:.4g} N"),
        ("Least altitude", "; ".join(altitudes)),
        *_shadows(record),
        ("C¹, C², C³", "{C1:.6g}, {C2:.6g}, {C3:.6g} m²/s³".format(**record["costs"])),
    ]
    if revolutions := [f"{x:.1f} about the {body}" for body, x in record["revolutions"].items()]:
        rows.append(("Revolutions", "; ".join(revolutions)))
    for key in ("departure", "arrival"):
        if angles := [f"{name[:-4]} {x:.3f}°" for name, x in record[key].get("angles", {}).items()]:
            rows.append((f"Angles at the {key}", ", ".join(angles)))
    for key, name, unit in (
        ("fuel_kg_per_day", "time", "kg/day"),
        ("fuel_kg_per_n", "thrust", "kg/N"),
        ("fuel_kg_per_isp_s", "Isp", "kg per s of Isp"),
    ):
        if slopes[key] is not None:
            rows.append((f"∂fuel/∂{name}", f"{slopes[key]:.4g} {unit}"))
    for body in BODIES:
        if days := [
            f"{x['t'] * _days(record):.4g}" for x in record["touches"] if x["body"] == body
        ]:
            rows.append((f"At the {body}'s limit", f"on day {', '.join(days)}"))
    rows.append(("Optimality", "{verdict}: {reason}".format(**record["optimality"])))
    if record["search"] is not None:
        rows.append(("Search", _SEARCH.format(**record["search"])))
    return [*rows, *(("Warning", warning) for warning in record["warnings"])]


def front(table: Mapping[str, Iterable[float]]) -> Rows:
    columns = (table[name] for name in ("days", "cost", "fuel_kg", "delta_v_m_s", "route"))
    rows = (tuple(f"{value:.6g}" for value in row) for row in zip(*columns, strict=True))
    return [("Front, days", "Cost", "Fuel, kg", "Δv, m/s", "Route"), *rows]


def checks(record: Record) -> Rows:
    residuals, verdict = record["residuals"], record["optimality"]
    spans = [f"{start:.3g} to {stop:.3g}" for start, stop in verdict["conjugate_intervals"]]
    tested = verdict["verdict"] != "not tested"
    return [
        ("Shooting residual", f"{residuals['shooting']:.1e}"),
        ("Drift of the Hamiltonian", f"{residuals['hamiltonian_drift']:.1e}"),
        ("Transversality", f"{residuals['transversality']:.1e}"),
        ("Second-order test", verdict["verdict"]),
        ("Conjugate points", ", ".join(spans) or ("none" if tested else "not tested")),
        (
            "Curvature in the end phases",
            ", ".join(f"{x:.3g}" for x in verdict["phase_curvatures"]) or "none taken",
        ),
    ]


def stages(record: Record) -> Rows:
    return [("Stage", "Cost", "Iterations", "Residual")] + [
        (
            stage["name"],
            f"{stage['cost']:.6g}",
            str(stage["iterations"]),
            f"{stage['residual']:.0e}",
        )
        for stage in record["stages"]
    ]


def burns(record: Record) -> Rows:
    days = _days(record)
    return [("Burn", "Start, day", "End, day", "Length")] + [
        (str(k), f"{on * days:.5f}", f"{off * days:.5f}", duration((off - on) * days))
        for k, (on, off) in enumerate(record.get("burns", []), 1)
    ]


def eclipses(record: Record) -> Rows:
    days = _days(record)
    return [("Eclipse by the", "Kind", "Start", "Day", "Length")] + [
        (
            x["body"].title(),
            x["kind"],
            x["date"],
            f"{x['start'] * days:.4f}",
            duration((x["stop"] - x["start"]) * days),
        )
        for x in record.get("eclipses", [])
    ]


def alternatives(record: Record) -> Rows:
    days = _days(record)
    return [("Other optimum, from", "Cost", "Fuel, kg", "Days", "Verdict")] + [
        (
            x["source"],
            f"{x['cost']:.6g}",
            f"{x['fuel_kg']:.6g}",
            f"{x['time_of_flight'] * days:.5g}",
            x["verdict"],
        )
        for x in record["alternatives"]
    ]
