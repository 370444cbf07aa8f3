"""Ranges of a Keplerian end's elements, C3, the bicircular model, and its free angle."""

import json

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify, verify_flight, verify_mission
from lyapjax.files.mission import read_mission
from tests.helpers import CONFIGS, approx, central_difference, faults, mission_faults

LUNAR = CONFIGS / "impulsive-lunar.yaml"
HALO = CONFIGS / "fuel-halo-20-days.yaml"
SUN = {"sun_deg": 30.0, "sun_mass": 328900.541, "sun_distance": 388.811143, "sun_rate": 0.925195985}
slow = pytest.mark.slow


def two_body(system, state):
    """The periapsis in km, C3 in km²/s² and the inclination in degrees, about the Earth."""
    r = np.asarray(state[:3]) + np.array([system.mu, 0, 0])
    v, gm = np.asarray(state[3:]) + np.cross([0, 0, 1], r), 1 - system.mu
    pole = np.cross(r, v)
    e = np.linalg.norm(np.cross(v, pole) / gm - r / np.linalg.norm(r))
    c3 = (v @ v - 2 * gm / np.linalg.norm(r)) * (system.speed_m_s / 1e3) ** 2
    tilt = np.degrees(np.arccos(pole[2] / np.linalg.norm(pole)))
    return pole @ pole / gm / (1 + e) * system.length_km, c3, tilt


def test_any_parameters_keep_the_elements_within_their_ranges_and_reach_both_bounds(earth_moon):
    ranges = {"periapsis_km": (6600, 7000), "c3_km2_s2": (-2, 9), "inclination_deg": (20, 50)}
    end = lj.Keplerian(earth_moon, about="earth", **ranges)
    states = [
        end.state(0.0, row) for row in np.random.default_rng(0).uniform(-3, 3, (400, end.count))
    ]
    found, bounds = (
        np.array([two_body(earth_moon, x) for x in states]),
        np.array([*ranges.values()]),
    )
    assert found.min(axis=0) == approx(bounds[:, 0], rel=1e-3)
    assert found.max(axis=0) == approx(bounds[:, 1], rel=1e-3)
    assert np.linalg.norm(np.array(states)[:, :3], axis=1).max() < 4.02


@pytest.mark.parametrize(
    ("keys", "count"),
    [
        ({"apoapsis_km": 7000, "argument_deg": (0, 30)}, 2),  # The free anomaly covers it.
        ({"apoapsis_km": 7000, "argument_deg": (0, 30), "anomaly_deg": (0, 20)}, 2),
        ({"apoapsis_km": 9000, "argument_deg": (0, 30), "anomaly_deg": (0, 20)}, 3),
        ({"apoapsis_km": (9000, 9000), "node_deg": 0, "argument_deg": 0, "anomaly_deg": 0}, 0),
    ],
)
def test_angles_that_move_the_state_alike_share_one_parameter(earth_moon, keys, count):
    end = lj.Keplerian(earth_moon, about="earth", periapsis_km=7000, inclination_deg=30, **keys)
    slopes = [
        central_difference(lambda h, e=e: end.state(0.0, 0.3 + h * e), 0.0, 1e-4)
        for e in np.eye(count)
    ]
    assert end.count == count and (not count or np.linalg.matrix_rank(slopes, 1e-6) == count)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"departure.apoapsis_km": [9000, 8000]},
            r"apoapsis_km: is a range given backward; write it as \[8000, 9000\]",
        ),
        (
            {"departure.apoapsis_km": 7000, "departure.c3_km2_s2": -2},
            "c3_km2_s2: apoapsis_km gives the energy as well",
        ),
        ({"departure.apoapsis_km": None}, "apoapsis_km: is missing; add it, or c3_km2_s2"),
        ({"departure.c3_km2_s2": -80}, "c3_km2_s2: is -80, but a circle"),
        ({"departure.c3_km2_s2": 20, "departure.anomaly_deg": 170}, "between the asymptotes"),
        ({"departure.periapsis_km": [6000, 6600]}, "periapsis_km: lies inside"),
        ({"departure.inclination_deg": [0, 200]}, "must be from 0 to 180"),
        ({"departure.node_deg": [0, 1, 2]}, "must be a number, or its least and its greatest"),
        (
            {"model": {"kind": "bicircular", "sun_deg": [90, 0]}},
            "sun_deg: is a range given backward",
        ),
        ({"model": {"sun_deg": 10}}, "sun_deg: does not go with 'kind: circular'"),
        (
            {
                "model": {"kind": "bicircular"},
                "system.mu": 0.3,
                "departure.about": "primary",
                "arrival.about": "secondary",
            },
            "sun_mass: is missing",
        ),
        (
            {
                "model": {"kind": "ephemeris", "epoch": "2028-01-01", "delay_days": [0, 9]},
                "arrival_date": "2028-01-06",
            },
            "delay_days: reaches to the arrival date",
        ),
    ],
)
def test_bad_missions_name_their_cause(changes, words):
    with pytest.raises(lj.InputError, match=words):
        read_mission(LUNAR, changes)


