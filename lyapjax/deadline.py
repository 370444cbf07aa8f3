"""The time limit of a search. This module does not import JAX.

Every call of a kernel looks at the clock, so a search stops soon wherever it is, in all its
threads. Before that, a search that sees the limit coming cuts its breeding short, to finish what it
has.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class OutOfTime(Exception):
    """The time limit has passed. This is no `SolveError`, so that no fall-back catches it."""


@dataclass
class Limit:
    """The `seconds` that a search may take. It `has_cut` the search if any work was left out."""

    seconds: float
    started: float
    has_cut: bool = False


_limit = ContextVar[Limit | None]("limit", default=None)


@contextmanager
def limited(seconds: float | None) -> Iterator[Limit]:
    """Within this, `check` raises `OutOfTime` after so many seconds. None sets no limit."""
    limit = Limit(math.inf if seconds is None else seconds, time.monotonic())
    token = _limit.set(limit)
    try:
        yield limit
    finally:
        _limit.reset(token)


def has_used(share: float) -> bool:
    """Return whether this share of the time has gone. The caller must then leave some work out."""
    limit = _limit.get()
    if limit is None or time.monotonic() - limit.started < share * limit.seconds:
        return False
    limit.has_cut = True
    return True


def check() -> None:
    """Raise `OutOfTime` if the limit has passed."""
    if has_used(1.0):
        raise OutOfTime


def expire() -> None:
    """Let the limit pass now, so that the other threads of an interrupted search stop too."""
    if (limit := _limit.get()) is not None:
        limit.seconds = 0.0
