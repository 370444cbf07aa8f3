"""Sweeps on clusters and file systems that are unlike this machine's."""

import errno
import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
import time

import pytest
from filelock import FileLock

import lyapjax as lj
from lyapjax.files.mission import read_mission, trajectory_file
from lyapjax.parallel import cluster
from lyapjax.sweeps.grid import grid_of
from lyapjax.sweeps.job import Job
from lyapjax.sweeps.shipping import ShippedJob
from lyapjax.sweeps.table import identity, read_job, write_job
from tests.files.test_catalog import DOWNLOAD, ROW
from tests.helpers import CONFIGS, DATA, approx

pytestmark = pytest.mark.slow

# A scheduler that prints its address, in a Python that cannot import lyapjax.
BARE_SCHEDULER = """
import asyncio, sys
sys.modules["lyapjax"] = None
from distributed import Scheduler
async def main():
    async with Scheduler(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0") as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(main())
"""
WORKER = """
import asyncio, os, sys
from distributed import Worker
{}
async def main():
    async with Worker(sys.argv[1], host="127.0.0.1", dashboard_address="127.0.0.1:0", nthreads=1,
                      name=sys.argv[2]) as worker:
        await worker.finished()
asyncio.run(main())
"""


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    """A mission with a catalog beside it, and the folder of its finished sweep."""
    folder = tmp_path_factory.mktemp("mission")
    (folder / "orbits.csv").write_text(DOWNLOAD)
    mission = read_mission(CONFIGS / "gateway-to-l1-halo.yaml").given | {
        "arrival": {"catalog": "orbits.csv", "row": 0},
        "effort": 0.2,
        "sweep": {"spacecraft.thrust_n": [0.5 + k / 100 for k in range(8)]},
    }
    (folder / "m.yaml").write_text(json.dumps(mission))
    lj.sweep(folder / "m.yaml", folder / "out")
    return folder


@pytest.fixture
def unfinished(started, tmp_path):
    shutil.copytree(started, tmp_path, dirs_exist_ok=True)
    (tmp_path / "out" / "sweep.csv").unlink()
    return tmp_path / "m.yaml", tmp_path / "out"


@pytest.fixture
def spawn():
    processes = []

    def start(code, *arguments, **environment):
        command, env = [sys.executable, "-c", code, *arguments], os.environ | environment
        processes.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def costs(folder):
    return lj.load_sweep(folder).table["cost"]


def test_a_bare_scheduler_and_a_late_worker_of_another_version(started, unfinished, spawn, caplog):
    from distributed import Client

    address = spawn(BARE_SCHEDULER).stdout.readline().strip()
    setup = 'import lyapjax; lyapjax.__version__ = "9.0"; os.environ.pop("XLA_FLAGS")'

    def join_when_awaited():
        deadline = time.monotonic() + 60
        while "Waiting for a worker" not in caplog.text and time.monotonic() < deadline:
            time.sleep(0.05)
        (unfinished[0].parent / "orbits.csv").unlink()  # The worker cannot see it.
        spawn(WORKER.format(setup), address, "late")

    threading.Thread(target=join_when_awaited).start()
    lj.sweep(*unfinished, scheduler=address)
    assert f"Waiting for a worker to join {address}" in caplog.text
    assert "A worker has lyapjax 9.0" in caplog.text
    assert costs(unfinished[1]) == approx(costs(started / "out"), rel=1e-9)
    with Client(address, set_as_default=False) as client:
        (flags,) = client.run(os.getenv, "XLA_FLAGS").values()
    assert "xla_cpu_prefer_vector_width" in flags


def test_a_worker_without_lyapjax_stops_the_sweep_and_spoils_no_row(unfinished, spawn):
    address = spawn(BARE_SCHEDULER).stdout.readline().strip()
    spawn(WORKER.format('sys.modules["lyapjax"] = None'), address, "bare")
    with pytest.raises(lj.SolveError, match=f"Each worker needs lyapjax {lj.__version__}"):
        lj.sweep(*unfinished, scheduler=address)
    assert len(lj.load_sweep(unfinished[1])) == 0


def test_the_workers_of_a_host_take_a_device_each(spawn):
    from distributed import Client

    address = spawn(BARE_SCHEDULER).stdout.readline().strip()
    for name in "ab":
        spawn(WORKER.format(""), address, name, JAX_NUM_CPU_DEVICES="2")
    parcel = pickle.dumps((eval, None))
    task = """[
        __import__("pkgutil").resolve_name("lyapjax.compiling.devices:devices")()[0].id,
        __import__("os").environ["XLA_PYTHON_CLIENT_PREALLOCATE"],
    ]"""
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        names = {"parcel": parcel, "task": pickle.dumps(task)}
        taken = [
            client.submit(eval, cluster._TASK, names, workers=[name], pure=False).result()[1]
            for name in "ab"
        ]
    assert taken == [[0, "false"], [1, "false"]]


