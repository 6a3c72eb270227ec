"""Fit the rule by which deconvolution stops: python -m scripts.fit_stopping

Run it after any change to the stages or to the default denoiser. It takes about an hour,
and scores the rule on simulations that it was not fitted on, as the benchmark does on others.
After a slight change, `--widen` repeats the last step alone, which makes the variance wide enough.
"""

import sys
from dataclasses import replace
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import napari_gmm_restore as gr
from napari_gmm_restore.inference.settings import Settings
from napari_gmm_restore.inference.solvers.blur import stopping
from napari_gmm_restore.inference.solvers.blur.deblurrer import Deblurrer
from napari_gmm_restore.inference.solvers.blur.stages import Evidence, Stage
from napari_gmm_restore.inference.solvers.direct import Denoiser
from napari_gmm_restore.inference.solvers.gaps.filler import Filler
from napari_gmm_restore.inference.solvers.network import Rule, rule_file, stored_rule
from napari_gmm_restore.kernels.cells import cell_means, whole_cells
from napari_gmm_restore.measurement.observed import Measurement, Solution
from napari_gmm_restore.measurement.operators import Blur
from napari_gmm_restore.measurement.optics.focus import Spread
from napari_gmm_restore.measurement.reader import Block
from napari_gmm_restore.measurement.scale import Scale
from napari_gmm_restore.priors.auto import Auto
from napari_gmm_restore.priors.linc import Linc
from napari_gmm_restore.support.work import start_work

from . import blur_cases
from .rules import Training, by_cell, fit_rule, summary

HELD_OUT, FITTED, CALIBRATED, CELLS_OF_EACH = 300, 1950, 300, 120
TRAINING = Training(units=24, steps=14_000, batch=256, rate=5e-3, decay=0.05, jitter=0.15)
START = (3, 3, -3, -9, -6, -3, -9, -6, -1.5)
# The weight of the variance's log-likelihood, which also makes dim places count for the image.
LIKELIHOOD = 0.15
# Beyond this many times the mean share, a cell's part in an image's error counts by its logarithm.
OUTLYING = 20
# Light is measured in sums, so the error of a cell's mean counts this much more.
SUMS = 2
# Voxels above this share of the brightest are the ones that get measured. A small error bar there
# is worse than a large one, so the variance is fitted with more weight and larger errors there.
BRIGHT, EMPHASIS, CAUTION = 0.15, 8, 0.6
# Last, all variances are widened until nine cases in ten have this coverage where bright. Cases
# with few bright voxels have no say: most are points, whose height no blurred image tells.
LEAST_COVERAGE, ENOUGH_BRIGHT = 89, 120


class Trial(NamedTuple):
    """A case as the solver meets it, and the truth on the solver's scale."""

    settings: Settings
    kernel: np.ndarray
    measurement: Measurement
    first: Solution
    clean: np.ndarray


