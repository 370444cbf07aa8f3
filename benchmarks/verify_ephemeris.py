"""Checks a result.json of the ephemeris model with SciPy and SPICE. It imports nothing of lyapjax.

The flight is flown again about the Earth, on inertial axes, where lyapjax never integrates it.
"""

import json
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import spiceypy
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

from benchmarks import verify
from benchmarks.forces import BODIES, EARTH, EDGE_KM, GM, MOON, RADIUS_KM, SUN, Sky, equator_axes
from benchmarks.forces import body_km as body_km
from benchmarks.verify import Array, Checks, Record, coast_rate, engine, integrate

Flight = Callable[..., OptimizeResult]  # Flies one arc, and takes `shadows=False`.

_GRAZE_KM_S = 1e-6  # A flight that crosses a shadow's edge more slowly than this grazes it.


def sky_of(record: Record) -> Sky:
    epoch = record["inertial"]["epoch_tdb_s"]
    return Sky(record["system"], epoch, record.get("model"), record["spacecraft"])


def stops_in_shadow(record: Record) -> bool:
    return not record["spacecraft"].get("thrust_in_shadow", True)


def shadow_edges(folder: Path, step_s: float = 20.0) -> list[tuple[float, float, str]]:
    """Each eclipse on a result's trajectory.bsp, by SPICE's geometry finder.

    It has its start and stop in seconds since the departure, and "earth" or "moon". One that is
    shorter than `step_s` may be missed.
    """
    record, path = (
        json.loads((folder / "result.json").read_text("utf-8")),
        folder / "trajectory.bsp",
    )
    epoch, found = record["inertial"]["epoch_tdb_s"], []
    body_km(MOON, epoch)  # Loads the planets' kernel.
    for body, radius in RADIUS_KM.items():  # A sphere needs a frame, but any will do.
        pool = {"RADII": [radius] * 3, "POLE_RA": [0, 0], "POLE_DEC": [90, 0], "PM": [0, 0]}
        for key, values in pool.items():
            spiceypy.pdpool(f"BODY{body}_{key}", values)
    spiceypy.furnsh(str(path))
    try:
        span = spiceypy.wncond(1e-3, 1e-3, spiceypy.spkcov(str(path), -999))
        for name in BODIES:
            shapes = name, "ELLIPSOID", f"IAU_{name}", "SUN", "ELLIPSOID", "IAU_SUN"
            hidden = spiceypy.cell_double(20000)
            spiceypy.gfoclt("ANY", *shapes, "NONE", "-999", step_s, span, hidden)
            found += [
                (*pair, name) for pair in (np.reshape(list(hidden), (-1, 2)) - epoch).tolist()
            ]
    finally:
        spiceypy.unload(str(path))
    return sorted(found)


def beyond_rounding(
    miss: Array, sky: Sky, arc: OptimizeResult, fly: Flight, slight: Array | float = 1e-9
) -> Array:
    """The size of each part of a miss, less what a rounded penumbra may cause.

    That is 1% of what shadows change on this arc, in each vector and each scalar. A miss within
    `slight` is not worth the second flight that this takes.
    """
    if (
        not sky.light
        or (abs(miss) < slight).all()
        or sky.clearances(arc.sol, np.sort(arc.t))[1].min() >= 0
    ):
        return abs(miss)
    change = (fly(shadows=False).y[:, -1] - arc.y[:, -1])[: len(miss)]
    parts = np.split(change, [3, 6, 7, 10, 13])
    allowed = 0.01 * np.concatenate([np.full(len(v), np.linalg.norm(v)) for v in parts])
    return np.maximum(abs(miss) - allowed, 0)


def powered_arcs(sky: Sky, record: Record) -> NDArray[np.bool_]:
    """Whether each arc thrusts. For least energy, one that sets off into a shadow does not."""
    times, nodes = record["inertial"]["t"], np.array(record["inertial"]["y"])
    powered = verify.powered_arcs(record, times)
    if record["objective"] == "energy" and stops_in_shadow(record):
        for k in np.flatnonzero(powered):
            km, km_s, _ = sky.clearance(times[k], nodes[k])
            powered[k] = (km > np.where(km_s < -_GRAZE_KM_S, EDGE_KM, -EDGE_KM)).all()
    return powered


def extremal_rate(sky: Sky, record: Record) -> Callable[..., Array]:
    """Rates of (r, v, m, p_r, p_v, p_m, ∫u², ∫u)."""
    (a, b), is_smooth = engine(record), record["objective"] == "energy"

    def rate(t: float, y: Array, is_on: bool, shadows: bool = True) -> Array:
        mass, primer, u = y[6], y[10:13], float(is_on)
        pull, in_r, in_mass = sky.forces(t, y[:3], mass, primer, shadows)
        length = np.linalg.norm(primer)
        if is_on and is_smooth:
            u = np.clip((a * length / mass - b * y[13]) / 2, 0, 1)
        push = a * u / mass * primer / (length or 1.0)
        rest = [a * u * length / mass**2 - in_mass, u * u, u]
        return np.concatenate([y[3:6], pull + push, [-b * u], -in_r, -y[7:10], rest])

    return rate


