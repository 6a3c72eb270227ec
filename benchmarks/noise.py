"""Blind noise estimation, on simulated noise and on real frames."""

import time
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import napari_gmm_restore as gr

from . import common
from .simulation import draw_noise

WIDEFIELD = (0.6, 0.22, 0.13, 0.1, 0.05)
SCAN_LINE = (0.5, 0.25, 0.12, 0.06)
SIMULATED = {
    "white, sigma 15": gr.NoiseModel(15),
    "gain 5, read noise 5": gr.NoiseModel(5, gain=5),
    "gain 2, read noise 3": gr.NoiseModel(3, gain=2),
    "sigma 15, correlated": gr.NoiseModel(15, correlation_y=WIDEFIELD, correlation_x=WIDEFIELD),
    "sigma 15, scan line": gr.NoiseModel(15, correlation_x=SCAN_LINE),
    "gain 5, scan line": gr.NoiseModel(5, gain=5, correlation_x=SCAN_LINE),
    "gain 5, correlated": gr.NoiseModel(
        5, gain=5, correlation_y=WIDEFIELD, correlation_x=WIDEFIELD
    ),
}


def run(data: Path) -> None:
    frames = common.fmd(data)
    images = [*common.set12(data).values(), *(reference for _, reference in frames.values())]
    simulated("Simulated noise on Set12 and the FMD references", images)
    real(frames)


def simulated(title: str, images: list[np.ndarray]) -> None:
    rows, met = [], 0
    for name, truth in SIMULATED.items():
        law, lag = np.transpose([errors(truth, clean) for clean in images])
        rows.append([name, np.sum(law <= 10), round(law.max()), lag.max()])
        met += np.sum(law <= 10)
    rows.append([f"All {len(images) * len(SIMULATED)}", met, "", ""])
    header = ["Noise", "Laws within 10 %", "Worst, %", "Correlation: worst error"]
    common.table(title, header, rows)


def errors(truth: gr.NoiseModel, clean: np.ndarray) -> tuple[float, float]:
    """The largest error of the variance, in per cent, and of the neighbour correlation."""
    rng = np.random.default_rng(0)
    if truth.gain and not truth.correlation_x:
        image = truth.gain * rng.poisson(clean / truth.gain)
        image = image + rng.normal(0, truth.read_noise, clean.shape)
    else:
        image = clean + draw_noise(truth, clean, rng)
    found = gr.estimate_noise(image)
    levels = np.quantile(clean, [0.02, 0.5, 0.98])
    law = np.abs(found.variance(levels) / truth.variance(levels) - 1).max()
    return 100 * law, np.abs(neighbours(found) - neighbours(truth)).max()


def neighbours(model: gr.NoiseModel) -> np.ndarray:
    return np.array([(*lags, 0.0)[0] for lags in (model.correlation_y, model.correlation_x)])


def real(frames: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
    ratios, misses, estimating, restoring = [], [], 0.0, 0.0
    gr.restore(next(iter(frames.values()))[0], workers=1)  # loads the kernels
    for raw, reference in frames.values():
        start = time.process_time()
        found = gr.estimate_noise(raw)
        middle = time.process_time()
        gr.restore(raw, workers=1)
        estimating += middle - start
        restoring += time.process_time() - middle
        # Some references differ from their frame in brightness, which is not noise.
        smooth, noise = gaussian_filter(reference, 1), raw - reference
        noise -= np.polyval(np.polyfit(smooth.ravel(), noise.ravel(), 1), smooth)
        measured = [np.mean(each[1:] * each[:-1]) / noise.var() for each in (noise, noise.T)]
        ratios.append(found.sigma / noise.std())
        misses.append(np.abs(neighbours(found) - measured).max())
    header = ["Sigma / measured", "Correlation: worst error", "Share of a run, %"]
    row = [f"{min(ratios):.2f} to {max(ratios):.2f}", max(misses), 100 * estimating / restoring]
    common.table("FMD frames against their references", header, [row])
