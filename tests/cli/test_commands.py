import json
import re
import shutil
import sys

import jax
import pytest

from benchmarks import verify
from tests.helpers import CONFIGS, DATA, LYAPJAX, approx, execute


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--help"], "sweep"),
        (["--version"], "lyapjax 0."),
        (["example"], "paper-two-revolutions"),
        (["example", "paper-halo"], (CONFIGS / "paper-halo.yaml").read_text()),
        (["check", CONFIGS / "sweep-halo.yaml", "--set", "arrival.branch=N"], "branch: north"),
        (["schema"], "z_amplitude_km"),
    ],
    ids=lambda value: value[0],
)
def test_quick_commands_never_import_jax(words, expected):
    done = execute([*LYAPJAX, *words], PYTHONPROFILEIMPORTTIME="1")
    assert done.returncode == 0 and expected in done.stdout
    assert "typer" in done.stderr and "jaxlib" not in done.stderr


def test_example_then_run_in_an_empty_folder(tmp_path):
    (tmp_path / "m.yaml").write_text(execute([*LYAPJAX, "example", "paper-lyapunov"]).stdout)
    done = execute([*LYAPJAX, "run", "m.yaml"], tmp_path, PYTHONIOENCODING="ascii")
    assert done.returncode == 0
    assert (
        "0.000363183 kg" in done.stdout and "kg/day" in done.stdout and "free ends" in done.stderr
    )
    assert "delta-v" in done.stdout and "dfuel/dtime" in done.stdout and "?" not in done.stdout
    assert re.search(r"\[ *\d+ s\] .*; best fuel so far: 0.00036318 kg", done.stderr)
    assert "above the Moon" in done.stdout and "secondary" not in done.stdout
    assert re.search(r"Cost +\S+ time units: the integral of the square", done.stdout)
    assert not verify.faults(json.loads((tmp_path / "results/m/result.json").read_text()))


def test_a_micronewton_for_a_day_exits_with_3(tmp_path):
    changes = [
        "--set",
        "spacecraft.thrust_n=1e-6",
        "--set",
        "time_of_flight_days=1",
    ]
    shutil.copy(DATA / "result-format-1.json", tmp_path / "result.json")
    done = execute([*LYAPJAX, "run", CONFIGS / "paper-lyapunov.yaml", "-o", tmp_path, *changes])
    assert "files of an earlier result remain" in done.stderr
    assert (done.returncode, done.stdout) == (3, "")
    assert (
        "too short for 1e-06 N: the cheapest route found needs" in done.stderr
        and "Traceback" not in done.stderr
    )


def test_check_names_the_plane_of_a_keplerian_end():
    done = execute([*LYAPJAX, "check", CONFIGS / "gto-to-l1-halo.yaml"])
    assert "the plane of the Moon's orbit about the Earth, and not an equator" in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_child_that_is_forked_after_a_solve_is_told_to_use_spawn():
    program = """
import multiprocessing, lyapjax as lj
def coast(time):
    return float(lj.propagate(lj.System.named("earth-moon"), [0.8, 0, 0, 0, 0.5, 0], time).time)
def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(coast, [1.0]).get(120))
in_a_fork(), coast(1.0), in_a_fork()
"""
    done = execute([sys.executable, "-c", program])
    assert done.stdout == "1.0\n" and re.search(r"InputError: .*forked.*spawn", done.stderr)


def test_orbit_as_json():
    keys = [
        "--system",
        "Earth-Moon",
        "--family",
        "vertical",
        "--point",
        "1",
        "--jacobi",
        "2.93826433927258",
    ]
    found = json.loads(execute([*LYAPJAX, "orbit", *keys, "--json"]).stdout)
    assert found["period"] == approx(4.63739139901788)  # From JPL's catalog.


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "missing.yaml"], "missing.yaml: cannot be read"),
        (["run", CONFIGS / "sweep-halo.yaml"], "use 'lyapjax sweep'"),
        (["sweep", CONFIGS / "paper-halo.yaml"], "sweep: is missing"),
        (["check", CONFIGS / "paper-halo.yaml", "--set", "objective"], "expected KEY=VALUE"),
        (
            ["check", CONFIGS / "paper-halo.yaml", "--set", "spacecraft.mass_kg=-1"],
            "as set: spacecraft.mass_kg",
        ),
        (["example", "paper-hallo"], "did you mean 'paper-halo'"),
        (["orbit", "--family", "lyapunov", "--point", "L1", "--jacobi", "3.5"], "it spans"),
        pytest.param(
            ["run", CONFIGS / "paper-halo.yaml", "--device", "gpu"],
            "JAX finds no gpu",
            marks=pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is one"),
        ),
    ],
)
def test_bad_input_exits_with_2(tmp_path, words, message):
    done = execute([*LYAPJAX, *words], tmp_path)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr


def test_importing_turns_on_float64_and_nothing_else():
    program = """
import logging, os
before = dict(os.environ)
import lyapjax
assert os.environ == before and not logging.root.handlers
import jax.numpy as jnp
print(jnp.result_type(1.0), all(hasattr(lyapjax, name) for name in lyapjax.__all__))
"""
    assert execute([sys.executable, "-c", program]).stdout.split() == ["float64", "True"]


def test_tune_cpu_keeps_the_users_flags():
    program = "import os, lyapjax; lyapjax.tune_cpu(); print(os.environ['XLA_FLAGS'])"
    flags = execute(
        [sys.executable, "-c", program], XLA_FLAGS="--xla_cpu_prefer_vector_width=128"
    ).stdout
    assert "width=128" in flags and "512" not in flags and "small_while_loop" in flags
