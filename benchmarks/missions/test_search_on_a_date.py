"""The search on the date itself: better routes, free waiting, time limits, and what is kept."""

import json
import signal
import subprocess
from unittest import mock

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify, verify_flight
from benchmarks.dated_missions import MISSIONS
from benchmarks.random_missions import draw_mission
from lyapjax import deadline
from lyapjax.search import search
from tests.ephemeris.test_flights import faults
from tests.helpers import CONFIGS, LYAPJAX, approx, central_difference

RESISTANT, HALO = MISSIONS["resistant-halo"], CONFIGS / "ephemeris-halo.yaml"


@pytest.fixture(scope="module")
def resistant():
    return lj.run(RESISTANT)


def test_a_wait_makes_the_flight_cheaper_than_the_best_without_one(resistant, tmp_path):
    """With no wait, searches at every effort end at 1.2709 kg."""
    assert resistant.fuel_kg < 1.1 and not faults(resistant)
    resistant.save(tmp_path)
    record = json.loads((tmp_path / "result.json").read_text())
    assert record["format"] == 3 and record["solver"]["waits"][1] > 0
    again = lj.refine(lj.load(tmp_path), delay_days=0.0)
    assert again.fuel_kg == approx(resistant.fuel_kg, rel=1e-8)


def test_more_time_costs_no_more(resistant):
    longer = lj.run(RESISTANT, changes={"time_of_flight_days": 33})
    assert longer.fuel_kg < 1.02 * resistant.fuel_kg and not faults(longer)


def test_a_sun_earth_spiral_follows_a_valley_that_is_level_within_the_rough_tolerance():
    """It passes the Moon. Its best route in the CR3BP, continued to the date, takes 53.07 kg."""
    best = lj.run(draw_mission(0, 2, is_dated=True))
    assert best.fuel_kg < 53 and not faults(best)


def test_a_waiting_flight_has_the_derivatives_of_differences(resistant):
    def fuel(days):
        return lj.refine(resistant, delay_days=days).fuel_kg

    assert jax.grad(fuel)(0.0) == approx(central_difference(fuel, 0.0, 0.005), rel=1e-4)


def test_a_wait_is_shortened_where_its_reference_orbit_would_stray(resistant):
    from lyapjax.ends.patch_point import PatchPoint
    from lyapjax.ends.reference_orbit import deviation, reference_orbit_on
    from lyapjax.indirect.patch_points import places
    from lyapjax.transfers.result import as_extremal

    place = places(*as_extremal(resistant)[:2])[1]
    reference, patch = reference_orbit_on(place, PatchPoint(wait=2.1))
    assert patch.wait < 2.1 and deviation(reference, place._replace(end=resistant._ends[1])) < 0.1


def test_flight_csv_is_flown_by_scipy_and_read_as_a_trajectory(resistant, tmp_path):
    resistant.save(tmp_path)
    assert not verify_flight.faults(tmp_path)
    times = np.linspace(0.01, 0.99, 41) * resistant.time_of_flight
    expected = resistant.model.to_inertial(times, resistant.sample(times).state)
    file = lj.read_trajectory(tmp_path / "flight.csv")._file
    seconds = sum(resistant.model.date()) - file.origin + times * resistant.system.time_s
    assert abs(file.at(seconds)[0] - expected)[:, :3].max() < 0.01


def test_an_arrival_date_stands_for_the_time_of_flight(solved):
    halo, date = solved("ephemeris-halo"), "2028-02-11T12:00:00 TDB"
    later = lj.refine(halo, arrival_date=date)
    assert later.time_of_flight_days == approx(30.5, abs=1e-9)

    def cost(days):
        return lj.refine(later, delay_days=days, arrival_date=date).cost

    assert cost(0.25) == approx(lj.refine(later, delay_days=0.25, time_of_flight_days=30.25).cost)
    assert jax.grad(cost)(0.0) == approx(central_difference(cost, 0.0, 0.05), rel=1e-5)
    with pytest.raises(lj.InputError, match="arrival_date: must be after the departure"):
        lj.refine(halo, arrival_date="2028-01-01")
    with pytest.raises(lj.InputError, match="arrival_date: needs the ephemeris"):
        lj.refine(halo, model=halo.system, arrival_date=date)


