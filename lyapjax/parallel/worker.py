"""What a worker of a Dask cluster runs. It imports JAX only after it has set JAX up."""

import os
import pickle
import warnings
from functools import lru_cache

import lyapjax
from lyapjax import progress
from lyapjax.compiling.workarounds.flags import tune_cpu

_unpacked = lru_cache(maxsize=1)(pickle.loads)


def share_gpus() -> None:
    """Keep each process from reserving three quarters of a GPU's memory, as is JAX's default."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _rank() -> int:
    """Return this worker's place among those of its host."""
    from distributed import get_worker
    from distributed.utils import sync

    worker = get_worker()
    others = sync(worker.loop, worker.scheduler.identity)["workers"]
    host = others[worker.address]["host"]
    names = sorted(str(other["name"]) for other in others.values() if other["host"] == host)
    return names.index(str(worker.name))


def run(parcel: bytes, task: bytes) -> tuple[str, object]:
    """Return this worker's version of lyapjax, and a task's outcome. Both arguments are pickles."""
    share_gpus()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Where JAX has run already, kernels still tune themselves.
        tune_cpu()
    import jax

    from lyapjax.compiling.devices import devices, on_device

    solve, device = _unpacked(parcel)
    with on_device(device), progress.muted():
        own = sorted(devices(), key=lambda device: device.id)
        with jax.default_device(own[_rank() % len(own) if len(own) > 1 else 0]):
            return lyapjax.__version__, solve(pickle.loads(task))
