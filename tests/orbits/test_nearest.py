"""The periodic orbit nearest to a rough state."""

from itertools import islice

import numpy as np
import pytest

import lyapjax as lj
from lyapjax.files.mission import read_mission
from lyapjax.files.solving import request_of
from tests.helpers import CONFIGS, approx, scipy_flow, scipy_state

pytestmark = pytest.mark.slow

NRHO = [1.019659, 0, -0.180416, 0, -0.098051, 0]
FAMILIES = [
    *((name, point, None) for name in ("lyapunov", "vertical", "axial") for point in (1, 2, 3)),
    *(("halo", point, "north") for point in (1, 2, 3)),
    *((name, 4, None) for name in ("vertical", "axial", "short", "longp")),
    *((name, None, "south") for name in ("butterfly", "dragonfly")),
    *((name, None, None) for name in ("dro", "dpo")),
    *(("lpo", None, branch) for branch in ("east", "west")),
    *(("resonant", None, branch) for branch in ("2:1", "3:1", "1:2")),
]


def test_correct_orbit_from_a_rough_state_at_any_phase(halos):
    halo = halos[1]
    found = lj.correct_orbit(halo.system, np.round(halo.at(0.3), 3), 3.4)
    assert found.jacobi == approx(halo.jacobi, abs=1e-3)
    np.testing.assert_allclose(
        scipy_state(halo.system.mu, found.state, found.period), found.state, atol=1e-9
    )
    exact = lj.correct_orbit(halo.system, halo.at(0.3), halo.period)
    np.testing.assert_allclose(exact.state, halo.at(0.3), atol=1e-11)


def test_correct_orbit_with_no_symmetry(earth_moon):
    rough = [0.4978, 0.866, 0, 0.013, -0.009, 0]  # A short-period orbit of L4.
    found = lj.correct_orbit(earth_moon, rough, 6.6)
    path = scipy_flow(earth_moon.mu, found.state, found.period).y
    np.testing.assert_allclose(path[:, -1], found.state, atol=1e-10)
    assert path[1].min() > 0.8 and np.ptp(path[0]) > 0.01


def test_correct_orbit_can_fail(earth_moon):
    with pytest.raises(lj.SolveError, match="no periodic orbit"):
        lj.correct_orbit(earth_moon, [0.5, 0.5, 0.3, 1, 1, 1], 0.3)


@pytest.mark.parametrize("is_auto", [False, True])
def test_disturbed_orbits_of_every_family_come_back(earth_moon, caplog, is_auto):
    random, hits = np.random.default_rng(0), []
    for name, point, branch in FAMILIES:
        members = lj.family(earth_moon, name, point=point, branch=branch)[3:]
        drawn = (members[k] for k in random.permutation(len(members)))
        for orbit in islice((one for one in drawn if not one.inside_body), 4 if is_auto else 12):
            phase = random.choice([0, 0.5, random.random()])
            state = np.round(np.asarray(orbit.at(phase)), random.integers(4, 7))
            period = "auto" if is_auto else float(orbit.period) * random.uniform(0.97, 1.03)
            caplog.clear()
            found = lj.correct_orbit(earth_moon, state, period)
            assert caplog.text or np.linalg.norm(found.state[:3] - state[:3]) < 5e-4
            phases = np.linspace(0, 1, 9)
            own, true = found.at(phases)[:, :3], orbit.at(phase + phases)[:, :3]
            is_beside = np.abs(own - true).max() < 0.05 * np.ptp(true, axis=0).max()
            hits.append(is_beside and abs(found.period / orbit.period - 1) < 0.02)
    assert np.mean(hits) >= 0.99


@pytest.mark.parametrize("period", [*np.linspace(1.436, 1.524, 9), 1.47, "auto"])
def test_the_period_given_does_not_choose_the_orbit(earth_moon, caplog, period):
    found = lj.correct_orbit(earth_moon, NRHO, period)
    assert found.period == approx(1.4799, abs=1e-4) and not caplog.text


@pytest.mark.parametrize("period", [5.87393671074867, 5.8739367107, 5.873937, 5.9, "auto"])
def test_a_periodic_state_of_twelve_loops_stays(period):
    state = [1.02852429836771, 0, 0.043506314422679, 0, 0.306929500643255, 0]
    found = lj.correct_orbit(lj.System(0.0121505856, 384400, 375190), state, period)
    assert found.state == approx(state, abs=1e-7) and found.period == approx(5.8739367, abs=1e-6)


def test_a_far_orbit_says_how_far(earth_moon, caplog):
    state = np.array(NRHO) + np.array([0, 0, 0, 0, 0.02, 0])
    found = lj.correct_orbit(earth_moon, state, 1.47)
    km = np.linalg.norm(found.state[:3] - state[:3]) * earth_moon.length_km
    assert f"is {km:.5g} km and" in caplog.text


def test_another_period_is_told(earth_moon, caplog):
    assert lj.correct_orbit(earth_moon, NRHO, 1.65).period == approx(1.4799, abs=1e-4)
    assert "not 1.65" in caplog.text


@pytest.mark.parametrize("keys", [{"period": "Auto"}, {"period_days": 6.5}, {"period": "1.47"}])
def test_a_missions_state_takes_any_form_of_period(keys):
    mission = read_mission(
        CONFIGS / "gateway-to-l1-halo.yaml", {"departure": {"state": NRHO} | keys}
    )
    assert request_of(mission).departure.orbit.period == approx(1.4799, abs=1e-4)


def test_a_tiny_mass_ratio_gives_hills_orbit_or_is_named():
    def in_hills_units(mu):
        halo = lj.orbit(lj.System(mu, 1, 1), "halo", point=2, branch="north", period=3)
        return (halo.state - np.eye(6)[0]) / mu ** (1 / 3)

    assert in_hills_units(2.3e-19) == approx(in_hills_units(1e-15), abs=1e-4)
    with pytest.raises(lj.InputError, match=r"system\.mu: .* at least 1e-15"):
        in_hills_units(1e-45)
