import csv
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import lyapjax as lj
from lyapjax.files.mission import read_mission
from lyapjax.sweeps.table import read_job
from lyapjax.sweeps.tiles import solve_tile
from tests.helpers import CONFIGS, DATA, LYAPJAX, approx, compilations, execute, faults

pytestmark = pytest.mark.slow

SWEEP = CONFIGS / "sweep-halo.yaml"
GRID = {
    "time_of_flight": {"from": 9, "to": 10, "count": 16},
    "spacecraft.thrust_n": [0.06, 0.1, 0.2, 0.3],
}
OPTIONS = ["--set", f"sweep={GRID}"]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    lj.sweep(SWEEP, folder, changes={"sweep": GRID})
    return folder


def table(folder):
    return (folder / "sweep.csv").read_text()


def test_rows_agree_with_a_search_and_give_their_transfers(undisturbed, solved):
    rows, found = list(csv.DictReader(table(undisturbed).splitlines())), lj.load_sweep(undisturbed)
    assert [row["status"] for row in rows] == ["converged"] * 64
    assert [row["found_by"] for row in rows].count("neighbour") >= 60
    row = rows[1]
    assert (row["time_of_flight"], row["spacecraft.thrust_n"]) == ("9.0", "0.1")
    searched = solved("paper-halo", **{"time_of_flight": 9, "spacecraft.thrust_n": 0.1})
    assert float(row["fuel_kg"]) == approx(searched.fuel_kg, rel=1e-8)
    assert found.transfer(1).cost == float(row["cost"]) and not faults(found.transfer(1))
    assert (undisturbed / "sweep.png").exists() and len(found.plot().lines) == 4


def test_a_cut_table_resumes_and_another_sweep_is_refused(undisturbed, tmp_path):
    (tmp_path / "sweep.json").write_bytes((undisturbed / "sweep.json").read_bytes())
    (tmp_path / "sweep.csv").write_text(table(undisturbed)[:3000])
    counts = []
    lj.sweep(
        SWEEP, tmp_path, changes={"sweep": GRID}, progress=lambda done, total: counts.append(done)
    )
    assert table(tmp_path) == table(undisturbed) and 0 < counts[0] < counts[-1] == 64
    with pytest.raises(lj.InputError, match="holds another sweep"):
        lj.sweep(SWEEP, tmp_path, changes={"sweep": GRID, "spacecraft.isp_s": 3000})
    assert table(tmp_path) == table(undisturbed)


def test_cases_that_fail_get_their_reasons():
    grid = {"arrival.z_amplitude_km": [16000, 16500, 1e6], "spacecraft.thrust_n": [1e-7, 0.3]}
    found = lj.sweep(read_mission(SWEEP).given | {"sweep": grid}).table
    assert list(found["status"]) == ["failed", "converged"] * 2 + ["invalid"] * 2
    assert "too short for 1e-07 N" in found["reason"][0] and "it spans" in found["reason"][4]
    assert np.isnan(found["cost"][0]) and 0 < found["cost"][1] < 0.095397


def test_a_format_1_sweep_opens_whole(caplog):
    stored = lj.load_sweep(DATA / "sweep-format-1")
    assert len(stored) == 6 and stored.table["cost"][3] == approx(0.0953968, rel=1e-5)
    for case in (2, 3):  # A neighbour, and the root.
        assert stored.transfer(case).cost == approx(stored.table["cost"][case], rel=1e-9)
    assert not caplog.text


def edited_sweep(folder, edit):
    shutil.copytree(DATA / "sweep-format-1", folder, dirs_exist_ok=True)
    (folder / "sweep.csv").write_text(edit(table(folder)))
    return lj.load_sweep(folder)


def test_a_transfer_that_differs_from_its_row_says_so(tmp_path, caplog):
    edited_sweep(tmp_path, lambda text: text.replace("0.2146429", "0.2146529")).transfer(2)
    assert "Case 2 is not the transfer of its row: it costs 0.2146429" in caplog.text


