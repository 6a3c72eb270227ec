"""Judging a PSF by the data, and stopping where the steps begin to explain its error.

With the right PSF the residual falls to the noise, and every step is kept. What stays above it is
the error that the steps could not hide. They hide several times as much, as false detail.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from ....kernels.smoothing import blur
from ....measurement.operators import Blur
from ....support.arrays import Floats
from .data import BlurData

# Choices: the residual's power over the noise's that is no error, since the noise is an estimate,
# and the multiple of the lasting error at which to stop.
NOISE_ALONE, HIDDEN = 1.1, 6.0
# Choice: of the residual's fall, in its logarithm. An error that was there from the first step, as
# at a border, is no reason to stop at once.
_MOST_LEFT = 0.25
# Choice: with momentum, undoing a focus takes this many steps for each voxel of its sigma.
_STEPS_PER_SIGMA = 20


def lasting_error(powers: Sequence[Floats]) -> Floats:
    """Return what further steps would leave above the noise, given each stage's residual power."""
    to_come = np.maximum(powers[-2] - powers[-1], 0)
    return np.asarray(np.maximum(powers[-1] - to_come - NOISE_ALONE, 0))


def fewest_steps(psf: Blur) -> float:
    """Return the steps that are kept in any case. Haze slows them."""
    depth, width = psf.widths
    sigma = (depth * width**2) ** (1 / 3) if psf.reach[0] else width
    return float(_STEPS_PER_SIGMA * sigma / (1 - psf.haze_share) ** 0.5)


def stopped(stages: Sequence[Floats], powers: Sequence[Floats], earliest: float = 0) -> Floats:
    """Interpolate between the stages to where the residual first came down to the hidden error.

    That is not before the stage ``earliest``, which may lie between two.
    """
    error = lasting_error(powers)
    # A small error sets no limit, or chance would stop steps whose residual is all noise.
    limit = np.log(np.maximum(NOISE_ALONE * np.minimum(error, 1) + HIDDEN * error, 1e-9))
    light, kept, logs = stages[0].copy(), np.ones_like(limit), [np.log(p + 1e-9) for p in powers]
    limit = np.minimum(limit, logs[-1] + _MOST_LEFT * (logs[0] - logs[-1]))
    for at in range(1, len(stages)):
        fall = np.maximum(logs[at - 1] - logs[at], 1e-3)
        kept = np.minimum(kept, ((logs[at - 1] - limit) / fall).clip(0))
        light += np.maximum(kept, min(earliest - at + 1, 1)) * (stages[at] - stages[at - 1])
    return light


def ringing(psf: Blur, evidence: BlurData, light: Floats) -> Floats:
    """Return the local power of the light's narrow pits, over that of the data's detail.

    A PSF that is too wide can explain bright data by ringing, and leave no residual. Specimens
    have narrow peaks, but seldom such deep and narrow pits.
    """
    width, data = psf.widths[1], evidence.denoised
    side = 2 * max(round(width), 1) + 1
    pits = scipy.ndimage.grey_closing(light, (1, side, side)) - light
    pits *= psf.core[psf.reach[0]].sum()  # a thin sheet shows only this much of its light in focus
    detail = (data - blur(data, 1.5 * width)) ** 2 + 0.1 * evidence.noise
    return evidence.smoothed(pits**2, 16 * width) / evidence.smoothed(detail, 16 * width)
