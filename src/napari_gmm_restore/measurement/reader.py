"""Reading blocks and excerpts of an image and its mask, whatever array type holds them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import AnyArray, Array, Flags, Floats, Ints, Region, Shape, typical_size
from ..support.axes import Layout, Plane
from ..support.boxes import boxes_outside, boxes_within, covered
from ..support.tiles import Tile, Tiling, placed, sample_windows, whole
from .operators import Blur, Decimation

# Theory: the powers of ten within which a type holds the variance of values, with room for their
# peaks. Sums in float64 hold fourth powers too.
_SQUARABLE = {np.float32: 13, np.float64: 50}


@dataclass(frozen=True, eq=False)
class PartlyRecorded:
    """An image with the boxes in which its file holds no measurement, such as skipped planes.

    Those take no part in a restoration, and come back as they were.
    """

    data: AnyArray
    unrecorded: Ints

    def __getitem__(self, region: Region) -> PartlyRecorded:
        return PartlyRecorded(self.data[region], boxes_within(self.unrecorded, region))


def recorded_but_for(data: AnyArray, unrecorded: Ints | None) -> AnyArray | PartlyRecorded:
    return data if unrecorded is None or not len(unrecorded) else PartlyRecorded(data, unrecorded)


@dataclass(frozen=True, eq=False)
class Block:
    """Values of shape (samples, Z, Y, X) in the image's units: float64, and 0 where not known.

    ``stored`` has them as they came, with any alpha. ``unrecorded`` flags (Z, Y, X) positions.
    """

    values: Floats
    known: Flags
    stored: Array
    non_finite: bool
    unrecorded: Flags | None = None

    @classmethod
    def of(
        cls, layout: Layout, image: Array, mask: Array | None, unrecorded: Flags | None = None
    ) -> Block:
        stored = layout.to_block(image)
        values = np.array(stored[: layout.samples], np.float64, order="C")
        known = np.ones(values.shape, bool)
        if mask is not None:
            known &= layout.to_block(mask)[: layout.samples] == 0
        if unrecorded is not None:
            painted = np.asarray(~known.all(axis=0))
            known &= ~unrecorded
            # Paint asks for a fill, but not a few strokes on a slice that is wholly blank.
            is_asked = known.any(axis=(0, 2, 3)) | painted.all(axis=(1, 2))
            unrecorded = unrecorded & ~(painted & np.reshape(is_asked, (-1, 1, 1)))
        non_finite = image.dtype.kind == "f" and not np.isfinite(values).all(where=known)
        if non_finite:
            known &= np.isfinite(values)
        values[~known] = 0
        return cls(values, known, stored, non_finite, unrecorded)

    @property
    def missing(self) -> Flags:
        """The (Z, Y, X) positions at which any sample is not known."""
        return np.asarray(~self.known.all(axis=0))

    @property
    def has_data(self) -> bool:
        """Whether every sample has a known value."""
        return bool(self.known.any(axis=(1, 2, 3)).all())

    def crop(self, box: Region) -> Block:
        at, blank = (slice(None), *box), None if self.unrecorded is None else self.unrecorded[box]
        return Block(self.values[at], self.known[at], self.stored[at], self.non_finite, blank)


@dataclass(frozen=True, eq=False)
class Reader:
    """An image and its mask, which has the same axes, of length 1 where it broadcasts.

    ``background`` is shaped like a mask, and marks where there is no specimen. ``operators`` holds
    what acts before the mask in each channel, if anything does. ``unrecorded`` is that of
    `PartlyRecorded`.
    """

    layout: Layout
    image: AnyArray
    mask: AnyArray | None
    background: AnyArray | None = None
    operators: tuple[Blur | Decimation | None, ...] = ()
    unrecorded: Ints | None = None

    @property
    def given(self) -> AnyArray | PartlyRecorded:
        """The image, to hand on to another function."""
        return recorded_but_for(self.image, self.unrecorded)

    @property
    def reach(self) -> Shape:
        """How far the widest operator reaches along Z, Y and X."""
        reaches = [each.reach for each in self.operators if each]
        return tuple(max((each[a] for each in reaches), default=0) for a in range(3))

    def read_image(self, tile: Tile) -> Array:
        return np.asarray(self.image[self.layout.index(tile.plane, tile.outer)])

    def read_mask(self, tile: Tile) -> Array | None:
        return self._mask_in(self.layout.index(tile.plane, tile.outer))

    def _mask_in(self, region: Region) -> Array | None:
        if self.mask is None:
            return None
        spans = zip(region, self.mask.shape, strict=True)
        return np.asarray(self.mask[tuple(slice(None) if n == 1 else span for span, n in spans)])

    def read_frames(self, tiles: Sequence[Tile]) -> Iterator[Block]:
        """Read one box of consecutive planes in one go."""
        indices = [self.layout.index(tile.plane, tile.outer) for tile in tiles]
        region = tuple(slice(a.start, b.stop) for a, b in zip(indices[0], indices[-1], strict=True))
        image, mask = np.asarray(self.image[region]), self._mask_in(region)
        mask = None if mask is None else np.broadcast_to(mask, image.shape)
        for number, tile in enumerate(tiles):
            pairs = zip(indices[0], region, strict=True)
            at = tuple(slice(None) if a == b else slice(number, number + 1) for a, b in pairs)
            yield self.block(tile, image[at], None if mask is None else mask[at])

    def read_background(self, tile: Tile) -> Flags:
        """Return the marks as (samples, Z, Y, X), of length 1 where they broadcast."""
        marks = Reader(self.layout, self.image, self.background).read_mask(tile)
        return np.asarray(self.layout.to_block(np.asarray(marks))[: self.layout.samples] != 0)

    def read(self, tile: Tile) -> Block:
        return self.block(tile, self.read_image(tile), self.read_mask(tile))

    def block(self, tile: Tile, image: Array, mask: Array | None) -> Block:
        """Describe what was read of a tile."""
        layout, index = self.layout, self.layout.index(tile.plane, tile.outer)
        if self.unrecorded is None or not len(boxes := boxes_within(self.unrecorded, index)):
            return Block.of(layout, image, mask)
        blank = layout.to_block(covered(boxes, image.shape)).any(axis=0)
        return Block.of(layout, image, mask, np.asarray(blank))

    def recorded_box(self, tile: Tile) -> Region | None:
        """Return the smallest (Z, Y, X) box with all that was recorded of a tile, if anything."""
        index = self.layout.index(tile.plane, tile.outer)
        if self.unrecorded is None or not len(boxes := boxes_within(self.unrecorded, index)):
            return tile.outer
        shape = tuple(len(range(n)[span]) for span, n in zip(index, self.layout.shape, strict=True))
        if not len(recorded := boxes_outside(boxes, shape)):
            return None
        spans = dict(zip(self.layout.axes, _region(_around(recorded)), strict=True))
        return placed(tuple(spans.get(letter, slice(0, 1)) for letter in "ZYX"), tile.outer)

    def read_all(self, tiles: Sequence[Tile]) -> list[Block]:
        """Read windows; those of a Dask array in one go, so that a chunk is fetched once."""
        if not tiles or not hasattr(self.image, "dask"):
            return [self.read(tile) for tile in tiles]
        from dask.base import compute

        layout = self.layout
        spans = (zip(layout.index(t.plane, t.outer), layout.shape, strict=True) for t in tiles)
        slabs = list(_slabs(np.array([[s.indices(n)[:2] for s, n in each] for each in spans])))
        cuts = (self.image[_region(around)] for around, _ in slabs)
        # Copies, since a view would keep its whole chunk in memory.
        read = compute(*(cut.map_blocks(np.array, meta=cut._meta) for cut in cuts))
        parts = (
            values[_region(box - around[:, :1])]
            for values, (around, boxes) in zip(read, slabs, strict=True)
            for box in boxes
        )
        return [self.block(t, p, self.read_mask(t)) for p, t in zip(parts, tiles, strict=True)]


def warn_of_non_finite() -> None:
    warnings.warn(
        "The image has NaN or infinite pixels. They are treated as missing and filled.",
        UserWarning,
        stacklevel=2,
    )


def sheets_of(reader: Reader, channel: int) -> list[tuple[Plane, int]]:
    """List a channel's 2-D planes, as a plane and a slice of it."""
    return [
        (plane, z) for plane in reader.layout.planes(channel) for z in range(reader.layout.space[0])
    ]


