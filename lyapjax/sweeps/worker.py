"""What a worker of a Dask cluster runs. It imports JAX only after it has set JAX up."""

import os
import pickle
import tempfile
import warnings
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import lyapjax
from lyapjax.compiling.workarounds.flags import tune_cpu
from lyapjax.files.mission import check_mission, with_values
from lyapjax.sweeps.grid import Index

if TYPE_CHECKING:
    from lyapjax.sweeps.job import Job
    from lyapjax.sweeps.rows import Cells


class _Unpacked(NamedTuple):
    """A job on a worker. The `folder` holds the job's files for as long as this is kept."""

    job: "Job"
    device: str | None
    folder: tempfile.TemporaryDirectory


def share_gpus() -> None:
    """Keep each process from reserving three quarters of a GPU's memory, as is JAX's default."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@lru_cache(maxsize=1)
def _unpacked(parcel: bytes) -> _Unpacked:
    job, files, device = pickle.loads(parcel)
    folder, mission, paths = tempfile.TemporaryDirectory(prefix="lyapjax-"), job.grid.mission, {}
    for key, content in files.items():
        paths[key] = str(Path(folder.name, key))
        Path(paths[key]).write_bytes(content)
    # What this machine lacks, such as an extra, must stop the sweep and not spoil its rows.
    local = check_mission(with_values(mission.given, paths), mission.source)
    return _Unpacked(job._replace(grid=job.grid._replace(mission=local)), device, folder)


def _rank() -> int:
    """Return this worker's place among those of its host."""
    from distributed import get_worker
    from distributed.utils import sync

    worker = get_worker()
    others = sync(worker.loop, worker.scheduler.identity)["workers"]
    host = others[worker.address]["host"]
    names = sorted(str(other["name"]) for other in others.values() if other["host"] == host)
    return names.index(str(worker.name))


def solve(parcel: bytes, tile: bytes) -> tuple[str, list["Cells"]]:
    """Return this worker's version of lyapjax, and a tile's rows. Both arguments are pickles."""
    share_gpus()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Where JAX has run already, kernels still tune themselves.
        tune_cpu()
    import jax

    from lyapjax.compiling.devices import devices, on_device
    from lyapjax.sweeps.tiles import solve_tile

    work = _unpacked(parcel)
    indices: list[Index] = pickle.loads(tile)
    with on_device(work.device):
        own = sorted(devices(), key=lambda device: device.id)
        with jax.default_device(own[_rank() % len(own) if len(own) > 1 else 0]):
            return lyapjax.__version__, solve_tile(work.job, indices)
