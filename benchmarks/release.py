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

RELEASE = "290c435"
ROOT = CONFIGS.parent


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


def _runs(name: str, repeats: int) -> list[dict[str, object]]:
    """Time a mission from the command line: with no cache, and then twice more."""
    command, times = [sys.executable, "-m", "lyapjax", "run", CONFIGS / f"{name}.yaml"], []
    for _ in range(repeats):
        with _versions() as versions:
            for number, options in enumerate(versions * 3):
                start = time.perf_counter()
                subprocess.run([*command, "-o", f"out-{number % 2}"], **options)
                times.append(time.perf_counter() - start)
    pairs = np.reshape(times, (repeats, 3, 2))
    first, later = pairs[:, 0], pairs[:, 1:].reshape(-1, 2)
    return [_row(f"{name} from the command line", first), _row("The same, run again", later)]


def start_up() -> list[dict[str, object]]:
    return _runs("paper-lyapunov", 3)


def dated_start_up() -> list[dict[str, object]]:
    return _runs("dated-gto-to-halo", 1)
