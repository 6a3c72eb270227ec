"""Groups of similar patches, formed and processed in small pieces of a block."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..support.arrays import Array, Floats, Ints, Region, Shape
from ..support.work import Work
from .aggregation import Aggregator
from .geometry import PatchGrid
from .matching import match_patches, window_start

# Enough to hide the cost of Python, and few enough to stay in cache and to cancel promptly.
_EXEMPLARS_IN_A_PIECE = 900
_FEWEST_EXEMPLARS = 200
_STRIP = 16  # whole vectors on every processor


@dataclass(eq=False)
class Piece:
    """Some exemplars, and the crop of the block that holds all their windows.

    ``grid``, ``exemplars`` and ``groups`` refer to the crop.
    """

    region: Region
    grid: PatchGrid
    exemplars: Ints
    groups: Ints | None = None

    def crop(self, values: Array) -> Array:
        return np.array(values[self.region], order="C")


@dataclass(frozen=True, eq=False)
class Grouping:
    """An exemplar every ``step`` pixels, each with its ``group_size`` nearest patches.

    The search covers about ``window`` x ``window`` positions, also in a volume. ``shift``
    moves the exemplars along every axis. ``rough`` halves the search, for a guide without noise.
    """

    grid: PatchGrid
    step: int
    window: int
    group_size: int
    shift: int = 0
    rough: bool = False

    @cached_property
    def search(self) -> Shape:
        """The window's extent along Z, Y and X."""
        slices, rows, columns = self.grid.positions
        if slices == 1:
            return 1, min(self.window, rows), min(self.window, columns)
        width = _STRIP * max(math.ceil(self.window // 3 / _STRIP), 1)
        depth = min(2 * self.grid.patch[0] - 1, slices)
        return depth, min(max(self.window**2 // (width * depth), 5), rows), min(width, columns)

    @cached_property
    def pieces(self) -> list[Piece]:
        return [Piece(*place) for place in _places(self.grid, self.step, self.shift, self.search)]

    def sweep(
        self,
        process: Callable[[Piece, Ints, Aggregator], None],
        reference: Floats,
        guide: Floats | None,
        work: Work,
        *,
        moments: bool,
    ) -> Aggregator:
        """Let ``process(piece, groups, aggregator)`` estimate every group, and add up the pieces.

        Patches are matched on ``guide``; None keeps the groups of the previous sweep.
        """

        def run(piece: Piece) -> Aggregator:
            if guide is not None:
                piece.groups = match_patches(
                    piece.crop(guide),
                    piece.grid,
                    piece.exemplars,
                    self.search,
                    self.group_size,
                    self.rough,
                )
            assert piece.groups is not None
            part = Aggregator(piece.grid, piece.crop(reference), moments=moments)
            process(piece, piece.groups, part)
            return part

        whole = Aggregator(self.grid, reference, moments=moments)
        for piece, part in zip(self.pieces, work.stream(run, self.pieces), strict=True):
            whole.merge(part, piece.region)
        return whole


@lru_cache(maxsize=128)
def _places(
    grid: PatchGrid, step: int, shift: int, search: Shape
) -> list[tuple[Region, PatchGrid, Ints]]:
    """Split the exemplars by the block's shape alone, so results do not depend on the threads."""
    starts = grid.starts(step, shift)
    exemplars = math.prod(map(len, starts))
    most = min(_EXEMPLARS_IN_A_PIECE, max(exemplars // 2 + 1, _FEWEST_EXEMPLARS))
    counts = [1, 1, 1]
    while exemplars > most * math.prod(counts):
        counts[int(np.argmax([len(s) / n for s, n in zip(starts, counts, strict=True)]))] *= 2
    places: list[tuple[Region, PatchGrid, Ints]] = []
    for cell in itertools.product(*map(np.array_split, starts, counts)):
        spans = []
        for run, window, positions, extent in zip(
            cell, search, grid.positions, grid.patch, strict=True
        ):
            first, last = window_start(run[[0, -1]], window, positions).tolist()
            spans.append(slice(first, last + window + extent - 1))
        shape = tuple(span.stop - span.start for span in spans)
        local = np.ix_(*(run - span.start for run, span in zip(cell, spans, strict=True)))
        crop = PatchGrid((grid.block[0], *shape), grid.patch)
        places.append(((slice(None), *spans), crop, np.ravel_multi_index(local, shape).ravel()))
    return places
