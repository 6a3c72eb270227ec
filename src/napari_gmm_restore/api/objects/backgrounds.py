"""The background under each object: from a ring around it, or from a marked region."""

from typing import Any

import numpy as np
import scipy

from ...support.arrays import AnyArray, Flags, Floats, Ints, computable
from .means import Background, Recorded, Regions

# Choices, in pixels from the outline: a ring starts beyond the blur, and is wider than a spot.
_GAP, _REACH = 3, 8
_FEWEST = 16  # A choice: fewer pixels are a chance corner, not a ring.
# Choices: the parts of a ring whose levels are compared, and how seldom noise may pass for more.
_SECTORS, _CHANCE = 8, 0.05
# Theory: a smooth random background strays from a ring's plane twice as much, in variance, at the
# centre as along the ring.
_UNDER = 2


def checked_background(background: Any, labels: AnyArray) -> int | str | None:
    """Return None, "ring", or a label that occurs."""
    if background is None or (isinstance(background, str) and background == "ring"):
        return background
    if isinstance(background, bool) or not isinstance(background, int | np.integer):
        shown = "an array" if np.ndim(background) else repr(background)
        raise (ValueError if isinstance(background, str) else TypeError)(
            f'background must be "ring" or the label of a background region, not {shown}.'
        )
    if not (computable(labels) == background).any():
        raise ValueError(f"No pixel has the label {background}, which is to be the background.")
    return int(background)


def in_region(block: Recorded, objects: Regions, marked: Flags) -> Background:
    """Give all objects the mean of the marked pixels, or NaN if none is known."""
    region = Regions((marked & block.known).astype(np.int32), 1)
    weights = block.averaging(region)
    level = region.total(weights * block.values) if weights.any() else np.array([np.nan])
    variance = block.variance_of_sums(region, weights)
    return Background(level.repeat(objects.count), variance.repeat(objects.count), 0.0)


def in_rings(block: Recorded, objects: Regions) -> Background:
    """Fit a plane to each ring, and take its level at the object's centre.

    That is the ring's mean, unless a neighbour or the border cuts it on a sloping background.
    """
    rings = Regions(_rings(objects.numbers) * block.known, objects.count)
    at, centres = np.nonzero(rings.numbers), objects.centres
    ring, weights, level = rings.numbers[at] - 1, np.zeros(block.values.shape), block.values[at]
    offsets = np.transpose(at) - centres[ring]

    def total(terms: Floats) -> Floats:
        sums = np.zeros((objects.count, *terms.shape[1:]))
        np.add.at(sums, ring, terms)
        return sums

    count = np.bincount(ring, minlength=objects.count)
    middle = total(offsets) / count.clip(1)[:, None]
    apart = offsets - middle[ring]
    moments = np.stack([total(apart * apart[:, [axis]]) for axis in range(3)], axis=1)
    levers = np.einsum("nij,nj->ni", np.linalg.pinv(moments, 1e-9, hermitian=True)[ring], apart)
    weights[at] = 1 / count[ring] - np.sum(levers * middle[ring], axis=1)
    levels, slopes = total(weights[at] * level), total(levers * level[:, None])

    # Stripes and correlated noise that an object shares with its ring cancel.
    own, both = block.averaging(objects), Regions(objects.numbers + rings.numbers, objects.count)
    variance = block.variance_of_sums(both, own - weights) - block.variance_of_sums(objects, own)
    residuals, sectors = np.zeros(weights.shape), np.zeros(weights.shape, np.int64)
    residuals[at] = level - levels[ring] - np.sum(offsets * slopes[ring], axis=1)
    turn = np.arctan2(offsets[:, 1], offsets[:, 2]) / (2 * np.pi)
    sectors[at] = 1 + ring * _SECTORS + np.floor(turn * _SECTORS).astype(int) % _SECTORS
    uneven = _UNDER * _unevenness(block, Regions(sectors, objects.count * _SECTORS), residuals)
    return Background(np.where(count < _FEWEST, np.nan, levels), variance + uneven, uneven)


def _rings(numbers: Ints) -> Ints:
    """Give the pixels around the objects of each slice to the nearest one."""
    rings, near = np.zeros_like(numbers), np.zeros(numbers.shape, bool)
    for z in np.flatnonzero(numbers.any(axis=(1, 2))):
        distance, nearest = scipy.ndimage.distance_transform_edt(
            numbers[z] == 0, return_indices=True
        )
        rings[z], near[z] = numbers[z][tuple(nearest)] * (distance <= _REACH), distance <= _GAP
    return np.asarray(rings * ~scipy.ndimage.maximum_filter1d(near, 2 * _GAP + 1, axis=0))


def _unevenness(block: Recorded, sectors: Regions, residuals: Floats) -> Floats:
    """Return the variance between the sectors of each ring, where it is more than their noise."""
    weights = block.averaging(sectors)
    means = sectors.total(weights * residuals).reshape(-1, _SECTORS)
    noise = block.variance_of_sums(sectors, weights).reshape(-1, _SECTORS)
    precision = (sectors.total(weights).reshape(noise.shape) > 0) / noise.clip(1e-200)
    used = np.count_nonzero(precision, axis=1)
    freedom, misfit = (used - 3).clip(1), np.sum(precision * means**2, axis=1)
    typical = used / precision.sum(axis=1).clip(1e-200)
    return np.asarray(
        (misfit / freedom - 1) * typical * (misfit > scipy.special.chdtri(freedom, _CHANCE))
    )
