"""Orbits on a date, station-keeping, and replanning from a navigator's file."""

import json

import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify_ephemeris, verify_flight
from lyapjax.files.replans import replan_into
from lyapjax.files.results import result_record
from tests.helpers import CONFIGS, LYAPJAX, approx, execute

YEAR = CONFIGS / "gateway-year.yaml"
NAVIGATION = {"position_km": 0.33, "velocity_m_s": 0.0033}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    changes = {"model.gravity": None, "spacecraft.area_m2": None, "time_of_flight_days": 60}
    changes |= {"orbit.phase": 0.1, "analysis.station_keeping.samples": 20}
    lj.run(YEAR, place := tmp_path_factory.mktemp("orbit"), changes=changes)
    return place


@pytest.fixture(scope="module")
def held(folder):
    return lj.load(folder)


def test_an_orbit_is_a_real_coast_from_its_phase(folder, held):
    record = json.loads((folder / "result.json").read_text())
    assert not verify_flight.faults(folder) and record["fuel_kg"] == 0 and not record["warnings"]
    assert held.time_of_flight_days == approx(60) and 0.01 < held.deviation < 0.1
    assert held.sample(0).state[:3] == approx(held.orbit.at(0.1)[:3], abs=0.015)
    edges = verify_ephemeris.shadow_edges(folder)
    own = np.array([one[2:] for one in held.eclipses]) * held.system.time_s
    assert len(edges) and own.ravel() == approx(np.ravel([one[:2] for one in edges]), abs=1)
    assert {"trajectory.oem", "trajectory.bsp", "gmat/flight.script"} < record["files"].keys()
    page = (folder / "report.html").read_text("utf-8")
    assert "cost to stay" in page and "station-keeping.png" in page
    assert held.analysis["station_keeping"].table["kept"].tolist() == [True] * 20


def test_five_years_are_followed_and_more_are_refused(earth_moon):
    orbit, sky = lj.orbit(earth_moon, "dro", period_days=14), lj.Ephemeris(earth_moon, "2028-01-12")
    held = lj.reference_orbit(orbit, sky, days=1826)
    late = lj.Ephemeris(earth_moon, "2028-01-12", 1800)
    first, last = held.sample(np.array([1800, 1826]) / earth_moon.time_days).state
    assert lj.propagate(late, first, 26 / earth_moon.time_days).state == approx(last, abs=1e-8)
    assert held.deviation < 0.1
    with pytest.raises(lj.InputError, match=r"days: is 1900 days, and the limit .* five years"):
        lj.reference_orbit(orbit, sky, days=1900)
    with pytest.raises(lj.InputError, match="model: needs a date"):
        lj.reference_orbit(orbit, earth_moon, days=10)


def test_it_serves_as_an_end_as_its_own_file_does(folder, held, earth_moon):
    sky, craft = lj.Ephemeris(earth_moon, "2028-01-20"), lj.Spacecraft(1000, 1, 2000)
    file = lj.read_trajectory(folder / "trajectory.oem")
    start = held.sample(8 / earth_moon.time_days).state + np.array([1e-3, 0, 0, 0, 0, 0])
    best = lj.transfer(start, held, craft, model=sky, time_of_flight_days=5, effort=0.5)
    arrival = held.sample(13 / earth_moon.time_days).state
    assert best.sample(best.time_of_flight).state == approx(arrival, abs=1e-8)
    assert lj.refine(best, arrival=file).fuel_kg == approx(best.fuel_kg, rel=1e-3)


def test_the_cost_of_station_keeping_is_in_proportion_to_the_errors(held):
    def costs(factor, **more):
        errors = {key: factor * size for key, size in NAVIGATION.items()}
        found = lj.station_keeping(held, **{"every_days": 6.56, "samples": 8} | more, errors=errors)
        return found.table["delta_v_m_s_per_year"]

    assert costs(0).tolist() == [0] * 8 and 0.05 < costs(1).mean() < 10
    assert costs(2) == approx(2 * costs(1), rel=0.02)
    assert costs(1, samples=70)[:8].tolist() == costs(1).tolist()
    lost = lj.station_keeping(held, every_days=30, samples=8, errors={"velocity_m_s": 20})
    assert lost.summary["kept"] < 8 and np.isnan(lost.rows[~lost.table["kept"], 1]).all()


def test_a_plan_on_a_date_is_dispersed_and_replanned_from_a_navigators_file(solved, tmp_path):
    plan = solved("ephemeris-halo")
    table = lj.dispersions(plan, every_days=5, samples=1).table
    assert table["fuel_kg"][0] == approx(plan.fuel_kg, rel=1e-7) and table["miss_km"][0] < 1e-3
    found = lj.dispersions(plan, every_days=5, samples=8, errors=NAVIGATION)
    assert found.table["fuel_kg"] == approx([plan.fuel_kg] * 8, rel=0.01)

    plan.save(tmp_path / "plan")
    state = plan.sample(10 / plan.system.time_days).state + 1e-4
    lj.replan(plan, at_days=10, state=state).save(tmp_path / "flown")
    options = ["--at-days", 12, "--trajectory", "flown/trajectory.oem", "--mass-kg", 990]
    done = execute([*LYAPJAX, "replan", "plan", *options, "-o", "rest"], tmp_path)
    assert done.returncode == 0, done.stderr
    rest, flown = lj.load(tmp_path / "rest"), lj.load(tmp_path / "flown")
    assert rest.sample(0).state == approx(flown.sample(2 / plan.system.time_days).state, abs=1e-7)
    assert rest.model.delay_days == approx(12) and rest.time_of_flight_days == approx(18)
    assert not verify_ephemeris.faults(result_record(rest))

    with pytest.raises(lj.InputError, match="--trajectory: is needed on 2028-01-17"):
        replan_into(
            tmp_path / "plan", tmp_path / "x", 5.1, tmp_path / "flown/trajectory.oem", None, None
        )
    with pytest.raises(lj.InputError, match="--output: is the plan's own folder"):
        replan_into(tmp_path / "plan", tmp_path / "plan", 5, None, None, None)


def test_the_command_searches_if_the_plan_cannot_be_continued(
    solved, tmp_path, monkeypatch, caplog
):
    plan = solved("margins-halo", analysis=None)
    plan.save(tmp_path / "plan")
    failed = lj.refine(plan, time_of_flight_days=0.1)
    monkeypatch.setattr("lyapjax.files.replans.continued", lambda rest: failed)
    rest, _ = replan_into(tmp_path / "plan", tmp_path / "rest", 10, None, None, None)
    assert "Searching anew" in caplog.text
    assert rest.fuel_kg == approx(lj.replan(plan, at_days=10).fuel_kg, rel=1e-6)
