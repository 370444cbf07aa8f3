"""A result in physical units, as rows of text, for the terminal and for the report."""

import math
from collections.abc import Iterable, Mapping, Sequence

from lyapjax.dynamics.conics import reference_plane
from lyapjax.dynamics.names import BODIES, IMPULSIVE, SECONDS_A_DAY, Record, duration, the_body
from lyapjax.dynamics.planetary import RADII_KM
from lyapjax.propulsion.objectives import DELTA_V, ENERGY, OBJECTIVES

Rows = Sequence[tuple[str, ...]]

_SEARCH = (
    "effort {effort:g}; guesses {guesses}, distinct routes {routes}, repeats of the best {repeats}"
)


def time_days(record: Record) -> float:
    return record["system"]["time_s"] / SECONDS_A_DAY


def cost_unit(record: Record) -> str:
    return "units of speed" if "impulses" in record else "time units"


def _model(record: Record) -> str:
    model = record["model"]
    pair = " and ".join(the_body(record["system"], body) for body in BODIES)
    name = f"{model['kind']}: the restricted three-body problem (CR3BP) of {pair}"
    if "epoch" in model:
        name = f"ephemeris: the Earth, the Moon and the Sun of {model['kernel'] or 'DE440'}"
    if "sun_deg" in model:
        name = f"bicircular: the CR3BP of {pair}, with a Sun on a circle"
    for body, own in model.get("gravity", {}).items():
        field = own if isinstance(own, int) else f"{own['degree']} of {own['name']:.40}"
        name += f"; the {body.title()}'s harmonics to degree {field}"
    name += f"; {', '.join(map(str.title, model['planets']))}" if "planets" in model else ""
    shown = "kind", "system", "epoch", "delay_days", "kernel", "gm_km3_s2", "gravity", "planets"
    own = ", ".join(f"{key} {value}" for key, value in model.items() if key not in shown)
    return f"{name}; {own[:190]}" if own else name


def time_in_words(record: Record, time: float) -> str:
    return duration(time * record["system"]["time_s"])


def _spacecraft(craft: Record) -> str:
    thrust = IMPULSIVE if craft["thrust_n"] == IMPULSIVE else f"{craft['thrust_n']:g} N"
    parts = [f"{craft['mass_kg']:g} kg, {thrust}, Isp {craft['isp_s']:g} s"]
    parts += [f"a duty cycle of {craft['duty_cycle']:g}"] if "duty_cycle" in craft else []
    parts += ["no thrust in shadow"] * ("thrust_in_shadow" in craft)
    if "area_m2" in craft:
        parts.append(f"light pressure on {craft['area_m2']:g} m² with Cr {craft['reflectivity']:g}")
    return ", ".join(parts)


def _coasts(record: Record) -> Rows:
    if not (spans := record.get("forced_coasts")):
        return []
    listed = ", ".join(
        f"{a * time_days(record):.4g} to {b * time_days(record):.4g}" for a, b in spans[:4]
    )
    total = time_in_words(record, sum(stop - start for start, stop in spans))
    return [
        (
            "Forced coasts",
            f"{len(spans)}, of {total} in all: days {listed}{', …' * (len(spans) > 4)}",
        )
    ]


def _angles(record: Record) -> Rows:
    """Return the angles at each Keplerian end, with the plane that they are from."""
    rows, vias = [], {f"via {k}": own for k, own in enumerate(record.get("via", ()))}
    ends = {"departure": record["departure"], **vias, "arrival": record["arrival"]}
    for key in (key for key, end in ends.items() if "angles" in end):
        angles = (f"{name[:-4]} {x:.3f}°" for name, x in ends[key]["angles"].items())
        own = ends[key]["elements"]
        plane = reference_plane(record["system"], own["about"], own.get("axes"))
        rows += [(f"Angles at the {key}", ", ".join(angles)), ("Those are from", plane)]
    return rows


def _dates(record: Record) -> Rows:
    return (
        [("Dates", "{departure} to {arrival}".format(**record["dates"]))]
        if "dates" in record
        else []
    )


