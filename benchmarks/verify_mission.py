"""Checks a result.json with impulses, vias or free parameters. It imports nothing of lyapjax.

The conditions are those of docs/method.md: Lawden's on the primer, the jumps at a via, and the
slope at each free parameter. A flight on a date is flown about the Earth on inertial axes.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.spatial.transform import Rotation

from benchmarks import verify
from benchmarks.verify import INSTANT, Array, Checks, Record, integrate

_ELEMENTS = ("periapsis_km", "apoapsis_km", "c3_km2_s2")
_ANGLES = ("node_deg", "inclination_deg", "argument_deg", "anomaly_deg")
_LEVEL = 1e-5  # A slope below this share of its terms is zero.


class Flight:
    """A result's nodes and arcs. A node is (r, v, m, p_r, p_v, p_m)."""

    def __init__(self, record: Record) -> None:
        self.record, self.system, self.mu = record, record["system"], record["system"]["mu"]
        own = record.get("inertial", record["nodes"])
        self.times, self.nodes = np.array(own["t"]), np.array(own["y"])
        self.is_impulsive, self.day = "impulses" in record, 86400 / self.system["time_s"]
        self.speed_m_s = 1e3 * self.system["length_km"] / self.system["time_s"]
        self.exhaust = record["spacecraft"]["isp_s"] * record["spacecraft"]["g0"] / self.speed_m_s
        days = [[via["arrival_days"], via["departure_days"]] for via in record.get("via", ())]
        self.waits = np.reshape(days, (-1, 2)) * self.day
        self.barred = np.vstack([verify.coast_windows(record), self.waits])
        self.sky = None
        if "inertial" in record:  # Only a flight on a date needs SPICE.
            from benchmarks import verify_ephemeris

            self.dated, self.sky = verify_ephemeris, verify_ephemeris.sky_of(record)

    def rate(self, t: float, y: Array, is_on: bool) -> Array:
        if self.sky is not None:
            return self.dated.extremal_rate(self.sky, self.record)(t, y, is_on)
        throttle = None if is_on and self.record["objective"] == "energy" else float(is_on)
        rate = verify.extremal_rate(self.mu, *verify.engine(self.record), throttle)
        return np.asarray(verify.with_sun(self.record)(rate)(t, y))

    @cached_property
    def powered(self) -> list[bool]:
        if self.sky is not None:
            found = self.dated.powered_arcs(self.sky, self.record)
        else:
            found = verify.powered_arcs(self.record, self.times)
        return list(found & ~verify.is_within(self.waits, (self.times[1:] + self.times[:-1]) / 2))

    @cached_property
    def arcs(self) -> dict[int, OptimizeResult]:
        """Each arc that takes time, by the number of its first node."""
        return {
            k: integrate(
                self.rate, [*self.nodes[k], 0, 0], *span, args=(self.powered[k],), dense_output=True
            )
            for k, span in enumerate(pairwise(self.times))
            if span[1] > span[0]
        }

    def hamiltonian(self, arc: int, side: int) -> float:
        """H at the start (0) or at the end (−1) of an arc."""
        t, y = self.arcs[arc].t[side], self.arcs[arc].y[:, side]
        rates = self.rate(t, y, self.powered[arc])
        running = {"energy": rates[14], "fuel": rates[15], "time": 1.0}[self.record["objective"]]
        return y[7:14] @ rates[:7] - running

    def switching(self, y: Array) -> Array:
        """S, which with impulses is the primer's size, less what the mass is worth."""
        if self.is_impulsive:
            return np.linalg.norm(y[10:13], axis=0) - y[6] * y[13] / self.exhaust
        return verify.switching(self.record, y)

    def body(self, number: int, t: float) -> Array:
        if self.sky is not None:
            return self.sky.state(self.sky.bodies[number], t)
        return np.array([number - self.mu, 0, 0, 0, 0, 0])

    def via_node(self, number: int) -> int:
        return self.record["solver"]["via_nodes"][number]

    def conic_state(self, end: Record, elements: Record, t: float) -> Array:
        """The state that these elements of a Keplerian end give at a time."""
        body, km = int(elements["about"] == "secondary"), self.system["length_km"]
        gm, axes, spin = (1 - self.mu, self.mu)[body], np.eye(3), np.array([0, 0, 1.0])
        if self.sky is not None:
            number, axes = self.dated.reference_axes(self.sky, end, t)
            gm, spin = self.dated.GM[number] * self.sky.s**2 / km**3, np.zeros(3)
        low, high = elements["periapsis_km"] / km, elements.get("apoapsis_km", np.nan) / km
        c3 = elements.get("c3_km2_s2", np.nan) / (self.speed_m_s / 1e3) ** 2
        e = 1 + low * c3 / gm if np.isnan(high) else (high - low) / (high + low)
        *euler, anomaly = np.radians([elements[key] for key in _ANGLES])
        p, turn, cos, sin = (
            low * (1 + e),
            Rotation.from_euler("ZXZ", euler),
            np.cos(anomaly),
            np.sin(anomaly),
        )
        r = turn.apply([cos, sin, 0]) @ axes * p / (1 + e * cos)
        v = turn.apply([-sin, e + cos, 0]) @ axes * np.sqrt(gm / p)
        return self.body(body, t) + np.append(r, v - np.cross(spin, r))


