from unittest import mock

import numpy as np
import pytest

import lyapjax as lj
from lyapjax.files.results import solution_record
from lyapjax.transfers.measures import measures
from tests.helpers import approx, compilations, faults

pytestmark = pytest.mark.slow

# Cost with fixed ends, cost with free ends, and fuel: by a Taylor integrator and shooting.
REFERENCE = {
    "paper-lyapunov": (2.28006e-9, 2.13302e-9, 3.6318e-4),
    "paper-two-revolutions": (2.11385e-9, 1.96270e-9, 3.380e-4),
    "paper-halo": (None, 0.0953968, 4.63209),
}


def stage_costs(transfer):
    return {stage.name: stage.cost for stage in transfer.stages}


@pytest.mark.parametrize("changes", [{}, {"method": "staged"}])
@pytest.mark.parametrize("name", REFERENCE)
def test_the_papers_missions(solved, name, changes):
    best, (fixed, free, fuel) = solved(name, **changes), REFERENCE[name]
    assert not faults(best)
    assert best.cost == approx(free, rel=1e-5)
    assert best.fuel_kg == approx(fuel, rel=1e-4)
    assert best.optimality.verdict == "minimum"
    if fixed:
        assert stage_costs(best)["thrust continuation" if changes else "fixed ends"] == approx(
            fixed, rel=1e-5
        )


def test_local_transfers_at_60_newtons(solved):
    costs = stage_costs(solved("paper-lyapunov", method="staged"))
    assert costs["local transfer at the departure"] == approx(1.1156e-13, rel=1e-3)
    assert costs["local transfer at the arrival"] == approx(6.848e-14, rel=1e-3)


def test_the_three_costs(solved):
    best = solved("paper-halo")
    figures, at = measures(best), best.sample(np.linspace(0, best.time_of_flight, 4001))
    acceleration = np.linalg.norm(at.thrust_n, axis=1) / np.asarray(at.mass_kg)
    by_trapezoids = np.trapezoid(acceleration**2, np.asarray(at.time) * best.system.time_s)
    assert figures["costs"]["C3"] == approx(by_trapezoids, rel=1e-5)
    assert figures["costs"]["C3"] == approx(1.438e-3, rel=1e-3)
    assert figures["peak_throttle"] == approx(0.237, abs=1e-3)


def test_a_saturated_throttle_keeps_the_hamiltonian_constant(solved):
    solved("paper-halo")
    with compilations() as compiled:
        weak = solved("paper-halo", spacecraft={"mass_kg": 1500, "thrust_n": 0.045, "isp_s": 2000})
    assert not compiled and not faults(weak)
    at = weak.sample(np.linspace(0, weak.time_of_flight, 500))
    throttle, costate, switching = (np.asarray(x) for x in (at.throttle, at.costate, at.switching))
    assert throttle.max() == 1 and 0.05 < np.mean(throttle == 1) < 0.9
    coasting = (costate[:, :6] * weak.system.vector_field(at.state)).sum(axis=1)
    np.testing.assert_allclose(
        coasting + throttle * switching - throttle**2, weak.hamiltonian, atol=1e-8
    )


@pytest.mark.parametrize("name", ["paper-halo", "paper-two-revolutions"])
def test_least_fuel_beats_the_energy_optimum(solved, name):
    best = solved(name, objective="fuel")
    assert not faults(best)
    assert best.fuel_kg < 0.8 * solved(name).fuel_kg
    assert np.diff(best.burns).sum() == approx(best.cost)


@pytest.mark.parametrize(
    ("name", "published"), [("fuel-lyapunov-12-days", 2.51325), ("fuel-halo-20-days", 26.06945)]
)
def test_least_fuel_between_fixed_states_against_the_daddy_solver(solved, name, published):
    assert not faults(solved(name))
    assert solved(name).fuel_kg < published


def test_a_far_too_weak_engine_is_told_so_after_one_search(solved, monkeypatch):
    from lyapjax.search import diagnosis, search

    searches = mock.Mock(wraps=search.find_optima)
    for module in (search, diagnosis):
        monkeypatch.setattr(module, "find_optima", searches)
    with pytest.raises(lj.SolveError, match=r"too short for 0.0003 N.*Check thrust_n"):
        solved("gateway-to-l1-halo", effort=0.5, **{"spacecraft.thrust_n": 0.0003})
    assert searches.call_count == 1


