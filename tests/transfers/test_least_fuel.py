"""Least fuel, moved: burns appear, merge and vanish on the way."""

import warnings

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import moved_transfers
from lyapjax.files.loading import from_record
from lyapjax.files.results import solution_record
from lyapjax.sweeps import tiles
from lyapjax.transfers import continuation
from lyapjax.transfers.result import as_extremal
from tests.helpers import approx, central_difference, faults

HALO = moved_transfers.MISSIONS["halo"]
DAYS = np.array([16.0, 18, 20, 26, 27, 30, 35])


@pytest.fixture(scope="module")
def best():
    return lj.run(HALO, changes={"effort": 0.5})


@pytest.fixture(scope="module")
def plain(best):
    return [lj.refine(best, time_of_flight_days=days) for days in DAYS]


@pytest.fixture(scope="module")
def batch(best):
    """Its last two lanes fail: one is too short for the engine, and one is no time at all."""
    days = np.append(DAYS, [1.0, -1.0])
    return jax.jit(jax.vmap(lambda days: lj.refine(best, time_of_flight_days=days)))(days)


def test_refine_to_other_days(best, plain):
    assert best.fuel_kg == approx(1.64907, abs=1e-5) and len(best.burns) == 4
    assert all(one.converged and not faults(one) for one in plain)
    assert plain[3].fuel_kg == approx(1.55701, abs=1e-5)
    assert (len(plain[0].burns), len(plain[3].burns)) == (3, 5)


def test_a_burn_is_born_where_the_switching_function_reaches_one(best):
    before, after = 25.0, 26.0
    for _ in range(16):
        middle = lj.refine(best, time_of_flight_days=(days := (before + after) / 2))
        before, after = (days, after) if len(middle.burns) == 4 else (before, days)
        at = middle.sample(np.linspace(0, middle.time_of_flight, 2001))
        assert middle.converged and at.switching[at.throttle == 0].max() < 1 + 2e-7
    assert 25 < before < after < 26


@pytest.mark.slow
def test_the_last_burn_has_the_slope_of_differences(best):
    def ignition(days):
        return lj.refine(best, time_of_flight_days=days).burns[-1, 0]

    assert jax.grad(ignition)(26.0) == approx(central_difference(ignition, 26.0, 1e-3), rel=1e-5)


def test_jit_and_vmap_give_what_the_plain_call_gives(batch, plain):
    assert batch.fuel_kg[:7] == approx([one.fuel_kg for one in plain], rel=1e-9)
    for lane, one in zip(batch.burns, plain, strict=False):
        np.testing.assert_allclose(lane[: len(one.burns)], one.burns, atol=1e-8)
        assert np.isnan(lane[len(one.burns) :]).all()


def test_a_lane_is_a_whole_transfer(batch, plain, tmp_path):
    assert len(batch) == len(list(batch)) == 9 and len(batch[2:5]) == 3
    assert len(batch[np.asarray(batch.converged)]) == 7 and "7 of 9 converged" in repr(batch)
    assert not faults(batch[3]) and batch[-3].hamiltonian == approx(batch.hamiltonian[6])
    assert lj.refine(batch[3], time_of_flight_days=27).fuel_kg == approx(plain[4].fuel_kg, rel=1e-8)
    batch[0].save(tmp_path)
    assert lj.load(tmp_path).fuel_kg == approx(plain[0].fuel_kg, rel=1e-9)
    with pytest.raises(IndexError):
        batch[9]
    with pytest.raises(TypeError, match="one transfer"):
        plain[0][0]
    with pytest.raises(lj.InputError, match=r"batch\[0\]"):
        lj.refine(batch)


def test_a_failed_lane_says_why(batch):
    *sound, short, negative = batch.reason
    assert not any(sound) and "stalled" in short and "out of its range" in negative
    assert batch[7].reason == short and short in repr(batch[7])
    assert "had not converged" in lj.refine(batch[7], time_of_flight_days=20).reason
    assert np.isnan(batch.burns[7:]).all() and len(batch[7].burns) == 0
    table = batch.table()
    assert list(table["reason"]) == list(batch.reason)
    assert table["time_of_flight_days"][:7] == approx(DAYS)


