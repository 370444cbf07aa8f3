"""Timing two pieces of work side by side, at equal error."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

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