def test_a_quarter_of_an_hour_is_too_short(solved):
    with pytest.raises(lj.SolveError, match=r"too short for 0.5 N.*least time found is 10\."):
        solved("gateway-to-l1-halo", effort=0.5, time_of_flight_days=0.01)


def test_least_time_is_the_edge_of_what_can_be_flown(solved):
    quickest = solved("fuel-lyapunov-12-days", objective="time")
    assert not faults(quickest)
    days = float(quickest.time_of_flight_days)
    assert solved(
        "fuel-lyapunov-12-days", objective="energy", time_of_flight_days=1.02 * days
    ).converged
    with pytest.raises(
        lj.SolveError, match=f"too short for 0.5 N.*least time found is {days:.5g} days"
    ) as failure:
        solved("fuel-lyapunov-12-days", objective="energy", time_of_flight_days=0.9 * days)
    assert (failure.value.stage, failure.value.stages[0].name) == ("thrust", "fixed ends")


@pytest.mark.parametrize("name", ["halo-to-halo-large", "dro-to-dro"])
def test_ends_with_no_route(solved, name):
    assert not faults(solved(name))


def test_with_no_route_the_search_is_repeatable_and_lists_other_optima(halos, craft):
    first, second = (lj.transfer(*halos, craft, time_of_flight=9.5436454462828) for _ in range(2))
    assert solution_record(first) == solution_record(second)
    assert not faults(first) and first.cost < 0.0953968
    costs = [first.cost, *(other.cost for other in first.alternatives)]
    assert len(costs) > 1 and (np.diff(costs) > 1e-6).all()


@pytest.mark.parametrize(
    ("name", "cost"), [("paper-halo", 0.0953968), ("paper-lyapunov", 2.13302e-9)]
)
def test_fixed_states_on_unstable_orbits_find_the_way_along_the_manifolds(solved, name, cost):
    free = solved(name)
    time = float(free.time_of_flight)
    ends = free.sample(np.array([0, time])).state
    fixed = lj.transfer(*ends, free.spacecraft, system=free.system, time_of_flight=time)
    assert fixed.cost == approx(cost, rel=1e-5)


def test_from_a_fixed_state_to_an_orbit_of_a_tiny_moon():
    system = lj.System.named("mars-phobos")
    start = lj.orbit(system, "vertical", point="L1", z_amplitude_km=3).at(0.1)
    target = lj.orbit(system, "lyapunov", point="L1", perilune_km=14.5)
    assert not faults(lj.transfer(start, target, lj.Spacecraft(500, 0.5, 3000), time_of_flight=3))


@pytest.mark.parametrize("objective", ["energy", "fuel"])
def test_staying_on_an_orbit_is_free(halos, craft, objective):
    free = lj.transfer(halos[0], halos[0], craft, objective=objective, time_of_flight=2)
    assert (free.cost, free.fuel_kg, faults(free)) == (0, 0, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_of_flight": -1}, "time_of_flight: must be greater than 0"),
        ({"time_of_flight": 1e6}, "the limit is 200"),
        ({"time_of_flight": 1, "time_of_flight_days": 4}, "keep one"),
        ({"objective": "fule"}, "did you mean 'fuel'"),
        ({"route": {"sides": "-y"}}, "route.sides: .* did you mean 'side'"),
        ({"arrival": [0.988, 0, 0, 0, 0, 0]}, "arrival: lies inside the secondary"),
        ({"arrival": [4e5, 0, 0, 0, 1, 0]}, "arrival: .* not in km"),
        ({"arrival": [1.1, 0, 0, 0, 0, 0], "route": {"side": "-y"}}, "route: needs manifolds"),
    ],
)
def test_bad_input(halos, craft, options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.transfer(**{"departure": halos[0], "arrival": halos[1], "spacecraft": craft} | options)


def test_no_times_give_no_samples(solved):
    best = solved("paper-halo")
    assert best.sample([]).state.shape == best.departure.at([]).shape == (0, 6)
