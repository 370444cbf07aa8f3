"""The tutorial's rideshare, which has shadow, forced coasts and every force at once."""

import contextlib
import json

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify_ephemeris, verify_flight
from lyapjax.files.mission import read_mission
from lyapjax.files.solving import request_of
from tests.ephemeris.test_flights import faults
from tests.helpers import CONFIGS, approx, run_page

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def page(folder):
    """The names that the tutorial's code defines."""
    with contextlib.chdir(folder):
        return run_page("docs/real-date.md")


@pytest.fixture(scope="module")
def record(page, folder):
    return json.loads((folder / "out" / "result.json").read_text())


def test_the_tutorial_is_the_bundled_mission(page):
    best, asked = page["best"], request_of(read_mission(CONFIGS / "rideshare.yaml"))
    assert asked.model.record() == best.model.record() and asked.coast.record() == best.coast
    assert asked.spacecraft.record() == best.spacecraft.record()
    assert [*map(str, asked.ends)] == [*map(str, best._ends)]
    assert asked.time == approx(best.time_of_flight)


def test_scipy_flies_its_costates_with_their_jumps_and_its_thrust(record, folder):
    assert record["solver"]["shadow_nodes"] and len(record["solver"]["coast_nodes"]) == 2
    assert not verify_ephemeris.faults(record) and not verify_flight.faults(folder / "out")
    assert record["residuals"]["hamiltonian_drift"] < 1e-6


def test_its_folder_names_the_plane_and_has_gmats_files(page, record, folder):
    report = (folder / "out" / "report.html").read_text("utf-8")
    for words in ("true equator of date", "the engine was off in them", "Forced coasts", "Δv, m/s"):
        assert words in report
    assert {"gmat/flight.script", "gmat/flight.thrust", "gmat/trajectory.oem"} < {*record["files"]}
    labels = page["best"].plot_control().get_legend_handles_labels()[1]
    assert {"eclipse", "forced coast"} < {*labels}
    (folder / "out" / "gmat" / "flight.script").write_text("% My own edit")
    with pytest.raises(lj.InputError, match=r"would replace gmat/flight\.script"):
        lj.run(CONFIGS / "rideshare.yaml", folder / "out")


def test_it_is_loaded_and_refined(page, folder):
    assert not faults(page["longer_checkout"]) and page["later"].converged
    again = lj.refine(lj.load(folder / "out"), delay_days=0.1)
    assert again.fuel_kg == approx(page["later"].fuel_kg, rel=1e-8)


def test_derivatives_in_the_date_the_duty_cycle_and_the_area_are_those_of_differences(page):
    def fuel(x):
        craft = lj.Spacecraft(300, 1.2, 1700, duty_cycle=x[1], thrust_in_shadow=False, area_m2=x[2])
        return lj.refine(page["best"], delay_days=x[0], spacecraft=craft).fuel_kg

    at, steps = np.array([0, 0.9, 14]), np.diag([2e-4, 2e-5, 0.2])
    slopes = [(fuel(at + step) - fuel(at - step)) / (2 * step.sum()) for step in steps]
    assert jax.grad(fuel)(at) == approx(slopes, rel=1e-5)


def test_its_refinement_lowers_for_cuda_with_no_callback(page):
    fuel = jax.jit(lambda days: lj.refine(page["best"], delay_days=days).fuel_kg)
    text = jax.export.export(fuel, platforms=["cuda"])(0.1).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
