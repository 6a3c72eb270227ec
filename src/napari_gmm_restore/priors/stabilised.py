"""Signal-dependent noise for the methods that need one noise covariance everywhere.

The generalised Anscombe transform is the integral of ``1 / sqrt(variance + 3/8 gain**2)`` from the
offset. Below the offset it goes on as a straight line, so that no value is clipped.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.geometry import PatchGrid
from ..kernels.smoothing import blur
from ..measurement.noise.model import NoiseModel, is_noiseless
from ..measurement.noise.spectrum import lag_table
from ..measurement.observed import Measurement
from ..support.arrays import Array, Floats, Shape
from ..support.conventions import FLOOR, NEARBY
from ..support.work import Work
from .protocol import Estimate

# Choices: shares of the variance at a correlation of 1, about as large as its estimate errs.
_SCALE_MARGIN, _WHITE_MARGIN = 0.35, 0.15
_BACKGROUND_BLUR = 8.0  # Choice: about a patch.


def stabilised(measurement: Measurement) -> Measurement:
    """Return the measurement with noise of one variance in each sample, still about 255 wide."""
    level = _levelled(measurement)
    return _evened(level, *_evening(level))


def _evening(measurement: Measurement) -> tuple[Floats | float, Floats | float]:
    """Return a background, and the factor by which a field amplifies the noise around it.

    Only detail is divided by that factor, since a background would take on the field's pattern.
    """
    if measurement.noise_field is None:
        return 0.0, 1.0
    field = np.maximum(blur(measurement.noise_field, NEARBY), FLOOR)
    return blur(measurement.values, _BACKGROUND_BLUR), np.sqrt(field)


def _evened(measurement: Measurement, base: Floats | float, factor: Floats | float) -> Measurement:
    values = base + (measurement.values - base) / factor
    return replace(measurement, values=values, noise_field=None)


def _levelled(measurement: Measurement) -> Measurement:
    """Take out the noise's rise with intensity."""
    if not any(model.gain for model in measurement.noise):
        return measurement
    pairs = zip(measurement.values, measurement.noise, strict=True)
    planes = [_forward(plane, model) for plane, model in pairs]
    noise = tuple(
        replace(model, read_noise=_deviation(model), gain=0.0) if model.gain else model
        for model in measurement.noise
    )
    return replace(measurement, values=np.array(planes, np.float32), noise=noise)


def common_patch(samples: Sequence[Measurement], size: int) -> Shape:
    """Return the patch of about ``size`` x ``size`` values that fits all samples."""
    smallest = tuple(np.min([sample.values.shape for sample in samples], axis=0).tolist())
    return PatchGrid.fitting(smallest, size, samples[0].z_step).patch


def noise_covariance(measurement: Measurement, grid: PatchGrid) -> Floats:
    """Return the covariance of the noise within a patch of a stabilised measurement.

    Correlated noise gets a margin. Its model is only approximate, most of all where it predicts
    least, and these methods keep as signal whatever noise the model leaves out.
    """
    each, models = np.prod(grid.patch), measurement.noise
    sigmas = np.repeat([model.sigma for model in models], each)
    correlation = measurement.noise_correlation(grid)
    if correlation is None:
        return np.diag(sigmas**2)
    lags = [table.ravel()[: table.size // 2] for table in map(lag_table, models)]
    strongest = np.repeat([np.abs(own).max(initial=0) for own in lags], each)
    wider = sigmas * np.sqrt(1 + _SCALE_MARGIN * strongest)
    white = _WHITE_MARGIN * strongest * sigmas**2
    return np.asarray(np.outer(wider, wider) * correlation + np.diag(white))


@dataclass(frozen=True, eq=False)
class Stabilised:
    """Runs ``estimator`` on the stabilised measurement, and maps its answer back.

    A block smaller than ``patch`` is mirrored until the patch fits. Any ``guides`` are estimates
    of the clean block, which the estimator receives on its own scale.
    """

    estimator: Callable[..., Estimate]
    patch: Shape

    def __call__(self, measurement: Measurement, work: Work, *guides: Floats) -> Estimate:
        block = measurement.values.shape
        margins = [(0, max(p - n, 0)) for p, n in zip((1, *self.patch), block, strict=True)]

        def grown(array: Array) -> Measurement:
            given = replace(measurement, values=array)
            return _levelled(given.rearranged(lambda part: np.pad(part, margins, "symmetric")))

        base, factor = _evening(level := grown(measurement.values))
        starts = (_evened(grown(guide), base, factor).values for guide in guides)
        inner = self.estimator(_evened(level, base, factor), work, *starts)
        region = tuple(map(slice, block))
        image = (base + (inner.image - base) * factor)[region]
        posterior, spread = ((each * factor**2)[region] for each in (inner.posterior, inner.spread))
        for sample, model in enumerate(measurement.noise):
            if model.gain:
                deviation = _deviation(model)
                stable = image[sample] / deviation + _origin(model)
                image[sample], slope = unstabilise(stable, model)
                stretch = (slope / deviation) ** 2
                posterior[sample] *= stretch
                spread[sample] *= stretch
            elif is_noiseless(model):
                exact = measurement.known[sample]
                image[sample][exact] = measurement.values[sample][exact]
                posterior[sample][exact] = spread[sample][exact] = 0
        labels = None if inner.labels is None else inner.labels[region[1:]]
        return Estimate(image, posterior, spread, labels)


def _forward(plane: Floats, model: NoiseModel) -> Floats:
    if not model.gain:
        return plane
    return (stabilise(plane.astype(float), model) - _origin(model)) * _deviation(model)


def _origin(model: NoiseModel) -> float:
    return float(stabilise(np.zeros(1), model)[0])


def _deviation(model: NoiseModel) -> float:
    """Return the noise deviation once the stabilised 0 to 255 again spans 255."""
    return 255 / (float(stabilise(np.full(1, 255.0), model)[0]) - _origin(model))


def stabilise(values: Floats, model: NoiseModel) -> Floats:
    """Map noisy values to ones with noise of variance 1 (less, below about two counts)."""
    floor = _dark_deviation(model)
    above = (values - model.offset) / floor
    stable: Floats = 2 * above / (1 + np.sqrt(1 + model.gain / floor * np.maximum(above, 0)))
    return stable


def unstabilise(values: Floats, model: NoiseModel) -> tuple[Floats, Floats]:
    """Map denoised stabilised values back to intensities; also return the slope of that map.

    A denoiser estimates the mean of the transformed pixel, which falls a quarter of a count short
    (Makitalo and Foi 2013). In the dark it falls less short, and the light is handed back later.
    """
    floor, lit = _dark_deviation(model), np.maximum(values, 0)
    above = floor * values + model.gain / 4 * (lit**2 + np.minimum(lit, 1))
    return model.offset + above, floor + model.gain / 2 * lit


def _dark_deviation(model: NoiseModel) -> float:
    # A noiseless model leaves the scale alone.
    return math.hypot(model.read_noise, math.sqrt(3 / 8) * model.gain) or 1.0
