"""Faint spots: a component of the prior for what is either there or not.

A Gaussian on patches shrinks a faint spot as it does noise. Here each peak of a matched filter is
either noise or one of the image's spots, whose width and odds are learned from all the peaks. What
the patch prior took from a spot is given back as far as the spot is likely.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy

from ..kernels.cells import CELL, cell_products, whole_cells
from ..kernels.smoothing import blur, ramp
from ..measurement.noise.model import NoiseModel, least_variance
from ..measurement.noise.spectrum import passed_variance
from ..measurement.observed import Measurement
from ..support.arrays import Floats, Ints, Shape
from ..support.work import Work

# Choice: sigmas in pixels, so close that the nearest loses 1 % of a spot's signal-to-noise ratio.
_WIDTHS = (0.7, 0.95, 1.3, 1.75, 2.4)
_Z_WIDTHS = (0.0, 0.7, 1.2, 2.0)  # Choice: sigmas in slices.
# Choice: the filter takes its background over this many widths, which costs 7 % of that ratio.
# Theory: its centre then does best if it is this much wider than the spot.
_SURROUND, _CENTRE = 3.0, 1.2
# Choices, in standard errors: the heights of the mixture's classes, and the least peak looked at.
_HEIGHTS, _LEAST_PEAK = np.array([3.3, 4.5, 6.5, 9.0]), 2.5
# Choices, in log odds: what it takes to believe in spots, and the most that one peak adds to that.
_CONVINCING, _ONE_PEAK = 12.0, 10.0
# Choices: texture is measured by the squares of capped scores, and counts beyond a deviation that
# noise and the spots themselves reach.
_CAP, _CALM = 1.5, 1.15
# Choice: the share by which a peak that noise has lifted is drawn to the likely height. Drawn all
# the way, the spots would lack the light of those that noise has hidden.
_DRAWN_BACK = 0.5
_BRIGHT = (5.0, 9.0)  # Choice: between these scores, patches come to keep all of a spot's light.
_EM_STEPS = 20  # Choice: the rates then change by under a hundredth.


@dataclass(frozen=True)
class Spots:
    """Gaussian spots. ``rates`` are their numbers per voxel, for each of `_HEIGHTS`."""

    width: float
    z_width: float
    rates: tuple[float, ...]

    @classmethod
    def fit(cls, excerpts: Sequence[Measurement], work: Work) -> Spots | None:
        """Return the spots that explain the peaks best, or None if noise and texture do."""
        blocks, is_volume = list(map(_MatchedFilter.of, excerpts)), excerpts[0].values.shape[1] > 1
        fitted = cache(partial(_fitted, blocks))

        def best(shapes: Sequence[tuple[float, float]]) -> tuple[float, Spots]:
            fits = work.map(lambda shape: fitted(*shape), shapes)
            return max(fits, key=lambda fit: fit[0])

        usual = _Z_WIDTHS[2] if is_volume else 0.0
        # Most images have no spots, which every other width is enough to show.
        evidence, spots = best([(width, usual) for width in _WIDTHS[1::2]])
        if evidence < _CONVINCING / 3:
            return None
        evidence, spots = best(
            [(width, usual) for width in _WIDTHS if abs(math.log(width / spots.width)) < 0.4]
        )
        if is_volume:
            evidence, spots = best([(spots.width, z_width) for z_width in _Z_WIDTHS])
        return spots if evidence > _CONVINCING else None

    def given_back(self, measurement: Measurement, image: Floats) -> tuple[Floats, Floats]:
        """Return what an estimate lacks of the spots, and the variance that they add to it."""
        shape = self.width, self.z_width
        peaks = _MatchedFilter.of(measurement).peaks(*shape)
        classes = peaks.likelihoods * self.rates
        odds = classes.sum(axis=1) + 1e-30
        chance = odds / (1 + odds)
        lift = (peaks.scores - classes @ _HEIGHTS / odds) * (peaks.scores < _HEIGHTS[-1])
        lift *= peaks.errors
        lost = _heights((measurement.values - image) * measurement.known, *shape)[tuple(peaks.at)]
        lacking = lost - _DRAWN_BACK * lift.clip(0, np.maximum(lost, 0))

        def drawn(heights: Floats) -> Floats:
            points = np.zeros(image.shape, np.float32)
            np.add.at(points, tuple(peaks.places), peaks.shares * heights[:, None])
            return np.asarray(blur(points, *shape) / _spot(*shape).max())

        # A spot that is there is known as well as its fit. One that may not be adds all its height.
        extra_variance = chance * (peaks.errors**2 + (1 - chance) * (lost - lift) ** 2)
        # The light of a bright spot was not lost but spread, so it is taken from close by.
        spread = drawn(chance * lacking * ramp(peaks.scores, _BRIGHT))
        return drawn(chance * lacking) - blur(spread, 2 * self.width, self.z_width), drawn(
            extra_variance
        )


class _Maxima(NamedTuple):
    """The maxima of the matched filter, at (4, peaks) indices.

    ``scores`` are their heights in standard ``errors``. ``likelihoods`` are those of a spot of each
    class over that of noise, summed over the voxels where it may lie. It lies at the
    (4, peaks, neighbours) ``places`` by their ``shares``.
    """

    at: Ints
    scores: Floats
    errors: Floats
    likelihoods: Floats
    places: Ints
    shares: Floats


class _MatchedFilter(NamedTuple):
    """A block with its background's noise variance, and the rise of that with brightness."""

    measurement: Measurement
    variance: Floats
    gain: Floats

    @classmethod
    def of(cls, measurement: Measurement) -> _MatchedFilter:
        values, models = measurement.values, measurement.noise
        variance = measurement.noise_variance(blur(values, 3.0))
        variance = variance.clip(np.float32(np.mean([least_variance(model) for model in models])))
        # A flat field shows its gain only by its noise's skew, of which this filter keeps 0.57.
        fine = (values - blur(values, 0.7)) * measurement.known
        power = fine * fine
        power *= power < 25 * variance  # beyond 5 sigma, that would be the spots' own skew
        skew = np.sum(power * fine, dtype=float) / (0.57 * np.sum(power, dtype=float) + 1e-30)
        gain = np.array(max(float(skew), *(model.gain for model in models)), np.float32)
        field = measurement.noise_field
        return cls(measurement, variance, gain if field is None else gain * field)

    def peaks(self, width: float, z_width: float) -> _Maxima:
        heights, shape = _heights(self.measurement.values, width, z_width), self.variance.shape
        passed = [_passed(model, width, z_width) for model in self.measurement.noise]
        # Skewed noise passes for normal at the variance of a level about a third up the peak.
        errors = np.float32(0.3) * self.gain * np.maximum(heights, 0)
        errors += blur(self.variance, 0, z_width / math.sqrt(2))  # slices may differ in noise
        errors = np.sqrt(errors * np.array(passed, np.float32)[:, None, None, None])
        scores = heights / errors
        is_peak = (scores > _LEAST_PEAK) & self.measurement.known
        for axis in (1, 2, 3) if z_width else (2, 3):
            own, lines = is_peak.swapaxes(0, axis), scores.swapaxes(0, axis)
            rises = lines[1:] > lines[:-1]
            own[1:] &= rises
            own[:-1] &= ~rises
        at, near = np.array(np.unravel_index(np.flatnonzero(is_peak), shape)), (-1, 0, 1)
        steps = np.array([*itertools.product([0], near if z_width else [0], near, near)])
        at = at[:, scores[tuple(at)] >= scores[tuple(_beside(at, steps, shape))].max(axis=1)]
        tops, places = scores[tuple(at)].astype(float), _beside(at, steps, shape)
        own = tops - 2 * np.maximum(_ridges(scores, at, width) - 1, 0)
        own /= _texture(scores, at, width, z_width)
        own = own.clip(1, _HEIGHTS[-1] + 2)[:, None]
        # The likelihood falls off around a peak as a Gaussian, whose volume this is.
        curvature = _HEIGHTS * own / (4 * np.pi)
        volume = (_CENTRE * width) ** 2 / curvature * np.maximum(z_width / np.sqrt(curvature), 1)
        likelihoods = volume * np.exp(_HEIGHTS * own - _HEIGHTS**2 / 2)
        shares = scipy.special.softmax(scores[tuple(places)] * own, axis=1)
        return _Maxima(at, own[:, 0], errors[tuple(at)], likelihoods, places, shares)


