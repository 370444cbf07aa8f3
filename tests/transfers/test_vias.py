"""Rendezvous with an object on an orbit, and missions with vias, verified by SciPy."""

import json

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify_flight, verify_mission
from lyapjax.files.mission import read_mission
from tests.helpers import CONFIGS, DATA, approx, central_difference, mission_faults, scipy_state

TUG = CONFIGS / "tug-via-dro.yaml"
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def orbits(earth_moon):
    sizes = ("L1", 3.15), ("L2", 3.14), ("L1", 3.12)
    return [lj.orbit(earth_moon, "lyapunov", point=point, jacobi=size) for point, size in sizes]


@pytest.fixture(scope="module")
def engine():
    return lj.Spacecraft(1000, 1.0, 2000)


@pytest.fixture(scope="module")
def tour(orbits, engine):
    """The wait is three revolutions of an orbit that magnifies errors 1000-fold in each."""
    via = [lj.Via(orbits[1], wait_days=(45, 50))]
    return lj.transfer(
        *orbits[::2], engine, via=via, objective="fuel", time_of_flight_days=65, effort=0.5
    )


def test_an_object_coasts_on_its_orbit(earth_moon):
    orbit = lj.orbit(earth_moon, "nrho", point="L2", branch="south", resonance="9:2")
    end = lj.Rendezvous(orbit, phase=0.25)
    for time in (0.0, 0.25 * orbit.period, 1.9):  # The second is at the perilune.
        expected = scipy_state(earth_moon.mu, orbit.state, 0.25 * orbit.period + time)
        assert end.state(float(time), np.zeros(0)) == approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"via.0.wait_days": 60}, "via: has waits of 60 days in all, but the flight has 60"),
        ({"via.0.wait_days": [20, 10]}, "via.0.wait_days: is a range given backward"),
        ({"via.0.wait_days": -1}, "via.0.wait_days: must be 0"),
        ({"via.0.family": "halo"}, "via.0.point"),
        ({"via.0.wait": 3}, "did you mean 'wait_days'"),
        ({"via.1.wait_days": 3}, "cannot be set"),
        (
            {"model": {"kind": "ephemeris", "epoch": "2028-01-01"}},
            "departure.phase: has no meaning on a date",
        ),
        (
            {"departure": {"about": "moon", "periapsis_km": 3000, "apoapsis_km": 3000, "phase": 0}},
            "phase: does not go with",
        ),
    ],
)
def test_bad_missions_name_their_cause(changes, words):
    with pytest.raises(lj.InputError, match=words):
        read_mission(TUG, changes)


def test_bad_calls_name_their_cause(orbits, engine):
    with pytest.raises(lj.InputError, match="via: has waits of 30 days"):
        lj.transfer(*orbits[::2], engine, via=[lj.Via(orbits[1], 30)], time_of_flight_days=20)
    with pytest.raises(lj.InputError, match="via: must be a list"):
        lj.transfer(*orbits[::2], engine, via=orbits[1], time_of_flight_days=20)


@slow
def test_a_mission_with_a_via_is_flown_saved_and_opened(tour, tmp_path):
    tour.save(tmp_path)
    record = json.loads((tmp_path / "result.json").read_text())
    assert not verify_mission.faults(record) and not verify_flight.faults(tmp_path)
    (via,), legs = record["via"], record["legs"]
    assert via["departure_days"] - via["arrival_days"] == approx(45)
    assert sum(leg["fuel_kg"] for leg in legs) == approx(record["fuel_kg"], rel=1e-12)
    assert sum(leg["delta_v_m_s"] for leg in legs) == approx(record["delta_v_m_s"], rel=1e-12)
    seconds = verify_flight.read(tmp_path)[1][:, 0]
    assert all(
        abs(seconds - 86400 * via[key]).min() < 1e-3 for key in ("arrival_days", "departure_days")
    )
    assert "Leave via 0" in (tmp_path / "report.html").read_text("utf-8")
    assert lj.refine(lj.load(tmp_path)).fuel_kg == approx(tour.fuel_kg, rel=1e-9)


@slow
def test_the_verifier_sees_a_via_at_the_wrong_phase(tour):
    from lyapjax.files.results import result_record

    record = result_record(tour)
    left = np.argmin(
        abs(np.array(record["nodes"]["t"]) * tour.system.time_days - tour.via[0].departure_days)
    )
    record["nodes"]["y"][left][10] += 1e-3 * np.abs(record["nodes"]["y"])[:, 7:].max()
    assert any("via.0 phase" in line for line in verify_mission.faults(record))


