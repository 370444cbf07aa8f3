"""What the benchmarks share: the machine's description, and the paper's missions."""

import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

CONFIGS = Path(__file__).parents[1] / "configs"


def hardware() -> dict[str, str]:
    import jax

    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    facts = {
        "cpu": (model[1] if model else platform.processor())
        + (", AVX-512" if "avx512f" in text else ""),
        "cores": str(os.cpu_count()),
        "device": jax.devices()[0].device_kind,
        "python": platform.python_version(),
    }
    for package in (
        "lyapjax",
        "jax",
        "diffrax",
        "optimistix",
        "scipy",
        "heyoka",
        "casadi",
        "hiten",
    ):
        with suppress(metadata.PackageNotFoundError):
            facts[package] = metadata.version(package)
    return facts


def print_hardware() -> None:
    print(", ".join(f"{key} {value}" for key, value in hardware().items()), flush=True)
