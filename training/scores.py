"""Scores on scenes that nothing was trained on, with a learned file or a plain rule."""

import warnings
from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np

import napari_gmm_restore as gr
from napari_gmm_restore.inference.solvers import direct
from napari_gmm_restore.inference.solvers.blend import RINGS, RiskTerms
from napari_gmm_restore.kernels.cells import weighted_sum
from napari_gmm_restore.measurement.noise import estimation
from napari_gmm_restore.measurement.noise.local_spectra import AREAS, SIZES
from napari_gmm_restore.measurement.noise.separation import NoiseFit, levels, readings_of, refitted

from . import shards
from .simulator.frames import HELD_OUT_SCENES, any_frame

SEED, SIDE = 1000, 128
TRIALS = {"prior": 16, "noise": 200, "blend": 200}


def calm_cells(cells, frame):
    """In place of the noise's networks: the less a cell exceeds the fit, the more it counts."""
    readings, knots = readings_of(cells, frame)
    power, some = readings.power, np.ones(len(readings.power))
    fit = NoiseFit(
        law=np.ones(len(knots)),
        field=np.zeros(readings.field.shape[1]),
        spectrum=np.log(np.quantile(power, 0.4, axis=0)),
        measured=some,
        precision=some,
        stiffness=np.array([1, 100, 10, 100.0]),
        memory=some,
        unresolved=np.zeros(()),
    )
    for _ in range(8):
        ratio = power / levels(readings, fit)[:, None] / np.exp(fit.spectrum)
        excess = ratio.clip(0, 30) @ np.sqrt(AREAS) / np.sqrt(AREAS).sum()
        calm = 1 / (1 + (excess / np.quantile(excess, 0.4)) ** 8) + 1e-3
        step = calm @ ratio.clip(0, 8) / calm.sum()
        own = (ratio.clip(0, 8) / step) @ SIZES**2 / np.sum(SIZES**2)
        measured, spectrum = levels(readings, fit) * own, fit.spectrum + np.log(step)
        fit = refitted(
            readings, fit._replace(spectrum=spectrum, measured=measured, precision=10 * calm)
        )
    return readings, knots, fit


def james_stein(measurement, estimate, effort, work):
    """In place of the blend's: hand back of each ring what was removed beyond the noise."""
    terms = RiskTerms.of(measurement, estimate, effort, work)
    removed = np.exp(terms.local["removed around"].T[:RINGS]).reshape(terms.freedom[:RINGS].shape)
    weights = np.ascontiguousarray(np.maximum(1 - 1.5 / removed, 0), np.float32)
    change = weighted_sum(weights, terms.candidates[RINGS : 2 * RINGS])
    box = tuple(map(slice, estimate.image.shape))
    return estimate.image + change[box], (terms.patterns[1:].sum(axis=0) + change**2)[box]


PLAIN_RULES = {
    "noise": (estimation, "separate", calm_cells),
    "blend": (direct, "blend", james_stein),
}


def trial(part: str, plain: bool, side: int, number: int) -> tuple[float, float]:
    """Return the dB gained on a frame, and the share of its pixels that the 95 % interval holds."""
    truth, frame, *_ = any_frame(
        np.random.default_rng([SEED, number]), side, range(HELD_OUT_SCENES)
    )
    rule = mock.patch.object(*PLAIN_RULES[part]) if plain and part != "prior" else nullcontext()
    with warnings.catch_warnings(action="ignore"), rule:
        result = gr.restore(frame, quality="fast", workers=1)
        if part == "prior":  # the plain way is to learn it from the image itself
            own = gr.learn_prior(result.image, components=8, workers=1) if plain else None
            result = gr.restore(frame, method=gr.PgLr(prior=own), noise=result.noise, workers=1)
    before, after = (frame - truth) ** 2, (result.image - truth) ** 2
    gain = 10 * np.log10((before.mean() + 1e-20) / (after.mean() + 1e-20))
    return gain, np.mean(after <= 1.96**2 * result.variance)


def score(part: str, tiny: bool, plain: bool = False) -> dict[str, float]:
    """A result is wrong if it is worse than its input, or its intervals hold under 80 %."""
    side, count = (48, 1) if tiny else (SIDE, TRIALS[part])
    gains, covered = np.transpose(
        shards.in_parallel(partial(trial, part, plain, side), range(count))
    )
    wrong = (gains < -0.1) | (covered < 0.8)
    return {"dB gained": round(float(gains.mean()), 3), "% wrong": round(100 * wrong.mean(), 1)}
