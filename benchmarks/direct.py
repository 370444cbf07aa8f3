"""Direct methods in CasADi and IPOPT, as an analyst would write them: a search, and a spiral."""

import time
from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.spatial import KDTree

from benchmarks.peers import drift

_QUIET = {"print_level": 0, "sb": "yes"}
_INTERVAL = 0.2  # In regularised time. That puts the cost within about 0.5% of the exact one.


class Search(NamedTuple):
    """A least-energy transfer between two orbits, in plain numbers.

    `orbits` has each one's states at even phases. `coasts` has, for each end, flights away from it
    at even times over the whole `time`, and `phases` has where they left it.
    """

    mu: float
    thrust: float
    burn_rate: float
    radius: float
    time: float
    orbits: np.ndarray
    coasts: np.ndarray
    phases: np.ndarray


def _clock(mu: float, times: np.ndarray, path: np.ndarray) -> np.ndarray:
    pulls = sum(
        mass / np.linalg.norm(path[:, :3] - [x, 0, 0], axis=1) ** 3
        for mass, x in ((1 - mu, -mu), (mu, 1 - mu))
    )
    return cumulative_trapezoid(np.sqrt(1 + pulls), times, initial=0)


def _splice(search: Search, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Of a few coasts from each end, the two that are closest at a random time."""
    count, samples = search.coasts.shape[1:3]
    joint = random.integers(samples // 10, samples - samples // 10)
    picks = [random.choice(count, 30, replace=False) for _ in range(2)]
    leaving, arriving = search.coasts[0, picks[0]], search.coasts[1, picks[1], ::-1]
    gaps, partners = KDTree(arriving[:, joint]).query(leaving[:, joint])
    first, second = gaps.argmin(), partners[gaps.argmin()]
    path = np.vstack([leaving[first, :joint], arriving[second, joint:]])
    return path, search.phases[[0, 1], [picks[0][first], picks[1][second]]]


def _collocation(search: Search, intervals: int) -> casadi.Function:
    """Hermite and Simpson's, with free phases, the thrust limit, and the Moon kept out of."""
    x, u = casadi.SX.sym("x", 7), casadi.SX.sym("u", 3)
    flow = casadi.vertcat(*drift(x, search.mu)) + casadi.vertcat(0, 0, 0, search.thrust * u / x[6])
    burn = -search.burn_rate * casadi.sqrt(casadi.sumsqr(u) + 1e-8)
    rate = casadi.Function("rate", [x, u], [casadi.vertcat(flow, burn)])
    states, controls = (casadi.SX.sym("X", n, 2 * intervals + 1) for n in (7, 3))
    steps, on_ends = casadi.SX.sym("h", 1, intervals), casadi.SX.sym("ends", 6, 2)
    squares, h = casadi.sum1(controls**2), casadi.repmat(steps, 7, 1)
    (x0, xm, x1), (f0, fm, f1), (c0, cm, c1) = (
        [values[:, list(range(k, k + 2 * intervals, 2))] for k in range(3)]
        for values in (states, rate.map(2 * intervals + 1)(states, controls), squares)
    )
    heights = (states[0, :] - 1 + search.mu) ** 2 + states[1, :] ** 2 + states[2, :] ** 2
    equal = casadi.veccat(
        x1 - x0 - h / 6 * (f0 + 4 * fm + f1),
        xm - (x0 + x1) / 2 - h / 8 * (f0 - f1),
        states[:, 0] - casadi.vertcat(on_ends[:, 0], 1),
        states[:6, -1] - on_ends[:, 1],
    )
    unknowns, phases = casadi.veccat(states, controls), casadi.SX.sym("phases", 2)

    def on_orbit(end: int) -> casadi.SX:
        """A Fourier series, in a phase that is even in regularised time."""
        terms = np.fft.rfft(search.orbits[end], axis=0)[:40] / search.orbits.shape[1]
        terms[1:] *= 2
        angles = 2 * np.pi * phases[end] * casadi.DM(np.arange(len(terms)))
        return terms.real.T @ casadi.cos(angles) - terms.imag.T @ casadi.sin(angles)

    equal = casadi.substitute(equal, on_ends, casadi.horzcat(on_orbit(0), on_orbit(1)))
    problem = {
        "x": casadi.vertcat(unknowns, phases),
        "p": steps.T,
        "f": casadi.dot(c0 + 4 * cm + c1, steps) / 6,
        "g": casadi.veccat(equal, squares - 1, search.radius**2 - heights),
    }
    options = _QUIET | {"tol": 1e-6, "max_iter": 200, "mu_strategy": "adaptive"}
    return casadi.nlpsol("search", "ipopt", problem, {"print_time": False, "ipopt": options})


class _Solved(NamedTuple):
    """`path` has the state, the mass and the control at each of `times`."""

    times: np.ndarray
    path: np.ndarray
    phases: np.ndarray
    cost: float = np.inf


def _solver(search: Search, intervals: int) -> Callable[[_Solved], _Solved]:
    solver, points = _collocation(search, intervals), 2 * intervals + 1
    lower = np.append(np.zeros(14 * intervals + 13), np.full(2 * points, -np.inf))

    def solve(start: _Solved) -> _Solved:
        clock = _clock(search.mu, start.times, start.path)
        edges = np.interp(np.linspace(0, clock[-1], intervals + 1), clock, start.times)
        grid = np.interp(np.arange(points) / 2, np.arange(intervals + 1), edges)
        guess = CubicSpline(start.times, start.path)(grid)
        first = np.concatenate([guess[:, :7], guess[:, 7:], start.phases], axis=None)
        out = solver(x0=first, p=np.diff(edges), lbg=lower, ubg=0)
        states, controls, phases = np.split(out["x"].full().ravel(), [7 * points, 10 * points])
        path = np.hstack([states.reshape(-1, 7), controls.reshape(-1, 3)])
        return _Solved(grid, path, phases, float(out["f"]) if solver.stats()["success"] else np.inf)

    return solve


def time_to_reach(search: Search, wanted: float, allowed: float, seed: int) -> tuple[float, float]:
    """Seconds until a solve costs at most `wanted`, or inf; and the least cost that held.

    A close pass that has moved off its fine intervals can make a path seem far cheaper. So a
    result must hold on a grid laid anew and twice as fine. That check is not timed.
    """
    random, times = np.random.default_rng(seed), np.linspace(0, search.time, search.coasts.shape[2])
    usual = np.median([_clock(search.mu, times, _splice(search, random)[0])[-1] for _ in range(20)])
    solve, check = (_solver(search, k * int(usual / _INTERVAL)) for k in (1, 2))
    spent, best = 0.0, np.inf
    while spent < allowed and best > wanted:
        start, (path, phases) = time.perf_counter(), _splice(search, random)
        path = np.hstack([path, np.tile([1, 0.01, 0.01, 0.01], (len(path), 1))])
        found = solve(_Solved(times, path, phases))
        spent += time.perf_counter() - start
        if found.cost < 1.05 * wanted and (fine := check(found)).cost < np.inf:
            again = check(fine).cost
            best = min(best, again if abs(again / fine.cost - 1) < 0.01 else np.inf)
    return spent if best <= wanted else np.inf, best


def _elements(state: np.ndarray, when: float, mu: float) -> tuple[np.ndarray, float]:
    """(log p, f, g, h, k) about the primary, and the true longitude, of a rotating state."""
    cos, sin = np.cos(when), np.sin(when)
    turn, apart = (
        np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]),
        state[:3] + mu * np.eye(3)[0],
    )
    r, v = turn @ apart, turn @ (state[3:] + np.cross([0, 0, 1], apart))
    momentum = np.cross(r, v)
    normal = momentum / np.linalg.norm(momentum)
    h, k = -normal[1] / (1 + normal[2]), normal[0] / (1 + normal[2])
    axes = np.array([[1 - k * k + h * h, 2 * h * k, -2 * k], [2 * h * k, 1 + k * k - h * h, 2 * h]])
    f, g = axes @ (np.cross(v, momentum) / (1 - mu) - r / np.linalg.norm(r)) / (1 + h * h + k * k)
    return np.array([np.log(momentum @ momentum / (1 - mu)), f, g, h, k]), np.arctan2(
        *(axes @ r)[::-1]
    )


