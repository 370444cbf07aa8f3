"""The gains of station-keeping, a stored orbit on a date, and bad keys of an analysis."""

import numpy as np
import pytest
from scipy import linalg

import lyapjax as lj
from lyapjax.analysis.station_keeping import regulator_gains
from lyapjax.files.mission import read_mission
from lyapjax.sweeps.grid import grid_of
from tests.helpers import CONFIGS, DATA, approx


def test_the_gains_tend_to_those_of_scipys_riccati_equation():
    transition, rate = np.eye(6) + 0.3 * np.random.default_rng(0).normal(size=(6, 6)), 0.7
    b = transition[:, 3:]
    value = linalg.solve_discrete_are(transition, b, np.diag([rate**2] * 3 + [0] * 3), np.eye(3))
    expected = np.linalg.solve(np.eye(3) + b.T @ value @ b, b.T @ value @ transition)
    assert regulator_gains(np.stack([transition] * 300), rate)[0].ravel() == approx(
        expected.ravel()
    )


@pytest.mark.slow
def test_a_stored_orbit_opens():
    held = lj.load(DATA / "result-orbit.json")
    time = held.time_of_flight
    flown = lj.propagate(held.model, held.sample(0).state, time).state
    assert flown == approx(held.sample(time).state, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("gateway-year", {"time_of_flight_days": 2000}, "the limit for an orbit is five years"),
        ("gateway-year", {"time_of_flight_days": None}, "time_of_flight_days: is missing"),
        ("gateway-year", {"time_of_flight_days": [10, 20]}, "one value for an orbit"),
        ("gateway-year", {"model": None}, "orbit: needs a date"),
        ("gateway-year", {"model.delay_days": [0, 3]}, "model.delay_days: must be one number"),
        ("gateway-year", {"orbit": {"state": [0.8, 0, 0, 0, 0, 0]}}, "must be a periodic orbit"),
        ("gateway-year", {"coast.first_days": 1}, "coast: is for a transfer"),
        (
            "gateway-year",
            {"analysis.dispersions.every_days": 3},
            "needs a mission with a departure",
        ),
        ("gateway-year", {"analysis.station_keeping.every_days": 0.01}, "makes 36500 steps"),
        (
            "margins-halo",
            {"analysis.station_keeping.every_days": 3},
            "needs a mission with an orbit",
        ),
        ("margins-halo", {"analysis.dispersions.samples": 2e6}, "samples: .* from 1 to 1000000"),
        ("margins-halo", {"analysis.dispersions.errors.position_m": 1}, "mean 'position_km'"),
        (
            "margins-halo",
            {"analysis.dispersions.errors.position_km": -1},
            "errors.position_km: must",
        ),
        ("margins-halo", {"analysis.missed_thrust.outage_days": None}, "outage_days: is missing"),
        ("margins-halo", {"arrival": None}, "arrival: is missing"),
        ("margins-halo", {"sweep": {"analysis.dispersions.seed": [1, 2]}}, "does not change"),
    ],
)
def test_a_bad_mission_names_its_key(name, changes, words):
    with pytest.raises(lj.InputError, match=words):
        grid_of(read_mission(CONFIGS / f"{name}.yaml", changes))
