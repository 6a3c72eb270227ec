"""Kernels for the sub-matrices that a patch's mask picks out of each component.

All components see the same mask, so sixteen of them share one pass, one in each SIMD lane.
"""

import math

import numpy as np

from ..kernels.cholesky import back_substitute_lanes, factor_lanes
from ..kernels.compiled import kernel
from ..kernels.dense import invert, multiply
from ..kernels.lanes import LANES, aligned_zeros, fma, load, padded, splat, store, total
from ..support.arrays import Flags, Floats, Ints


def in_lanes(matrices: Floats) -> Floats:
    """Lay (K, d, d) matrices out as (groups, d, d, LANES), padded with identities."""
    count, size, _ = matrices.shape
    filler = np.broadcast_to(np.eye(size), (padded(count) - count, size, size))
    groups = np.concatenate([matrices, filler]).reshape(-1, LANES, size, size)
    lanes = aligned_zeros(len(groups), size, size, LANES)
    lanes[:] = groups.transpose(0, 2, 3, 1)
    return lanes


def solve_subsets(lanes: Floats, subsets: Flags, sides: Floats) -> Floats:
    """Solve ``A[s, s] x = b[s]`` for each patch's subset ``s`` and each matrix ``A``.

    ``sides`` (patches, d, padded K) holds ``b``, and receives ``x``, with zeros outside ``s``.
    Returns ``b[s] @ x`` and ``log det A[s, s]``, as (2, patches, padded K).
    """
    largest = int(subsets.sum(axis=1).max())
    terms = np.zeros((2, len(subsets), sides.shape[2]))
    systems = aligned_zeros(largest + 4, largest | 1, LANES)  # an odd stride spreads over the cache
    _solve_subsets(lanes, subsets, sides, systems, np.empty(sides.shape[1], np.int64), terms)
    return terms


def sum_inverses(matrix: Floats, subsets: Flags, weights: Floats) -> Floats:
    """Return the weighted sum of the inverses of ``matrix[s, s]``, each back in its place."""
    sums = np.zeros(matrix.shape)
    _sum_inverses(matrix.astype(np.float32), subsets, weights, *_scratch(subsets), sums)
    return sums


def sandwich_diagonals(matrix: Floats, subsets: Flags, outer: Floats) -> Floats:
    """Return the diagonal of ``outer[s].T @ inv(matrix[s, s]) @ outer[s]`` for each subset."""
    chosen, inverse, scratch = _scratch(subsets)
    across = aligned_zeros(2, padded(len(matrix)), inverse.shape[1])
    diagonals = np.empty(subsets.shape, np.float32)
    matrix, outer = matrix.astype(np.float32), np.ascontiguousarray(outer.T, np.float32)
    _sandwich_diagonals(matrix, subsets, outer, chosen, inverse, scratch, across, diagonals)
    return diagonals


def _scratch(subsets: Flags) -> tuple[Ints, Floats, Floats]:
    width = padded(max(int(subsets.sum(axis=1).max()), 1))
    chosen = np.empty(subsets.shape[1], np.int64)
    return chosen, aligned_zeros(width, width), aligned_zeros(width, width)


@kernel
def _list_subset(subset: Flags, chosen: Ints) -> int:
    count = 0
    for index in range(len(subset)):
        chosen[count] = index
        count += subset[index]
    return count


@kernel
def _solve_subsets(
    lanes: Floats, subsets: Flags, sides: Floats, systems: Floats, chosen: Ints, terms: Floats
) -> None:
    size, width, stride = sides.shape[1], sides.shape[2], systems.shape[1] * LANES
    for group in range(len(lanes)):
        for patch in range(len(subsets)):
            count = _list_subset(subsets[patch], chosen)
            side, first = count * stride, patch * size * width + group * LANES
            for row in range(count):
                source = (group * size + chosen[row]) * size
                for column in range(row + 1):
                    entry = load(lanes, (source + chosen[column]) * LANES)
                    store(systems, row * stride + column * LANES, entry)
                store(systems, side + row * LANES, load(sides, first + chosen[row] * width))
            factor_lanes(systems, count, count + 1)
            for lane in range(LANES):
                product, squares, volume = 1.0, 0.0, 0.0
                for row in range(count):
                    squares += systems[count, row, lane] ** 2
                    product *= systems[row, row, lane]
                    if row % 16 == 15 or row == count - 1:  # few logarithms, and no overflow
                        volume -= 2 * math.log(product)
                        product = 1.0
                terms[0, patch, group * LANES + lane] = squares
                terms[1, patch, group * LANES + lane] = volume
            back_substitute_lanes(systems, count, count)
            for row in range(size):
                store(sides, first + row * width, splat(0))
            for row in range(count):
                store(sides, first + chosen[row] * width, load(systems, side + row * LANES))


@kernel
def _invert_subset(
    matrix: Floats, subset: Flags, chosen: Ints, inverse: Floats, scratch: Floats
) -> int:
    count = _list_subset(subset, chosen)
    for at in range(0, inverse.size, LANES):
        store(inverse, at, splat(0))
    for row in range(count):
        for column in range(count):
            inverse[row, column] = matrix[np.uint64(chosen[row]), np.uint64(chosen[column])]
    invert(inverse, count, scratch)
    return count


@kernel
def _sum_inverses(
    matrix: Floats,
    subsets: Flags,
    weights: Floats,
    chosen: Ints,
    inverse: Floats,
    scratch: Floats,
    sums: Floats,
) -> None:
    for patch in range(len(subsets)):
        count = _invert_subset(matrix, subsets[patch], chosen, inverse, scratch)
        weight = np.float64(weights[patch])
        for row in range(count):
            target = np.uint64(chosen[row])
            for column in range(count):
                sums[target, np.uint64(chosen[column])] += weight * inverse[row, column]


@kernel
def _sandwich_diagonals(
    matrix: Floats,
    subsets: Flags,
    outer: Floats,
    chosen: Ints,
    inverse: Floats,
    scratch: Floats,
    across: Floats,
    diagonals: Floats,
) -> None:
    picked, product = across[0], across[1]
    size, width = len(matrix), inverse.shape[1]
    for patch in range(len(subsets)):
        count = _invert_subset(matrix, subsets[patch], chosen, inverse, scratch)
        for row in range(size):
            for column in range(count):
                picked[row, column] = outer[row, np.uint64(chosen[column])]
        multiply(picked, inverse, product, size, count)
        for row in range(size):
            running = splat(0)
            for at in range(row * width, (row + 1) * width, LANES):
                running = fma(load(picked, at), load(product, at), running)
            diagonals[patch, row] = total(running)
