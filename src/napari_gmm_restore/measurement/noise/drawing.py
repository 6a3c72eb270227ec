"""Fresh noise that follows a model."""

import numpy as np
import scipy

from ...support.arrays import Floats
from .model import NoiseModel
from .spectrum import lags_with_unresolved, power_spectrum, with_lags

# Theory: beyond these means, a count is always 0, or as good as normal.
_PHOTONS = (1e-9, 1e6)


def unit_noise(model: NoiseModel, light: Floats, rng: np.random.Generator) -> Floats:
    """Draw a plane of variance 1 with the model's spectrum, skewed as shot noise of this light."""
    noise = rng.standard_normal(light.shape)
    if model.gain:
        photons = np.clip((light.astype(float) - model.offset) / model.gain, _PHOTONS[0], None)
        share = photons / (photons + (model.read_noise / model.gain) ** 2)
        mean = np.minimum(photons, _PHOTONS[1])
        noise *= np.sqrt(1 - share)
        noise += (rng.poisson(mean) - mean) * np.sqrt(share / mean)
    lags = lags_with_unresolved(model)
    if lags.size == 1:
        return noise
    power = power_spectrum(with_lags(model, lags), light.shape, least=0)
    response = np.sqrt(power / power.mean())[:, : light.shape[1] // 2 + 1]
    return np.asarray(scipy.fft.irfft2(scipy.fft.rfft2(noise) * response, light.shape))
