"""Compiled functions that start quickly and run tuned.

A kernel is `jax.jit` with two additions for calls on plain values: it compiles with options that
suit our loops, and it keeps its machine code on disk. Inside a user's `jit` it is traced as usual.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar, TypeVarTuple

import jax
import numpy as np
from jaxtyping import PyTree

from lyapjax import deadline
from lyapjax.compiling.arrays import expect_usable_jax
from lyapjax.compiling.cache import cached_kernel
from lyapjax.compiling.devices import Device, default_device
from lyapjax.compiling.workarounds.options import compile_tuned

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")


class Kernel(Generic[*Arguments, Result]):
    """A compiled `function` from trees of arrays to a tree of arrays.

    A call with no traced argument returns NumPy arrays. `name` must differ from that of every other
    kernel, because the disk cache identifies a kernel by its name, the package's source, and the
    shapes and structure of its arguments, static fields included. A kernel that runs for only
    milliseconds in all can set `optimise` to False, and compile sooner.
    """

    def __init__(
        self, function: Callable[[*Arguments], Result], name: str = "", optimise: bool = True
    ) -> None:
        self._function, self._name, self._optimise = function, name or function.__name__, optimise
        self._jitted = jax.jit(function)
        self._compiled: dict[Hashable, jax.stages.Compiled] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __call__(self, *args: *Arguments) -> Result:
        expect_usable_jax()
        leaves, structure = jax.tree.flatten(args)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._jitted(*args)
        deadline.check()
        arrays = [np.asarray(leaf) for leaf in leaves]
        # Inside a user's jit, known inputs still give known outputs.
        with jax.core.eval_context():
            return jax.tree.map(np.asarray, self._executable(arrays, structure)(*arrays))

    def prepare(self, *args: *Arguments) -> None:
        """Compile for arguments of these shapes."""
        leaves, structure = jax.tree.flatten(args)
        self._executable([np.asarray(leaf) for leaf in leaves], structure)

    def _executable(
        self, arrays: list[np.ndarray], structure: jax.tree_util.PyTreeDef
    ) -> jax.stages.Compiled:
        key = structure, tuple((array.shape, array.dtype) for array in arrays), default_device()
        if (found := self._compiled.get(key)) is not None:
            return found
        with self._locks.setdefault(key, threading.Lock()):  # Only one thread compiles it.
            if key not in self._compiled:
                self._compiled[key] = self._compile(arrays, *key)
        return self._compiled[key]

    def _compile(
        self,
        arrays: list[np.ndarray],
        structure: jax.tree_util.PyTreeDef,
        shapes: Hashable,
        device: Device,
    ) -> jax.stages.Compiled:
        def flat(*leaves: jax.Array) -> PyTree:
            return self._function(*jax.tree.unflatten(structure, leaves))

        def compile_as(name: str) -> jax.stages.Compiled:
            flat.__name__ = name  # For logs and profiles.
            if device.platform == "cpu":
                return compile_tuned(flat, arrays, self._optimise)
            return jax.jit(flat).lower(*arrays).compile()

        return cached_kernel(self._name, (structure, shapes), device, compile_as)
