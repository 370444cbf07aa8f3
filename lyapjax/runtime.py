"""Process-wide JAX settings. Importing this module does not import JAX."""

import importlib.util
import os
import sys
import warnings
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_CPU_FLAGS = {
    "--xla_cpu_prefer_vector_width": "512",
    # The first makes one kernel of a whole integration loop, not one of each operation. Without the
    # second, LLVM unrolls a short loop over lanes into scalar code before it can vectorise it.
    "--xla_backend_extra_options": (
        "xla_cpu_small_while_loop_byte_threshold=100000000,xla_cpu_disable_loop_unrolling=1"
    ),
}


def tune_cpu() -> None:
    """Add two flags to `XLA_FLAGS` that make CPU kernels quicker to compile and to run.

    Call it before the first JAX computation. The flags affect all JAX code in the process.
    A flag that is already in `XLA_FLAGS` keeps its value.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    missing = [f"{name}={value}" for name, value in _CPU_FLAGS.items() if name not in flags]
    # XLA aborts on an unknown flag, and reads a value with no leading dash as a file name.
    if not missing or (flags.strip() and not flags.lstrip().startswith("-")):
        return
    bridge = sys.modules.get("jax._src.xla_bridge")
    if bridge is not None and bridge.backends_are_initialized():
        warnings.warn("tune_cpu() has no effect once JAX has computed something", stacklevel=2)
        return
    os.environ["XLA_FLAGS"] = " ".join([flags, *missing]).strip()


def is_cpu_tuned() -> bool:
    """Whether a loop is one kernel. If not, each operation in it costs a call."""
    return "xla_cpu_small_while_loop_byte_threshold" in os.environ.get("XLA_FLAGS", "")


def enable_float64() -> None:
    """Turn on 64-bit floats now if JAX is loaded, and otherwise as soon as it is."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _AfterJaxImport())


class _AfterJaxImport:
    """An import hook. JAX_ENABLE_X64 would do as much, but child processes would inherit it."""

    searching = False

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_enable(module: ModuleType) -> None:
                execute(module)
                sys.meta_path.remove(self)
                enable_float64()

            spec.loader.exec_module = execute_and_enable  # type: ignore[method-assign]
        return spec
