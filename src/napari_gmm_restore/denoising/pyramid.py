"""Coarser copies of a measurement, and how their estimates are merged into a finer one.

A patch sees little of an oversampled image, and nothing of noise that is correlated beyond its
own size. Binning brings both within reach.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Shape
from ..kernels.binning import doubled, halved
from ..kernels.smoothing import blur, mirrored
from ..measurement.noise.correlation import coarse_power, lag_table, with_lags
from ..measurement.noise.model import NoiseModel, amplified
from ..measurement.observed import Measurement
from .protocol import Estimate

_PLANE = (2, 3)
_DETAIL_REACH = 5.0
_PHOTON_SHARE = 0.5
_LEAST_BINNED_SHARE, _MOST_BINNED_LAG = 0.0025, 0.95


def binned(measurement: Measurement, fill: Floats) -> Measurement:
    """Average 2 x 2 pixels, taking missing ones from ``fill``."""
    values = halved(np.where(measurement.known, measurement.values, fill), _PLANE)
    noise = tuple(map(_binned_noise, measurement.noise))
    field = None if measurement.noise_field is None else halved(measurement.noise_field, _PLANE)
    known = np.ones(values.shape, bool)
    return Measurement(values, known, noise, measurement.z_step / 2, noise_field=field)


def merge(measurement: Measurement, fine: Estimate, coarse: Estimate, leftover: float) -> Estimate:
    """Keep the fine estimate where it adds more detail than its leftover noise would.

    Detail with the share ``leftover`` of white noise's variance is as likely noise as signal.
    Correlated noise leaves more: it has more power at low frequencies, and fewer independent
    patches.
    """
    shape = fine.image.shape
    base = _enlarge(coarse.image, shape)
    detail = fine.image - base
    power = np.mean([coarse_power(model) for model in measurement.noise])
    noise = halved(measurement.noise_variance(base), _PLANE) + 0.01 * measurement.sigma**2
    # At low counts, one photon is more detail than the variance suggests.
    noise += _PHOTON_SHARE * max(model.gain for model in measurement.noise) ** 2
    energy = blur(halved(detail**2, _PLANE).mean(axis=0, keepdims=True), _DETAIL_REACH / 2)
    odds = (energy / (leftover * max(float(power), 1) ** 1.5 * noise.mean(axis=0))) ** 2
    trust = doubled(1 - 1 / (1 + np.minimum(odds, 1e12)), (1, *shape[1:]))
    return Estimate(
        base + trust * detail,
        trust * fine.posterior + (1 - trust) * doubled(coarse.posterior, shape),
        trust * fine.spread + (1 - trust) * doubled(coarse.spread, shape),
    )


def _enlarge(block: Floats, shape: Shape) -> Floats:
    """Undo the binning smoothly: exact for quartics, and each 2 x 2 mean is kept."""
    for _ in range(2):
        lines = mirrored(block.swapaxes(2, 3), 2, 2)
        near, far = lines[:, :, 3:-1] - lines[:, :, 1:-3], lines[:, :, 4:] - lines[:, :, :-4]
        centre, slope = lines[:, :, 2:-2], (22 * near - 3 * far) / 128
        halves = np.stack([centre - slope, centre + slope], axis=3)
        block = halves.reshape(*centre.shape[:2], -1, centre.shape[3])
    return block[:, :, : shape[2], : shape[3]]


@lru_cache(maxsize=64)
def _binned_noise(model: NoiseModel) -> NoiseModel:
    table = lag_table(model)
    table = np.pad(table, [(n // 2 % 2,) * 2 for n in table.shape])  # so that even lags come first
    pairs = np.outer([1, 2, 1], [1, 2, 1]) / 16
    table = ndimage.convolve(table, pairs, mode="constant")[::2, ::2]
    middle = len(table) // 2, table.shape[1] // 2
    share = max(float(table[middle]), _LEAST_BINNED_SHARE)
    table = np.clip(table / share, -_MOST_BINNED_LAG, _MOST_BINNED_LAG)
    table[middle] = 1
    return with_lags(amplified(model, share), table)