def _spiral_step(mu: float, thrust: float, burn_rate: float) -> casadi.Function:
    """A Runge-Kutta step in the true longitude, of the elements, the mass and the time."""
    y, u, throttle, angle, step = (
        casadi.SX.sym(name, n) for name, n in zip("yuslh", (7, 3, 1, 1, 1), strict=True)
    )

    def slope(y: casadi.SX, angle: casadi.SX) -> casadi.SX:
        p, (f, g, h, k, mass, when) = casadi.exp(y[0]), casadi.vertsplit(y[1:])
        cos, sin, s2 = casadi.cos(angle), casadi.sin(angle), 1 + h * h + k * k
        first = casadi.vertcat(1 - k * k + h * h, 2 * h * k, -2 * k) / s2
        second = casadi.vertcat(2 * h * k, 1 + k * k - h * h, 2 * h) / s2
        axes = casadi.horzcat(
            cos * first + sin * second, cos * second - sin * first, casadi.cross(first, second)
        )
        w, root, tilt = 1 + f * cos + g * sin, casadi.sqrt(p / (1 - mu)), h * sin - k * cos
        moon = casadi.vertcat(casadi.cos(when), casadi.sin(when), 0)
        apart = moon - axes[:, 0] * p / w
        pull = mu * (apart / casadi.sumsqr(apart) ** 1.5 - moon)
        out, along, up = casadi.vertsplit(root * (axes.T @ pull + thrust * u / mass))
        rates = casadi.vertcat(
            2 * along / w,
            out * sin + (((w + 1) * cos + f) * along - g * tilt * up) / w,
            -out * cos + (((w + 1) * sin + g) * along + f * tilt * up) / w,
            s2 * cos * up / (2 * w),
            s2 * sin * up / (2 * w),
            -burn_rate * throttle,
            1,
        )
        return rates / (w * w / (p * root) + tilt * up / w)

    a = slope(y, angle)
    b = slope(y + step / 2 * a, angle + step / 2)
    c = slope(y + step / 2 * b, angle + step / 2)
    d = slope(y + step * c, angle + step)
    return casadi.Function(
        "step", [y, u, throttle, angle, step], [y + step / 6 * (a + 2 * b + 2 * c + d)]
    )


