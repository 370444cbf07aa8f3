"""Keeping compiled kernels in the folder that LYAPJAX_CACHE_DIR names.

JAX's own cache spares a new process the compiling, but not the tracing, which takes as long.
"""

import hashlib
import os
import pickle
import platform
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable


def _processor() -> str:
    """Machines that share a home folder may differ in the instructions that they can run."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.node()} {platform.machine()}"


@cache
def _fingerprint() -> str:
    """Changes with anything, besides a kernel's own key, that could change its machine code."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    packages = "jax", "jaxlib", "diffrax", "optimistix", "equinox", "numpy"
    facts = [*map(metadata.version, packages), platform.python_version(), _processor()]
    return hashlib.sha256(b"".join(sources) + repr(facts).encode()).hexdigest()


def cached(name: str, key: Any, device: Any, compile_as: Callable[[str], Any]) -> Any:
    """The executable from its file if that is whole; otherwise compiled, and saved if possible."""
    folder = os.environ.get("LYAPJAX_CACHE_DIR")
    if not folder:
        return compile_as(name)
    target = device.id, device.device_kind, device.client.platform_version
    settings = os.environ.get("XLA_FLAGS"), jax.enable_x64.value
    identity = repr((_fingerprint(), key, target, settings))
    path = Path(folder, "kernels", f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:32]}")

    with suppress(OSError, RuntimeError):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            code, inputs, outputs = pickle.loads(data[32:])
            load = serialize_executable.deserialize_and_load
            return load(code, inputs, outputs, device.client, [device])
    # A new name keeps it from coming out of JAX's cache: saved from there, it would lack its code.
    executable = compile_as(f"{name}_{secrets.token_hex(8)}")
    with suppress(OSError, RuntimeError, ValueError):  # Not every backend can save its code.
        data = pickle.dumps(serialize_executable.serialize(executable))
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(data).digest() + data)
    return executable
