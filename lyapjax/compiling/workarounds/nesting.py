"""Running kernels from within a compiled program.

A call back to Python holds a thread of XLA's pool, and a kernel that it starts may wait for that
pool. So those kernels get a client of their own, which JAX makes only in private (jax 0.10.2).

Fallback: the function is compiled into the caller's program, which takes most of a minute.
"""

from functools import cache
from importlib import import_module

from jax.interpreters import mlir

from lyapjax.compiling.devices import Device


@cache
def spare_device() -> Device | None:
    """Return the device of a second CPU client, or None if this JAX cannot make one."""
    try:
        return import_module("jax._src.xla_bridge").make_cpu_client().local_devices()[0]
    except (ImportError, AttributeError, TypeError):
        return None


def can_call_back(context: mlir.LoweringRuleContext) -> bool:
    """Return whether the program being lowered may call back to Python to run a kernel.

    It may not if it is for a device other than the CPU, or if it is being exported.
    """
    module = context.module_context
    is_exported = getattr(getattr(module, "lowering_parameters", None), "for_export", True)
    return tuple(module.platforms) == ("cpu",) and not is_exported and spare_device() is not None
