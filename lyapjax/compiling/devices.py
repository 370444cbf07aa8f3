"""Where work runs: JAX's devices, and this machine's cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from functools import cache
from threading import get_ident
from typing import TypeAlias, TypeVar

import jax

from lyapjax import deadline
from lyapjax.errors import InputError

Device: TypeAlias = jax.Device
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_working: set[int] = set()  # The threads that are at work on an item of `in_threads`.


@cache
def _first_device(kind: str | None) -> Device:
    return jax.local_devices(backend=kind)[0]


def default_device() -> Device:
    """Return the device on which this thread's work runs."""
    default = jax.default_device.value
    return default if isinstance(default, jax.Device) else _first_device(default)


def platform() -> str:
    """Return the default device's kind, such as "cpu" or "gpu"."""
    return default_device().platform


def devices() -> list[Device]:
    """Return the devices that share a batch: the default, and then the others of its kind."""
    default = default_device()
    local = jax.local_devices(backend=default.platform)
    return sorted(local, key=lambda device: device != default) if default in local else [default]


def on_device(kind: str | None) -> AbstractContextManager[None]:
    """Return a context in which work goes to the "cpu" or the "gpu". None changes nothing."""
    if kind is None:
        return nullcontext()
    if str(kind).lower() not in ("cpu", "gpu"):
        raise InputError(f"must be cpu or gpu, got {kind!r}", "device")
    try:
        return jax.default_device(_first_device(kind.lower()))
    except RuntimeError:
        remedy = "check the driver and install lyapjax's 'cuda' extra, or use the cpu"
        raise InputError(f"JAX finds no {kind} here; {remedy}", "device") from None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Return `function` of each item, in order, computed in threads on all the idle cores.

    Threads are enough, as compiled kernels release the interpreter's lock.
    """
    items = list(items)
    idle = cores() - len(_working - {get_ident()})
    workers = min(len(items), max(idle, len(devices())))
    if workers < 2:
        return [function(item) for item in items]
    device, context = jax.default_device.value, copy_context()

    def call(item: Item) -> Outcome:
        _working.add(get_ident())
        try:
            with jax.default_device(device):
                return context.copy().run(function, item)
        finally:
            _working.discard(get_ident())

    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(call, items))
    except (KeyboardInterrupt, SystemExit):
        deadline.expire()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
