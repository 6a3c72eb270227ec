"""Does the variance predict the squared error?"""

from pathlib import Path

import numpy as np

import napari_gmm_restore as gr

from . import common

GAIN, READ_NOISE = 4.0, 3.0


def _cases(images: dict[str, np.ndarray]):
    for name, clean in images.items():
        yield name, clean, common.noisy(clean, 25), gr.NoiseModel(25)
        rng = np.random.default_rng(0)
        shot = GAIN * rng.poisson(clean / GAIN) + rng.normal(0, READ_NOISE, clean.shape)
        yield name, clean, shot, gr.NoiseModel(READ_NOISE, gain=GAIN)


def _log_likelihood(errors: np.ndarray, variance: np.ndarray | float) -> float:
    return float(-np.mean(np.log(variance) + errors / variance) / 2)


def _span(values) -> str:
    return f"{min(values):.2f} to {max(values):.2f}"


def _row(label: str, images: dict[str, np.ndarray], blind: bool = False, **options) -> list:
    errors, variances, outside = [], [], []
    for name, clean, noisy, model in _cases(images):
        result = gr.restore(noisy, noise=None if blind else model, **options)
        errors.append(((result.image - clean) ** 2).ravel())
        variances.append(result.variance.ravel())
        ratio, covered = common.calibration(errors[-1], variances[-1])
        if not (0.7 <= ratio <= 1.4 and 90 <= covered <= 98):
            kind = "shot" if model.gain else "white"
            outside.append(f"{name} {kind} ({ratio:.2f}, {covered:.1f} %)")
    pairs = list(zip(errors, variances, strict=True))
    ratios, coverage = zip(*(common.calibration(*pair) for pair in pairs), strict=True)
    gain = np.mean([_log_likelihood(e, v) - _log_likelihood(e, e.mean()) for e, v in pairs])
    error, variance = np.concatenate(errors), np.concatenate(variances)
    deciles = [error[d].mean() / variance[d].mean() for d in np.array_split(variance.argsort(), 10)]
    missed = "; ".join(outside) or "none"
    return [label, len(pairs), _span(ratios), _span(coverage), _span(deciles), gain, missed]


def run(data: Path) -> None:
    natural = common.set12(data)
    cells = {name: reference for name, (_, reference) in common.fmd(data).items()}
    few = {name: natural[name] for name in ("cameraman", "house", "starfish")}
    few["Confocal_MICE"] = cells["Confocal_MICE"][128:384, 128:384]

    def rows():
        for label, images in (("Set12", natural), ("FMD references", cells)):
            yield _row(f"fast, {label}", images, quality="fast")
            yield _row(f"balanced, {label}", images)
            yield _row(f"balanced, blind, {label}", images, blind=True)
        yield _row("best, four images", few, quality="best")
        for method in ("linc", "gmm", "crf", "pglr"):
            yield _row(f"{method}, four images", few, method=method)

    common.table(
        "Variance under simulated white (sigma 25) and shot noise (gain 4, read noise 3)",
        [
            "Run",
            "Cases",
            "Error / variance (0.7 to 1.4)",
            "95 % coverage (90 to 98)",
            "Ratio by decile (0.5 to 2)",
            "Log-likelihood over a constant (> 0)",
            "Outside the targets",
        ],
        rows(),
    )
