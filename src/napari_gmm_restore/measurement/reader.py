"""Reading blocks of an image and its mask, whatever array type holds them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import AnyArray, Array, Flags, Floats, Region
from ..axes import Layout
from ..tiles import Tile


@dataclass(frozen=True, eq=False)
class Block:
    """Values of shape (samples, Z, Y, X) in the image's units: float64, and 0 where not known."""

    values: Floats
    known: Flags
    alpha: Array
    non_finite: bool

    @classmethod
    def of(cls, layout: Layout, image: Array, mask: Array | None) -> Block:
        stored = layout.to_block(image)
        values = np.array(stored[: layout.samples], np.float64, order="C")
        known = np.ones(values.shape, bool)
        if mask is not None:
            known &= layout.to_block(mask)[: layout.samples] == 0
        non_finite = image.dtype.kind == "f" and not np.isfinite(values).all(where=known)
        if non_finite:
            known &= np.isfinite(values)
        values[~known] = 0
        return cls(values, known, stored[layout.samples :], non_finite)

    @property
    def missing(self) -> Flags:
        """The (Z, Y, X) positions at which any sample is not known."""
        return np.asarray(~self.known.all(axis=0))

    @property
    def has_data(self) -> bool:
        """Whether every sample has a known value."""
        return bool(self.known.any(axis=(1, 2, 3)).all())

    def crop(self, box: Region) -> Block:
        at = (slice(None), *box)
        return Block(self.values[at], self.known[at], self.alpha[at], self.non_finite)


@dataclass(frozen=True, eq=False)
class Reader:
    """An image and its mask, which has the same axes, of length 1 where it broadcasts.

    ``background`` is shaped like a mask, and marks where there is no specimen.
    """

    layout: Layout
    image: AnyArray
    mask: AnyArray | None
    background: AnyArray | None = None

    def read_image(self, tile: Tile) -> Array:
        return np.asarray(self.image[self.layout.index(tile.plane, tile.outer)])

    def read_mask(self, tile: Tile) -> Array | None:
        if self.mask is None:
            return None
        spans = zip(self.layout.index(tile.plane, tile.outer), self.mask.shape, strict=True)
        return np.asarray(self.mask[tuple(slice(None) if n == 1 else span for span, n in spans)])

    def read_background(self, tile: Tile) -> Flags:
        """Return the marks as (samples, Z, Y, X), of length 1 where they broadcast."""
        marks = Reader(self.layout, self.image, self.background).read_mask(tile)
        return np.asarray(self.layout.to_block(np.asarray(marks))[: self.layout.samples] != 0)

    def read(self, tile: Tile) -> Block:
        return Block.of(self.layout, self.read_image(tile), self.read_mask(tile))
