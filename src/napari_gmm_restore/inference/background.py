"""Finding the windows that hold what a user marked as free of specimen."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from ..arrays import Shape
from ..axes import Plane
from ..measurement.reader import Reader
from ..tiles import Tile
from .cleaning import sheet_tile

_SLAB = 2048
_LEAST_WIDTH, _LEAST_PIXELS = 16, 30**2


def background_windows(
    reader: Reader, sheets: Sequence[tuple[Plane, int]], extents: Shape, count: int
) -> list[Tile]:
    """Return up to ``count`` windows on the background; none if there is too little of it."""
    if reader.background is None:
        return []
    found: list[tuple[int, Tile]] = []
    space = reader.layout.space[1:]
    slabs = [[slice(at, min(at + _SLAB, n)) for at in range(0, n, _SLAB)] for n in space]
    # Golden steps spread the first few over the series, and the rest need not be read.
    order = np.argsort(np.arange(len(sheets)) * 0.618034 % 1)
    for number, *spans in itertools.product(order.tolist(), *slabs):
        own = list(_covering(reader, sheet_tile(sheets[number], tuple(spans)), extents))
        if sum(area for area, _ in own) >= _LEAST_PIXELS:
            found += own
        if len(found) >= count:
            break
    return [tile for _, tile in sorted(found, key=lambda pair: -pair[0])[:count]]


def _covering(reader: Reader, slab: Tile, extents: Shape) -> Iterator[tuple[int, Tile]]:
    """Cover the wide patches of background with windows, each after its count of known pixels."""
    if not (marked := reader.read_background(slab).any(axis=(0, 1))).any():
        return
    marked = ndimage.grey_opening(marked.view(np.uint8), _LEAST_WIDTH, mode="constant")
    if marked.any():
        marked &= reader.read(slab).known.any(axis=(0, 1))
    depth, *origin = (span.start for span in slab.outer)
    space = reader.layout.space[1:]
    for box in ndimage.find_objects(marked):
        starts = [range(span.start, span.stop, e) for span, e in zip(box, extents, strict=True)]
        for top, left in itertools.product(*starts):
            if area := np.count_nonzero(marked[top : top + extents[0], left : left + extents[1]]):
                ends = np.minimum(np.sum([origin, (top, left), extents], 0), space)
                spans = (slice(end - e, end) for end, e in zip(ends.tolist(), extents, strict=True))
                yield int(area), sheet_tile((slab.plane, depth), tuple(spans))
