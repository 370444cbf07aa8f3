"""Solving a sweep's tiles, which are blocks of neighbouring cases, on this process's devices."""

from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from itertools import cycle, islice
from typing import TypeVar

import jax

from lyapjax.compiling.devices import Device, cores, devices
from lyapjax.sweeps.grid import Index
from lyapjax.sweeps.job import Job
from lyapjax.sweeps.rows import Cells
from lyapjax.sweeps.tiles import solve_tile

Outcome = TypeVar("Outcome")


def as_finished(
    submit: Callable[[list[Index]], futures.Future[Outcome]],
    tiles: Iterable[list[Index]],
    window: Callable[[], int],
) -> Iterator[Outcome]:
    """Yield each tile's outcome as it finishes.

    Only `window()` tiles are under way at once, so that memory does not grow with the sweep.
    """
    tiles, running = iter(tiles), set[futures.Future]()
    while running := running | {
        submit(tile) for tile in islice(tiles, max(0, window() - len(running)))
    }:
        done, running = futures.wait(running, timeout=2, return_when="FIRST_COMPLETED")
        for future in done:
            yield future.result()


def on_devices(job: Job, tiles: Iterable[list[Index]]) -> Iterator[list[Cells]]:
    """Yield each tile's rows. Tiles go to the devices in turn, and a CPU takes one per core."""
    round_robin, threads = cycle(devices()), max(cores(), len(devices()))

    def solve(device: Device, tile: list[Index]) -> list[Cells]:
        with jax.default_device(device):
            return solve_tile(job, tile)

    pool = futures.ThreadPoolExecutor(threads)
    try:
        yield from as_finished(
            lambda tile: pool.submit(solve, next(round_robin), tile),
            tiles,
            lambda: 2 * threads,
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
