"""What objects are looked for in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ...support.arrays import Floats

_BACKGROUND = 0.25  # Choice: at least so much of a field is free of objects.


@dataclass(frozen=True, eq=False)
class Picture:
    """Blocks of shape (Z, Y, X). ``z_step`` is the distance between slices, in pixels.

    Objects are outlined in ``restored``. Whether they stand out of the noise is judged in
    ``recorded``, whose noise is known: it has this ``variance``, and ``noise`` is a sample of it.
    """

    restored: Floats
    recorded: Floats
    variance: Floats
    noise: Floats
    z_step: float

    @property
    def ndim(self) -> int:
        return 3 if len(self.restored) > 1 else 2

    @property
    def steps(self) -> Floats:
        return np.array([self.z_step, 1, 1])

    def without_padding(self) -> Picture:
        """Raise dark areas that have no noise to the background, which would else be an object."""
        is_blank = self.variance == 0
        if is_blank.all() or not is_blank.any():
            return self
        floor = np.where(is_blank, np.quantile(self.restored[~is_blank], _BACKGROUND), -np.inf)
        restored, recorded = (np.maximum(each, floor) for each in (self.restored, self.recorded))
        variance = np.where(is_blank, np.median(self.variance[~is_blank]), self.variance)
        noise = self.noise * np.sqrt(variance.mean() / self.variance.mean())
        return Picture(restored, recorded, variance, noise, self.z_step)

    def sigma_after(self, widths: Floats) -> Floats:
        """Return the deviation of the noise at each pixel, once it is `smoothed`."""
        passed = np.mean(smoothed(self.noise, widths) ** 2) / (self.variance.mean() or 1)
        return np.asarray(np.sqrt(passed * smoothed(self.variance, widths)))


def smoothed(block: Floats, widths: Floats) -> Floats:
    """Blur by a Gaussian with these deviations, in voxels."""
    widths = widths * (np.array(block.shape) > 1)
    return np.asarray(scipy.ndimage.gaussian_filter(block, widths, truncate=3))
