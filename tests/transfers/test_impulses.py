"""Impulsive transfers: closed forms of two bodies, Lawden's conditions, and their files."""

import json

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import lyapjax as lj
from benchmarks import verify_flight, verify_mission
from lyapjax.files.mission import read_mission
from tests.helpers import CONFIGS, DATA, approx, central_difference, mission_faults

LUNAR = CONFIGS / "impulsive-lunar.yaml"
HALO = CONFIGS / "fuel-halo-20-days.yaml"
CHEMICAL = lj.Spacecraft(1000, "impulsive", 320)
GM, LOW, HIGH = 398600.0, 6778.0, 42164.0
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def earth():
    """The Earth, with a Moon of next to no mass."""
    return lj.System(1e-13, 384400, (384400**3 / GM) ** 0.5, primary_radius_km=6378)


def circle(system, km, inclination=0):
    apses = {"periapsis_km": km, "apoapsis_km": km}
    return lj.Keplerian(system, about="primary", **apses, inclination_deg=inclination)


def speed(km, other_apse_km):
    return 1e3 * np.sqrt(2 * GM * other_apse_km / km / (km + other_apse_km))


def half_period_days(first_km, second_km):
    return np.pi * np.sqrt(((first_km + second_km) / 2) ** 3 / GM) / 86400


def sizes(transfer):
    return np.linalg.norm(transfer.impulses.delta_v_m_s, axis=-1)


@pytest.fixture(scope="module")
def lunar(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lunar")
    return lj.run(LUNAR, folder, changes={"effort": 0.5}), folder


@pytest.fixture(scope="module")
def halo():
    return lj.run(HALO, changes={"spacecraft.thrust_n": "impulsive", "effort": 0.5})


@slow
@pytest.mark.parametrize("spare", [1.0, 1.3])
def test_hohmanns_transfer(earth, spare):
    days = spare * half_period_days(LOW, HIGH)
    best = lj.transfer(
        circle(earth, LOW), circle(earth, HIGH), CHEMICAL, time_of_flight_days=days, effort=0.3
    )
    expected = speed(LOW, HIGH) - speed(LOW, LOW), speed(HIGH, HIGH) - speed(HIGH, LOW)
    assert best.delta_v_m_s == approx(sum(expected), rel=1e-9)
    assert sizes(best)[-1] == approx(expected[1], rel=1e-6)
    assert best.fuel_kg == approx(1000 * -np.expm1(-sum(expected) / 320 / 9.80665), rel=1e-9)


@slow
def test_the_bi_elliptic_transfer(earth):
    outer, far = 20 * LOW, 60 * LOW
    days = half_period_days(LOW, far) + half_period_days(outer, far)
    best = lj.transfer(
        circle(earth, LOW), circle(earth, outer), CHEMICAL, time_of_flight_days=days, effort=0.5
    )
    ellipses = (
        speed(LOW, far) - speed(LOW, LOW),
        speed(far, outer) - speed(far, LOW),
        speed(outer, far) - speed(outer, outer),
    )
    hohmann = speed(LOW, outer) - speed(LOW, LOW) + speed(outer, outer) - speed(outer, LOW)
    # In a given time, the best flight goes a little higher and cuts its last half turn short.
    assert sum(ellipses) * (1 - 5e-4) < best.delta_v_m_s <= sum(ellipses) < 0.995 * hohmann
    assert sizes(best) == approx(ellipses, abs=15) and not mission_faults(best)


@slow
def test_a_change_of_plane_is_split_between_the_two_impulses(earth):
    def total(first):
        turns = first, np.radians(28.5) - first
        pairs = (speed(LOW, LOW), speed(LOW, HIGH)), (speed(HIGH, LOW), speed(HIGH, HIGH))
        return sum(
            np.sqrt(a * a + b * b - 2 * a * b * np.cos(x))
            for (a, b), x in zip(pairs, turns, strict=True)
        )

    days, ends = half_period_days(LOW, HIGH), (circle(earth, LOW, 28.5), circle(earth, HIGH))
    best = lj.transfer(*ends, CHEMICAL, time_of_flight_days=days, effort=0.3)
    expected = minimize_scalar(total, bounds=(0, 0.2), options={"xatol": 1e-9}).fun
    assert best.delta_v_m_s == approx(expected, rel=1e-9) and len(sizes(best)) == 2


@slow
def test_a_lunar_transfer_meets_lawdens_conditions_and_can_be_flown(lunar):
    best, folder = lunar
    record = json.loads((folder / "result.json").read_text())
    assert not verify_mission.faults(record) and not verify_flight.faults(folder)
    assert len(record["impulses"]) == 2 and record["format"] == 3
    assert [(x.key, x.status) for x in best.free_parameters] == [
        ("time_of_flight_days", "zero slope")
    ]
    assert np.all(np.diff(best.front.table()["delta_v_m_s"]) < 0) and len(best.front) > 5
    assert (folder / "primer.png").exists() and not (folder / "switching.png").exists()
    page = (folder / "report.html").read_text("utf-8")
    assert all(word in page for word in ("Timeline", "Δv budget", "Impulse of 3"))


@slow
@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda record: np.multiply(record["nodes"]["y"], [1] * 7 + [1.01] * 7), "primer"),
        (lambda record: np.add(record["nodes"]["y"], 1e-4 * np.eye(14)[8]), "costate jumps"),
    ],
)
def test_the_verifier_sees_a_wrong_primer(lunar, spoil, fault):
    record = json.loads((lunar[1] / "result.json").read_text())
    record["nodes"]["y"] = spoil(record)
    assert any(fault in line for line in verify_mission.faults(record))


