"""Pixels that report the detector's faults rather than the sample."""

import numpy as np

from ...arrays import Array, Flags, Floats

# A typical step is about 2.3 sigma, so an outlier stands about 14 sigma clear of its neighbours.
_OUTLIER_STEPS = 6
# A spot as sharp as optics allow still lifts its neighbours by over a tenth of its height.
_OUTLIER_CONTRAST = 10
_SAMPLED_ROWS = 32
_MIN_STEPS = 16
_MIN_NEIGHBOURS = 5
_RING = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]).T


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
