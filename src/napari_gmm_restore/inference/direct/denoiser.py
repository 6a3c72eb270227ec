"""One pass of the prior, checked against the data, with the variance of what is returned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...denoising.brightness import with_local_brightness
from ...denoising.grey import prepare
from ...denoising.protocol import Estimate, Estimator
from ...kernels.smoothing import blur
from ...measurement.noise.model import is_noiseless
from ...measurement.observed import Measurement
from ...priors.auto import Auto
from ...work import Work
from ..settings import Settings
from ..solution import Solution
from .blending import blend
from .calibration import Calibration
from .probing import ErrorMaps, calibrate

_DEPARTURE_REACH = 1.5


@dataclass(frozen=True, eq=False)
class Denoiser:
    """``prior`` is told the true noise, and ``dialled``, if any, that times the strength.

    `auto` checks its own estimate. A named method returns its model's, and needs a ``calibration``.
    """

    settings: Settings
    prior: Estimator
    dialled: Estimator | None = None
    calibration: Calibration | None = None

    @classmethod
    def fit(
        cls,
        settings: Settings,
        excerpts: Sequence[Measurement],
        trials: Sequence[Measurement],
        work: Work,
    ) -> tuple[Denoiser, list[Solution]]:
        """Fit the prior on ``excerpts`` and the variance on ``trials``, which are also solved."""
        # With a strength of 0 only the fill is kept, and that needs the true noise.
        dialling = settings.strength not in (0, 1) and not trials[0].noiseless
        half = work.share(0.5 if dialling else 1)
        named = not isinstance(settings.method, Auto)
        overhead = 0.1 if named else 0.0
        prior = prepare(settings.method, excerpts, half.share(overhead))
        pairs = list(zip(trials, half.share(1 - 2 * overhead).split(prior, trials), strict=True))
        dialled = calibration = None
        if named and settings.calibrated and not trials[0].noiseless:
            calibration = calibrate(prior, pairs, half.share(overhead))
        else:
            half.advance(overhead)
        if dialling:
            told = [each.amplified(settings.strength) for each in excerpts]
            dialled = prepare(settings.method, told, half.share(0))
        denoiser = cls(settings, prior, dialled, calibration)
        finishing = work.share(0.5 * dialling)
        return denoiser, finishing.split(lambda pair, part: denoiser._dial(*pair, part), pairs)

    def solve(self, measurement: Measurement, work: Work) -> Solution:
        share = 1.0 if self.dialled is None else 0.5
        estimate = self.prior(measurement, work.share(share))
        return self._dial(measurement, estimate, work.share(1 - share))

    def _dial(self, measurement: Measurement, estimate: Estimate, work: Work) -> Solution:
        usual = self._finish(measurement, estimate, work)
        if self.dialled is None:
            return usual
        told = measurement.amplified(self.settings.strength)
        wanted = replace(self, calibration=None)._finish(told, self.dialled(told, work), work)
        if not self.settings.calibrated:
            return wanted
        # Any estimate errs by the posterior's variance plus its distance from the posterior mean.
        departure = blur((wanted.image - usual.image) ** 2, _DEPARTURE_REACH)
        return wanted._replace(variance=usual.variance + departure)

    def _finish(self, measurement: Measurement, estimate: Estimate, work: Work) -> Solution:
        image, variance = estimate.image, estimate.posterior
        noiseless = np.array(list(map(is_noiseless, measurement.noise)))[:, None, None, None]
        if measurement.noiseless:
            expected = np.zeros_like(image)
        else:
            if isinstance(self.settings.method, Auto):
                image, expected = blend(measurement, estimate, self.settings.effort, work)
            elif self.calibration is not None:
                expected = self.calibration.variance(*ErrorMaps.of(measurement, estimate)[:3])
            else:
                expected = variance
            image = with_local_brightness(image, measurement)
            if any(unresolved := [model.unresolved for model in measurement.noise]):
                noise = measurement.noise_variance(image) * measurement.known
                expected = expected + np.array(unresolved, np.float32)[:, None, None, None] * noise
        exact = measurement.known & noiseless
        variance = (expected if self.settings.calibrated else variance) * ~exact
        return Solution(np.where(exact, measurement.values, image), variance, estimate.labels)
