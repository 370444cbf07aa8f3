"""The front of cost against time, and sweeps that start from it."""

import csv

import numpy as np
import pytest

import lyapjax as lj
from tests.helpers import approx, faults

pytestmark = pytest.mark.slow

MISSION = {
    "system": "earth-moon",
    "spacecraft": {"mass_kg": 1000, "thrust_n": 0.3, "isp_s": 3000},
    "departure": {"family": "lyapunov", "point": "L1", "jacobi": 3.15},
    "arrival": {"family": "lyapunov", "point": "L2", "jacobi": 3.1},
    "effort": 0.5,
}


@pytest.fixture(scope="module")
def arguments(earth_moon):
    ends = (lj.orbit(earth_moon, **MISSION[key]) for key in ("departure", "arrival"))
    return *ends, lj.Spacecraft(**MISSION["spacecraft"])


@pytest.fixture(scope="module")
def front(arguments):
    return lj.front(*arguments, objective="fuel", time_of_flight_days=(15, 30), effort=0.5)


def test_each_point_is_solved_and_beats_the_shorter_ones(front, arguments):
    table = front.table()
    assert (np.diff(table["days"]) > 0).all() and (np.diff(table["fuel_kg"]) < 0).all()
    assert table["days"][0] == approx(15) and np.diff(table["days"]).max() < 2
    assert not any(map(faults, front[::5]))
    single = lj.transfer(*arguments, objective="fuel", time_of_flight_days=24, effort=0.5)
    assert table["fuel_kg"][table["days"] < 24.001][-1] <= single.fuel_kg * (1 + 1e-8)


def test_a_saved_front_loads_whole_and_leaves_with_its_result(front, tmp_path):
    front.save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "front.csv").read_text().splitlines()))
    assert [float(row["fuel_kg"]) for row in rows] == [one.fuel_kg for one in front]
    assert [one.cost for one in lj.load(tmp_path).front] == [one.cost for one in front]
    assert lj.refine(lj.load(tmp_path / rows[2]["file"])).cost == approx(front[2].cost, rel=1e-9)
    assert (tmp_path / "front.png").exists() and "Front" in (tmp_path / "report.html").read_text()
    front[0].save(tmp_path)
    assert not list(tmp_path.glob("front*"))


def test_between_fixed_states_the_best_time_is_found(earth_moon, arguments):
    """Only a coast is free, and it takes 4 days."""
    start = np.asarray(arguments[0].state)
    end = np.asarray(lj.propagate(earth_moon, start, 4 / earth_moon.time_days).state) + 1e-5
    keys = {"system": earth_moon, "time_of_flight_days": (3.1, 5.3), "effort": 0.5}
    best = lj.transfer(start, end, arguments[2], **keys)
    assert best.time_of_flight_days == approx(4, abs=0.01) and abs(best.hamiltonian) < 1e-9


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_of_flight_days": 20}, "shortest and the longest"),
        ({"time_of_flight_days": (30, 20)}, "time_of_flight_days"),
        ({"time_of_flight_days": (10, 20, 30)}, "time_of_flight_days"),
        ({"time_of_flight_days": (20, 30), "objective": "time"}, "energy or fuel"),
        ({"time_of_flight_days": (20, 30), "effort": 0}, "effort"),
    ],
)
def test_bad_arguments(arguments, keys, message):
    with pytest.raises(lj.InputError, match=message):
        lj.front(*arguments, **keys)


def test_a_sweep_says_how_it_started(tmp_path):
    mission = MISSION | {"sweep": {"time_of_flight_days": [16, 28]}}
    searched = lj.sweep(mission | {"sweep_start": "search"}).table
    lj.sweep(mission | {"sweep_start": "front"}, tmp_path)
    stored = lj.load_sweep(tmp_path)
    assert list(searched["found_by"]) == ["search"] * 2
    assert list(stored.table["found_by"]) == ["front"] * 2
    assert stored.table["cost"] == approx(searched["cost"], rel=1e-6)
    assert stored.transfer(0).cost == approx(stored.table["cost"][0], rel=1e-9)
