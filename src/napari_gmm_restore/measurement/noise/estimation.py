"""Blind estimation of a noise model: screen the pixels, take local spectra, and separate them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Flags, Floats
from .correlation import passed_variance
from .model import NoiseModel, amplified, rescaled
from .periodograms import AREAS, SIZES, STRIDE, Cells, settled
from .pixel_pairs import BEND, sigma_of_few, sparse_counts
from .sampling import Sample, take_sample
from .separation import first_fit, improved, levels, readings_of, separate, stored_weights
from .simplest import mirrored, simplest_model

# Typical relative errors of the estimated variance, on simulated noise.
_UNCERTAINTY, _MORE_FOR_CORRELATION = 0.03, 0.15
# Choices, as shares of the model's variance: what is too little to report, and enough to warn of.
_LEAST_UNRESOLVED, _MUCH_UNRESOLVED = 0.02, 0.3
# Sharp edges in every cell pass for noise. The pixels between them then bend this much too little.
_MOST_OVER_BENDS = 4
_ENOUGH_CELLS, _MOST_FOR_A_MARKED = 2000, 10


def estimate_model(
    windows: Sequence[Floats],
    known: Sequence[Flags],
    repeats: Sequence[Floats] | None = None,
    *,
    corners: Sequence[tuple[int, int]] | None = None,
    frame: tuple[int, int] | None = None,
    empty: Sequence[Flags] | None = None,
) -> NoiseModel:
    """Estimate the noise of one channel from 2-D planes or windows and their known pixels.

    ``repeats`` are the same windows in another frame, NaN where unknown. ``corners`` are each
    window's (top, left) in a plane of shape ``frame``, and ``empty`` marks where no specimen is.
    """
    take = partial(take_sample, windows, known, repeats, corners, empty)
    if (sample := take()) is None:
        return NoiseModel()
    # A pattern can only add to the estimate, but so can the traces of taking a sharp one out.
    samples = filter(None, [sample, take(keep_pattern=True) if sample.patterned else None])
    models = (_sparse(each.canvas) or _fit(each, frame or windows[0].shape) for each in samples)
    model = min(models, key=lambda each: each.sigma)
    model = rescaled(model, -sample.origin / sample.unit, 1 / sample.unit)
    # An offset of zero, which counts have, should not read as a rounding error.
    has_offset = model.gain and abs(model.offset) > 1e-6 * abs(sample.origin)
    strongest = max(map(abs, (0.0, *model.correlation_y, *model.correlation_x)))
    doubt = _UNCERTAINTY + _MORE_FOR_CORRELATION * strongest
    return replace(model, offset=model.offset if has_offset else 0.0, uncertainty=doubt)


def _sparse(canvas: Floats) -> NoiseModel | None:
    if (model := sparse_counts(canvas)) is None and (negative := sparse_counts(-canvas)):
        return mirrored(negative, float(np.nanmin(canvas)))
    return model


def _fit(sample: Sample, frame: Sequence[int]) -> NoiseModel:
    canvas, cells, white = sample.canvas, sample.cells, NoiseModel(sigma_of_few(sample.canvas))
    if cells is None:
        return white
    cells = _thinned(cells)
    readings, weights = readings_of(cells, frame)[0], stored_weights()
    rough = improved(readings, weights, first_fit(readings, weights), 0)
    cells = settled(cells, levels(readings, rough) * np.exp(rough.spectrum[-3:]).mean())
    readings, knots = readings_of(cells, frame)
    fit = separate(readings, weights)
    extremes = float(np.nanmin(canvas)), float(np.nanmax(canvas))
    model = simplest_model(readings, knots, fit, extremes, tuple(frame))
    unresolved = round(math.expm1(np.clip(fit.unresolved, 0, 3) ** 2), 3)
    expected = model.variance(cells.intensity)
    expected *= np.exp(readings.field @ np.log(model.field).ravel()) if model.field else 1
    bends = np.quantile(expected, 0.25) * min(passed_variance(model, t) for t in (BEND, BEND.T))
    if (painted := cells.empty > 0.999).any():  # the wider windows may reach the specimen
        found = cells.power[painted] @ (AREAS * (SIZES >= 1))
        model = amplified(model, np.mean(found / expected[painted]))
    elif bends > _MOST_OVER_BENDS * white.sigma**2:
        model, unresolved = white, 1.0
    level = float(np.nanmean(canvas, dtype=float)) if model.gain or model.curve else None
    return replace(
        model,
        mean_intensity=level,
        unresolved=unresolved * (unresolved >= _LEAST_UNRESOLVED),
        traits=("texture",) * (unresolved >= _MUCH_UNRESOLVED),
    )


def _thinned(cells: Cells) -> Cells:
    """Save time, and keep a small background from being outvoted."""
    marked = cells.empty > 0
    step = -(-len(marked) // min(_ENOUGH_CELLS, _MOST_FOR_A_MARKED * marked.sum() or math.inf))
    # Cells overlap, so every other diagonal says nearly as much as all.
    kept = marked | (cells.centre.sum(axis=1) // STRIDE % step == 0)
    return Cells(*(part[kept] for part in cells))