def _flights(sky: Sky, record: Record, powered: NDArray[np.bool_]) -> list[Flight]:
    rate, times = extremal_rate(sky, record), record["inertial"]["t"]

    def fly(k: int, shadows: bool = True) -> OptimizeResult:
        options = {"rtol": 1e-12, "atol": 1e-14, "dense_output": True}
        first = [*record["inertial"]["y"][k], 0, 0]
        return integrate(rate, first, *times[k : k + 2], args=(powered[k], shadows), **options)

    return [partial(fly, k) for k in range(len(powered))]


def flown_arcs(record: Record) -> list[OptimizeResult]:
    """From each node to the next: (r, v, m, p_r, p_v, p_m, ∫u², ∫u)."""
    sky = sky_of(record)
    return [fly() for fly in _flights(sky, record, powered_arcs(sky, record))]


def _limits(sky: Sky, record: Record) -> list[tuple[int, float]]:
    """Each body that has a least distance, with that distance."""
    distances = (km / sky.km for km in record["keep_out_km"].values())
    return list(zip((*sky.bodies, MOON), distances, strict=False))


def _unexplained_jump(
    sky: Sky, record: Record, t: float, node: Array, jump: Array, powered: NDArray[np.bool_]
) -> Array:
    """What is left of p_r⁺ − p_r⁻ at a node, after the jump that a shadow or a limit calls for.

    `powered` is for the arcs before and after the node. At a shadow's edge g = 0, the jump is
    −(H⁺ − H⁻)·∇g/ġ. Where the flight grazes a shadow under thrust, or touches a least distance, it
    is inward and of any size.
    """
    touched = []
    for body, limit in _limits(sky, record):
        r, v = np.split(node[:6] - sky.state(body, t), 2)
        if abs(np.linalg.norm(r) / limit - 1) < 1e-7 and abs(r @ v) < 1e-7 * limit:
            touched.append(r / np.linalg.norm(r))
    if stops_in_shadow(record) and len(powered) == 2:
        gained = verify.engine_gain(record, node) * (int(powered[1]) - int(powered[0]))
        for km, km_s, outward in zip(*sky.clearance(t, node), strict=True):
            if abs(km) < EDGE_KM and abs(km_s) > _GRAZE_KM_S:
                jump = jump + gained * outward / (km_s * sky.s / sky.km)
            elif abs(km) < EDGE_KM and powered.all():
                touched.append(outward)
    for outward in touched:
        jump = jump - min(jump @ outward, 0) * outward
    return jump


def _jumps(
    sky: Sky, record: Record, powered: NDArray[np.bool_]
) -> tuple[list[OptimizeResult], Array]:
    """The arcs, and by how much each misses the next node with no reason to."""
    arcs, jumps = [], []
    nodes = np.array(record["inertial"]["y"])
    slight = np.repeat([5e-9, 5e-7 * abs(nodes[:, 7:]).max()], 7)  # Half of their limits.
    for k, fly in enumerate(_flights(sky, record, powered)):
        arcs.append(arc := fly())
        node = nodes[k + 1]
        jump = node - arc.y[:14, -1]
        jump[7:10] = _unexplained_jump(sky, record, arc.t[-1], node, jump[7:10], powered[k : k + 2])
        jumps.append(beyond_rounding(jump, sky, arc, fly, slight))
    return arcs, np.array(jumps)


def _path_errors(
    sky: Sky, record: Record, arcs: list[OptimizeResult], powered: NDArray[np.bool_]
) -> Checks:
    """Whether the flight keeps its distances, and thrusts just where it may and should."""
    windows, has_shadow = verify.coast_windows(record), stops_in_shadow(record)
    wrong_side, depth, shade_km, shaded = 0.0, -1.0, 0.0, []
    for arc, is_on in zip(arcs, powered, strict=True):
        at = np.linspace(arc.t[0], arc.t[-1], 40)
        places = arc.sol(at)[:3].T
        for body, limit in _limits(sky, record):
            offsets = places - [sky.state(body, t)[:3] for t in at]
            depth = max(depth, 1 - np.linalg.norm(offsets, axis=1).min() / limit)
        at, km = sky.clearances(arc.sol, np.union1d(at, arc.t)) if has_shadow else (at, np.inf)
        is_allowed = ~verify.is_within(windows, at) & (km > EDGE_KM)
        excess = verify.switching(record, arc.sol(at)) - 1
        wrong_side = (-excess if is_on else excess[is_allowed]).max(initial=wrong_side)
        shade_km = max(shade_km, -np.min(km)) if is_on else shade_km
        shaded.append(has_shadow and not is_allowed.any())
    return {
        "depth within a limit": (depth, 2e-6),
        "switching function": (wrong_side * (record["objective"] == "fuel"), 1e-6),
        "thrust in shadow, km": (shade_km, EDGE_KM),
    } | verify.coast_errors(record, record["inertial"]["t"], powered, shaded)


