"""The straight line of variance against intensity."""

import math

import numpy as np

from ..arrays import Floats
from .model import NoiseModel

# A line must rise by this factor over the measured range: one variance is within 10 % otherwise.
_LEAST_RISE = 1.2
_LEAST_SIGNIFICANCE = 4.0


def fit_law(intensities: Floats, variances: Floats, errors: Floats, darkest: float) -> NoiseModel:
    """Fit a Poisson-Gaussian law to variances with relative errors, or one variance if it does.

    One frame cannot tell read noise from the shot noise of a background. The offset is therefore
    put at the ``darkest`` pixel, or higher if the line would near zero before that.
    """
    variances = np.maximum(variances, 1e-3 * np.mean(variances))
    if len(variances) > 2:
        terms = np.stack([np.ones_like(intensities), intensities - intensities[0]], axis=1)
        (base, gain), (_, gain_error) = _robust_fit(terms, variances, errors)
        rises = base + gain * terms[-1, 1] > _LEAST_RISE * base
        if rises and gain > _LEAST_SIGNIFICANCE * gain_error:
            floor = 0.5 * max(base, variances[0])
            offset = max(darkest, intensities[0] + (floor - base) / gain)
            read_noise = math.sqrt(base + gain * (offset - intensities[0]))
            return NoiseModel(read_noise, gain=gain, offset=offset)
    (level,), _ = _robust_fit(np.ones((len(variances), 1)), variances, errors)
    return NoiseModel(math.sqrt(level))


def _robust_fit(terms: Floats, variances: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients of least relative error, and their standard errors."""
    weights = (errors * variances) ** -2
    for _ in range(10):
        inverse = np.linalg.pinv((terms.T * weights) @ terms, rcond=1e-14)
        coefficients = inverse @ (terms.T * weights) @ variances
        fitted = np.maximum(terms @ coefficients, variances / 4)
        # The slack keeps a nearly noiseless dark bin from dictating the whole line.
        spread = errors * (fitted + 0.02 * np.median(variances))
        weights = 1 / (spread**2 + 0.2 * (variances - fitted) ** 2)
    return coefficients, np.sqrt(inverse.diagonal())
