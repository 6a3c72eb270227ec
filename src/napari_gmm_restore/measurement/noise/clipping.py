"""Clipped values, which say only "at least this much" or "at most".

Their expected values beyond the bound follow from the noise, by EM for censored data, and from the
slope at the rim of a clipped area. Each then gets a stand-in that any method can take for a
measurement, and what that leaves unknown is added to the variance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ...kernels.conjugate import conjugate_gradients
from ...support.arrays import Array, Flags, Floats, Ints
from ..pixels import WILD, Variance, beside, local_mean, places_of, some_of
from .defects import clipping_level

_LEAST_JUDGED = 200  # Choice: fewer pixels do not show the shape of the noise.
# Theory: counts with as many zeros pass for normal noise of 1.0 to 1.15 of their steps.
_LEAST_STEPS = 1.3
# Choices: gaps between the data's distribution function and cut normal noise's. No detector's
# pulses come as near as the first, and a specimen's texture can cause the second.
_CLOSE_FIT, _LOOSE_FIT = 0.007, 0.07
# Choice: the variance of counts rises with their mean. Under this share of that, it does not.
_LEVELLED = 0.75
_MOSTLY = 0.2  # Choice: with this share at the ceiling, too little is left to estimate the noise.
# Choice: light lifts the rim of a clipped area by this share of its contrast. Lettering does not.
_LEAST_LIFT = 0.1
# Choices: steps enough for a level one sigma beyond the bound, and a change too small to go on for.
_EM_STEPS, _SETTLED = 12, 0.03
# Choices: a wide clipped area is more likely a plateau than a dome, so a rim's slope carries on for
# about 1 / sqrt(tension) pixels; and steps enough to solve that.
_TENSION, _DOME_STEPS = 0.02, 30
_MOST_FOLDS = 3.0  # Choice: a peak is taken to rise by at most e**3 times its contrast.
_UNSURE_SLOPE = 1.5  # Choice: a slope of this many sigmas a pixel may be the noise's.


class Clipped(NamedTuple):
    """Clipped pixels, their ``expected`` values, and the variance ``extra_variance`` of those.

    A ``stand_in`` at the bright end has only the light that the rim leaves no doubt of, so that an
    image never shows much more than was recorded. At the dark end it has only the cut noise.
    """

    at: tuple[Ints, ...]
    stand_in: Floats
    expected: Floats
    extra_variance: Floats


@dataclass(frozen=True)
class ClipLevels:
    """The levels at which a sample is cut off, or NaN.

    ``cut_sigmas`` are those of the normal noise that each cuts through, where that shows, or 0.
    """

    floor: float = math.nan
    ceiling: float = math.nan
    cut_sigmas: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def fit(cls, planes: Sequence[Floats], known: Sequence[Flags]) -> ClipLevels:
        pairs = zip(planes, known, strict=True)
        values = np.concatenate([p.ravel() if seen.all() else p[seen] for p, seen in pairs])
        lowest, ceiling, above = float(values.min()), clipping_level(values), None
        if np.mean(values == ceiling) > _MOSTLY:
            above = _cut_sigma(planes, known, ceiling, _LOOSE_FIT)
        if (below := _cut_sigma(planes, known, lowest, _CLOSE_FIT)) is not None:
            floor = lowest if below else math.nan  # photon counts have true zeros
        else:
            # Unlike a background, dark objects in a bright field reach no floor by themselves.
            floor = (
                -clipping_level(-values) if 2 * values.mean() > lowest + values.max() else math.nan
            )
        return cls(floor, ceiling, (below or 0.0, above or 0.0))

    def limits(self, stored: Array) -> tuple[float, float]:
        """Return the lowest and highest value that an image of this type can have recorded."""
        largest = np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else math.inf
        return float(np.fmax(self.floor, -math.inf)), float(np.fmin(self.ceiling, largest))

    def with_noise_beyond(self, plane: Floats, known: Flags) -> Floats:
        """Draw the noise that has been cut off, so that its law can be estimated."""
        for bound, sigma in zip(
            (self.floor, self.ceiling), np.multiply(self.cut_sigmas, (-1, 1)), strict=True
        ):
            if sigma and (cut := known & (plane == bound)).any():
                heights, at = (plane - bound) / sigma, places_of(cut)
                level = _beyond(heights, known, at, np.ones(len(at[0])))[1].clip(-6)
                chances = np.random.default_rng(0).uniform(1e-9, 1, len(level))
                heights[at] = level - scipy.special.ndtri(chances * scipy.special.ndtr(level))
                plane = np.where(cut, bound + sigma * heights, plane)
        return plane

    def clipped(
        self, stored: Array, known: Flags, painted: Flags, variance: Variance
    ) -> Iterator[Clipped]:
        """Yield a plane's clipped pixels at each end."""
        for sign, bound, is_bright in self._ends(stored, known, painted, variance):
            cut, hidden = known & (stored == bound), painted & (stored == bound)
            # Zeros under paint were put there, unless it covers nearly all that there are.
            if is_bright or np.count_nonzero(hidden) > 10 * np.count_nonzero(cut):
                cut |= hidden
            at: tuple[Ints, ...] = places_of(cut)
            sigma = np.sqrt(variance(np.full(len(at[0]), bound), at))
            if not (unit := float(sigma.max(initial=0))) or cut[known].all():
                continue
            with np.errstate(over="ignore"):
                heights = np.clip(sign * (stored.astype(float) - bound) / unit, -WILD, 0)
            areas = _Areas.of(heights, at, known)
            seen = known.copy()
            seen[at] = areas.kept
            at, sigma = tuple(each[areas.kept] for each in at), sigma[areas.kept] / unit
            if not len(sigma):
                continue
            sure, likely, unknown = (each[areas.kept] for each in areas[1:])
            sigma = np.maximum(sigma, 0.01)
            excess, level = _beyond(np.where(seen, heights, 0), seen, at, sigma)
            # The more of the noise lies beyond the bound, the less is known of the level.
            depth = scipy.special.ndtr(level / sigma) ** 4
            if self.cut_sigmas[0] and not is_bright:  # most such areas are the noise's own
                likely, unknown = likely * depth, unknown * depth
            extra_variance = unknown**2 + (sigma * depth) ** 2
            rises = sure if is_bright else excess, np.hypot(excess, likely)
            stand_in, expected = (bound + sign * unit * rise for rise in rises)
            yield Clipped(at, stand_in, expected, unit**2 * extra_variance)

    def _ends(
        self, stored: Array, known: Flags, painted: Flags, variance: Variance
    ) -> Iterator[tuple[int, float, bool]]:
        """Yield the sign and level of each bound, and whether it is the end with the most light."""
        if not (values := stored.ravel() if known.all() else stored[known]).size:
            return
        extremes = np.array([values.min(), values.max()], float)
        # Where the noise falls with intensity, the contrast was inverted and the top is no light.
        at_lowest, at_highest = variance(extremes, (0, 0))
        sign = 1 if self.cut_sigmas[1] or at_highest >= at_lowest / 2 else -1
        bound, top = self.ceiling if sign > 0 else -self.floor, np.max(sign * extremes)
        if not bound >= top:  # the excerpt may have missed it
            values = sign * values.astype(float)
            bound = clipping_level(values)
        if math.isnan(bound) and painted.any():
            under = sign * stored[painted].astype(float)
            bound = clipping_level(np.append(values, under[(under > top) & (under < np.inf)]))
        if math.isnan(bound) and sign > 0 and stored.dtype.kind in "iu":
            bound = float(np.iinfo(stored.dtype).max)
        ends = [(sign, sign * bound, True), (-1, self.floor if sign > 0 else math.nan, False)]
        yield from (end for end in ends if not math.isnan(end[1]))


