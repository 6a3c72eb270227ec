"""Bright spots: round peaks that stand out of their surroundings by more than noise can."""

import math
from functools import partial

import numpy as np
import scipy
from skimage.feature import peak_local_max
from skimage.segmentation import watershed

from ...support.arrays import Flags, Floats, Ints
from .pictures import Picture, smoothed

HALF_WIDTHS = 2 * math.sqrt(2 * math.log(2))  # Theory: a Gaussian's full width at half height.
# Choices, in pixels: the deviations from which the search for the spots' own starts, and its ends.
_STARTS, _NARROWEST, _WIDEST, _REFINEMENTS = (1.2, 2.4, 4.8), 0.8, 8.0, 3
# Choices, in deviations: peaks are found with less smoothing than is best against noise, which
# keeps close ones apart; their surroundings lie on a ring, and they end before it.
_SHARPER, _RING, _REACH = 0.6, 4.0, 2.5
_RING_POINTS = 16
_PREFERENCE = 6  # Choice: a start that finds a tenth fewer spots counts half as much.
_FALSE_SHARE = 0.005  # Choice: of the spots. About as many empty fields show one.
# Choice: denoising keeps this much of a faint spot's height, and less of the noise's peaks.
_KEPT = 0.5
_ROUNDNESS = 0.2  # Choice: a peak that curves less in one direction than this lies on a ridge.


def spot_widths(picture: Picture, diameter: float | None, threshold: float | None) -> Floats:
    """Return the deviations of a typical spot along Z, Y and X, in voxels."""
    room = max(min(picture.restored.shape[1:]) / (3 * _RING), _STARTS[0])
    starts = [s for s in _STARTS if s <= room] if diameter is None else [diameter / HALF_WIDTHS]
    # Optics stretch a spot along Z.
    tried = [
        np.maximum(width * np.array([2, 1, 1]) / picture.steps, _NARROWEST) for width in starts
    ]
    # Taking only the one that finds most would let noise choose between two sizes.
    found = np.array([len(_peaks(picture, each, threshold)[0]) for each in tried])
    weights = (found / found.max()) ** _PREFERENCE if found.any() else np.eye(len(found))[0]
    widths = np.exp(np.average(np.log(tried), axis=0, weights=weights))
    for _ in range(_REFINEMENTS):
        labels = find_spots(picture, widths, threshold)
        if not labels.any():
            break
        # Theory: a ball's variance along each axis is its squared radius over ndim + 2.
        at = np.nonzero(labels)
        mean = partial(scipy.ndimage.mean, labels=labels[at] - 1, index=range(labels.max()))
        spreads = [mean(axis**2) - mean(axis) ** 2 for axis in at]
        z, y, x = np.median(spreads, axis=1).clip(0) * (picture.ndim + 2) * 4 / HALF_WIDTHS**2
        across = math.sqrt((y + x) / 2) if diameter is None else widths[1]
        own = np.clip([math.sqrt(z), across, across], _NARROWEST, _WIDEST)
        widths = own if diameter is None else np.r_[own[0], widths[1:]]
    return np.asarray(widths)


def find_spots(picture: Picture, widths: Floats, threshold: float | None) -> Ints:
    """Outline spots at half of their height. ``threshold`` is the least height."""
    peaks, levels = _peaks(picture, widths, threshold)
    markers, values = np.zeros(picture.restored.shape, np.int32), picture.restored
    if not len(peaks):
        return markers
    markers[*peaks.T] = np.arange(len(peaks)) + 1
    distance, nearest = scipy.ndimage.distance_transform_edt(
        markers == 0, 1 / widths, return_indices=True
    )
    half = np.r_[np.inf, (values[*peaks.T] + levels) / 2][markers[*nearest]]
    inside = (markers > 0) | ((values > half) & (distance < _REACH))
    return np.asarray(watershed(-values, markers, mask=inside))


def _peaks(picture: Picture, widths: Floats, threshold: float | None) -> tuple[Ints, Floats]:
    """Return the places of the spots, and the level around each."""
    sharp, matched = (smoothed(picture.restored, share * widths) for share in (_SHARPER, 1))
    peaks = peak_local_max(sharp, exclude_border=False)
    peaks = peaks[_is_round(matched, peaks)]
    peaks = peaks[np.lexsort(peaks.T[::-1])]
    at, turns = tuple(peaks.T), np.linspace(0, 2 * np.pi, _RING_POINTS, endpoint=False)
    ring = _RING * widths[1] * np.array([0 * turns, np.sin(turns), np.cos(turns)])

    def around(block: Floats, scale: float = 1.0) -> Floats:
        points = peaks.T[:, :, None] + scale * ring[:, None]
        values = scipy.ndimage.map_coordinates(block, points, order=1, mode="mirror")
        return np.asarray(np.median(values, axis=1))

    levels = around(sharp)
    # A spot has ended at its ring. The top of a wide dome falls as far again out to this one.
    kept = levels - around(sharp, math.sqrt(2)) < (sharp[at] - levels) / 2
    if threshold is None:
        under, recorded = around(matched), smoothed(picture.recorded, widths)
        height = np.minimum(recorded[at] - under, (matched[at] - under) / _KEPT) * kept
        kept &= _significant(height, around(picture.sigma_after(widths)), picture, widths)
    else:
        kept &= picture.restored[at] - levels > threshold
    return peaks[kept], levels[kept]


def _significant(height: Floats, sigma: Floats, picture: Picture, widths: Floats) -> Flags:
    """Keep as many peaks as leave the false ones rare among them (Benjamini and Hochberg)."""
    widths, residual = widths[-picture.ndim :], picture.recorded - picture.restored
    # Theory (Cornish and Fisher): photons pile up more often than normal noise does. Their third
    # moment over their second is the gain, of which smoothing leaves this part.
    gain = max(np.mean(residual**3) / (np.mean(residual**2) or 1), 0)
    skew = gain / np.prod(math.sqrt(3 * np.pi) * widths) / 6
    chances, kept = max(residual.size / np.prod(widths), len(height)), height > 0
    while count := kept.sum():
        z = -scipy.special.ndtri(_FALSE_SHARE * count / chances)
        kept = kept & (height > z * sigma + (z**2 - 1) * skew)
        if kept.sum() == count:
            break
    return kept


def _is_round(values: Floats, peaks: Ints) -> Flags:
    """Compare the two curvatures within a slice."""
    padded, (z, y, x) = np.pad(values, ((0, 0), (1, 1), (1, 1)), "reflect"), peaks.T

    def at(down: int, across: int) -> Floats:
        return np.asarray(padded[z, y + 1 + down, x + 1 + across])

    yy, xx = 2 * at(0, 0) - at(1, 0) - at(-1, 0), 2 * at(0, 0) - at(0, 1) - at(0, -1)
    xy = (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / 4
    mean, apart = (yy + xx) / 2, np.hypot((yy - xx) / 2, xy)
    return np.asarray(mean - apart > _ROUNDNESS * (mean + apart))
