"""What the labels of objects add to a blind estimate of the noise.

Crowded spots and outlines can pass for correlated noise, so the estimate leaves them out. It then
reads flat areas only. With small spots on an even background, all of those have one brightness,
and the rise of shot noise goes unseen. That rise is therefore measured inside the objects.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy

from ...support.arrays import AnyArray, Array, Flags, Floats, Ints

# Differences of these orders leave noise and little else. The lowest is taken within objects only,
# since sharp outlines leak into all of them. Blurred spots leak less as the order rises.
_ORDERS = (2, 4, 6)
# A Gaussian spot of sigma 1, the sharpest that is sampled well, leaks at most this share as much
# into order 6 as into order 4.
_LEAK = 1 / 3
_SIGNIFICANT = 2.5
_MOST_IN_BANDS = 0.4  # a choice: with more gaps, their fills would shape the spectrum


def outlines(labels: AnyArray, axes: tuple[int, int]) -> AnyArray | None:
    """Return a band around each outline, as wide as leaves room to estimate the noise, if any."""
    for side in (7, 5, 3):
        band = _by_plane(partial(_varies, side=side, axes=axes), labels, axes)
        if float(band.mean()) < _MOST_IN_BANDS:
            return band
    return None


@dataclass
class MissedGain:
    """Evidence, summed over the planes of a channel, for more variance per unit of brightness."""

    # For each order: the surplus of variance, that sum's variance, and the brightness.
    _sums: Floats = field(default_factory=lambda: np.zeros((len(_ORDERS), 3)))

    def add(self, values: Floats, variance: Floats, known: Flags, labels: Ints) -> float:
        """Take in a (Z, Y, X) block with its modelled variance. Return the background, or NaN."""
        values, inside = values.astype(float), labels != 0
        outside = _throughout(known & ~inside, max(_ORDERS) + 1)
        if not outside.any():
            return math.nan
        level = float(values[outside].mean())
        within = inside & ~_varies(labels, 3, (1, 2))
        for sums, order, where in zip(self._sums, _ORDERS, (within, inside, inside), strict=True):
            taps = np.poly(np.ones(order)) / math.sqrt(math.comb(2 * order, order))
            power, expected = _filtered(values, taps) ** 2, _filtered(variance, taps**2)
            if not power[outside].any():
                continue
            # The background shows how much of the noise a difference passes, even if correlated.
            power *= expected[outside].sum() / power[outside].sum()
            where = where & _throughout(known, len(taps))
            overlap = np.sum(np.correlate(taps, taps, "full") ** 2) ** 2
            scatter = 2 * overlap * np.sum(expected[where] ** 2) * (1 + where.sum() / outside.sum())
            brightness = np.sum(_filtered(values, taps**2)[where] - level)
            sums += np.sum((power - expected)[where]), scatter, brightness
        return level

    @property
    def gain(self) -> float:
        """The gain to add: negative if contrast is inverted, and 0 without clear evidence."""
        sign = -1 if self._sums[-1, 2] < 0 else 1
        (within, within_error), (fourth, _), (sixth, error) = (
            (surplus / contrast, math.sqrt(scatter) / contrast) if contrast > 0 else (0, math.inf)
            for surplus, scatter, contrast in self._sums * (1, 1, sign)
        )
        gain = min(sixth, (sixth - _LEAK * fourth) / (1 - _LEAK))
        if gain > within + _SIGNIFICANT * within_error:
            gain, error = within, within_error
        return sign * float(gain) if gain > _SIGNIFICANT * error else 0.0


def _filtered(block: Floats, taps: Floats) -> Array:
    rows = scipy.ndimage.correlate1d(block, taps, axis=1, output=float)
    return np.asarray(scipy.ndimage.correlate1d(rows, taps, axis=2))


def _throughout(flags: Flags, side: int) -> Flags:
    """Tell where a square around the pixel lies in the image and is all true."""
    return np.asarray(scipy.ndimage.minimum_filter(flags, (1, side, side), mode="constant"))


def _varies(labels: Array, side: int, axes: tuple[int, int]) -> Flags:
    """Tell where a square around the pixel holds more than one label."""
    lowest = scipy.ndimage.minimum_filter(labels, side, axes=axes)
    return np.asarray(lowest != scipy.ndimage.maximum_filter(labels, side, axes=axes))


def _by_plane(test: Callable[[Array], Flags], array: AnyArray, axes: tuple[int, int]) -> AnyArray:
    if isinstance(array, np.ndarray):
        return test(array)
    return array.rechunk(dict.fromkeys(axes, -1)).map_blocks(
        test, meta=np.empty((0,) * array.ndim, bool)
    )
