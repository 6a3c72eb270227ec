"""Long, dim movies, against the best blur in space and time and ND-SAFIR: pixels, and traces."""

import itertools
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from scipy import ndimage, signal

import napari_gmm_restore as gr

from . import common

FRAMES, SIDE, READ_NOISE = 512, 64, 0.3


class Movie(NamedTuple):
    """Photons without noise, and the pixels of each cell."""

    clean: np.ndarray
    cells: np.ndarray


def firing(
    seed: int, photons: float, radius: float, decay: float, rise: float, frames: int = FRAMES
) -> Movie:
    """Film cells over a restless background. A spike adds about ``rise`` times ``photons``."""
    rng, place = np.random.default_rng(seed), np.indices((SIDE, SIDE))

    def grain(shape: tuple[int, ...], sigma: object) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.normal(size=shape), sigma)
        return field / field.std()

    count = round(SIDE**2 / (12 * radius**2 + 30))
    distances = np.linalg.norm(place - rng.uniform(3, SIDE - 3, (count, 2, 1, 1)), axis=1)
    distances = distances / rng.uniform(0.8, 1.2, (count, 1, 1)) + 0.4 * grain((SIDE, SIDE), 2)
    shapes = ndimage.gaussian_filter(1.0 * (distances < radius), 0.7, axes=(1, 2))
    spikes = (rng.random((frames, count)) < 0.015) * rng.uniform(0.6, 1.6, (frames, count))
    traces = 0.3 + rise * signal.lfilter([1], [1, -np.exp(-1 / decay)], spikes, axis=0)
    behind = 0.7 * np.exp(0.3 * grain((SIDE, SIDE), 2) + 0.06 * grain((frames, SIDE, SIDE), 8))
    cells = shapes > shapes.max(axis=(1, 2), keepdims=True) / 2
    return Movie(photons * (behind + np.tensordot(traces, shapes, 1)), cells)


def cortex(data: Path) -> Movie:
    """Real activity at three photons. Its cells are the squares of 3 x 3 that change most."""
    clean = tifffile.imread(data / "series" / "cortex.tif").astype(float)
    change = ndimage.gaussian_filter(clean, (2, 0.5, 0.5)).std(axis=0)
    peaks = np.argwhere(change == ndimage.maximum_filter(change, 5))
    peaks = peaks[np.argsort(change[*peaks.T])[-20:]]
    cells = abs(np.indices(change.shape) - peaks[:, :, None, None]).max(axis=1) <= 1
    return Movie(3 * clean / clean.mean(), cells)


def recorded(clean: np.ndarray, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return (rng.poisson(clean) + rng.normal(0, READ_NOISE, clean.shape)).astype(np.float32)


def best_blur(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    widths = itertools.product((0.3, 0.5, 1, 1.5, 2.2, 3.3, 5, 8), (0.5, 0.7, 1, 1.4, 2))
    blurs = (ndimage.gaussian_filter(noisy, (t, s, s)) for t, s in widths)
    return max(blurs, key=lambda each: common.psnr(each, clean))


def best_ndsafir(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """It is told the noise. With the truth in hand, we choose between a plane and a cube."""
    import ndsafir

    told = {"axes": "TYX", "gains": [1.0], "offsets": [READ_NOISE**2]}
    tries = (
        ndsafir.denoise_poisson_gaussian(noisy, patch=patch, max_iter=rounds, **told)
        for patch, rounds in (([0, 3, 3], 4), ([1, 2, 2], 3))
    )
    return max(tries, key=lambda each: common.psnr(each, clean))


def trace_scores(image: np.ndarray, movie: Movie) -> tuple[float, float]:
    """Return the cells' median correlation, and the error in % of the transients' mean height.

    A transient is a peak of the true trace that stands out by half as much as its largest.
    """
    correlations, heights = [], []
    for cell in movie.cells:
        trace, true = (each[:, cell].mean(axis=1) for each in (image, movie.clean))
        correlations.append(np.corrcoef(trace, true)[0, 1])
        peaks = signal.find_peaks(true, prominence=np.ptp(true) / 2)[0]
        rest = true < np.median(true)
        heights += [[each[at] - each[rest].mean() for each in (trace, true)] for at in peaks]
    found, expected = np.sum(heights, axis=0)
    return float(np.median(correlations)), 100 * (found / expected - 1)


def shaken(movie: np.ndarray) -> np.ndarray:
    """Cut each frame out at another place, up to three pixels away."""
    corners = np.random.default_rng(1).integers(0, 4, (len(movie), 2))
    return np.array([f[y : y - 4, x : x - 4] for f, (y, x) in zip(movie, corners, strict=True)])


def rows(name: str, movie: Movie) -> tuple[list[object], list[object]]:
    clean, noisy = movie.clean, recorded(movie.clean)
    result = gr.restore(noisy, axes="TYX", share_frames=True)
    images = [best_blur(noisy, clean), best_ndsafir(noisy, clean), result.image]
    gains = [common.psnr(image, clean) - common.psnr(noisy, clean) for image in images]
    moved = gr.restore(shaken(noisy), axes="TYX", share_frames=True).image
    gains.append(common.psnr(moved, shaken(clean)) - common.psnr(shaken(noisy), shaken(clean)))
    covered = common.calibration((result.image - clean) ** 2, result.variance)[1]
    traces = (trace_scores(image, movie) for image in (noisy, *images))
    return [name, *gains, covered], [name, *(f"{r:.3f}, {error:+.0f} %" for r, error in traces)]


def cost(quality: str) -> float:
    """Return the processor time with shared frames, over that without, on 256 x 128 x 128."""
    noisy, seconds = recorded(np.tile(firing(0, 2, 4, 8, 1, 256).clean, (1, 2, 2))), []
    for shared in (False, True):
        options = {"axes": "TYX", "quality": quality, "share_frames": shared, "workers": 1}
        gr.restore(noisy[:48, :32, :32], **options)  # compiles
        start = time.process_time()
        gr.restore(noisy, **options)
        seconds.append(time.process_time() - start)
    return seconds[1] / seconds[0]


def run(data: Path) -> None:
    movies = {
        "Calcium, 2 photons": firing(1, 2, 4.5, 8, 1),
        "Small cells, 4 photons": firing(2, 4, 1.8, 6, 1.5),
        "Slow sensor, 1 photon": firing(3, 1, 6, 30, 0.8),
        "Voltage, 30 photons": firing(4, 30, 4.5, 0.8, 0.3),
        "Real cortex, 3 photons": cortex(data),
    }
    pixels, traces = zip(*(rows(*pair) for pair in movies.items()), strict=True)
    peers = ["Best blur", "ND-SAFIR", "Ours"]
    common.table(
        "Long movies: dB gained", ["Movie", *peers, "Ours, shaken", "95 % coverage"], pixels
    )
    common.table("Traces: correlation, and error of heights", ["Movie", "Input", *peers], traces)
    qualities = ["fast", "balanced"]
    common.table(
        "Time for 256 frames, over that without sharing", qualities, [map(cost, qualities)]
    )
