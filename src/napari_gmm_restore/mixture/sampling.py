"""Patches of a block as a mixture sees them: float32 rows, less their own mean."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..kernels.aggregation import Rows, gather
from ..kernels.geometry import PatchGrid
from ..support.arrays import Array, Flags, Floats, Ints, Region

MOST_VALUES = 2**24  # Choice: in one sample of patches: 64 MB.
_OVERLAP = 4  # Choice: patch positions that a sub-image takes from each neighbour.


def take(grid: PatchGrid, values: Array, corners: Ints) -> Floats:
    """Copy patches out of a block, one a row."""
    patches = np.empty((len(corners), grid.size), np.float32)
    gather(np.ascontiguousarray(values, np.float32), Rows.of(grid), corners, patches)
    return patches


def remove_means(patches: Floats, samples: int) -> Floats:
    """Subtract the mean of each colour sample of each patch in place; return the means."""
    by_sample = patches.reshape(len(patches), samples, patches.shape[1] // samples)
    means: Floats = by_sample.mean(axis=2)
    by_sample -= means[:, :, None]
    return means


def mean_projector(size: int, samples: int) -> Floats:
    """Return the matrix that replaces each colour sample of a patch by its mean."""
    each = size // samples
    return np.kron(np.eye(samples), np.full((each, each), 1 / each))


def label_pixels(grid: PatchGrid, components: Ints) -> Array:
    """Give each voxel the component, from 1, of the patch centred on it or nearest to that."""
    margins = [((extent - 1) // 2, extent // 2) for extent in grid.patch]
    return np.pad(components.reshape(grid.positions).astype(np.uint16) + 1, margins, "edge")


def commonest_nearby(labels: Array) -> Array:
    """Return each pixel's most frequent label within two pixels; ties go to the lowest."""
    winners, most = labels.copy(), np.zeros(labels.shape, np.uint8)
    for label in np.unique(labels):
        votes = (labels == label).view(np.uint8)
        for axis in (1, 2):
            votes = scipy.ndimage.correlate1d(votes, np.ones(5), axis)
        winners[votes > most] = label
        np.maximum(most, votes, out=most)
    return winners


@dataclass(frozen=True, eq=False)
class PatchSupply:
    """A block to take patches from."""

    grid: PatchGrid
    values: Floats
    known: Flags

    def take(self, corners: Ints) -> tuple[Floats, Flags]:
        """Return patches and which of their values are known."""
        patches = take(self.grid, self.values, corners)
        if self.known.all():
            return patches, np.ones(patches.shape, bool)
        return patches, self.grid.gather(self.known, corners)


def draw(
    sources: Sequence[PatchSupply], most: int, rng: np.random.Generator
) -> tuple[Floats, Flags]:
    """Return about ``most`` patches at most, shuffled, leaving out wholly missing ones."""
    most = min(most, MOST_VALUES // sources[0].grid.size)
    corners = [source.grid.corners() for source in sources]
    share = min(most / sum(map(len, corners)), 1)
    parts = [
        source.take(np.sort(rng.permutation(every)[: int(np.ceil(share * len(every)))]))
        for source, every in zip(sources, corners, strict=True)
    ]
    patches, known = (np.concatenate(part) for part in zip(*parts, strict=True))
    order = rng.permutation(len(patches))
    informative = order[np.count_nonzero(known, axis=1)[order] > 0]
    order = informative if len(informative) else order
    return patches[order], known[order]


def sub_images(grid: PatchGrid, side: int) -> list[Region]:
    """Cut the patch positions into overlapping regions about ``side`` wide; 0 gives one region."""
    spans = [[slice(0, grid.positions[0])]]
    for count in grid.positions[1:]:
        parts = max(round(count / side), 1) if side else 1
        edges = itertools.pairwise(count * part // parts for part in range(parts + 1))
        spans.append([slice(max(a - _OVERLAP, 0), min(b + _OVERLAP, count)) for a, b in edges])
    return list(itertools.product(*spans))
