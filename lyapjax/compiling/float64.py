"""Turning on JAX's 64-bit floats. Importing this module does not import JAX."""

import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType


def enable_float64() -> None:
    """Turn on 64-bit floats now if JAX is loaded, and otherwise as soon as it is."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _AfterJaxImport())


class _AfterJaxImport:
    """An import hook that turns on 64-bit floats as soon as JAX has been imported.

    Setting JAX_ENABLE_X64 would do as much, but child processes would inherit it.
    """

    searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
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