def trial_of(seed: int) -> Trial:
    case = blur_cases.plane(seed) if seed % 3 else blur_cases.volume(seed // 3)
    methods = Auto("balanced"), Auto("fast"), Linc()
    method = np.random.default_rng(seed).choice(methods, p=(0.7, 0.2, 0.1))
    settings, values = Settings(method, z_step=case.z_step), case.recorded[None]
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
    return Trial(settings, case.kernel, measurement, first, scale.scale(case.clean))


def stages_of(seed: int) -> tuple[Deblurrer, Evidence, list[Stage], np.ndarray]:
    """Also return the true light."""
    settings, kernel, measurement, first, clean = trial_of(seed)
    psf = Blur.of(Spread(kernel / kernel.sum()))
    solver = Deblurrer.fit(settings, psf, [(measurement, first)])
    with start_work(1) as work:
        ((evidence, stages),) = solver.stages(measurement, first, None, work)
        return solver, evidence, list(stages), clean - solver.levels[0].dark


def examples(seed: int) -> list[np.ndarray]:
    """Draw cells of one case, in units of the error of its best stage."""
    rng, (solver, evidence, stages, clean) = np.random.default_rng(seed), stages_of(seed)
    errors = [stage.light - clean for stage in stages]
    best = min(errors, key=np.linalg.norm)
    unit = np.sqrt(np.mean(best**2))

    # Bright and painted cells are drawn more often. Unlike their error, that biases no variance.
    power = cell_means(whole_cells(stages[len(stages) // 2].light) ** 2).ravel().astype(float)
    chances = 1 + np.sqrt(power) / np.sqrt(power).mean() + power / power.mean()
    chances *= 1 + 2 * (1 - cell_means(whole_cells(evidence.trust)).ravel())
    chosen = rng.choice(len(chances), CELLS_OF_EACH, p=chances / chances.sum())
    drawn = [
        (
            change.signs.reshape(len(change.signs), -1).T[chosen],
            np.tile(change.overall, (CELLS_OF_EACH, 1)),
            by_cell(change.parts)[chosen] / unit,
            by_cell(change.doubts)[chosen] / unit**2,
        )
        for change in stopping.changes(solver.psf, evidence, stages[0], stages[1:], solver.looped)
    ]
    arrays = [np.stack(each, axis=1) for each in zip(*drawn, strict=True)]
    arrays += [by_cell(whole_cells(error)[None])[chosen, 0] / unit for error in (errors[0], best)]
    arrays.append(by_cell(whole_cells(clean > BRIGHT * clean.max())[None])[chosen, 0])
    return [each.astype(np.float32) for each in (*arrays, chances.mean() / chances[chosen])]


def outcome(outputs, parts, doubts, first_error):
    """Do as `stopping.settled` does, for (cells, stages, outputs)."""
    odds, logs = np.split(outputs, [parts.shape[2]], axis=2)
    passed, factors = expit(odds), np.exp(logs.clip(*stopping.LOG_FACTORS))
    kept = np.cumprod(passed, axis=1)
    error = first_error + np.einsum("csk,cskp->cp", kept, parts)
    return error, np.einsum("csk,cskp->cp", factors, doubts) + 1e-9, passed, kept, factors


def fit(cells: list[np.ndarray], rng: np.random.Generator) -> Rule:
    signs, overall, parts, doubts, first_error, _, bright, importance = cells

    def slopes(outputs: np.ndarray, batch: np.ndarray) -> np.ndarray:
        own = parts[batch], doubts[batch]
        error, variance, passed, kept, factors = outcome(outputs, *own, first_error[batch])
        weights = 1 / (1 / importance[batch] + np.mean(error**2, axis=1) / OUTLYING)
        pull = weights[:, None] + LIKELIHOOD / (variance + error**2 / 20)
        pull = pull * error + SUMS * (weights * error.mean(axis=1))[:, None]
        on_kept = kept * np.einsum("cp,cskp->csk", 2 * pull, own[0])
        on_odds = (1 - passed) * np.cumsum(on_kept[:, ::-1], axis=1)[:, ::-1]
        excess = np.minimum(error**2 / variance, 40) * (1 + CAUTION * bright[batch])
        surprise = (1 - excess) * (1 + EMPHASIS * bright[batch]) / (1 + EMPHASIS / 4) / variance
        on_logs = LIKELIHOOD * factors * np.einsum("cp,cskp->csk", surprise, own[1])
        # Outside its limits, an output is only ever pulled back in.
        on_logs[(outputs[..., -factors.shape[2] :] - np.log(factors)) * on_logs < -1e-4] = 0
        return np.concatenate([on_odds, on_logs], axis=2).clip(-300, 300) / error.shape[1]

    return fit_rule(signs, overall, START, slopes, TRAINING, rng)


def scores(rule: Rule, cases: list[list[np.ndarray]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each case's gain over its best stage, its bright coverage, and if that has a say."""
    gains, covered, counted = [], [], []
    for signs, overall, parts, doubts, first_error, best, bright, importance in cases:
        by_stage = map(rule, signs.transpose(1, 2, 0), overall[0])
        outputs = np.array(list(by_stage)).transpose(2, 0, 1)
        error, variance, *_ = outcome(outputs, parts, doubts, first_error)
        before, after = (importance @ np.mean(each**2, axis=1) for each in (best, error))
        gains.append(10 * np.log10(before / after))
        covered.append(100 * np.average(error**2 <= 1.96**2 * variance, weights=bright + 1e-6))
        counted.append(bright.sum() >= ENOUGH_BRIGHT)
    return np.array(gains), np.array(covered), np.array(counted)


def calibrated(rule: Rule, cases: list[list[np.ndarray]]) -> Rule:
    """The fit is right on average over cases, but a user has only one."""
    _, _, parts, *_ = cases[0]
    rule = replace(rule, last=rule.last.copy())
    while True:
        _, covered, counted = scores(rule, cases)
        if np.quantile(covered[counted], 0.1) >= LEAST_COVERAGE:
            return rule
        rule.last[parts.shape[2] :, -1] += 0.02


def report(rule: Rule, cases: list[list[np.ndarray]], kind: str) -> None:
    gains, covered, counted = scores(rule, cases)
    print(f"Held-out {kind}, dB over the best stage: {summary(gains)}")
    print(f"Held-out {kind}, coverage where bright: {summary(covered)}")
    print(f"Held-out {kind}, the same with enough bright voxels: {summary(covered[counted])}")


def fit_and_report(cases: list[list[np.ndarray]]) -> None:
    cells = [np.concatenate(each) for each in zip(*cases[HELD_OUT:-CALIBRATED], strict=True)]
    rule = calibrated(fit(cells, np.random.default_rng(0)), cases[-CALIBRATED:])
    np.savez(rule_file("stopping"), **vars(rule))
    report(rule, cases[:HELD_OUT:3], "volumes")
    report(rule, [case for seed, case in enumerate(cases[:HELD_OUT]) if seed % 3], "planes")


def widen(cases: list[list[np.ndarray]]) -> None:
    stored = stored_rule("stopping")
    rule = calibrated(stored, cases)
    np.savez(rule_file("stopping"), **vars(rule))
    factor = np.exp(rule.last[-1, -1] - stored.last[-1, -1])
    print(f"The variance is now {factor:.2f} times as wide.")


if __name__ == "__main__":
    seeds = range(HELD_OUT + FITTED + CALIBRATED)
    with Pool() as pool:
        if "--widen" in sys.argv:
            widen(pool.map(examples, seeds[-CALIBRATED:], 3))
        else:
            fit_and_report(pool.map(examples, seeds))
