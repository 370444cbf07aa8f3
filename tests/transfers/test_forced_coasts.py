"""Forced coasts and a duty cycle in the CR3BP, for each objective, verified by SciPy."""

import json

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify_flight
from lyapjax.files.mission import read_mission
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.coast_keys import merged_spans
from tests.helpers import CONFIGS, approx, central_difference, faults

HALO = CONFIGS / "fuel-halo-20-days.yaml"
COAST = {"first_days": 0.5, "between_days": [[6, 8]], "last_days": 1}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def best():
    return lj.run(HALO, changes={"coast": COAST, "effort": 0.5})


def test_the_edges_of_random_coasts_are_those_of_a_fine_sample():
    random, days = np.random.default_rng(0), np.arange(0.125, 20, 0.25)
    for _ in range(200):  # Whole and half days, so that edges often coincide.
        first, last, length = random.integers(0, 5, 3) / 2
        spans = np.sort(random.integers(0, 46, (random.integers(6), 2)) / 2).tolist()
        keys = {"first_days": first, "last_days": last, "between_days": spans}
        keys |= {"every_days": 2.5 + random.integers(8), "for_days": length}
        barred = (days < first) | (days > 20 - last) | (-days % keys["every_days"] < length)
        for start, stop in spans:
            barred |= (days > start) & (days < stop)
        changes, coast = np.diff(1.0 * barred), Coast.of(keys)
        edges, merged = coast.edges(20.0, 0), merged_spans(keys, 20.0).ravel()
        expected = days[1:][changes != 0] - 0.125
        assert edges.days[edges.bars != 0] == approx(expected)
        assert edges.bars[edges.bars != 0].tolist() == changes[changes != 0].tolist()
        assert merged[(merged > 0) & (merged < 20)] == approx(expected)
        assert coast.bars_the_start(20.0) == barred[0]


@pytest.mark.parametrize(
    ("coast", "words"),
    [
        ({"first_days": 12, "last_days": 8}, "coast: covers the whole flight of 20 days"),
        ({"between_days": [[0, 11], [10, 30]]}, "covers the whole flight"),
        ({"every_days": 7, "for_days": 7}, "for_days: is 7 of every 7 days"),
        ({"every_days": 7}, "for_days: is missing"),
        ({"for_days": 1}, "every_days: is missing"),
        ({"every_days": 0.01, "for_days": 0.001}, "give a duty_cycle instead"),
        ({"between_days": [[8, 6]]}, "ends before it starts"),
        ({"between_days": [[1, 2, 3]]}, "must be pairs of days"),
        ({"between_days": "1 to 2"}, "must be pairs of days"),
        ({"first_days": -1}, r"first_days: must be 0 \(none\) or more"),
        ({"first": 1}, "did you mean 'first_days'"),
        (3, "must hold keys from first_days"),
    ],
)
def test_a_bad_coast_names_its_cause(coast, words, earth_moon, craft):
    with pytest.raises(lj.InputError, match=words):
        read_mission(HALO, {"coast": coast})
    ends = [0.8, 0, 0, 0, 0, 0], [1.2, 0, 0, 0, 0, 0]
    with pytest.raises(lj.InputError, match=words):
        lj.transfer(*ends, craft, system=earth_moon, time_of_flight_days=20, coast=coast)


@slow
def test_least_fuel_matches_a_direct_method_and_is_saved_and_loaded(best, tmp_path):
    """A direct method on 400 steps needs 21.1137 kg."""
    assert best.fuel_kg == approx(21.1137, rel=1e-4) and not faults(best)
    best.save(tmp_path)
    record = json.loads((tmp_path / "result.json").read_text())
    assert record["format"] == 3 and not verify_flight.faults(tmp_path)
    for key in ("fuel_kg", "delta_v_m_s"):
        assert sum(burn[key] for burn in record["burn_table"]) == approx(record[key])
    assert record["residuals"]["hamiltonian_drift"] < 1e-9
    again = lj.load(tmp_path)
    assert again.coast == COAST
    assert lj.refine(again, time_of_flight_days=20).fuel_kg == approx(best.fuel_kg, rel=1e-9)


@slow
def test_refine_removes_and_adds_coasts(best):
    free = lj.refine(best, coast={})
    assert free.fuel_kg == approx(18.569, abs=1e-3) and free.coast == {} and not faults(free)
    assert lj.refine(free, coast=COAST).fuel_kg == approx(best.fuel_kg, rel=1e-8)
    weekly = lj.refine(free, coast={"every_days": 3, "for_days": 0.3})
    assert weekly.fuel_kg > free.fuel_kg and not faults(weekly)


