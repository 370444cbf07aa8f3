"""The search finds the best route, and says how hard it looked."""

import re

import numpy as np
import pytest

import lyapjax as lj
from lyapjax.errors import SolveError
from lyapjax.search import stages
from tests.helpers import approx, faults, scipy_state

pytestmark = pytest.mark.slow

CRAFT = lj.Spacecraft(mass_kg=1500, thrust_n=0.3, isp_s=2000)


@pytest.fixture(scope="module")
def state(earth_moon):
    return np.asarray(lj.orbit(earth_moon, "lyapunov", point="L1", jacobi=3.15).state)


@pytest.fixture(scope="module")
def at_rest(earth_moon):
    return np.pad(earth_moon.libration_points, ((0, 0), (0, 3)))


def test_more_effort_is_never_worse_and_the_result_tells_the_work(halos, craft):
    quick, usual = (lj.transfer(*halos, craft, time_of_flight=8.0, effort=e) for e in (0.5, 1))
    assert usual.cost <= quick.cost and usual.survey.guesses > 2 * quick.survey.guesses
    assert usual.survey.routes > 3 and usual.survey.repeats > 0 and not faults(usual)


def test_a_better_path_that_cannot_be_finished_is_reported(halos, craft, monkeypatch):
    keys, finished = {"time_of_flight": 9.5, "effort": 0.5}, stages.finished
    best = lj.transfer(*halos, craft, **keys)

    def failing(request, found):
        if (result := finished(request, found)).cost < 1.05 * best.cost:
            raise SolveError("free ends", "made to fail", "")
        return result

    monkeypatch.setattr(stages, "finished", failing)
    worse = lj.transfer(*halos, craft, **keys)
    assert worse.survey.unfinished == approx(best.cost, rel=0.02)
    assert "could not be made exact" in worse.warnings[-1] and not best.warnings


@pytest.mark.parametrize("time", [0.06, 0.85])
def test_least_time_is_no_longer_than_a_coast(earth_moon, state, time):
    end = scipy_state(earth_moon.mu, state, time)
    best = lj.transfer(state, end, CRAFT, system=earth_moon, objective="time", effort=0.5)
    assert best.time_of_flight <= time and not faults(best)


def test_least_time_between_equal_states_is_refused(earth_moon, state):
    with pytest.raises(SolveError, match="the two ends meet"):
        lj.transfer(state, state, CRAFT, system=earth_moon, objective="time")


@pytest.mark.parametrize("decimals", [16, 10, 9, 8])
def test_a_coast_needs_next_to_no_fuel(earth_moon, state, decimals):
    end = scipy_state(earth_moon.mu, state, 1.0).round(decimals)
    keys = {"system": earth_moon, "time_of_flight": 1.0, "effort": 0.5}
    best = lj.transfer(state, end, CRAFT, objective="fuel", **keys)
    assert best.fuel_kg < 1e-5 and not faults(best)


def test_the_fuel_of_a_coast_has_no_slope_in_time(earth_moon, state):
    from lyapjax.transfers.measures import fuel_sensitivities

    end = np.asarray(lj.propagate(earth_moon, state, 1.0).state)
    best = lj.transfer(state, end, CRAFT, system=earth_moon, time_of_flight=1.0, effort=0.5)
    assert best.cost == 0 and fuel_sensitivities(best)["fuel_kg_per_day"] is None


def test_a_time_is_not_called_too_short_when_a_shorter_one_can_be_flown(earth_moon):
    departure = [0.82338697, 0, -0.02282543, 0, 0.13455489, 0]
    arrival = [0.9255293901714613, 0, 0, 0, 0.5121704760209937, 0]
    craft = lj.Spacecraft(mass_kg=1500, thrust_n=0.6, isp_s=3000)
    keys = {"system": earth_moon, "time_of_flight_days": 25, "effort": 0.5}
    best = lj.transfer(departure, arrival, craft, **keys)
    assert best.cost <= 2.88 and not faults(best)


def test_waiting_at_a_libration_point_is_free(earth_moon, at_rest):
    costs = [
        lj.transfer(
            *at_rest[:2], CRAFT, system=earth_moon, time_of_flight_days=days, effort=0.5
        ).cost
        for days in (30, 45, 60)
    ]
    assert max(costs[1:]) <= costs[0] <= 0.1420943


def test_least_time_to_l4(earth_moon, at_rest):
    best = lj.transfer(*at_rest[[0, 3]], CRAFT, system=earth_moon, objective="time", effort=0.5)
    assert best.time_of_flight_days <= 50 and not faults(best)


@pytest.mark.parametrize("objective", ["time", "energy"])
def test_a_failed_search_advises_only_on_what_was_given(halos, craft, monkeypatch, objective):
    def fail(extremal, **_):
        return extremal._replace(solved=False)

    monkeypatch.setattr("lyapjax.search.stages.solve", fail)
    with pytest.raises(lj.SolveError) as error:
        lj.transfer(*halos, craft, objective=objective, effort=0.1)
    assert not re.search("route|time of flight|too short|reach", str(error.value))


def test_a_new_family_and_a_far_state_serve_as_ends(earth_moon):
    mission = {
        "system": "earth-moon",
        "spacecraft": {"mass_kg": 1000, "thrust_n": 1, "isp_s": 3000},
        "departure": {"family": "butterfly", "branch": "south", "period": 3.2},
        "arrival": {"state": [1.019659, 0, -0.180416, 0, -0.08, 0], "period": 1.47},
        "time_of_flight": 3,
        "effort": 0.3,
    }
    best = lj.run(mission)
    assert not faults(best) and best.warnings[0].startswith("At the arrival: The nearest periodic")


def test_least_time_in_a_binary_asteroid():
    system = lj.System(0.0092, 1.19, 6830, 0.39, 0.082)
    ends = [
        lj.orbit(system, "lyapunov", point=p, jacobi=c) for p, c in (("L1", 3.147), ("L2", 3.14))
    ]
    best = lj.transfer(*ends, lj.Spacecraft(12, 0.001, 70), objective="time", effort=0.5)
    assert best.time_of_flight_days <= 0.237 and not faults(best)


def test_an_engine_that_burns_the_whole_spacecraft_is_named(earth_moon):
    ends = [
        lj.orbit(earth_moon, "halo", point=point, branch=branch, z_amplitude_km=size, member=1)
        for point, branch, size in (("L1", "north", 10000), ("L2", "south", 20000))
    ]
    best = lj.transfer(*ends, lj.Spacecraft(14, 0.025, 40), objective="time", effort=0.5)
    assert "burns 99.66% of the spacecraft's mass" in best.warnings[-1]
    days = 1500 * 320 * 9.80665 / 450 / 86400
    with pytest.raises(SolveError, match=f"burns the whole mass in {days:.4g} days"):
        lj.transfer(*ends, lj.Spacecraft(1500, 450, 320), objective="time", effort=0.5)


def test_a_fast_path_is_not_captured_for_nothing(earth_moon):
    """From a retrograde orbit of the Earth, the Moon is met at over 2 km/s."""
    ends = [-0.49172, 0, 0, 0, 2.26219, 0], [1.03128, 0, -0.07528, 0, 0.11815, 0]
    keys = {"system": earth_moon, "time_of_flight": 10, "effort": 0.5}
    best = lj.transfer(*ends, lj.Spacecraft(1000, 2.7, 3000), **keys)
    assert best.survey.unfinished is None and not faults(best)
