"""Solved fixtures, and one cache of compiled kernels for all workers and child processes."""

import os
import shutil
import tempfile

import pytest

import lyapjax as lj
from lyapjax.cli import process
from tests.helpers import CONFIGS


def pytest_configure(config):
    if "LYAPJAX_CACHE_DIR" not in os.environ:
        folder = os.environ["LYAPJAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="lyapjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    compiled = os.path.join(os.environ["LYAPJAX_CACHE_DIR"], "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = compiled
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
    os.environ["MPLBACKEND"] = "agg"
    process.start()
    lj.tune_cpu()


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def paper():
    """The system of Chupin, Haberkorn and Trélat."""
    return lj.System(0.012156169309683745, 384402, 375764.8206399649, secondary_radius_km=1737.1)


@pytest.fixture(scope="session")
def earth_moon():
    return lj.System.named("earth-moon")


@pytest.fixture(scope="session")
def craft():
    return lj.Spacecraft(mass_kg=1500, thrust_n=0.3, isp_s=2000, g0=9.8)


@pytest.fixture(scope="session")
def lyapunovs(paper):
    return [lj.orbit(paper, "lyapunov", point=point, energy=-1.581) for point in ("L1", "L2")]


@pytest.fixture(scope="session")
def halos(paper):
    return [
        lj.orbit(paper, "halo", point=point, branch=branch, z_amplitude_km=16000, member=1)
        for point, branch in (("L1", "north"), ("L2", "south"))
    ]


@pytest.fixture(scope="session")
def solved():
    """Solves a bundled mission once, however many tests ask."""
    found = {}

    def solve(name, **changes):
        key = name, str(changes)
        if key not in found:
            found[key] = lj.run(CONFIGS / f"{name}.yaml", changes=changes)
        return found[key]

    return solve
