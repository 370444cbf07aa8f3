"""Running a sweep, or what is left of one."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout

from lyapjax import __version__
from lyapjax.compiling.devices import on_device, platform
from lyapjax.errors import InputError
from lyapjax.files.mission import read_mission
from lyapjax.files.writing import writable_folder
from lyapjax.parallel import cluster, executors
from lyapjax.progress import found_fuel, report, tracked
from lyapjax.sweeps import table
from lyapjax.sweeps.grid import Grid, grid_of
from lyapjax.sweeps.job import Job, new_job
from lyapjax.sweeps.rows import COLUMNS, TABLE, Cells, Saved, append_rows, read_rows, rewrite_rows
from lyapjax.sweeps.shipping import ShippedJob
from lyapjax.sweeps.table import Sweep
from lyapjax.sweeps.tiles import solve_tile
from lyapjax.text import PathName

# The most cases in a tile, which is a block of neighbouring cases that are solved together.
_CPU_TILE = 64
_ACCELERATOR_TILE = 256

_log = logging.getLogger("lyapjax")


def _new_job(grid: Grid) -> Job:
    # Small sweeps get small tiles, so that they too are shared out and saved as they go. But routes
    # pass only within a tile, and on dates they change often.
    shared = max(grid.size // 2, 24) if grid.mission.keys.is_dated else max(grid.size // 8, 4)
    tile = min(_CPU_TILE, shared) if platform() == "cpu" else _ACCELERATOR_TILE
    job = new_job(grid, grid.tile_shape(tile))
    return job._replace(predicts=platform() == "cpu", exchanges=True)


def existing_job(folder: Path, grid: Grid) -> Job | None:
    """Return the folder's job, or None. Raise `InputError` if it holds another sweep."""
    other = f"{folder}: holds another sweep; choose a new folder, or delete this one"
    if not (folder / table.MANIFEST).exists():
        if (folder / TABLE).exists():
            raise InputError(other)
        for name in (name for name in (table.PICTURE, table.REPORT) if (folder / name).exists()):
            raise InputError(f"{folder}: a sweep would replace {name}; choose another folder")
        return None
    job, record = table.read_job(folder)
    if record["identity"] != table.identity(grid):
        raise InputError(other)
    if (version := record.get("version")) != __version__:
        words = "%s was started by lyapjax %s. Its rows stay, and %s solves any others."
        _log.warning(words, folder, version, __version__)
    return job._replace(grid=grid)


def _claim(stack: ExitStack, folder: Path) -> None:
    """Lock the folder against another sweep, until `stack` closes."""
    lock = folder / ".sweep.lock"
    try:
        stack.enter_context(FileLock(lock, timeout=0))
    except Timeout:
        problem = "a sweep is running in this folder now"
        raise InputError(f"{folder}: {problem}; if none is, delete {lock}") from None
    except (OSError, NotImplementedError) as error:
        _log.warning("Cannot lock %s (%s). Run only one sweep in this folder.", lock, error)


def _least_fuel(rows: Iterable[Cells], so_far: float) -> float:
    """Return the least fuel of these rows and the earlier ones, and note it for the progress."""
    cells = (row[COLUMNS.index("fuel_kg") - len(COLUMNS)] for row in rows)
    least = min([so_far, *(float(cell) for cell in cells if cell != "")])
    if least < math.inf:
        found_fuel(least)
    return least


def _sorted_table(folder: Path, grid: Grid, saved: Saved) -> Saved:
    """Write the rows in order, with any notes that were added meanwhile, and return them."""
    try:
        saved = read_rows(folder, grid)._replace(rows=saved.rows)
    except InputError as error:
        _log.warning("The table was changed meanwhile, and is left as it is. %s", error)
    else:
        rewrite_rows(folder, grid, saved)
    return saved


def sweep(
    mission: PathName | Mapping[str, object],
    output: PathName | None = None,
    *,
    changes: Mapping[str, object] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Solve a grid of missions. `mission` is a file or a mapping, with a `sweep` key.

    `changes` sets dotted keys first, as in `run`.
    With `output`, rows are saved as they finish, and the same call resumes. `workers` starts a
    Dask cluster on loopback, and `scheduler` joins one. `device` is "cpu" or "gpu". `progress` is
    called with the number of cases done and the number in all.
    """
    grid = grid_of(read_mission(mission, changes))
    if grid.mission.keys.analyses:
        _log.warning(
            "A sweep's rows have no analysis. That is run only for a whole case, by --case."
        )
    workers = cluster.checked_workers(workers, scheduler)
    folder, saved = None if output is None else writable_folder(output), Saved({}, [], {})

    def count_rows() -> None:
        report(f"{len(saved.rows)}/{grid.size} cases", (len(saved.rows), grid.size))
        if progress is not None:
            progress(len(saved.rows), grid.size)

    with ExitStack() as stack:
        stack.enter_context(tracked())
        job = None
        if scheduler is None:  # Otherwise the device is the workers', and need not be here.
            stack.enter_context(on_device(device))
        if folder is not None:
            _claim(stack, folder)
            job, saved = existing_job(folder, grid), read_rows(folder, grid)
            # A case that failed only because a file could not be read is solved again.
            rows = {k: row for k, row in saved.rows.items() if "cannot be read" not in str(row[-2])}
            saved = saved._replace(rows=rows)
        least_fuel = _least_fuel(saved.rows.values(), math.inf)
        count_rows()
        clustered = (workers or scheduler) and len(saved.rows) < grid.size
        client = cluster.dask_client(stack, workers, scheduler) if clustered else None
        if job is None:
            report("Searching for the routes that the cases start from")
            job = _new_job(grid)
            if folder is not None:
                table.write_job(folder, job)
        if folder is not None:
            rewrite_rows(folder, grid, saved)

        known = set(saved.rows)
        tiles = (x for x in grid.tiles(job.tile_shape) if not known.issuperset(map(grid.number, x)))
        for finished in (
            cluster.on_cluster(client, ShippedJob(job), tiles, device)
            if client
            else executors.on_devices(partial(solve_tile, job), tiles)
        ):
            fresh = [row for row in finished if int(row[-1]) not in known]
            if folder is not None:
                append_rows(folder, grid, fresh)
            saved.rows.update({int(row[-1]): row for row in fresh})
            least_fuel = _least_fuel(fresh, least_fuel)
            count_rows()

        if folder is None:
            return table.as_sweep(job, saved)
        from lyapjax.sweeps.report import write_report  # Loads matplotlib.

        result = table.as_sweep(job, _sorted_table(folder, grid, saved))
        write_report(result, folder)
        return result