def spiral(
    mu: float, thrust: float, burn_rate: float, ends: np.ndarray, duration: float, turns: int
) -> Callable[[], float]:
    """Least energy from a blend of the ends' elements, then least fuel. Gives the mass spent."""
    (first, start), (last, stop) = _elements(ends[0], 0.0, mu), _elements(ends[1], duration, mu)
    stop = start + (stop - start) % (2 * np.pi) + 2 * np.pi * turns
    late = stop - 4 * np.pi
    angles = np.append(np.linspace(start, late, 22 * (turns - 1))[:-1], np.linspace(late, stop, 97))
    count = len(angles) - 1

    def blend(power: float) -> np.ndarray:
        y = first + np.outer(((angles - start) / (stop - start)) ** power, last - first)
        w = 1 + y[:, 1] * np.cos(angles) + y[:, 2] * np.sin(angles)
        pace = np.exp(1.5 * y[:, 0]) / np.sqrt(1 - mu) / w**2
        times = np.append(0, np.cumsum(np.diff(angles) * (pace[1:] + pace[:-1]) / 2))
        return np.column_stack([y, np.ones(count + 1), times])

    guess = blend(brentq(lambda power: blend(power)[-1, -1] - duration, 0.1, 20))
    step = _spiral_step(mu, thrust, burn_rate).map(count)
    y, u, throttle = (
        casadi.MX.sym("y", 7, count + 1),
        casadi.MX.sym("u", 3, count),
        casadi.MX.sym("s", 1, count),
    )

    def solver(
        push: casadi.MX, size: casadi.MX, cost: casadi.MX, more: list, *unknowns: casadi.MX
    ) -> casadi.Function:
        jumps = step(y[:, :-1], push, size, angles[None, :-1], np.diff(angles)[None]) - y[:, 1:]
        ends = (
            y[:, 0] - np.append(first, [1, 0]),
            y[[0, 1, 2, 3, 4, 6], -1] - np.append(last, duration),
        )
        problem = {
            "x": casadi.veccat(y, *unknowns),
            "f": cost,
            "g": casadi.veccat(jumps, *ends, *more),
        }
        options = _QUIET | {"tol": 1e-5, "max_iter": 1000, "mu_strategy": "adaptive"}
        return casadi.nlpsol(
            "spiral", "ipopt", problem, {"print_time": False, "expand": True, "ipopt": options}
        )

    squares = casadi.sum1(u**2)
    energy = solver(
        u, casadi.sqrt(squares + 1e-4), casadi.dot(squares, y[6, 1:] - y[6, :-1]), [], u
    )
    fuel = solver(
        u * casadi.repmat(throttle, 3, 1),
        throttle,
        (1 - y[5, -1]) / burn_rate,
        [squares - 1],
        u,
        throttle,
    )
    free = np.full(guess.size + 3 * count, np.inf)

    def work() -> float:
        smooth = energy(x0=np.append(guess, np.tile([0, 0.3, 0], count)), lbg=0, ubg=0)["x"].full()
        pushes = smooth[guess.size :].reshape(-1, 3)
        sizes = np.linalg.norm(pushes, axis=1)
        parts = smooth[: guess.size], pushes / sizes[:, None], sizes.clip(0.02, 0.98)
        bounds = {"lbx": np.append(-free, np.zeros(count)), "ubx": np.append(free, np.ones(count))}
        found = fuel(x0=np.concatenate(parts, axis=None), lbg=0, ubg=0, **bounds)
        return float(found["f"]) * burn_rate if fuel.stats()["success"] else np.nan

    return work
