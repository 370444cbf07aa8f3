"""What several test modules share."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from benchmarks import verify

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"
DATA = ROOT / "tests" / "data"
LYAPJAX = [sys.executable, "-m", "lyapjax"]


def scipy_flow(mu, state, time, **options):
    return verify.integrate(verify.coast_rate(mu), state, 0, float(time), **options)


def scipy_state(mu, state, time):
    return scipy_flow(mu, state, time).y[:, -1]


def faults(transfer):
    """What SciPy finds wrong with a transfer."""
    from lyapjax.files.results import solution_record

    return verify.faults(solution_record(transfer))


def central_difference(function, x, step):
    """Of fourth order."""
    near, far = (
        (np.asarray(function(x + h)) - np.asarray(function(x - h))) / (2 * h)
        for h in (step, 2 * step)
    )
    return (4 * near - far) / 3


def execute(command, cwd=None, **environment):
    environment = os.environ | environment
    return subprocess.run(
        [*map(str, command)], cwd=cwd, env=environment, capture_output=True, text=True, timeout=500
    )


def run_page(page):
    """Runs the Python of a page of the manual, and returns the names that it defines."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    exec("\n".join(blocks), names := {})
    return names


@contextlib.contextmanager
def compilations():
    """Yields a list that gets the name of each function compiled, or fetched from a cache."""
    import jax

    from lyapjax.compiling import kernels

    names, cached = [], kernels.cached_kernel

    def fetch(name, *rest):
        names.append(name)
        return cached(name, *rest)

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch.object(kernels, "cached_kernel", fetch):
            yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def approx(expected, **tolerances):
    """pytest's own does not take a JAX array as the expected value."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def mission_faults(transfer):
    """What SciPy finds wrong with a transfer that has impulses, vias or free parameters."""
    from benchmarks import verify_mission
    from lyapjax.files.results import result_record

    return verify_mission.faults(result_record(transfer))