def test_an_older_sweep_resumes_and_says_so(tmp_path, caplog):
    shutil.copytree(DATA / "sweep-format-1", tmp_path, dirs_exist_ok=True)
    lines = (tmp_path / "sweep.csv").read_text().splitlines()
    swept = lines[2].split(",")[:2]
    lines[2] = ",".join([*swept, "invalid", *[""] * 6, "catalog: a.csv: cannot be read", "1"])
    (tmp_path / "sweep.csv").write_text("\n".join(lines[:-1]) + "\n")
    found = lj.sweep(json.loads((tmp_path / "sweep.json").read_text())["given"], tmp_path)
    assert found.table["cost"] == approx(costs(DATA / "sweep-format-1"), rel=1e-5)
    assert "was started by lyapjax 0.1.0" in caplog.text


def test_a_file_system_without_locks(unfinished, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("lyapjax.sweeps.driver.FileLock.acquire", refuse)
    assert len(lj.sweep(*unfinished)) == 8 and "Cannot lock" in caplog.text


def test_a_held_lock_is_named_and_a_stale_one_is_harmless(unfinished):
    lock = unfinished[1] / ".sweep.lock"
    with FileLock(lock), pytest.raises(lj.InputError, match=r"if none is, delete .*\.sweep\.lock"):
        lj.sweep(*unfinished)
    lock.write_text("123")
    assert len(lj.sweep(*unfinished)) == 8


def test_a_full_disk_is_named_and_the_sweep_resumes(unfinished, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_later(done, total):
        if done:
            monkeypatch.setattr(os, "fsync", full)

    with pytest.raises(lj.InputError, match=r"sweep\.csv: cannot be written: No space"):
        lj.sweep(*unfinished, progress=fill_later)
    monkeypatch.undo()
    assert len(lj.sweep(*unfinished)) == 8


@pytest.mark.parametrize("is_other_drive", [False, True])
def test_the_catalog_is_found_from_any_output(started, tmp_path, monkeypatch, is_other_drive):
    def no_way(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    (tmp_path / "a" / "b").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "a" / "b")
    job, _ = read_job(started / "out")
    with monkeypatch.context() as patch:
        if is_other_drive:
            patch.setattr(os.path, "relpath", no_way)
        write_job(tmp_path / "link", job)
    assert lj.load_sweep(tmp_path / "link").transfer(1).cost == approx(costs(started / "out")[1])


def test_a_sweep_is_another_once_the_catalog_row_of_a_via_has_changed(tmp_path):
    via = {"via": [{"catalog": "via.csv", "row": 0}], "sweep": {"spacecraft.thrust_n": [0.5, 0.6]}}
    (tmp_path / "m.yaml").write_text(
        json.dumps(read_mission(CONFIGS / "gateway-to-l1-halo.yaml").given | via)
    )
    found = []
    for period in (ROW[8], "2.4"):
        (tmp_path / "via.csv").write_text(DOWNLOAD.replace(ROW[8], period))
        found.append(identity(grid_of(read_mission(tmp_path / "m.yaml"))))
    assert found[0] != found[1]


def test_a_flight_goes_to_a_worker_with_the_result_that_dates_it(tmp_path):
    (tmp_path / "old").mkdir()
    rows = "".join(f"{t},3e5,{t},0,0,1,0,0\n" for t in (0, 600, 1200))
    header = "time_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,fx_n\n"
    (tmp_path / "old" / "flight.csv").write_text(header + rows)
    (tmp_path / "old" / "result.json").write_text('{"format": 2, "model": {"epoch": "2028-01-12"}}')
    mission = read_mission(CONFIGS / "ephemeris-halo.yaml").given | {
        "model": {"kind": "ephemeris", "epoch": "2028-01-12"},
        "departure": {"trajectory": "old/flight.csv"},
        "sweep": {"spacecraft.thrust_n": [0.5, 0.6]},
    }
    (tmp_path / "m.yaml").write_text(json.dumps(mission))
    sent = pickle.dumps(ShippedJob(Job(grid_of(read_mission(tmp_path / "m.yaml")), (2,))))
    shutil.rmtree(tmp_path / "old")
    shipped = pickle.loads(sent)
    there = shipped._local.grid.mission
    assert trajectory_file(there.keys.departure, there.source.folder).segments
