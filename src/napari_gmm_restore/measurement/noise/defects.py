"""Pixels that say nothing of the specimen or its noise: hot, dead, clipped and blank ones."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from ...support.arrays import AnyArray, Array, Flags, Floats, Ints, Shape
from ...support.progress import Progress

# Choice: a typical step is about 2.3 sigma, so an outlier stands about 14 sigma clear of its
# neighbours.
_OUTLIER_STEPS = 6
# Choice: a spot as sharp as optics allow still lifts its neighbours by over a tenth of its height.
_OUTLIER_CONTRAST = 10
# Choices: what it takes to find a typical step, and to know a pixel's surroundings.
_SAMPLED_ROWS, _MIN_STEPS, _MIN_NEIGHBOURS = 32, 16, 5
_RING = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]).T
_PADDING_SIDE = 8  # Choice: noise leaves no square of this side blank.
_MOST_PADDING_LEVELS = 16  # Choice: bounds the time that a drawing takes.


def hot_pixels(plane: Array) -> Flags:
    """Flag single pixels far brighter than both noise and optics could make them."""
    values = _as_floats(plane)
    flags = np.zeros(values.shape, dtype=bool)
    least = _OUTLIER_STEPS * _typical_step(values)
    if min(values.shape) < 2 or least == 0:
        return flags
    with np.errstate(invalid="ignore", over="ignore"):
        # Negated, so that a pixel below a missing one stays a candidate.
        flags[1:] = ~(values[1:] - values[:-1] <= least)
        flags[0] = ~(values[0] - values[1] <= least)
        flags &= np.isfinite(values)
        rows, columns = np.divmod(np.flatnonzero(flags), values.shape[1])
        around = values[
            _mirrored(rows + _RING[0, :, None], values.shape[0]),
            _mirrored(columns + _RING[1, :, None], values.shape[1]),
        ]
        highest, lowest = np.fmax.reduce(around), np.fmin.reduce(around)
        excess = values[rows, columns] - highest
        extreme = excess > np.maximum(least, _OUTLIER_CONTRAST * (highest - lowest))
        flags[rows, columns] = extreme & (np.isfinite(around).sum(axis=0) >= _MIN_NEIGHBOURS)
    return flags


def dead_pixels(plane: Array) -> Flags:
    """Flag pixels far darker than their neighbours, or stuck at a floor far below the rest."""
    values = _as_floats(plane)
    flags = hot_pixels(-values)
    finite = values[np.isfinite(values)]
    if finite.size:
        floor = finite.min()
        rest = finite[finite > floor]
        if rest.size and np.quantile(rest, 0.01) - floor > 2 * _typical_step(values) > 0:
            stuck = values == floor
            # A lone minimum is merely the darkest pixel, unless it reads nothing at all.
            if floor == 0 or np.count_nonzero(stuck) >= _MIN_STEPS:
                flags |= stuck
    return flags


def saturated_pixels(plane: Array) -> Flags:
    """Flag pixels at the top of their integer type, or piled up at the plane's maximum."""
    plane = np.asarray(plane)
    finite = plane[np.isfinite(plane)]
    limit = np.iinfo(plane.dtype).max if plane.dtype.kind in "iu" else np.nan
    return np.isin(plane, [limit, clipping_level(finite) if finite.size else np.nan])


def clipping_level(values: Array) -> float:
    """Return the ceiling at which values pile up, or NaN."""
    below = values[values < (top := values.max())]
    # Without clipping, the brightest value is rarer than the next.
    piled = below.size and values.size - below.size > 2 * np.sum(below == below.max()) + 4
    return float(top) if piled else np.nan


def _as_floats(plane: Array) -> Floats:
    plane = np.asarray(plane)
    return plane.astype(np.result_type(plane.dtype, np.float32), copy=False)


def _typical_step(values: Floats) -> float:
    """Return a large but ordinary difference between neighbours, or 0 if hardly any differ."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.abs(np.diff(values[:: max(1, len(values) // _SAMPLED_ROWS)]))
    # Leaving out ties makes one count the step of sparse counts, and ignores padding.
    steps = steps[(steps > 0) & (steps < np.inf)]
    if steps.size < _MIN_STEPS:
        return 0.0
    rank = int(0.9 * steps.size)
    return float(np.partition(steps, rank)[rank])


def _mirrored(indices: Array, length: int) -> Array:
    inside: Array = length - 1 - np.abs(length - 1 - np.abs(indices))
    return inside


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


def turns(plane: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the signs of the steps along X and Y, and their change, which is 4 at a lone peak."""
    steps_x, steps_y = np.sign(np.diff(plane[1:-1])), np.sign(np.diff(plane[:, 1:-1], axis=0))
    return steps_x, steps_y, np.abs(np.diff(steps_x) + np.diff(steps_y, axis=0))


def is_drawn(canvas: Floats) -> bool:
    """Tell whether the image is flat areas and edges, without the lone peaks that noise has."""
    steps_x, steps_y, bends = turns(canvas)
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
        areas, _ = scipy.ndimage.label(plane == level)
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


DEFECTS: dict[str, Callable[..., Flags]] = {
    "saturated": saturated_pixels,
    "dead": dead_pixels,
    "hot": hot_pixels,
}


def find_defects(
    data: AnyArray, axes: str, kind: str, mask_shape: Shape, progress: Progress
) -> Sequence[Ints]:
    """Return the indices of defective pixels in a mask that has the last of ``axes``.

    ``data`` may have a further RGB axis; a pixel is defective if one of its colours is.
    """
    plane_axes = sorted((axes.index("Y"), axes.index("X")))
    others = [1 if axis in plane_axes else length for axis, length in enumerate(data.shape)]
    found = []
    for done, index in enumerate(np.ndindex(*others)):
        progress(done / math.prod(others))
        plane = data[tuple(slice(None) if a in plane_axes else i for a, i in enumerate(index))]
        pixels = np.argwhere(DEFECTS[kind](np.asarray(plane)))
        points = np.tile(index, (len(pixels), 1))
        points[:, plane_axes] = pixels
        found.append(points[:, len(axes) - len(mask_shape) : len(axes)] % mask_shape)
    return tuple(np.unique(np.concatenate(found), axis=0).T)
