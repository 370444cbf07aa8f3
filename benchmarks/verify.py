"""Checks a result.json against the maximum principle with SciPy. It imports nothing of lyapjax.

The equations are written out by hand, in ordinary time and in the costate p of docs/method.md.
"""

import json
import sys
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeResult, minimize_scalar
from scipy.spatial.transform import Rotation

Array = NDArray[np.float64]
Record = dict[str, Any]  # A result.json, or a part of one.
Rate = Callable[..., ArrayLike]
Checks = dict[str, tuple[float, float]]  # Each check's value and limit.

INSTANT = 1e-9  # Times this close are one.
CORIOLIS = np.array([[0.0, 2, 0], [-2, 0, 0], [0, 0, 0]])
SPIN = np.diag([1.0, 1, 0])


def integrate(
    rate: Rate, y: ArrayLike, start: float, stop: float, **options: object
) -> OptimizeResult:
    accuracy = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15} | options
    return solve_ivp(rate, (start, stop), np.asarray(y, float), **accuracy)


def coast_rate(mu: float) -> Rate:
    def rate(_: float, state: Array) -> list[float]:
        x, y, z, vx, vy, vz = state
        first = (1 - mu) * ((x + mu) ** 2 + y * y + z * z) ** -1.5
        second = mu * ((x - 1 + mu) ** 2 + y * y + z * z) ** -1.5
        ax = 2 * vy + x - first * (x + mu) - second * (x - 1 + mu)
        return [vx, vy, vz, ax, y * (1 - first - second) - 2 * vx, -z * (first + second)]

    return rate


def gravity_gradient(position: Array, mu: float) -> Array:
    offsets, masses = position - np.array([[-mu, 0, 0], [1 - mu, 0, 0]]), np.array([1 - mu, mu])
    squares = (offsets**2).sum(axis=1)
    pulls = masses * squares**-1.5
    return SPIN - pulls.sum() * np.eye(3) + (3 * pulls / squares * offsets.T) @ offsets


def engine(record: Record) -> tuple[float, float]:
    """The constants a and b, which the duty cycle scales. Impulses have none."""
    system, craft = record["system"], record["spacecraft"]
    if craft["thrust_n"] == "impulsive":
        return 0.0, 0.0
    speed_gained = (
        craft["thrust_n"] * craft.get("duty_cycle", 1) / craft["mass_kg"] * system["time_s"]
    )
    unit_speed = 1e3 * system["length_km"] / system["time_s"]
    return speed_gained / unit_speed, speed_gained / (craft["isp_s"] * craft["g0"])


def switching(record: Record, y: Array) -> Array:
    """The switching function S, of a node or of columns of them."""
    a, b = engine(record)
    return a * np.linalg.norm(y[10:13], axis=0) / y[6] - b * y[13]


def engine_gain(record: Record, node: Array) -> float:
    """What the engine adds to H at a node, if it is not held off."""
    s = float(switching(record, node))
    u = min(max(s / 2, 0), 1)
    return {"energy": u * (s - u), "fuel": s - 1, "time": s}[record["objective"]]


