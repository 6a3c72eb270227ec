"""Moving patches out of a block, and averaging their estimates back into it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints, Region
from .compiled import kernel
from .geometry import PatchGrid
from .lanes import (
    LANES,
    RUN,
    add_first,
    choose_first,
    copy_run,
    load,
    load_first,
    splat,
    store,
    store_first,
)

WEIGHT, CHANGE, SQUARE, POSTERIOR = range(4)


class Rows(NamedTuple):
    """A patch of ``size`` values as runs of adjacent ones, each moved as one vector.

    A run of ``lengths`` values lies at ``starts`` from the corner, and at ``places`` in the patch.
    """

    starts: Ints
    places: Ints
    lengths: Ints
    size: int

    @staticmethod
    @lru_cache(maxsize=256)
    def of(grid: PatchGrid) -> "Rows":
        columns = np.arange(grid.size, dtype=np.int64) % grid.patch[2]
        places = np.flatnonzero(columns % RUN == 0)
        lengths = np.minimum(grid.patch[2] - columns[places], RUN)
        return Rows(grid.offsets[places], places, lengths, grid.size)


# Both kernels move whole vectors, since partial ones are slow without AVX-512. Only a patch at the
# very end of an array, which a whole vector would overrun, takes partial ones.


@kernel
def gather(values: Floats, rows: Rows, corners: Ints, out: Floats) -> None:
    """Copy the patch at each corner into a row of ``out``; a vector after it becomes zero."""
    starts, places, lengths, size = rows
    last_corner, last_row = values.size - starts[-1] - RUN, out.size - size - LANES
    for member in range(len(corners)):
        corner, at = corners[member], member * out.shape[1]
        if corner <= last_corner and at <= last_row:
            for run in range(len(starts)):
                copy_run(values, corner + starts[run], out, at + places[run])
            store(out, at + size, splat(0))
        else:
            for run in range(len(starts)):
                part = load_first(values, corner + starts[run], lengths[run])
                store_first(out, at + places[run], lengths[run], part)


@kernel
def deposit(
    sums: Floats,
    rows: Rows,
    corners: Ints,
    changes: Floats,
    weights: Floats,
    variances: Floats,
    stride: int,
) -> None:
    """Add patches, one a row, to `Aggregator.sums`; with two planes there, only their mean.

    ``changes`` are estimates minus the reference. The patches' weights and variances lie
    ``stride`` apart. All three arrays have a vector to spare after the last patch.
    """
    starts, places, lengths, _ = rows
    plane, zero = sums.size // len(sums), splat(0)
    for member in range(len(corners)):
        corner, source, shared = corners[member], member * changes.shape[1], member * stride
        whole = corner + starts[-1] + RUN <= plane
        for run in range(len(starts)):
            at, place, length = corner + starts[run], places[run], lengths[run]
            weight = choose_first(length, load(weights, shared + place), zero)
            change = choose_first(length, load(changes, source + place), zero)
            add_first(sums, at, length, whole, weight)
            add_first(sums, at + plane, length, whole, weight * change)
            if len(sums) > SQUARE:
                variance = choose_first(length, load(variances, shared + place), zero)
                add_first(sums, at + 2 * plane, length, whole, weight * change * change)
                add_first(sums, at + 3 * plane, length, whole, weight * variance)


class Aggregator:
    """The weighted mean of overlapping patch estimates, with their spread and mean variance.

    Sums are kept as changes from ``reference``, so that float32 resolves small spreads. Not
    thread-safe: add from one thread in a fixed order, which also makes the result repeatable.
    """

    def __init__(self, grid: PatchGrid, reference: Floats, *, moments: bool = True) -> None:
        self.grid, self.reference, self.rows = grid, reference, Rows.of(grid)
        self.sums = np.zeros((4 if moments else 2, *grid.block), np.float32)

    def add(
        self, corners: Ints, patches: Floats, weights: Floats | float, variances: Floats | float
    ) -> None:
        """Add estimates, one a row. Weights and variances broadcast against them."""
        count, size = len(corners), self.grid.size
        changes, weight, variance = np.empty((3, count + 1 + LANES // size, size), np.float32)
        corners = np.ascontiguousarray(corners, np.int64)
        gather(np.ascontiguousarray(self.reference, np.float32), self.rows, corners, changes)
        np.subtract(patches, changes[:count], out=changes[:count])
        weight[:count], variance[:count] = weights, variances
        deposit(self.sums, self.rows, corners, changes, weight, variance, size)

    def merge(self, part: "Aggregator", region: Region = ()) -> None:
        """Add the sums of an aggregator that covers ``region`` of the same reference."""
        self.sums[(slice(None), *region)] += part.sums

    def image(self) -> Floats:
        """Return the mean; values that no patch covered keep the reference."""
        return self.reference + self._mean(CHANGE)

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """Return the image, the mean posterior variance and the spread."""
        change = self._mean(CHANGE)
        spread = np.maximum(self._mean(SQUARE) - change**2, 0)
        return self.reference + change, np.maximum(self._mean(POSTERIOR), 0), spread

    def _mean(self, plane: int) -> Floats:
        return np.asarray(self.sums[plane] / np.maximum(self.sums[WEIGHT], 1e-30))
