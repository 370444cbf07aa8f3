"""Numbers that describe a solved transfer, for its summary and its files."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from lyapjax.compiling.arrays import Array, Scalar, Vector
from lyapjax.compiling.kernels import Kernel
from lyapjax.direct.equinoctial.conics import Conic
from lyapjax.direct.equinoctial.elements import swept_angles, to_inertial
from lyapjax.dynamics.cr3bp import centres, hill_radius
from lyapjax.dynamics.epochs import for_people
from lyapjax.dynamics.names import BODIES, Record
from lyapjax.dynamics.scales import squared_distances
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import COSTATE, LENGTH, SPENT, STATE, TIME, phase_point
from lyapjax.indirect.audit import audit
from lyapjax.indirect.hamiltonian import FULL, TINY, time_rate
from lyapjax.indirect.junctions import COAST_EDGE, GRAZE, SHADOW_EDGE, VIA
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.sensitivity import slopes_along
from lyapjax.indirect.transversality import boundary_gradient, end_points
from lyapjax.numerics import elimination
from lyapjax.propulsion.coast_keys import merged_spans
from lyapjax.search.spirals.bound_orbits import bound_body
from lyapjax.transfers.result import Transfer, as_extremal
from lyapjax.transfers.timeline import node_times, spent_at_vias

_GAUSS_POINTS = 40


def drawing_times(transfer: Transfer) -> Vector:
    """Return times that crowd where the path bends, and that fall on both sides of every switch."""
    extremal = as_extremal(transfer)
    fractions = np.linspace(1e-7, 1 - 1e-7, max(12, 1500 // extremal.problem.arcs))
    times = sampling.along_arcs(extremal.z, extremal.problem, fractions)[..., TIME].ravel()
    return np.maximum.accumulate(np.clip(times, 0, extremal.final_time))


def forced_coasts(transfer: Transfer) -> Float[np.ndarray, "coasts 2"]:
    """Return the times at which each forced coast starts and stops. Those that overlap are one."""
    days = float(transfer.time_of_flight_days)
    return merged_spans(transfer.coast, days) / float(transfer.system.time_days)


def _spending(transfer: Transfer, first: Scalar, last: Scalar) -> Record:
    """Return the Δv and the fuel between two values of the mass spent."""
    craft = transfer.spacecraft
    return {
        "delta_v_m_s": float(craft.isp_s * craft.g0 * np.log1p((last - first) / (1 - last))),
        "fuel_kg": float(craft.mass_kg * (last - first)),
    }


def burn_table(transfer: Transfer) -> list[Record]:
    """Return each burn's start, its length, its Δv and its fuel, and on a date its date."""
    extremal, model, unit = as_extremal(transfer), transfer.model, float(transfer.system.time_days)
    (modes, kinds, _), times = extremal.problem.structure, node_times(extremal).tolist()
    is_parted = (np.diff(modes) != 0) | (kinds[:-1] == VIA)
    starts = np.flatnonzero((modes == FULL) & np.append(True, is_parted))
    stops = np.flatnonzero((modes == FULL) & np.append(is_parted, True)) + 1
    return [
        {
            **({"date": for_people(model.date(times[on]))} if model.is_dated else {}),
            "start_days": times[on] * unit,
            "length_days": (times[off] - times[on]) * unit,
            **_spending(transfer, *extremal.nodes[[on, off], SPENT]),
        }
        for on, off in zip(starts, stops, strict=True)
    ]


def leg_table(transfer: Transfer) -> list[Record]:
    """Return the ends, the days, the Δv and the fuel of each leg. Without a via there is one."""
    keys, spent = [*transfer._named_ends], spent_at_vias(as_extremal(transfer))
    starts = [0.0, *(float(stay.departure_days) for stay in transfer.via)]
    stops = [
        *(float(stay.arrival_days) for stay in transfer.via),
        float(transfer.time_of_flight_days),
    ]
    return [
        {"from": keys[k], "to": keys[k + 1], "start_days": start, "stop_days": stop}
        | _spending(transfer, spent[k], spent[k + 1])
        for k, (start, stop) in enumerate(zip(starts, stops, strict=True))
    ]


