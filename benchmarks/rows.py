"""One comparison each. `python -m benchmarks.rows NAME` prints its rows as JSON; see speed.py."""

import json
import logging
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import TYPE_CHECKING, Any

import numpy as np

import lyapjax as lj
from benchmarks.machine import CONFIGS
from benchmarks.release import dated_start_up, start_up  # noqa: F401

if TYPE_CHECKING:
    from benchmarks.direct import Search

Work = Callable[[], Any]
Row = dict[str, Any]


def seconds(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_seconds(work: Work, rounds: int = 5) -> float:
    work()
    return float(np.median([seconds(work) for _ in range(rounds)]))


def race(name: str, peer: str, ours: Work, theirs: Work, rounds: int, **notes: Any) -> Row:
    """Alternate the two, so that a change in the machine's speed hits both."""
    pairs = np.array([(seconds(ours), seconds(theirs)) for _ in range(rounds)])
    ours_s, peer_s = np.median(pairs, axis=0)
    ratio = np.median(pairs[:, 0] / pairs[:, 1])
    return {"work": name, "peer": peer, "ours_s": ours_s, "peer_s": peer_s, "ratio": ratio, **notes}


def error_of(found: Any, exact: Any) -> float:
    """The median over trajectories of the largest error in a state."""
    return float(np.nanmedian(np.abs(found - exact).max(axis=1)))


def matched(make: Callable[[float], Work], exact: Any, our_error: float) -> tuple[Work, Row]:
    """The peer at the loosest tolerance at which it is as accurate as lyapjax."""
    for tol in 10.0 ** -np.arange(8, 16.1, 0.25):
        start = time.perf_counter()
        work = make(float(tol))
        compile_s, error = time.perf_counter() - start, error_of(work(), exact)
        if error <= our_error:
            break
    return work, {
        "our_error": our_error,
        "peer_error": error,
        "peer_tol": tol,
        "peer_compile_s": compile_s,
    }


def _coast(starts: Any, to_section: bool) -> Work:
    from benchmarks import problems

    def work() -> Any:
        if not to_section:
            return np.asarray(lj.propagate(problems.SYSTEM, starts, problems.FIXED_TIME).state)
        arc = lj.propagate(problems.SYSTEM, starts, problems.LONGEST_TIME, until=problems.SECTION)
        return np.where(
            (np.asarray(arc.status) == lj.Status.SECTION)[:, None], np.asarray(arc.state), np.nan
        )

    return work


def trajectories() -> list[Row]:
    from benchmarks import peers, problems

    problems.lyapunov()
    compile_s, starts = (
        seconds(lambda: lj.propagate(problems.SYSTEM, [0.5] * 6, 0)),
        problems.seeds(),
    )
    ours, exact = _coast(starts, False), peers.heyoka_exact(starts)
    _, notes = matched(
        lambda tol: peers.heyoka_fixed_time(starts, tol, 8), exact, error_of(ours(), exact)
    )
    theirs = min(
        (peers.heyoka_fixed_time(starts, notes["peer_tol"], n) for n in (4, 8, 20, 40)),
        key=median_seconds,
    )
    rows = [
        race(
            "1000 trajectories to a fixed time",
            "heyoka, batch",
            ours,
            theirs,
            31,
            our_compile_s=compile_s,
            **notes,
        )
    ]

    ours, exact = _coast(starts, True), peers.heyoka_section(starts, 1e-16)()
    assert (np.isnan(ours()) == np.isnan(exact)).all()
    for peer, make in (
        ("heyoka, scalar events", peers.heyoka_section),
        ("heyoka, batch events", peers.heyoka_section_batch),
    ):
        theirs, notes = matched(
            lambda tol, make=make: make(starts, tol), exact, error_of(ours(), exact)
        )
        rows.append(race("1000 trajectories to the section", peer, ours, theirs, 15, **notes))
    return rows


def scipy() -> list[Row]:
    from benchmarks import problems

    starts = problems.seeds()
    ours = _coast(starts, True)
    agreement = error_of(ours()[::20], problems.scipy_to_section(starts[::20], 1e-12))
    name = "1000 trajectories to the section"
    return [
        race(
            name,
            "SciPy DOP853 loop",
            ours,
            lambda: problems.scipy_to_section(starts, 1e-12),
            1,
            difference=agreement,
        )
    ]


def tube() -> list[Row]:
    from benchmarks import peers, problems

    theirs = peers.hiten_tube(1000)
    start = time.perf_counter()
    state, period = theirs()
    first_s, orbit = time.perf_counter() - start, lj.correct_orbit(problems.SYSTEM, state, period)

    def ours() -> Any:
        return np.asarray(
            lj.manifold(orbit, "unstable", points=1000, time=problems.FIXED_TIME).state
        )

    notes = {"our_compile_s": seconds(ours), "peer_first_s": first_s}
    return [race("The tube with its seeds, from an orbit", "HITEN", ours, theirs, 5, **notes)]


def arcs() -> list[Row]:
    import jax

    from benchmarks import peers, problems
    from lyapjax.compiling.kernels import Kernel
    from lyapjax.indirect.arcs import extremal_ode
    from lyapjax.indirect.hamiltonian import SMOOTH
    from lyapjax.indirect.second_order import fixed_time_jacobians
    from lyapjax.numerics.flow import flow_with_jacobian

    extremal = problems.halo_arcs(16)
    starts, law = extremal.nodes[:-1, :14], jax.tree.map(float, extremal.problem.law)
    ode = extremal_ode(law)

    @Kernel
    def extremal_arcs(rows: Any, lengths: Any, law: Any, mode: Any, tol: Any) -> Any:
        out, jacobian = flow_with_jacobian(ode, rows, lengths, (law, True), tol, per_lane=(mode,))
        return out.y, jacobian

    lengths, problem = extremal.nodes[:-1, 16].copy(), extremal.problem
    ours = partial(
        extremal_arcs, starts.T.copy(), lengths, law, problem.structure.modes, problem.tol
    )
    compile_s = seconds(ours)
    ends, jacobian = ours()
    rates = np.stack(ode.field(tuple(ends[:14]), (law, True), SMOOTH), axis=1)
    jacobians = fixed_time_jacobians(jacobian.transpose(2, 0, 1), rates)
    found = np.column_stack([ends[:14].T, jacobians.reshape(16, -1)])

    make = partial(peers.heyoka_arcs, starts, ends[14], law.exhaust)
    exact = make(1e-16, 8)()
    _, notes = matched(lambda tol: make(tol, 8), exact, error_of(found, exact))
    theirs = min((make(notes["peer_tol"], width) for width in (4, 8, 16)), key=median_seconds)
    work, peer = "Ends and Jacobians of 16 arcs", "heyoka, variational, batch"
    return [race(work, peer, ours, theirs, 201, our_compile_s=compile_s, **notes)]


def halo() -> list[Row]:
    from benchmarks import peers, problems
    from lyapjax.indirect import homotopy, mesh
    from lyapjax.indirect.problem import ROUGH
    from lyapjax.search.manifold_routes.first_guess import track_states

    request, track, guess = problems.halo_guess()
    guess = guess._replace(problem=guess.problem.with_law(thrust=request.thrust))
    compile_s = seconds(lambda: homotopy.solve(guess))
    cost = homotopy.solve(guess).cost / request.energy_unit
    engine = request.thrust, request.thrust / float(guess.problem.law.exhaust)

    path = partial(track_states, request, track)
    times, clock = mesh.sundman_times(path, track.time, request.model)

    def collocation(intervals: int, tol: float) -> Any:
        """Like our nodes, the grid crowds near the Moon."""
        ends = np.interp(np.linspace(0, clock[-1], intervals + 1), clock, times)
        grid = np.interp(np.arange(2 * intervals + 1) / 2, np.arange(intervals + 1), ends)
        return peers.casadi_transfer(grid, path(grid), *engine, tol)

    def is_right(work: Work) -> bool:
        return abs(work() / cost - 1) < 1e-3

    intervals = next(count for count in range(40, 1000, 10) if is_right(collocation(count, 1e-8)))
    solvers = (collocation(intervals, tol) for tol in (1e-3, 1e-4, 1e-6))
    settings = (partial(solve, control) for solve in solvers for control in (0, 1e-3, 0.03))
    theirs = min(filter(is_right, settings), key=median_seconds)
    notes = {
        "peer_cost": theirs(),
        "intervals": intervals,
        "our_compile_s": compile_s,
        "peer_compile_s": seconds(lambda: collocation(intervals, 1e-6)),
    }
    # The search solves each guess roughly, then lays the nodes anew and solves to rounding error.
    rough = partial(homotopy.solve, guess._replace(problem=guess.problem._replace(tol=ROUGH)))
    rows = []
    for name, ours in (
        ("The halo mission, ends fixed, to a residual of 1e-6", rough),
        ("The same, then finished to rounding error", lambda: homotopy.relaid(rough())),
    ):
        found = ours().cost / request.energy_unit
        assert ours().solved and abs(found / cost - 1) < 1e-3
        rows.append(race(name, "CasADi and IPOPT", ours, theirs, 31, our_cost=found, **notes))
    return rows


def vmapped() -> list[Row]:
    import jax

    from benchmarks import problems

    starts = problems.seeds()
    each = jax.jit(jax.vmap(lambda x: lj.propagate(problems.SYSTEM, x, problems.FIXED_TIME).state))
    ours, batch = lambda: np.asarray(each(starts)), _coast(starts, False)
    notes = {"our_compile_s": seconds(ours), "difference": error_of(ours(), batch())}
    return [race("jit(vmap(propagate)) of 1000", "our batch call", ours, batch, 101, **notes)]


def _search_task(best: lj.Transfer) -> "Search":
    """The transfer's problem, with 300 kicked coasts from each end. Making those is not timed."""
    from benchmarks.direct import Search
    from lyapjax.propulsion.spacecraft import exhaust_speed, greatest_thrust

    system, time, random = best.system, float(best.time_of_flight), np.random.default_rng(0)
    phases, orbits, coasts = random.random((2, 300)), [], []
    for end, own, sense in zip(best._ends, phases, (1, -1), strict=True):
        orbits.append([end.state(0.0, np.array([phase])) for phase in np.arange(256) / 256])
        starts = np.array([end.state(0.0, np.array([phase])) for phase in own])
        sizes = 10 ** random.uniform(-2.5, -0.5, (300, 1)) * (system.mu / 3) ** (1 / 3)
        starts[:, 3:] += sizes * random.normal(size=(300, 3))
        times = sense * np.linspace(0, time, 1000)
        coasts.append(lj.propagate(system, starts[:, None], times[None], tol=1e-8).state)
    thrust = float(greatest_thrust(best.spacecraft, system))
    burn_rate = thrust / float(exhaust_speed(best.spacecraft, system))
    radius = system.secondary_radius_km / system.length_km
    arrays = map(np.array, (orbits, coasts, phases))
    return Search(system.mu, thrust, burn_rate, radius, time, *arrays)


def routes() -> list[Row]:
    """Each side stops once it has the cost. The peer has all cores, and ten times our time.

    Where it fails, the ratio is a bound. Our search can stop only after a round, of which the
    default has two, and an effort of 0.5 has the first.
    """
    from benchmarks.direct import time_to_reach
    from benchmarks.problems import ROUTES

    rows, cores = [], os.cpu_count() or 1
    for mission, known in ROUTES:
        best, ours_s = lj.run(mission), seconds(partial(lj.run, mission))
        assert best.cost < 1.01 * known
        whole_s, first_round = ours_s, partial(lj.run, mission | {"effort": 0.5})
        ours_s = seconds(first_round) if first_round().cost < 1.01 * known else whole_s
        work = partial(time_to_reach, _search_task(best), 1.01 * known, 10 * ours_s)
        with ProcessPoolExecutor(cores, get_context("spawn")) as pool:
            peer_s, peer_cost = np.min([*pool.map(work, range(cores))], axis=0)
        ends = " to ".join(str(end.label) for end in (best.departure, best.arrival))
        rows.append(
            {
                "work": f"Within 1% of the best known: {ends}",
                "peer": "CasADi and IPOPT, from random splices",
                "ours_s": ours_s,
                "peer_s": min(peer_s, 10 * ours_s),
                "ratio": max(ours_s / peer_s, 0.1),
                "our_whole_search_s": whole_s,
                "peer_reached": bool(peer_s < np.inf),
                "peer_cost_over_known": peer_cost / known,
            }
        )
    return rows


def spiral() -> list[Row]:
    """The peer is given the best count of turns. lyapjax is first given it too, then finds it."""
    from benchmarks import direct, problems
    from lyapjax.propulsion.spacecraft import exhaust_speed, greatest_thrust

    changes = {"spacecraft.thrust_n": 2, "time_of_flight": 8.715619768086555}
    ours = partial(lj.run, CONFIGS / "gto-standard.yaml", changes=changes)
    best = ours()
    thrust = float(greatest_thrust(best.spacecraft, best.system))
    engine = thrust, thrust / float(exhaust_speed(best.spacecraft, best.system))
    ends = np.array([best.departure, best.arrival])
    theirs = direct.spiral(best.system.mu, *engine, ends, changes["time_of_flight"], 28)
    notes = {"our_kg": float(best.fuel_kg), "peer_kg": 1500 * theirs()}
    assert abs(notes["peer_kg"] / notes["our_kg"] - 1) < 0.01, notes
    given = problems.with_revolutions_given(CONFIGS / "gto-standard.yaml", changes, 28)
    assert abs(given().cost / best.cost - 1) < 1e-8
    works = {"the count of turns given": given, "ours with its whole search": ours}
    return [
        race(
            f"GTO to halo at 2 N, least fuel, {name}", "CasADi and IPOPT", work, theirs, 3, **notes
        )
        for name, work in works.items()
    ]


def batch_sizes() -> list[Row]:
    from benchmarks import problems

    rows = []
    for count in (100, 1000, 10_000, 100_000):
        spent = median_seconds(_coast(problems.seeds(count), True))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append(
            {"work": f"{count} trajectories to the section", "ours_s": spent, "peak_mib": peak}
        )
    return rows


def arc_counts() -> list[Row]:
    from benchmarks import problems
    from lyapjax.indirect import homotopy

    rows = []
    for count in (14, 30, 62, 126, 254):  # With the two ends, 16 to 256 lanes.
        guess = problems.halo_arcs(count)

        def solve(guess: homotopy.Extremal = guess) -> homotopy.Extremal:
            return homotopy.advance(guess, guess.problem, homotopy.DIRECT)

        rows.append(
            {
                "work": f"a Newton iteration on {count} arcs",
                "ours_s": median_seconds(solve) / solve().iterations,
            }
        )
    return rows


if __name__ == "__main__":
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    if "--one-core" in sys.argv and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    if "--untuned" not in sys.argv:
        lj.tune_cpu()
    print(json.dumps(globals()[sys.argv[1]]()))
