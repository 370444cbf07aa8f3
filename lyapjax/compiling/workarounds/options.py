"""Compiling one kernel with tuned options, while all other JAX code keeps its own."""

import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from lyapjax.compiling.workarounds.flags import LOOP_OPTIONS, VECTOR_WIDTH, is_set

Options: TypeAlias = dict[str, Any]  # By XLA's own names and types.

# Seen on jaxlib 0.10.2. Fallback: an option that this version of XLA refuses is left out.
_OPTIONS: Options = {
    **VECTOR_WIDTH,
    # With the older emitter, and without the passes on loops, kernels compile in half the time.
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": (
        "simplify-while-loops,while-loop-constant-sinking,while-loop-invariant-code-motion"
    ),
    # These matrices are too small for a library, and a call to one splits a loop into pieces:
    # https://github.com/jax-ml/jax/issues/37465.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_is_tuning = ContextVar("is_tuning", default=False)
_trials = threading.Lock()  # Threads that compile at once must not each wrap JAX's function.


@contextmanager
def _tuning(is_on: bool) -> Iterator[None]:
    token = _is_tuning.set(is_on)
    try:
        yield
    finally:
        _is_tuning.reset(token)


def has_tuned_loops() -> bool:
    """Return whether each loop now being traced will be one kernel, not a call per operation."""
    return _is_tuning.get() or is_set("xla_cpu_small_while_loop_byte_threshold")


def _compiles(options: Options) -> bool:
    try:
        jax.jit(lambda x: -x).lower(1.0).compile(options)
    except Exception:  # Whatever the cause, doing without the option is safe.
        return False
    return True


@cache
def _accepted_options() -> Options:
    """Return the options that this version of XLA accepts, less those that the user has set."""
    wanted = {name: value for name, value in _OPTIONS.items() if not is_set(name)}
    if _compiles(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _compiles({name: value})}


def _varint(number: int) -> bytes:
    """Return a number in protobuf's encoding of variable length."""
    rest = number >> 7
    return bytes([number & 127 | 128]) + _varint(rest) if rest else bytes([number])


def _field(number: int, content: bytes) -> bytes:
    """Return a protobuf field that holds text or a message."""
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _extra_options_message(entries: Mapping[str, str]) -> bytes:
    """Return a serialised CompileOptionsProto that holds only these backend options.

    They go in its field executable_build_options.debug_options.xla_backend_extra_options.
    """
    pairs = (_field(1, key.encode()) + _field(2, value.encode()) for key, value in entries.items())
    return _field(3, _field(3, b"".join(_field(500, pair) for pair in pairs)))


@cache
def can_tune_loops() -> bool:
    """Let `LOOP_OPTIONS` reach XLA while one of our kernels compiles. Return whether that works.

    `compile(options)` refuses them, as they are entries of a map (jax 0.10.2). So JAX's private
    function that makes the options gets a wrapper, which does nothing for any other caller.
    Protobuf merges messages that are joined end to end.

    Fallback: kernels compile without them, and run at about a third of the speed unless the
    user has called `tune_cpu()`. `compile_tuned` warns of that.
    """
    try:
        compiler = vars(import_module("jax._src.compiler"))
        original = compiler["get_compile_options"]
    except (ImportError, KeyError):
        return False
    was_applied = False

    @wraps(original)
    def with_loop_options(*args: object, **keywords: object) -> object:
        nonlocal was_applied
        options = original(*args, **keywords)
        if not _is_tuning.get():
            return options
        entries = {name: value for name, value in LOOP_OPTIONS.items() if not is_set(name)}
        joined = options.SerializeAsString() + _extra_options_message(entries)
        merged = type(options).ParseFromString(joined)
        # The parser raises no error for a message that it cannot read, but drops it.
        was_applied = all(name.encode() in merged.SerializeAsString() for name in entries)
        return merged

    compiler["get_compile_options"] = with_loop_options
    with _tuning(True):
        works = _compiles({}) and was_applied
    if not works:
        compiler["get_compile_options"] = original
    return works


@cache  # Once in a process.
def _warn_of_slow_loops() -> None:
    warnings.warn(
        f"lyapjax cannot apply its compiler options for loops with JAX {jax.__version__}, so its "
        "kernels will run at about a third of their speed. To cure that, call lyapjax.tune_cpu() "
        "before the first JAX computation.",
        stacklevel=2,
    )


def compile_tuned(
    function: Callable[..., PyTree], arguments: Sequence[np.ndarray], optimise: bool
) -> jax.stages.Compiled:
    """Compile `function` for the CPU, and warn once if its loops cannot be tuned.

    Without `optimise` it compiles sooner, and runs more slowly.
    """
    with _trials:
        options, tunes_loops = _accepted_options(), can_tune_loops()
        if not (tunes_loops or has_tuned_loops()):
            _warn_of_slow_loops()
    options = options | ({} if optimise else {"xla_backend_optimization_level": 0})
    with _tuning(tunes_loops):
        return jax.jit(function).lower(*arguments).compile(options)
