"""Eigenvalues and eigenvectors of many small matrices, one in each lane.

The columns of a Cholesky factor are rotated in pairs until all are orthogonal (Veselic and Hari
1989). Even in float32 that resolves small eigenvalues beside very large ones.
"""

import numpy as np

from ..support.arrays import Floats
from .compiled import kernel
from .lanes import (
    LANES,
    aligned_zeros,
    bits_below,
    fma,
    is_below,
    load,
    maximum,
    padded,
    splat,
    sqrt,
    store,
)
from .registers import lane_products

# A sweep squares the cosines between columns, so the last one is that which starts under this.
_LAST_COSINE, _MOST_SWEEPS = 5e-3, 30
_LARGEST = 64  # Larger matrices leave the cache, and LAPACK is faster.
_SHIFT = 1e-10  # of the trace: it makes a singular matrix definite, and is taken off again


def eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """Return eigenvalues, in any order, and eigenvectors as columns, both in float32.

    The (count, size, size) ``matrices`` are positive semidefinite to the precision of float64.
    """
    count, size = matrices.shape[:2]
    if size > _LARGEST:
        values, vectors = np.linalg.eigh(matrices)
        return np.maximum(values, 0).astype(np.float32), vectors.astype(np.float32)
    traces = np.einsum("nii->n", matrices) + 1e-30
    columns = np.empty((padded(count), size, size), np.float32)
    shifted = matrices * (1 / traces[:, None, None])
    np.einsum("nii->ni", shifted)[:] += _SHIFT
    columns[:count], columns[count:] = np.linalg.cholesky(shifted).swapaxes(1, 2), np.eye(size)
    lanes = aligned_zeros(len(columns) // LANES, size, size, LANES)
    lanes[:] = np.moveaxis(columns.reshape(-1, LANES, size, size), 1, 3)
    squares = aligned_zeros(size * LANES)
    for group in lanes:
        _orthogonalise(group, squares)
    vectors = lanes.transpose(0, 3, 2, 1).reshape(-1, size, size)[:count]
    values = np.einsum("nij,nij->nj", vectors, vectors)
    vectors /= np.sqrt(values)[:, None]
    return (np.maximum(values - _SHIFT, 0) * traces[:, None]).astype(np.float32), vectors


@kernel
def _orthogonalise(columns: Floats, squares: Floats) -> None:
    size, length, one = len(columns), columns.shape[1] * LANES, splat(1)
    for _ in range(_MOST_SWEEPS):
        for column in range(size):
            at = column * length
            store(squares, column * LANES, lane_products(columns, at, at, length))
        unsettled = 0
        for first in range(size):
            for second in range(first + 1, size):
                a, b = load(squares, first * LANES), load(squares, second * LANES)
                shared = lane_products(columns, first * length, second * length, length)
                unsettled |= bits_below(splat(_LAST_COSINE**2) * a * b, shared * shared)
                if not bits_below(splat(1e-13) * a * b, shared * shared):
                    continue
                gap, swapped = (b - a) * splat(0.5), is_below(a, b)
                kept = one - swapped
                root = sqrt(maximum(fma(gap, gap, shared * shared), splat(1e-36)))
                tangent = shared / fma(swapped - kept, root, gap)
                cosine = one / sqrt(fma(tangent, tangent, one))
                sine, apart = cosine * tangent, (second - first) * length
                # The longer column comes first, which saves a sweep or two (de Rijk 1989).
                cosine, sine = kept * cosine + swapped * sine, kept * sine - swapped * cosine
                for at in range(first * length, (first + 1) * length, LANES):
                    x, y = load(columns, at), load(columns, at + apart)
                    store(columns, at, cosine * x - sine * y)
                    store(columns, at + apart, fma(sine, x, cosine * y))
                a, b = a - tangent * shared, fma(tangent, shared, b)
                store(squares, first * LANES, kept * a + swapped * b)
                store(squares, second * LANES, kept * b + swapped * a)
        if not unsettled:
            return
