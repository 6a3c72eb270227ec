"""Positive definite systems solved several at once, one in each SIMD lane.

``systems`` has shape (rows, columns, LANES). Its first ``size`` rows hold the lower triangles,
and further rows hold right-hand sides. It needs 3 spare rows after the last one in use.
"""

from ..support.arrays import Floats
from .compiled import kernel
from .lanes import LANES, fma, load, maximum, splat, sqrt, store


@kernel
def factor_lanes(systems: Floats, size: int, rows: int) -> None:
    """Replace each matrix by its Cholesky factor L, and rows ``size`` to ``rows`` by ``L^-1 b``.

    The diagonal receives the reciprocals of L's diagonal.
    """
    stride = systems.shape[1] * LANES
    for column in range(size):
        pivot_row, end = column * stride, column * LANES
        reciprocal = splat(0)
        for row in range(column, rows, 4):
            at = row * stride
            s0 = s1 = s2 = s3 = splat(0)
            for inner in range(0, end, LANES):
                shared = load(systems, pivot_row + inner)
                s0 = fma(load(systems, at + inner), shared, s0)
                s1 = fma(load(systems, at + stride + inner), shared, s1)
                s2 = fma(load(systems, at + 2 * stride + inner), shared, s2)
                s3 = fma(load(systems, at + 3 * stride + inner), shared, s3)
            at += end
            first = load(systems, at)
            if row == column:
                # A pivot that rounding has used up becomes huge, which holds its unknown at 0.
                # Were it tiny, each later column would square the error.
                lost = (first * splat(1e-6) - (first - s0)) * splat(1e12)
                reciprocal = splat(1) / sqrt(maximum(first - s0, lost))
                store(systems, at, reciprocal)
            else:
                store(systems, at, (first - s0) * reciprocal)
            if row + 1 < rows:
                store(systems, at + stride, (load(systems, at + stride) - s1) * reciprocal)
            if row + 2 < rows:
                store(systems, at + 2 * stride, (load(systems, at + 2 * stride) - s2) * reciprocal)
            if row + 3 < rows:
                store(systems, at + 3 * stride, (load(systems, at + 3 * stride) - s3) * reciprocal)


@kernel
def back_substitute_lanes(systems: Floats, size: int, row: int) -> None:
    """After `factor_lanes`, turn the right-hand side in ``row`` into the solution."""
    stride = systems.shape[1] * LANES
    side = row * stride
    for last in range(size - 1, -1, -1):
        solved = load(systems, side + last * LANES) * load(systems, last * (stride + LANES))
        store(systems, side + last * LANES, solved)
        for at in range(0, last * LANES, LANES):
            rest = load(systems, side + at) - solved * load(systems, last * stride + at)
            store(systems, side + at, rest)


@kernel
def inverse_diagonal_lanes(systems: Floats, size: int, row: int) -> None:
    """After `factor_lanes`, write the diagonal of each inverse into ``row``."""
    stride = systems.shape[1] * LANES
    side = row * stride
    for column in range(size):
        # This column of L^-1 borrows the part of the row that is still free.
        entry = load(systems, column * (stride + LANES))
        store(systems, side + column * LANES, entry)
        squares = entry * entry
        for below in range(column + 1, size):
            running = splat(0)
            for at in range(column * LANES, below * LANES, LANES):
                running -= load(systems, below * stride + at) * load(systems, side + at)
            entry = running * load(systems, below * (stride + LANES))
            store(systems, side + below * LANES, entry)
            squares = fma(entry, entry, squares)
        store(systems, side + column * LANES, squares)
