"""Looks for a cheaper flight near a least-fuel result, by a direct method in CasADi and IPOPT.

    python -m benchmarks.nearby FOLDER

It starts from flight.csv, and keeps the two end states and their times. The thrust is free wherever
it is allowed, and the edges of each eclipse move with the path, though no eclipse may appear or
vanish. The exit status is 1 if it saves over 0.2% of the fuel, or if it fails. It knows point
masses only, and imports nothing of lyapjax.
"""

import sys
from itertools import pairwise
from math import ceil, factorial
from pathlib import Path
from typing import NamedTuple

import casadi
import numpy as np
from numpy.polynomial import Polynomial, legendre
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline, PPoly, make_interp_spline
from scipy.optimize import brentq

from benchmarks.forces import EARTH, EDGE_KM, MOON, RADIUS_KM, SUN
from benchmarks.verify import Array, Record, coast_windows, engine, is_within
from benchmarks.verify_ephemeris import sky_of, stops_in_shadow
from benchmarks.verify_flight import read

SAVING = 0.002  # The part of the fuel that shows a result not to be a minimum.

_ENOUGH = 0.01  # It seeks no greater saving, which would be slow and lead off its mesh.
_STAGES = 4  # Gauss points in an interval, for order 8. Each has a thrust of its own.
_TERMS = 5  # Of a body's Taylor series about a point's first time.


class _Model:
    """The point masses of a result: the CR3BP's two, or the Earth, Moon, Sun and planets."""

    def __init__(self, record: Record) -> None:
        self.km, self.s, mu = (record["system"][key] for key in ("length_km", "time_s", "mu"))
        self.sky = sky = sky_of(record) if "inertial" in record else None
        self.has_shadow = stops_in_shadow(record)
        known = record["model"]["kind"] == ("ephemeris" if sky else "circular")
        if not known or (sky and (sky.fields or sky.light)):
            raise ValueError("the model has forces other than point masses")
        days = ceil(record["time_of_flight"] * self.s / 86400)
        times = np.linspace(0, record["time_of_flight"], 8 * days + 8)
        if sky:
            places = [[sky.state(body, t)[:3] for body in sky.attracting] for t in times]
            self.masses, limited = sky.masses, map(sky.attracting.index, (*sky.bodies, MOON))
        else:
            places = [[[-mu, 0, 0], [1 - mu, 0, 0]]] * len(times)
            self.masses, limited = np.array([1 - mu, mu]), range(2)
        self.places = make_interp_spline(times, places, k=5)
        self.limits = dict(zip(limited, record["keep_out_km"].values(), strict=False))

    def moved_places(self, first: Array, times: casadi.MX) -> casadi.MX:
        """A column of every body's place for each of `times`, which are near those of `first`."""
        total = casadi.DM(self.places(first).reshape(len(first), -1).T)
        for n in range(1, _TERMS if self.has_shadow else 0):
            term = self.places(first, n).reshape(len(first), -1).T / factorial(n)
            total += term * casadi.repmat((times - first[None]) ** n, len(term), 1)
        return total

    def equations(self, a: float, b: float) -> casadi.Function:
        """The rates of (r, v, m), from those, the bodies' places, the control u and a throttle."""
        x, control = casadi.SX.sym("x", 7), casadi.SX.sym("control", 4)
        places = casadi.SX.sym("places", 3 * len(self.masses))
        total = a * control[:3] / x[6]
        for k, place in enumerate(casadi.vertsplit(places, 3)):
            total += self.masses[k] * (place - x[:3]) / casadi.sumsqr(place - x[:3]) ** 1.5
            if self.sky and k:
                total -= self.masses[k] * place / casadi.sumsqr(place) ** 1.5
        if not self.sky:
            total += casadi.vertcat(x[0] + 2 * x[4], x[1] - 2 * x[3], 0)
        rates = casadi.vertcat(x[3:6], total, -b * control[3])
        return casadi.Function("rates", [x, places, control], [rates])

    def clearance(self) -> casadi.Function:
        """The angle from the Sun's limb to the nearer of the Earth's and the Moon's."""
        r, places = casadi.SX.sym("r", 3), casadi.SX.sym("places", 3 * len(self.masses))
        *bodies, sun = ((place - r) * self.km for place in casadi.vertsplit(places, 3)[:3])
        angles = [
            casadi.atan2(casadi.norm_2(casadi.cross(to_body, sun)), casadi.dot(to_body, sun))
            - casadi.asin(RADIUS_KM[body] / casadi.norm_2(to_body))
            - casadi.asin(RADIUS_KM[SUN] / casadi.norm_2(sun))
            for body, to_body in zip((EARTH, MOON), bodies, strict=True)
        ]
        return casadi.Function("clearance", [r, places], [casadi.fmin(*angles)])


