"""Figures that describe a solved transfer, for its summary and its files."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lyapjax.model import dynamics
from lyapjax.numerics.kernels import Kernel
from lyapjax.numerics.newton import implicit
from lyapjax.orbits.orbit import NODES
from lyapjax.transfers import sampling
from lyapjax.transfers.hamiltonian import TINY, Law, cost_unit, hamiltonian, thrust_of
from lyapjax.transfers.result import Transfer, solver_view
from lyapjax.transfers.shooting import (
    COSTATE,
    LENGTH,
    SHOOTING,
    SPENT,
    TIME,
    WIDTH,
    Ends,
    Problem,
    split,
)
from lyapjax.transfers.shots import ARC_COUNTS, STEPWISE, follow_shot, plain


def drawing_times(transfer: Transfer, count: int = 1500) -> Any:
    """Times that crowd where the path bends, and that fall on both sides of every switch."""
    z, problem = solver_view(transfer)
    fractions = np.linspace(1e-7, 1 - 1e-7, max(6, count // len(problem.mode)))[None]
    times = sampling.along_arcs(z, problem, fractions)[..., TIME].ravel()
    return np.clip(times, 0, float(transfer.time_of_flight))


def measures(transfer: Transfer) -> dict[str, Any]:
    """The paper's three costs, the peak throttle, the closest passes, and some checks."""
    (z, problem), system = solver_view(transfer), transfer.system
    (nodes, _), law, mode = split(z), problem.law, problem.mode[:, None]
    points, weights = np.polynomial.legendre.leggauss(40)
    rows = np.moveaxis(sampling.along_arcs(z, problem, (points[None] + 1) / 2), -1, 0)
    dt = weights[None] / 2 * nodes[:-1, LENGTH:] * dynamics.pace(rows, law.mu)
    thrust = thrust_of(rows, law, mode)
    second = float((dt * (thrust / (1 - rows[SPENT])) ** 2).sum())

    # Against one huge radius, only that body counts for the clearance.
    near_primary, near_secondary = (
        sampling.audit(z, problem, np.array(radii)) for radii in ([1, 1e-9], [1e-9, 1])
    )
    peak = (
        min(float(near_primary.peak_primer / law.thrust), 1.0)
        if transfer.objective == "energy"
        else problem.mode.max()
    )
    values, unit = hamiltonian(rows, law, mode), cost_unit(transfer.objective, law)
    scale = np.abs(nodes[:, COSTATE]).max() + TINY
    ends = nodes[[0, -1]].T
    tangents = np.stack(dynamics.drift(ends, law.mu))
    along = np.abs((ends[7:13] * tangents).sum(0)) / (
        scale * np.linalg.norm(tangents, axis=0) + TINY
    )
    return {
        "costs": {
            "C1": float(transfer.cost)
            if transfer.objective == "energy"
            else float((dt * mode).sum()),
            "C2": second,
            "C3": second * float(system.speed_m_s**2 / system.time_s),
        },
        "peak_throttle": float(peak),
        "least_distance_km": {
            "primary": float(near_primary.clearance * system.length_km),
            "secondary": float(near_secondary.clearance * system.length_km),
        },
        "hamiltonian": float(values.mean() / unit),
        "residuals": {
            "hamiltonian_drift": float(np.ptp(values) / scale),
            "transversality": float((along * (problem.ends.span > 0)).max()),
            "switching": max(float(near_primary.contradiction), 0.0),
        },
    }


@partial(Kernel, optimise=False)
def _spent_slopes(z: Any, problem: Problem) -> Any:
    """∂(mass spent)/∂(time, thrust, exhaust speed)."""

    def spent(values: Any) -> Any:
        law = problem.law._replace(thrust=values[1], exhaust=values[2])
        return split(implicit(SHOOTING, z, problem._replace(law=law, time=values[0])))[0][-1, SPENT]

    return jax.jacfwd(spent)(jnp.stack([problem.time, problem.law.thrust, problem.law.exhaust]))


def fuel_sensitivities(transfer: Transfer) -> dict[str, float | None]:
    """How the fuel changes with the time of flight (unless free), the thrust and the Isp."""
    z, problem = solver_view(transfer)
    craft, law = transfer.spacecraft, problem.law
    per_unit = [
        1 / transfer.system.time_days,
        law.thrust / craft.thrust_n,
        law.exhaust / craft.isp_s,
    ]
    slopes = craft.mass_kg * np.asarray(_spent_slopes(z, problem)) * np.array(per_unit, float)
    slopes[0] = np.nan if transfer.objective == "time" else slopes[0]
    keys = "fuel_kg_per_day", "fuel_kg_per_n", "fuel_kg_per_isp_s"
    return {key: float(x) if np.isfinite(x) else None for key, x in zip(keys, slopes, strict=True)}


def prepare_kernels() -> None:
    """Compile the largest kernels for the usual number of arcs. Only the shapes matter."""
    z = np.zeros((ARC_COUNTS[0] + 1) * WIDTH + 2)
    ends = Ends(np.zeros((2, NODES, 6)), np.zeros(2), np.zeros(2), np.eye(2), np.eye(2))
    problem = plain(Problem(Law(0.1, 1.0, 1.0), ends, 1.0, False, np.zeros(ARC_COUNTS[0]), z))
    follow_shot.prepared(z, problem, problem, STEPWISE)
    _spent_slopes.prepared(z, problem)