@slow
def test_the_whole_costs_no_more_than_its_legs_one_by_one(tour, orbits, engine):
    options = {"objective": "fuel", "time_of_flight_days": 10, "effort": 0.5}
    first = lj.transfer(*orbits[:2], engine, **options)
    # Three revolutions of this orbit would be lost to rounding, so the state is read off it.
    phases = np.linspace(0, 1, 200_001)
    reached = phases[
        np.linalg.norm(
            orbits[1].at(phases) - first.sample(first.time_of_flight).state[None], axis=1
        ).argmin()
    ]
    state = orbits[1].at(reached + 45 / orbits[1].period_days)
    second = lj.transfer(
        state, orbits[2], lj.Spacecraft(1000 - float(first.fuel_kg), 1.0, 2000), **options
    )
    assert tour.fuel_kg < first.fuel_kg + second.fuel_kg


@slow
def test_derivatives_in_the_wait_and_the_time(tour, orbits):
    def fuel(days):
        return lj.refine(
            tour, via=[lj.Via(orbits[1], days[0])], time_of_flight_days=days[1]
        ).fuel_kg

    days = np.array([45.0, 65.0])
    expected = [central_difference(lambda h, e=e: fuel(days + h * e), 0.0, 1e-3) for e in np.eye(2)]
    assert jax.jit(jax.grad(fuel))(days) == approx(expected, rel=1e-5, abs=1e-9)
    (wait,) = tour.free_parameters
    to_kg = tour.fuel_kg / tour.cost
    assert wait.status == "lower bound" and wait.slope * to_kg == approx(
        expected[0], rel=1e-4, abs=1e-8
    )


@slow
def test_a_wait_grows_from_zero_with_the_slope_that_is_reported(orbits, engine):
    via = [lj.Via(orbits[1], wait_days=(0, 5))]
    best = lj.transfer(*orbits[::2], engine, via=via, time_of_flight_days=20, effort=0.5)
    (wait,), days = best.free_parameters, 1e-3
    longer = lj.refine(best, via=[lj.Via(orbits[1], days)])
    assert wait.slope > 0 and wait.slope == approx((longer.cost - best.cost) / days, rel=0.01)
    assert not mission_faults(lj.refine(best, via=[lj.Via(orbits[1], 1.0)]))
    cost = jax.jit(lambda days: lj.refine(best, via=[lj.Via(orbits[1], days)]).cost)
    assert cost(days) == approx(longer.cost, rel=1e-9)
    assert "callback" not in jax.export.export(cost, platforms=["cuda"])(days).mlir_module()


@slow
def test_a_batch_of_missions_with_a_via(tour):
    batch = jax.vmap(lambda days: lj.refine(tour, time_of_flight_days=days))(np.array([64.0, 66.0]))
    assert batch.converged.all() and batch.fuel_kg[0] >= batch.fuel_kg[1]
    assert batch.via[0].arrival_days.shape == (2,) and not mission_faults(batch[0])


@slow
def test_a_stored_result_with_a_via_opens_whole():
    stored = json.loads((DATA / "result-via.json").read_text())
    loaded = lj.load(DATA / "result-via.json")
    assert loaded.fuel_kg == approx(stored["fuel_kg"], rel=1e-13)
    assert loaded.via[0].departure_days == approx(stored["via"][0]["departure_days"])
    assert lj.refine(loaded).fuel_kg == approx(stored["fuel_kg"], rel=1e-9)


@slow
def test_impulses_between_two_objects_by_way_of_a_low_orbit(tmp_path):
    low = {"about": "moon", "periapsis_km": 2000, "apoapsis_km": 2000, "inclination_deg": 90}
    changes = {
        "spacecraft.thrust_n": "impulsive",
        "spacecraft.isp_s": 320,
        "via": [low | {"wait_days": 0.2}],
        "time_of_flight_days": 6.5,
    }
    best = lj.run(TUG, tmp_path, changes=changes | {"effort": 0.5})
    assert not mission_faults(best) and not verify_flight.faults(tmp_path)
    # Down and up each cost about 650 m/s, which is the escape speed less the circular one.
    assert 1200 < best.delta_v_m_s < 1600
    assert lj.refine(lj.load(tmp_path)).delta_v_m_s == approx(best.delta_v_m_s, rel=1e-9)


@slow
def test_a_replanned_tour_keeps_the_vias_that_are_left(tour):
    unit, arrival_days = tour.system.time_days, float(tour.via[0].arrival_days)
    for days, count in ((arrival_days / 2, 1), (float(tour.via[0].departure_days) + 1, 0)):
        rest, at = lj.replan(tour, at_days=days), tour.sample(days / unit)
        assert rest.fuel_kg == approx(tour.fuel_kg - 1000 + at.mass_kg, abs=1e-8)
        assert [x.arrival_days + days for x in rest.via] == approx([arrival_days] * count, abs=1e-5)
