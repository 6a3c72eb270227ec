"""Noise from pairs of pixels, for images too small or too dark for local spectra."""

import math

import numpy as np

from ...arrays import Floats
from .model import NoiseModel

BEND = np.array([[1, -2, 1]]) / math.sqrt(6)
_LEAST_EVENTS, _ENOUGH = 10, 20_000
# The share of a count's neighbours that are empty, at a mean of about 0.25.
_LEAST_ISOLATION = 0.78


def sigma_of_few(canvas: Floats) -> float:
    """Estimate white noise from the bends between successive pixels, along rows and columns."""
    sigmas = []
    for lines in (canvas, canvas.T):
        some = lines[:: 1 + np.isfinite(lines).sum() // _ENOUGH]
        bends = np.abs(np.diff(some[np.isfinite(some)].astype(float), 2)) * BEND[0, 0]
        if not bends.any():
            return 0.0
        # Edges are cut off at a multiple of the typical bend. Ties would make that 0 for counts.
        ordinary = bends <= 5 * np.median(bends[bends > 0])
        sigmas.append(math.sqrt(np.mean(bends[ordinary] ** 2)))
    low, high = sorted(sigmas)
    return low if high > 2 * low else math.hypot(low, high) / math.sqrt(2)


def sparse_counts(canvas: Floats) -> NoiseModel | None:
    """Return the shot noise of lone events on an empty floor, or None for any other image."""
    floor = float(np.nanmin(canvas))
    heights = canvas - floor
    if np.count_nonzero(heights == 0) < np.count_nonzero(heights > 0):
        return None
    here = heights[:-1, 1:-1]
    neighbours = (heights[:-1, 2:], heights[1:, 1:-1], heights[1:, :-2], heights[1:, 2:])
    for beside in neighbours:
        events = beside[(here > 0) & np.isfinite(beside)]
        if events.size < _LEAST_EVENTS or np.mean(events == 0) < _LEAST_ISOLATION:
            return None
    gain = np.nanmean((here - neighbours[0]) ** 2) / np.nanmean(here + neighbours[0])
    return NoiseModel(gain=float(gain), offset=floor, mean_intensity=float(np.nanmean(canvas)))
