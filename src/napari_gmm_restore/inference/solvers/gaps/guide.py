"""One pass over the missing pixels: refuse masked planes, and guide holes wider than a halo."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ....kernels.binning import cell_sums, interpolated
from ....measurement.holes import depth, smooth_fill
from ....measurement.reader import Block, Reader, warn_of_non_finite
from ....support.arrays import Flags, Floats, Region, Shape
from ....support.axes import Plane
from ....support.tiles import UNIT, Tile, Tiling
from ....support.work import Work
from ...settings import Settings
from .variance import hole_variance

_FAR_CELLS = 2  # Theory: a pixel this many cells from any data is beyond a halo's reach.
# Choice: from this depth to twice as deep, where kriging ends, the whole plane's fill takes over.
_RAMP = 16


@dataclass(frozen=True, eq=False)
class HoleGuide:
    """A coarse fill of a whole plane, on which all tiles inside a wide hole agree."""

    values: Floats
    variance: Floats
    far: Flags

    def within(self, box: Region) -> tuple[Floats, Floats, Flags]:
        """Return the fill, its variance and where to use them, at full resolution."""
        steps = [np.arange(span.start, span.stop) for span in box]
        far = self.far[np.ix_(*(s // cell for s, cell in zip(steps, UNIT, strict=True)))]
        return interpolated(self.values, UNIT, box), interpolated(self.variance, UNIT, box), far


def guided_share(block: Block, z_step: float) -> Floats:
    """Return how far each value of a block follows the guide, from 0 to 1."""
    share = np.clip(depth(block.missing, z_step) / _RAMP - 1, 0, 1) * ~block.known
    return np.asarray(np.maximum(share, ~block.known.any(axis=(1, 2, 3), keepdims=True)))


def find_guides(
    reader: Reader, settings: Settings, read_values: bool, work: Work
) -> dict[Plane, HoleGuide]:
    """Check every plane and return the guides of those with wide holes.

    Only with ``read_values`` are NaN pixels looked for, since that reads the whole image.
    """
    layout, guides, non_finite = reader.layout, {}, False
    if reader.mask is None and not read_values:
        return {}
    for plane in layout.planes():
        tiles = [Tile(plane, tile.core, tile.core) for tile in Tiling(layout.space).tiles(plane)]
        seen = np.zeros((layout.samples, *_cells(layout.space)), bool)
        for tile in tiles:
            work.check()
            if read_values:
                block = reader.read(tile)
                known, non_finite = block.known, non_finite or block.non_finite
                known = known if block.unrecorded is None else known | block.unrecorded
            else:
                known = _unmasked(reader, tile)
            seen[_cells_of(tile)] = known.all() or cell_sums(known, UNIT) > 0
        if not seen.any(axis=(1, 2, 3)).all():
            # NaN in lazy data shows only when it is computed, so no NaN is ever refused here.
            if not settings.share_frames and _all_masked(reader, tiles):
                where = f"plane {layout.describe(plane)}" if plane else "the image"
                raise ValueError(
                    f"Every pixel of {where} is covered by the mask, so there is nothing to "
                    "restore it from. Leave some pixels known"
                    + (", or name the axis Z to use its neighbours." if plane else ".")
                )
            continue
        if len(tiles) > 1 and not seen.all():
            far = ~scipy.ndimage.maximum_filter(seen.all(axis=0), 2 * _FAR_CELLS + 1)
            if far.any():
                guides[plane] = _guide(reader, tiles, far, settings.z_step, work)
    if non_finite:
        warn_of_non_finite()
    return guides


def _unmasked(reader: Reader, tile: Tile) -> Flags:
    mask = reader.read_mask(tile)
    if mask is None:
        return np.ones((1, 1, 1, 1), bool)
    return np.asarray(reader.layout.to_block(mask)[: reader.layout.samples] == 0)


def _all_masked(reader: Reader, tiles: list[Tile]) -> bool:
    """Tell whether the mask alone leaves some sample of a plane without a pixel."""
    seen = [_unmasked(reader, tile).any(axis=(1, 2, 3)) for tile in tiles]
    return not np.any(seen, axis=0).all()


def _guide(reader: Reader, tiles: list[Tile], far: Flags, z_step: float, work: Work) -> HoleGuide:
    counts, sums, squares = np.zeros((3, reader.layout.samples, *far.shape))
    for tile in tiles:
        work.check()
        block, at = reader.read(tile), _cells_of(tile)
        counts[at], sums[at] = cell_sums(block.known, UNIT), cell_sums(block.values, UNIT)
        squares[at] = cell_sums(block.values**2, UNIT)
    seen = counts > 0
    means = sums / np.maximum(counts, 1)
    detail = max(float(np.mean(squares[seen] / counts[seen] - means[seen] ** 2)), 0.0)
    origin, unit = means[seen].min(), np.ptp(means[seen]) / 255 or 1.0
    z_step *= UNIT[0] / UNIT[1]
    filled = smooth_fill(((means - origin) / unit).astype(np.float32), seen, z_step)
    variance = hole_variance(filled, seen, z_step).astype(float) * unit**2
    return HoleGuide(origin + unit * filled.astype(float), variance + detail * ~seen, far)


def _cells(space: Shape) -> Shape:
    return tuple(-(-np.array(space) // UNIT))


def _cells_of(tile: Tile) -> Region:
    stops = _cells(tuple(span.stop for span in tile.core))
    spans = zip(tile.core, UNIT, stops, strict=True)
    return slice(None), *(slice(span.start // cell, stop) for span, cell, stop in spans)
