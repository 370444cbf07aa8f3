"""Running a lane-wise function over any number of lanes, with one compiled shape."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lyapjax.arrays import is_traced
from lyapjax.errors import InputError
from lyapjax.numerics.kernels import Kernel, default_device, platform

T = TypeVar("T")

# Lanes that step together, and such chunks in one call. A CPU's chunk fits its first cache.
_CPU_SHAPE = (64, 16)
_ACCELERATOR_SHAPE = (16384, 1)


def devices() -> list[Any]:
    """The devices that batches are spread over: all of the default device's kind."""
    return jax.local_devices(backend=platform())


def on_device(kind: str | None) -> AbstractContextManager[Any]:
    """A context in which work goes to the "cpu" or the "gpu"; with None, where it would anyway."""
    if kind is None:
        return nullcontext()
    if str(kind).lower() not in ("cpu", "gpu"):
        raise InputError(f"must be cpu or gpu, got {kind!r}", "device")
    try:
        return jax.default_device(jax.local_devices(backend=kind.lower())[0])
    except RuntimeError:
        remedy = "check the driver and install lyapjax's 'cuda' extra, or use the cpu"
        raise InputError(f"JAX finds no {kind} here; {remedy}", "device") from None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`map`, in order, on all cores. Compiled kernels release the interpreter's lock."""
    items = list(items)
    workers = min(len(items), max(cores(), len(devices())))
    if workers < 2:
        return [function(item) for item in items]
    device = default_device()

    def call(item: Any) -> T:
        with jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(call, items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_chunks(function: Callable[[Any], Any], tree: Any, lanes: int, width: int) -> Any:
    """`function(tree)`, `width` lanes at a time. A leaf has its lanes, if any, on its last axis."""

    def chunks(leaf: Any) -> Any:
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, width), -2, 0)

    def joined(leaf: Any) -> Any:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], lanes)

    own, common = eqx.partition(tree, lambda leaf: np.shape(leaf)[-1:] == (lanes,))
    parts = jax.lax.map(lambda part: function(eqx.combine(part, common)), jax.tree.map(chunks, own))
    return jax.tree.map(joined, parts)


def _map_chunks(function: Callable[..., Any], width: int, shared: Any, lanes: Any) -> Any:
    def run(chunk: Any) -> Any:
        return jax.tree.map(jnp.transpose, function(shared, *(array.T for array in chunk)))

    chunks = [array.reshape(-1, width, *array.shape[1:]) for array in lanes]
    return jax.tree.map(lambda out: out.reshape(-1, *out.shape[2:]), jax.lax.map(run, chunks))


@cache
def _compiled(function: Callable[..., Any], width: int) -> Callable[..., Any]:
    return Kernel(partial(_map_chunks, function, width), name=f"{function.__name__}_{width}")


def map_lanes(function: Callable[..., Any], shared: Any, *lanes: Any) -> Any:
    """Call `function(shared, *chunks)` on the arrays `lanes`, of which the first is a duration.

    Here the batch is the first axis of every array; for `function` it is the last. The padding
    repeats the last lane with zero duration, so it costs next to nothing.
    """
    count, spread = len(lanes[0]), devices()
    if count == 0:  # One lane of no duration gives the shapes.
        out = map_lanes(function, shared, *(np.zeros((1, *array.shape[1:])) for array in lanes))
        return jax.tree.map(lambda array: array[:0], out)
    width, chunks = _CPU_SHAPE if platform() == "cpu" else _ACCELERATOR_SHAPE

    def padded(xp: Any, arrays: Any, size: int) -> list[Any]:
        extra = size - len(arrays[0])
        tails = [xp.zeros(extra), *(xp.repeat(array[-1:], extra, axis=0) for array in arrays[1:])]
        return [xp.concatenate(pair) for pair in zip(arrays, tails, strict=True)]

    if is_traced(shared, lanes):
        width = min(width, count)
        out = _compiled(function, width)(shared, padded(jnp, lanes, count + -count % width))
        return jax.tree.map(lambda array: array[:count], out)

    size = width * chunks

    def run_block(index: int) -> Any:
        block = padded(np, [array[index * size : (index + 1) * size] for array in lanes], size)
        with jax.default_device(spread[index % len(spread)]) if len(spread) > 1 else nullcontext():
            return _compiled(function, width)(shared, block)

    blocks = in_threads(run_block, range(-(-count // size)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)