@pytest.mark.parametrize(
    ("edit", "count"),
    [
        (str.rstrip, 6),
        (lambda text: re.sub(r"(?<=\d)\.", ",", text.replace(",", ";")), 6),
        (lambda text: text.replace(",", "\t"), 6),
        (lambda text: text.replace(",", ", ").replace("9.5436454462828", "9.54365"), 6),
        (lambda text: text[:-2], 5),
        (lambda text: text[:-2] + "1", 5),  # As if the case's number had lost a digit.
    ],
)
def test_a_resaved_table_keeps_its_whole_rows(tmp_path, edit, count):
    found = edited_sweep(tmp_path, edit).table
    assert list(found["status"]) == ["converged"] * count
    assert found["cost"][1] == 0.0845552929720434


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("converged", "Converged"),
        ("converged", "failed"),
        ("search", "x"),
        ("9.4,", "9.5,"),
        ("9.4,", ","),
        ("0.1902494091870976", "abc"),
        ("0.1902494091870976", ""),
    ],
)
def test_an_altered_row_is_refused(tmp_path, old, new):
    with pytest.raises(lj.InputError, match="line 2: is not as lyapjax wrote it"):
        edited_sweep(tmp_path, lambda text: text.replace(old, new, 1))


def with_columns(heading, cell):
    def edit(text):
        first, *rows = text.splitlines()
        return "\n".join([first + heading, *(row + cell(k) for k, row in enumerate(rows)), ""])

    return edit


def rounded(form):
    return lambda text: re.sub(r"\d\.\d+(e-\d+)?", lambda x: format(float(x[0]), form), text)


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: rounded(".6f")(text).rstrip(),
        rounded(".3g"),
        lambda text: text.replace(",,", ",NA,"),
        with_columns(",", lambda k: ","),
        lambda text: "sep=;\n" + text.replace(",", ";"),
    ],
)
def test_a_table_from_a_spreadsheet_keeps_every_row_with_no_warning(tmp_path, edit, caplog):
    found = edited_sweep(tmp_path, edit)
    assert found.table.keys() == lj.load_sweep(DATA / "sweep-format-1").table.keys()
    assert not found.table["reason"].any()
    assert len(found) == 6 and found.transfer(2).converged and not caplog.text


def test_notes_and_the_users_own_report_outlast_a_resume(tmp_path, caplog):
    notes = ["", "good, says the analyst", "", "two\nlines", ""]
    add = with_columns(",notes", lambda k: f',"{notes[k]}"')
    edited_sweep(tmp_path, lambda text: add(text[: text.rindex("\n", 0, -1)]))
    (tmp_path / "report.html").write_text("mine")
    lj.sweep(read_job(tmp_path)[1]["given"], tmp_path)
    assert list(lj.load_sweep(tmp_path).table["notes"]) == [*notes, ""]
    assert (tmp_path / "report.html").read_text() == "mine" and "it stays" in caplog.text


def test_notes_that_are_saved_while_a_sweep_runs_are_kept(tmp_path):
    def annotate(done, total):
        if done == total:
            (tmp_path / "sweep.csv").write_text(
                with_columns(",Status", ",{}".format)(table(tmp_path))
            )

    lj.sweep(SWEEP, tmp_path, changes={"sweep": {"time_of_flight": [9.5, 9.6]}}, progress=annotate)
    assert list(lj.load_sweep(tmp_path).table["Status"]) == ["0", "1"]


@pytest.mark.parametrize("name", ["case-1", "report.html"])
def test_a_folder_that_cannot_be_used_is_refused_before_any_case(tmp_path, name):
    (tmp_path / name).write_text("mine")
    done = execute([*LYAPJAX, "sweep", SWEEP, "-o", tmp_path, "--case", 1])
    assert done.returncode == 2 and name in done.stderr and not (tmp_path / "sweep.csv").exists()


