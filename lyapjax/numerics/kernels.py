"""Compiled functions that start quickly.

A kernel is `jax.jit` with two additions for calls on plain values. It compiles with options that
suit these loops. And if LYAPJAX_CACHE_DIR names a folder, it keeps its machine code there.
"""

import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from lyapjax.arrays import is_traced
from lyapjax.numerics.disk_cache import cached

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # With the older emitter, and without the passes on loops, kernels compile in half the time.
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": (
        "simplify-while-loops,while-loop-constant-sinking,while-loop-invariant-code-motion"
    ),
    # These matrices are too small for a library, and a call to one splits a loop into pieces.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def default_device() -> Any:
    """A device, the name of a platform, or None."""
    return jax.default_device.value


def platform() -> str:
    default = default_device()
    return getattr(default, "platform", default) or jax.default_backend()


@cache
def _as_device(default: Any) -> Any:
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    try:
        jax.jit(abs).lower(1.0).compile(options)
    except jax.errors.JaxRuntimeError:
        singles = [dict([item]) for item in options.items()] if len(options) > 1 else []
        return {name: value for one in singles for name, value in _accepted(one).items()}
    return options


@cache
def _cpu_options() -> dict[str, Any]:
    """Less those that the user has set, and those that this version of XLA refuses."""
    flags = os.environ.get("XLA_FLAGS", "")
    return _accepted({name: value for name, value in _CPU_OPTIONS.items() if name not in flags})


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
        key = signature, _as_device(default_device())
        if key not in self._compiled:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._compiled:
                    self._compiled[key] = self._compile(leaves, *key)
        return self._compiled[key], leaves

    def _compile(self, leaves: list[Any], signature: Any, device: Any) -> Any:
        def flat(*leaves: Any) -> Any:
            return self._function(*jax.tree.unflatten(signature[0], leaves))

        def compile_as(name: str) -> Any:
            flat.__name__ = name  # For logs and profiles.
            options = _cpu_options() | self._options if device.platform == "cpu" else None
            return jax.jit(flat).lower(*leaves).compile(options)

        return cached(self._name, signature, device, compile_as)
