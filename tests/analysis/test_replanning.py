"""Replanning and missed thrust, checked by Bellman's principle, by SciPy and by new searches."""

import json
import pickle

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify_flight
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.coast_keys import merged_spans
from tests.helpers import approx, central_difference, faults, scipy_state

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def plan(solved):
    return solved("margins-halo", analysis=None)


def fuel_left(plan, days):
    return (
        plan.fuel_kg - plan.spacecraft.mass_kg + plan.sample(days / plan.system.time_days).mass_kg
    )


@pytest.mark.parametrize("objective", ["energy", "fuel", "time"])
def test_with_no_errors_it_is_the_rest_of_the_plan(solved, objective):
    plan = solved("margins-halo", analysis=None, objective=objective, effort=0.5)
    unit, edges = float(plan.system.time_days), np.ravel(plan.burns)[1:3]
    for time in (*np.array([0, 0.003, 0.35, 0.7, 0.999]) * plan.time_of_flight, *edges[:-1]):
        if time < plan.time_of_flight:
            rest = lj.replan(plan, at_days=time * unit)
            assert rest.fuel_kg == approx(fuel_left(plan, time * unit), abs=1e-9)
            assert rest.time_of_flight == approx(plan.time_of_flight - time, abs=1e-9)
            half = rest.time_of_flight / 2
            assert rest.sample(half).state == approx(plan.sample(time + half).state, abs=1e-8)


def test_another_state_and_mass_need_new_burns_that_scipy_confirms(plan, tmp_path):
    state = plan.sample(16 / plan.system.time_days).state + np.array([1, -1, 1, 2, 1, -2]) * 1e-4
    rest = lj.replan(plan, at_days=16, state=state, mass_kg=900)
    assert len(rest.burns) > 1 and not faults(rest) and rest.arrival is plan.arrival
    assert rest.sample(0).state == approx(state) and rest.sample(0).mass_kg == 900
    rest.save(tmp_path)
    mission = json.loads((tmp_path / "result.json").read_text())["mission"]
    assert not verify_flight.faults(tmp_path) and lj.load(tmp_path).fuel_kg == rest.fuel_kg
    assert lj.run(mission).fuel_kg == approx(rest.fuel_kg, rel=1e-6)


def test_it_is_pure_in_the_day_the_state_and_the_mass(plan):
    state = plan.sample(5 / plan.system.time_days).state + 1e-4

    def fuel(x):
        return lj.replan(plan, at_days=x[0], state=state + x[1], mass_kg=x[2]).fuel_kg

    at, steps = np.array([5.0, 0.0, 990.0]), np.diag([1e-3, 1e-5, 1.0])
    slopes = [central_difference(lambda h, s=s: fuel(at + h * s), 0, 1) / s.sum() for s in steps]
    assert jax.grad(fuel)(at) == approx(slopes, rel=1e-5)
    days = np.array([3.0, 13.5, -1.0, 26.0])
    batch = jax.jit(jax.vmap(lambda day: lj.replan(plan, at_days=day)))(days)
    assert batch.converged.tolist() == [True, True, False, False]
    assert batch.fuel_kg[:2] == approx(fuel_left(plan, days[:2]), abs=1e-9)


def test_coasts_that_recur_keep_their_days():
    keys = {
        "first_days": 3,
        "last_days": 1,
        "between_days": [[4, 6]],
        "every_days": 7,
        "for_days": 2,
    }
    rest = Coast.of(keys).later(5.5).joined(Coast.of({"between_days": [10, 11]}))
    expected = [[0, 1.5], [6.5, 8.5], [10, 11], [13.5, 15.5], [18.5, 19.5]]
    assert merged_spans(rest.record(), 19.5).tolist() == expected
    days, _, bars, _ = rest.edges(19.5, 0)
    assert days[bars != 0].tolist() == np.ravel(expected)[1:-1].tolist()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"at_days": 25}, "at_days: must be from 0 to less than the time of flight, 25 days"),
        ({"at_days": [1, 2]}, "at_days: must be a number"),
        ({"at_days": 1, "mass_kg": 0}, "mass_kg: must be greater than 0"),
        ({"at_days": 1, "state": [0.9878, 0, 0, 0, 0, 0]}, "state: lies inside"),
        ({"at_days": 24, "coast": {"first_days": 2}}, "coast: covers the whole flight"),
    ],
)
def test_bad_input_names_its_cause(plan, keys, words):
    with pytest.raises(lj.InputError, match=words):
        lj.replan(plan, **keys)


@pytest.fixture(scope="module")
def outages(plan):
    return lj.missed_thrust(plan, outage_days=2, every_days=8)


def test_an_outage_costs_what_a_search_from_scipys_state_does(plan, outages):
    unit, table = float(plan.system.time_days), outages.table
    at = plan.sample(8 / unit)
    state, craft = (
        scipy_state(plan.system.mu, at.state, 2 / unit),
        lj.Spacecraft(at.mass_kg, 0.5, 2000),
    )
    new = lj.transfer(state, plan.arrival, craft, objective="fuel", time_of_flight_days=15)
    assert table["extra_fuel_kg"][1] == approx(new.fuel_kg - fuel_left(plan, 8), abs=1e-6)
    forced = lj.replan(plan, at_days=8, coast={"first_days": 2})
    assert forced.fuel_kg == approx(new.fuel_kg, abs=1e-6) and table["extra_fuel_kg"][1] < 0.357


def test_the_table_shows_free_and_hopeless_outages(outages):
    table, summary = outages.table, outages.summary
    assert table["start_days"].tolist() == [0, 8, 16, 24]
    assert table["recovered"].tolist() == [True, True, True, False]
    assert table["extra_fuel_kg"][2] == 0 and np.isnan(table["extra_fuel_kg"][3])
    assert (
        summary["fuel_margin_kg"] == table["extra_fuel_kg"][0] and summary["worst_start_days"] == 0
    )


def test_a_later_arrival_recovers_an_outage_at_the_end(plan):
    job = lj.MissedThrust.job(plan, {"outage_days": 2, "every_days": 24, "late_days": 3})
    _, recovered, extra, late = pickle.loads(pickle.dumps(job)).rows([1])[0]
    assert recovered and 1 < late <= 3 and extra > 0


def test_nothing_is_unrecovered_until_a_search_has_failed(plan, outages, monkeypatch):
    failed = lj.refine(plan, time_of_flight_days=0.1)
    monkeypatch.setattr("lyapjax.analysis.missed_thrust.continued", lambda rest: failed)
    job = lj.MissedThrust.job(plan, outages.keys)
    assert job.rows([1])[0] == approx(outages.rows[1], abs=1e-6)
