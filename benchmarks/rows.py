"""One comparison each. `python -m benchmarks.rows NAME` prints its rows as JSON; see speed.py."""

import json
import logging
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import TYPE_CHECKING, Any

import numpy as np

import lyapjax as lj
from benchmarks import coast_rows, device_rows, release
from benchmarks.machine import CONFIGS
from benchmarks.timing import Row, Work, error_of, matched, median_seconds, race, seconds

if TYPE_CHECKING:
    from benchmarks.direct import Search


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
    places = globals(), *map(vars, (coast_rows, device_rows, release))
    print(json.dumps(next(place[sys.argv[1]] for place in places if sys.argv[1] in place)()))
