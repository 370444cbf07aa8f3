import json
import os
import shutil

import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify
from tests.helpers import CONFIGS, DATA, approx, faults

HOSTILE = "<img src=x onerror=alert(1)> & $title"
HOPELESS = {"spacecraft.thrust_n": 1e-6, "time_of_flight_days": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place = tmp_path_factory.mktemp("result")
    shutil.copy(CONFIGS / "fuel-halo-20-days.yaml", place / f"{HOSTILE}.yaml")
    lj.run(place / f"{HOSTILE}.yaml", place / "out")
    return place / "out"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_folder_holds_a_true_result(folder):
    pictures = {"trajectory.png", "trajectory-3d.png", "control.png", "switching.png"}
    assert set(contents(folder)) == {
        "result.json",
        "trajectory.csv",
        "flight.csv",
        "report.html",
        *pictures,
    }
    record = json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)
    assert not verify.faults(record)
    assert record["mission"]["time_of_flight_days"] == 20
    table = np.genfromtxt(folder / "trajectory.csv", delimiter=",", names=True)
    np.testing.assert_allclose(np.diff(table["time_days"]), 0.01)
    assert table["x_km"][0] == approx(1.160797311 * 384399)
    assert 1000 - table["mass_kg"][-1] == approx(record["fuel_kg"])


def test_the_verifier_can_fail(folder):
    record = json.loads((folder / "result.json").read_text())
    record["nodes"]["y"][5][3] += 1e-6
    assert any("state jumps" in fault for fault in verify.faults(record))


def test_a_format_1_result_opens_whole(tmp_path):
    stored = json.loads((DATA / "result-format-1.json").read_text())
    best = lj.load(DATA / "result-format-1.json")
    assert (best.cost, best.fuel_kg) == approx((stored["cost"], stored["fuel_kg"]), rel=1e-13)
    np.testing.assert_allclose(best.burns, stored["burns"], atol=1e-13)
    assert [stage.name for stage in best.stages] == [stage["name"] for stage in stored["stages"]]
    end = best.sample(stored["time_of_flight"])
    np.testing.assert_allclose(end.state, stored["nodes"]["y"][-1][:6], atol=1e-10)
    assert not faults(lj.refine(best, time_of_flight=best.time_of_flight + 0.001))
    best.save(tmp_path)
    again = json.loads((tmp_path / "result.json").read_text())
    assert (again["mission"], again["arrival"]) == (stored["mission"], stored["arrival"])


def test_a_format_3_result_opens_whole():
    stored = json.loads((DATA / "result-format-3.json").read_text())
    smoothed = lj.load(DATA / "result-format-3.json")
    assert (smoothed.cost, smoothed.fuel_kg) == approx(
        (stored["cost"], stored["fuel_kg"]), rel=1e-13
    )
    assert lj.refine(smoothed).fuel_kg == approx(stored["fuel_kg"], rel=1e-9)
    exact = lj.refine(smoothed, smoothing=0)
    assert exact.fuel_kg == approx(1.64907, abs=1e-5) and not faults(exact)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format 2, and this version reads up to format 1"),
        ({"nodes": {}}, "not a whole result"),
        ({"format": None}, "no format number"),
        ({"status": "Converged"}, "status must be 'converged' or 'failed', got 'Converged'"),
    ],
)
def test_load_refuses(folder, tmp_path, change, message):
    (tmp_path / "result.json").write_text(
        json.dumps(json.loads((folder / "result.json").read_text()) | change)
    )
    with pytest.raises(lj.InputError, match=message):
        lj.load(tmp_path)


def test_a_failure_is_recorded_and_destroys_nothing(folder, tmp_path):
    kept = shutil.copytree(folder, tmp_path / "kept")
    for place, name in ((tmp_path / "new", "result.json"), (kept, "failure.json")):
        with pytest.raises(lj.SolveError):
            lj.run(CONFIGS / "fuel-lyapunov-12-days.yaml", place, changes=HOPELESS)
        record = json.loads((place / name).read_text())
        assert (record["status"], record["stage"], record["stages"][0]["name"]) == (
            "failed",
            "thrust",
            "fixed ends",
        )
    assert contents(folder).items() <= contents(kept).items()
    with pytest.raises(lj.InputError, match="stage 'thrust' failed"):
        lj.load(tmp_path / "new")