def _path(record: Record, rows: Array) -> tuple[PPoly, Array]:
    """The state, mass and throttle vector as a function of time; and when the throttle jumps."""
    craft, km, s = record["spacecraft"], record["system"]["length_km"], record["system"]["time_s"]
    thrust = craft["thrust_n"] * craft.get("duty_cycle", 1)
    rows = rows / np.repeat([s, km, km / s, craft["mass_kg"], thrust], [1, 3, 3, 1, 3])[None]
    jumps = np.flatnonzero(np.diff(rows[:, 0]) == 0)
    pieces = [CubicSpline(own[:, 0], own[:, 1:]).c for own in np.split(rows, jumps + 1)]
    return PPoly(np.concatenate(pieces, axis=1), np.unique(rows[:, 0])), rows[jumps, 0]


class _Mesh(NamedTuple):
    """Intervals, whose bounds keep their proportions between one anchor and the next.

    An anchor is an end of the flight, a forced coast's edge, or a shadow's edge, which may move.
    """

    times: Array
    anchors: Array
    is_shadow_edge: NDArray[np.bool_]
    is_allowed: NDArray[np.bool_]  # Whether each interval may thrust.


def _mesh(model: _Model, path: PPoly, switches: Array, windows: Array, step: float) -> _Mesh:
    """Intervals of at most `step` in Sundman time, with a bound at each switch and anchor."""
    fine = np.interp(np.arange(2 * len(path.x) - 1) / 2, np.arange(len(path.x)), path.x)
    distances = np.linalg.norm(model.places(fine) - path(fine)[:, None, :3], axis=2)
    sundman = cumulative_trapezoid(np.sqrt(1 + distances**-3 @ model.masses), fine, initial=0)

    def lit(t: float) -> float:
        """Positive outside the shadows, and where the flight only grazes one."""
        return model.sky.clearance(t, path(t)).km.min() + EDGE_KM if model.has_shadow else 1.0

    def apart(times: Array, others: Array) -> Array:
        return times[abs(times[:, None] - others[None]).min(axis=1) > 1 / model.s]

    fixed, edges = np.array([0, path.x[-1]]), np.empty(0)
    fixed = np.union1d(fixed, apart(windows.ravel(), fixed))
    if model.has_shadow:
        at, km = model.sky.clearances(path, fine)
        edges = np.array([brentq(lit, *at[k : k + 2]) for k in np.diff(km > -EDGE_KM).nonzero()[0]])
        edges = apart(edges[~is_within(windows, edges)], fixed)
    anchors, times = np.union1d(fixed, edges), [0.0]
    for span in pairwise(np.union1d(anchors, apart(switches, anchors))):
        first, last = np.interp(span, fine, sundman)
        inner = np.linspace(first, last, ceil((last - first) / step) + 1)[1:-1]
        times += [*np.interp(inner, sundman, fine), span[1]]
    middles = [(start + stop) / 2 for start, stop in pairwise(times)]
    is_allowed = ~is_within(windows, middles) & np.array([lit(t) > 0 for t in middles])
    return _Mesh(np.array(times), anchors, np.isin(anchors, edges), is_allowed)


def _gauss() -> tuple[Array, Array, Array]:
    """The Butcher tableau of Gauss and Legendre: the points, the matrix and the weights."""
    points, weights = legendre.leggauss(_STAGES)
    points = (points + 1) / 2
    bases = [Polynomial.fromroots(np.delete(points, k)) for k in range(_STAGES)]
    matrix = [(basis / basis(c)).integ()(points) for basis, c in zip(bases, points, strict=True)]
    return points, np.transpose(matrix), weights / 2


def _moving_times(opti: casadi.Opti, model: _Model, mesh: _Mesh, nodes: casadi.MX) -> casadi.MX:
    """The intervals' bounds as a row, with each shadow's edge held to where the path crosses it."""
    if not mesh.is_shadow_edge.any():
        return casadi.MX(casadi.DM(mesh.times[None]))
    moving = np.eye(len(mesh.anchors))[mesh.is_shadow_edge]
    shifts = opti.variable(1, len(moving))
    stretch = np.array([np.interp(mesh.times, mesh.anchors, hat) for hat in moving])
    times = mesh.times[None] + shifts @ casadi.sparsify(casadi.DM(stretch))
    lengths, changes = np.diff(mesh.anchors), np.diff(moving)
    for k in np.flatnonzero(changes.any(axis=0)):
        opti.subject_to(shifts @ casadi.sparsify(casadi.DM(changes[:, k] / lengths[k])) >= -0.9)
    at = np.searchsorted(mesh.times, mesh.anchors[mesh.is_shadow_edge]).tolist()
    places = model.moved_places(mesh.times[at], times[:, at])
    opti.subject_to(model.clearance().map(len(at))(nodes[:3, at], places) == 0)
    return times