@slow
def test_the_verifier_sees_a_time_that_is_not_the_best(lunar):
    record = json.loads((lunar[1] / "front-02.json").read_text())
    claim = {"key": "time_of_flight_days", "bounds": [4, 5], "status": "zero slope"}
    record["free_parameters"] = [claim | {"value": record["time_of_flight_days"]}]
    assert [line.split()[0] for line in verify_mission.faults(record)] == ["time_of_flight_days"]


@slow
def test_the_first_and_the_last_sample_are_on_the_ends(lunar):
    best = lunar[0]
    at, system = best.sample([0, best.time_of_flight]), best.system
    apart = np.asarray(at.state[:, :3]) - [[-system.mu, 0, 0], [1 - system.mu, 0, 0]]
    inertial = np.asarray(at.state[:, 3:]) + np.cross([[0, 0, 1]], apart)
    circular = np.sqrt(np.array([1 - system.mu, system.mu]) / np.linalg.norm(apart, axis=1))
    assert np.linalg.norm(inertial, axis=1) == approx(circular, rel=1e-9)
    assert at.mass_kg == approx([1000, 1000 - best.fuel_kg]) and at.switching == approx([1, 1])


@slow
def test_a_stored_result_with_impulses_opens_and_is_refined():
    stored = json.loads((DATA / "result-impulses.json").read_text())
    loaded = lj.load(DATA / "result-impulses.json")
    assert sizes(loaded).sum() == approx(stored["delta_v_m_s"], rel=1e-12)
    assert loaded.free_parameters[0].value == approx(stored["time_of_flight_days"])
    longer = lj.refine(loaded, time_of_flight_days=4.9)
    assert longer.delta_v_m_s > loaded.delta_v_m_s and not mission_faults(longer)


@slow
def test_least_fuel_falls_to_the_impulses_as_the_thrust_grows(halo, solved):
    assert not mission_faults(halo)
    finite, excess = solved("fuel-halo-20-days"), []
    for thrust in (2, 10, 100):
        craft = lj.Spacecraft(
            finite.spacecraft.mass_kg, thrust, finite.spacecraft.isp_s, finite.spacecraft.g0
        )
        finite = lj.refine(finite, spacecraft=craft)
        excess.append(float(finite.delta_v_m_s / halo.delta_v_m_s - 1))
    assert excess[0] > excess[1] > excess[2] > 0 and excess[2] < 1e-3


@slow
def test_derivatives_in_the_time_and_the_isp(halo):
    def fuel(x):
        craft = lj.Spacecraft(1500, "impulsive", 300 * x[1])
        return lj.refine(halo, time_of_flight_days=20 * x[0], spacecraft=craft).fuel_kg

    expected = [central_difference(lambda h, e=e: fuel(1 + h * e), 0.0, 1e-4) for e in np.eye(2)]
    assert jax.jit(jax.grad(fuel))(np.ones(2)) == approx(expected, rel=1e-6)