def test_a_bicircular_coast_is_that_of_scipy(earth_moon):
    state, model = np.array([2.0, 1.0, 0.3, 1.1, -1.7, 0.1]), lj.Bicircular(earth_moon, sun_deg=30)
    rate = verify.with_sun({"model": SUN})(verify.coast_rate(float(earth_moon.mu)))
    expected = verify.integrate(rate, state, 0, 5.0).y[:, -1]
    assert lj.propagate(model, state, 5.0).state == approx(expected, abs=1e-9)
    assert abs(lj.propagate(earth_moon, state, 5.0).state - expected).max() > 0.01
    with pytest.raises(lj.InputError, match="sun_deg: is a range"):
        lj.propagate(lj.Bicircular(earth_moon, sun_deg=(0, 360)), state, 1.0)


@slow
def test_each_element_ends_with_zero_slope_or_on_a_bound(tmp_path):
    launch = {
        "about": "earth",
        "periapsis_km": [6578, 6678],
        "c3_km2_s2": [-2.4, 0.5],
        "inclination_deg": [10, 30],
        "anomaly_deg": 0,
    }
    changes = {
        "departure": launch,
        "arrival.inclination_deg": 90,
        "time_of_flight_days": 4,
        "effort": 0.5,
    }
    best = lj.run(LUNAR, tmp_path, changes=changes)
    record = json.loads((tmp_path / "result.json").read_text())
    assert not verify_mission.faults(record) and not verify_flight.faults(tmp_path)
    found = {one.key: one for one in best.free_parameters}
    assert found["departure.c3_km2_s2"].status == "zero slope"
    assert found["departure.inclination_deg"].status == "lower bound"
    values = [one.value for one in found.values()]
    assert two_body(best.system, best.sample(0.0).state) == approx(values, rel=1e-7)

    def cost(least):
        end = lj.Keplerian(best.system, **launch | {"inclination_deg": (least, 30.0)})
        return lj.refine(best, departure=end).cost

    slope = central_difference(cost, 10.0, 0.01)
    assert found["departure.inclination_deg"].slope == approx(slope, rel=1e-4) and slope > 0
    assert jax.grad(cost)(10.0) == approx(slope, rel=1e-6)
    assert lj.load(tmp_path).free_parameters[2].value == approx(10, abs=1e-7)
    assert "it is on its lower bound" in (tmp_path / "report.html").read_text("utf-8")


@slow
def test_a_low_energy_transfer_goes_out_to_the_suns_reach_on_its_best_angle(tmp_path):
    best = lj.run(CONFIGS / "ballistic-lunar.yaml", tmp_path, changes={"effort": 0.3})
    record = json.loads((tmp_path / "result.json").read_text())
    assert not verify_mission.faults(record) and not verify_flight.faults(tmp_path)
    states = best.sample(np.linspace(0, best.time_of_flight, 50)).state
    assert np.linalg.norm(states[:, :3], axis=1).max() * best.system.length_km > 1e6
    # CAPSTONE's designers give 20 to 60 m/s for such a route; a direct one needs some 400.
    assert best.delta_v_m_s < 60 and best.free_parameters[0].status == "zero slope"
    angle, loaded = record["model"]["sun_deg"], lj.load(tmp_path)
    assert 0 <= angle <= 360 and loaded.model.sun_deg == angle
    for change in (-0.5, 0.5):
        assert lj.refine(loaded, model=lj.Bicircular(best.system, angle + change)).cost > best.cost


@slow
def test_a_free_angle_of_the_sun_beats_every_fixed_one_with_low_thrust():
    changes = {"model": {"kind": "bicircular", "sun_deg": [20, 110]}, "effort": 0.5}
    best = lj.run(HALO, changes=changes)
    assert not faults(best) and not mission_faults(best)
    fixed = [lj.refine(best, model=lj.Bicircular(best.system, x)).cost for x in range(20, 111, 15)]
    assert best.cost <= min(fixed) * (1 + 1e-9) and max(fixed) > 1.001 * best.cost
