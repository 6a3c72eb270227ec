"""Random noise that follows a model."""

import numpy as np

from ...arrays import Floats
from .correlation import power_spectrum
from .model import NoiseModel, field_at


def draw_noise(model: NoiseModel, clean: Floats, rng: np.random.Generator) -> Floats:
    """Return Gaussian noise with the model's variance at ``clean``, whose last axes are YX."""
    *planes, height, width = clean.shape
    # The margin keeps the circular filter from linking opposite edges.
    shape = height + 2 * len(model.correlation_y), width + 2 * len(model.correlation_x)
    noise: Floats = rng.standard_normal((*planes, *shape))
    if shape != (height, width):
        power = power_spectrum(model, shape, least=0)
        noise = np.fft.ifft2(np.fft.fft2(noise) * np.sqrt(power / power.mean())).real
    field = field_at(model, (height, width), range(height), range(width))
    noise = noise[..., :height, :width] * np.sqrt(model.variance(clean) * field)
    return noise.astype(np.result_type(clean.dtype, np.float32))