def _fitted(blocks: Sequence[_MatchedFilter], width: float, z_width: float) -> tuple[float, Spots]:
    """Fit the rates by EM, and return the log odds of such spots against none."""
    likelihoods = np.vstack([block.peaks(width, z_width).likelihoods for block in blocks])
    voxels = sum(np.count_nonzero(block.measurement.known) for block in blocks) or 1
    searched = voxels * scipy.special.ndtr(_HEIGHTS - _LEAST_PEAK)
    rates = np.full(len(_HEIGHTS), 1e-4)
    for _ in range(_EM_STEPS):
        rates *= 1 / (1 + likelihoods @ rates) @ likelihoods / searched
    each = np.log1p(likelihoods @ rates)
    # A bright peak counts for little more than a sure one, so that the many faint ones decide.
    each = np.minimum(each, _ONE_PEAK) + np.log1p(np.maximum(each - _ONE_PEAK, 0))
    return float(each.sum() - rates @ searched), Spots(width, z_width, tuple(rates.tolist()))


def _beside(at: Ints, steps: Ints, shape: Shape) -> Ints:
    """Return the (4, peaks, steps) indices that steps lead to, within the block."""
    places: Ints = np.clip(at.T[:, None] + steps, 0, np.subtract(shape, 1))
    return places.transpose(2, 0, 1)


