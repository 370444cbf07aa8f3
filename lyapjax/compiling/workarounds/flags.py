"""The settings that make a loop quick, and `tune_cpu`. This module does not import JAX."""

import os
import sys
import warnings

# Seen on jaxlib 0.10.2. Fallback: XLA ignores a key of this map that it does not know.
LOOP_OPTIONS = {
    # Otherwise each operation in a loop is a call of its own, which costs more than its work:
    # https://github.com/jax-ml/jax/issues/26021. The attribute `xla_cpu_small_call` would do as
    # much for a single loop, but some programs then abort the process.
    "xla_cpu_small_while_loop_byte_threshold": "100000000",
    # Otherwise LLVM unrolls a short loop over lanes into scalar code before it can vectorise it.
    "xla_cpu_disable_loop_unrolling": "1",
}
# By default XLA uses half of an AVX-512 register (jaxlib 0.10.2). Other processors ignore this.
VECTOR_WIDTH = {"xla_cpu_prefer_vector_width": 512}


def is_set(name: str) -> bool:
    """Return whether XLA_FLAGS has this option, in which case the user's value holds."""
    return name in os.environ.get("XLA_FLAGS", "")


def tune_cpu() -> None:
    """Speed up lyapjax's functions inside your own `jit`, `vmap` or `grad`, on a CPU.

    Plain calls are tuned without it. It adds two flags to `XLA_FLAGS`, which affect all JAX code
    in the process, so call it before the first JAX computation. A flag that is already there keeps
    its value.
    """
    loops = ",".join(f"{name}={value}" for name, value in LOOP_OPTIONS.items())
    wanted = {**VECTOR_WIDTH, "xla_backend_extra_options": loops}
    missing = [f"--{name}={value}" for name, value in wanted.items() if not is_set(name)]
    flags = os.environ.get("XLA_FLAGS", "")
    # XLA aborts on an unknown flag, and reads a value with no leading dash as a file name.
    if not missing or (flags.strip() and not flags.lstrip().startswith("-")):
        return
    bridge = sys.modules.get("jax._src.xla_bridge")
    if bridge is not None and bridge.backends_are_initialized():
        warnings.warn("tune_cpu() has no effect once JAX has computed something", stacklevel=2)
        return
    os.environ["XLA_FLAGS"] = " ".join([flags, *missing]).strip()