def coast_windows(record: Record) -> Array:
    """The start and stop of each forced coast within the flight, in order and with no overlaps."""
    coast, day = record.get("coast", {}), 86400 / record["system"]["time_s"]
    end = record["time_of_flight"] / day
    spans = [(0, coast.get("first_days", 0)), (end - coast.get("last_days", 0), end)]
    spans += coast.get("between_days", [])
    if every := coast.get("every_days"):
        stops = every * np.arange(1, end // every + 2)
        spans += [(stop - coast["for_days"], stop) for stop in stops]
    merged: list[list[float]] = []
    for start, stop in sorted((np.clip(spans, 0, end) * day).tolist()):
        if merged and start <= merged[-1][1] + INSTANT:
            merged[-1][1] = max(merged[-1][1], stop)
        elif stop > start:
            merged.append([start, stop])
    return np.reshape(merged, (-1, 2))


def is_within(windows: Array, times: ArrayLike) -> NDArray[np.bool_]:
    """Whether each time is in a window or on its edge."""
    at = np.asarray(times)[..., None]
    return ((windows[:, 0] - INSTANT < at) & (at < windows[:, 1] + INSTANT)).any(axis=-1)


def time_within(windows: Array, times: ArrayLike) -> Array:
    """How much of the span from each time to the next is in a window."""
    return np.diff(np.clip(np.asarray(times)[:, None], *windows.T), axis=0).sum(axis=1)


def powered_arcs(record: Record, times: ArrayLike) -> NDArray[np.bool_]:
    """Whether each arc is in a burn or, for least energy, outside the forced coasts."""
    middles = np.array([(start + stop) / 2 for start, stop in pairwise(times)])
    if record["objective"] == "energy":
        return ~is_within(coast_windows(record), middles)
    burns = record.get("burns", [])
    return np.array([any(on < t < off for on, off in burns) for t in middles])


def coast_errors(record: Record, times: ArrayLike, powered: ArrayLike, shaded: ArrayLike) -> Checks:
    """The time for which the engine runs in a forced coast, and is off with no reason to be."""
    barred = time_within(coast_windows(record), times)
    found = {"thrust in a forced coast": (barred.max(where=powered, initial=0), INSTANT)}
    if record["objective"] != "fuel":
        idle = (np.diff(times) - barred).max(where=~np.logical_or(powered, shaded), initial=0)
        found["engine idle"] = idle, INSTANT
    return found


def last_coast_gain(record: Record, times: ArrayLike, nodes: Array, powered: ArrayLike) -> float:
    """What the engine adds to H just before `last_days` begin, an edge that moves with t_f."""
    length = record.get("coast", {}).get("last_days", 0) * 86400 / record["system"]["time_s"]
    at_edge = abs(np.asarray(times)[1:-1] - record["time_of_flight"] + length) < INSTANT
    cuts = at_edge & (np.diff(np.asarray(powered, int)) < 0)
    return sum(engine_gain(record, node) for node in nodes[1:-1][cuts])


def extremal_rate(mu: float, a: float, b: float, throttle: float | None) -> Rate:
    """Rates of (r, v, m, p_r, p_v, p_m, ∫u², ∫u). With no throttle given, it is the energy's."""
    coast = coast_rate(mu)

    def rate(t: float, y: Array) -> Array:
        mass, primer = y[6], y[10:13]
        length = np.sqrt(primer @ primer)
        best = np.clip((a * length / mass - b * y[13]) / 2, 0, 1)
        u = best if throttle is None else throttle
        out = np.empty(16)
        out[:6] = coast(t, y[:6])
        out[3:6] += a * u / mass * primer / (length or 1.0)
        out[7:10] = -gravity_gradient(y[:3], mu) @ primer
        out[10:13] = -y[7:10] - CORIOLIS.T @ primer
        out[[6, 13, 14, 15]] = -b * u, a * u * length / mass**2, u * u, u
        return out

    return rate


def with_sun(record: Record) -> Callable[[Rate], Rate]:
    """Return what adds the Sun of the bicircular model to rates of a state, or of an extremal."""
    model = record.get("model", {})

    def amend(rate: Rate) -> Rate:
        def with_tide(t: float, y: Array) -> Array:
            angle, out = (
                np.radians(model["sun_deg"]) - abs(model["sun_rate"]) * t,
                np.array(rate(t, y)),
            )
            sun = model["sun_distance"] * np.array([np.cos(angle), np.sin(angle), 0])
            apart, mass = sun - y[:3], model["sun_mass"]
            pull = mass / np.linalg.norm(apart) ** 3
            out[3:6] += pull * apart - mass * sun / model["sun_distance"] ** 3
            if len(y) > 12:
                out[7:10] -= pull * (3 * apart * (apart @ y[10:13]) / (apart @ apart) - y[10:13])
            return out

        return with_tide if "sun_deg" in model else rate

    return amend


def distance_to_end(state: Array, end: Record, mu: float) -> tuple[float, float]:
    """How far a state is from an end, and how far the end's orbit is from closing."""
    if end["period"] is None:
        return float(np.abs(state - end["state"]).max()), 0.0
    rate, half = coast_rate(mu), end["period"] / 2
    sides = [integrate(rate, end["state"], 0, t, dense_output=True) for t in (half, -half)]
    best = np.inf
    for side in sides:
        k = int(np.linalg.norm(side.y.T - state, axis=1).argmin())
        near = side.t[[max(k - 1, 0), min(k + 1, len(side.t) - 1)]]
        time = minimize_scalar(
            lambda t, side=side: np.sum((side.sol(t) - state) ** 2),
            bounds=sorted(near),
            options={"xatol": 1e-9},
        ).x
        offset, tangent = state - side.sol(time), np.array(rate(0, side.sol(time)))
        slide = np.clip(offset @ tangent / (tangent @ tangent), -1e-6, 1e-6)
        best = min(best, np.abs(offset - slide * tangent).max())
    return best, float(np.abs(sides[0].y[:, -1] - sides[1].y[:, -1]).max())


def keplerian_state(end: Record, angles: dict[str, float], system: Record) -> Array:
    """Where the angles, in degrees, put a spacecraft on a Keplerian end."""
    elements, mu = end["elements"], system["mu"]
    x, mass = (-mu, 1 - mu) if elements["about"] == "primary" else (1 - mu, mu)
    low, high = (elements[key] / system["length_km"] for key in ("periapsis_km", "apoapsis_km"))
    p, e = 2 * low * high / (low + high), (high - low) / (high + low)
    euler = [angles[key] for key in ("node_deg", "inclination_deg", "argument_deg")]
    axes, anomaly = (
        Rotation.from_euler("ZXZ", euler, degrees=True),
        np.radians(angles["anomaly_deg"]),
    )
    cos, sin = np.cos(anomaly), np.sin(anomaly)
    position = axes.apply([cos, sin, 0]) * p / (1 + e * cos)
    velocity = axes.apply([-sin, e + cos, 0]) * np.sqrt(mass / p)
    return np.append(position + np.array([x, 0, 0]), velocity - np.cross([0, 0, 1], position))


def keplerian_errors(node: Array, end: Record, system: Record) -> tuple[float, float]:
    """How far a node is from the orbit, and the cost's greatest relative slope in a free angle."""
    angles, slopes = end["angles"] | end["elements"], [0.0]
    for key in end["angles"].keys() - end["elements"].keys():
        ahead, behind = (
            keplerian_state(end, angles | {key: angles[key] + h}, system) for h in (0.01, -0.01)
        )
        sizes = (np.linalg.norm(v.reshape(2, 3), axis=1) for v in (node[7:13], ahead - behind))
        slopes.append(abs(node[7:13] @ (ahead - behind)) / (np.dot(*sizes) + 1e-300))
    return float(np.abs(node[:6] - keplerian_state(end, angles, system)).max()), max(slopes)


def touch_jump(node: Array, mu: float, limits: Array) -> Array:
    """The direction in which p_r may jump at a node: none, unless it grazes a limit."""
    for x, limit in zip((-mu, 1 - mu), limits, strict=True):
        offset = node[:3] - [x, 0, 0]
        distance = np.linalg.norm(offset)
        if abs(distance / limit - 1) < 1e-8 and abs(offset @ node[3:6]) < 1e-8 * distance:
            return -offset / distance
    return np.zeros(3)


def errors(record: Record, amend: Callable[[Rate], Rate]) -> Checks:
    """Each check's value and limit."""
    system, objective, (a, b) = record["system"], record["objective"], engine(record)
    mu, times, nodes = system["mu"], record["nodes"]["t"], np.array(record["nodes"]["y"])
    scale, windows = np.abs(nodes[:, 7:]).max() + 1e-300, coast_windows(record)
    powered = powered_arcs(record, times)
    radii = {body: system[f"{body}_radius_km"] for body in ("primary", "secondary")}
    limits = (
        np.array([record.get("keep_out_km", radii)[body] for body in radii]) / system["length_km"]
    )
    jumps, totals, wrong_side, depth = [], np.zeros(2), 0.0, -np.inf
    arcs = zip(pairwise(times), pairwise(nodes), powered, strict=True)
    for (start, stop), (node, following), is_on in arcs:
        rate = extremal_rate(mu, a, b, None if is_on and objective == "energy" else float(is_on))
        arc = integrate(amend(rate), [*node, 0, 0], start, stop, dense_output=True)
        jump, allowed = following - arc.y[:14, -1], touch_jump(following, mu, limits)
        jump[7:10] -= max(jump[7:10] @ allowed, 0) * allowed
        jumps.append(np.abs(jump))
        totals += arc.y[14:, -1]
        fine = arc.sol(at := np.linspace(start, stop, 200))
        excess = switching(record, fine) - 1
        wrong = -excess if is_on else excess[~is_within(windows, at)]
        wrong_side = wrong.max(initial=wrong_side)
        for x, limit in zip((-mu, 1 - mu), limits, strict=True):
            nearest = np.linalg.norm(fine[:3].T - [x, 0, 0], axis=1).min()
            depth = max(depth, 1 - nearest / limit if limit else 0.0)

    cost = {"energy": totals[0], "fuel": totals[1], "time": times[-1]}[objective]
    fuel = b * totals[1] * record["spacecraft"]["mass_kg"]
    found = {
        "times": (
            abs(times[0]) + abs(times[-1] - record["time_of_flight"]) + any(np.diff(times) <= 0),
            1e-10,
        ),
        "initial mass": (abs(nodes[0, 6] - 1), 1e-10),
        "state jumps": (np.max(jumps, axis=0)[:7].max(), 1e-8),
        "costate jumps": (np.max(jumps, axis=0)[7:].max() / scale, 1e-6),
        "final p_m": (abs(nodes[-1, 13]) / scale, 1e-7),
        "cost": (abs(record["cost"] - cost), 1e-5 * cost + 1e-18),
        "fuel": (abs(record["fuel_kg"] - fuel), 1e-5 * fuel + 1e-9),
        "depth within a limit": (depth, 2e-6),
    } | coast_errors(record, times, powered, shaded=False)
    for name, node in (("departure", nodes[0]), ("arrival", nodes[-1])):
        miss, opening = distance_to_end(node[:6], record[name], mu)
        found |= {f"{name} missed": (miss, 1e-8), f"{name} orbit open": (opening, 1e-8)}
        if record[name]["period"] is not None:
            tangent = np.array(coast_rate(mu)(0, node[:6]))
            found[f"{name} transversality"] = (
                abs(node[7:13] @ tangent) / scale / np.linalg.norm(tangent),
                1e-6,
            )
        elif "elements" in record[name]:
            miss, slope = keplerian_errors(node, record[name], system)
            found |= {f"{name} elements": (miss, 1e-8), f"{name} transversality": (slope, 1e-6)}
    if objective == "fuel":
        found["switching function"] = wrong_side, 1e-6
    if objective == "time":
        rates = amend(extremal_rate(mu, a, b, float(powered[-1])))(times[-1], nodes[-1])
        hamiltonian = nodes[-1, 7:] @ rates[:7] - 1
        found["Hamiltonian"] = (
            abs(hamiltonian + last_coast_gain(record, times, nodes, powered)),
            1e-6,
        )
    return found


def exceeded(checks: Checks) -> list[str]:
    """Return the name and the value of each check that is over its limit, or is NaN."""
    return [f"{name} {value:.1e}" for name, (value, limit) in checks.items() if not value <= limit]


def faults(record: Record, amend: Callable[[Rate], Rate] = lambda rate: rate) -> list[str]:
    """`amend` turns the circular problem's `extremal_rate` into that of another model."""
    if record["status"] != "converged":
        return [f"status {record['status']}"]
    return exceeded(errors(record, lambda rate: with_sun(record)(amend(rate))))


def main(faults_of: Callable[[Record], list[str]]) -> None:
    """Print the faults of each file on the command line, and exit with 1 if there are any."""
    verdicts = {name: faults_of(json.loads(Path(name).read_text())) for name in sys.argv[1:]}
    for name, found in verdicts.items():
        print(f"{name}: {', '.join(found) or 'ok'}")
    sys.exit(any(verdicts.values()))


if __name__ == "__main__":
    main(faults)
