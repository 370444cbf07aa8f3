"""The comparisons of coasts, for rows.py."""

import resource
import time
from functools import partial
from typing import Any

import numpy as np

import lyapjax as lj
from benchmarks.timing import Row, Work, error_of, matched, median_seconds, race, seconds


def coast_work(starts: Any, to_section: bool) -> Work:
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
    ours, exact = coast_work(starts, False), peers.heyoka_exact(starts)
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

    ours, exact = coast_work(starts, True), peers.heyoka_section(starts, 1e-16)()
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
    ours = coast_work(starts, True)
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


def vmapped() -> list[Row]:
    import jax

    from benchmarks import problems

    starts = problems.seeds()
    each = jax.jit(jax.vmap(lambda x: lj.propagate(problems.SYSTEM, x, problems.FIXED_TIME).state))
    ours, batch = lambda: np.asarray(each(starts)), coast_work(starts, False)
    notes = {"our_compile_s": seconds(ours), "difference": error_of(ours(), batch())}
    return [race("jit(vmap(propagate)) of 1000", "our batch call", ours, batch, 101, **notes)]


def batch_sizes() -> list[Row]:
    from benchmarks import problems

    rows = []
    for count in (100, 1000, 10_000, 100_000):
        spent = median_seconds(coast_work(problems.seeds(count), True))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append(
            {"work": f"{count} trajectories to the section", "ours_s": spent, "peak_mib": peak}
        )
    return rows


def stms() -> list[Row]:
    """The error of a trajectory is the largest in its state transition matrix."""
    from benchmarks import peers, problems

    starts = problems.seeds()

    def ours() -> np.ndarray:
        arcs = lj.propagate(problems.SYSTEM, starts, problems.FIXED_TIME, stm=True)
        return np.asarray(arcs.stm).reshape(-1, 36)

    compile_s, make = seconds(ours), partial(peers.heyoka_stms, starts)
    exact = make(1e-16, 8, True)()
    _, notes = matched(lambda tol: make(tol, 8, True), exact, error_of(ours(), exact))
    modes = {
        (width, is_compact): make(notes["peer_tol"], width, is_compact)
        for width in (8, 20)
        for is_compact in (True, False)
    }
    quickest = min(modes, key=lambda mode: median_seconds(modes[mode]))
    notes |= {"our_compile_s": compile_s, "peer_width_and_compact": quickest}
    work = "1000 trajectories with state transition matrices"
    return [race(work, "heyoka, variational, batch", ours, modes[quickest], 15, **notes)]


def jacobian_grid() -> list[Row]:
    """The states start at rest about the Moon. Some are inside it, and a hundredth are NaN."""
    import jax

    from benchmarks.problems import SYSTEM

    starts = np.zeros((200, 200, 6))
    starts[..., 0], starts[..., 1] = np.meshgrid(*np.linspace((0.8, -0.2), (1.2, 0.2), 200).T)
    starts = starts.reshape(-1, 6)
    starts[::97] = np.nan
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda start: lj.propagate(SYSTEM, start, 2.0).state)))

    def ours() -> np.ndarray:
        return np.asarray(slopes(starts)).reshape(-1, 36)

    def batch() -> np.ndarray:
        return np.asarray(lj.propagate(SYSTEM, starts, 2.0, stm=True).stm).reshape(-1, 36)

    notes = {"our_compile_s": seconds(ours), "difference": error_of(ours(), batch())}
    work = "jit(vmap(jacfwd(propagate))) of 200 by 200 states"
    return [race(work, "our own stm=True", ours, batch, 5, **notes)]


def dated_coasts() -> list[Row]:
    """Each peer's tolerance is matched to our error on the first 40 coasts."""
    from benchmarks import dated_peers

    starts = dated_peers.starts()
    few, ours = starts[:40], dated_peers.ours(starts)
    compile_s, exact = seconds(dated_peers.ours(few)), dated_peers.ours(few, 1e-15)()
    our_error, rows = error_of(dated_peers.ours(few)(), exact), []
    for peer, make in (("heyoka, batch", dated_peers.heyoka), ("brahe", dated_peers.brahe)):
        own = make(few, 1e-16)()
        _, notes = matched(partial(make, few), own, our_error)
        notes |= {"our_compile_s": compile_s, "models_differ_km": error_of(own, exact)}
        work = "1000 coasts of 30 days on a date, with degree 8 and light"
        rows.append(race(work, peer, ours, make(starts, notes["peer_tol"]), 1, **notes))
    return rows
