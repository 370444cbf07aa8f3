"""Setting up the command line's own process for JAX."""

import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from lyapjax.compiling.workarounds.flags import tune_cpu
from lyapjax.errors import LyapjaxError

Given = TypeVar("Given")

# How long a thread may keep Python from the others. With long turns, a thread that traces has it
# almost alone. With short ones, a thread that calls many small kernels is not held up.
_SHORT_TURN_S, _LONG_TURN_S = 2e-4, 5e-3
_has_run_ahead = False


def start() -> None:
    """Tune the interpreter and the environment. Call this before anything large is imported."""
    gc.set_threshold(1_000_000)  # Importing and tracing make many objects, and little garbage.
    # No matrix here is large, and idle BLAS threads would spin on the core that compiles.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.setswitchinterval(_SHORT_TURN_S)
    # Each operation would otherwise carry its traceback through the compiler and into the cache.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")


@contextmanager
def prepare(device: str | None, level: int) -> Iterator[None]:
    """Tune XLA, and within the context log to standard error and run on this device."""
    tune_cpu()
    log, handler = logging.getLogger("lyapjax"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(level)
    from lyapjax.compiling.devices import on_device

    try:
        with on_device(device):
            yield
    finally:
        log.removeHandler(handler)


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Within this, SIGTERM unwinds as an interrupt does, so that what was found is kept."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def run_ahead(
    tasks: Iterable[Callable[[Given], None]], given: Given, is_urgent: bool = False
) -> None:
    """Call each task on `given` in a thread. They only prepare what this thread will need.

    If they are urgent, their tracing goes before this thread's work, until the next such call.
    """
    global _has_run_ahead
    import jax

    from lyapjax.compiling.devices import default_device

    def work(task: Callable[[Given], None], device: object) -> None:
        with jax.default_device(device), suppress(LyapjaxError):  # The solve reports bad input.
            task(given)

    _has_run_ahead = True
    sys.setswitchinterval(_LONG_TURN_S if is_urgent else _SHORT_TURN_S)
    for task in tasks:
        threading.Thread(target=work, args=(task, default_device())).start()


def leave(status: str | int | None) -> None:
    """Exit, without waiting for kernels that are no longer wanted, or for JAX to tidy up."""
    if _has_run_ahead:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status if isinstance(status, int) else int(bool(status)))
    gc.freeze()  # Spares the interpreter a last walk through all of JAX's objects.
    sys.exit(status)
