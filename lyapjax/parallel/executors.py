"""Running independent tasks on this process's devices."""

from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from itertools import cycle, islice
from typing import TypeVar

import jax

from lyapjax import progress
from lyapjax.compiling.devices import Device, cores, devices

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def as_finished(
    submit: Callable[[Task], futures.Future[Outcome]],
    tasks: Iterable[Task],
    window: Callable[[], int],
) -> Iterator[Outcome]:
    """Yield each task's outcome as it finishes.

    Only `window()` tasks are under way at once, so that memory does not grow with their count.
    """
    tasks, running = iter(tasks), set[futures.Future]()
    while running := running | {
        submit(task) for task in islice(tasks, max(0, window() - len(running)))
    }:
        done, running = futures.wait(running, timeout=2, return_when="FIRST_COMPLETED")
        for future in done:
            yield future.result()


def on_devices(solve: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
    """Yield `solve` of each task. Tasks go to the devices in turn, and a CPU takes one per core."""
    round_robin, threads = cycle(devices()), max(cores(), len(devices()))

    def run(device: Device, task: Task) -> Outcome:
        with jax.default_device(device), progress.muted():
            return solve(task)

    pool = futures.ThreadPoolExecutor(threads)
    try:
        yield from as_finished(
            lambda task: pool.submit(run, next(round_robin), task), tasks, lambda: 2 * threads
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
