"""Dispersions, checked by SciPy, by the linear theory and by exact replanning."""

import json
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import lyapjax as lj
from benchmarks import verify_sample
from lyapjax.analysis import guidance, monte_carlo, segments
from lyapjax.analysis.keys import Errors
from lyapjax.files import analyses
from lyapjax.files.results import solution_record
from lyapjax.numerics.cone_program import ConeProgram, solve_cone_program
from tests.helpers import CONFIGS, approx, execute

ERRORS = {"position_km": 1, "velocity_m_s": 0.01, "thrust_percent": 1, "pointing_deg": 0.5}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def plan(solved):
    return solved("margins-halo", analysis=None)


@pytest.fixture(scope="module")
def found(plan):
    return lj.dispersions(plan, every_days=4, samples=40, seed=3, errors=ERRORS)


def test_the_cone_program_agrees_with_scipy():
    random, count = np.random.default_rng(0), 6
    weights, gains, rows = (
        random.uniform(1, 2, count),
        random.normal(size=(3, count)),
        random.normal(size=(3, count, 2)),
    )
    targets = np.array([[1.0, 0.0, 500.0], [-2.0, 0.0, 0.0]])
    found, is_solved = solve_cone_program(
        ConeProgram(weights, 1.0, 0.5, gains, rows), targets, np.ones(3, bool)
    )
    assert is_solved.tolist() == [True, True, False]

    def dual(nu, target):
        size = np.linalg.norm(gains + rows @ nu, axis=0)
        best = np.clip((size - 1) / 0.5, 0, 1)
        return weights @ (best * (size - 1) - 0.25 * best**2) - nu @ target

    for w, target in zip(np.moveaxis(found, -1, 0), targets.T[:2], strict=False):
        size = np.linalg.norm(w, axis=0)
        cost = weights @ (size + 0.25 * size**2 - (gains * w).sum(axis=0))
        assert np.einsum("n,ina,in->a", weights, rows, w) == approx(target, abs=1e-7)
        assert cost == approx(
            -optimize.minimize(dual, np.zeros(2), (target,), tol=1e-12).fun, abs=1e-7
        )


def test_the_percentiles_interval_has_its_confidence_and_counts_failures():
    random, true = np.random.default_rng(0), stats.expon.ppf(0.99)
    each = [monte_carlo.statistics(random.exponential(size=1000)) for _ in range(400)]
    assert (
        0.94 < np.mean([x["percentile_99_from"] < true < x["percentile_99_to"] for x in each]) < 1
    )
    assert 0.92 < np.mean([abs(x["mean"] - 1) < x["mean_within"] for x in each]) < 0.98
    values = np.arange(1.0, 101)
    assert monte_carlo.statistics(values)["percentile_99"] == 99
    assert monte_carlo.statistics(np.append(values[1:], np.nan))["percentile_99"] == 100
    assert monte_carlo.statistics(np.append(values[2:], [np.nan] * 2))["percentile_99"] is None


def test_the_errors_have_their_sizes_on_each_axis():
    drawn = monte_carlo.draws(Errors(**ERRORS), 0, range(4000), 2, np.ones(6))
    thrusts = drawn.executed(np.outer([1.0, 0, 0], np.ones(4000)))
    assert drawn.states.std(axis=1) == approx(np.repeat([1, 0.01], 3), rel=0.04)
    assert thrusts.std(axis=1) == approx([0.01, *np.radians([0.5, 0.5])], rel=0.04)


@slow
@pytest.mark.parametrize("objective", ["energy", "fuel", "time"])
def test_with_no_errors_each_sample_is_the_plan(solved, objective):
    plan = solved("margins-halo", analysis=None, objective=objective, effort=0.5)
    table = lj.dispersions(plan, every_days=4, samples=2).table
    assert (
        table["fuel_kg"] == approx([plan.fuel_kg] * 2, rel=1e-7) and table["miss_km"].max() < 1e-3
    )
    assert table["delta_v_m_s"] == approx([plan.delta_v_m_s] * 2, rel=1e-7)


@slow
def test_scipy_flies_samples_to_where_they_are_said_to_end(plan, found):
    assert found.table["converged"].all()
    for k in (0, 21):
        flight = found.flight(k)
        rows, end = (
            np.column_stack([*flight.values()]),
            verify_sample.final_state(solution_record(plan), flight),
        )
        assert np.linalg.norm(end[:3] - rows[-1, 1:4]) < 0.01
        assert 1000 - end[6] == approx(found.table["fuel_kg"][k], rel=1e-7)
        loop = (
            np.asarray(plan.arrival.at(np.linspace(0, 1, 400_001)))[:, :3] * plan.system.length_km
        )
        assert np.linalg.norm(loop - end[None, :3], axis=1).min() < found.table["miss_km"][k] + 0.3
        assert np.linalg.norm(rows[:, 8:], axis=1).max() < 0.5 * 1.05


@slow
def test_small_errors_of_the_departure_cost_what_jacfwd_says(plan):
    errors, state = {"position_km": 1.0, "velocity_m_s": 0.01}, plan.sample(0).state
    slopes = jax.jacfwd(lambda x: lj.replan(plan, at_days=0, state=x).fuel_kg)(state)
    units = monte_carlo.state_units(plan.model, 0.0)
    drawn = monte_carlo.draws(Errors(**errors), 0, range(64), monte_carlo.DEPARTURE, units).states
    fuels = lj.dispersions(plan, every_days=30, samples=64, errors=errors).table["fuel_kg"]
    assert fuels - plan.fuel_kg == approx(slopes @ drawn, abs=0.02 * fuels.std())
    assert fuels.std() == approx(np.linalg.norm(slopes * np.repeat([1, 0.01], 3) / units), rel=0.25)


