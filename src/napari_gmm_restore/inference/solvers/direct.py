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
from ...priors.auto import Auto
from ...priors.protocol import Estimate, Estimator, Method
from ...priors.spots import Spots
from ...support.arrays import Floats
from ...support.conventions import NEARBY
from ...support.work import Work
from ..settings import Settings
from .blend import blend

_REACH = 3.5  # Choice, in cells: a narrower window would hand back more of the noise too.


@dataclass(frozen=True, eq=False)
class Denoiser:
    """``prior`` is told the noise times the strength.

    The blend knows the error only of its own method, told the true noise. Any other estimate errs
    by that of such a ``reference``, the fastest, plus its squared distance from it.
    If it ``is_quick``, the fastest preset stands in for the prior.
    """

    settings: Settings
    prior: Estimator
    spots: Spots | None
    reference: Denoiser | None
    is_quick: bool = False

    @classmethod
    def fit(cls, settings: Settings, excerpts: Sequence[Measurement], work: Work) -> Denoiser:
        usual = replace(settings, strength=1.0, method=Auto("fast"), quality="fast")
        reference = None
        # With a strength of 0 only the fill is kept, and that needs the true noise.
        settings = replace(settings, strength=settings.strength or 1.0)
        knows_itself = settings.method._capabilities.blended and settings.strength == 1
        if settings.calibrated and not knows_itself and not excerpts[0].noiseless:
            reference = cls.fit(usual, excerpts, work)
        scaled = [each.amplified(settings.strength) for each in excerpts]
        spots = None if scaled[0].noiseless else Spots.fit(scaled, work)
        return cls(settings, prepare(settings.method, scaled, work), spots, reference)

    def solve(self, measurement: Measurement, work: Work) -> Solution:
        scaled = measurement.amplified(self.settings.strength)
        prior = prepare(Auto("fast"), [scaled], work) if self.is_quick else self.prior
        own = self._finish(scaled, prior(scaled, work), work)
        if self.reference is None:
            return own
        usual = self.reference.solve(measurement, work)
        return own._replace(variance=usual.variance + blur((own.image - usual.image) ** 2, NEARBY))

    def _finish(self, measurement: Measurement, estimate: Estimate, work: Work) -> Solution:
        image, posterior = estimate.image, estimate.posterior
        expected = np.zeros_like(image)
        if not measurement.noiseless:
            if self.settings.method._capabilities.blended:
                effort = 0 if self.is_quick else self.settings.effort
                image, expected = blend(measurement, estimate, effort, work)
            if self.spots is not None:
                lacking, added = self.spots.given_back(measurement, image)
                image, expected, posterior = image + lacking, expected + added, posterior + added
            image = with_local_brightness(image, measurement)
            if any(unresolved := [model.unresolved for model in measurement.noise]):
                noise = measurement.noise_variance(image) * measurement.known
                expected = expected + np.array(unresolved, np.float32)[:, None, None, None] * noise
        noiseless = np.array(list(map(is_noiseless, measurement.noise)))[:, None, None, None]
        exact = measurement.known & noiseless
        variance = (expected if self.settings.calibrated else posterior) * ~exact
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
    parts = [estimator(_sample(measurement, i), work) for i in range(runs)]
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
