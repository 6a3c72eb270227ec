"""Where tiles and sample windows lie. Both follow from the shape and the blur's reach alone.

So numpy input, any Dask chunking and any number of workers give the same result.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from .arrays import Region, Shape
from .axes import Layout, Plane

# Along Z, Y and X. Cores and halos are multiples of the exemplar steps of `auto`, so that
# neighbouring tiles choose the same exemplars where they overlap.
UNIT = (2, 12, 12)
_PLANE_CORE, _VOLUME_CORE = (1, 564, 564), (48, 168, 168)
_PLANE_HALO, _VOLUME_HALO = (0, 24, 24), (4, 12, 12)
_PLANE_WINDOW, _VOLUME_WINDOW = (1, 128, 128), (12, 64, 64)
# A blur reaches far in a volume: small cores would be mostly halo, and small windows all haze.
_BLURRED_CORE, _BLURRED_WINDOW = (64, 264, 264), (24, 96, 96)
_SAMPLE_VALUES = 512 * 512


@dataclass(frozen=True)
class Tile:
    """A (Z, Y, X) box of one plane: ``outer`` is read, and ``core`` is kept."""

    plane: Plane
    core: Region
    outer: Region

    @property
    def inner(self) -> Region:
        """The core, relative to the outer box."""
        return relative(self.core, self.outer)


def relative(box: Region, outer: Region) -> Region:
    pairs = zip(box, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def placed(box: Region, outer: Region) -> Region:
    """Undo `relative`."""
    return relative(box, tuple(slice(-span.start, 0) for span in outer))


def boxes(space: Shape, steps: Sequence[int]) -> list[Region]:
    """Cut a space into boxes of one extent, but for shorter last ones."""
    spans = [
        [slice(at, min(at + step, length)) for at in range(0, length, step)]
        for length, step in zip(space, steps, strict=True)
    ]
    return list(itertools.product(*spans))


def grown(box: Region, margins: Shape, limits: Shape) -> Region:
    return tuple(
        slice(max(span.start - margin, 0), min(span.stop + margin, limit))
        for span, margin, limit in zip(box, margins, limits, strict=True)
    )


def whole(space: Shape) -> Region:
    return tuple(slice(0, length) for length in space)


def volume(box: Region) -> int:
    return math.prod(span.stop - span.start for span in box)


@dataclass(frozen=True)
class Tiling:
    """How planes of shape ``space`` are cut, under an operator of the given ``reach``."""

    space: Shape
    reach: Shape = (0, 0, 0)

    def halo(self, *, holes: bool) -> Shape:
        """The context of a tile. Holes are filled from farther away than noise is judged."""
        usual = _VOLUME_HALO if self.space[0] > 1 else _PLANE_HALO
        return tuple(
            n * (2 if holes else 1) + math.ceil(reach / unit) * unit
            for n, reach, unit in zip(usual, self.reach, UNIT, strict=True)
        )

    def core_spans(self) -> list[list[slice]]:
        """Cut Z, Y and X into cores of one length each, but for a shorter last one."""
        spans = []
        in_volumes = _BLURRED_CORE if self.reach[0] else _VOLUME_CORE
        largest = in_volumes if self.space[0] > 1 else _PLANE_CORE
        for length, most, unit in zip(self.space, largest, UNIT, strict=True):
            step = math.ceil(length / math.ceil(length / most) / unit) * unit
            spans.append([slice(at, min(at + step, length)) for at in range(0, length, step)])
        return spans

    def tile(self, plane: Plane, core: Region) -> Tile:
        return Tile(plane, core, grown(core, self.halo(holes=True), self.space))

    def tiles(self, plane: Plane) -> list[Tile]:
        return [self.tile(plane, core) for core in itertools.product(*self.core_spans())]


def boxes_of_cells(space: Shape, cell: Shape) -> list[Region]:
    """Cut a volume into boxes of about a tile's size, which no cell straddles."""
    steps = [math.ceil(most / size) * size for most, size in zip(_VOLUME_CORE, cell, strict=True)]
    return boxes(space, steps)


def sample_windows(layout: Layout, channel: int, reach: Shape = (0, 0, 0)) -> list[Tile]:
    """Spread windows evenly over a channel. A channel of one tile is its own sample."""
    planes, space = list(layout.planes(channel)), layout.space
    if len(planes) == 1 and len(tiles := Tiling(space, reach).tiles(planes[0])) == 1:
        return tiles
    # A window that would hold most of an axis takes all of it.
    usual = (_BLURRED_WINDOW if reach[0] else _VOLUME_WINDOW) if space[0] > 1 else _PLANE_WINDOW
    extents = tuple(n if n < 1.5 * e else e for n, e in zip(space, usual, strict=True))
    counts = (len(planes), *(n // e for n, e in zip(space, extents, strict=True)))
    wanted = min(max(_SAMPLE_VALUES // math.prod(extents), 4), 64)
    if math.prod(counts) <= wanted:
        cells = list(itertools.product(*map(range, counts)))
    else:
        # Irrational strides give a sequence that leaves no large part of the data out.
        strides = (0.618034, 0.414214, 0.754878, 0.569840)
        cells = sorted(
            {
                tuple(int((0.5 + i * s) % 1 * n) for s, n in zip(strides, counts, strict=True))
                for i in range(wanted)
            }
        )
    windows = []
    for plane, *cell in cells:
        starts = [
            (2 * i + 1) * n // (2 * count) - e // 2
            for i, n, count, e in zip(cell, space, counts[1:], extents, strict=True)
        ]
        box = tuple(slice(at, at + e) for at, e in zip(starts, extents, strict=True))
        windows.append(Tile(planes[plane], box, box))
    return windows
