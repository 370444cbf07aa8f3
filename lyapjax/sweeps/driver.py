"""Running a sweep, or what is left of one."""

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

from filelock import FileLock, Timeout

from lyapjax import __version__
from lyapjax.compiling.devices import on_device, platform
from lyapjax.dynamics import names
from lyapjax.errors import InputError
from lyapjax.files.mission import read_mission
from lyapjax.files.ownership import expect_replaceable
from lyapjax.files.text import PathName, writable_folder, write_files
from lyapjax.sweeps import cluster, executors, table
from lyapjax.sweeps.grid import Grid, grid_of
from lyapjax.sweeps.table import Sweep
from lyapjax.sweeps.tiles import Cells, Job, new_job
from lyapjax.sweeps.worker import share_gpus

# Cases in a tile.
_CPU_TILE = 64
_ACCELERATOR_TILE = 256
MOST_WORKERS = 256
_PICTURE = "sweep.png"

_log = logging.getLogger("lyapjax")


def _new_job(grid: Grid) -> Job:
    # Small sweeps get small tiles, so that they too are shared out and saved as they go.
    tile = max(min(_CPU_TILE, grid.size // 8), 4) if platform() == "cpu" else _ACCELERATOR_TILE
    return new_job(grid, grid.tile_shape(tile))._replace(predicts=platform() == "cpu")


def existing_job(folder: Path, grid: Grid) -> Job | None:
    """Return the folder's job, or None. Raise `InputError` if it holds another sweep."""
    other = f"{folder}: holds another sweep; choose a new folder, or delete this one"
    if not (folder / table.MANIFEST).exists():
        if (folder / table.TABLE).exists():
            raise InputError(other)
        expect_replaceable(folder, [_PICTURE])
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
    if workers is not None and scheduler is not None:
        raise InputError("cannot be given with workers; keep one", "scheduler")
    workers = None if workers is None else names.whole(workers, "workers", 1, MOST_WORKERS)
    folder, report = (
        None if output is None else writable_folder(output),
        progress or (lambda *_: None),
    )

    with ExitStack() as stack:
        job, rows = None, dict[int, Cells]()
        if workers is not None:
            share_gpus()
        if scheduler is None:  # Otherwise the device is the workers', and need not be here.
            stack.enter_context(on_device(device))
        if folder is not None:
            _claim(stack, folder)
            job, rows = existing_job(folder, grid), table.read_rows(folder, grid)
            # That a file could not be read says nothing of the case.
            rows = {k: row for k, row in rows.items() if "cannot be read" not in str(row[-2])}
        report(len(rows), grid.size)
        clustered = (workers or scheduler) and len(rows) < grid.size
        client = cluster.dask_client(stack, workers, scheduler) if clustered else None
        if job is None:
            job = _new_job(grid)
            if folder is not None:
                table.write_job(folder, job)
        if folder is not None:
            table.rewrite_rows(folder, grid, rows)

        saved = set(rows)
        tiles = (
            tile
            for tile in grid.tiles(job.tile_shape)
            if not saved.issuperset(map(grid.number, tile))
        )
        for finished in (
            cluster.on_cluster(client, job, tiles, device)
            if client
            else executors.on_devices(job, tiles)
        ):
            fresh = [row for row in finished if int(row[-1]) not in saved]
            if folder is not None:
                table.append_rows(folder, fresh)
            rows |= {int(row[-1]): row for row in fresh}
            report(len(rows), grid.size)

        result = table.as_sweep(job, rows)
        if folder is not None:
            from lyapjax.plots.axes import png  # Loads matplotlib.

            table.rewrite_rows(folder, grid, rows)
            write_files(folder, {_PICTURE: png(result.plot)})
    return result
