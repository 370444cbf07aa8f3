"""Compiled functions that start quickly.

A kernel is `jax.jit` with two additions for calls on plain values. It compiles with options that
suit these loops. And if LYAPJAX_CACHE_DIR names a folder, it keeps its traced form there: JAX's
own cache spares a new process the compiling, but not the tracing.
"""

import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lyapjax.arrays import is_traced

# With the older emitter these loops compile sooner, and run no slower.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}


def default_device() -> Any:
    """A device, the name of a platform, or None."""
    return jax.default_device.value


def platform() -> str:
    default = default_device()
    return getattr(default, "platform", default) or jax.default_backend()


@cache
def _cpu_options() -> dict[str, Any]:
    """Less those that the user has set; none if this version of XLA refuses one."""
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _CPU_OPTIONS.items() if name not in flags}
    try:
        jax.jit(abs).lower(1.0).compile(options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@cache
def _fingerprint() -> str:
    """Changes with anything that could change a trace."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    versions = [
        metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "optimistix", "equinox")
    ]
    return hashlib.sha256(b"".join(sources) + repr(versions).encode()).hexdigest()


def _traced_form(function: Any, leaves: list[Any], path: Path) -> jax.export.Exported:
    """From the file if that is whole; otherwise traced now, and saved if the folder allows."""
    with suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return jax.export.deserialize(bytearray(data[32:]))
    kind = "cpu" if platform() == "cpu" else "cuda"
    data = bytes(jax.export.export(jax.jit(function), platforms=[kind])(*leaves).serialize())
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(data).digest() + data)
    return jax.export.deserialize(bytearray(data))


class Kernel:
    """`function` takes trees of arrays, and returns arrays in plain tuples.

    A kernel that runs for only milliseconds in all can skip the optimiser, and compile sooner.
    """

    def __init__(self, function: Callable[..., Any], name: str = "", optimise: bool = True) -> None:
        self._options: Any = {} if optimise else {"xla_backend_optimization_level": 0}
        self.jitted = jax.jit(function)
        self._function, self._name = function, name or function.__name__
        self._compiled: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, *args: Any) -> Any:
        if is_traced(args):
            return self.jitted(*args)
        # Inside a user's jit, known inputs still give known outputs.
        with jax.core.eval_context():
            compiled, leaves = self.prepared(*args)
            return jax.tree.map(np.asarray, compiled(*leaves))

    def prepared(self, *args: Any) -> tuple[Any, list[Any]]:
        """The executable for these arguments, and their leaves. Only one thread compiles it."""
        leaves, structure = jax.tree.flatten(args)
        leaves = [np.asarray(leaf) for leaf in leaves]
        signature = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        device = default_device()
        key = (
            signature,
            device if isinstance(device, jax.Device) else jax.local_devices(backend=platform())[0],
        )
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._compiled:
                self._compiled[key] = self._compile(leaves, signature)
        return self._compiled[key], leaves

    def _compile(self, leaves: list[Any], signature: Any) -> Any:
        def flat(*leaves: Any) -> Any:
            return self._function(*jax.tree.unflatten(signature[0], leaves))

        function = flat
        if folder := os.environ.get("LYAPJAX_CACHE_DIR"):
            digest = hashlib.sha256(f"{_fingerprint()}{platform()}{signature}".encode()).hexdigest()
            function = _traced_form(
                flat, leaves, Path(folder, "traced", f"{self._name}-{digest[:32]}")
            ).call
        options = _cpu_options() | self._options if platform() == "cpu" else None

        def named(*leaves: Any) -> Any:
            return function(*leaves)

        named.__name__ = self._name  # For logs and profiles.
        return jax.jit(named).lower(*leaves).compile(options)