def spiralled_bodies(transfer: Transfer) -> list[int]:
    """Return the bodies about which the flight spirals: 0 is the primary, and 1 the secondary."""
    if transfer.spacecraft.is_impulsive:
        return []
    ends, mu = as_extremal(transfer).nodes[[0, -1], STATE], float(transfer.system.mu)
    found = dict.fromkeys(bound_body(np.asarray(state)[:, None], mu)[0] for state in ends)
    return [body for body in found if body is not None]


def seen_from(
    transfer: Transfer, body: int, times: np.ndarray, states: Float[np.ndarray, "n 6"]
) -> tuple[Conic, Float[np.ndarray, "3 n"]]:
    """Return the osculating orbits and the positions about a body, on inertial axes.

    In the ephemeris model those are the ICRF's.
    """
    model, mu = as_extremal(transfer).problem.law.model, float(transfer.system.mu)
    if not model.is_dated:
        conic = Conic.of(states.T, times, body, mu)
        return conic, np.array(to_inertial(states.T, times, body, mu)[0])
    axes = model.pulsating.transformation(times).axes
    apart = np.stack(model.pulsating.relative(times, body, states.T), axis=1)
    position, velocity = (
        np.asarray(
            elimination.times(axes, apart[:, k : k + 3]).T
            / np.reshape(model.frame.scale(times), (1, -1))
        )
        for k in (0, 3)
    )
    return Conic.through(position, velocity, float(model.pulsating.masses()[body])), position


def _revolutions(transfer: Transfer, points: Float[np.ndarray, "n 16"]) -> dict[str, float]:
    """Return the number of revolutions about each body of a spiral, on inertial axes."""
    mu, rows, found = float(transfer.system.mu), points.T, {}
    is_near = squared_distances(rows, centres(mu))[1] < hill_radius(mu) ** 2
    for body in spiralled_bodies(transfer):
        angles = swept_angles(
            seen_from(transfer, body, points[:, TIME], points[:, STATE])[0].radial
        )
        found[BODIES[body]] = float(angles @ (is_near[1:] == body) / (2 * np.pi))
    return found


@partial(Kernel, optimise=False)
def _transversality(z: Vector, problem: Problem) -> Scalar:
    """Return the largest transversality residual |q·∂x/∂θ|, for a tangent of unit length."""
    points = end_points(z, problem)
    lengths = (points.tangents**2).sum(axis=(1, 2)) ** 0.5
    slopes = jnp.abs(boundary_gradient(z, problem, points)) / (lengths + TINY)
    # On a bound the tangent vanishes, and the parameters of vias have none at the ends.
    return jnp.where(lengths > 1e-6, slopes, 0.0).max(initial=0.0)


def _still_to_come(terms: Float[Array, "arcs points"]) -> Float[Array, "arcs points"]:
    """Return the integral from each Gauss point to the arrival, from the quadrature's terms."""
    places, weights = legendre.leggauss(_GAUSS_POINTS)
    series = legendre.legfit(places, (terms / weights[None]).T, _GAUSS_POINTS - 1)
    on_own_arc = -legendre.legval(places, legendre.legint(series, lbnd=1))
    totals = terms.sum(axis=1)
    return on_own_arc + (totals.sum() - np.cumsum(totals))[:, None]


