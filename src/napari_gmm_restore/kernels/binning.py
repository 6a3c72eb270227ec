"""Between an array and one of a lower resolution."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..support.arrays import Array, Floats, Region, Shape

PLANE = (-2, -1)


def cell_sums(array: Array, cell: Sequence[int]) -> Array:
    """Add up cells of the given extent along the last axes; those at the far ends may be short."""
    array = array.astype(int) if array.dtype == bool else array
    for axis, extent in enumerate(cell, array.ndim - len(cell)):
        if extent > 1:
            lines = array.swapaxes(0, axis)
            sums = lines[::extent].copy(order="K")
            for offset in range(1, extent):
                part = lines[offset::extent]
                sums[: len(part)] += part
            array = sums.swapaxes(0, axis)
    return array


def halved(array: Floats, axes: Iterable[int]) -> Floats:
    """Average neighbouring pairs along ``axes``; an odd last entry stands alone."""
    for axis in axes:
        pairs = array.shape[axis] // 2
        array = cell_sums(array, (2, *[1] * (array.ndim - axis - 1)))
        array.swapaxes(0, axis)[:pairs] /= 2
    return array


def doubled(array: Floats, shape: Shape) -> Floats:
    """Repeat the entries of a halved array to give it ``shape`` again."""
    for axis, length in enumerate(shape):
        if array.shape[axis] != length:
            array = array.take(np.arange(length) // 2, axis)
    return array


def interpolated(
    cells: Floats, cell: Shape, box: Region, corner: Sequence[int] = (0, 0, 0)
) -> Floats:
    """Return a box, linear between (..., Z, Y, X) cells. Voxel 0 lies in cell ``corner``."""
    for axis, (span, size, first) in enumerate(zip(box, cell, corner, strict=True), -3):
        places = (np.arange(span.start, span.stop) + 0.5) / size - 0.5 + first
        places = places.clip(0, cells.shape[axis] - 1)
        share = (places % 1).astype(cells.dtype).reshape(-1, *[1] * (-1 - axis))
        low, high = (cells.take(pick(places).astype(int), axis) for pick in (np.floor, np.ceil))
        cells = low + share * (high - low)
    return cells
