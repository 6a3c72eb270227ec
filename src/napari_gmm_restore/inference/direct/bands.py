"""Rings of spatial frequency in the plane, and the share of the noise that falls in each."""

from functools import lru_cache

import numpy as np

from ...arrays import Floats
from ...kernels.smoothing import blur
from ...measurement.noise.correlation import power_spectrum
from ...measurement.noise.model import NoiseModel

# The rings meet near 0.4, 0.25, 0.16, 0.1, 0.06 and 0.03 cycles a pixel.
_RATIO = 1.6
_WIDTHS = 0.6 * _RATIO ** np.arange(6)
_STEPS = np.sqrt(np.diff(_WIDTHS**2, prepend=0)).tolist()
RINGS = len(_WIDTHS)
_SIDE = 128
_COARSE = slice(3, None)


def _rings_from_blurs() -> Floats:
    # Two neighbouring Gaussians combine into a low-pass with a flat top and a steeper edge.
    passes = np.eye(RINGS + 1)
    for at in range(1, RINGS):
        passes[at, at : at + 2] = np.array([_RATIO**2, -1]) / (_RATIO**2 - 1)
    return np.vstack([-np.diff(passes, axis=0), passes[-1]]).astype(np.float32)


_FROM_BLURS = _rings_from_blurs()


def split(block: Floats, out: Floats | None = None) -> Floats:
    """Return the rings of a block, finest first, and then the rest. They add up to it.

    A contiguous ``out`` receives as many of them as it holds.
    """
    blurs = np.empty((RINGS + 1, *block.shape), np.float32)
    blurs[0] = block
    for index, step in enumerate(_STEPS):
        blurs[index + 1] = blur(blurs[index], step)
    out = np.empty_like(blurs) if out is None else out
    np.matmul(_FROM_BLURS[: len(out)], blurs.reshape(RINGS + 1, -1), out.reshape(len(out), -1))
    return out


@lru_cache(maxsize=1)
def _power_responses() -> Floats:
    point = np.zeros((1, 1, _SIDE, _SIDE), np.float32)
    point[..., _SIDE // 2, _SIDE // 2] = 1
    return np.abs(np.fft.fft2(split(point)[:, 0, 0])) ** 2


@lru_cache(maxsize=64)
def noise_shares(model: NoiseModel) -> Floats:
    """Return the share of the noise's variance by which to judge each part of `split`."""
    power = power_spectrum(model, (_SIDE, _SIDE))
    shares = np.asarray((_power_responses() * power).mean(axis=(1, 2)), np.float32)
    if model.correlation_xy:
        # Subtracting a background empties the coarse rings, where any residual would look vast.
        shares[_COARSE] = np.maximum(shares, noise_shares(NoiseModel()))[_COARSE]
    return shares
