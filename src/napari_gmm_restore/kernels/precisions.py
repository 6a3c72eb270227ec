"""The mean and the precision matrix of each of many groups of rows."""

import numpy as np

from ..support.arrays import Floats, Ints
from .compiled import kernel
from .dense import invert, mean_row, subtract_row
from .lanes import (
    LANES,
    aligned_empty,
    aligned_zeros,
    copy_one,
    load,
    padded,
    splat,
    store,
    store_up_to,
)
from .registers import TILE_ROWS, TILE_VECTORS, multiply_tile


def group_gaussians(
    rows: Floats, members: Ints, counts: Ints, white_share: float, ridge: float
) -> tuple[Floats, Floats, Floats]:
    """Return means, precisions and mean variances. ``members`` lists one group after another.

    Each covariance gets ``white_share`` of its mean variance, and ``ridge``, on its diagonal.
    """
    size, width = rows.shape[1], padded(rows.shape[1])
    pool = aligned_empty(len(rows), width)
    pool[:, :size], pool[:, size:] = rows, 0
    means, levels = np.empty((len(counts), width), np.float32), np.empty(len(counts), np.float32)
    precisions = np.empty((len(counts), size, size), np.float32)
    scratch = aligned_zeros(3, max(int(counts.max()), width), width)
    members, ends = np.ascontiguousarray(members, np.int64).ravel(), np.cumsum(counts, dtype="i8")
    _fit(pool, members, ends, white_share, ridge, scratch, means, precisions, levels)
    return means[:, :size], precisions, levels


@kernel
def _fit(
    pool: Floats,
    members: Ints,
    ends: Ints,
    white_share: float,
    ridge: float,
    scratch: Floats,
    means: Floats,
    precisions: Floats,
    levels: Floats,
) -> None:
    rows, matrix, size, width, first = scratch[0], scratch[1], len(precisions[0]), len(pool[0]), 0
    for group in range(len(ends)):
        count = ends[group] - first
        for member in range(count):  # whole rows, since they come from beyond the cache
            start = members[first + member] * width
            for column in range(0, width, LANES):
                store(rows, member * width + column, load(pool, start + column))
        mean_row(rows, count, means[group])
        subtract_row(rows, count, means[group])
        # The product is symmetric, so only the tiles that reach above the diagonal are multiplied.
        for end in range(width, 0, -TILE_VECTORS * LANES):
            column = max(end - TILE_VECTORS * LANES, 0)
            for row in range(0, min(end, size), TILE_ROWS):
                at, vectors = row * width + column, (end - column) // LANES
                multiply_tile(rows, row, 1, width, rows, column, matrix, at, width, count, vectors)
        for row in range(size):
            for column in range(row):
                copy_one(matrix, column * width + row, matrix, row * width + column)
        trace = 0.0
        for entry in range(size):
            trace += matrix[entry, entry]
        for entry in range(size):
            matrix[entry, entry] += white_share * trace / size + ridge * count
        invert(matrix, size, scratch[2])
        for row in range(size):
            for column in range(0, size, LANES):
                value = load(matrix, row * width + column) * splat(count)
                store_up_to(precisions, (group * size + row) * size + column, size - column, value)
        levels[group], first = trace / size / count, ends[group]