def _cut_sigma(
    planes: Sequence[Floats], known: Sequence[Flags], bound: float, fit: float
) -> float | None:
    """Return the sigma of normal noise that a bound cuts off; 0 for counts, or None if unseen.

    ``fit`` is how close to normal it must be, unless its variance is seen to level off.
    """
    found = [_at_bound(*pair, bound) for pair in zip(planes, known, strict=True)]
    if not (found := [each for each in found if each is not None]):
        return None
    is_dark, heights, means, bends = np.hstack(found)
    levels, counts = np.unique(dark := heights[is_dark > 0], return_counts=True)
    if len(dark) < _LEAST_JUDGED or len(levels) < 2 or levels[0]:
        return None
    # A level stands for all values up to half way to the next.
    edges, below = (levels[:-1] + levels[1:]) / 2, counts.cumsum()[:-1] / len(dark)
    start = scipy.special.ndtri(below[0])
    sigma = (dark[dark > 0].mean() - edges[0]) / (_mean_above(start) - start)
    misfit = np.abs(scipy.special.ndtr(start + (edges - edges[0]) / sigma) - below).max()
    is_lit = (means > 2 * sigma) & (means < min(8 * sigma, heights.max() - 3 * sigma))
    is_normal = misfit < fit
    if np.count_nonzero(is_lit) >= _LEAST_JUDGED:
        lit, unlit = (bends[at].sum() / means[at].sum() for at in (is_lit, is_dark > 0))
        is_normal = misfit < _LOOSE_FIT if lit < _LEVELLED * unlit else is_normal and lit < unlit
    return float(sigma) if is_normal and sigma > _LEAST_STEPS * levels[1] else 0.0


