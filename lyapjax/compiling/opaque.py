"""Calls that a user's transformation does not look into until it must.

Such a call has its own rule for `vmap`, and can leave a compiled program to run as plain Python.
`jax.custom_batching.custom_vmap` would not do: it traces its function at once, which is the very
cost to be spared, and has no reverse mode.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Array, Tree, array_module, is_traced, substituted, to_numpy
from lyapjax.compiling.devices import in_threads, platform
from lyapjax.compiling.workarounds.nesting import can_call_back, spare_device

# From the batch's size, which leaves are batched, and the arguments with the batch first.
BatchRule: TypeAlias = Callable[[int, PyTree, PyTree], PyTree]
_Flat: TypeAlias = Callable[..., list[Array]]
_Shapes: TypeAlias = tuple[jax.core.ShapedArray, ...]


def opaque_call(
    function: Callable[..., Tree], like: Tree, args: PyTree, rule: BatchRule, is_plain: bool = False
) -> Tree:
    """Return `function(*args)`, as one JAX primitive whose rule for `vmap` is `rule`.

    The result has the shapes and the types of `like`. With `is_plain`, a compiled program on a CPU
    calls back to Python for it, and does not compile `function` again.
    """
    leaves, structure = jax.tree.flatten(args)
    places = [k for k, leaf in enumerate(leaves) if is_traced(leaf)]
    shapes = tuple(
        jax.core.ShapedArray(np.shape(leaf), jax.dtypes.result_type(leaf))
        for leaf in jax.tree.leaves(like)
    )

    def filled(known: Sequence[object], values: Sequence[object]) -> PyTree:
        return jax.tree.unflatten(structure, substituted(known, places, values))

    known = [None if is_traced(leaf) else leaf for leaf in leaves]

    def flat(*values: Array) -> list[Array]:
        found = jax.tree.leaves(function(*filled(known, values)))
        return [array_module(x).asarray(x, y.dtype) for x, y in zip(found, shapes, strict=True)]

    def batched(size: int, flags: Sequence[bool], values: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(
            rule(size, filled([False] * len(known), flags), filled(known, values))
        )

    options = {"function": flat, "shapes": shapes, "batched": batched, "is_plain": is_plain}
    found = _call.bind(*(leaves[k] for k in places), **options)
    return jax.tree.unflatten(jax.tree.structure(like), found)


def vmapped(function: Callable[..., Tree], flags: PyTree, args: PyTree) -> Tree:
    """Return the ordinary `vmap` of `function`, over the leaves of `args` that `flags` marks."""
    leaves, structure = jax.tree.flatten(args)
    axes = [0 if flag else None for flag in jax.tree.leaves(flags)]
    return jax.vmap(lambda *own: function(*jax.tree.unflatten(structure, own)), axes)(*leaves)


def plain_call(function: Callable[..., Tree], like: PyTree, *args: PyTree) -> Tree:
    """Return `function(*args)`, evaluated on a CPU with NumPy arrays even if `args` are traced.

    `function` must be pure, and its result must have the shapes of `like`. It then runs on the
    kernels that are compiled already, and not on a copy that each `jit` or `vmap` of the caller
    would compile again. A batch is shared out among the cores.
    """
    if not is_traced(args) or platform() != "cpu":
        return function(*args)

    def rule(size: int, flags: PyTree, args: PyTree) -> Tree:
        def each(*args: PyTree) -> Tree:
            if is_traced(args) or not size:
                return vmapped(function, flags, args)

            def lane(k: int) -> Tree:
                return function(*jax.tree.map(lambda x, flag: x[k] if flag else x, args, flags))

            return jax.tree.map(lambda *parts: np.stack(parts), *in_threads(lane, range(size)))

        many = jax.tree.map(
            lambda x: np.empty((size, *np.shape(x)), jax.dtypes.result_type(x)), like
        )
        return plain_call(each, many, *to_numpy(args))

    return opaque_call(function, like, args, rule, is_plain=True)


def _evaluate(*values: Array, function: _Flat, **_: object) -> list[jax.Array]:
    return jax.device_put(function(*to_numpy(values)))


def _batch(
    values: Sequence[jax.Array], axes: Sequence[int | None], batched: Callable, **_: object
) -> tuple[list[Array], list[int]]:
    moved = [
        x if k is None or k == 0 else jax.numpy.moveaxis(x, k, 0)
        for x, k in zip(values, axes, strict=True)
    ]
    flags = [axis is not None for axis in axes]
    found = batched(len(moved[flags.index(True)]), flags, moved)
    return found if is_traced(found) else jax.device_put(found), [0] * len(found)


def _differentiate(
    values: Sequence[Array], changes: Sequence[Array], function: _Flat, **_: object
) -> tuple[list[Array], list[Array]]:
    moving = [k for k, change in enumerate(changes) if not isinstance(change, ad.Zero)]

    def moved(*own: Array) -> list[Array]:
        return function(*substituted(values, moving, own))

    return jax.jvp(moved, [values[k] for k in moving], [changes[k] for k in moving])


def _called_back(function: _Flat, shapes: _Shapes, *values: jax.Array) -> list[jax.Array]:
    def run(*values: jax.Array) -> list[Array]:
        with jax.default_device(spare_device()):
            return function(*to_numpy(values))

    return jax.pure_callback(run, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in shapes], *values)


def _lower(
    context: mlir.LoweringRuleContext,
    *values: mlir.ir.Value,
    function: _Flat,
    shapes: _Shapes,
    is_plain: bool,
    **_: object,
) -> Sequence[mlir.ir.Value]:
    calls_back = is_plain and can_call_back(context)
    return mlir.lower_fun(partial(_called_back, function, shapes) if calls_back else function)(
        context, *values
    )


_call = Primitive("opaque_call")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_abstract_eval(lambda *_, shapes, **__: shapes)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _differentiate
mlir.register_lowering(_call, _lower)
