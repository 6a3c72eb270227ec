"""What happens once is in no model of a place, or only faintly. It is taken from its own frame."""

from functools import lru_cache

import numpy as np
import scipy

from ...kernels.smoothing import blur, ramp
from ...measurement.noise.model import NoiseModel
from ...measurement.noise.spectrum import coarse_power, passed_variance
from ...measurement.observed import Measurement, Solution
from ...support.arrays import Floats
from ...support.tiles import grown, relative
from ...support.work import Work
from ..solvers.direct import Denoiser

# Choices: a sudden change is measured in a window of this sigma, and between these energies over
# the noise's it comes to be sure.
_WINDOW, _SUDDEN = 3.0, (6.0, 14.0)
_WIDTHS = (0.8, 2.0, 5.0)  # Choices: the sigmas of the events that are sought.
# Choices, in sigmas: between these an event comes to be believed. A frame of a million pixels
# reaches the first by chance.
_SURE = (4.8, 5.6)
_CONTEXT = (2, 12, 12)  # Choice: what the patch prior sees around an event.
_LEAST_NOISE = np.float32(1e-4)  # Choice: it keeps ratios finite in the dark.


def at_full_height(measurement: Measurement, model: Solution, sudden: Floats) -> Solution:
    """Fit the height of ``sudden``, the model's change from the frames around, to the frame.

    A footprint that few frames show is shrunk, and a rare event would come out too faint.
    """
    noise = measurement.noise_variance(model.image) * coarse_power(measurement.noise[0], least=1)
    weighted = sudden * measurement.known / (noise + 0.02 * noise.mean() + _LEAST_NOISE)
    energy = blur(weighted * sudden, _WINDOW) + np.float32(1e-9)
    area = np.float32(4 * np.pi * _WINDOW**2)
    sure = ramp(area * energy, _SUDDEN)
    if not sure.any():
        return model
    lacking = blur(weighted * (measurement.values - model.image), _WINDOW) / energy
    change = sure * sudden
    return Solution(model.image + lacking * change, model.variance + change**2 / (area * energy))


def with_events(
    measurement: Measurement, model: Solution, denoiser: Denoiser, work: Work
) -> Solution:
    """Hand the frame to the patch prior wherever the model leaves more than noise."""
    residual = (measurement.values - model.image) * measurement.known
    # Halfway to the data, so that a few photons in the dark are no surprise.
    noise = measurement.noise_variance(model.image + blur(residual, _WIDTHS[0]) / 2) + _LEAST_NOISE
    share = np.zeros_like(residual)
    for width in _WIDTHS:
        expected = blur(noise, width / 2**0.5) * _passed(measurement.noise[0], width)
        squares = blur(residual, width) ** 2 / (expected + model.variance / 2)
        if squares.max() > _SURE[0] ** 2:
            side = 2 * round(2 * width) + 3
            sure = scipy.ndimage.maximum_filter(ramp(np.sqrt(squares), _SURE), side, axes=(2, 3))
            share = np.maximum(share, blur(sure, width / 2))
    if not share.any():
        return model
    share *= measurement.known
    image, variance = model.image.copy(), model.variance.copy()
    around = scipy.ndimage.maximum_filter(share[0] > 0.01, _CONTEXT)
    for box in scipy.ndimage.find_objects(scipy.ndimage.label(around)[0]):
        at, wide = (slice(None), *box), grown(box, _CONTEXT, around.shape)
        part = measurement.rearranged(lambda block: block[:, *wide].copy())  # noqa: B023
        alone, inner = denoiser.solve(part, work), (slice(None), *relative(box, wide))
        image[at] += share[at] * (alone.image[inner] - image[at])
        variance[at] += share[at] * (alone.variance[inner] - variance[at])
        share[at] = 0  # boxes may overlap
    return Solution(image, variance)


@lru_cache(maxsize=256)
def _passed(model: NoiseModel, width: float) -> np.float32:
    return np.float32(passed_variance(model, blur(np.pad([[1.0]], 20), width)))