def _arc_errors(flight: Flight) -> Checks:
    """Whether the arcs join, keep their distances, and leave no better place for thrust."""
    record, scale = flight.record, abs(flight.nodes[:, 7:]).max() + 1e-300
    limits = [km / flight.system["length_km"] for km in record["keep_out_km"].values()][:2]
    jumps, wrong_side, depth = [np.zeros(14)], 0.0, 0.0
    for k, arc in flight.arcs.items():
        t, node = arc.t[-1], flight.nodes[k + 1]
        jump, at = node - arc.y[:14, -1], np.union1d(np.linspace(arc.t[0], t, 100), arc.t)
        for body, limit in enumerate(limits):
            places = arc.sol(at)[:3].T - [flight.body(body, time)[:3] for time in at]
            distances = np.linalg.norm(places, axis=1)
            depth = max(depth, 1 - distances.min() / limit if limit else 0.0)
            if abs(distances[-1] - limit) < 1e-7 * limit:  # At a touch, p_r may jump inward.
                outward = places[-1] / distances[-1]
                jump[7:10] -= min(jump[7:10] @ outward, 0) * outward
        is_held = verify.is_within(flight.waits, t) and abs(arc.y[7:13, 0]).max() < 1e-9 * scale
        if k + 1 in record["solver"].get("via_nodes", ()) or is_held:
            jump[7:13] = 0.0
        jump[7:] /= max(abs(node[7:]).max(), 1e-2 * scale)
        jumps.append(abs(jump))
        excess = flight.switching(arc.sol(at)) - 1
        allowed = ~verify.is_within(flight.barred, at)
        wrong_side = (-excess if flight.powered[k] else excess[allowed]).max(initial=wrong_side)
    has_switches = record["objective"] == "fuel" and "thrust_in_shadow" not in record["spacecraft"]
    return {
        "state jumps": (np.max(jumps, axis=0)[:7].max(), 1e-8),
        "costate jumps": (np.max(jumps, axis=0)[7:].max(), 1e-6),
        "depth within a limit": (depth, 2e-6),
        "primer or switching function": (wrong_side * has_switches, 1e-6),
    }


def _impulse_errors(flight: Flight) -> Checks:
    """Lawden's conditions at each impulse, and the figures that the result reports of them."""
    record, instants = flight.record, np.flatnonzero(np.diff(flight.times) == 0)
    worst, total = np.zeros(5), 0.0
    inner = flight.barred + np.array([INSTANT, -INSTANT]) * 2
    inner[flight.barred == 0], inner[flight.barred > flight.times[-1] - INSTANT] = -1, np.inf
    for k, listed in zip(instants, record["impulses"], strict=True):
        (before, after), t = flight.nodes[k : k + 2], flight.times[k]
        size = np.linalg.norm(change := after[3:6] - before[3:6])
        primer, total = before[10:13] / np.linalg.norm(before[10:13]), total + size
        is_free = (
            k - 1 in flight.arcs and k + 1 in flight.arcs and not verify.is_within(flight.barred, t)
        )
        rate = primer @ flight.rate(t, np.append(before, [0, 0]), False)[10:13]
        errors = (
            abs(flight.switching(before) - 1) + abs(after[:3] - before[:3]).max(),
            np.linalg.norm(change - size * primer)
            + abs(after[6] / before[6] - np.exp(-size / flight.exhaust)),
            is_free
            * abs(rate)
            / (np.linalg.norm(before[7:10]) + 1)
            * ("area_m2" not in record["spacecraft"]),
            np.linalg.norm(np.array(listed["delta_v_m_s"]) / flight.speed_m_s - change)
            + abs(listed["t"] - t),
            size * verify.is_within(inner[inner[:, 1] > inner[:, 0]], t),
        )
        worst = np.maximum(worst, errors)
    names = "primer's size", "direction or mass", "primer's rate", "as listed", "in a forced coast"
    found = {f"impulse: {name}": (value, 1e-8) for name, value in zip(names, worst, strict=True)}
    return found | {"Δv": (abs(total * flight.speed_m_s - record["delta_v_m_s"]), 1e-5)}


