"""Solving tiles on a Dask cluster, whose machines may share nothing with this one."""

import logging
import pickle
import time
from collections.abc import Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack
from typing import TYPE_CHECKING

from lyapjax import __version__
from lyapjax.errors import InputError, SolveError
from lyapjax.files.mission import named_files
from lyapjax.sweeps.executors import as_finished
from lyapjax.sweeps.grid import Index
from lyapjax.sweeps.job import Job
from lyapjax.sweeps.rows import Cells

if TYPE_CHECKING:
    from distributed import Client

# The scheduler unpickles each task, and need not have lyapjax. So a task is `eval` of this.
_TASK = "__import__('pkgutil').resolve_name('lyapjax.sweeps.worker:solve')(parcel, tile)"
_SAVED = "The finished rows are saved; run the same command to resume."

_log = logging.getLogger("lyapjax")


def dask_client(stack: ExitStack, workers: int | None, scheduler: str | None) -> "Client":
    """Return a client of a new cluster on loopback, or of an existing one. `stack` closes them."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        problem = "needs Dask; install lyapjax with its 'cluster' extra"
        raise InputError(problem, "workers" if workers else "scheduler") from None
    if workers is not None:
        quiet = {"dashboard_address": None, "silence_logs": logging.ERROR, "memory_limit": 0}
        # With no dashboard the scheduler still serves HTTP, and by default on every interface.
        loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
        cluster = stack.enter_context(
            LocalCluster(n_workers=workers, threads_per_worker=1, **quiet, **loopback)
        )
        return stack.enter_context(Client(cluster, set_as_default=False))
    try:
        return stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach {scheduler}: {error}", "scheduler") from None


def on_cluster(
    client: "Client", job: Job, tiles: Iterable[list[Index]], device: str | None
) -> Iterator[list[Cells]]:
    """Yield the rows of each tile, as the cluster's workers finish them.

    The mission's files go with the job. Dask gives a dead worker's tiles to another.
    """
    from distributed import KilledWorker

    files = {key: path.read_bytes() for key, path in named_files(job.grid.mission).items()}
    # As a task's result it is sent to each worker once, and is made again if it is lost.
    parcel = client.submit(bytes, pickle.dumps((job, files, device)), pure=False)
    executor, versions, next_word = client.get_executor(pure=False), {__version__}, 0.0

    def submit(tile: list[Index]) -> futures.Future:
        return executor.submit(eval, _TASK, {"parcel": parcel, "tile": pickle.dumps(tile)})

    def window() -> int:
        nonlocal next_word
        threads = sum(client.nthreads().values())
        if not threads and time.monotonic() >= next_word:
            next_word = time.monotonic() + 60
            _log.warning("Waiting for a worker to join %s.", client.scheduler.address)
        return 2 * max(1, threads)

    try:
        for version, rows in as_finished(submit, tiles, window):
            if version not in versions:
                versions.add(version)
                words = "A worker has lyapjax %s, and this is %s; its rows may differ."
                _log.warning(words, version, __version__)
            yield rows
    except (KilledWorker, futures.CancelledError, OSError) as error:
        raise SolveError("cluster", f"the cluster lost a tile: {error!r:.200}", _SAVED) from None
    except Exception as error:  # A case's own failure is a row, so this is the worker's.
        advice = f"Each worker needs lyapjax {__version__}, with the same extras. {_SAVED}"
        raise SolveError("cluster", f"a worker cannot run: {error!r:.300}", advice) from error
