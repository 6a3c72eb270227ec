"""Small dense algebra on float32 matrices whose rows are padded with zeros to whole vectors.

All matrices of one call have the same row length, and a row count that is a multiple of 4.
"""

from ..support.arrays import Floats
from .compiled import kernel
from .lanes import LANES, fma, load, load_splat, padded, splat, store, take_four
from .registers import TILE_ROWS, TILE_VECTORS, eliminate, multiply_tile


@kernel
def product(
    a: Floats, transposed: bool, b: Floats, out: Floats, rows: int, inner: int, columns: int
) -> None:
    """Set ``out[:rows, :columns] = a[:rows, :inner] @ b[:inner, :columns]``, or that of ``a.T``.

    ``rows`` is rounded up to 4, and ``columns`` to whole vectors.
    """
    width, column, left = b.shape[1], 0, padded(columns) // LANES
    down, across = (1, a.shape[1]) if transposed else (a.shape[1], 1)
    while left > 0:
        # A last tile of one vector would wait on its own sums.
        vectors = TILE_VECTORS - 1 if left == TILE_VECTORS + 1 else min(left, TILE_VECTORS)
        for row in range(0, rows, TILE_ROWS):
            target = row * width + column
            multiply_tile(
                a, row * down, down, across, b, column, out, target, width, inner, vectors
            )
        column, left = column + vectors * LANES, left - vectors


@kernel
def multiply(a: Floats, b: Floats, out: Floats, rows: int, inner: int) -> None:
    """Set ``out[:rows] = a[:rows, :inner] @ b[:inner]``; ``rows`` is rounded up to 4."""
    product(a, False, b, out, rows, inner, b.shape[1])


@kernel
def combine(a: Floats, a_factor: float, b: Floats, b_factor: float, out: Floats, rows: int) -> None:
    """Set ``out[:rows] = a_factor * a[:rows] + b_factor * b[:rows]``; ``out`` may be either."""
    for at in range(0, rows * a.shape[1], LANES):
        store(out, at, fma(splat(a_factor), load(a, at), splat(b_factor) * load(b, at)))


@kernel
def scale_columns(a: Floats, factors: Floats, out: Floats, rows: int) -> None:
    """Set ``out[:rows] = a[:rows] * factors``; ``out`` may be ``a``."""
    width = a.shape[1]
    for column in range(0, width, LANES):
        factor = load(factors, column)
        for at in range(column, rows * width, width):
            store(out, at, load(a, at) * factor)


@kernel
def mean_row(patches: Floats, count: int, out: Floats) -> None:
    """Set ``out = patches[:count].mean(axis=0)``."""
    width = patches.shape[1]
    for column in range(0, width, LANES):
        running = splat(0)
        for at in range(column, count * width, width):
            running += load(patches, at)
        store(out, column, running / splat(count))


@kernel
def subtract_row(patches: Floats, count: int, row: Floats) -> None:
    """Do ``patches[:count] -= row``."""
    width = patches.shape[1]
    for column in range(0, width, LANES):
        part = load(row, column)
        for at in range(column, count * width, width):
            store(patches, at, load(patches, at) - part)


@kernel
def invert(matrix: Floats, size: int, scratch: Floats) -> None:
    """Invert the positive definite ``matrix[:size, :size]`` in place.

    Gauss-Jordan elimination, four pivots at a time, so that each pass over the matrix is a
    rank-4 update. ``scratch`` has at least ``len(matrix)`` rows. In float32 the condition number
    should stay under about 1e5.
    """
    width, columns = matrix.shape[1], padded(size)
    rows = (size + 3) // 4 * 4
    for row in range(size, rows):
        for column in range(0, columns, LANES):
            store(matrix, row * width + column, splat(0))
        matrix[row, row] = 1
    for first in range(0, rows, 4):
        # The pivot columns move to scratch, and identity columns take their place.
        for row in range(rows):
            take_four(matrix, row * width + first, scratch, row * 4)
        for pivot in range(first, first + 4):
            matrix[pivot, pivot] = 1
        _reduce_pivot_rows(matrix, first, columns, scratch)
        eliminate(matrix, width, rows, columns, first, scratch)
    for row in range(size, rows):
        matrix[row, row] = 0


@kernel
def _reduce_pivot_rows(matrix: Floats, first: int, length: int, columns: Floats) -> None:
    """Multiply four rows by the inverse of their 4 x 4 pivot block, through its LDL' factors."""
    width, at = matrix.shape[1], first * 4
    r0 = splat(1) / load_splat(columns, at)
    a10, a20 = load_splat(columns, at + 4), load_splat(columns, at + 8)
    a30 = load_splat(columns, at + 12)
    l10, l20, l30 = a10 * r0, a20 * r0, a30 * r0
    r1 = splat(1) / (load_splat(columns, at + 5) - l10 * a10)
    a21, a31 = load_splat(columns, at + 9) - l20 * a10, load_splat(columns, at + 13) - l30 * a10
    l21, l31 = a21 * r1, a31 * r1
    r2 = splat(1) / (load_splat(columns, at + 10) - l20 * a20 - l21 * a21)
    a32 = load_splat(columns, at + 14) - l30 * a20 - l31 * a21
    l32 = a32 * r2
    r3 = splat(1) / (load_splat(columns, at + 15) - l30 * a30 - l31 * a31 - l32 * a32)
    for at in range(first * width, first * width + length, LANES):
        x0 = load(matrix, at)
        x1 = load(matrix, at + width) - l10 * x0
        x2 = load(matrix, at + 2 * width) - l20 * x0 - l21 * x1
        x3 = (load(matrix, at + 3 * width) - l30 * x0 - l31 * x1 - l32 * x2) * r3
        x2 = x2 * r2 - l32 * x3
        x1 = x1 * r1 - l21 * x2 - l31 * x3
        store(matrix, at, x0 * r0 - l10 * x1 - l20 * x2 - l30 * x3)
        store(matrix, at + width, x1)
        store(matrix, at + 2 * width, x2)
        store(matrix, at + 3 * width, x3)
