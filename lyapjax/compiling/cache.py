"""Keeping kernels and families in the user's cache folder, or in the one LYAPJAX_CACHE_DIR names.

JAX's own cache spares a new process the compiling, but not the tracing, which takes as long.
"""

import hashlib
import os
import pickle
import platform
import re
import secrets
import stat
import sys
import warnings
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import jax
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options
from jaxtyping import PyTree
from platformdirs import user_cache_path

from lyapjax.compiling.arrays import Tree
from lyapjax.compiling.devices import Device, default_device
from lyapjax.compiling.sources import IMPORTED_DIGEST, source_digest

MOST_BYTES = 256 * 2**20
_KERNEL_FILE = re.compile(r".+-[0-9a-f]{32}")  # Pruning deletes nothing else.


def _processor() -> str:
    """Return the processor's instruction sets. Machines that share a home folder may differ."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.node()} {platform.machine()}"


def _version(package: str) -> str:
    """Return the version of a package in memory, or else of the one that would be imported."""
    return getattr(sys.modules.get(package), "__version__", None) or metadata.version(package)


def _circumstances(device: Device) -> Hashable:
    """Return all that could change a kernel's machine code, besides its own key."""
    packages = "jax", "jaxlib", "diffrax", "optimistix", "equinox", "numpy"
    software = IMPORTED_DIGEST, *map(_version, packages), platform.python_version()
    hardware = _processor(), device.id, device.device_kind, device.client.platform_version
    # XLA reads its flags once, so those in force may differ from those in the environment.
    in_force = get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()
    return software, hardware, in_force, os.environ.get("XLA_FLAGS"), jax.enable_x64.value


def _is_private(status: os.stat_result) -> bool:
    """Return whether no other user can write to a file. Windows has no such bits, and passes."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache  # Once for each folder.
def _warn_of_sharing(folder: Path) -> None:
    warnings.warn(
        f"lyapjax ignores its cache, as others can write to {folder} and its files are programs. "
        "Make it yours alone (chmod go-w), or name another folder in LYAPJAX_CACHE_DIR.",
        stacklevel=2,
    )


def _kernel_folder() -> Path | None:
    """Return the cache folder, made if need be, or None if it is off, unusable or not private."""
    try:
        named = os.environ.get("LYAPJAX_CACHE_DIR")
        if named == "":
            return None
        root = user_cache_path("lyapjax") if named is None else Path(named).expanduser()
        for folder in (root, root / "kernels"):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(folder.stat()):
                _warn_of_sharing(folder)
                return None
        return folder
    except (OSError, RuntimeError):  # The latter, for a user with no home.
        return None


def _place(name: str, key: Hashable, device: Device) -> Path | None:
    if (folder := _kernel_folder()) is None:
        return None
    identity = repr((key, _circumstances(device)))
    return folder / f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:32]}"


def _load(path: Path) -> PyTree:
    """Return what a cache file holds, or None if it is missing, damaged or not private."""
    with suppress(OSError), open(path, "rb") as file:
        data = file.read()
        if _is_private(os.fstat(file.fileno())) and hashlib.sha256(data[32:]).digest() == data[:32]:
            with suppress(OSError):
                os.utime(path)  # Pruning goes by the last use.
            return pickle.loads(zlib.decompress(data[32:]))
    return None


def _save(path: Path, content: PyTree) -> None:
    """Write a cache file with its checksum. Do nothing if the source has changed since import."""
    with suppress(OSError):
        # Modules load on first use, so after an edit the code may be part old and part new.
        if source_digest() == IMPORTED_DIGEST:
            data = zlib.compress(pickle.dumps(content), level=1)  # To about a seventh.
            path.unlink(missing_ok=True)
            with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(hashlib.sha256(data).digest() + data)
            _prune(path.parent)


def _prune(folder: Path) -> None:
    """Delete the files that have been unused for longest, down to the limit."""
    files = []
    for path in folder.iterdir():
        with suppress(OSError):  # Another process may be pruning too.
            if _KERNEL_FILE.fullmatch(path.name):
                files.append((path.stat(), path))
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES:
            with suppress(OSError):
                path.unlink()


def cached_kernel(
    name: str, key: Hashable, device: Device, compile_as: Callable[[str], jax.stages.Compiled]
) -> jax.stages.Compiled:
    """Return an executable from the cache, or else `compile_as(name)`, saved there if possible.

    The text of `key` must tell apart all the executables of one name.
    """
    if (path := _place(name, key, device)) is None:
        return compile_as(name)
    with suppress(RuntimeError):
        if (parts := _load(path)) is not None:
            code, inputs, outputs = parts
            load = serialize_executable.deserialize_and_load
            return load(code, inputs, outputs, device.client, [device])
    if not os.access(path.parent, os.W_OK):
        return compile_as(name)
    # A new name keeps it from coming out of JAX's cache: saved from there, it would lack its code.
    executable = compile_as(f"{name}_{secrets.token_hex(8)}")
    # Not every backend can save its code, and none can save a call back to Python.
    with suppress(RuntimeError, ValueError, TypeError, AttributeError, pickle.PickleError):
        _save(path, serialize_executable.serialize(executable))
    return executable


def cached_numbers(name: str, key: Hashable, compute: Callable[[], Tree]) -> Tree:
    """Return the result of `compute()` from the cache, or else compute it and save it there.

    Its file is identified as a kernel's is, so it holds just what this machine would find again.
    """
    if (path := _place(name, key, default_device())) is None:
        return compute()
    if (found := _load(path)) is None:
        _save(path, found := compute())
    return found
