"""Setting up the command line's own process for JAX."""

import gc
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from lyapjax.compiling.workarounds.flags import tune_cpu
from lyapjax.errors import LyapjaxError

if TYPE_CHECKING:
    from lyapjax.files.mission import Mission

_AHEAD = "compile ahead"


@contextmanager
def prepare(device: str | None, level: int) -> Iterator[None]:
    tune_cpu()
    gc.set_threshold(200_000)  # Importing and tracing make many objects, and little garbage.
    log, handler = logging.getLogger("lyapjax"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(level)
    from lyapjax.compiling.devices import on_device

    try:
        with on_device(device):
            yield
    finally:
        log.removeHandler(handler)


def compile_ahead(mission: "Mission") -> None:
    """Compile the transfer's kernels on another core, while this one finds the orbits."""
    import jax

    from lyapjax.compiling.devices import default_device
    from lyapjax.files.running import prepare_kernels

    def work(device: object) -> None:
        with jax.default_device(device), suppress(LyapjaxError):  # The solve reports bad input.
            prepare_kernels(mission)

    threading.Thread(target=work, args=(default_device(),), name=_AHEAD).start()


def leave(status: str | int | None) -> None:
    """Exit, without waiting for kernels that are no longer wanted."""
    if any(thread.name == _AHEAD for thread in threading.enumerate()):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status if isinstance(status, int) else int(bool(status)))
    gc.freeze()  # Spares the interpreter a last walk through all of JAX's objects.
    sys.exit(status)