def _is_right_slope(slope: float, size: float, value: float, bounds: Array) -> float:
    """How wrong a slope is, over the `size` of its terms. On a bound it may press outward."""
    at_low, at_high = abs(value - np.asarray(bounds)) < 1e-8 * np.ptp(bounds)
    wrong = max(-slope, 0) if at_low else max(slope, 0) if at_high else abs(slope)
    return wrong / (size + 1e-300) + max(bounds[0] - value, value - bounds[1], 0)


def _chosen(flight: Flight, name: str, end: Record) -> Record:
    """The elements of a Keplerian end, with the values that the transfer took."""
    free = {one["key"]: one["value"] for one in flight.record.get("free_parameters", ())}
    own = {key: free.get(f"{name}.{key}", value) for key, value in end["elements"].items()}
    return end["angles"] | own


def _conic_errors(flight: Flight, name: str, end: Record, k: int, costate: Array) -> Checks:
    """`costate` is the slope of the cost in the state of node `k`."""
    elements, t, worst = _chosen(flight, name, end), flight.times[k], 0.0
    for key in (key for key in (*_ELEMENTS, *_ANGLES) if key in elements):
        given = end["elements"].get(key)
        if np.isscalar(given):
            continue
        step = 1e-3 if key in _ANGLES else 1e-6 * max(abs(elements[key]), 1)
        ahead, behind = (
            flight.conic_state(end, elements | {key: elements[key] + h}, t) for h in (step, -step)
        )
        sizes = (np.linalg.norm(v.reshape(2, 3), axis=1) for v in (costate, ahead - behind))
        bounds = np.array(given or (-1e3, 1e3))
        worst = max(
            worst,
            _is_right_slope(costate @ (ahead - behind), np.dot(*sizes), elements[key], bounds),
        )
    miss = abs(flight.nodes[k, :6] - flight.conic_state(end, elements, t)).max()
    # On a date, the bodies' poles are known to a hundredth of a second of arc.
    return {
        f"{name} elements": (miss, 1e-8 if flight.sky is None else 1e-6),
        f"{name} slope": (worst, _LEVEL),
    }


def _end_errors(flight: Flight, name: str, end: Record, k: int, costate: Array) -> Checks:
    state, t = flight.nodes[k, :6], flight.times[k]
    if "elements" in end:
        return _conic_errors(flight, name, end, k, costate)
    if flight.sky is not None:  # `verify_ephemeris` checks the other ends on a date.
        return {}
    coast = verify.coast_rate(flight.mu)
    if "phase" in end:
        since = (end["phase"] * end["period"] + t + end["period"] / 2) % end["period"] - end[
            "period"
        ] / 2
        end = {"state": integrate(coast, end["state"], 0, since or 1e-300).y[:, -1], "period": None}
    found = {f"{name} missed": (verify.distance_to_end(state, end, flight.mu)[0], 1e-8)}
    if end["period"] is not None and not name.startswith("via"):
        tangent, scale = np.array(coast(t, state)), abs(flight.nodes[:, 7:]).max() + 1e-300
        found[f"{name} slope"] = abs(costate @ tangent) / scale / np.linalg.norm(tangent), 1e-6
    return found


