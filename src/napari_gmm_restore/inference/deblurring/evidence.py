"""One sample of a block as the blur solver sees it: as light, above the level of none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...measurement.noise.correlation import coarse_power
from ...measurement.observed import Measurement
from ..solution import Solution
from .lucy import LEAST_LIGHT

# Even noiseless data is not explained better than this, on the scale of 0 to 255.
_LEAST_SIGMA = 0.1
# A dark voxel's variance is too uncertain to be taken as less than this share of the mean.
_DARK_SHARE = 0.03
# Filled values only repeat what their neighbours say.
_FILL_WEIGHT = 0.05
# Beyond this many times the mean light, a value gains no more weight.
_BRIGHT = 3
# Not the very darkest value, which is the denoiser's ringing beside a bright point.
_DARKEST = 0.01


@dataclass(frozen=True)
class Levels:
    """The value that no light gives, and the mean light. All tiles share them."""

    dark: float
    typical: float

    @classmethod
    def fit(cls, trials: Sequence[tuple[Measurement, Solution]], sample: int) -> Levels:
        values = np.concatenate([first.image[sample][own.known[sample]] for own, first in trials])
        values = values if len(values) else trials[0][1].image[sample]  # all of it is padding
        model = trials[0][0].noise[sample]
        darkest, low = np.quantile(values, [_DARKEST, 0.25]).tolist()
        if not model.gain:
            # The noise tells nothing. A background piles up at the darkest value, and detail that
            # is merely dark lies as far under it as it does above.
            dark = 2 * darkest - low
        elif model.uncertainty:  # an estimate cannot tell read noise from that of a background
            dark = min(model.offset - model.read_noise**2 / model.gain, darkest)
        else:
            dark = min(model.offset, darkest)
        return cls(dark, max(float(values.mean(dtype=float)) - dark, LEAST_LIGHT))


@dataclass(frozen=True, eq=False)
class Evidence:
    """``noise`` is the variance that white noise of the same power at coarse scales would have.

    ``trust`` is 1 where a value was measured, and 0 where it is no data at all. ``foreign`` is
    the light that seems to come from beyond the volume. ``guessed`` is the variance of a fill.
    """

    recorded: Floats
    denoised: Floats
    noise: Floats
    trust: Floats
    typical: float
    z_step: float
    foreign: Floats | float = 0.0
    guessed: Floats | float = 0.0

    @classmethod
    def of(
        cls, measurement: Measurement, image: Floats, levels: Sequence[Levels]
    ) -> list[Evidence]:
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
        """The weights for `Lucy`."""
        # Bright light always has shot noise, though an estimate from a dark image may miss it.
        least = self.noise.mean() / (_BRIGHT * self.typical)
        return np.asarray(
            self.trust / (self.noise / (self.denoised + _DARK_SHARE * self.typical) + least)
        )
