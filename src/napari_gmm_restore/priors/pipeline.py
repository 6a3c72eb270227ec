"""The local pipeline at three efforts: rounds of group filters, merged with coarser scales.

A patch sees little of an oversampled image, and nothing of noise that is correlated beyond its own
size. Binning brings both within reach.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy

from ..kernels.binning import PLANE, doubled, halved
from ..kernels.smoothing import blur, mirrored
from ..measurement.noise.model import NoiseModel, amplified
from ..measurement.noise.spectrum import coarse_power, lag_table, with_lags
from ..measurement.observed import Measurement
from ..support.arrays import Floats, Shape
from ..support.work import Work
from .annealing import ANNEALINGS, fill, started
from .protocol import Estimate
from .rounds import Round, run_rounds

_SMALLEST_BINNED_SIDE = 24  # Choice: binned, it still holds two patches.
_DETAIL_REACH = 5.0  # Choice: about a patch.
# Choices that keep binned noise positive definite.
_LEAST_BINNED_SHARE, _MOST_BINNED_LAG = 0.0025, 0.95


@dataclass(frozen=True)
class Preset:
    """``rounds`` denoise, helped by ``levels`` binned copies.

    ``leftover`` is as in `merge`.
    """

    quality: str
    rounds: tuple[Round, ...]
    coarse_rounds: tuple[Round, ...]
    levels: int
    leftover: float = 0.0175


# Fitted, as are the presets.
_COARSE_ROUNDS = (
    Round(6, 56, feedback=1.0, strength=1.38, cut=1.2, window=16, sharpening=2, shrinkage=0.15),
    Round(6, 64, strength=0.8, cut=0.02, shift=3),
)

FAST = Preset(
    "fast",
    rounds=(
        Round(6, 32, 1.0, strength=0.85, cut=1.05, window=16, sharpening=2, shrinkage=0.1),
        Round(6, 32, cut=0.04, shift=3, window=16, rank_decay=0.29, volume_strength=1.2),
    ),
    coarse_rounds=(
        Round(6, 32, 1.0, cut=1.1, window=16, sharpening=2, shrinkage=0.2),
        Round(6, 32, strength=0.9, cut=0.04, shift=3),
    ),
    levels=2,
    leftover=0.022,
)
BALANCED = Preset(
    "balanced",
    rounds=(
        Round(6, 56, 1.0, strength=0.8, cut=0.91, window=16, shrinkage=0.2),
        Round(7, 56, feedback=0.63, cut=0.85, shift=3),
        Round(4, 32, feedback=0.44, cut=0.8, step=4, shift=1),
        Round(8, 48, strength=0.65, cut=0.01, window=48, flatten=0.5, volume_strength=0.96),
    ),
    coarse_rounds=_COARSE_ROUNDS,
    levels=3,
)
# These rounds give the pilot of the ensemble.
BEST = replace(BALANCED, quality="best", leftover=0.009)


def with_coarse_scales(
    preset: Preset, measurement: Measurement, fine: Estimate, work: Work
) -> Estimate:
    """Replace what is only leftover noise in ``fine`` by estimates from binned copies."""
    if preset.levels == 0 or min(measurement.values.shape[2:]) < _SMALLEST_BINNED_SIDE:
        return fine
    smaller = binned(measurement, fine.image)
    coarse = run_rounds(preset.coarse_rounds, smaller, work)
    coarse = with_coarse_scales(replace(preset, levels=preset.levels - 1), smaller, coarse, work)
    return merge(measurement, fine, coarse, preset.leftover)


def run_preset(preset: Preset, measurement: Measurement, work: Work) -> Estimate:
    if measurement.noiseless:
        return fill(ANNEALINGS[preset.quality], measurement, work)
    measurement = started(ANNEALINGS[preset.quality], measurement, work)
    fine = run_rounds(preset.rounds, measurement, work)
    return with_coarse_scales(preset, measurement, fine, work)


def pilot(measurement: Measurement, work: Work) -> Floats:
    """Return a good first estimate of a block, denoised and filled."""
    return run_preset(BALANCED, measurement, work).image


def binned(measurement: Measurement, fill: Floats) -> Measurement:
    """Average 2 x 2 pixels, taking missing ones from ``fill``."""
    values = halved(np.where(measurement.known, measurement.values, fill), PLANE)
    noise = tuple(map(_binned_noise, measurement.noise))
    field = None if measurement.noise_field is None else halved(measurement.noise_field, PLANE)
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
    noise = halved(measurement.noise_variance(base), PLANE) + 0.01 * measurement.sigma**2
    energy = blur(halved(detail**2, PLANE).mean(axis=0, keepdims=True), _DETAIL_REACH / 2)
    odds = (energy / (leftover * max(float(power), 1) ** 1.5 * noise.mean(axis=0))) ** 2
    trust = doubled(1 - 1 / (1 + np.minimum(odds, 1e12)), (1, *shape[1:]))
    return Estimate(
        base + trust * detail,
        trust * fine.posterior + (1 - trust) * doubled(coarse.posterior, shape),
        trust * fine.spread + (1 - trust) * doubled(coarse.spread, shape),
    )


def _enlarge(block: Floats, shape: Shape) -> Floats:
    """Undo the binning smoothly: exact for parabolas, and each 2 x 2 mean is kept."""
    for _ in range(2):
        lines = mirrored(block.swapaxes(2, 3), 2, 1)
        centre, slope = lines[:, :, 1:-1], (lines[:, :, 2:] - lines[:, :, :-2]) / 8
        halves = np.stack([centre - slope, centre + slope], axis=3)
        block = halves.reshape(*centre.shape[:2], -1, centre.shape[3])
    return block[:, :, : shape[2], : shape[3]]


@lru_cache(maxsize=64)
def _binned_noise(model: NoiseModel) -> NoiseModel:
    table = lag_table(model)
    table = np.pad(table, [(n // 2 % 2,) * 2 for n in table.shape])  # so that even lags come first
    pairs = np.outer([1, 2, 1], [1, 2, 1]) / 16
    table = scipy.ndimage.convolve(table, pairs, mode="constant")[::2, ::2]
    middle = len(table) // 2, table.shape[1] // 2
    share = max(float(table[middle]), _LEAST_BINNED_SHARE)
    table = np.clip(table / share, -_MOST_BINNED_LAG, _MOST_BINNED_LAG)
    table[middle] = 1
    return with_lags(amplified(model, share), table)
