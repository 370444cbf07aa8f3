"""Runs the Python in examples/, and on the manual's pages about forces and margins."""

import runpy

import numpy as np
import pytest

from tests.helpers import ROOT, faults, run_page

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.mark.parametrize("page", ["docs/forces.md", "docs/margins.md"])
def test_the_code_of_a_page(page, tmp_path):
    assert run_page(page)["best"].converged and (tmp_path / "out" / "report.html").exists()


def test_gradient_descent_saves_fuel():
    names = runpy.run_path(str(ROOT / "examples" / "choose_arrival_halo.py"))
    assert names["fuel"] < names["best"].fuel_kg - 0.01


def test_the_optimiser_converges_through_a_change_of_burns():
    names = runpy.run_path(str(ROOT / "examples" / "choose_isp_and_time.py"))
    x, penalty = names["solution"].value, lambda x: names["penalty_kg"](x, None)
    assert len(names["best"].burns) != len(names["first"].burns) and not faults(names["best"])
    assert all(penalty(x + step) > penalty(x) for step in 0.01 * np.vstack([np.eye(2), -np.eye(2)]))


def test_the_poincare_and_ftle_maps(tmp_path):
    names = runpy.run_path(str(ROOT / "examples" / "poincare_and_ftle_maps.py"))
    points = names["crossings"][np.isfinite(names["crossings"][..., 0])]
    assert len(points) > 10_000 and abs(points[:, 1]).max() < 1e-12
    assert abs(names["system"].jacobi(points) - names["JACOBI"]).max() < 1e-7
    # A symplectic matrix has a singular value of 1 or more.
    assert names["ftle"].shape == (200, 200) and np.nanmin(names["ftle"]) >= 0
    assert (tmp_path / "maps.png").exists()


def test_tubes_and_connections(capsys, tmp_path):
    runpy.run_path(str(ROOT / "examples" / "tubes_and_connections.py"))
    assert capsys.readouterr().out.count("exact") == 2 and (tmp_path / "tubes.png").exists()
