"""What needs processes of its own: being killed, a cluster, a read-only installation."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
from distributed import Client, LocalCluster

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.kernels import warming

FAST = ("--quality", "fast", "--sigma", "8", "--workers", "1")

# Dies without any cleanup, as under SIGKILL, once its third chunk is on disk but not yet noted.
DYING_COMMAND = """
import os, zarr
from napari_gmm_restore.cli import main
write, written = zarr.Array.__setitem__, []
def dying(*arguments):
    written.append(write(*arguments))
    if len(written) == 3:
        os._exit(9)
zarr.Array.__setitem__ = dying
main()
"""


def test_a_killed_job_resumes(command, noisy_planes):
    data = noisy_planes((5, 32, 36))
    tifffile.imwrite("in.tif", data)
    expected = gr.restore(data, quality="fast", noise=8, workers=1).image
    arguments = ("run", "in.tif", "-o", "out.ome.zarr", *FAST)
    killed = subprocess.run([sys.executable, "-c", DYING_COMMAND, *arguments], check=False)
    assert killed.returncode == 9
    assert not Path("out.ome.zarr").exists()
    first = Path("out.ome.zarr.partial/image")
    dates = {p.relative_to(first): p.stat().st_mtime_ns for p in first.glob("0/c/*/0/0")}
    command(*arguments)
    np.testing.assert_array_equal(read_image("out.ome.zarr").data, expected)
    untouched = [Path("out.ome.zarr", p).stat().st_mtime_ns == date for p, date in dates.items()]
    assert sorted(untouched) == [False, True, True]


def test_the_list_of_commands_needs_no_engine():
    code = (
        "import sys; from napari_gmm_restore.cli import main; sys.argv[1:] = ['--help']\n"
        "try: main()\nfinally: print(sorted({'numba', 'numpy', 'scipy'} & set(sys.modules)))"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "learn-prior" in shown and shown.splitlines()[-1] == "[]"


def test_tiles_run_on_a_cluster(command, noisy_planes):
    data = noisy_planes((5, 32, 36))
    tifffile.imwrite("in.tif", data, compression="zlib")
    expected = gr.restore(data, quality="fast", noise=8, workers=1).image
    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        for output in ("out.ome.zarr", "out.tif"):
            command("run", "in.tif", "-o", output, "--scheduler", cluster.scheduler_address, *FAST)
            np.testing.assert_allclose(read_image(output).data, expected, atol=1e-3)
        with Client(cluster) as client:
            assert "restore" in client.run_on_scheduler(
                lambda dask_scheduler: list(dask_scheduler.task_prefixes)
            )


@pytest.mark.skipif(sys.platform != "linux", reason="sets the user's cache folder as Linux does")
@pytest.mark.parametrize("user_cache", [True, False])
def test_kernels_compile_where_the_install_folder_cannot_be_written(tmp_path, user_cache):
    # A file named __pycache__ stops even root, whom permissions do not.
    (tmp_path / "__pycache__").touch()
    shutil.copy(Path(gr.__file__).parent / "kernels" / "compiled.py", tmp_path)
    (tmp_path / "sample.py").write_text(
        "from compiled import kernel\n@kernel\ndef double(x): return 2 * x\nprint(double(21))"
    )
    cache = tmp_path / ("cache" if user_cache else "__pycache__")
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    environment.pop("NUMBA_CACHE_DIR", None)
    output = subprocess.check_output([sys.executable, tmp_path / "sample.py"], env=environment)
    assert output.strip() == b"42"
    assert any(cache.rglob("*.nbi")) == user_cache


@pytest.fixture
def two_kernels(tmp_path):
    """Run a kernel that calls one in another file. Return its value and its cache's hits."""
    shutil.copy(Path(gr.__file__).parent / "kernels" / "compiled.py", tmp_path)
    head = "from compiled import kernel, _KERNELS\n"
    (tmp_path / "inner.py").write_text(head + "@kernel\ndef factor(): return 2\n")
    (tmp_path / "outer.py").write_text(
        head + "from inner import factor\n@kernel\ndef scaled(x): return factor() * x\n"
        "print(scaled(21), len(_KERNELS['scaled'].stats.cache_hits))"
    )

    def run(**options):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", tmp_path / "outer.py"]
        return subprocess.check_output(command, env=environment, text=True, **options).split()

    return run


def test_the_cache_follows_the_kernels_that_a_kernel_calls(tmp_path, two_kernels):
    assert [two_kernels(), two_kernels()] == [["42", "0"], ["42", "1"]]
    inner = tmp_path / "inner.py"
    inner.write_text(inner.read_text().replace("return 2", "return 3"))
    assert two_kernels() == ["63", "0"]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
def test_a_run_goes_on_if_its_cache_is_full_or_cut_short(tmp_path, two_kernels):
    import resource

    full = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))}
    assert two_kernels(**full) == ["42", "0"] and not any(tmp_path.rglob("*.nb[ic]"))
    two_kernels()
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    assert [two_kernels(), two_kernels()] == [["42", "0"], ["42", "1"]]


def test_the_compiling_helper_finds_the_package_from_any_folder(tmp_path, monkeypatch):
    (tmp_path / "numpy.py").write_text("raise SystemExit(3)")
    monkeypatch.chdir(tmp_path)
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(warming, "is_compiled", lambda: False)
    monkeypatch.setattr(warming, "_ONE_HELPER", threading.Lock())
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1]
    )
    with warming.compiling_beside(2):
        assert processes[0].wait(120) == 0
