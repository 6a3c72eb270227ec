"""The time and peak memory of sharing frames, from Dask to OME-Zarr, as the series grows."""

import multiprocessing
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask.array as da
import psutil

import napari_gmm_restore as gr
from napari_gmm_restore.api.recipe import Recipe
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.plugin.sample import _photons
from napari_gmm_restore.runs.resuming import restore_image
from napari_gmm_restore.runs.settings import Request
from napari_gmm_restore.support.progress import silent

from . import common

SIDE = 128


def costs(count: int) -> tuple[float, float, float]:
    """Return the MB of a series with its three outputs, the peak MB, and the seconds."""
    scene = _photons()[:SIDE, :SIDE]
    series = scene + da.random.default_rng(0).normal(0, 10, (count, SIDE, SIDE), (1, SIDE, SIDE))
    options = {"quality": "fast", "share_frames": True}
    gr.restore(series[:48, :24, :24].compute(), **options)  # loads the kernels
    readings, finished = [0], threading.Event()

    def watch() -> None:
        while not finished.wait(0.02):
            readings[0] = max(readings[0], psutil.Process().memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        given = ImageFile(series, "TYX"), None, Path(folder, "out.ome.zarr"), silent
        request = Request(Recipe(**options), workers=1)
        _, seconds = common.timed(lambda: restore_image(request, *given))
    finished.set()
    return (3 * series.nbytes + 2 * series.size) / 1e6, readings[0] / 1e6, seconds


def run(data: Path) -> None:
    rows = []
    for count in (256, 2560):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            rows.append([count, *map(round, fresh.submit(costs, count).result())])
    common.table(
        f"Streaming {SIDE} x {SIDE} frames to OME-Zarr",
        ["Frames", "Data, MB", "Peak memory, MB", "Seconds"],
        rows,
    )
