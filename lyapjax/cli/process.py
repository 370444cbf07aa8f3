"""Setting up the command line's own process for JAX."""

import gc
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from platformdirs import user_cache_path

from lyapjax.runtime import tune_cpu

_AHEAD = "compile ahead"


@contextmanager
def prepare(device: str | None, level: int) -> Iterator[None]:
    tune_cpu()
    gc.set_threshold(200_000)  # Importing and tracing make many objects, and little garbage.
    # Through the environment, so that a local cluster's workers share it and the user's wins.
    os.environ.setdefault("LYAPJAX_CACHE_DIR", str(user_cache_path("lyapjax")))
    log, handler = logging.getLogger("lyapjax"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(level)
    from lyapjax.numerics.batches import on_device

    try:
        with on_device(device):
            yield
    finally:
        log.removeHandler(handler)


def compile_ahead() -> None:
    """Compile the transfer's kernels on another core, while this one finds the orbits."""
    import jax

    from lyapjax.numerics.kernels import default_device
    from lyapjax.transfers.figures import prepare_kernels

    def work(device: object) -> None:
        with jax.default_device(device):
            prepare_kernels()

    threading.Thread(target=work, args=(default_device(),), name=_AHEAD).start()


def leave(status: int) -> None:
    """Exit, without waiting for kernels that are no longer wanted."""
    if any(thread.name == _AHEAD for thread in threading.enumerate()):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # Spares the interpreter a last walk through all of JAX's objects.
    sys.exit(status)