def test_a_failed_search_keeps_the_cr3bp_until_one_succeeds(solved, tmp_path):
    failure = lj.SolveError("fixed ends", "nothing converged", "Try again.")
    changes = {"effort": 0.5, "arrival_date": "2028-02-11 TDB"}
    with (
        mock.patch.object(search, "find_in_model", side_effect=failure),
        pytest.raises(lj.SolveError, match="nothing converged") as raised,
    ):
        lj.run(HALO, tmp_path, changes=changes)
    kept = lj.load(tmp_path / "circular")
    assert kept.cost == approx(raised.value.circular.cost) and not kept.model.is_dated
    record = json.loads((tmp_path / "circular" / "result.json").read_text())
    assert not verify.faults(record) and not verify_flight.faults(tmp_path / "circular")
    assert kept.cost == approx(lj.run(record["mission"]).cost, rel=1e-7)
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "failed"

    (tmp_path / "circular" / "notes.txt").write_text("mine")
    assert lj.run(HALO, tmp_path, changes=changes).circular.cost == approx(kept.cost)
    assert [path.name for path in (tmp_path / "circular").iterdir()] == ["notes.txt"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_search_keeps_the_cr3bp(solved, tmp_path, stop):
    circular = solved("ephemeris-halo").circular
    command = [*LYAPJAX, "run", HALO, "-o", tmp_path]
    # A child would inherit an ignored SIGINT, as it is in a job in the background.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        signal.signal(signal.SIGINT, earlier)
        next(line for line in run.stderr if "in the model" in line)
        run.send_signal(stop)
        said = run.stderr.read()
    assert run.returncode == 128 + stop and "circular" in said and "Traceback" not in said
    assert lj.load(tmp_path / "circular").cost == approx(circular.cost, rel=1e-7)


def clock_that_jumps(when, seconds):
    """Patch the search's clock to stand still, and to jump once `when` has returned."""
    now, original = [0.0], getattr(search, when)

    def jumping(*arguments):
        outcome, now[0] = original(*arguments), seconds
        return outcome

    clock = mock.patch.object(deadline, "time", mock.Mock(monotonic=lambda: now[0]))
    return clock, mock.patch.object(search, when, jumping)


def test_a_search_that_is_short_of_time_finishes_what_it_has(solved):
    clock, jump = clock_that_jumps("find_optima", 70.0)
    with clock, jump:
        best = lj.run(HALO, changes={"time_limit_s": 100})
    assert "time limit of 100 s" in best.warnings[-1] and not faults(best)
    assert best.survey.guesses < solved("ephemeris-halo").survey.guesses


def test_at_the_limit_the_best_finished_transfer_is_returned():
    clock, jump = clock_that_jumps("find_in_model", 101.0)
    with clock, jump:
        best = lj.run(HALO, changes={"time_limit_s": 100, "effort": 0.5})
    assert "time limit" in best.warnings[-1] and not faults(best)


def test_with_nothing_finished_the_limit_is_an_error_that_says_so():
    clock, jump = clock_that_jumps("find_optima", 101.0)
    with clock, jump, pytest.raises(lj.SolveError, match="time limit of 100 s") as raised:
        lj.run(HALO, changes={"time_limit_s": 100, "effort": 0.5})
    assert raised.value.circular.converged
    with pytest.raises(lj.SolveError, match="within the time limit") as raised:
        lj.run(CONFIGS / "gateway-to-l1-halo.yaml", changes={"time_limit_s": 1e-6})
    assert raised.value.circular is None


def test_a_limit_that_is_not_reached_changes_nothing(solved):
    best, usual = solved("ephemeris-halo", time_limit_s=1e6), solved("ephemeris-halo")
    assert best.cost == usual.cost and best.warnings == usual.warnings
