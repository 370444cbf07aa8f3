"""Running a function over a batch of any size, with one compiled shape.

A lane is one member of the batch. The function must treat each lane independently.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache, partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Array, Tree, array_module, is_traced, to_numpy
from lyapjax.compiling.devices import devices, in_threads, platform
from lyapjax.compiling.kernels import Kernel
from lyapjax.compiling.opaque import opaque_call, vmapped
from lyapjax.compiling.workarounds.options import has_tuned_loops

# Lanes that step together, and such chunks in one call. A CPU's chunk fits its first cache.
_CPU_SHAPE = (32, 32)
_ACCELERATOR_SHAPE = (16384, 1)


def in_chunks(function: Callable[[PyTree], Tree], lanes: PyTree, width: int) -> Tree:
    """Return `function(lanes)`, `width` lanes at a time. Lanes are on each array's last axis."""

    def chunks(leaf: Array) -> jax.Array:
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, width), -2, 0)

    def joined(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)

    return jax.tree.map(joined, jax.lax.map(function, jax.tree.map(chunks, lanes)))


def _map_chunks(
    function: Callable[..., Tree], width: int, shared: PyTree, lanes: Sequence[Array]
) -> Tree:
    def run(chunk: Sequence[jax.Array]) -> Tree:
        return jax.tree.map(jnp.transpose, function(shared, *(array.T for array in chunk)))

    chunks = [array.reshape(-1, width, *array.shape[1:]) for array in lanes]
    return jax.tree.map(lambda out: out.reshape(-1, *out.shape[2:]), jax.lax.map(run, chunks))


@cache
def _compiled(function: Callable[..., PyTree], width: int) -> Callable[..., PyTree]:
    return Kernel(partial(_map_chunks, function, width), name=f"{function.__name__}_{width}")


def _padded(xp: ModuleType, arrays: Sequence[Array], size: int) -> list[Array]:
    """Return the arrays with `size` lanes. Those added repeat the last, with no duration."""
    extra = size - len(arrays[0])
    tails = [xp.zeros(extra), *(xp.repeat(array[-1:], extra, axis=0) for array in arrays[1:])]
    return [xp.concatenate(pair) for pair in zip(arrays, tails, strict=True)]


def _in_one_call(
    function: Callable[..., Tree], width: int, shared: PyTree, lanes: Sequence[Array]
) -> Tree:
    count = len(lanes[0])
    width = min(width, count)
    out = _compiled(function, width)(shared, _padded(jnp, lanes, count + -count % width))
    return jax.tree.map(lambda array: array[:count], out)


def _traced_or_plain(
    function: Callable[..., Tree],
    whole: Callable[..., Tree],
    shared: PyTree,
    lanes: Sequence[Array],
) -> Tree:
    return whole(shared, lanes) if is_traced(shared, lanes) else map_lanes(function, shared, *lanes)


def _as_more_lanes(
    function: Callable[..., Tree],
    whole: Callable[..., Tree],
    size: int,
    flags: PyTree,
    args: PyTree,
) -> Tree:
    """Evaluate a `vmap` of `map_lanes` by merging its batch into the lanes.

    The usual rule would put the batch on the first axis, where the CPU cannot vectorise it.
    """
    if any(jax.tree.leaves(flags[0])) or not size:
        return vmapped(whole, flags, args)
    xp, (shared, lanes) = array_module(args), to_numpy(args)
    lanes = [
        x if flag else xp.broadcast_to(x, (size, *x.shape))
        for x, flag in zip(lanes, flags[1], strict=True)
    ]
    out = map_lanes(function, shared, *(x.reshape(-1, *x.shape[2:]) for x in lanes))
    return jax.tree.map(lambda array: array.reshape(size, -1, *array.shape[1:]), out)


def map_lanes(function: Callable[..., Tree], shared: PyTree, *lanes: Array) -> Tree:
    """Call `function(shared, *chunks)` on the arrays `lanes`, of which the first is a duration.

    Here the batch is the first axis of every array; for `function` it is the last. The padding
    repeats the last lane with zero duration, so it costs next to nothing.
    """
    count, spread = len(lanes[0]), devices()
    if count == 0:  # One lane of no duration gives the shapes.
        out = map_lanes(function, shared, *(np.zeros((1, *array.shape[1:])) for array in lanes))
        return jax.tree.map(lambda array: array[:0], out)
    width, chunks = _CPU_SHAPE if platform() == "cpu" else _ACCELERATOR_SHAPE
    size = width * chunks

    if is_traced(lanes, shared):
        whole = partial(_in_one_call, function, width)
        like, rule = jax.eval_shape(whole, shared, lanes), partial(_as_more_lanes, function, whole)
        # A user's `jit` compiles our loops untuned, so a large batch goes back to our own kernel.
        calls_back = count >= size and not has_tuned_loops()
        traced_or_plain = partial(_traced_or_plain, function, whole) if calls_back else whole
        return opaque_call(traced_or_plain, like, (shared, lanes), rule, calls_back)

    def run_block(index: int) -> Tree:
        block = _padded(np, [array[index * size : (index + 1) * size] for array in lanes], size)
        with jax.default_device(spread[index % len(spread)]) if len(spread) > 1 else nullcontext():
            return _compiled(function, width)(shared, block)

    blocks = in_threads(run_block, range(-(-count // size)))
    blocks[-1] = jax.tree.map(lambda array: array[: (count - 1) % size + 1], blocks[-1])
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
