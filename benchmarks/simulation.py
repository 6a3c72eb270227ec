"""Random noise that follows a model, for benchmarks, fits and tests."""

import numpy as np

from napari_gmm_restore.measurement.noise.model import NoiseModel, field_at
from napari_gmm_restore.measurement.noise.spectrum import power_spectrum


def draw_noise(model: NoiseModel, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return Gaussian noise with the model's variance at ``clean``, whose last axes are YX."""
    *planes, height, width = clean.shape
    # The margin keeps the circular filter from linking opposite edges.
    shape = height + 2 * len(model.correlation_y), width + 2 * len(model.correlation_x)
    noise: np.ndarray = rng.standard_normal((*planes, *shape))
    if shape != (height, width):
        power = power_spectrum(model, shape, least=0)
        noise = np.fft.ifft2(np.fft.fft2(noise) * np.sqrt(power / power.mean())).real
    field = field_at(model, (height, width), range(height), range(width))
    noise = noise[..., :height, :width] * np.sqrt(model.variance(clean) * field)
    return noise.astype(np.result_type(clean.dtype, np.float32))
