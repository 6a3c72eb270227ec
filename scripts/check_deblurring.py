"""Check deconvolution's constants on simulations: python -m scripts.check_deblurring [--search]

It prints what the error bars cover, in about five minutes. With --search it first tries the
neighbours of each constant of the penalty and of stopping, which takes a quarter of an hour.
"""

import sys
from functools import cache
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np

import napari_gmm_restore as gr
from napari_gmm_restore.inference.settings import Settings
from napari_gmm_restore.inference.solvers.blur import deblurrer, roughness, stopping
from napari_gmm_restore.inference.solvers.direct import Denoiser
from napari_gmm_restore.inference.solvers.gaps.filler import Filler
from napari_gmm_restore.measurement.observed import Measurement, Solution
from napari_gmm_restore.measurement.operators import Blur
from napari_gmm_restore.measurement.optics.focus import SampledPsf
from napari_gmm_restore.measurement.reader import Block
from napari_gmm_restore.measurement.scale import Scale
from napari_gmm_restore.priors.auto import Auto
from napari_gmm_restore.support.work import start_work

from . import blur_cases

SEARCHED, CHECKED = range(60), range(140)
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
BRIGHT = 0.15  # voxels above this share of the brightest are the ones that get measured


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
    psf = Blur.of(SampledPsf(case.kernel / case.kernel.sum()))
    return Trial(solver, psf, measurement, first, scale.scale(case.clean))


@cache
def trials() -> list[Trial]:
    with Pool(2) as pool:
        return pool.map(trial_of, CHECKED, 1)


def errors_of(seed: int) -> tuple[float, float]:
    """Return the error in dB, and the per cent of bright voxels that their 95 % interval covers."""
    solver, psf, measurement, first, clean = trials()[seed]
    with start_work(1) as work:
        solution = solver.solve(psf, measurement, first, None, work)
    squares = (solution.image[0] - clean) ** 2
    covered = squares <= 1.96**2 * solution.variance[0]
    bright = clean >= clean.min() + BRIGHT * np.ptp(clean)
    return 10 * np.log10(squares.mean()), 100 * covered[bright].mean()


def each_case(seeds: range) -> np.ndarray:
    trials()
    with Pool(2) as pool:  # forked now, so that it sees the constants as they are
        return np.transpose(pool.map(errors_of, seeds, 1))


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


if __name__ == "__main__":
    if "--search" in sys.argv:
        search()
    quantiles = np.percentile(each_case(CHECKED)[1], [5, 25, 50, 75])
    print("Bright coverage at 5, 25, 50 and 75 % of the cases:", quantiles.round())