def _keep_out(
    opti: casadi.Opti, model: _Model, r: casadi.MX, places: casadi.MX, distances_km: Array
) -> None:
    """Hold to each least distance the points that start within three times that."""
    for body, km in model.limits.items():
        if near := np.flatnonzero(distances_km[:, body] < 3 * km).tolist():
            offsets = (r[:, near] - places[3 * body : 3 * body + 3, near]) * model.km / km
            opti.subject_to(casadi.sum1(offsets**2) >= 1)


def least_fuel_kg(record: Record, rows: Array, step: float = 0.25) -> float:
    """The fuel of the best flight near the `rows` of flight.csv, under the rules of `record`.

    `step` is the longest interval in Sundman time, in which a revolution takes about 2π.
    It saves 1% at most, and raises a RuntimeError if IPOPT fails.
    """
    model, (a, b), (path, switches) = _Model(record), engine(record), _path(record, rows)
    mesh = _mesh(model, path, switches, coast_windows(record), step)
    (points, matrix, weights), count, opti = _gauss(), len(mesh.is_allowed), casadi.Opti()

    def each(block: Array) -> casadi.DM:
        """What applies `block`, from the right, to the columns of every interval."""
        return casadi.kron(casadi.DM.eye(count), casadi.DM(block))

    first = (mesh.times[:-1, None] + np.outer(np.diff(mesh.times), points)).ravel()
    guess, allowed = path(first), np.flatnonzero(np.repeat(mesh.is_allowed, _STAGES)).tolist()
    nodes, states = opti.variable(7, count + 1), opti.variable(7, len(first))
    vectors, throttles = opti.variable(3, len(allowed)), opti.variable(1, len(allowed))
    opti.set_initial(nodes, path(mesh.times)[:, :7].T)
    opti.set_initial(states, guess[:, :7].T)
    opti.set_initial(vectors, 0.998 * guess[allowed, 7:].T)
    opti.set_initial(throttles, 0.001 + 0.998 * np.linalg.norm(guess[allowed, 7:], axis=1))
    controls = casadi.vertcat(vectors, throttles) @ casadi.DM.eye(len(first))[allowed, :]

    times, spread = _moving_times(opti, model, mesh, nodes), each(np.ones((1, _STAGES)))
    lengths = times[:, 1:] - times[:, :-1]
    places = model.moved_places(first, times[:, :-1] @ spread + lengths @ each(points[None]))
    rates = model.equations(a, b).map(len(first))(states, places, controls)
    changes = rates * casadi.repmat(lengths @ spread, 7, 1)
    opti.subject_to(states == nodes[:, :-1] @ spread + changes @ each(matrix.T))
    opti.subject_to(nodes[:, 1:] == nodes[:, :-1] + changes @ each(weights[:, None]))
    opti.subject_to(nodes[:, 0] == path(0)[:7])
    opti.subject_to(nodes[:6, -1] == path(path.x[-1])[:6])
    # Least fuel makes |u| equal the throttle. With a direction in place of u, IPOPT stalls.
    opti.subject_to(opti.bounded(0, throttles, 1))
    opti.subject_to(casadi.sum1(vectors**2) <= throttles**2)
    distances = np.linalg.norm(model.places(first) - guess[:, None, :3], axis=2)
    _keep_out(opti, model, states[:3, :], places, distances * model.km)
    if model.has_shadow:
        clearance = model.clearance().map(len(allowed))
        opti.subject_to(clearance(states[:3, allowed], places[:, allowed]) >= 0)

    # The cost is about 1 for each point, so that IPOPT's barrier is a relative change in it.
    impulse = casadi.dot(lengths @ each(weights[None]), controls[3, :])
    fuel_kg = b * impulse * record["spacecraft"]["mass_kg"]
    opti.subject_to(nodes[6, -1] <= 1 - (1 - _ENOUGH) * (1 - path(path.x[-1])[6]))
    opti.minimize(len(allowed) * fuel_kg / record["fuel_kg"])
    options = {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 500, "mu_init": 1e-3}
    options |= {"bound_relax_factor": 0, "bound_push": 1e-4, "constr_mult_init_max": 1e12}
    opti.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, options)
    try:
        return float(opti.solve().value(fuel_kg))
    except RuntimeError:
        status, last = opti.stats()["return_status"], opti.debug.value(fuel_kg)
        raise RuntimeError(f"IPOPT stopped at {last:.6f} kg: {status}") from None


def main(folder: Path) -> int:
    record, rows = read(folder)
    if record["objective"] != "fuel":
        raise ValueError("the objective is not fuel")
    found, own = least_fuel_kg(record, rows), record["fuel_kg"]
    print(f"{folder}: {own:.6f} kg; the direct method {found:.6f} kg ({found / own - 1:+.4%})")
    return int(found < (1 - SAVING) * own)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        sys.exit(main(Path(sys.argv[1])))
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(f"{sys.argv[1]}: {error}")
