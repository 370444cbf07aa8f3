import os
import shutil
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import pytest

import lyapjax as lj
from lyapjax.compiling import cache
from lyapjax.compiling.kernels import Kernel
from lyapjax.orbits import families
from tests.helpers import ROOT, execute


def test_a_kernel_is_traced_once_and_survives_a_bad_cache(tmp_path, monkeypatch):
    traces = []

    def double(x):
        traces.append(x)
        return 2 * x

    monkeypatch.setenv("LYAPJAX_CACHE_DIR", str(tmp_path))
    assert [Kernel(double)(2.0), Kernel(double)(3.0), len(traces)] == [4, 6, 1]
    (saved,) = (tmp_path / "kernels").iterdir()
    saved.write_bytes(saved.read_bytes()[:-50])
    assert [Kernel(double)(4.0), len(traces)] == [8, 2]
    monkeypatch.setenv("LYAPJAX_CACHE_DIR", str(saved))  # Not a folder, so it cannot be written to.
    assert Kernel(double)(5.0) == 10


def test_a_family_from_the_cache_gives_the_same_orbit_and_warning(tmp_path, monkeypatch, caplog):
    def halo(length_km):
        families._sized.cache_clear()
        system = lj.System(0.01215058560962404, length_km, 382981.0)
        return lj.orbit(system, "halo", point="L2", branch="south", z_amplitude_km=7e4)

    halo(389703.0)  # So that the kernels are in memory.
    monkeypatch.setenv("LYAPJAX_CACHE_DIR", str(tmp_path))
    caplog.clear()
    first, other = halo(389703.0), halo(384400.0)
    assert other.z_amplitude_km == pytest.approx(7e4)
    monkeypatch.setattr(families, "_members", None)
    assert (halo(389703.0).loop.nodes == first.loop.nodes).all()
    assert caplog.text.count("1 other member") == 3


def test_a_kernel_that_jax_has_cached_too_is_saved_whole(tmp_path):
    program = """
import jax, lyapjax
from lyapjax.compiling.kernels import Kernel
print(Kernel(lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * y, x), "powers")(2.0))
"""
    jaxs_cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for folder in ("first", "second", "second"):
        ours = str(tmp_path / folder)
        done = execute([sys.executable, "-c", program], LYAPJAX_CACHE_DIR=ours, **jaxs_cache)
        assert done.stdout == "256.0\n"


def test_an_edit_while_a_process_runs_leaves_no_stale_kernel(tmp_path):
    shutil.copytree(ROOT / "lyapjax", tmp_path / "lyapjax")
    (tmp_path / "lyapjax" / "scaling.py").write_text("scale = lambda x: 2 * x")
    program = """
import pathlib, lyapjax.scaling
pathlib.Path("lyapjax/scaling.py").write_text("scale = lambda x: 30 * x")
from lyapjax.compiling.kernels import Kernel
print(Kernel(lyapjax.scaling.scale, "scale")(1.0))
"""
    runs = (
        execute([sys.executable, "-c", program], tmp_path, LYAPJAX_CACHE_DIR="cache")
        for _ in range(2)
    )
    assert [done.stdout for done in runs] == ["2.0\n", "30.0\n"]
    assert len(list((tmp_path / "cache" / "kernels").iterdir())) == 1


def test_other_source_flags_or_hardware_get_their_own_file(tmp_path, monkeypatch):
    def files_after_a_call():
        assert Kernel(jnp.negative, "negative")(2.0) == -2
        return len(list((tmp_path / "kernels").iterdir()))

    monkeypatch.setenv("LYAPJAX_CACHE_DIR", str(tmp_path))
    counts = [files_after_a_call(), files_after_a_call()]
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        counts.append(files_after_a_call())
    finally:
        jax.config.update("jax_disable_most_optimizations", False)
    for owner, changes in (
        (jax, {"__version__": "99"}),
        (cache, {"_processor": lambda: "another"}),
        (cache, {"IMPORTED_DIGEST": "edited", "source_digest": lambda: "edited"}),
    ):
        with mock.patch.multiple(owner, **changes):
            counts.append(files_after_a_call())
    assert counts == [1, 1, 2, 3, 4, 5]


def kernel_files(folder):
    return sorted(path.name.rpartition("-")[0] for path in (folder / "kernels").iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="names the folder through XDG_CACHE_HOME")
def test_the_cache_is_on_and_private_by_default_and_off_if_empty(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("LYAPJAX_CACHE_DIR", "")
    assert Kernel(jnp.negative, "negative")(2.0) == -2 and not [*tmp_path.iterdir()]
    monkeypatch.delenv("LYAPJAX_CACHE_DIR")
    assert Kernel(jnp.negative, "negative")(2.0) == -2
    assert kernel_files(tmp_path / "lyapjax") == ["negative"]
    assert [path.stat().st_mode & 0o077 for path in tmp_path.rglob("*")] == [0, 0, 0]


@pytest.mark.skipif(sys.platform == "win32", reason="has no such permissions")
@pytest.mark.parametrize(("part", "mode"), [(".", 0o777), (".", 0o770), ("kernels", 0o702)])
def test_a_folder_that_others_can_write_to_is_ignored(tmp_path, monkeypatch, part, mode):
    monkeypatch.setenv("LYAPJAX_CACHE_DIR", str(tmp_path))
    Kernel(jnp.negative, "planted")(2.0)
    (tmp_path / part).chmod(mode)
    with pytest.warns(UserWarning, match="others can write to"):
        assert Kernel(jnp.square, "planted")(2.0) == Kernel(jnp.square, "new")(2.0) == 4
    assert kernel_files(tmp_path) == ["planted"]


def test_pruning_drops_the_kernels_unused_for_longest_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setenv("LYAPJAX_CACHE_DIR", str(tmp_path))
    for name in ("a", "b"):
        Kernel(jnp.negative, name)(2.0)
    files = sorted((tmp_path / "kernels").iterdir())
    for age, path in enumerate(files):
        os.utime(path, (1e9 + age, 1e9 + age))
    (tmp_path / "kernels" / "my-notes").write_bytes(bytes(10**6))
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * files[0].stat().st_size)
    for name in ("a", "c"):
        Kernel(jnp.negative, name)(2.0)
    assert kernel_files(tmp_path) == ["a", "c", "my"]
