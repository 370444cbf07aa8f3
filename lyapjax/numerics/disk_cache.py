"""Keeping compiled kernels in the folder that LYAPJAX_CACHE_DIR names.

JAX's own cache spares a new process the compiling, but not the tracing, which takes as long.
"""

import hashlib
import os
import pickle
import platform
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options

from lyapjax.sources import IMPORTED_DIGEST, source_digest


def _processor() -> str:
    """Machines that share a home folder may differ in the instructions that they can run."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.node()} {platform.machine()}"


def _version(package: str) -> str:
    """Of the code in memory, or if none is yet, of that which would be loaded."""
    return getattr(sys.modules.get(package), "__version__", None) or metadata.version(package)


def _circumstances(device: Any) -> Any:
    """All that could change a kernel's machine code, besides its own key."""
    packages = "jax", "jaxlib", "diffrax", "optimistix", "equinox", "numpy"
    software = IMPORTED_DIGEST, *map(_version, packages), platform.python_version()
    hardware = _processor(), device.id, device.device_kind, device.client.platform_version
    # XLA reads its flags once, so those in force may differ from those in the environment.
    in_force = get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()
    return software, hardware, in_force, os.environ.get("XLA_FLAGS"), jax.enable_x64.value


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return os.access(folder, os.W_OK)
    return False


def cached(name: str, key: Any, device: Any, compile_as: Callable[[str], Any]) -> Any:
    """The executable from its file if that is whole; otherwise compiled, and saved if possible."""
    folder = os.environ.get("LYAPJAX_CACHE_DIR")
    if not folder:
        return compile_as(name)
    identity = repr((key, _circumstances(device)))
    path = Path(folder, "kernels", f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:32]}")

    with suppress(OSError, RuntimeError):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            code, inputs, outputs = pickle.loads(data[32:])
            load = serialize_executable.deserialize_and_load
            return load(code, inputs, outputs, device.client, [device])
    if not _is_writable(path.parent):
        return compile_as(name)
    # A new name keeps it from coming out of JAX's cache: saved from there, it would lack its code.
    executable = compile_as(f"{name}_{secrets.token_hex(8)}")
    with suppress(OSError, RuntimeError, ValueError):  # Not every backend can save its code.
        # Modules load on first use, so after an edit the code may be part old and part new.
        if source_digest() == IMPORTED_DIGEST:
            data = pickle.dumps(serialize_executable.serialize(executable))
            path.write_bytes(hashlib.sha256(data).digest() + data)
    return executable
