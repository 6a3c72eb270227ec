"""Fit the constants of gaps/variance.py: python -m scripts.fit_gap_variance DATA

They maximise the Gaussian likelihood of true errors on the training images, less a penalty for each
image whose 95 % intervals fall short. The hole set in the benchmarks' DATA folder is only scored.
Copy the printed values into the module.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import napari_gmm_restore as gr
from benchmarks import common
from napari_gmm_restore.inference.solvers.gaps import variance
from napari_gmm_restore.measurement.operators import Decimation

from . import gap_cases

# A kind of gap, the squared errors of its fill, and the function that predicts them.
Case = tuple[str, np.ndarray, Callable[[], np.ndarray]]


def case(kind: str, clean: np.ndarray, fill: np.ndarray, mask: np.ndarray, predict) -> Case:
    block, known = fill[None, None].astype(np.float32), ~mask[None, None]
    return kind, (fill - clean)[mask] ** 2, lambda: predict(block, known, z_step=1.0)[~known]


def holes(images: list[np.ndarray]) -> Iterator[Case]:
    for seed, clean in enumerate(images):
        masks = {f"{width} px": gap_cases.strokes(width, seed) for width in (2, 5, 15)}
        masks |= {f"{kept:.0%} kept": common.missing(clean.shape, kept) for kept in (0.9, 0.4)}
        for kind, mask in masks.items():
            fill = gr.restore(clean, mask, noise=0, workers=1).image
            yield case(kind, clean, fill, mask, variance.hole_variance)


def zooms(images: list[np.ndarray]) -> Iterator[Case]:
    for clean in images:
        for factor in (2, 4):
            lattice = Decimation(factor)
            fill = gr.zoom(lattice.forward(clean[None, None]), factor, workers=1).image[0, 0]
            mask = np.ones(clean.shape, bool)
            mask[::factor, ::factor] = False
            predict = partial(variance.lattice_variance, lattice=lattice)
            yield case(f"zoom {factor}", clean, fill, mask, predict)


def score(title: str, cases: list[Case]) -> None:
    rows = []
    for kind in dict.fromkeys(each[0] for each in cases):
        scores = [
            common.calibration(errors, predict()) for k, errors, predict in cases if k == kind
        ]
        ratios, covered = np.transpose(scores)
        rows.append([kind, ratios.min(), ratios.max(), covered.min(), covered.mean()])
    common.table(title, ["Gap", "Least ratio", "Most", "Least coverage, %", "Mean"], rows)


def loss(errors: np.ndarray, predicted: np.ndarray) -> float:
    shortfall = max(95 - common.calibration(errors, predicted)[1], 0)
    return np.mean(np.log(predicted) + errors / predicted) + 0.02 * shortfall**2


def fit(names: tuple[str, ...], make: Callable[[list[np.ndarray]], Iterator[Case]]) -> None:
    cases, unseen = list(make(gap_cases.training())), list(make(gap_cases.held_out(DATA)))

    def surprise(logs: np.ndarray) -> float:
        vars(variance).update(zip(names, np.exp(logs).tolist(), strict=True))
        pairs = ((errors, predict()) for _, errors, predict in cases)
        return float(np.mean([loss(*pair) for pair in pairs]))

    score("Held out, as committed", unseen)
    start = np.log([getattr(variance, name) for name in names])
    simplex = start + 0.4 * np.eye(len(names) + 1, len(names))
    options = {"initial_simplex": simplex, "maxfev": 120}
    surprise(minimize(surprise, start, method="Nelder-Mead", options=options).x)
    print("\n" + ", ".join(f"{name} = {getattr(variance, name):.2g}" for name in names))
    score("Training, refitted", cases)
    score("Held out, refitted", unseen)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The image looks noisy")
    DATA = Path(sys.argv[1])
    fit(("NEAR_GAIN", "DISTANCE_POWER", "FACTOR_POWER", "GRAIN_GAIN"), zooms)
    fit(("FINE_GAIN", "COARSE_GAIN", "FINE_LIMIT", "FINE_POWER", "COARSE_POWER"), holes)