@slow
def test_a_sample_that_strays_is_replanned_exactly_for_nearly_the_same_fuel(plan, found):
    with mock.patch.object(guidance, "_MOST_ITERATIONS", 0):
        exact = lj.dispersions(plan, every_days=4, samples=3, seed=3, errors=ERRORS).table
    assert exact["fuel_kg"] == approx(found.table["fuel_kg"][:3], rel=3e-3)


@slow
def test_one_seed_gives_one_table_whatever_the_chunks(plan, found, monkeypatch):
    keys = {"every_days": 4, "samples": 18, "errors": ERRORS}
    assert np.array_equal(lj.dispersions(plan, seed=3, **keys).rows[:, :5], found.rows[:18, :5])
    assert not np.isin(lj.dispersions(plan, **keys).table["fuel_kg"], found.table["fuel_kg"]).any()
    monkeypatch.setattr(sys.modules["lyapjax.analysis.dispersions"], "_CPU_LANES", 8)
    narrow = lj.dispersions(plan, seed=3, **keys).table
    assert narrow["fuel_kg"] == approx(found.table["fuel_kg"][:18], rel=1e-7)


@slow
def test_failures_are_counted_and_shown(plan, tmp_path):
    failed = lj.refine(plan, time_of_flight_days=0.1)
    with mock.patch("lyapjax.analysis.dispersions.replan", return_value=failed):
        found = lj.dispersions(plan, every_days=4, samples=16, errors={"velocity_m_s": 0.4})
    good, summary = found.table["converged"], found.summary
    assert 0 < good.sum() < 16 and np.isnan(found.table["fuel_kg"][~good]).all()
    assert sum(one["samples"] for one in summary["failures"]) == 16 - good.sum()
    plan.save(tmp_path, [found])
    assert f"{16 - good.sum()} of the 16 could not" in (tmp_path / "report.html").read_text("utf-8")
    assert lj.load(tmp_path).analysis["dispersions"].summary == summary
    with pytest.raises(lj.InputError, match="analyses of this very Transfer"):
        lj.refine(plan, time_of_flight_days=26).save(tmp_path, [found])


@slow
def test_its_kernels_lower_for_cuda_with_no_callback(plan):
    kernels = (
        (segments, "fly_block"),
        (guidance, "solve_cone_program"),
        (guidance, "arrival_states"),
    )
    for module, name in kernels:
        kernel = getattr(module, name)
        with mock.patch.object(module, name, wraps=kernel) as spy:
            lj.dispersions(plan, every_days=30, samples=1, errors=ERRORS)
        args = spy.call_args.args
        lowered = jax.jit(kernel).trace(*args).lower(lowering_platforms=("cuda",))
        assert "custom_call" not in lowered.as_text() and "stablehlo" in lowered.as_text()


@slow
def test_an_interrupted_run_keeps_the_transfer_and_resumes(tmp_path):
    mission = CONFIGS / "margins-halo.yaml"
    changes = {"analysis.missed_thrust": None, "analysis.dispersions.samples": 96, "effort": 0.5}
    keep, kept = analyses.Unfinished._keep, []

    def interrupt(self, label, first, rows):
        if len(kept) == 2:
            raise KeyboardInterrupt
        keep(self, label, first, rows)
        kept.append(first)

    with (
        mock.patch.object(analyses.Unfinished, "_keep", interrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        lj.run(mission, tmp_path, changes=changes)
    assert lj.load(tmp_path).converged and not (tmp_path / "dispersions.csv").exists()
    with open(tmp_path / ".unfinished-analysis", "a") as file:
        file.write('\n["cut", 32, [[1.0, ')
    searching = mock.patch("lyapjax.files.runs.solve_mission", side_effect=AssertionError)
    with searching, mock.patch.object(analyses.Unfinished, "_keep", autospec=True) as spy:
        best = lj.run(mission, tmp_path, changes=changes)
    assert sorted([*kept, *(call.args[2] for call in spy.call_args_list)]) == [*range(0, 96, 16)]
    whole = lj.dispersions(lj.load(tmp_path), every_days=4, samples=96, errors=ERRORS)
    table = np.genfromtxt(tmp_path / "dispersions.csv", delimiter=",", names=True)
    assert table.dtype.names == ("converged", "delta_v_m_s", "fuel_kg", "miss_km", "miss_m_s")
    assert table["fuel_kg"].tolist() == whole.table["fuel_kg"].tolist()
    record = json.loads((tmp_path / "result.json").read_text())
    assert record["analysis"]["dispersions"]["converged"] == 96 and "dispersions" in best.analysis
    assert not (tmp_path / ".unfinished-analysis").exists()


@slow
def test_a_cluster_gives_the_same_table(plan, found, tmp_path):
    plan.save(tmp_path)
    keys = found.keys | {"samples": 20, "workers": 1}
    code = f"""
import lyapjax as lj
if __name__ == "__main__":
    found = lj.dispersions(lj.load("."), **{keys})
    print(*found.table["fuel_kg"])
"""
    (tmp_path / "script.py").write_text(code)
    done = execute([sys.executable, "script.py"], tmp_path)
    assert [*map(float, done.stdout.split())] == approx(found.table["fuel_kg"][:20], rel=1e-8), (
        done.stderr
    )
