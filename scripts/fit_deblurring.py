"""Fit the constants of deconvolution on simulations: python -m scripts.fit_deblurring [--search]

It prints the weights of the variance, in about five minutes. With --search it first tries the
neighbours of each constant of the penalty and of stopping, which takes a quarter of an hour.
"""

import sys
from functools import cache
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

import napari_gmm_restore as gr
from napari_gmm_restore.inference.settings import Settings
from napari_gmm_restore.inference.solvers.blur import deblurrer, roughness, stopping
from napari_gmm_restore.inference.solvers.direct import Denoiser
from napari_gmm_restore.inference.solvers.gaps.filler import Filler
from napari_gmm_restore.measurement.observed import Measurement, Solution
from napari_gmm_restore.measurement.operators import Blur
from napari_gmm_restore.measurement.optics.focus import Spread
from napari_gmm_restore.measurement.reader import Block
from napari_gmm_restore.measurement.scale import Scale
from napari_gmm_restore.priors.auto import Auto
from napari_gmm_restore.support.work import start_work

from . import blur_cases

SEARCHED, CALIBRATED = range(60), range(140)
# Each constant, as a namespace and a key, with the factor that leads to its neighbours.
CONSTANTS = [
    (roughness.FACTORS, 3, 1.7),
    (roughness.FACTORS, 1, 2.0),
    (roughness.WINDOWS, 3, 1.4),
    (roughness.WINDOWS, 1, 1.5),
    (vars(roughness), "ALONG_Z", 2.0),
    (vars(roughness), "DISTRUST", 2.0),
    (vars(deblurrer), "GIVEN_BACK", 1.6),
    (vars(stopping), "NOISE_ALONE", 1.2),
]
# Voxels above this share of the brightest are the ones that get measured, and count half.
BRIGHT, VOXELS = 0.15, 1500
COVERED = 0.96  # of them, in a typical case. An error bar that is too small does more harm.


class Trial(NamedTuple):
    """A case as the solver meets it, and the truth on the solver's scale."""

    solver: deblurrer.Deblurrer
    psf: Blur
    measurement: Measurement
    first: Solution
    clean: np.ndarray


def trial_of(seed: int) -> Trial:
    case = blur_cases.plane(seed // 2) if seed % 2 else blur_cases.volume(seed // 2)
    settings, values = Settings(Auto("balanced"), z_step=case.z_step), case.recorded[None]
    known = ~blur_cases.paint(seed, case.recorded.shape)[None]
    block = Block(values * known, known, values[:0], False)
    model = gr.estimate_noise(case.recorded, axes="ZYX")
    models = sorted(model.planes or [model], key=lambda each: each.sigma)
    scale = Scale.fit([block], (models[len(models) // 2],), case.z_step, 0)
    measurement = scale.describe(block)
    with start_work(1) as work:
        first = Denoiser.fit(settings, [measurement], work).solve(measurement, work)
        if not known.all():
            first = Filler(settings).solve(measurement, first, work)
    solver = deblurrer.Deblurrer.fit(settings, [(measurement, first)])
    psf = Blur.of(Spread(case.kernel / case.kernel.sum()))
    return Trial(solver, psf, measurement, first, scale.scale(case.clean))


@cache
def trials() -> list[Trial]:
    with Pool(2) as pool:
        return pool.map(trial_of, CALIBRATED, 1)


def errors_of(seed: int) -> tuple[float, np.ndarray]:
    """Return the error in dB, and for some voxels their error, fixed variance and doubts."""
    solver, psf, measurement, first, clean = trials()[seed]
    with start_work(1) as work:
        (found,) = solver.samples(psf, measurement, first, None, work)
    light = clean - np.minimum(first.image[0], solver.levels[0].dark)
    squares, rng = (found.light - light) ** 2, np.random.default_rng(seed)
    bright = rng.choice(np.flatnonzero(clean >= clean.min() + BRIGHT * np.ptp(clean)), VOXELS)
    chosen = np.concatenate([bright, rng.choice(light.size, VOXELS)])
    columns = [
        each.ravel()[chosen] for each in (squares, first.variance[0] + found.fixed, *found.doubts)
    ]
    return 10 * np.log10(squares.mean()), np.array(columns, float)


def each_case(seeds: range) -> tuple[np.ndarray, np.ndarray]:
    trials()
    with Pool(2) as pool:  # forked now, so that it sees the constants as they are
        errors, columns = zip(*pool.map(errors_of, seeds, 1), strict=True)
    return np.array(errors), np.array(columns)


def search() -> None:
    """A case counts by the logarithm of a large change: a point's height swings by many dB."""
    best = each_case(SEARCHED)[0]
    for space, key, factor in CONSTANTS:
        for step in (factor, 1 / factor):
            space[key] *= step
            errors = each_case(SEARCHED)[0]
            gained = np.arcsinh(2 * (best - errors)).mean() / 2
            print(f"{key} = {space[key]:.3g}: {gained:+.3f} dB", flush=True)
            if gained > 0.01:
                best = errors
                break
            space[key] /= step


def calibrate() -> None:
    squares, first, *doubts = each_case(CALIBRATED)[1].swapaxes(0, 1)

    def ratios(logs: np.ndarray) -> np.ndarray:
        return squares / (1.96**2 * (first + np.tensordot(np.exp(logs), doubts, 1))) + 1e-12

    def loss(logs: np.ndarray) -> float:
        """Logarithms keep the few cases whose errors no data could tell from setting the rest."""
        over = np.log(ratios(logs))
        quantile = np.maximum(COVERED * over, (COVERED - 1) * over).mean(axis=1)
        missed = expit(3 * over[:, :VOXELS]).mean(axis=1).clip(0.003, 0.997)
        return np.mean(np.log(quantile) + np.log1p((logit(missed) + logit(COVERED)) ** 2))

    logs = minimize(loss, np.log(deblurrer.DOUBTS), method="Powell", tol=1e-4).x
    print("DOUBTS:", ", ".join(f"{weight:.2g}" for weight in np.exp(logs)))
    covered = 100 * (ratios(logs)[:, :VOXELS] <= 1).mean(axis=1)
    print("Bright coverage at 5, 25, 50, 75 %:", np.percentile(covered, [5, 25, 50, 75]).round())


if __name__ == "__main__":
    if "--search" in sys.argv:
        search()
    calibrate()
