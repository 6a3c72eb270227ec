"""The peak memory of sharing frames, from a Dask array to OME-Zarr, as the series grows."""

import multiprocessing
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask.array as da
import psutil

from napari_gmm_restore.api.recipe import Recipe
from napari_gmm_restore.batch.to_zarr import restore_to_zarr
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.plugin.sample import _photons

from . import common

SIDE = 96


def megabytes(count: int) -> tuple[float, float]:
    """Return the size of a series with its three outputs, and the peak memory of restoring it."""
    scene = _photons()[:SIDE, :SIDE]
    series = scene + da.random.default_rng(0).normal(0, 10, (count, SIDE, SIDE), (1, SIDE, SIDE))
    readings, finished = [0], threading.Event()

    def watch() -> None:
        while not finished.wait(0.02):
            readings[0] = max(readings[0], psutil.Process().memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        recipe = Recipe(quality="fast", share_frames=True)
        restore_to_zarr(
            ImageFile(series, "TYX"), None, Path(folder, "out.ome.zarr"), recipe, workers=1
        )
    finished.set()
    return (3 * series.nbytes + 2 * series.size) / 1e6, readings[0] / 1e6


def run(data: Path) -> None:
    rows = []
    for count in (200, 2000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            rows.append([count, *map(round, fresh.submit(megabytes, count).result())])
    common.table(
        f"Streaming {SIDE} x {SIDE} frames to OME-Zarr (MB)",
        ["Frames", "Data", "Peak memory"],
        rows,
    )
