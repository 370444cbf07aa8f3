"""Moves least-fuel transfers by up to 20% in time, thrust and Isp, and counts those that converge.

Each is refined plainly and under `jit(grad)`, and verified with SciPy. One is also refined under
`vmap` from dispersed departures.
"""

import argparse
import logging
import sys
from typing import NamedTuple

import jax
import numpy as np

import lyapjax as lj
from benchmarks.machine import print_hardware
from benchmarks.verify import faults

_NRHO = {"family": "halo", "point": "L2", "branch": "south", "period_days": 6.56}


def _halo(point: str, branch: str, km: float) -> dict[str, object]:
    return {"family": "halo", "point": point, "branch": branch, "z_amplitude_km": km, "member": 1}


def _mission(
    departure: object, arrival: object, days: float, isp_s: float = 3000
) -> dict[str, object]:
    return {
        "system": "earth-moon",
        "spacecraft": {"mass_kg": 1000, "thrust_n": 0.5, "isp_s": isp_s},
        "departure": departure,
        "arrival": arrival,
        "objective": "fuel",
        "time_of_flight_days": days,
    }


MISSIONS = {
    "halo": _mission(_halo("L1", "north", 20000), _halo("L2", "north", 25000), 25, 2000),
    "lyapunov": _mission(
        {"family": "lyapunov", "point": "L1", "jacobi": 3.12},
        {"family": "lyapunov", "point": "L2", "jacobi": 3.16},
        26,
    ),
    "nrho-to-dro": _mission(_NRHO, {"family": "dro", "period_days": 13.66}, 32),
    "nrho-to-halo": _mission(_NRHO, _halo("L1", "north", 40000), 32),
    "dro-to-halo": _mission({"family": "dro", "period_days": 10}, _halo("L2", "south", 30000), 26),
    "lyapunov-to-vertical": _mission(
        {"family": "lyapunov", "point": "L2", "jacobi": 3.1},
        {"family": "vertical", "point": "L1", "jacobi": 3.1},
        26,
    ),
}


class Trial(NamedTuple):
    """One move. `faults` has SciPy's of both calls, and a wrong slope from `jit(grad)`.

    Past a fold, rounding may lead the two calls to different minima. They then do not `agree`.
    """

    mission: str
    factors: np.ndarray
    converged: bool
    agree: bool
    changed_burns: bool
    faults: list[str]


def trials(name: str, count: int, seed: int = 0) -> list[Trial]:
    from lyapjax.files.results import solution_record

    best = lj.run(MISSIONS[name])
    old, days = best.spacecraft, float(best.time_of_flight_days)

    def moved(factors: np.ndarray) -> lj.Transfer:
        craft = lj.Spacecraft(old.mass_kg, old.thrust_n * factors[1], old.isp_s * factors[2])
        return lj.refine(best, time_of_flight_days=days * factors[0], spacecraft=craft)

    def cost(factors: np.ndarray) -> tuple[jax.Array, lj.Transfer]:
        transfer = moved(factors)
        return transfer.cost, transfer

    with_slopes, found = jax.jit(jax.grad(cost, has_aux=True)), []
    for factors in np.random.default_rng([seed, *name.encode()]).uniform(0.8, 1.2, (count, 3)):
        plain, (slopes, traced) = moved(factors), with_slopes(factors)
        agree = bool(abs(traced.cost / plain.cost - 1) < 1e-7)
        wrong = faults(solution_record(plain)) if plain.converged else []
        if traced.converged:
            wrong += [] if agree else faults(solution_record(traced))
            # The cost falls with the time of flight at the rate of the Hamiltonian.
            slope = -(plain if agree else traced).hamiltonian * best.time_of_flight
            wrong += ["jit's slope"] * (
                not abs(slopes[0] - slope) < 1e-6 * (abs(slope) + traced.cost)
            )
        converged, changed = plain.converged & traced.converged, len(plain.burns) != len(best.burns)
        found.append(Trial(name, factors, bool(converged), agree, changed, wrong))
    return found


def dispersed(best: lj.Transfer, km: float, m_s: float, count: int) -> lj.Transfer:
    """The batch from departures whose errors have these standard deviations on each axis."""
    sizes = np.repeat([km / best.system.length_km, m_s / best.system.speed_m_s], 3)
    errors = np.random.default_rng(0).normal(0, sizes, (count, 6))
    states = np.asarray(best.sample(0.0).state)[None] + errors
    return jax.vmap(lambda state: lj.refine(best, departure=state))(states)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=50, help="the moves of each mission")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    every: list[Trial] = []
    for name in MISSIONS:
        every += (own := trials(name, options.count, options.seed))
        solved, changed = sum(x.converged for x in own), sum(x.changed_burns for x in own)
        wrong = [(x.factors, x.faults) for x in own if x.faults]
        print(
            f"{name:22} {solved} of {len(own)}; {changed} changed their burns; "
            f"{sum(x.agree for x in own)} are the same under jit; wrong: {wrong}",
            flush=True,
        )
    best = lj.run(MISSIONS["halo"])
    for km, m_s in ((100, 1), (1000, 5)):
        print(f"off by {km} km and {m_s} m/s: {dispersed(best, km, m_s, 300)}")
    return int(np.mean([x.agree for x in every]) < 0.97 or any(x.faults for x in every))


if __name__ == "__main__":
    sys.exit(main())
