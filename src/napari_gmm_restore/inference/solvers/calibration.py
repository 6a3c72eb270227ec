"""The level of a named method's variance, whose pattern comes from the default's rule.

It is set by two measurements on the noisy data: the divergence (how much of the noise passes into
the estimate), which equals the error of an optimal estimator, and Stein's unbiased risk estimate
(SURE), which also sees detail lost under the noise, but needs many pixels and a precise noise.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...kernels.smoothing import blur
from ...measurement.noise.model import NoiseModel, field_at
from ...measurement.noise.spectrum import lag_table, power_spectrum
from ...measurement.observed import Measurement
from ...priors.protocol import Estimate, Estimator
from ...support.arrays import Array, Floats, Region
from ...support.work import Work
from .blend import blend

# How far the error strays from the divergence's prediction, across images.
_PRIOR_SPREAD = 0.3
# Even a typed noise variance is not known better than this.
_LEAST_UNCERTAINTY = 0.002
_LOWEST, _HIGHEST = 0.5, 8.0
# The probe's size against the noise: larger changes what is measured, smaller measures only ties.
_NUDGE = 0.15
# Where the error is under this share of the noise variance, the estimate is all but flat.
_FLAT = 0.04
_PROBE_STREAM = 0x9E3779B9  # keeps the probe apart from noise that a user drew with the same seed
_PLANE_WINDOW, _VOLUME_WINDOW = (1, 64, 64), (10, 28, 28)
_PIXELS_FOR_A_WINDOW = 30_000
_FEWEST_WINDOWS, _MOST_WINDOWS = 4, 8


class Readings(NamedTuple):
    """Values at known pixels. Trial runs measure the excess, and probes the divergence."""

    pattern: Floats
    flat: Floats
    noise: Floats
    measured: Floats


@dataclass(frozen=True)
class Calibration:
    """The variance is ``factor * pattern + unseen * noise variance``.

    Flat and textured pixels each have their own pair, in that order.
    """

    factor: tuple[float, ...] = (1.0, 1.0)
    unseen: tuple[float, ...] = (0.0, 0.0)

    @classmethod
    def fit(
        cls, trials: Readings, probes: Readings, area: float, uncertainty: float
    ) -> Calibration:
        """Weigh all evidence by its precision.

        ``area`` pixels count as one independent sample of the noise, whose variance has the
        relative error ``uncertainty``.
        """
        overall, overall_error = _ratio(probes, np.ones_like(probes.noise), area)
        overall = max(overall, 2 * overall_error**0.5, 1e-3)
        pairs = []
        for seen, probed in ((trials.flat, probes.flat), (1 - trials.flat, 1 - probes.flat)):
            own, own_error = _ratio(probes, probed, area)
            ratio, ratio_error = _pool(overall, overall**2 / 4 + overall_error, own, own_error)
            ratio = max(ratio, overall / 4)

            excess, excess_error = _ratio(trials, seen, area)
            noise = _sum(seen, trials.noise) / _sum(seen, trials.pattern)
            sure = excess + 2 * ratio
            sure_error = excess_error + 4 * ratio_error
            sure_error += (max(uncertainty, _LEAST_UNCERTAINTY) * noise) ** 2
            # A large surplus is more likely to be real than the prior's width suggests.
            prior_error = (_PRIOR_SPREAD * ratio) ** 2
            prior_error = max(prior_error, max(sure - ratio, 0) ** 2 - 2 * sure_error)
            level = _pool(ratio, prior_error, sure, sure_error)[0]
            level = min(max(level, _LOWEST * ratio), _HIGHEST * ratio)
            # Detail lost under the noise leaves no trace of where it was.
            pairs.append((min(level, ratio), max(level - ratio, 0) / noise))
        return cls(*zip(*pairs, strict=True))

    def variance(self, pattern: Floats, flat: Floats, noise: Floats) -> Floats:
        first, second = (
            share * (factor * pattern + unseen * noise)
            for share, factor, unseen in zip(
                (flat, 1 - flat), self.factor, self.unseen, strict=True
            )
        )
        return first + second


def _sum(weights: Floats, values: Floats) -> float:
    return float(np.sum(weights * values, dtype=float)) or 1e-100


def _ratio(evidence: Readings, weights: Floats, area: float) -> tuple[float, float]:
    """Return what was measured in units of the pattern, and the variance of that ratio."""
    total = _sum(weights, evidence.pattern)
    squares = np.square(weights * evidence.measured, dtype=float).sum()
    return _sum(weights, evidence.measured) / total, float(area * squares / total**2) + 1e-6


def _pool(
    first: float, first_error: float, second: float, second_error: float
) -> tuple[float, float]:
    """Combine two estimates, given with their variances."""
    share = first_error / (first_error + second_error)
    return first + share * (second - first), share * second_error


class ErrorMaps(NamedTuple):
    pattern: Floats
    flat: Floats
    noise: Floats
    excess: Floats

    @classmethod
    def of(cls, measurement: Measurement, estimate: Estimate) -> ErrorMaps:
        image, known = estimate.image, measurement.known
        noise = measurement.noise_variance(image) + np.float32(1e-4 * measurement.sigma**2)
        excess = ((measurement.values - image) ** 2 - noise) * known
        checked, variance = blend(measurement, estimate, effort=1, work=Work())
        pattern = variance + blur((image - checked) ** 2, 1.0)
        noise = np.maximum(noise, np.float32(1e-12))
        return cls(pattern, 1 / (1 + (blur(pattern / noise, 5.0) / _FLAT) ** 2), noise, excess)


def calibrate(
    estimator: Estimator,
    trials: Sequence[tuple[Measurement, Estimate]],
    work: Work,
) -> Calibration:
    """Fit the variance's level."""
    measurements = [measurement for measurement, _ in trials]
    maps = work.share(0).map(lambda trial: ErrorMaps.of(*trial), trials)
    mosaic, guess = _mosaic(trials, _choose_windows(measurements, maps))
    rng = np.random.default_rng([mosaic.seed, _PROBE_STREAM])
    noise = [
        draw_noise(model, clean, rng) for model, clean in zip(mosaic.noise, guess, strict=True)
    ]
    nudge = np.array(noise, np.float32) * mosaic.known
    if mosaic.noise_field is not None:
        nudge *= np.sqrt(mosaic.noise_field)
    base, nudged = work.split(
        estimator, [mosaic, replace(mosaic, values=mosaic.values + _NUDGE * nudge)]
    )
    products = nudge * (nudged.image - base.image) / _NUDGE
    probed = [[part[mosaic.known] for part in (*ErrorMaps.of(mosaic, base)[:3], products)]]
    tried = [[part[o.known] for part in each] for each, o in zip(maps, measurements, strict=True)]
    models = measurements[0].noise
    area = max(float(np.sum(lag_table(model) ** 2)) for model in models)
    uncertainty = max(model.uncertainty for model in models)
    return Calibration.fit(_joined(tried), _joined(probed), area, uncertainty)


