"""The peers' side of each comparison. Each function compiles, and returns the work to be timed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems import FIXED_TIME, LONGEST_TIME, MOON_RADIUS, MU


def drift(state: Any, mu: Any = MU) -> list[Any]:
    """For any library's symbols."""
    x, y, z, vx, vy, vz = (state[k] for k in range(6))
    first = (1 - mu) * ((x + mu) ** 2 + y**2 + z**2) ** -1.5
    second = mu * ((x - (1 - mu)) ** 2 + y**2 + z**2) ** -1.5
    ax = x + 2 * vy - first * (x + mu) - second * (x - (1 - mu))
    return [vx, vy, vz, ax, y - 2 * vx - (first + second) * y, -(first + second) * z]


def _heyoka() -> Any:
    import heyoka

    heyoka.llvm_state.set_diskcache_enabled(False)  # So that its compiling is timed, as ours is.
    return heyoka


def _heyoka_coast() -> tuple[Any, Any, Any]:
    heyoka = _heyoka()
    state = heyoka.make_vars("x", "y", "z", "vx", "vy", "vz")
    return heyoka, state, list(zip(state, drift(state), strict=True))


def heyoka_exact(starts: Any) -> Any:
    """In extended precision, to measure everyone's error by."""
    heyoka, _, system = _heyoka_coast()
    taylor = heyoka.taylor_adaptive(
        system, np.zeros(6, np.longdouble), fp_type=np.longdouble, compact_mode=True
    )
    ends = []
    for start in starts:
        taylor.time, taylor.state[:] = np.longdouble(0), start
        taylor.propagate_until(np.longdouble(FIXED_TIME))
        ends.append(taylor.state.astype(float))
    return np.array(ends)


def heyoka_fixed_time(starts: Any, tol: float, width: int) -> Callable[[], Any]:
    heyoka, _, system = _heyoka_coast()
    taylor = heyoka.taylor_adaptive_batch(system, np.zeros((6, width)), tol=tol, fast_math=True)
    batches = starts.reshape(-1, width, 6).transpose(0, 2, 1).copy()

    def work() -> Any:
        ends = np.empty_like(batches)
        for batch, end in zip(batches, ends, strict=True):
            taylor.set_time(0.0)
            taylor.state[:] = batch
            taylor.propagate_until(FIXED_TIME)
            end[:] = taylor.state
        return ends.transpose(0, 2, 1).reshape(-1, 6)

    return work


def heyoka_stms(starts: Any, tol: float, width: int, is_compact: bool) -> Callable[[], Any]:
    heyoka, _, system = _heyoka_coast()
    taylor = heyoka.taylor_adaptive_batch(
        heyoka.var_ode_sys(system, heyoka.var_args.vars),
        np.ones((6, width)),
        tol=tol,
        compact_mode=is_compact,
        fast_math=True,
    )
    initial = taylor.state.copy()

    def work() -> Any:
        ends = []
        for batch in starts.reshape(-1, width, 6):
            taylor.set_time(0.0)
            taylor.state[:6], taylor.state[6:] = batch.T, initial[6:]
            taylor.propagate_until(FIXED_TIME)
            ends.append(taylor.state[6:].T.copy())
        return np.concatenate(ends)

    return work


def _stops(state: Any) -> list[Any]:
    return [
        state[0] - (1 - MU),
        (state[0] - (1 - MU)) ** 2 + state[1] ** 2 + state[2] ** 2 - MOON_RADIUS**2,
    ]


def heyoka_section(starts: Any, tol: float) -> Callable[[], Any]:
    heyoka, state, system = _heyoka_coast()
    events = [heyoka.t_event(stop) for stop in _stops(state)]
    taylor = heyoka.taylor_adaptive(system, np.zeros(6), tol=tol, t_events=events, fast_math=True)

    def work() -> Any:
        ends = np.full_like(starts, np.nan)
        for start, end in zip(starts, ends, strict=True):
            taylor.time, taylor.state[:] = 0.0, start
            taylor.reset_cooldowns()
            while int(taylor.propagate_until(LONGEST_TIME)[0]) == -1:  # The first event.
                if taylor.state[1] < 0:
                    end[:] = taylor.state
                    break
        return ends

    return work


def heyoka_section_batch(starts: Any, tol: float, width: int = 8) -> Callable[[], Any]:
    """An event stops the whole batch, so finished lanes are told to stay where they are."""
    heyoka, state, system = _heyoka_coast()
    events = [heyoka.t_event_batch(stop) for stop in _stops(state)]
    taylor = heyoka.taylor_adaptive_batch(
        system, np.zeros((6, width)), tol=tol, t_events=events, fast_math=True
    )

    def work() -> Any:
        ends = np.full_like(starts, np.nan)
        for first in range(0, len(starts), width):
            taylor.set_time(0.0)
            taylor.state[:] = starts[first : first + width].T
            taylor.reset_cooldowns()
            left = np.full(width, LONGEST_TIME)
            while left.any():
                taylor.propagate_for(left)
                left = np.where(left > 0, np.maximum(LONGEST_TIME - taylor.time, 0), 0)
                for lane, (outcome, *_) in enumerate(taylor.propagate_res):
                    if int(outcome) == -1 and taylor.state[1, lane] < 0 and left[lane]:
                        ends[first + lane], left[lane] = taylor.state[:, lane], 0
                    elif int(outcome) == -2:
                        left[lane] = 0
        return ends

    return work