@pytest.mark.parametrize("earlier", [None, "listed", "unlisted"])
def test_the_users_own_files_stay(folder, tmp_path, earlier):
    if earlier:
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    if earlier == "unlisted":  # As version 0.2 wrote it.
        record = json.loads((folder / "result.json").read_text())
        del record["files"]
        (tmp_path / "flight.csv").unlink()
        (tmp_path / "result.json").write_text(json.dumps(record))
    names = "trajectory.oem", "trajectory.bsp", "front.csv", "front-01.json", "apses-primary.png"
    for name in names:
        (tmp_path / name).write_text("mine")
    lj.load(DATA / "result-format-1.json").save(tmp_path)
    assert [(tmp_path / name).read_text() for name in names] == ["mine"] * 5
    listed = json.loads((tmp_path / "result.json").read_text())["files"]
    assert set(contents(tmp_path)) == {"result.json", *listed, *names}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("trajectory.csv", {}),
        ("result.json", {}),
        ("front-01.json", {"time_of_flight_days": [1, 2]}),
        ("trajectory.oem", {"model": {"kind": "ephemeris", "epoch": "2028-01-12"}}),
    ],
)
def test_a_run_that_would_replace_the_users_file_is_refused(folder, tmp_path, name, changes):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(lj.InputError, match=f"would replace .*{name}"):
        lj.run(CONFIGS / "fuel-halo-20-days.yaml", tmp_path, changes=HOPELESS | changes)
    assert contents(tmp_path) == before


def test_an_edit_that_keeps_the_size_makes_a_file_the_users(folder, tmp_path):
    table = shutil.copytree(folder, tmp_path / "kept") / "trajectory.csv"
    table.write_bytes(edited := table.read_bytes().replace(b"1", b"2", 1))
    with pytest.raises(lj.InputError, match=r"would replace trajectory\.csv"):
        lj.load(DATA / "result-format-1.json").save(table.parent)
    assert table.read_bytes() == edited


def test_an_interrupted_save_destroys_nothing(folder, tmp_path, monkeypatch):
    kept, calls = shutil.copytree(folder, tmp_path / "kept"), []

    def interrupt(descriptor):
        calls.append(descriptor)
        if len(calls) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        lj.load(DATA / "result-format-1.json").save(kept)
    assert contents(kept) == contents(folder)


def test_an_unwritable_folder_is_found_before_the_solve(folder):
    with pytest.raises(lj.InputError, match="cannot write to this folder"):
        lj.run(CONFIGS / "paper-halo.yaml", folder / "result.json" / "out", changes=HOPELESS)


@pytest.mark.skipif(
    not shutil.which("chromium") and not os.environ.get("CI"), reason="needs chromium"
)
@pytest.mark.slow
def test_the_report_works_offline_and_turns_under_the_mouse(folder):
    from playwright.sync_api import sync_playwright

    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[*quiet, "--enable-unsafe-swiftshader"]
        )
        page, trouble = browser.new_context(offline=True).new_page(), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: trouble.append(dialog))
        page.on(
            "request", lambda request: request.url.startswith("http") and trouble.append(request)
        )
        page.goto((folder / "report.html").as_uri(), timeout=120_000)
        assert page.inner_text("h1") == HOSTILE
        assert all(
            word in page.inner_text("body")
            for word in ("kg/day", "Burns", "bang-bang", "Transversality")
        )

        page.wait_for_selector("#view canvas")
        eye = "document.getElementById('view').layout.scene.camera.eye"
        before, box = page.evaluate(eye), page.locator("#view").bounding_box()
        page.mouse.move(box["x"] + 200, box["y"] + 200)
        page.mouse.down()
        page.mouse.move(box["x"] + 350, box["y"] + 220, steps=4)
        page.mouse.up()
        # The angle depends on the frame rate, so any one coordinate may come round to its start.
        moves = ", ".join(f"{eye}.{axis} - {before[axis]}" for axis in "xyz")
        page.wait_for_function(f"Math.hypot({moves}) > 0.1")
        assert not trouble
