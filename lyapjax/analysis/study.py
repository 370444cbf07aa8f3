"""What all analyses share: rows that are found in chunks, on any devices, and their table."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from lyapjax import progress
from lyapjax.compiling.devices import on_device
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError
from lyapjax.parallel import cluster
from lyapjax.parallel.executors import on_devices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Subject = TypeVar("Subject")
Rows: TypeAlias = Float[np.ndarray, "rows columns"]


class Job(ABC):
    """The work of an analysis: `count` rows, of which a `chunk` are found together.

    Chunks start at multiples of their size, and no row depends on any other.
    """

    count: int
    chunk: int

    @abstractmethod
    def rows(self, numbers: Sequence[int]) -> Rows:
        """Return the rows of these numbers."""

    def __call__(self, first: int) -> tuple[int, Rows]:
        with np.errstate(all="ignore"):
            return first, self.rows(range(first, min(first + self.chunk, self.count)))


class Execution(NamedTuple):
    """Where an analysis runs, as for a sweep.

    Rows that are `known` from an earlier run are not found again. `keep` gets each new chunk, with
    the number of its first row.
    """

    workers: int | None = None
    scheduler: str | None = None
    device: str | None = None
    known: Sequence[tuple[int, Rows]] = ()
    keep: Callable[[int, Rows], None] = lambda first, rows: None


def _gathered(job: Job, noun: str, width: int, how: Execution, stack: ExitStack) -> Rows:
    found, is_done = np.full((job.count, width), np.nan), np.zeros(job.count, bool)

    def note(first: int, rows: Rows) -> None:
        found[first : first + len(rows)], is_done[first : first + len(rows)] = rows, True

    for first, rows in how.known:
        note(first, rows[: max(job.count - first, 0)])
    firsts = [k for k in range(0, job.count, job.chunk) if not is_done[k : k + job.chunk].all()]
    progress.report(f"{is_done.sum()}/{job.count} {noun}", (int(is_done.sum()), job.count))
    outcomes = on_devices(job, firsts)
    if firsts and (how.workers or how.scheduler):
        try:
            pickle.dumps(job)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            problem = f"cannot be given this model, which cannot be pickled: {error}"
            raise InputError(problem, "workers" if how.workers else "scheduler") from None
        client = cluster.dask_client(stack, how.workers, how.scheduler)
        outcomes = cluster.on_cluster(client, job, firsts, how.device)
    for first, rows in outcomes:
        note(first, rows)
        how.keep(first, rows)
        progress.report(f"{is_done.sum()}/{job.count} {noun}", (int(is_done.sum()), job.count))
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(ABC, Generic[Subject]):
    """The outcome of an analysis of its `subject`, which was asked for with these `keys`.

    `name` is its key in a mission file. The first of its `columns` are those of its `table`, and
    any others serve its summary. Each row stands for one of its `noun`.
    """

    subject: Subject
    keys: Record
    rows: Rows

    name: ClassVar[str]
    noun: ClassVar[str]
    columns: ClassVar[tuple[str, ...]]
    flag: ClassVar[str]  # The column that says whether a row has succeeded.
    hidden: ClassVar[int] = 0  # The count of last columns that are left out of the table.

    @staticmethod
    @abstractmethod
    def job(subject: Subject, keys: Record) -> Job:
        """Return the work that gives the rows, or raise `InputError`."""

    @property
    @abstractmethod
    def summary(self) -> Record:
        """The main figures, as result.json has them."""

    @classmethod
    def of(cls, subject: Subject, keys: Record, how: Execution) -> Self:
        """Carry out the analysis, for keys that have been checked."""
        how = how._replace(workers=cluster.checked_workers(how.workers, how.scheduler))
        with ExitStack() as stack:
            stack.enter_context(progress.tracked())
            progress.without_fuel()
            if how.scheduler is None:  # Otherwise the device is the workers', and need not be here.
                stack.enter_context(on_device(how.device))
            job = cls.job(subject, keys)
            return cls(subject, keys, _gathered(job, cls.noun, len(cls.columns), how, stack))

    def _column(self, name: str) -> np.ndarray:
        own = self.rows[:, self.columns.index(name)]
        return own == 1 if name == self.flag else own.copy()

    @property
    def table(self) -> dict[str, np.ndarray]:
        """An array for each column. The figures of a row that has failed are NaN."""
        return {
            name: self._column(name) for name in self.columns[: len(self.columns) - self.hidden]
        }

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the analysis's picture, and return the matplotlib axes."""
        from lyapjax.plots.analyses import plot_analysis

        return plot_analysis(self, ax)

    def __repr__(self) -> str:
        good = self._column(self.flag)
        return f"{type(self).__name__}({good.sum()} of {len(good)} {self.noun} {self.flag})"
