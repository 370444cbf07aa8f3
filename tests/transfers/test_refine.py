import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lyapjax as lj
from lyapjax.files.loading import from_record
from lyapjax.files.results import solution_record
from lyapjax.transfers.measures import fuel_sensitivities
from tests.helpers import approx, central_difference, faults

pytestmark = pytest.mark.slow

CASES = {
    "energy": ("paper-halo", {}),
    "tiny energy": ("paper-lyapunov", {}),
    "fuel": ("paper-halo", {"objective": "fuel"}),
    "time": ("fuel-lyapunov-12-days", {"objective": "time"}),
}


def scaled(best, factors):
    """The transfer with its mass, thrust, Isp and time of flight multiplied by `factors`."""
    old = best.spacecraft
    craft = lj.Spacecraft(
        old.mass_kg * factors[0], old.thrust_n * factors[1], old.isp_s * factors[2], old.g0
    )
    time = None if best.objective == "time" else best.time_of_flight * factors[3]
    return lj.refine(best, spacecraft=craft, time_of_flight=time)


def figures(best, factors):
    moved = scaled(best, factors)
    return jnp.stack([moved.cost, moved.fuel_kg])


@pytest.mark.parametrize("case", CASES)
def test_both_modes_match_central_differences(solved, case):
    best, ones = solved(CASES[case][0], **CASES[case][1]), np.ones(4)
    size = np.asarray(figures(best, ones))[:, None]
    # A cost of 1e-9 has nine good digits, so its slopes in the engine need a longer step.
    steps = [2e-2 if case == "tiny energy" else 2e-4] * 3 + [2e-4]
    columns = [
        central_difference(lambda h, e=e: figures(best, ones + h * e), 0, step)
        for e, step in zip(np.eye(4), steps, strict=True)
    ]
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = np.asarray(mode(figures, argnums=1)(best, ones))
        np.testing.assert_allclose(
            slopes / size, np.transpose(columns) / size, rtol=1e-5, atol=1e-7
        )
    if case != "time":
        assert slopes[0, 3] / best.time_of_flight == approx(-best.hamiltonian, rel=1e-5)
    summary = fuel_sensitivities(best)
    assert summary["fuel_kg_per_isp_s"] * best.spacecraft.isp_s == approx(columns[2][1], rel=1e-5)
    assert summary["fuel_kg_per_n"] * best.spacecraft.thrust_n == approx(
        columns[1][1], rel=1e-5, abs=1e-7
    )


def test_derivatives_in_the_mass_ratio_and_an_end_orbit(solved):
    best = solved(
        "paper-lyapunov",
        arrival={"family": "lyapunov", "point": "L2", "energy": -1.583},
        time_of_flight=10,
    )
    old = best.system

    def system_at(mu):
        return lj.System(mu, old.length_km, old.time_s, 0.0, old.secondary_radius_km)

    def traced(values):
        arrival = lj.refine_orbit(best.arrival, system=system_at(values[0]), energy=values[1])
        return lj.refine(best, arrival=arrival).fuel_kg

    def searched(values):
        ends = [
            lj.orbit(system_at(values[0]), "lyapunov", point=p, energy=e)
            for p, e in ((1, -1.581), (2, values[1]))
        ]
        return lj.refine(best, departure=ends[0], arrival=ends[1]).fuel_kg

    values = np.array([old.mu, -1.583])
    expected = [
        central_difference(lambda h, e=e: searched(values + h * e), 0, 1e-6) for e in np.eye(2)
    ]
    for mode in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(mode(traced)(values), expected, rtol=1e-5)


def test_a_failed_lane_spoils_no_other(solved):
    best = solved("paper-halo")

    def fuel(isp, thrust):
        moved = lj.refine(best, spacecraft=lj.Spacecraft(0.75 * isp, thrust, isp, 9.8))
        return moved.fuel_kg, moved.converged

    def total(isp):
        fuels, converged = jax.vmap(fuel, (None, 0))(isp, jnp.array([0.25, 1e-4, jnp.nan, -1.0]))
        return jnp.where(converged, fuels, 0.0).sum(), (fuels, converged)

    slope, (fuels, converged) = jax.jit(jax.grad(total, has_aux=True))(2000.0)
    assert converged.tolist() == [True, False, False, False]
    assert np.isnan(fuels[1:]).all() and fuels[0] == approx(4.63209, rel=1e-5)
    assert slope == approx(central_difference(lambda isp: fuel(isp, 0.25)[0], 2000, 20), rel=1e-5)


@pytest.mark.parametrize(("name", "time"), [("paper-halo", 10.5), ("paper-lyapunov", 10.7)])
def test_a_refined_transfer_is_a_true_one(solved, name, time):
    moved = lj.refine(solved(name), time_of_flight=time)
    assert moved.converged and moved.time_of_flight == approx(time) and not faults(moved)


def test_an_end_orbit_may_start_at_any_phase(solved):
    best = solved("paper-halo")
    turned = lj.correct_orbit(best.system, best.arrival.at(0.4), best.arrival.period)
    assert lj.refine(best, arrival=turned).cost == approx(best.cost, rel=1e-8)


def test_an_unconverged_transfer_is_no_answer(solved, tmp_path):
    failed = lj.refine(solved("paper-halo"), spacecraft=lj.Spacecraft(1500, 1e-4, 2000))
    assert np.isnan(failed.cost) and "not converged" in repr(failed)
    for action in (lambda: failed.save(tmp_path), lambda: failed.sample(0), failed.plot):
        with pytest.raises(lj.InputError, match="did not converge"):
            action()


def test_burns_that_no_longer_fit_are_mended_under_vmap(solved):
    """Where a new burn is due, the old ones still solve the equations, but are not optimal."""
    best = solved("fuel-lyapunov-12-days")
    lanes = jax.vmap(lambda factor: scaled(best, [1, 1, 1, factor]))(np.linspace(0.85, 1.15, 13))
    changed = [one for one in lanes if len(one.burns) != len(best.burns)]
    assert lanes.converged.all() and changed and not any(map(faults, changed))


def test_a_flight_with_no_thrust_stays_free_in_another_time(halos, craft):
    free = lj.transfer(halos[0], halos[0], craft, time_of_flight=2)
    moved = lj.refine(free, time_of_flight=2.05)
    assert moved.converged and moved.cost == 0 and not faults(moved)


def test_a_result_refined_to_a_turned_orbit_is_stored_with_that_orbits_phase(solved):
    best = solved("paper-halo")
    turned = lj.correct_orbit(best.system, best.arrival.at(0.4), best.arrival.period)
    stored = from_record(solution_record(lj.refine(best, arrival=turned)))
    assert lj.refine(stored).cost == approx(best.cost, rel=1e-8)
