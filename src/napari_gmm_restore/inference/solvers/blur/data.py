"""What the data of one sample says, as light above the level of none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....kernels.smoothing import blur
from ....measurement.noise.spectrum import coarse_power
from ....measurement.observed import Measurement, Solution
from ....support.arrays import Floats

# Choice: on the scale of 0 to 255. A step multiplies, so a voxel at 0 could never rise again.
LEAST_LIGHT = 1e-6
# Choice: even noiseless data is not explained better than this, on the scale of 0 to 255.
_LEAST_SIGMA = 0.1
# Choice: a dark voxel's variance is too uncertain to be taken as less than this share of the mean.
_DARK_SHARE = 0.03
_FILL_WEIGHT = 0.05  # Choice: filled values only repeat what their neighbours say.
# Choice: not the very darkest value, which is the denoiser's ringing beside a bright point.
_DARKEST = 0.01
# Choices: an estimate cannot tell read noise from the shot noise of a background. Up to this many
# photons, and this share of the darkest light, are taken for read noise, as cameras have it.
_READ_PHOTONS, _READ_SHARE = 3.0, 0.8


@dataclass(frozen=True)
class LightLevels:
    """The value that no light gives, and the mean light. All tiles share them."""

    dark: float
    typical: float

    @classmethod
    def fit(cls, pilots: Sequence[tuple[Measurement, Solution]], sample: int) -> LightLevels:
        values = np.concatenate([first.image[sample][own.known[sample]] for own, first in pilots])
        values = values if len(values) else pilots[0][1].image[sample]  # all of it is padding
        model = pilots[0][0].noise[sample]
        darkest, low = np.quantile(values, [_DARKEST, 0.25]).tolist()
        if not model.gain:
            # The noise tells nothing. A background piles up at the darkest value, and detail that
            # is merely dark lies as far under it as it does above.
            dark = 2 * darkest - low
        elif model.uncertainty:
            silent = min(model.offset - model.read_noise**2 / model.gain, darkest)
            dark = silent + min(_READ_PHOTONS * model.gain, _READ_SHARE * (darkest - silent))
        else:
            dark = min(model.offset, darkest)
        return cls(dark, max(float(values.mean(dtype=float)) - dark, LEAST_LIGHT))


@dataclass(frozen=True, eq=False)
class BlurData:
    """``noise`` is the variance that white noise of the same power at coarse scales would have.

    ``trust`` is 1 where a value was measured, and 0 where it is no data at all.
    """

    recorded: Floats
    denoised: Floats
    noise: Floats
    trust: Floats
    typical: float
    z_step: float

    @classmethod
    def of(
        cls, measurement: Measurement, image: Floats, levels: Sequence[LightLevels]
    ) -> list[BlurData]:
        """Describe each sample, given the measurement denoised and filled."""
        known, samples = measurement.known, []
        trust = (known + _FILL_WEIGHT * ~measurement.stored).astype(np.float32)
        recorded = np.where(known, measurement.values, image)
        variance = measurement.noise_variance(image)
        for at, (model, own) in enumerate(zip(measurement.noise, levels, strict=True)):
            noise = variance[at] + _DARK_SHARE * model.sigma**2 + _LEAST_SIGMA**2
            noise *= coarse_power(model, least=1)
            denoised = np.maximum(image[at] - own.dark, LEAST_LIGHT)
            maps = recorded[at] - own.dark, denoised, noise, trust[at]
            samples.append(cls(*maps, own.typical, measurement.z_step))
        return samples

    @property
    def weights(self) -> Floats:
        """The light over its noise variance, which is constant for shot noise."""
        return np.asarray(self.trust * (self.denoised + _DARK_SHARE * self.typical) / self.noise)

    def scores(self, shown: Floats) -> Floats:
        """Return the residual in units of the noise, and 0 where there is no data."""
        return np.asarray((self.recorded - shown) * self.trust / np.sqrt(self.noise))

    def smoothed(self, block: Floats, width: float) -> Floats:
        """Blur by ``width`` pixels, and equally far along Z."""
        return blur(block, width, width / self.z_step)
