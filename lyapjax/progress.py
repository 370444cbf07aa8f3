"""Lines of progress in the log, with the time so far and the best fuel. This does not import JAX.

A solve says what it is doing, and a thread repeats that whenever the log has been silent.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

_LONGEST_SILENCE_S = 5.0

_log = logging.getLogger("lyapjax")


@dataclass
class _Status:
    """`steps` are those done and those in all, if they are known."""

    task: str = "Starting"
    fuel: str = "no transfer yet"
    steps: tuple[int, int | None] = 0, None
    started: float = field(default_factory=time.monotonic)
    logged: float = field(default_factory=time.monotonic)

    def log(self, is_repeat: bool) -> None:
        """Log the status. A repeat has the attribute `progress`, so that a bar can show it."""
        self.logged = time.monotonic()
        line = f"[{self.logged - self.started:3.0f} s] {self.task}" + f"; {self.fuel}" * bool(
            self.fuel
        )
        _log.info("%s", line, extra={"progress": self.steps} if is_repeat else {})


# None outside any solve, and False within a part of one that does not report.
_status = ContextVar[_Status | bool | None]("status", default=None)


@contextmanager
def _reporting_to(status: _Status | bool) -> Iterator[None]:
    token = _status.set(status)
    try:
        yield
    finally:
        _status.reset(token)


@contextmanager
def tracked() -> Iterator[None]:
    """Within this, the log is never silent for long. An outer one keeps its own clock."""
    if _status.get() is not None:
        yield
        return
    status, done = _Status(), threading.Event()

    def repeat() -> None:
        while not done.wait(status.logged + _LONGEST_SILENCE_S - time.monotonic()):
            if time.monotonic() >= status.logged + _LONGEST_SILENCE_S:
                status.log(is_repeat=True)

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        with _reporting_to(status):
            yield
    finally:
        done.set()
        thread.join()


@contextmanager
def muted() -> Iterator[None]:
    """Within this, reports are ignored, as they are of a search that only serves another."""
    with _reporting_to(False):
        yield


def is_muted() -> bool:
    return _status.get() is False


def report(task: str, steps: tuple[int, int] | None = None) -> None:
    """Log what the solve does now. A long task reports often, with its `steps` done and in all."""
    if isinstance(status := _status.get(), _Status):
        status.task, status.steps = task, steps or (0, None)
        status.log(is_repeat=steps is not None)


def without_fuel() -> None:
    """Leave the best fuel out of the lines that follow, as no transfer is being sought."""
    if isinstance(status := _status.get(), _Status):
        status.fuel = ""


def found_fuel(kg: float, is_estimate: bool = False) -> None:
    """Note the fuel of the best transfer so far, for the lines that follow."""
    if isinstance(status := _status.get(), _Status):
        status.fuel = f"best fuel so far: {'about ' * is_estimate}{kg:.5g} kg"
