"""Frames that help one another, against restoring each alone and against calling T "Z"."""

import time
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.plugin.sample import _photons

from . import common

FRAMES = 12
WAYS = {
    "Frame by frame": {"axes": "TYX"},
    "As a volume": {"axes": "ZYX"},
    "Shared frames": {"share_frames": True},
}


def warped(image: np.ndarray, count: int, side: int, seed: int = 0) -> np.ndarray:
    """Film the centre of an image that a smooth field bends by about 1.5 pixels a frame."""
    fields = np.random.default_rng(seed).standard_normal((2, 2, *image.shape))
    first, second = ndimage.gaussian_filter(fields, 24, axes=(2, 3))
    size, grid = 3.2 / first.std(), np.indices(image.shape)
    centre = tuple(slice((n - side) // 2, (n + side) // 2) for n in image.shape)
    places = (grid + size * (first * np.sin(t / 3) + second * np.cos(t / 3)) for t in range(count))
    return np.array([ndimage.map_coordinates(image, at, mode="reflect")[centre] for at in places])


def moving_series(data: Path) -> dict[str, np.ndarray]:
    """Three series with little noise, each spanning 0 to 255."""
    series = {
        "Golgi": tifffile.imread(data / "series" / "golgi.tif"),
        "Migrating cells": tifffile.imread(data / "files" / "cell-migration.tif")[:FRAMES],
        "Warped phantom": warped(_photons(), FRAMES, 144),
    }
    ranges = {name: np.percentile(frames, [0.1, 99.9]) for name, frames in series.items()}
    return {n: (frames - ranges[n][0]) * 255 / np.ptp(ranges[n]) for n, frames in series.items()}


def moving(name: str, clean: np.ndarray, sigma: float = 40) -> list[object]:
    noisy = common.noisy(clean, sigma)
    results = [gr.restore(noisy, **options, workers=1) for options in WAYS.values()]
    shared = results[-1]
    covered = common.calibration((shared.image - clean) ** 2, shared.variance)[1]
    return [name, *(common.psnr(result.image, clean) for result in results), covered]


def still(data: Path) -> list[float]:
    """Return the dB gained on ten real frames, against the mean of ten others."""
    frames = tifffile.imread(data / "series" / "tirf-still.tif").astype(float)
    given, reference = frames[:10], frames[10:].mean(axis=0)
    ways = (WAYS["Frame by frame"], WAYS["Shared frames"])
    results = [gr.restore(given, **options, workers=1).image for options in ways]
    results.append(gr.restore(given.mean(axis=0), workers=1).image)
    return [common.psnr(result, reference) - common.psnr(given, reference) for result in results]


def transients(rise: float, seed: int = 0, **options: object) -> tuple[float, float, int]:
    """Film nine cells of 10 photons a pixel that each brighten once by the share ``rise``.

    Return the mean and the worst error of their peak heights, and how many onsets are right.
    """
    rng, (rows, columns) = np.random.default_rng(seed), np.indices((96, 96))
    centres = rng.integers(-4, 5, (9, 2)) + np.mgrid[16:96:32, 16:96:32].reshape(2, -1).T
    distances = [np.hypot(rows - row, columns - column) for row, column in centres]
    cells = ndimage.gaussian_filter(np.less(distances, 7) * 10.0, 1, axes=(1, 2))
    onsets = rng.integers(4, 13, 9)
    since = np.arange(18)[:, None] - onsets
    clean = 3 + np.tensordot(1 + rise * (since >= 0) * np.exp(-since / 3), cells, 1)
    image = gr.restore(rng.poisson(clean), axes="TYX", **options, workers=1).image
    errors, right = [], 0
    for distance, onset in zip(distances, onsets, strict=True):
        trace, true = (each[:, distance < 6].mean(axis=1) for each in (image, clean))
        trace, true = trace - trace[:3].mean(), true - true[0]
        errors.append(trace[onset] / true[onset] - 1)
        right += np.argmax(trace > trace.max() / 2) == onset
    return 100 * np.mean(errors), 100 * max(errors, key=abs), int(right)


def cost(quality: str) -> float:
    """Return the processor time with shared frames, over that without."""
    noisy, seconds = common.noisy(3 * warped(_photons(), 11, 192), 40), []
    for shared in (False, True):
        gr.restore(noisy[:2, :32, :32], quality=quality, share_frames=shared)  # compiles
        start = time.process_time()
        gr.restore(noisy, quality=quality, share_frames=shared, workers=1)
        seconds.append(time.process_time() - start)
    return seconds[1] / seconds[0]


def run(data: Path) -> None:
    common.table(
        "Moving series with noise of sigma 40: PSNR in dB",
        ["Series", *WAYS, "95 % coverage"],
        [moving(*pair) for pair in moving_series(data).items()],
    )
    (alone, shared, mean), (peak, _, onsets) = still(data), transients(1.0, share_frames=True)
    common.table(
        "What sharing frames keeps and costs",
        ["Measure", "Value"],
        [
            [
                "Ten still frames: dB gained alone, shared, as one mean",
                f"{alone:.1f}, {shared:.1f}, {mean:.1f}",
            ],
            ["Simulated calcium: peak error, onsets right", f"{peak:+.1f} %, {onsets} of 9"],
            ["Time over unshared: fast, balanced", f"{cost('fast'):.1f}, {cost('balanced'):.1f}"],
        ],
    )
