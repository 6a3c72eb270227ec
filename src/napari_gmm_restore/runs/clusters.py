"""What is made of a run's clusters: a legend, and separate objects."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ..support.arrays import Flags, Floats, Ints

_PATCH_SIDE = 15


@dataclass(frozen=True, eq=False)
class ClusterEntry:
    """A line of the legend: a cluster's share of the pixels, and a patch that is typical of it."""

    label: int
    share: float
    patch: Floats


def legend_entries(pixels: Floats, labels: Ints) -> list[ClusterEntry]:
    """Typical is: among the patches that a cluster fills best, the nearest to its median."""
    side = min(_PATCH_SIDE, *labels.shape)
    step = max(1, math.isqrt(labels.size // 4096))
    patches, owners = (
        np.lib.stride_tricks.sliding_window_view(array, (side, side))[::step, ::step].reshape(
            -1, side * side
        )
        for array in (pixels, labels)
    )
    moments = np.stack([patches.mean(axis=1), patches.std(axis=1)], axis=1)
    entries = []
    for label, count in zip(*np.unique(labels[labels > 0], return_counts=True), strict=True):
        filled = (owners == label).mean(axis=1)
        centred = owners[:, side * side // 2] == label
        among = np.flatnonzero(centred) if centred.any() else np.array([filled.argmax()])
        among = among[filled[among] >= np.median(filled[among])]
        distance = abs(moments[among] - np.median(moments[among], axis=0)).sum(axis=1)
        patch = patches[among[distance.argmin()]].reshape(side, side)
        entries.append(ClusterEntry(int(label), count / labels.size, patch))
    return entries


def separate_parts(inside: Flags, axes: str) -> Ints:
    """Number the connected parts of a cluster, within each plane or volume."""
    touching = scipy.ndimage.generate_binary_structure(inside.ndim, 1)
    for axis in (axis for axis in range(inside.ndim) if axes[axis] not in "ZYX"):
        np.moveaxis(touching, axis, 0)[[0, 2]] = False
    return np.asarray(scipy.ndimage.label(inside, touching)[0])