def recorded_sheets(reader: Reader, sheets: Sequence[tuple[Plane, int]]) -> list[tuple[Plane, int]]:
    if reader.unrecorded is None:
        return list(sheets)
    spans = whole(reader.layout.space[1:])
    return [sheet for sheet in sheets if reader.recorded_box(sheet_tile(sheet, spans))]


def centre(reader: Reader, side: int) -> Region:
    """Return the Y and X spans of a central window."""
    return tuple(
        slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n in reader.layout.space[1:]
    )


def sheet_tile(sheet: tuple[Plane, int], spans: Region) -> Tile:
    box = (slice(sheet[1], sheet[1] + 1), *spans)
    return Tile(sheet[0], box, box)


@dataclass(frozen=True, eq=False)
class Excerpt:
    windows: list[Tile]
    blocks: list[Block]
    operator: Blur | Decimation | None

    @classmethod
    def of(cls, reader: Reader, channel: int) -> Excerpt:
        """Sample a channel, or refuse it if it has no data."""
        planes = list(reader.layout.planes(channel))
        if excerpt := cls.among(reader, planes):
            if not excerpt.is_squarable(np.float64):
                raise ValueError(
                    f"The image's values are about {excerpt.size:.0e}, so no number could hold "
                    "their variance. Scale them to between 1e-50 and 1e50."
                )
            return excerpt
        if not recorded_sheets(reader, sheets_of(reader, channel)):  # any sample will do for it
            zeros = np.broadcast_to(0, reader.layout.shape)
            return cls.of(replace(reader, image=zeros, mask=None, unrecorded=None), channel)
        tiles = (tile for plane in planes for tile in Tiling(reader.layout.space).tiles(plane))
        non_finite = any(reader.read(tile).non_finite for tile in tiles)
        where = f"channel {channel}" if reader.layout.length("C") > 1 else "the image"
        cause = "NaN, infinite or masked" if non_finite else "covered by the mask"
        raise ValueError(f"Every pixel of {where} is {cause}. Leave some pixels known.")

    @classmethod
    def among(cls, reader: Reader, planes: Sequence[Plane]) -> Excerpt | None:
        """Sample some planes; None if they have no data."""
        space = reader.layout.space
        if excerpt := cls.at(reader, _recorded_windows(reader, planes)):
            return excerpt
        tiles = (tile for plane in planes for tile in Tiling(space).tiles(plane))
        return next(filter(None, (cls.at(reader, [tile]) for tile in tiles)), None)

    @classmethod
    def at(cls, reader: Reader, windows: Sequence[Tile]) -> Excerpt | None:
        """Read windows, and keep those that have data."""
        read = zip(windows, reader.read_all(windows), strict=True)
        pairs = [(window, block) for window, block in read if block.has_data]
        operator = (
            reader.operators[reader.layout.channel(windows[0].plane)] if reader.operators else None
        )
        return cls([w for w, _ in pairs], [b for _, b in pairs], operator) if pairs else None

    @cached_property
    def size(self) -> float:
        return max(typical_size(block.values) for block in self.blocks)

    def is_squarable(self, dtype: type[np.floating[Any]]) -> bool:
        return not self.size or abs(math.log10(self.size)) <= _SQUARABLE[dtype]

    def known_values(self, sample: int) -> Floats:
        return np.concatenate([b.values[sample][b.known[sample]] for b in self.blocks])

    def slices(self, sample: int) -> list[tuple[int, int]]:
        """Choose about 512 x 512 pixels' worth of slices with data, as (block, z)."""
        places = [
            (index, z)
            for index, block in enumerate(self.blocks)
            for z, known in enumerate(block.known[sample])
            if known.any()
        ]
        return places[:: max(len(places) * self.blocks[0].known[0, 0].size // 512**2, 1)]

    def sheets(self, sample: int) -> list[tuple[Tile, Block]]:
        """Cut those `slices` out."""
        found = []
        for index, z in self.slices(sample):
            window = self.windows[index]
            tile = sheet_tile((window.plane, window.outer[0].start + z), window.outer[1:])
            found.append((tile, self.blocks[index].crop((slice(z, z + 1),))))
        return found

    def planes(self, sample: int) -> tuple[list[Floats], list[Flags]]:
        """Return the values of a sample in its `slices`, and where they are known."""
        places = [(self.blocks[index], (sample, z)) for index, z in self.slices(sample)]
        return [block.values[at] for block, at in places], [block.known[at] for block, at in places]


def _recorded_windows(reader: Reader, planes: Sequence[Plane]) -> list[Tile]:
    """Spread windows over the planes, and the box in them, where anything was recorded."""
    box = whole(reader.layout.space)
    if reader.unrecorded is not None:
        extents = {plane: reader.recorded_box(Tile(plane, box, box)) for plane in planes}
        if spans := [[(s.start, s.stop) for s in each] for each in extents.values() if each]:
            planes, box = [p for p in planes if extents[p]], _region(_around(np.array(spans)))
    space = (len(planes), *(span.stop - span.start for span in box))
    windows = sample_windows(Layout(space, "TZYX"), 0, reader.reach)
    return [Tile(planes[w.plane[0]], *[placed(w.outer, box)] * 2) for w in windows]


def _around(boxes: Ints) -> Ints:
    return np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])


def _slabs(boxes: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Gather runs of (window, axis, start and stop) that lie close, each with the box around it."""
    around = _around(boxes)
    if np.diff(around).prod() <= 2 * np.diff(boxes).prod(axis=1).sum():
        yield around, boxes
    else:
        for half in np.array_split(boxes, 2):
            yield from _slabs(half)


def _region(box: Ints) -> Region:
    return tuple(slice(*span) for span in box.tolist())