def _at_bound(plane: Floats, known: Flags, bound: float) -> Floats | None:
    """Describe the known pixels of a plane that has many at a bound.

    The rows are: whether about half of its neighbours are, its distance from the bound, the local
    mean of that, and the square of its finest detail.
    """
    on = known & (plane == bound)
    if np.count_nonzero(on[1:] & on[:-1]) < _LEAST_JUDGED / 10:
        return None
    plane = np.abs(plane - bound)
    near = scipy.ndimage.uniform_filter(on.astype(np.float32), 5) * 25 - on
    # Noise scatters such pixels, and the edge of a blank area does not.
    edges = np.diff(on, axis=0, append=on[-1:]) | np.diff(on, axis=1, append=on[:, -1:])
    scattered = scipy.ndimage.uniform_filter(edges.astype(np.float32), 11) > 0.35
    bends = np.diff(np.diff(np.pad(plane, 1, "reflect"), 2, axis=0), 2, axis=1)
    maps = (
        scattered & (abs(near - 12) < 5.5),
        plane,
        scipy.ndimage.uniform_filter(plane, 3),
        bends**2,
    )
    whole = scipy.ndimage.minimum_filter(known, 3)
    return np.array([each[whole] for each in maps])


def _mean_above(bound: Floats) -> Floats:
    """Return the mean of a standard normal value that lies above a bound."""
    return np.asarray(math.sqrt(2 / math.pi) / scipy.special.erfcx(bound / math.sqrt(2)))


def _beyond(
    heights: Floats, known: Flags, at: tuple[Ints, ...], sigma: Floats
) -> tuple[Floats, Floats]:
    """Return the expected heights of pixels that are clipped at 0, and the local level there."""
    heights = heights.clip(-WILD, WILD).astype(np.float32)
    for _ in range(_EM_STEPS):
        level = local_mean(heights, known)[at].astype(float)
        excess = np.maximum(level + sigma * _mean_above(-level / sigma), 0)
        change, heights[at] = np.abs(excess - heights[at]).mean(), excess
        if change < _SETTLED:
            break
    return excess, level


class _Areas(NamedTuple):
    """For each clipped pixel: whether it is ``kept`` as a bound, and how far beyond that it lies.

    The slope of its area's rim carries on as a dome, which gives a ``sure`` and a ``likely`` rise.
    What is ``unknown`` of that spans a Gaussian peak, and the slopes of the texture around.
    """

    kept: Flags
    sure: Floats
    likely: Floats
    unknown: Floats

    @classmethod
    def of(cls, heights: Floats, at: tuple[Ints, ...], known: Flags) -> _Areas:
        """``heights`` are in sigmas, and at most 0. Painted areas are judged by themselves."""
        numbers, size = np.zeros(heights.shape, np.int32), len(at[0])
        numbers[at] = 1 + np.arange(size)
        is_seen = known[at]
        area, count = np.zeros(size, int), 0
        for part in (is_seen, ~is_seen):
            if part.any():
                flags = np.zeros(heights.shape, bool)
                flags[at] = part
                labels, more = scipy.ndimage.label(flags)
                area[part], count = count + labels[at][part] - 1, count + more
        rings = [beside(at, heights.shape, step) for step in (1, 2, 3)]
        first, second, third = (heights[ring] for ring in rings)
        outward = (numbers[rings[0]] == 0) & np.isfinite(first + second + third)
        outward &= ~is_seen | np.all([known[ring] for ring in rings], axis=0)
        owners = np.broadcast_to(area, outward.shape)[outward]
        rays = np.bincount(owners, minlength=count)

        def mean(of_rays: Array) -> Floats:
            sums = np.bincount(owners, np.broadcast_to(of_rays, outward.shape)[outward], count)
            return np.asarray(sums / np.maximum(rays, 1))

        inner, outer = mean(first), mean(third)
        is_light = inner > -3 * np.maximum(mean(abs(first - second)), 1)
        is_light |= inner - outer > -_LEAST_LIFT * outer
        # Paint that covers the flanks too asks for the whole thing to go.
        kept = is_light & ((mean(known[rings[2]]) > 0.5) | (rays == 0))
        neighbours = numbers[rings[0]]

        def force(dome: Floats) -> Floats:
            return np.asarray((4 + _TENSION) * dome - np.append(0, dome)[neighbours].sum(axis=0))

        dome = conjugate_gradients(force, 1.0 * kept[area], _DOME_STEPS)
        # The bound is crossed half way between the outermost clipped pixel and the rim.
        dome = np.maximum(dome / np.maximum(mean(dome), 1e-9)[area] - 0.5, 0)
        slope = mean(first - second)
        shown = np.maximum(slope - np.sqrt(2 / np.maximum(rays, 1)), 0)
        sure, likely = np.maximum(slope - _UNSURE_SLOPE, 0)[area] * dome, shown[area] * dome
        # Nothing is known of a background that lies beyond the bound, but it is no peak.
        contrast = max(-float(np.median(some_of(heights, known))), 1e-6)
        rim = np.maximum(contrast + inner, 1)
        folds = np.log(rim / np.maximum(rim - shown, 1))[area] * dome
        hidden = np.maximum(-outer / 3, 1)[area] * dome
        unknown = np.hypot(0.7 * contrast * np.expm1(np.minimum(folds, _MOST_FOLDS)), hidden)
        return cls(kept[area], sure.clip(max=2 * contrast), likely.clip(max=2 * contrast), unknown)