def measures(transfer: Transfer) -> Record:
    """Return the paper's three costs, the peak throttle, the closest passes, and some checks.

    C1 is ∫|u|²dt for the throttle u. C2 is the integral of the square of the thrust acceleration,
    and C3 is that in m²/s³.
    """
    extremal, system = as_extremal(transfer), transfer.system
    law, mode = extremal.problem.law, extremal.problem.structure.modes[:, None]
    places, weights = legendre.leggauss(_GAUSS_POINTS)
    points = sampling.along_arcs(extremal.z, extremal.problem, (places + 1) / 2)
    y, reading = phase_point(points), sampling.read(law, points, mode)
    dt = (
        weights[None]
        / 2
        * extremal.nodes[:-1, LENGTH:]
        * law.model.frame.sundman_factor(points[..., TIME], y.position)
        * time_rate(law, mode)
    )
    second = float((dt * (reading.thrust / (1 - y.spent)) ** 2).sum())

    found, is_energy = audit(extremal.z, extremal.problem), transfer._objective.is_smooth
    peak = (
        min(float(found.peak_switching / law.thrust), 1.0)
        if is_energy
        else float(reading.thrust.max() / law.thrust)
    )
    # dH/dt = ∂H/∂t along an extremal, so every point predicts the same final H.
    final = reading.hamiltonian + _still_to_come(dt * reading.hamiltonian_rate)
    # H jumps at a touch of a body that moves, and at a forced coast or a shadow.
    jumps = extremal.problem.touches.any(axis=0) & law.model.is_dated
    jumps |= np.isin(extremal.problem.structure.kinds, (COAST_EDGE, SHADOW_EDGE, GRAZE, VIA))
    is_impulse = (mode[:, 0] == FULL) & bool(law.impulses)
    jumps |= is_impulse | np.roll(is_impulse, -1) | extremal.problem.is_waiting
    stretches = [own for own in np.split(final, np.flatnonzero(jumps) + 1) if len(own)]
    scale = np.abs(extremal.nodes[:, COSTATE]).max() + TINY
    distances_km = found.least_distances * system.length_km
    return {
        "costs": {
            "C1": float(
                transfer.cost if is_energy else (dt * (reading.thrust / law.thrust) ** 2).sum()
            ),
            "C2": second,
            "C3": second * float(system.speed_m_s**2 / system.time_s),
        },
        "peak_throttle": float(peak),
        "least_distance_km": dict(
            zip(law.model.frame.radii_km, distances_km.tolist(), strict=True)
        ),
        "revolutions": _revolutions(transfer, np.concatenate([*points])),
        "hamiltonian": float(transfer.hamiltonian),
        "residuals": {
            "hamiltonian_drift": float(max(map(np.ptp, stretches)) / scale),
            "transversality": float(_transversality(extremal.z, extremal.problem) / scale),
            "switching": max(float(found.violations.max()), 0.0),
        },
    }


def fuel_sensitivities(transfer: Transfer) -> dict[str, float | None]:
    """Return the fuel's derivatives in the time of flight (unless free), the thrust and the Isp."""
    extremal, craft = as_extremal(transfer), transfer.spacecraft
    problem, law = extremal.problem, extremal.problem.law
    values = {
        "fuel_kg_per_day": problem.final_time * transfer.system.time_days,
        "fuel_kg_per_n": np.nan if isinstance(craft.thrust_n, str) else craft.thrust_n,
        "fuel_kg_per_isp_s": craft.isp_s,
    }
    changes = [
        (lambda k: problem._replace(final_time=k * problem.final_time), 1e-5),
        (lambda k: problem.with_law(thrust=k * law.thrust), 1e-4),
        (lambda k: problem.with_law(exhaust=k * law.exhaust), 1e-3),
    ]
    spent = [
        problem.split(slope)[0][-1, SPENT] for slope in slopes_along(extremal.z, problem, changes)
    ]
    # With no thrust, the fuel has a corner as a function of the time.
    if transfer._objective.has_free_time or extremal.is_ballistic:
        spent[0] = np.nan
    return {
        key: float(craft.mass_kg * slope / value) if np.isfinite(slope / value) else None
        for (key, value), slope in zip(values.items(), spent, strict=True)
    }
