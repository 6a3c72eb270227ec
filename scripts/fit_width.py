"""Fit the rule that tells a PSF which is too wide: python -m scripts.fit_width

Run it after any change to the stages. It takes about forty minutes, and scores the rule on
simulations that it was not fitted on. The benchmark of the audit scores it on real images.
"""

from multiprocessing import Pool
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit

from napari_gmm_restore.inference import audit
from napari_gmm_restore.inference.solvers.blur import stopping
from napari_gmm_restore.inference.solvers.blur.deblurrer import Deblurrer
from napari_gmm_restore.inference.solvers.network import rule_file
from napari_gmm_restore.measurement.operators import Blur
from napari_gmm_restore.measurement.optics.focus import Spread
from napari_gmm_restore.support.work import start_work

from .fit_stopping import trial_of
from .rules import Training, fit_rule
from .simulated_captures import spread

# Every third seed is a volume, which takes twenty times as long as a plane.
SEEDS = [seed for seed in range(2400) if seed % 3 or seed < 1500]
HELD_OUT = 7  # one seed in so many
TRAINING = Training(units=16, steps=4000, batch=256, rate=5e-3, decay=0.3, jitter=0, fits=5)
# In dB over the denoised image. Between the two, a PSF that is too wide counts as neither.
HARMFUL, HELPFUL = -0.5, 1.5


class Example(NamedTuple):
    seed: int
    widened: bool
    gain: float
    signs: list[float]


def examples(seed: int) -> list[Example]:
    """Deconvolve one case with its PSF, and with a wider one."""
    settings, kernel, measurement, first, clean = trial_of(seed)
    centre, found = np.array(kernel.shape) // 2, []
    for factor in (1, spread(np.random.default_rng([9, seed]), 1.35, 1.9)):
        told = ndimage.affine_transform(kernel, [1 / factor] * 3, centre - centre / factor, order=1)
        psf = Blur.of(Spread(told / told.sum()))
        solver = Deblurrer.fit(settings, psf, [(measurement, first)])
        with start_work(1) as work:
            ((evidence, stages),) = solver.stages(measurement, first, None, work)
            watch, start = stopping.Watch(psf, evidence), next(stages)
            changes = stopping.changes(psf, evidence, start, watch.over(stages), solver.looped)
            light, _ = stopping.settled(start, changes, work)
        true = clean - solver.levels[0].dark
        before, after = (np.mean((each - true) ** 2) for each in (evidence.denoised, light))
        found.append(Example(seed, factor > 1, 10 * np.log10(before / after), watch.signs))
    return found


def fit_and_report(cases: list[Example]) -> None:
    seeds, widened, gains, signs = map(np.array, zip(*cases, strict=True))
    signs, held_out = signs.astype(np.float32), seeds % HELD_OUT == 3
    harmful = widened & (gains < HARMFUL)
    fitted = ~held_out & (harmful | ~widened | (gains > HELPFUL))
    labels, nothing = harmful[fitted, None], np.empty((fitted.sum(), 0), np.float32)

    def slopes(outputs: np.ndarray, batch: np.ndarray) -> np.ndarray:
        return expit(outputs) - labels[batch]

    rule = fit_rule(signs[fitted], nothing, [0], slopes, TRAINING, np.random.default_rng(0))
    np.savez(rule_file("width"), **vars(rule))
    (odds,) = rule(signs.T, nothing[0])
    for kind, chosen in (("planes", seeds % 3 > 0), ("volumes", seeds % 3 == 0)):
        for verdict, least in (("cautioned", audit.SUSPECT), ("refused", audit.REFUSED)):
            right, wrong = (odds[held_out & chosen & at] > least for at in (~widened, harmful))
            counts = f"{wrong.sum()} of {len(wrong)} harmful, {right.sum()} of {len(right)} right"
            print(f"Held-out {kind} {verdict}: {counts}")


if __name__ == "__main__":
    with Pool() as pool:
        fit_and_report([each for pair in pool.map(examples, SEEDS) for each in pair])
