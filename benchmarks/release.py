"""The waits that a user feels, beside those of an earlier version from git's history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.machine import CONFIGS

RELEASE = "d1bbd60"
ROOT = CONFIGS.parent
# Each prints seconds. They use only what both versions have, and leave the library as it comes.
_SOLVED = f"""
import time, jax, numpy as np, lyapjax as lj
best = lj.run({str(CONFIGS / "paper-halo.yaml")!r})
fuel = lambda time: lj.refine(best, time_of_flight=time).fuel_kg
start = time.perf_counter()
assert np.isfinite({{}}).all()
print(time.perf_counter() - start)
"""
_SWEEP = f"""
import time, tempfile, lyapjax as lj
mission = {str(CONFIGS / "sweep-halo.yaml")!r}
corners = {{"time_of_flight": [9, 12], "spacecraft.thrust_n": [0.06, 0.3]}}
lj.sweep(mission, changes={{"sweep": corners}})
with tempfile.TemporaryDirectory() as folder:
    start = time.perf_counter()
    assert (lj.sweep(mission, folder).table["status"] == "converged").all()
    print(time.perf_counter() - start)
"""


@contextmanager
def _versions() -> Iterator[list[dict[str, object]]]:
    """How to start this version and the release, each with an empty cache of its own."""
    ignored = "JAX_COMP", "XLA_", "LYAPJAX"
    clean = {key: value for key, value in os.environ.items() if not key.startswith(ignored)}
    archive = subprocess.check_output(["git", "archive", RELEASE, "lyapjax"], cwd=ROOT)
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(f"{folder}/release", filter="data")
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", folder, ROOT / "lyapjax"], check=True
        )
        places = {"ours": str(ROOT), "theirs": f"{folder}/release"}
        yield [
            {
                "env": clean | {"PYTHONPATH": place, "LYAPJAX_CACHE_DIR": str(Path(folder, name))},
                "cwd": folder,
                "check": True,
                "capture_output": True,
            }
            for name, place in places.items()
        ]


def _row(work: str, pairs: np.ndarray) -> dict[str, object]:
    ours_s, peer_s = np.median(pairs, axis=0)
    ratio = np.median(pairs[:, 0] / pairs[:, 1])
    return {"work": work, "peer": RELEASE, "ours_s": ours_s, "peer_s": peer_s, "ratio": ratio}


def _printed(work: str, code: str) -> dict[str, object]:
    with _versions() as versions:
        runs = (subprocess.run([sys.executable, "-c", code], **options) for options in versions)
        return _row(work, np.array([[float(run.stdout) for run in runs]]))


def start_up() -> list[dict[str, object]]:
    command, times = [sys.executable, "-m", "lyapjax", "run", CONFIGS / "paper-lyapunov.yaml"], []
    for _ in range(3):
        with _versions() as versions:
            for options in versions * 3:
                start = time.perf_counter()
                subprocess.run(command, **options)
                times.append(time.perf_counter() - start)
    pairs = np.reshape(times, (3, 3, 2))
    first, later = pairs[:, 0], pairs[:, 1:].reshape(-1, 2)
    return [_row("First mission from the command line", first), _row("Second run", later)]


def first_calls() -> list[dict[str, object]]:
    calls = {
        "jit(grad(refine))": "jax.jit(jax.grad(fuel))(9.6)",
        "vmap(refine)": "jax.vmap(fuel)(np.linspace(9.5, 9.65, 8))",
    }
    return [_printed(f"First call of {name}", _SOLVED.format(call)) for name, call in calls.items()]


def sweep() -> list[dict[str, object]]:
    return [_printed("The halo sweep of 1000 cases, compiled", _SWEEP)]
