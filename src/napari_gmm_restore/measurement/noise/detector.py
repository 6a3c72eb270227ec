"""The parts of the noise that belong to places on the detector, taken off before the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ...support.arrays import Flags, Floats, Ints, Region
from ...support.tiles import Tile, Tiling, grown
from ...support.work import Work
from ..reader import Block, Reader, centre, recorded_sheets, sheet_tile, sheets_of
from .stripes import stripe_offsets

LEAST_FRAMES = 6  # Choice: odd and even frames then each have a scatter.
# Choice: a pixel with less scatter than this, over its neighbours', does no harm.
_LEAST_RATIO = 1.7
# Choice: a pixel that follows its neighbours more closely is a blinking spot.
_MOST_CORRELATION = 0.7
_LEAST_COUNT, _LEAST_SHARE = 8, 0.001  # Choices: fewer noisy pixels are not worth a map.
# Choice: how much more often than by chance the same pixels must stand out in odd and in even
# frames.
_RECURRENCE = 4.0
# Choice: pixels that correlate more from one frame to the next are small cells that fire.
_MOST_MEMORY = 0.15
_MOST_FRAMES, _PROBE_SIDE = 24, 160  # Choices that bound what is read.


@dataclass(frozen=True, eq=False)
class NoisyPixels:
    rows: Ints
    columns: Ints
    usual: Floats  # the deviation of an ordinary pixel from its neighbours' middle
    own: Floats  # that of this pixel
    steady: Floats  # what sets it apart in every frame, which is the sample's

    @classmethod
    def joined(cls, parts: Sequence[NoisyPixels]) -> NoisyPixels:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def within(self, rows: slice, columns: slice) -> NoisyPixels:
        """Return the pixels of a box, in its coordinates."""
        at = (rows.start <= self.rows) & (self.rows < rows.stop)
        at &= (columns.start <= self.columns) & (self.columns < columns.stop)
        places = self.rows[at] - rows.start, self.columns[at] - columns.start
        return NoisyPixels(*places, self.usual[at], self.own[at], self.steady[at])

    def excess(self, planes: Floats) -> Floats:
        """Return what to take from (..., Y, X) planes to leave each pixel ordinary noise."""
        at = (..., self.rows, self.columns)
        apart = np.clip(_from_neighbours(planes)[at] - self.steady, -4 * self.own, 4 * self.own)
        excess = np.zeros(planes.shape)
        excess[at] = np.nan_to_num(apart) * (1 - self.usual / self.own)
        return excess


def find_noisy_pixels(frames: Floats, corner: tuple[int, int] = (0, 0)) -> NoisyPixels:
    """Find them in (frames, Y, X), NaN where unknown, whose first pixel lies at ``corner``."""
    apart = _from_neighbours(frames)
    own, usual = _scatter(apart)
    ratio = max(_LEAST_RATIO, 1 + 2.3 / np.sqrt(len(frames)))
    rows, columns = np.nonzero((own > ratio * usual) & ~_blinks(frames, apart))
    own, usual, steady = own[rows, columns], usual[rows, columns], apart[:, rows, columns].mean(0)
    steady *= np.abs(steady) > 4 * own / np.sqrt(len(frames))
    return NoisyPixels(rows + corner[0], columns + corner[1], usual, own, steady)


def has_noisy_pixels(frames: Floats) -> bool:
    """Tell whether the same pixels stand out in odd and in even frames."""
    if len(frames) < LEAST_FRAMES or min(frames.shape[1:]) < 8:
        return False
    apart = _from_neighbours(frames)
    ratio = max(_LEAST_RATIO, 1 + 2.0 / np.sqrt(len(frames) / 2))
    odd, even = (own > ratio * usual for own, usual in map(_scatter, (apart[::2], apart[1::2])))
    odd &= ~_blinks(frames, apart)
    chance = odd.mean() * even.sum()
    least = max(_LEAST_COUNT, _LEAST_SHARE * odd.size, _RECURRENCE * chance)
    if np.count_nonzero(odd & even) <= least:
        return False
    changes = apart[:, odd & even] - apart[:, odd & even].mean(axis=0)
    changes /= changes.std(axis=0)
    return bool(np.mean(changes[1:] * changes[:-1]) < _MOST_MEMORY)


def _blinks(frames: Floats, apart: Floats) -> Flags:
    """Flag pixels that stand out just when their neighbours light up, as a spot's centre does."""
    own, beside = (each - each.mean(axis=0) for each in (apart, frames - apart))
    together = np.mean(own * beside, axis=0)
    return np.asarray(together > _MOST_CORRELATION * own.std(axis=0) * beside.std(axis=0))


