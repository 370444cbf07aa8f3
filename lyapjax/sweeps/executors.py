"""Where tiles are solved: on this process's devices, or on a Dask cluster."""

import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack
from itertools import cycle, islice
from typing import TYPE_CHECKING

import jax

from lyapjax.compiling.devices import Device, cores, devices, on_device
from lyapjax.errors import InputError, SolveError
from lyapjax.sweeps.grid import Index
from lyapjax.sweeps.tiles import Cells, Job, solve_tile

if TYPE_CHECKING:
    from distributed import Client


def _as_finished(
    submit: Callable[[list[Index]], futures.Future],
    tiles: Iterable[list[Index]],
    window: Callable[[], int],
) -> Iterator[list[Cells]]:
    """Keep a few tiles under way, so that memory does not grow with the sweep."""
    tiles, running = iter(tiles), set[futures.Future]()
    while running := running | {
        submit(tile) for tile in islice(tiles, max(0, window() - len(running)))
    }:
        done, running = futures.wait(running, return_when="FIRST_COMPLETED")
        for future in done:
            yield future.result()


def on_devices(job: Job, tiles: Iterable[list[Index]]) -> Iterator[list[Cells]]:
    """Tiles go to the visible devices in turn. A CPU takes one for each core."""
    turns, threads = cycle(devices()), max(cores(), len(devices()))

    def solve(device: Device, tile: list[Index]) -> list[Cells]:
        with jax.default_device(device):
            return solve_tile(job, tile)

    pool = futures.ThreadPoolExecutor(threads)
    try:
        yield from _as_finished(
            lambda tile: pool.submit(solve, next(turns), tile),
            tiles,
            lambda: 2 * threads,
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _solve_on_worker(job: Job, tile: list[Index], device: str | None) -> list[Cells]:
    with on_device(device):
        return solve_tile(job, tile)


def dask_client(stack: ExitStack, workers: int | None, scheduler: str | None) -> "Client":
    """A client of a new cluster on loopback, or of an existing one. `stack` closes them."""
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
    """Dask gives a dead worker's tiles to another."""
    from distributed import KilledWorker

    def submit(tile: list[Index]) -> futures.Future:
        return executor.submit(_solve_on_worker, job, tile, device)

    executor = client.get_executor(pure=False)
    try:
        yield from _as_finished(submit, tiles, lambda: 2 * max(1, sum(client.nthreads().values())))
    except (KilledWorker, futures.CancelledError, OSError) as error:
        advice = "The finished rows are saved; run the same command to resume."
        raise SolveError("cluster", f"the cluster lost a tile: {error!r:.200}", advice) from None