def heyoka_arcs(
    starts: Any, durations: Any, exhaust: float, tol: float, width: int
) -> Callable[[], Any]:
    """The ends and Jacobians of unsaturated extremal arcs, from (r, v, mass spent, q).

    Out of its compact mode, heyoka compiles these for minutes.
    """
    heyoka = _heyoka()
    y = heyoka.make_vars(*(f"y{k}" for k in range(14)))
    primer = heyoka.sqrt(y[10] ** 2 + y[11] ** 2 + y[12] ** 2) / (1.0 - y[6]) - y[13] / exhaust
    hamiltonian = (
        heyoka.sum([q * rate for q, rate in zip(y[7:13], drift(y), strict=True)]) + primer**2 / 2
    )
    slopes = [heyoka.diff(hamiltonian, variable) for variable in y]
    rates = [*slopes[7:13], -slopes[13], *(-slope for slope in slopes[:6]), slopes[6]]
    system = heyoka.var_ode_sys(list(zip(y, rates, strict=True)), heyoka.var_args.vars)
    taylor = heyoka.taylor_adaptive_batch(
        system, np.ones((14, width)), tol=tol, compact_mode=True, fast_math=True
    )
    initial = taylor.state.copy()

    def work() -> Any:
        ends = []
        for first in range(0, len(starts), width):
            taylor.set_time(0.0)
            taylor.state[:] = initial
            taylor.state[:14] = starts[first : first + width].T
            taylor.propagate_until(durations[first : first + width])
            ends.append(taylor.state.T.copy())
        return np.concatenate(ends)

    return work


def hiten_tube(points: int) -> Callable[[], Any]:
    """A tube of HITEN's own L1 Lyapunov orbit, saving as few points on the way as it allows."""
    from hiten import System

    orbit = System.from_mu(MU).get_libration_point(1).create_orbit("lyapunov", amplitude_x=0.02)
    orbit.correct()
    orbit.propagate()
    calls = iter(range(10**6))

    def work() -> Any:
        # HITEN remembers results by their arguments, so each call differs a little.
        fraction = FIXED_TIME / (2 * np.pi) * (1 + 1e-9 * next(calls))
        tube = orbit.manifold(stable=False, direction="positive")
        tube.compute(
            step=1 / points,
            integration_fraction=fraction,
            displacement=2.6e-6,
            dt=0.5,
            show_progress=False,
        )
        return np.asarray(orbit.initial_state), float(orbit.period)

    return work


def casadi_transfer(times: Any, guess: Any, a: float, b: float, tol: float) -> Callable[..., float]:
    """Hermite-Simpson collocation with IPOPT and exact Hessians.

    `guess` has a state for each of `times`, which are the ends and the middles of the intervals.
    """
    import casadi

    steps = np.diff(times[::2])
    x, u, h = casadi.SX.sym("x", 7), casadi.SX.sym("u", 3), casadi.DM(np.tile(steps, (7, 1)))
    push = casadi.vertcat(0, 0, 0, a * u / x[6])
    rate = casadi.vertcat(
        casadi.vertcat(*drift(x)) + push, -b * casadi.sqrt(casadi.sumsqr(u) + 1e-10)
    )
    states, controls = casadi.SX.sym("X", 7, len(guess)), casadi.SX.sym("U", 3, len(guess))
    rates, squares = (
        casadi.Function("f", [x, u], [rate]).map(len(guess))(states, controls),
        casadi.sum1(controls**2),
    )

    def thirds(values: Any) -> list[Any]:
        """By lists: of a single row, CasADi takes the slice 0:-1:2 to be the first entry alone."""
        return [values[:, list(range(k, k + 2 * len(steps), 2))] for k in range(3)]

    (x0, xm, x1), (f0, fm, f1), (c0, cm, c1) = map(thirds, (states, rates, squares))
    defects = x1 - x0 - h / 6 * (f0 + 4 * fm + f1), xm - (x0 + x1) / 2 - h / 8 * (f0 - f1)
    ends = states[:, 0] - np.append(guess[0], 1), states[:6, -1] - guess[-1]
    problem = {
        "x": casadi.veccat(states, controls),
        "f": (c0 + 4 * cm + c1) @ steps / 6,
        "g": casadi.veccat(*defects, *ends),
    }
    # The throttle's limit is not reached, and leaving it out spares IPOPT its barrier.
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": tol}}
    solver = casadi.nlpsol("solver", "ipopt", problem, options)
    path = np.column_stack([guess, np.ones(len(guess))])

    def work(first_control: float = 0.03) -> float:
        start = np.append(path, np.full(3 * len(guess), first_control))
        cost = float(solver(x0=start, lbg=0, ubg=0)["f"])
        return cost if solver.stats()["success"] else np.nan

    return work