def _scatter(apart: Floats) -> tuple[Floats, Floats]:
    """Return each pixel's deviation over time, and its surroundings'; infinite where unknown."""
    own = np.nan_to_num(apart.std(axis=0, ddof=1))
    # A blinking spot also stirs the pixels beside it.
    near = own - _from_neighbours(own)
    usual = np.maximum(near, scipy.ndimage.uniform_filter(near, 5))
    # Sparse counts leave most pixels without any scatter.
    lively = scipy.ndimage.uniform_filter((own > 0).astype(float), 5) > 0.9
    return own, np.where(lively & (usual > 0), usual, np.inf)


def _from_neighbours(planes: Floats) -> Floats:
    """Subtract from each pixel the mean of the middle two of its four neighbours."""
    wide = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(1, 1), (1, 1)], "reflect")
    up, down, left, right = (
        wide[..., :-2, 1:-1], wide[..., 2:, 1:-1], wide[..., 1:-1, :-2], wide[..., 1:-1, 2:]
    )  # fmt: skip
    low = np.maximum(np.minimum(up, down), np.minimum(left, right))
    high = np.minimum(np.maximum(up, down), np.maximum(left, right))
    return np.asarray(planes - (low + high) / 2)


@dataclass(frozen=True, eq=False)
class Cleaning:
    """Takes off the ``offsets`` of lines, with them any ``waves``, and evens ``noisy`` pixels."""

    offsets: bool = False
    waves: bool = False
    noisy: NoisyPixels | None = None

    def apply(self, tile: Tile, block: Block) -> tuple[Block, Floats | float]:
        """Return the cleaned values of ``tile.outer``, and the variance of what stripes remain."""
        values, extra_variance = block.values, None
        if self.offsets:
            values, extra_variance = values.copy(), np.zeros(values.shape)
            for at in np.ndindex(values.shape[:2]):
                offsets, extra_variance[at] = stripe_offsets(
                    values[at], block.known[at], self.waves
                )
                values[at] -= offsets * block.known[at]
        if self.noisy is not None and min(values.shape[2:]) > 1:
            noisy = self.noisy.within(*tile.outer[1:])
            values = values - noisy.excess(np.where(block.known, values, np.nan))
        return replace(block, values=values), 0.0 if extra_variance is None else extra_variance

    def extra_variance(self, tile: Tile) -> Floats:
        """Return what noisy pixels add to the noise variance of the stored values."""
        extra = np.zeros([span.stop - span.start for span in tile.outer[1:]])
        if self.noisy is not None:
            noisy = self.noisy.within(*tile.outer[1:])
            extra[noisy.rows, noisy.columns] = noisy.own**2 - noisy.usual**2
        return extra


def noisy_pixels_of(reader: Reader, channel: int, work: Work) -> NoisyPixels | None:
    """Map a grey channel's noisy pixels, if its central window shows any."""
    sheets = recorded_sheets(reader, sheets_of(reader, channel))
    if len(sheets) < LEAST_FRAMES or reader.layout.samples > 1:
        return None
    first = max(len(sheets) - _MOST_FRAMES, 0) // 2

    def frames(spans: Region) -> Floats:
        work.check()
        blocks = [reader.read(sheet_tile(s, spans)) for s in sheets[first : first + _MOST_FRAMES]]
        return np.array([np.where(b.known, b.values, np.nan)[0, 0] for b in blocks])

    if not has_noisy_pixels(frames(centre(reader, _PROBE_SIDE))):
        return None
    space, parts = (1, *reader.layout.space[1:]), []
    for tile in Tiling(space).tiles(()):
        _, rows, columns = grown(tile.core, (0, 4, 4), space)
        found = find_noisy_pixels(frames((rows, columns)), (rows.start, columns.start))
        inner = found.within(*tile.core[1:])
        top, left = (span.start for span in tile.core[1:])
        parts.append(replace(inner, rows=inner.rows + top, columns=inner.columns + left))
    return NoisyPixels.joined(parts)
