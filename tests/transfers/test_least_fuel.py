"""Least fuel, moved: burns appear, merge and vanish on the way."""

import pytest

import lyapjax as lj
from tests.helpers import approx, faults

HALO_MISSION = {
    "system": "earth-moon",
    "spacecraft": {"mass_kg": 1000, "thrust_n": 0.5, "isp_s": 2000},
    "departure": {"family": "halo", "point": "L1", "branch": "north", "z_amplitude_km": 20000},
    "arrival": {"family": "halo", "point": "L2", "branch": "north", "z_amplitude_km": 25000},
    "objective": "fuel",
    "time_of_flight_days": 25,
}


@pytest.fixture(scope="module")
def best():
    return lj.run(HALO_MISSION)


@pytest.mark.parametrize("days", [16, 18, 20, 26, 27, 30, 35])
def test_refine_to_another_day(best, days):
    moved = lj.refine(best, time_of_flight_days=days)
    assert moved.converged and not faults(moved)
    if days == 26:
        assert moved.fuel_kg == approx(1.55701, abs=1e-5)
