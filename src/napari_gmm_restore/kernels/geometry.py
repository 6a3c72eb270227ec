"""Where patches lie in a block of shape (samples, Z, Y, X)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.arrays import Array, Ints, Shape


@dataclass(frozen=True)
class PatchGrid:
    """Patches of extent ``patch`` (Z, Y, X), through all samples of a block of shape ``block``.

    A patch is named by its *corner*, the flat index of its first voxel, and holds the values at
    ``corner + offsets``. That one description serves planes, volumes and RGB.
    """

    block: Shape
    patch: Shape

    @classmethod
    def fitting(cls, block: Shape, size: int, z_step: float = 1.0) -> PatchGrid:
        """Choose a patch with about as many values as a grey ``size`` x ``size`` one.

        ``z_step`` is the distance between slices in pixels. Patches shrink to fit small blocks.
        """
        samples, slices, rows, columns = block
        values = size**2 * (1.5 if samples > 1 else 1) / samples
        depth = 1
        if slices > 1:
            depth = min(max(round((values / z_step**2) ** (1 / 3)), 2), slices, size)
        side = max(round((values / depth) ** 0.5), 2)
        return cls(block, (depth, min(side, (rows + 1) // 2), min(side, (columns + 1) // 2)))

    @property
    def size(self) -> int:
        """The number of values in a patch."""
        return self.block[0] * math.prod(self.patch)

    @property
    def positions(self) -> Shape:
        """How many places a patch can take along Z, Y and X."""
        return tuple(n - p + 1 for n, p in zip(self.block[1:], self.patch, strict=True))

    @cached_property
    def offsets(self) -> Ints:
        """Flat offsets of a patch's values from its corner, in C order."""
        indices = np.indices((self.block[0], *self.patch)).reshape(4, -1)
        return np.asarray(np.ravel_multi_index(tuple(indices), self.block), dtype=np.int64)

    @cached_property
    def alternate_offsets(self) -> Ints:
        """Half of the offsets, like the squares of one colour on a chessboard."""
        sums = np.indices((self.block[0], *self.patch)).sum(axis=0).ravel()
        return np.asarray(self.offsets[sums % 2 == 0])

    def starts(self, step: int = 1, shift: int = 0) -> list[Ints]:
        """Coordinates of every ``step``-th patch along Z, Y and X; they cover every voxel."""
        strides = [min(step, extent) for extent in self.patch]
        return [
            np.unique(np.append(np.arange(shift % stride, count, stride), (0, count - 1)))
            for count, stride in zip(self.positions, strides, strict=True)
        ]

    def corners(self, step: int = 1) -> Ints:
        """Corners of every ``step``-th patch, in C order."""
        z, y, x = np.ix_(*self.starts(step))
        return np.asarray((z * self.block[2] + y) * self.block[3] + x, dtype=np.int64).ravel()

    def gather(self, values: Array, corners: Ints) -> Array:
        """Copy patches out of a block, one a row."""
        return np.asarray(values.reshape(-1)[corners[..., None] + self.offsets])
