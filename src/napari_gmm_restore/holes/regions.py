"""Where the holes are, and how deep."""

import numpy as np
from scipy import ndimage

from ..arrays import Flags, Floats, Region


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
        return np.asarray(ndimage.distance_transform_edt(missing[0])[None], np.float32)
    return np.asarray(ndimage.distance_transform_edt(missing, (z_step, 1, 1)), np.float32)
