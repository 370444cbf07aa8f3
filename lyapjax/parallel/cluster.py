"""Running independent tasks on a Dask cluster, whose machines may share nothing with this one."""

import logging
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack
from typing import TYPE_CHECKING

from lyapjax import __version__
from lyapjax.dynamics import names
from lyapjax.errors import InputError, SolveError
from lyapjax.parallel.executors import Outcome, Task, as_finished
from lyapjax.parallel.worker import share_gpus

if TYPE_CHECKING:
    from distributed import Client

# The scheduler unpickles each task, and need not have lyapjax. So a task is `eval` of this.
_TASK = "__import__('pkgutil').resolve_name('lyapjax.parallel.worker:run')(parcel, task)"
_SAVED = "The finished rows are saved; run the same command to resume."

MOST_WORKERS = 256

_log = logging.getLogger("lyapjax")


def checked_workers(workers: int | None, scheduler: str | None) -> int | None:
    """Return the count of workers to start. They will share any GPUs with this process."""
    if workers is None:
        return None
    if scheduler is not None:
        raise InputError("cannot be given with workers; keep one", "scheduler")
    count = names.whole(workers, "workers", 1, MOST_WORKERS)
    share_gpus()
    return count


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
    client: "Client", solve: Callable[[Task], Outcome], tasks: Iterable[Task], device: str | None
) -> Iterator[Outcome]:
    """Yield `solve` of each task, as the cluster's workers finish them.

    `solve` is pickled, and each worker keeps one copy. Dask gives a dead worker's tasks to another.
    """
    from distributed import KilledWorker

    # As a task's result it is sent to each worker once, and is made again if it is lost.
    parcel = client.submit(bytes, pickle.dumps((solve, device)), pure=False)
    executor, versions, next_word = client.get_executor(pure=False), {__version__}, 0.0

    def submit(task: Task) -> futures.Future:
        return executor.submit(eval, _TASK, {"parcel": parcel, "task": pickle.dumps(task)})

    def window() -> int:
        nonlocal next_word
        threads = sum(client.nthreads().values())
        if not threads and time.monotonic() >= next_word:
            next_word = time.monotonic() + 60
            _log.warning("Waiting for a worker to join %s.", client.scheduler.address)
        return 2 * max(1, threads)

    try:
        for version, outcome in as_finished(submit, tasks, window):
            if version not in versions:
                versions.add(version)
                words = "A worker has lyapjax %s, and this is %s; its rows may differ."
                _log.warning(words, version, __version__)
            yield outcome
    except (KilledWorker, futures.CancelledError, OSError) as error:
        raise SolveError("cluster", f"the cluster lost a task: {error!r:.200}", _SAVED) from None
    except Exception as error:  # A case's own failure is a row, so this is the worker's.
        advice = f"Each worker needs lyapjax {__version__}, with the same extras. {_SAVED}"
        raise SolveError("cluster", f"a worker cannot run: {error!r:.300}", advice) from error