def _mosaic(
    trials: Sequence[tuple[Measurement, Estimate]], windows: list[tuple[int, Region]]
) -> tuple[Measurement, Floats]:
    """Join windows into one block, with its estimate: far cheaper than many small runs."""

    def join(blocks: Sequence[Array]) -> Array:
        parts = [blocks[index][box] for index, box in windows]
        if len(parts) % 2:
            return np.concatenate(parts, axis=2)
        return np.block([parts[at : at + 2] for at in range(0, len(parts), 2)])

    values, known, guess = map(
        join, zip(*((o.values, o.known, e.image) for o, e in trials), strict=True)
    )
    fields = [o.noise_field for o, _ in trials if o.noise_field is not None]
    field = join(fields) if len(fields) == len(trials) else None
    return replace(trials[0][0], values=values, known=known, noise_field=field, hot=None), guess


def _joined(parts: Sequence[Sequence[Floats]]) -> Readings:
    return Readings(*map(np.concatenate, zip(*parts, strict=True)))


def _choose_windows(
    measurements: Sequence[Measurement], maps: Sequence[ErrorMaps]
) -> list[tuple[int, Region]]:
    """Pick windows from flat to textured, leaning towards those with more error."""
    candidates, weights = [], []
    for index, (measurement, errors) in enumerate(zip(measurements, maps, strict=True)):
        space = measurement.values.shape[1:]
        usual = _VOLUME_WINDOW if space[0] > 1 else _PLANE_WINDOW
        # One window in a corner would not stand for the rest of a short axis.
        extents = [n if n < 2 * extent else extent for n, extent in zip(space, usual, strict=True)]
        spans = [
            [slice(at, at + extent) for at in range(0, max(n - extent, 0) + 1, extent)]
            for n, extent in zip(space, extents, strict=True)
        ]
        for box in itertools.product([slice(None)], *spans):
            if measurement.known[box].any():
                candidates.append((index, box))
                error = errors.pattern[box].sum(where=measurement.known[box])
                weights.append(np.sqrt(error) + 1e-30)
    if not candidates:
        return [(0, (slice(None),))]
    pixels = sum(measurement.known[0].size for measurement in measurements)
    count = min(max(pixels // _PIXELS_FOR_A_WINDOW // 2 * 2, _FEWEST_WINDOWS), _MOST_WINDOWS)
    count = min(count, len(candidates))
    order = np.argsort(weights, kind="stable")
    shares = np.cumsum(np.sort(weights), dtype=float)
    picks = np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])
    ranks = np.arange(count)  # the picks must rise strictly, so that no window comes twice
    picks = np.minimum(np.maximum.accumulate(picks - ranks), len(order) - count) + ranks
    return [candidates[order[pick]] for pick in picks]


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
