"""The solver for H = I: one pass of the prior, with the variance of what is returned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...kernels.cells import cell_means, cell_products, weighted_sum, whole_cells
from ...kernels.smoothing import blur
from ...measurement.noise.model import is_noiseless
from ...measurement.observed import Measurement, Solution
from ...priors.protocol import Estimate, Estimator, Method
from ...support.arrays import Floats
from ...support.work import Work
from ..settings import Settings
from .blend import blend
from .calibration import Calibration, ErrorMaps, calibrate

_DEPARTURE_REACH = 1.5
_REACH = 3.5  # in cells; a narrower window would hand back more of the noise too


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
        named = not settings.method._offers.blended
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
            if self.settings.method._offers.blended:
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


def prepare(method: Method, samples: Sequence[Measurement], work: Work) -> Estimator:
    """Prepare a method, for one grey sample if the RGB samples are copies of each other."""
    if len(samples[0].values) > 1 and all(map(_is_grey, samples)):
        return partial(_by_sample, method._prepare([_sample(each, 0) for each in samples], work))
    return method._prepare(samples, work)


def _is_grey(measurement: Measurement) -> bool:
    return bool((measurement.values == measurement.values[0]).all())


def _sample(measurement: Measurement, index: int) -> Measurement:
    one = slice(index, index + 1)
    return replace(measurement.rearranged(lambda block: block[one]), noise=measurement.noise[one])


def _by_sample(estimator: Estimator, measurement: Measurement, work: Work) -> Estimate:
    count = len(measurement.values)
    runs = 1 if _is_grey(measurement) else count
    parts = [estimator(_sample(measurement, i), work.share(1 / runs)) for i in range(runs)]
    maps = zip(*((p.image, p.posterior, p.spread) for p in parts * (count // runs)), strict=True)
    image, posterior, spread = map(np.concatenate, maps)
    return Estimate(image, posterior, spread, parts[0].labels)


def with_local_brightness(image: Floats, measurement: Measurement) -> Floats:
    """Spread what each pixel of an estimate lacks over a Gaussian window around it.

    Shot noise is skewed, so groups of similar patches and concave scales both lose light. Each
    pixel's part follows its noise variance, so that a dark background stays as it is.
    """
    count = max(model.gain for model in measurement.noise)
    parts = whole_cells(measurement.noise_variance(image))
    parts += np.float32((0.1 * count) ** 2 + 1e-6 * measurement.sigma**2 + 1e-20)
    known = whole_cells(measurement.known)
    lost = cell_products(whole_cells(measurement.values - image), known)
    # The few known pixels beside a hole do not speak for all of it.
    room = blur(cell_products(parts, known) + np.float32(1e-3) * cell_means(parts), _REACH)
    handed = weighted_sum(blur(lost / room, _REACH)[None], parts[None])
    return np.asarray(image + handed[tuple(map(slice, image.shape))])