@slow
def test_a_batch_has_the_impulses_of_plain_calls(halo):
    days = np.array([17.0, 20.0, 23.0])
    batch = jax.vmap(lambda days: lj.refine(halo, time_of_flight_days=days))(days)
    plain = [lj.refine(halo, time_of_flight_days=own) for own in days]
    assert batch.delta_v_m_s == approx([one.delta_v_m_s for one in plain], rel=1e-9)
    assert np.nansum(sizes(batch), axis=1) == approx(batch.delta_v_m_s, rel=1e-9)
    assert not any(map(mission_faults, plain))


@slow
def test_impulses_keep_out_of_forced_coasts_and_above_a_limit(halo, tmp_path):
    day = float(halo.impulses.t[1] * halo.system.time_days)
    coast = {"first_days": 1, "between_days": [[day - 0.3, day + 0.5]], "last_days": 1}
    changes = {"spacecraft.thrust_n": "impulsive", "effort": 0.5, "coast": coast}
    best = lj.run(HALO, tmp_path, changes=changes | {"least_altitude_km": {"secondary": 25000}})
    assert not mission_faults(best) and not verify_flight.faults(tmp_path)
    assert best.delta_v_m_s > halo.delta_v_m_s
    assert lj.refine(lj.load(tmp_path)).delta_v_m_s == approx(best.delta_v_m_s, rel=1e-9)
    moved = lj.refine(halo, coast=coast)
    assert moved.delta_v_m_s > halo.delta_v_m_s and not mission_faults(moved)


@slow
def test_a_sweep_of_impulsive_transfers(halo, tmp_path):
    changes = {
        "spacecraft.thrust_n": "impulsive",
        "effort": 0.5,
        "sweep": {"time_of_flight_days": [19, 20, 21]},
    }
    table = lj.sweep(HALO, tmp_path, changes=changes).table
    expected = [lj.refine(halo, time_of_flight_days=days).delta_v_m_s for days in (19, 20, 21)]
    assert np.asarray(table["delta_v_m_s"]) == approx(expected, rel=1e-7)


@slow
def test_what_impulses_cannot_do_is_refused(halo):
    with pytest.raises(lj.InputError, match="between impulses and a finite thrust"):
        lj.refine(halo, spacecraft=lj.Spacecraft(1500, 1.0, 2000))
    with pytest.raises(lj.InputError, match="impulses have none"):
        lj.refine(halo, smoothing=0.1)
    with pytest.raises(lj.InputError, match="stm is for one leg of finite thrust"):
        halo.stm(0.1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"objective": "time"}, "objective: cannot be time with impulses"),
        ({"objective": "energy"}, "objective: cannot be energy with impulses"),
        ({"spacecraft.thrust_n": "impulse"}, "thrust_n: must be a number, or 'impulsive'"),
        ({"spacecraft.thrust_in_shadow": False}, "thrust_in_shadow: is for an electric engine"),
        ({"route": {"side": "-y"}}, "route: is for one low-thrust leg"),
    ],
)
def test_bad_missions_name_their_cause(changes, words):
    with pytest.raises(lj.InputError, match=words):
        read_mission(LUNAR, changes)


def test_the_objective_of_impulses_is_fuel(earth):
    assert read_mission(LUNAR, {"spacecraft.thrust_n": "Impulsive"}).keys.objective == "fuel"
    with pytest.raises(lj.InputError, match="cannot be time with impulses"):
        lj.transfer(circle(earth, LOW), circle(earth, HIGH), CHEMICAL, objective="time")


@slow
def test_impulses_are_replanned_dispersed_and_missed(halo):
    unit, (times, _) = halo.system.time_days, halo.impulses
    for time in (0.0, times[:2].mean()):
        left = sizes(halo)[times >= time].sum()
        assert lj.replan(halo, at_days=time * unit).delta_v_m_s == approx(left, rel=1e-8)
    table = lj.dispersions(halo, every_days=4, samples=1).table
    assert table["delta_v_m_s"][0] == approx(halo.delta_v_m_s, rel=1e-7)
    found = lj.dispersions(halo, every_days=4, samples=16, errors={"thrust_percent": 1})
    assert found.table["converged"].all()
    assert 0.003 < found.table["delta_v_m_s"].std() / halo.delta_v_m_s < 0.02
    keys = {"outage_days": 0.01 + times[0] * unit, "every_days": 100}
    assert 0 < lj.missed_thrust(halo, **keys).table["extra_fuel_kg"][0] < 0.02 * halo.fuel_kg