def _via_errors(flight: Flight, number: int) -> Checks:
    """The end itself, and in the CR3BP the conditions on the phase and on the time of the visit."""
    via, name, k = flight.record["via"][number], f"via.{number}", flight.via_node(number)
    (start, stop), arcs = flight.waits[number], np.array([*flight.arcs])
    before = flight.arcs[k - 1].y[7:13, -1] if k - 1 in flight.arcs else flight.nodes[k - 1, 7:13]
    found = _end_errors(flight, name, via, k, before - flight.nodes[k, 7:13])
    wait = np.clip((stop - start) / flight.day, *via["wait_days"]) * flight.day - (stop - start)
    found[f"{name} times"] = abs(flight.times[k] - start) + abs(wait), 1e-9
    if flight.record["model"]["kind"] != "circular" or "coast" in flight.record:
        return found
    coast, scale = verify.coast_rate(flight.mu), abs(flight.nodes[:, 7:]).max() + 1e-300
    left = k + int(np.argmin(abs(flight.times[k:] - stop)))
    along = np.zeros(2)
    if via["period"] is not None:
        pairs = (before, flight.nodes[k]), (flight.nodes[left, 7:13], flight.nodes[left])
        along = np.array([costate @ coast(0, node[:6]) for costate, node in pairs])
        found[f"{name} phase"] = abs(along[0] - along[1]) / scale * ("phase" not in via), 1e-6
    values = (
        flight.hamiltonian(arcs[arcs < k][-1], -1),
        flight.hamiltonian(arcs[arcs >= left][0], 0),
    )
    found[f"{name} time"] = abs(np.diff(values - along)[0]) / scale, 1e-6
    return found


def _end_motion(flight: Flight, name: str, k: int) -> float | None:
    """Return p·∂x/∂t of an end that is tied to a body on a date, or None for a reference orbit."""
    end, t = flight.record[name], flight.times[k]
    if flight.sky is None:
        rate = verify.coast_rate(flight.mu)(t, flight.nodes[k, :6])
        return flight.nodes[k, 7:13] @ rate * ("phase" in end)
    if "elements" not in end:
        return None
    step, elements = 20 / flight.sky.s, _chosen(flight, name, end)
    ahead, behind = (flight.conic_state(end, elements, t + h) for h in (step, -step))
    return flight.nodes[k, 7:13] @ (ahead - behind) / (2 * step)


def _time_errors(flight: Flight) -> Checks:
    """The slopes in the date and in the time of flight, from the changes of H along the arcs.

    The date's is −∫∂H/∂t dt, and what the ends add as they move. It is left out where a reference
    orbit, a shadow or a touch moves with the date too, and for a via.
    """
    record, found = flight.record, {}
    motion = [_end_motion(flight, *own) for own in (("departure", 0), ("arrival", -1))]
    if motion[0] is None or motion[1] is None or "via" in record:
        return {}
    ends = np.array([[flight.hamiltonian(k, side) for side in (0, -1)] for k in flight.arcs])
    is_dated, size = flight.sky is not None, record["cost"]
    is_plain = (
        not (is_dated and record["touches"]) and "thrust_in_shadow" not in record["spacecraft"]
    )
    in_time = motion[1] - ends[-1, 1]
    in_date = is_dated * (motion[1] - motion[0]) - np.diff(ends).sum()
    slopes = {
        "model.delay_days": in_date - in_time * ("arrival_date" in (record["mission"] or ())),
        "model.sun_deg": -in_date,
        "time_of_flight_days": None if "last_days" in record.get("coast", ()) else in_time,
    }
    for one in record.get("free_parameters", ()):
        if is_plain and (slope := slopes.get(one["key"])) is not None:
            bounds = np.array(one["bounds"])
            found[f"{one['key']} slope"] = (
                _is_right_slope(slope, size, one["value"], bounds),
                _LEVEL,
            )
    return found


def errors(record: Record) -> Checks:
    """Each check's value and limit."""
    flight = Flight(record)
    found = _arc_errors(flight) | (_impulse_errors(flight) if flight.is_impulsive else {})
    for name, k, way in (("departure", 0, -1), ("arrival", -1, 1)):
        found |= _end_errors(flight, name, record[name], k, way * flight.nodes[k, 7:13])
    for number in range(len(flight.waits)):
        found |= _via_errors(flight, number)
    unsettled = sum(one["status"] == "not settled" for one in record.get("free_parameters", ()))
    return found | _time_errors(flight) | {"parameters not settled": (unsettled, 0)}


def faults(record: Record) -> list[str]:
    return verify.exceeded(errors(record))


if __name__ == "__main__":
    verify.main(faults)