def _stay_errors(sky: Sky, end: Record, stay: Record, joint: Array, mass: float) -> Checks:
    t, x = np.array(stay["t"]), np.array(stay["x"])
    arcs, jumps = [], []
    for span, (state, following) in zip(pairwise(t), pairwise(x), strict=True):
        fly = partial(sky.coast, state, *span, mass)
        arcs.append(arc := fly())
        jumps.append(beyond_rounding(following - arc.y[:, -1], sky, arc, fly))
    halves = (np.linspace(0, way * end["period"] / 2, 1500) for way in (1, -1))
    loop = np.vstack(
        [integrate(coast_rate(sky.mu), end["state"], 0, at[-1], t_eval=at).y[:3].T for at in halves]
    )
    path = [sky.pulsating(at, r) for arc in arcs for at, r in zip(arc.t, arc.y[:3].T, strict=True)]
    stray = max(np.linalg.norm(loop - place[None], axis=1).min() for place in path)
    return {
        "jumps": (np.max(jumps), 1e-8),
        "misses the flight": (np.abs(np.c_[t, x][[0, -1]] - joint[None]).max(axis=1).min(), 1e-8),
        "lacks turns": (1.8 - (t[-1] - t[0]) / end["period"], 0.0),
        "strays": (stray / np.ptp(loop, axis=0).max(), 0.1),
    }


def reference_axes(sky: Sky, end: Record, t: float) -> tuple[int, Array]:
    """The body that a Keplerian end or an inertial state is about, and its axes as rows."""
    if "elements" not in end:
        return MOON if end["inertial_state"]["center"] == "moon" else EARTH, np.eye(3)
    body, axes = sky.bodies[end["elements"]["about"] == "secondary"], end["elements"].get("axes")
    if axes == "equator":
        return body, equator_axes({EARTH: "earth", MOON: "moon"}[body], sky.epoch + t * sky.s)
    return body, np.eye(3) if axes == "icrf" else sky.axes(t)[1]


def _keplerian_errors(sky: Sky, end: Record, t: float, node: Array) -> tuple[float, float]:
    """How far the given elements are off, and the cost's greatest relative slope in a free angle.

    Angles are compared as vectors that vanish where the angle is undefined.
    """
    elements, (body, axes) = end["elements"], reference_axes(sky, end, t)
    given = {key[:-4]: np.radians(elements[key]) for key in elements if key.endswith("_deg")}
    gm, z = GM[body] * sky.s**2 / sky.km**3, np.array([0.0, 0, 1])
    state, costate = (x.reshape(2, 3) @ axes.T for x in (node[:6] - sky.state(body, t), node[7:13]))
    (r, v), momentum = state, np.cross(*state)
    pole, outward = momentum / np.linalg.norm(momentum), r / np.linalg.norm(r)
    apse, ascending = np.cross(v, momentum) / gm - outward, np.cross(z, pole)
    e, tilt = np.linalg.norm(apse), np.linalg.norm(ascending)
    apses = momentum @ momentum / gm / (1 + np.array([e, -e])) * sky.km
    misses = [*apses / [elements["periapsis_km"], elements["apoapsis_km"]] - 1]

    def turned(vector: Array, angle: float) -> Array:
        return np.cos(angle) * vector + np.sin(angle) * np.cross(pole, vector)

    if "inclination" in given:
        misses.append(np.arctan2(tilt, pole[2]) - given["inclination"])
    line = ascending / tilt if tilt > 1e-6 else None
    if "node" in given:
        line = np.array([np.cos(given["node"]), np.sin(given["node"]), 0])
        misses.extend(ascending - tilt * line)
    to_periapsis = [turned(outward, -given["anomaly"])] if "anomaly" in given else []
    if "argument" in given and line is not None:
        to_periapsis.append(turned(line, given["argument"]))
    for direction in to_periapsis:
        misses.extend([*apse - e * direction, *direction - to_periapsis[0]])

    turns = {"inclination": line, "node": z, "argument": pole}
    moves = {key: np.cross(axis, state) for key, axis in turns.items() if axis is not None}
    moves["anomaly"] = np.array([v, -gm * outward / (r @ r)])
    sizes = np.linalg.norm(costate, axis=1)
    slopes = [
        abs(np.vdot(costate, move)) / (sizes @ np.linalg.norm(move, axis=1) + 1e-300)
        for key, move in moves.items()
        if key not in given
    ]
    return np.abs(misses).max(), max(slopes, default=0.0)