def _beside_cr3bp(record: Record) -> Rows:
    if (own := record.get("circular")) is None:
        return []
    craft, days = record["spacecraft"], own["time_of_flight"] * time_days(record)
    speed = -craft["isp_s"] * craft["g0"] * math.log1p(-own["fuel_kg"] / craft["mass_kg"])
    figures = f"{own['fuel_kg']:.6g} kg of fuel, a Δv of {speed:.6g} m/s, {days:.6g} days"
    return [
        ("In the circular model", f"{figures}, a cost of {own['cost']:.6g} {cost_unit(record)}")
    ]


def _shadows(record: Record) -> Rows:
    if "eclipses" not in record:
        return []
    lengths = [one["stop"] - one["start"] for one in record["eclipses"]]
    some = f"{len(lengths)}, of up to {time_in_words(record, max(lengths, default=0))}"
    engine = "off" if "thrust_in_shadow" in record["spacecraft"] else "not cut"
    some += "" if "orbit" in record else f"; the engine was {engine} in them"
    return [("Eclipses", some if lengths else "none")]


def _altitudes(record: Record) -> str:
    system = record["system"]
    radii = {body: system[f"{body}_radius_km"] for body in BODIES} | {"moon": RADII_KM["moon"]}
    return "; ".join(
        f"{distance - radii[body]:,.0f} km above {the_body(system, body)}"
        for body, distance in record["least_distance_km"].items()
        if body != "primary" or body in record.get("revolutions", ())
    )


def _costs(record: Record) -> Rows:
    """Return the cost, and the three costs of Chupin, Haberkorn and Trélat."""
    if "impulses" in record:
        return [("Cost", f"{record['cost']:.6g} units of speed: {DELTA_V.meaning}")]
    own, meaning = record["costs"], OBJECTIVES[record["objective"]].meaning
    return [
        ("Cost", f"{record['cost']:.6g} time units: {meaning}"),
        ("Energy cost C¹", f"{own['C1']:.6g} time units: {ENERGY.meaning}"),
        (
            "Energy cost C²",
            f"{own['C2']:.6g}, nondimensional: the same of the thrust over the mass",
        ),
        ("Energy cost C³", f"{own['C3']:.6g} m²/s³: C² in SI units"),
    ]


def _stay(via: Record) -> str:
    return "from day {arrival_days:.5g} to day {departure_days:.5g}".format(**via)


def _peak(record: Record) -> tuple[str, str]:
    if "impulses" in record:
        return "Impulses", str(len(record["impulses"]))
    craft = record["spacecraft"]
    thrust_n = record["peak_throttle"] * craft["thrust_n"] * craft.get("duty_cycle", 1)
    return "Peak thrust", f"{thrust_n:.4g} N"


def _free_parameters(record: Record) -> Rows:
    states = {
        "zero slope": "the cost has zero slope there",
        "not settled": "it is not settled, and the cost's slope is {slope:.3g}",
    }
    on_bound = "it is on its {status}, and the cost's slope is {slope:.3g}"
    text = "{value:.7g}, within {bounds[0]:g} to {bounds[1]:g}; "
    return [
        (f"Free {one['key']}", (text + states.get(one["status"], on_bound)).format(**one))
        for one in record.get("free_parameters", ())
    ]


