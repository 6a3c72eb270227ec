"""Conditional means of the missing entries of a group's patches."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints
from .cholesky import back_substitute_lanes, factor_lanes, inverse_diagonal_lanes
from .compiled import kernel
from .lanes import LANES, aligned_zeros, splat, store

# A float32 inverse can lose its definiteness by about this share of its diagonal.
_DAMPING = 1e-4


class Systems(NamedTuple):
    """Scratch space for `impute`."""

    matrices: Floats
    entries: Ints
    counts: Ints

    @classmethod
    def sized(cls, patch_size: int) -> "Systems":
        # An odd row length keeps the rows from competing for the same cache sets.
        matrices = aligned_zeros(patch_size + 4, patch_size | 1, LANES)
        return cls(
            matrices, np.zeros((LANES, patch_size + 1), np.uint64), np.zeros(LANES, np.int64)
        )


@kernel
def impute(
    precision: Floats,
    scores: Floats,
    missing: Floats,
    count: int,
    systems: Systems,
    corrections: Floats,
    variances: Floats,
    with_variances: bool,
) -> None:
    """Find the step that takes each patch's missing entries to their conditional mean.

    ``scores`` is ``(patches - mean) @ precision`` with any finite values in the missing entries,
    which are those where ``missing`` is non-zero. Each patch has its own system,
    ``precision[m, m] @ step = -score[m]``; each lane solves one. ``corrections`` receives
    the steps (zero elsewhere), and ``variances``, at missing entries, the conditional variances.
    """
    matrices, entries, counts = systems
    size = entries.shape[1] - 1
    for at in range(0, count * corrections.shape[1], LANES):
        store(corrections, at, splat(0))
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        largest = 0
        for lane in range(lanes):
            found = 0
            for entry in range(size):
                entries[lane, found] = entry
                found += missing[first + lane, entry] != 0
            counts[lane] = found
            largest = max(largest, found)
        # Smaller systems are completed with the identity.
        for row in range(largest + 1):
            at = row * matrices.shape[1] * LANES
            for column in range(min(row + 1, largest)):
                store(matrices, at + column * LANES, splat(column == row))
        for lane in range(lanes):
            for row in range(counts[lane]):
                entry = entries[lane, row]
                for column in range(row + 1):
                    matrices[row, column, lane] = precision[entry, entries[lane, column]]
                matrices[row, row, lane] *= 1 + _DAMPING
                matrices[largest, row, lane] = -scores[first + lane, entry]
        factor_lanes(matrices, largest, largest + 1)
        back_substitute_lanes(matrices, largest, largest)
        _unpack(systems, largest, lanes, corrections, first)
        if with_variances:
            inverse_diagonal_lanes(matrices, largest, largest)
            _unpack(systems, largest, lanes, variances, first)


@kernel
def _unpack(systems: Systems, row: int, lanes: int, out: Floats, first: int) -> None:
    matrices, entries, counts = systems
    for lane in range(lanes):
        for column in range(counts[lane]):
            out[first + lane, entries[lane, column]] = matrices[row, column, lane]