def _final_time_error(sky: Sky, record: Record, powered: NDArray[np.bool_]) -> float:
    """H − p·∂x_f/∂t at an arrival that moves with a body, plus the jump of H at `last_days`."""
    times, nodes = record["inertial"]["t"], np.array(record["inertial"]["y"])
    t, last, step = times[-1], nodes[-1], 20 / sky.s
    body, axes = reference_axes(sky, record["arrival"], t)
    held = (last[:6] - sky.state(body, t)).reshape(2, 3) @ axes.T
    ahead, behind = (
        sky.state(body, at) + (held @ reference_axes(sky, record["arrival"], at)[1]).ravel()
        for at in (t + step, t - step)
    )
    hamiltonian = last[7:] @ extremal_rate(sky, record)(t, last, powered[-1])[:7] - 1
    drift = last[7:13] @ (ahead - behind) / (2 * step)
    return abs(hamiltonian - drift + verify.last_coast_gain(record, times, nodes, powered))


def _final_mass_costate_bound(sky: Sky, record: Record) -> float:
    """A bound on |p_m| = |p·∂x_f/∂m| at the arrival, whose reference orbit light pressure moves.

    An orbit that is kept near the periodic one moves by about the change in acceleration times its
    duration, at most. This allows three times that.
    """
    if not sky.light or record["arrival"]["period"] is None:
        return 0.0
    inertial, last = record["inertial"], np.array(record["inertial"]["y"][-1])
    to_sun = sky.state(SUN, inertial["t"][-1])[:3] - last[:3]
    slope = sky.light / (to_sun @ to_sun) / last[6] ** 2
    return 3 * slope * np.ptp(inertial["arrival"]["t"]) * np.linalg.norm(last[7:13])


def errors(record: Record) -> Checks:
    """Each check's value and limit.

    An end's optimality is among them only if it is Keplerian, and that of the final time only if
    the arrival is Keplerian or an inertial state.
    """
    sky, b = sky_of(record), engine(record)[1]
    times, nodes = record["inertial"]["t"], np.array(record["inertial"]["y"])
    powered = powered_arcs(sky, record)
    arcs, jumps = _jumps(sky, record, powered)
    scale, (squares, impulse) = np.abs(nodes[:, 7:]).max(), sum(arc.y[14:, -1] for arc in arcs)
    cost = {"energy": squares, "fuel": impulse, "time": times[-1]}[record["objective"]]
    found = {
        "times": (abs(times[0]) + abs(times[-1] - record["time_of_flight"]), 1e-10),
        "state jumps": (jumps[:, :7].max() + abs(nodes[0, 6] - 1), 1e-8),
        "costate jumps": (jumps[:, 7:].max() / scale, 1e-6),
        "final p_m": ((abs(nodes[-1, 13]) - _final_mass_costate_bound(sky, record)) / scale, 1e-7),
        "cost": (abs(record["cost"] / cost - 1), 1e-5),
        "fuel": (
            abs(record["fuel_kg"] / (b * impulse * record["spacecraft"]["mass_kg"]) - 1),
            1e-5,
        ),
    } | _path_errors(sky, record, arcs, powered)
    for name, k in (("departure", 0), ("arrival", -1)):
        end, state = record[name], nodes[k, :6]
        if end["period"] is not None:
            joint = np.append(times[k], state)
            own = _stay_errors(sky, end, record["inertial"][name], joint, nodes[k, 6])
            found |= {f"{name}'s stay {key}": pair for key, pair in own.items()}
        elif "elements" in end:
            miss, slope = _keplerian_errors(sky, end, times[k], nodes[k])
            found |= {f"{name} elements": (miss, 1e-7), f"{name} transversality": (slope, 1e-6)}
        elif given := end.get("inertial_state"):
            centre = sky.state(reference_axes(sky, end, times[k])[0], times[k])
            found[f"{name} missed"] = (
                np.abs(state - centre - given["state_km"] / sky.units).max(),
                1e-8,
            )
    arrival = record["arrival"]
    if record["objective"] == "time" and ("elements" in arrival or arrival.get("inertial_state")):
        found["Hamiltonian"] = _final_time_error(sky, record, powered), 1e-5
    return found


def faults(record: Record) -> list[str]:
    return verify.exceeded(errors(record))


if __name__ == "__main__":
    verify.main(faults)
