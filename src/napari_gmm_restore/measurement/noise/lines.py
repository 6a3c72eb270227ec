"""Single rows and columns that the detector got wrong from end to end."""

import numpy as np

from ...support.arrays import Flags, Floats, Ints
from ..pixels import Variance, median_of_rows

FEW_LINES = 3  # Choice: more would be a grating.
# Choices: the parts of a line that must agree, and their least length.
_STRIPS, _LEAST_STRIP = 8, 8
# Choices, in sigmas: a prior takes most of a fainter line for noise, and a line that is further off
# has more wrong than an offset.
_FAINT_LINE, _BROKEN_LINE = 2.0, 5.0


def broken_lines(plane: Floats, known: Flags, variance: Variance, evens_lines: bool) -> Flags:
    """Flag the lines that are stuck or far off.

    With ``evens_lines``, other odd lines lose their offset, in place.
    """
    outliers = np.zeros(plane.shape, bool)
    for lines, seen, flags in ((plane, known, outliers), (plane.T, known.T, outliers.T)):
        for line, offset in zip(*_odd_columns(lines, seen), strict=True):
            own = lines[seen[:, line], line]
            sigma = np.sqrt(variance(np.median(own, keepdims=True) - offset, (0, 0)))
            if (_ties(lines[:, [line - 1, line + 1]]) > 0.5).any() and _ties(own) > 0.5:
                continue  # it was drawn, as the frame of a data bar is
            if not np.ptp(own) or abs(offset) > _BROKEN_LINE * sigma:
                flags[:, line] = True
            elif evens_lines and abs(offset) > _FAINT_LINE * sigma:
                lines[seen[:, line], line] -= offset
    return outliers


def _odd_columns(plane: Floats, known: Flags) -> tuple[Ints, Floats]:
    """Return the few columns that stand apart, unblurred and throughout, and their offsets."""
    length = len(plane) // _STRIPS
    if length < _LEAST_STRIP or plane.shape[1] < _STRIPS * _LEAST_STRIP:
        return np.empty(0, int), np.empty(0)
    sums, counts = (
        a[: length * _STRIPS].reshape(_STRIPS, length, -1).sum(1) for a in (plane, known)
    )
    means = np.where(counts > length / 2, sums, np.nan) / np.maximum(counts, 1)
    near, far = (means[:, 1:-3] + means[:, 3:-1]) / 2, (means[:, :-4] + means[:, 4:]) / 2
    heights = np.nan_to_num(means[:, 2:-2] - near)
    height, lift = (np.nan_to_num(median_of_rows(each.T)) for each in (heights, near - far))
    step = np.abs(np.nan_to_num(median_of_rows((means[:, 1:-3] - means[:, 3:-1]).T)))
    is_bad = np.abs(height) > np.maximum(12 * np.median(np.abs(height)), 8 * np.abs(lift))
    is_bad &= (np.abs(height) > 2 * step) & (np.min(heights * height, axis=0) > height**2 / 4)
    # A line that is stuck among live ones is bad at any level.
    is_level = np.ptp(means, axis=0) == 0
    is_stuck = is_level[2:-2] & ~is_level[1:-3] & ~is_level[3:-1]
    is_bad |= is_stuck
    is_bad &= is_bad.sum() <= FEW_LINES + len(is_bad) // 200
    lines = np.flatnonzero(is_bad) + 2
    left, own, right = (
        np.where(known[:, at], plane[:, at], np.nan) for at in (lines - 1, lines, lines + 1)
    )
    # A row of spots has that offset in the mean, but not in most of its pixels.
    offsets = median_of_rows((own - (left + right) / 2).T)
    is_even = (offsets * height[is_bad] > 0.6 * height[is_bad] ** 2) | is_stuck[is_bad]
    return lines[is_even], height[is_bad][is_even]


def _ties(lines: Floats) -> Floats:
    """Return the share of steps down each column that are 0."""
    return np.asarray(np.mean(lines[1:] == lines[:-1], axis=0))