def test_a_batch_is_sampled_and_tabulated(batch, plain):
    times, system = np.array([0.0, 2.0, 5.0]), plain[0].system
    table = batch.sample(times).table()
    assert {column.shape for column in table.values()} == {(27,)}
    own, rows = plain[3].sample(times), table["lane"] == 3
    assert table["time_days"][rows] == approx(times * system.time_days)
    assert table["y_km"][rows] == approx(own.state[:, 1] * system.length_km, abs=1e-3)
    assert table["vz_km_s"][rows] == approx(own.state[:, 5] * system.speed_m_s / 1e3, abs=1e-8)
    assert table["mass_kg"][rows] == approx(own.mass_kg) and "lane" not in own.table()
    # The first flight is over before the last time, and the last two lanes failed.
    assert np.isnan(table["x_km"]).nonzero()[0].tolist() == [2, 5, 8, *range(21, 27)]


def test_a_traced_time_past_the_arrival_gives_nan(best):
    at = jax.jit(best.sample)(np.array([1.0, 25.0, -0.1]))
    assert at.state[0] == approx(best.sample(1.0).state, abs=1e-12)
    assert all(np.isnan(column[1:]).all() for column in (at.state, at.mass_kg, at.thrust_n))


def test_a_sweep_has_every_row():
    table = lj.sweep(
        HALO | {"effort": 0.5, "sweep": {"time_of_flight_days": [23, 24, 25, 26, 27]}}
    ).table
    assert list(table["status"]) == ["converged"] * 5
    assert table["fuel_kg"][2:4] == approx([1.64907, 1.55701], abs=1e-5)


def test_an_exception_in_one_case_loses_no_other(monkeypatch, caplog):
    def failing(mission, original=tiles.request_of):
        if mission.keys.time_of_flight_days == 24:
            raise ZeroDivisionError("made to fail")
        return original(mission)

    monkeypatch.setattr(tiles, "request_of", failing)
    table = lj.sweep(HALO | {"effort": 0.5, "sweep": {"time_of_flight_days": [24, 25, 26]}}).table
    assert list(table["status"]) == ["failed", "converged", "converged"]
    assert "ZeroDivisionError: made to fail" in table["reason"][0] and "Traceback" in caplog.text


@pytest.mark.slow
def test_a_coast_along_the_orbit_needs_no_fuel(best):
    orbit, craft = best.arrival, lj.Spacecraft(1500, 0.3, 2000)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        free = lj.transfer(orbit.at(0.3), orbit, craft, objective="fuel", time_of_flight=1)
    assert free.fuel_kg == 0 and len(free.burns) == 0 and not faults(free)
    kicked = lj.refine(free, departure=orbit.at(0.3) + 1e-3 * np.eye(6)[4])
    assert kicked.converged and len(kicked.burns) and not faults(kicked)
    searched = lj.transfer(kicked.departure, orbit, craft, objective="fuel", time_of_flight=1)
    assert kicked.fuel_kg == approx(searched.fuel_kg, rel=1e-8)


@pytest.mark.slow
def test_an_orbit_is_pinned_to_a_state_and_freed_again(best):
    state = best.sample(0.0).state
    assert lj.refine(best, departure=state).fuel_kg == approx(best.fuel_kg, rel=1e-9)
    pinned = lj.refine(best, departure=lj.propagate(best.system, state, 0.1).state)
    assert pinned.departure.shape == (6,) and pinned.fuel_kg > best.fuel_kg and not faults(pinned)
    freed = lj.refine(pinned, departure=best.departure)
    assert freed.fuel_kg == approx(best.fuel_kg, rel=1e-8) and not faults(freed)


@pytest.mark.slow
def test_the_slope_in_a_pinned_state_is_its_costate(best):
    state = best.sample(0.0).state + 1e-3
    slope = jax.grad(lambda state: lj.refine(best, departure=state).cost)(state)
    assert slope == approx(-lj.refine(best, departure=state).sample(0.0).costate[:6], rel=1e-7)