@slow
def test_a_duty_cycle_is_a_weaker_engine(best):
    old = best.spacecraft
    craft = lj.Spacecraft(old.mass_kg, old.thrust_n / 0.8, old.isp_s, old.g0, duty_cycle=0.8)
    same = lj.refine(best, spacecraft=craft)
    assert same.fuel_kg == approx(best.fuel_kg, rel=1e-9) and not faults(same)
    thrust = same.sample(same.burns[0].mean()).thrust_n
    assert np.linalg.norm(thrust) == approx(old.thrust_n)


@slow
def test_derivatives_and_lanes_follow_the_edges(best):
    def fuel(x):
        coast = {"first_days": x[0], "between_days": [[6, x[0] + 7.5]], "last_days": 1}
        return lj.refine(best, coast=coast, time_of_flight_days=x[1]).fuel_kg

    at = np.array([0.5, 20.0])
    slopes = [central_difference(lambda h, e=e: fuel(at + h * e), 0, 2e-3) for e in np.eye(2)]
    assert jax.jit(jax.grad(fuel))(at) == approx(slopes, rel=1e-6) and abs(slopes[0]) > 0.01
    per_cost = best.fuel_kg / best.cost / best.system.time_days
    assert -best.hamiltonian * per_cost == approx(slopes[1], rel=1e-6)
    lanes = np.array([[0.3, 20.0], [0.7, 19.5], [-1.0, 20.0]])
    found = jax.vmap(fuel)(lanes)
    assert found[:2] == approx([*map(fuel, lanes[:2])], rel=1e-8) and np.isnan(found[2])


@slow
def test_the_traced_loop_of_a_gpu_adds_the_edges_of_new_coasts(best, monkeypatch):
    coast = COAST | {"every_days": 9, "for_days": 0.2}
    expected = lj.refine(best, coast=coast).fuel_kg
    monkeypatch.setattr("lyapjax.compiling.opaque.platform", lambda: "gpu")
    found = jax.jit(lambda days: lj.refine(best, coast=coast | {"for_days": days}))(0.2)
    assert found.fuel_kg == approx(expected, rel=1e-9) and not faults(found)


@slow
@pytest.mark.parametrize("objective", ["energy", "time"])
def test_the_other_objectives(objective):
    found = lj.run(HALO, changes={"coast": COAST, "objective": objective, "effort": 0.5})
    days = np.array([0.25, 7, found.time_of_flight_days - 0.9, 3])
    throttles = found.sample(days / found.system.time_days).throttle
    assert not faults(found) and not throttles[:3].any() and throttles[3] > 0


@slow
def test_a_front_and_a_sweep(best, tmp_path):
    front = lj.run(
        HALO, changes={"coast": COAST, "time_of_flight_days": [14.2, 14.8], "effort": 0.5}
    ).front
    assert len(front) > 1 and not any(map(faults, front))
    changes = {"coast": COAST, "effort": 0.5, "sweep": {"coast.first_days": [0, 0.5, 0.7]}}
    swept = lj.sweep(HALO, tmp_path, changes=changes)
    assert swept.table["fuel_kg"][1] == approx(best.fuel_kg, rel=1e-8)
    assert (np.diff(swept.table["fuel_kg"]) > 0).all() and not faults(swept.transfer(0))


@slow
def test_a_flight_that_its_coasts_make_too_short_is_told_so():
    with pytest.raises(lj.SolveError, match="too short, as the forced coasts take 17 of its days"):
        lj.run(HALO, changes={"coast": {"between_days": [2, 19]}, "effort": 0.5})


@pytest.mark.slow
def test_replans_and_dispersed_samples_keep_the_coasts_that_are_left(best):
    unit, days = best.system.time_days, float(best.time_of_flight_days)
    spans = merged_spans(best.coast, days)
    for day in (spans[1].mean(), spans[1, 1], days - 0.1):
        rest, at = lj.replan(best, at_days=day), best.sample(day / unit)
        assert rest.sample(rest.time_of_flight).mass_kg == approx(1000 - best.fuel_kg, abs=1e-8)
        left = spans[spans[:, 1] > day + 1e-9].clip(day) - day
        assert merged_spans(rest.coast, days - day).ravel() == approx(left.ravel(), abs=1e-9)
        assert rest.spacecraft.mass_kg == at.mass_kg
    errors = {"thrust_percent": 1, "pointing_deg": 0.5}
    flight = lj.dispersions(best, every_days=3, samples=1, errors=errors).flight(0)
    is_barred = (
        np.searchsorted((spans + np.array([[1e-6, -1e-6]])).ravel(), flight["time_s"] / 86400) % 2
        == 1
    )
    assert is_barred.any() and not flight["fx_n"][is_barred].any()


def test_an_array_is_no_coast(earth_moon, craft):
    ends, keys = ([0.8, 0, 0, 0, 0.2, 0], [1.2, 0, 0, 0, -0.2, 0]), {"time_of_flight": 3}
    with pytest.raises(lj.InputError, match="coast: must hold keys"):
        lj.transfer(*ends, craft, system=earth_moon, coast=np.array([1.0, 2.0]), **keys)