def _ridges(scores: Floats, at: Ints, width: float) -> Floats:
    """Return the highest score on both sides of each peak: a filament's, since a spot has ended."""
    turns = np.arange(8) * np.pi / 8
    rays = np.rint(
        1.2 * _SURROUND * width * np.c_[np.zeros((8, 2)), np.sin(turns), np.cos(turns)]
    ).astype(int)
    ahead, behind = (scores[tuple(_beside(at, each, scores.shape))] for each in (rays, -rays))
    return np.asarray((ahead + behind).max(axis=1) / 2)


def _texture(scores: Floats, at: Ints, width: float, z_width: float) -> Floats:
    """Return how many times more than noise the scores scatter around each peak."""
    capped = blur(cell_products(*[whole_cells(scores.clip(-_CAP, _CAP))] * 2), 2.4 * width, z_width)
    deviation = np.interp(capped[at[0], at[1], at[2] // CELL, at[3] // CELL], *_capped_means())
    deviation = np.maximum(deviation / _CALM, 1)
    for place, length, sigma in zip(
        at[1:], scores.shape[1:], (z_width, *[_CENTRE * width] * 2), strict=True
    ):
        if sigma:  # at a border, the filter meets the mirror image of the noise
            apart = 2 * np.minimum(place, length - 1 - place) + 1
            deviation *= np.sqrt(1 + np.exp(-((apart / (2 * sigma)) ** 2)))
    return np.asarray(deviation)


@lru_cache(maxsize=1)
def _capped_means() -> tuple[Floats, Floats]:
    """Tabulate the mean square of capped normal values, beside their deviation."""
    deviations = np.geomspace(1, 30, 40)
    normal = scipy.special.ndtri(0.5 + (np.arange(200) + 0.5) / 400)
    return np.mean(np.minimum(np.outer(deviations, normal), _CAP) ** 2, axis=1), deviations


def _heights(block: Floats, width: float, z_width: float) -> Floats:
    """Return the height of a spot at each voxel, over a level background."""
    return _matched(block, width, z_width) / _response(width, z_width)


def _matched(block: Floats, width: float, z_width: float) -> Floats:
    centre = blur(block, _CENTRE * width, z_width)
    return centre - blur(centre, width * math.sqrt(_SURROUND**2 - _CENTRE**2))


def _point(width: float, z_width: float) -> Floats:
    margins = [0, math.ceil(3 * z_width), *[math.ceil(3 * _SURROUND * width)] * 2]
    return np.pad(np.ones((1, 1, 1, 1), np.float32), [(margin, margin) for margin in margins])


def _spot(width: float, z_width: float) -> Floats:
    return blur(_point(width, z_width), width, z_width)


@lru_cache(maxsize=64)
def _response(width: float, z_width: float) -> float:
    spot = _spot(width, z_width)
    return float(_matched(spot / spot.max(), width, z_width).max())


@lru_cache(maxsize=256)
def _passed(model: NoiseModel, width: float, z_width: float) -> float:
    """Return the variance that unit noise gives to `_heights`. Slices are independent."""
    taps = _heights(_point(width, z_width), width, z_width)[0].astype(float)
    if not model.correlation_x and not model.correlation_y:
        return float(np.sum(taps**2))
    middle = taps[len(taps) // 2]
    return passed_variance(model, middle) * float(np.sum(taps**2) / np.sum(middle**2))
