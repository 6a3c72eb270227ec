"""Lay windows out on one canvas, and blank the pixels that say nothing about the noise."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ...arrays import Array, Flags, Floats
from .defects import hot_pixels

_PADDING_SIDE = 8
_MOST_PADDING_LEVELS = 16  # bounds the time that a drawing takes


def screened_canvas(windows: Sequence[Floats], known: Sequence[Flags]) -> Floats:
    """Stack the windows one under another, with NaN between them and at every unusable pixel."""
    height = sum(len(window) + 1 for window in windows)
    canvas = np.full((height, max((window.shape[1] for window in windows), default=0)), np.nan)
    top = 0
    for window, usable in zip(windows, known, strict=True):
        target = canvas[top : top + len(window), : window.shape[1]]
        np.copyto(target, window, where=usable & np.isfinite(window))
        top += len(window) + 1
    canvas = canvas[:-1]
    if canvas.size:
        canvas[hot_pixels(canvas)] = np.nan
        canvas[_blank_squares(canvas)] = np.nan
    return canvas


def is_drawn(canvas: Floats) -> bool:
    """Tell whether the image is flat areas and edges, without the lone peaks that noise has."""
    steps_x, steps_y = np.sign(np.diff(canvas[1:-1])), np.sign(np.diff(canvas[:, 1:-1], axis=0))
    bends = np.abs(np.diff(steps_x) + np.diff(steps_y, axis=0))
    seen = np.isfinite(bends)
    changes = np.count_nonzero(seen & ((steps_x[:, 1:] != 0) | (steps_y[1:] != 0)))
    mostly_tied = changes < 0.6 * np.count_nonzero(seen)
    return bool(mostly_tied and np.count_nonzero(bends == 4) <= 0.01 * changes)


def padding(plane: Floats) -> Flags:
    """Flag large connected areas of one value, also where they are only a strip along a border."""
    flags, extra = np.zeros(plane.shape, bool), _PADDING_SIDE - 1
    squares = _blank_squares(np.pad(plane, [(extra, extra), (0, 0)], "edge"))[extra:-extra]
    squares |= _blank_squares(np.pad(plane, [(0, 0), (extra, extra)], "edge"))[:, extra:-extra]
    for level in np.unique(plane[squares & np.isfinite(plane)])[:_MOST_PADDING_LEVELS]:
        areas, _ = ndimage.label(plane == level)
        large = np.bincount(areas.ravel()) >= _PADDING_SIDE**2
        seeded = np.bincount(areas[squares], minlength=len(large)) > 0
        flags |= (areas > 0) & (large & seeded)[areas]
    return flags


def _blank_squares(canvas: Floats) -> Flags:
    """Flag squares of one value, unless the rest of the image makes them likely by chance."""
    nothing = np.zeros(canvas.shape, dtype=bool)
    side = _PADDING_SIDE
    if min(canvas.shape) < side:
        return nothing
    # A missing pixel does not interrupt a blank area.
    highest, lowest = (_over_squares(extreme, canvas) for extreme in (np.fmax, np.fmin))
    blank = highest == lowest
    if not blank.any():
        return nothing
    covered = _over_squares(np.logical_or, np.pad(blank, side - 1))
    levels, counts = np.unique(highest[blank], return_counts=True)
    near = _over_squares(np.logical_or, np.pad(covered, (side // 2, side // 2 - 1)))
    rim = canvas[near & ~covered & np.isfinite(canvas)]
    # Low counts and coarse steps leave blank squares by chance, and then mostly tie around them.
    by_chance = np.count_nonzero(rim == levels[counts.argmax()]) > rim.size / 2
    return nothing if by_chance else covered


def _over_squares(combine: np.ufunc, values: Array) -> Array:
    """Reduce every square of the padding's side, by doubling."""
    for reach in (1, 2, 4):
        values = combine(values[reach:], values[:-reach])
        values = combine(values[:, reach:], values[:, :-reach])
    return values
