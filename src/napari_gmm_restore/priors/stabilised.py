"""Signal-dependent noise for the methods that need one noise covariance everywhere.

The generalised Anscombe transform is the integral of ``1 / sqrt(variance + 3/8 gain**2)`` from the
offset. Below the offset it goes on as a straight line, so that no value is clipped.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..kernels.geometry import PatchGrid
from ..kernels.smoothing import blur
from ..measurement.noise.model import NoiseModel, is_noiseless
from ..measurement.noise.spectrum import lag_table
from ..measurement.observed import Measurement
from ..support.arrays import Array, Floats, Shape
from ..support.work import Work
from .protocol import Estimate

_SCALE_MARGIN, _WHITE_MARGIN = 0.35, 0.15  # shares of the variance, at a correlation of 1
_FIELD_BLUR, _BACKGROUND_BLUR, _LEAST_FIELD = 1.5, 8.0, 0.01
# Above this read noise, in counts, the shape of the Poisson distribution no longer shows.
_GAUSSIAN_READ_NOISE = 4.0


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
    field = np.maximum(blur(measurement.noise_field, _FIELD_BLUR), _LEAST_FIELD)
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
    doubt = np.repeat([np.abs(own).max(initial=0) for own in lags], each)
    wider = sigmas * np.sqrt(1 + _SCALE_MARGIN * doubt)
    white = _WHITE_MARGIN * doubt * sigmas**2
    return np.asarray(np.outer(wider, wider) * correlation + np.diag(white))


@dataclass(frozen=True, eq=False)
class Stabilised:
    """Runs ``estimator`` on the stabilised measurement, and maps its answer back without bias.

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
                image[sample] = unstabilise(stable, model)
                stretch = (inverse_slope(stable, model) / deviation) ** 2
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


def unstabilise(values: Floats, model: NoiseModel) -> Floats:
    """Map denoised stabilised values back to intensities, without bias.

    A denoiser estimates the mean of the transformed pixel, so this inverts that mean rather
    than the transform itself (Makitalo and Foi 2013).
    """
    floor = _dark_deviation(model)
    result: Floats = _algebraic_inverse(values, floor, model.gain) + model.offset
    if model.gain:
        means, shortfalls = _bias_table(model.read_noise / model.gain)
        result += model.gain * np.interp(values, means, shortfalls)
    return result


def inverse_slope(values: Floats, model: NoiseModel) -> Floats:
    """Return the slope of `unstabilise`; its square carries a variance back to image units."""
    step = 0.05
    wide = np.asarray(values, dtype=float)
    rise = unstabilise(wide + step, model) - unstabilise(wide - step, model)
    return (rise / (2 * step)).astype(values.dtype)


def _dark_deviation(model: NoiseModel) -> float:
    # A noiseless model leaves the scale alone.
    return math.hypot(model.read_noise, math.sqrt(3 / 8) * model.gain) or 1.0


def _algebraic_inverse(values: Floats, floor: float, gain: float) -> Floats:
    above: Floats = floor * values + gain / 4 * np.maximum(values, 0) ** 2
    return above


@lru_cache(maxsize=16)
def _bias_table(read_noise: float) -> tuple[Floats, Floats]:
    """Tabulate the transform's mean, and how far its algebraic inverse falls short, in counts."""
    model = NoiseModel(min(read_noise, 1e6), gain=1.0)
    reach = 6 * model.read_noise
    rates = (60 + reach) * np.linspace(0, 1, 200) ** 3
    if reach > 1e-3:
        rates = np.concatenate([np.linspace(-reach, 0, 30, endpoint=False), rates])
    lit = np.maximum(rates, 0)[:, None]
    nodes = np.linspace(-5, 5, 81)
    weights = np.exp(-(nodes**2) / 2)
    weights /= weights.sum()
    if read_noise > _GAUSSIAN_READ_NOISE:
        pixels = rates[:, None] + np.sqrt(model.read_noise**2 + lit) * nodes
        means = stabilise(pixels, model) @ weights
    else:
        counts = np.arange(170)
        steps = np.hstack([np.exp(-lit), lit / counts[1:]])
        chances = np.cumprod(steps, axis=1)
        read_out = model.read_noise * nodes
        means = chances @ (stabilise(counts[:, None] + read_out, model) @ weights)
        dark = rates < 0
        means[dark] = stabilise(rates[dark, None] + read_out, model) @ weights
    return means, rates - _algebraic_inverse(means, _dark_deviation(model), 1.0)
