"""Between pixels and cells of 4 x 4 of them: local means one way, smooth weights the other."""

import numpy as np

from ..support.arrays import Array, Floats
from .compiled import kernel

CELL = 4


def whole_cells(block: Array) -> Floats:
    """Mirror the last rows and columns until Y and X hold whole cells; float32, in C order."""
    margins = [(0, 0)] * (block.ndim - 2) + [(0, -n % CELL) for n in block.shape[-2:]]
    if any(after for _, after in margins):
        block = np.pad(block, margins, "symmetric")
    return np.ascontiguousarray(block, np.float32)


def cell_products(first: Floats, second: Floats) -> Floats:
    """Return the mean of ``first * second`` in each cell; both are as from `whole_cells`."""
    *leading, rows, columns = first.shape
    means = np.empty((*leading, rows // CELL, columns // CELL), np.float32)
    first, second = first.reshape(-1, columns), second.reshape(-1, columns)
    _cell_products(first, second, np.empty(columns, np.float32), means.reshape(-1, columns // CELL))
    return means


def cell_means(block: Floats) -> Floats:
    return cell_products(block, np.ones_like(block))


def weighted_sum(weights: Floats, layers: Floats) -> Floats:
    """Add up (layers, ..., Y, X), with weights that are linear between the centres of cells."""
    count, *_, rows, columns = layers.shape
    total = np.zeros(layers.shape[1:], np.float32)
    _weighted_sum(
        np.ascontiguousarray(weights, np.float32).reshape(count, -1, rows // CELL, columns // CELL),
        layers.reshape(count, -1, rows, columns),
        np.empty((rows // CELL, columns), np.float32),
        total.reshape(-1, rows, columns),
    )
    return total


@kernel
def _cell_products(first: Floats, second: Floats, sums: Floats, means: Floats) -> None:
    for cell_row in range(len(means)):
        top = CELL * cell_row
        for x in range(len(sums)):
            upper = first[top, x] * second[top, x] + first[top + 1, x] * second[top + 1, x]
            lower = first[top + 2, x] * second[top + 2, x] + first[top + 3, x] * second[top + 3, x]
            sums[x] = upper + lower
        for cell in range(means.shape[1]):
            x = CELL * cell
            means[cell_row, cell] = (sums[x] + sums[x + 1] + sums[x + 2] + sums[x + 3]) / CELL**2


@kernel
def _weighted_sum(weights: Floats, layers: Floats, wide: Floats, total: Floats) -> None:
    count, planes, cell_rows, cells = weights.shape
    near, far = np.float32(1 / 8), np.float32(3 / 8)
    for plane in range(planes):
        for layer in range(count):
            for row in range(cell_rows):
                for cell in range(cells):
                    own = weights[layer, plane, row, cell]
                    left = weights[layer, plane, row, max(cell - 1, 0)] - own
                    right = weights[layer, plane, row, min(cell + 1, cells - 1)] - own
                    x = CELL * cell
                    wide[row, x], wide[row, x + 1] = own + far * left, own + near * left
                    wide[row, x + 2], wide[row, x + 3] = own + near * right, own + far * right
            for y in range(CELL * cell_rows):
                row, place = y // CELL, y % CELL
                other = max(row - 1, 0) if place < 2 else min(row + 1, cell_rows - 1)
                share = near if 0 < place < 3 else far
                for x in range(CELL * cells):
                    weight = wide[row, x] + share * (wide[other, x] - wide[row, x])
                    total[plane, y, x] += weight * layers[layer, plane, y, x]
