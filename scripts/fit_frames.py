"""Fit the constants of frame sharing: python -m scripts.fit_frames DATA

They are fitted on films made from scikit-image's samples and from synthetic scenes. The series of
the benchmark are only scored. Copy the printed values into inference/frames.
"""

import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import dask.array as da
import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

import napari_gmm_restore as gr
from benchmarks import common, time_lapse
from napari_gmm_restore.inference.frames import merging, motion

from . import gap_cases
from .fit_methods import knobs, search

SIGMAS, SCORED = (15, 40), [2, 5]
KNOBS = [
    *knobs(merging, "_SIGNIFICANT _MARGIN", 1.12),
    *knobs(merging, "_DETAIL _SCENE", 2),
    *knobs(motion, "_AMPLE_PRECISION", 2),
]


def films() -> list[np.ndarray]:
    """Scenes that drift and bend. Most also have a second layer, a glow or a fine flicker."""
    rng, scenes, made = np.random.default_rng(0), gap_cases.training(), []
    for index, scene in enumerate([*scenes[1:], *scenes[:3]]):
        first = ndimage.gaussian_filter(scene, rng.uniform(0.5, 1.5))
        film = time_lapse.warped(first, 11, 96, seed=100 + index)
        if index % 4 == 1:
            film = 0.7 * film + 0.3 * time_lapse.warped(scenes[index - 3], 11, 96, seed=200 + index)
        elif index % 4 > 1:
            widths = (1, 3, 3) if index % 4 == 2 else (0.5, 1, 1)
            glow = ndimage.gaussian_filter(rng.standard_normal(film.shape), widths)
            film = film * (1 + 0.08 * glow / glow.std())
        made.append(film)
    return made


def restored(clean: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared error and the variance of the scored frames."""
    result = gr.restore(da.from_array(common.noisy(clean, sigma)), noise=sigma, share_frames=True)
    image, variance = da.compute(result.image[SCORED], result.variance[SCORED])
    return (image - clean[SCORED]) ** 2, variance


def scores(_: None, series: list[np.ndarray]) -> list[float]:
    return [-10 * np.log10(restored(x, s)[0].mean() / 255**2) for x in series for s in SIGMAS]


def doubts(clean: np.ndarray, sigma: float) -> np.ndarray:
    """Return rows of the squared error, the prior's variance and each doubt."""
    variances = []
    for weights in np.eye(3, 2, -1, np.float32):
        with patch.object(merging, "_VARIANCE_WEIGHTS", weights):
            errors, variance = restored(clean, sigma)
        variances.append(variance)
    base, *others = variances
    return np.reshape([errors, base, *(each - base for each in others)], (4, -1))


def fit_doubt(training: list[np.ndarray], unseen: list[np.ndarray]) -> None:
    fitted, scored = ([doubts(x, s) for x in each for s in SIGMAS] for each in (training, unseen))

    def calibrations(weights: np.ndarray, cases: list[np.ndarray]) -> np.ndarray:
        return np.transpose([common.calibration(c[0], c[1] + weights @ c[2:]) for c in cases])

    def loss(logs: np.ndarray) -> float:
        """Ask for a coverage of 95 %, and a variance near the squared error."""
        ratios, covered = calibrations(np.exp(logs), fitted)
        return np.sum(((covered - 95) / 3) ** 4 + 12 * np.log(ratios) ** 2)

    found = np.exp(minimize(loss, np.log([2, 0.02]), method="Nelder-Mead").x)
    for name, weights in (("Committed", merging._VARIANCE_WEIGHTS), ("Fitted", found)):
        print(f"{name} weights {weights}, held-out coverage:", calibrations(weights, scored)[1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    benchmark = time_lapse.moving_series(Path(sys.argv[1])).values()
    series = films(), [each[:, :144, :144] for each in benchmark]
    search("frames", (None, scores, KNOBS), *series)
    fit_doubt(*series)
