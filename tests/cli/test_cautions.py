"""Cautions reach the terminal, the record and the end of a folder run."""

import time
from concurrent.futures import CancelledError
from pathlib import Path

import dask.array as da
import pytest
import tifffile
from distributed import Client

import napari_gmm_restore as gr
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.inference.restorer import Restorer
from napari_gmm_restore.runs.folder import restore_folder
from napari_gmm_restore.runs.resuming import restore_image
from napari_gmm_restore.runs.settings import Request
from napari_gmm_restore.support.progress import silent

OPTIONS = {"quality": "fast", "noise": 8}
FLAGS = ("--quality", "fast", "--sigma", "8")


@pytest.fixture
def frames(noisy_planes):
    """The first and the last have a quarter of the noise that is typed."""
    data = noisy_planes((4, 48, 48))
    data[[0, 3]] //= 4
    return data


@pytest.mark.parametrize("output", ["out.tif", "out.ome.zarr"])
def test_a_caution_is_printed_once_and_recorded(command, frames, output):
    tifffile.imwrite("in.tif", frames, photometric="minisblack")
    (caution,) = gr.restore(frames, **OPTIONS).cautions
    assert command("run", "in.tif", "-o", output, *FLAGS).err.count(caution) == 1
    record = read_image(output).record
    assert record["cautions"] == [caution]
    assert record["in_doubt"] == [[[t, t + 1], [0, 48], [0, 48]] for t in (0, 3)]


def test_a_folder_run_ends_with_the_files_in_doubt_also_when_resumed(command, frames):
    Path("raw").mkdir()
    for name, frame in zip("abcd", frames, strict=True):
        tifffile.imwrite(f"raw/{name}.tif", frame)
    for _ in range(2):
        last = command("run", "raw", "-o", "out", *FLAGS).err.splitlines()[-1]
        assert last.startswith("In doubt") and last.endswith(": a.tif, d.tif")
        assert str(restore_folder(Request(gr.Recipe(**OPTIONS)), "raw", "other")).endswith(last)
    assert read_image("out/b.tif").record["cautions"] == []


def test_a_resumed_job_remembers_what_its_finished_tiles_found(tmp_path, frames, monkeypatch):
    done, restore = [], Restorer.restore

    def three_at_most(self, tile, *arguments):
        if len(done) == 3:
            raise CancelledError
        done.append(tile.plane)
        return restore(self, tile, *arguments)

    request, path = Request(gr.Recipe(**OPTIONS), workers=1), tmp_path / "a.zarr"
    job = request, ImageFile(frames, "TYX"), None, path, silent
    monkeypatch.setattr(Restorer, "restore", three_at_most)
    with pytest.raises(CancelledError):
        restore_image(*job)
    done.clear()
    restore_image(*job)
    assert len(done) < 3
    assert "(frames 0, 3)" in read_image(path).record["cautions"][0]


def test_the_workers_of_a_cluster_send_their_findings(frames):
    expected = gr.restore(frames, **OPTIONS).cautions
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, **address), pytest.warns(match="frames 0, 3"):
        lazy = gr.restore(da.from_array(frames), **OPTIONS)
        lazy.image.compute()
        deadline = time.monotonic() + 60
        while lazy._report.log._due and time.monotonic() < deadline:
            time.sleep(0.05)
        time.sleep(0.2)
    assert len(lazy._report.log.tiles) == 4
    assert lazy.cautions == expected
