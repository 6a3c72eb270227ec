"""The expected squared error of filled values."""

import numpy as np
from scipy import ndimage

from ..arrays import Flags, Floats
from .regions import depth


def hole_variance(image: Floats, known: Flags, z_step: float) -> Floats:
    """Predict the squared filling error of a restored block; it is zero at known values."""
    variance = np.zeros(image.shape, np.float32)
    for sample, (volume, seen) in enumerate(zip(image, known, strict=True)):
        if not seen.all():
            rough = (volume - ndimage.uniform_filter(volume, (1, 3, 3))) ** 2
            near = ndimage.gaussian_filter(rough, (0, 3, 3)) + 0.1 * rough.mean()
            variance[sample] = near * depth(~seen, z_step) ** 1.5
    return variance