def overview(record: Record, ends: Sequence[object]) -> Rows:
    """Return a result's main figures. `ends` are in the order met, and are shown by `str`."""
    craft, slopes, system = record["spacecraft"], record["sensitivities"], record["system"]
    smoothed = f", with a smoothing of {record['smoothing']:g}" if "smoothing" in record else ""
    rows = [
        ("Objective", f"least {record['objective']}{smoothed}"),
        ("Model", _model(record)),
        *_dates(record),
        ("Departure", str(ends[0])),
        *((f"Via {k}", f"{end}; {_stay(record['via'][k])}") for k, end in enumerate(ends[1:-1])),
        ("Arrival", str(ends[-1])),
        ("Spacecraft", _spacecraft(craft)),
        *_coasts(record),
        (
            "Time of flight",
            f"{record['time_of_flight_days']:.6g} days "
            f"({record['time_of_flight']:.8g} time units of {time_days(record):.5g} days)",
        ),
        ("Fuel", f"{record['fuel_kg']:.6g} kg"),
        ("Δv", f"{record['delta_v_m_s']:.6g} m/s"),
        *_beside_cr3bp(record),
        _peak(record),
        ("Least altitude", _altitudes(record)),
        *_shadows(record),
        *_costs(record),
    ]
    if about := [f"{x:.1f} about {the_body(system, k)}" for k, x in record["revolutions"].items()]:
        rows.append(("Revolutions", "; ".join(about)))
    rows += [*_angles(record), *_free_parameters(record)]
    for key, name, unit in (
        ("fuel_kg_per_day", "time", "kg/day"),
        ("fuel_kg_per_n", "thrust", "kg/N"),
        ("fuel_kg_per_isp_s", "Isp", "kg per s of Isp"),
    ):
        if slopes[key] is not None:
            rows.append((f"∂fuel/∂{name}", f"{slopes[key]:.4g} {unit}"))
    for body in record["least_distance_km"]:
        times = (x["t"] for x in record["touches"] if x["body"] == body)
        if days := ", ".join(f"{time * time_days(record):.4g}" for time in times):
            rows.append(("At the altitude limit", f"of {the_body(system, body)}, on day {days}"))
    rows.append(("Optimality", "{verdict}: {reason}".format(**record["optimality"])))
    if record["search"] is not None:
        rows.append(("Search", _SEARCH.format(**record["search"])))
    return [*rows, *(("Warning", warning) for warning in record["warnings"])]


def orbit_overview(record: Record, name: str) -> Rows:
    """Return the main figures of an orbit on a date, whose periodic orbit has this `name`."""
    return [
        ("Periodic orbit", f"{name}, from phase {record['orbit']['phase']:g}"),
        ("Model", _model(record)),
        *_dates(record),
        ("Spacecraft", _spacecraft(record["spacecraft"])),
        ("Coast", f"{record['time_of_flight_days']:.6g} days, with no burn"),
        ("Keeps within", f"{record['deviation']:.1%} of the periodic orbit's extent from it"),
        ("Least altitude", _altitudes(record)),
        *_shadows(record),
        *(("Warning", warning) for warning in record["warnings"]),
    ]


def front(table: Mapping[str, Iterable[float]], record: Record) -> Rows:
    columns = (table[name] for name in ("days", "cost", "fuel_kg", "delta_v_m_s", "route"))
    rows = (tuple(f"{value:.6g}" for value in row) for row in zip(*columns, strict=True))
    return [("Front, days", f"Cost, {cost_unit(record)}", "Fuel, kg", "Δv, m/s", "Route"), *rows]


def checks(record: Record) -> Rows:
    residuals, verdict = record["residuals"], record["optimality"]
    spans = [f"{start:.3g} to {stop:.3g}" for start, stop in verdict["conjugate_intervals"]]
    tested = verdict["verdict"] != "not tested"
    return [
        ("Shooting residual, relative", f"{residuals['shooting']:.1e}"),
        ("Drift of the Hamiltonian, relative", f"{residuals['hamiltonian_drift']:.1e}"),
        ("Transversality, relative", f"{residuals['transversality']:.1e}"),
        ("Second-order test", verdict["verdict"]),
        ("Conjugate points, time units", ", ".join(spans) or ("none" if tested else "not tested")),
        (
            "Curvature in the end phases",
            ", ".join(f"{x:.3g}" for x in verdict["phase_curvatures"]) or "none taken",
        ),
    ]


def stages(record: Record) -> Rows:
    return [("Stage", f"Cost, {cost_unit(record)}", "Iterations", "Residual")] + [
        (
            stage["name"],
            f"{stage['cost']:.6g}",
            str(stage["iterations"]),
            f"{stage['residual']:.0e}",
        )
        for stage in record["stages"]
    ]


def alternatives(record: Record) -> Rows:
    days = time_days(record)
    return [
        ("Other optimum, from", f"Cost, {cost_unit(record)}", "Fuel, kg", "Days", "Verdict")
    ] + [
        (
            x["source"],
            f"{x['cost']:.6g}",
            f"{x['fuel_kg']:.6g}",
            f"{x['time_of_flight'] * days:.5g}",
            x["verdict"],
        )
        for x in record["alternatives"]
    ]
