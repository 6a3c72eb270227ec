"""Where the holes are, how deep, and a smooth fill: a thin-plate spline in tension."""

import math

import numpy as np
import scipy

from ..kernels.binning import doubled, halved
from ..kernels.conjugate import conjugate_gradients
from ..support.arrays import Flags, Floats, Region, Shape
from ..support.tiles import Tile, boxes, grown, placed, volume

_CHANCE = 1e-7  # Choice: the chance of a false square, under one in a large plane.
# Choices: below this share of missing pixels, scattered ones hardly ever join into a group of this
# size.
_SPARSE, _SCRATCH_PIXELS = 0.12, 24
# Choice: slopes at a hole's rim die away within about 1 / sqrt(tension) pixels, which bounds
# overshoot.
_TENSION = 0.2
_ITERATIONS = 20  # Choice: enough from a coarser level's start.
_PAINT_CELL = (12, 96, 96)  # Choice: about twice a halo.


def surroundings(missing: Flags, margin: int) -> Region:
    """Return the box around the missing values of a block, ``margin`` wider along Z, Y and X."""
    box = [slice(None)]
    for axis in (1, 2, 3):
        hit = np.flatnonzero(missing.any(axis=tuple({0, 1, 2, 3} - {axis})))
        box.append(slice(max(hit[0] - margin, 0), hit[-1] + 1 + margin))
    return tuple(box)


def depth(missing: Flags, z_step: float) -> Floats:
    """Return each voxel's distance, in pixels, to the nearest known one of a (Z, Y, X) volume."""
    if missing.all():
        return np.full(missing.shape, max(missing.shape), np.float32)
    if len(missing) == 1:
        return np.asarray(scipy.ndimage.distance_transform_edt(missing[0])[None], np.float32)
    return np.asarray(scipy.ndimage.distance_transform_edt(missing, (z_step, 1, 1)), np.float32)


def painted_part(missing: Flags) -> Flags:
    """Return the missing voxels of a (Z, Y, X) volume that form strokes, scratches and blobs.

    They lie in solid squares, or connected groups, too large to arise by chance.
    """
    near_known = scipy.ndimage.maximum_filter(~missing, (1, 9, 9))
    rate = float(missing[near_known].mean()) if near_known.any() else 0.0
    side = max(math.ceil(math.sqrt(math.log(_CHANCE) / math.log(max(rate, 1e-9)))), 2)
    solid = scipy.ndimage.grey_opening(missing, (1, side, side), mode="constant")
    # Squares leave out the rounded edge of a brush.
    painted: Flags = missing & scipy.ndimage.maximum_filter(solid, (1, 3, 3))
    if rate < _SPARSE:
        in_plane = np.pad(np.ones((1, 3, 3), bool), ((1, 1), (0, 0), (0, 0)))
        groups, _ = scipy.ndimage.label(missing, in_plane)
        painted |= missing & (np.bincount(groups.ravel()) >= _SCRATCH_PIXELS)[groups]
    return painted


def painted_values(known: Flags) -> Flags:
    """Return the missing values of a (samples, Z, Y, X) block that lie in its `painted_part`."""
    if known.all() or not known.any():
        return np.zeros_like(known)
    return np.asarray(~known & painted_part(~known.min(axis=0)))


def smooth_fill(values: Floats, known: Flags, z_step: float = 1.0) -> Floats:
    """Return a (samples, Z, Y, X) block with its missing values interpolated from the known ones.

    At least one value must be known. A sample with none takes the mean of the others.
    """
    filled = np.where(known, values, 0).astype(np.float32)
    if known.all():
        return filled
    box = surroundings(~known, 2)
    seen = known.any(axis=(1, 2, 3))
    for sample in np.flatnonzero(seen):
        filled[box][sample] = _fill_volume(filled[box][sample], known[box][sample], z_step)
    filled[~seen] = filled[seen].mean(axis=0)
    return filled


def _fill_volume(values: Floats, known: Flags, z_step: float) -> Floats:
    seen = np.flatnonzero(known.any(axis=(1, 2)))
    low, high = values[known].min(), values[known].max()
    # Blur is wider along Z too, so slices are coupled more than their distance alone would say.
    spline = _spline(values[seen] - low, known[seen], min(1 / z_step, 1.0), _TENSION)
    filled = np.clip(spline + low, low, high)
    if len(seen) < len(values):
        # A spline would blur a wholly missing slice, which its neighbours show in full detail.
        place = np.interp(np.arange(len(values)), seen, np.arange(len(seen)))
        below, above = filled[np.floor(place).astype(int)], filled[np.ceil(place).astype(int)]
        filled = below + (place % 1).astype(np.float32)[:, None, None] * (above - below)
    return np.where(known, values, filled)


def _spline(values: Floats, known: Flags, z_weight: float, tension: float) -> Floats:
    """Solve coarse to fine, so that a few iterations a level suffice for a hole of any width."""
    if known.all():
        return values
    shares = halved(known.astype(np.float32), range(3))
    means = halved(np.where(known, values, 0), range(3)) / np.maximum(shares, 1e-6)
    start = doubled(_spline(means, shares > 0, z_weight, 4 * tension), values.shape)
    return _relax(np.where(known, values, start), ~known, z_weight, tension)


def _relax(volume: Floats, missing: Flags, z_weight: float, tension: float) -> Floats:
    """Lower ``|laplacian|^2 + tension |gradient|^2`` over the missing values."""
    free = missing.astype(np.float32)

    def force(field: Floats) -> Floats:
        return free * _laplacian(_laplacian(field, z_weight) - tension * field, z_weight)

    return volume + conjugate_gradients(force, -force(volume), _ITERATIONS)


def _laplacian(volume: Floats, z_weight: float) -> Floats:
    total = np.zeros_like(volume)
    for axis in np.flatnonzero(np.array(volume.shape) > 1):
        lines, sums = volume.swapaxes(0, axis), total.swapaxes(0, axis)
        gradients = lines[1:] - lines[:-1]
        if axis == 0:
            gradients *= z_weight
        sums[:-1] += gradients
        sums[1:] -= gradients
    return total


def paint_boxes(missing: Flags, tile: Tile, margins: Shape) -> list[Region]:
    """Cover the missing pixels of a tile's core with the boxes that cost least to restore."""
    inside = np.zeros(missing.shape, np.uint8)
    inside[tile.inner] = missing[tile.inner]
    if not inside.any():
        return []

    def cost(cover: list[Region]) -> int:
        return sum(volume(grown(box, margins, missing.shape)) for box in cover)

    return min(scipy.ndimage.find_objects(inside), cell_boxes(inside > 0, _PAINT_CELL), key=cost)


def cell_boxes(flags: Flags, cell: Shape) -> list[Region]:
    """Cut a (Z, Y, X) volume into cells, and return the box around the flags in each."""
    parts = ((box, flags[box].astype(np.uint8)) for box in boxes(flags.shape, cell))
    return [placed(own, box) for box, part in parts for own in scipy.ndimage.find_objects(part)]
