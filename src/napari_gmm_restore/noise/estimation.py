"""Blind estimation of a noise model: screen the pixels, find flat blocks, fit the law."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Flags, Floats
from .blocks import Blocks, cut_blocks, gather_blocks
from .flatness import Measurement, measure
from .law import fit_law
from .model import NoiseModel, rescaled
from .screening import clipping_levels, is_drawn, screened_canvas
from .weak_texture import white_variance

_LEAST_BLOCKS = 20
# Below this share of the blocks that the known pixels could fill, gaps are closed up instead.
_LEAST_COVER = 0.15


@dataclass(frozen=True)
class Sample:
    """The usable pixels of one channel, as ``(image - origin) / unit``, and their blocks."""

    canvas: Floats
    origin: float
    unit: float
    blocks: Blocks | None


def estimate_model(blocks: Sequence[Floats], known: Sequence[Flags]) -> NoiseModel:
    """Estimate the noise of one channel from 2-D planes or windows and their known pixels."""
    sample = take_sample(blocks, known)
    if sample is None:
        return NoiseModel()
    if sample.blocks is None:
        return NoiseModel(sample.unit * _sigma_of_few(sample.canvas))
    model = _fit(sample.canvas, sample.blocks, measure(sample.blocks))
    model = rescaled(model, -sample.origin / sample.unit, 1 / sample.unit)
    return model if model.gain else replace(model, offset=0.0)


def take_sample(windows: Sequence[Floats], known: Sequence[Flags]) -> Sample | None:
    """Screen and normalise the windows, and cut their blocks; None if they show no noise."""
    canvas = screened_canvas(windows, known)
    values = canvas[np.isfinite(canvas)]
    if values.size < 2 or values.min() == values.max():
        return None
    origin = float(values.mean())
    unit = float(np.abs(values - origin).max())
    canvas = ((canvas - origin) / unit).astype(np.float32)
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
    return Sample(canvas, origin, unit, blocks)


def _fit(canvas: Floats, blocks: Blocks, measured: Measurement) -> NoiseModel:
    darkest = float(np.nanmin(canvas))
    model = fit_law(measured.intensities, measured.variances, measured.errors, darkest)
    lags_y, lags_x = measured.spectrum.lags_y, measured.spectrum.lags_x
    if model.gain:
        model = replace(model, mean_intensity=0.0)
    elif not (lags_y or lags_x):
        return NoiseModel(math.sqrt(white_variance(blocks, measured.flatness, model.read_noise**2)))
    return replace(model, correlation_y=lags_y, correlation_x=lags_x)


def _sigma_of_few(canvas: Floats) -> float:
    """Estimate white noise without blocks, from the bends between successive known pixels."""
    sigmas = []
    for lines in (canvas, canvas.T):
        values = lines[np.isfinite(lines)].astype(float)
        bends = np.abs(np.diff(values, 2)) / math.sqrt(6) if values.size > 2 else np.zeros(1)
        # Edges are cut off at a multiple of the typical bend; ties are left out of that for counts.
        typical = np.median(bends[bends > 0]) if bends.any() else 0.0
        sigmas.append(math.sqrt(np.mean(bends[bends <= 5 * typical] ** 2)))
    return min(sigmas)
