"""Blind estimation of a noise model: screen the pixels, find flat blocks, fit the law."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays import Flags, Floats
from .cosine_blocks import AREA, RADIUS, SIDE, TRANSFORM, Blocks, cut_blocks, gather_blocks
from .flatness import measure
from .law import fit_law, mirrored
from .levels import Levels, fit_levels
from .model import NoiseModel, rescaled
from .pixel_pairs import sigma_of_few, sparse_counts, with_true_neighbours
from .screening import clipping_levels, is_drawn, screened_canvas
from .texture_guard import (
    cautious,
    is_doubtful_correlation,
    is_even_grain,
    under_texture,
    white_bound,
)
from .turning import evened_out, is_turned

_LEAST_BLOCKS = 20
_WILD = 1e5
_ENOUGH = 20_000
# Below this share of the blocks that the known pixels could fill, gaps are closed up instead.
_LEAST_COVER = 0.15
# Typical relative errors of the estimated variance, on simulated noise.
_UNCERTAINTY, _MORE_FOR_CORRELATION = 0.03, 0.15
# Differences are used if they hold less than this share of the frames' fine detail.
_MOST_LEFT = 0.75
_FINE = (RADIUS > 2).astype(np.float32)


@dataclass(frozen=True)
class NoiseCanvas:
    """The usable pixels of one channel, as ``(image - origin) / unit``, and their blocks."""

    canvas: Floats
    origin: float
    unit: float
    blocks: Blocks | None


def estimate_model(
    blocks: Sequence[Floats],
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
    if empty is not None:
        known = [flags & marks for flags, marks in zip(known, empty, strict=True)]
    sample = take_sample(blocks, known)
    if sample is None:
        return NoiseModel()
    model = _sparse(sample.canvas)
    if model is None:
        changes = None if repeats is None else _changes(sample, repeats)
        window = np.where(known[len(known) // 2], blocks[len(blocks) // 2], np.nan)
        model = _fit(sample.canvas, changes or sample.blocks, window)
    model = rescaled(model, -sample.origin / sample.unit, 1 / sample.unit)
    # An offset of zero, which counts have, should not read as a rounding error.
    has_offset = model.gain and abs(model.offset) > 1e-6 * abs(sample.origin)
    strongest = max(map(abs, (0.0, *model.correlation_y, *model.correlation_x)))
    doubt = _UNCERTAINTY + _MORE_FOR_CORRELATION * strongest
    return replace(model, offset=model.offset if has_offset else 0.0, uncertainty=doubt)


def take_sample(windows: Sequence[Floats], known: Sequence[Flags]) -> NoiseCanvas | None:
    """Screen and normalise the windows, and cut their blocks; None if they show no noise."""
    canvas = screened_canvas(windows, known)
    values = canvas[np.isfinite(canvas)]
    if values.size < 2 or values.min() == values.max():
        return None
    # Quantiles, so that a few wild values cannot use up the precision of float32.
    origin = float(np.median(values[:: 1 + values.size // _ENOUGH]))
    others = values[values != origin]
    spread = np.abs(others[:: 1 + others.size // _ENOUGH] - origin)
    unit = float(np.quantile(spread, 0.99, method="lower"))
    canvas = (np.clip(canvas - origin, -_WILD * unit, _WILD * unit) / unit).astype(np.float32)
    if is_drawn(canvas):
        return None
    limits = clipping_levels(canvas[np.isfinite(canvas)])
    blocks = cut_blocks(canvas, limits)
    if blocks is None or len(blocks.means) * blocks.stride**2 < _LEAST_COVER * values.size:
        gathered = gather_blocks(canvas, limits)
        if gathered is not None and len(gathered.means) >= _LEAST_BLOCKS:
            blocks = gathered
    if blocks is not None and len(blocks.means) < _LEAST_BLOCKS:
        blocks = None
    return NoiseCanvas(canvas, origin, unit, blocks)


def _sparse(canvas: Floats) -> NoiseModel | None:
    if (model := sparse_counts(canvas)) is None and (negative := sparse_counts(-canvas)):
        return mirrored(negative, float(np.nanmin(canvas)))
    return model


def _changes(sample: NoiseCanvas, repeats: Sequence[Floats]) -> Blocks | None:
    """Return the blocks of the difference between two frames, if much of the sample cancels."""
    first = sample.blocks
    if first is None or first.span > SIDE:
        return None
    other = screened_canvas(repeats, [np.isfinite(window) for window in repeats])
    other = np.clip((other - sample.origin) / sample.unit, -_WILD, _WILD).astype(np.float32)
    squares = sliding_window_view(other, (SIDE, SIDE))[:: first.stride, :: first.stride]
    pixels = squares[first.present].reshape(-1, AREA)
    means = pixels.mean(axis=1)
    kept = np.isfinite(means)
    if kept.mean() < 0.5:
        return None
    own, theirs = first.coefficients[kept], (pixels[kept] - means[kept, None]) @ TRANSFORM
    changes = (own - theirs) * np.float32(0.5**0.5)
    left = np.median(changes**2 @ _FINE) / (np.median((own**2 + theirs**2) @ _FINE) / 2 + 1e-30)
    # Frames that are copies of each other, or nearly, share their noise too.
    brighter = np.sum(own * theirs, dtype=float) / (np.sum(own**2, dtype=float) + 1e-30)
    copies = np.mean((theirs - brighter * own) ** 2) < 1e-5 * np.mean(theirs**2)
    if copies or not 0 < left < _MOST_LEFT:
        return None
    present = first.present.copy()
    present[first.present] = kept
    means = (first.means + means)[kept] / 2
    return replace(first, coefficients=changes, means=means, present=present)


def _fit(canvas: Floats, blocks: Blocks | None, window: Floats) -> NoiseModel:
    if blocks is None:
        return NoiseModel(sigma_of_few(canvas))
    levels = measure_levels(canvas, blocks)
    model = levels.model
    if blocks.span > SIDE:
        model = with_true_neighbours(model, canvas, blocks, levels.clarity**4)
    elif min((*model.correlation_y, 0)[0], (*model.correlation_x, 0)[0]) > 0 and is_turned(window):
        model = evened_out(model)
    elif is_even_grain(blocks, model):
        model = under_texture(white_bound(blocks).sigma ** 2)
    else:
        if is_doubtful_correlation(blocks, model):
            levels = measure_levels(canvas, blocks, white_bound(blocks))
        model = cautious(blocks, levels) or levels.model
    varies = model.gain or model.curve
    return replace(model, mean_intensity=float(np.nanmean(canvas, dtype=float)) if varies else None)


def measure_levels(canvas: Floats, blocks: Blocks, start: NoiseModel | None = None) -> Levels:
    """Refine a first model, by default that of the flattest blocks, on all blocks."""
    flat = measure(blocks)
    extremes = float(np.nanmin(canvas)), float(np.nanmax(canvas))
    start = start or replace(
        fit_law(flat.intensities, flat.variances, flat.errors, extremes),
        correlation_y=flat.spectrum.lags_y,
        correlation_x=flat.spectrum.lags_x,
    )
    return fit_levels(blocks, flat, start, extremes)