def test_the_terminal_and_the_report_name_the_best_case(undisturbed):
    done = execute([*LYAPJAX, "sweep", SWEEP, "-o", undisturbed, *OPTIONS])
    rows = list(csv.DictReader(table(undisturbed).splitlines()))
    best = min(rows, key=lambda row: float(row["fuel_kg"]))
    for text in (done.stdout, (undisturbed / "report.html").read_text("utf-8")):
        assert f"case {best['case']}: time of flight" in text
        assert f"fuel {float(best['fuel_kg']):.6g} kg" in text and "of least-energy" in text


def test_several_devices_give_the_same_rows(undisturbed, tmp_path):
    command = [*LYAPJAX, "sweep", SWEEP, "-o", tmp_path, "--device", "cpu", *OPTIONS]
    done = execute(command, JAX_NUM_CPU_DEVICES="2", JAX_LOG_COMPILES="1", LYAPJAX_CACHE_DIR="")
    assert done.returncode == 0 and table(tmp_path) == table(undisturbed)
    # Once for each device.
    assert done.stderr.count("Finished XLA compilation of jit(follow_shot)") == 2


def test_an_accelerators_vmapped_chunks_give_the_same_rows(undisturbed, monkeypatch):
    job, _ = read_job(undisturbed)
    tile = next(iter(job.grid.tiles(job.tile_shape)))
    expected = lj.load_sweep(undisturbed).table["fuel_kg"]
    monkeypatch.setattr("lyapjax.sweeps.tiles.platform", lambda: "gpu")
    with compilations() as names:
        rows = solve_tile(job, tile)
    assert "refine_chunk" in names
    assert [row[2] for row in rows] == ["converged"] * len(tile)
    assert [row[4] for row in rows] == approx([expected[row[-1]] for row in rows], rel=1e-9)


def test_the_batch_kernels_lower_for_cuda_with_no_callback(solved, earth_moon):
    best = solved("paper-halo")

    def batches(times, states):
        slope = jax.vmap(jax.grad(lambda time: lj.refine(best, time_of_flight=time).fuel_kg))(times)
        return slope, lj.propagate(earth_moon, states, 5.0, until=lj.Section(x=1.0)).time

    text = jax.export.export(jax.jit(batches), platforms=["cuda"])(
        np.ones(4), np.ones((4, 6))
    ).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text


@pytest.mark.skipif(sys.platform == "win32", reason="kills by signal")
def test_a_killed_worker_and_a_killed_driver_lose_nothing(undisturbed, tmp_path):
    import psutil

    command = [*LYAPJAX, "sweep", SWEEP, "-o", tmp_path, "--workers", "2", *OPTIONS]

    def rows():
        return table(tmp_path).count("\n") - 1 if (tmp_path / "sweep.csv").exists() else 0

    def start_and_wait_for_a_row():
        before, process = rows(), subprocess.Popen(command, start_new_session=True)
        deadline = time.monotonic() + 400
        while rows() <= before and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        return process, [
            child
            for child in psutil.Process(process.pid).children()
            if "spawn_main" in str(child.cmdline())
        ]

    driver, workers = start_and_wait_for_a_row()
    driver.kill()
    driver.wait()
    assert 0 < rows() < 64
    assert not psutil.wait_procs(workers, timeout=60)[1]

    driver, workers = start_and_wait_for_a_row()
    try:
        workers[0].kill()
        assert len(workers) == 2 and rows() < 64
        assert driver.wait(timeout=400) == 0
    finally:
        if driver.poll() is None:
            os.killpg(driver.pid, signal.SIGKILL)
    assert table(tmp_path) == table(undisturbed)


def test_joining_a_cluster(undisturbed, tmp_path):
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        lj.sweep(SWEEP, tmp_path, changes={"sweep": GRID}, scheduler=cluster.scheduler_address)
    assert table(tmp_path) == table(undisturbed)