@pytest.mark.slow
def test_dispersed_departures_converge_under_vmap(best):
    lanes = moved_transfers.dispersed(best, km=1000, m_s=5, count=300)
    assert lanes.converged.mean() >= 0.95 and len({len(one.burns) for one in lanes[:40]}) > 2
    assert not any(faults(lanes[k]) for k in np.flatnonzero(lanes.converged)[::30])


def test_smoothing_tends_to_bang_bang(best):
    rough, fine = (lj.refine(best, smoothing=width) for width in (0.05, 0.005))
    assert 0 < fine.fuel_kg - best.fuel_kg < (rough.fuel_kg - best.fuel_kg) / 10 < 0.02
    at = rough.sample(np.linspace(0, rough.time_of_flight, 50))
    stated = sum(x / np.hypot(x, 0.05) for x in (at.switching - 1, at.switching + 1)) / 2
    assert at.throttle == approx(stated, abs=1e-12)
    assert lj.refine(rough, smoothing=0).fuel_kg == approx(best.fuel_kg, rel=1e-9)
    record = solution_record(rough)
    assert (record["format"], record["smoothing"]) == (3, 0.05)
    assert lj.refine(from_record(record)).fuel_kg == approx(rough.fuel_kg, rel=1e-9)


@pytest.mark.slow
def test_smoothed_fuel_has_the_slopes_of_differences(best):
    def fuel(values):
        return lj.refine(best, time_of_flight_days=values[0], smoothing=values[1]).fuel_kg

    values = np.array([25.6, 0.05])
    expected = [central_difference(lambda h, e=e: fuel(values + h * e), 0, 1e-3) for e in np.eye(2)]
    assert jax.jit(jax.grad(fuel))(values) == approx(expected, rel=1e-5)


@pytest.mark.parametrize("width", [-0.1, 2, float("nan"), "some"])
def test_a_bad_smoothing_is_refused(best, width):
    with pytest.raises(lj.InputError, match="smoothing"):
        lj.refine(best, smoothing=width)


def test_only_least_fuel_is_smoothed(solved):
    with pytest.raises(lj.InputError, match=r"smoothing: .* least energy"):
        lj.refine(solved("paper-halo"), smoothing=0.05)


@pytest.mark.slow
def test_the_traced_loop_of_a_gpu_changes_the_burns(best, plain, monkeypatch):
    monkeypatch.setattr("lyapjax.compiling.opaque.platform", lambda: "gpu")
    days = DAYS[[0, 2, 3]]  # One loses a burn, one needs the smoothing, and one gains a burn.
    lowered = jax.jit(jax.vmap(lambda days: lj.refine(best, time_of_flight_days=days))).lower(days)
    assert "callback" not in lowered.as_text()
    for lane, k in zip(lowered.compile()(days), (0, 2, 3), strict=True):
        assert lane.fuel_kg == approx(plain[k].fuel_kg, rel=1e-9) and not faults(lane)
        assert len(lane.burns) == len(plain[k].burns) != len(best.burns)


@pytest.mark.slow
def test_moved_transfers_converge():
    trials = [
        trial
        for name in moved_transfers.MISSIONS
        for trial in moved_transfers.trials(name, count=8)
    ]
    assert np.mean([trial.converged and trial.agree for trial in trials]) >= 0.97
    assert [trial for trial in trials if trial.faults] == []
    assert sum(trial.changed_burns for trial in trials) > len(trials) / 3


@pytest.mark.slow
def test_refine_passes_the_fold_at_which_a_route_ends():
    """Holding one free phase after the other, the continuation alone stalls on the way."""
    start = lj.run(moved_transfers.MISSIONS["nrho-to-halo"])
    craft, days = lj.Spacecraft(1000, 0.4775, 3091), 27.5
    passed = lj.refine(start, spacecraft=craft, time_of_flight_days=days)
    assert passed.converged and not faults(passed)
    to = continuation.Nearby(start.model, craft, passed.time_of_flight, {})
    lane = continuation.start_and_target(as_extremal(start), start._ends, start._ends, to)
    budget = continuation.BUDGET._replace(passes_folds=False)
    assert not continuation.solution(*lane, budget)[0].solved
