"""What a detector did to single values: outliers say nothing, and clipped ones give a bound."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...kernels.smoothing import blur
from ...support.arrays import Flags, Floats, Ints, Region
from ...support.axes import Plane
from ...support.conventions import NEARBY, SIGNIFICANT
from ...support.tiles import Tile, Tiling, grown
from ...support.work import Work
from ..pixels import Variance, beside, median_of_rows, places_of, some_of
from ..reader import Block, Excerpt, Reader, centre, recorded_sheets, sheet_tile, sheets_of
from .clipping import ClipLevels
from .lines import broken_lines
from .outliers import LEAK, Candidates, Thresholds

# Gives the noise variance of a tile's 2-D planes, by sample and slice.
Laws = Callable[[Tile], list[list[Variance]]]

_PASSES = 3  # Choice: a faint part of a track shows only once the rest is gone.
_LEAST_PLANES, _MOST_PLANES, _PROBE_SIDE = 3, 12, 512  # Choices: a median, and a bound on reading.
# Choices: detail of this sharpness is real if it lasts into the next plane
# but not for ever. A few such are no chance, and the image may hold some that is twice as sharp.
_SHARP, _FEW, _MARGIN = 2.5, 3, 2.0
_FEW_COUNTS = 4  # Choice: up to this many of the smallest step may be photons, however rare.


class Screened(NamedTuple):
    """A block in which a likely value stands for each of the ``outliers`` and ``clipped`` ones.

    The clipped ones are expected to be off by their ``shortfall``, give or take the root of
    ``extra_variance``.
    """

    block: Block
    outliers: Flags
    clipped: Flags
    shortfall: Floats
    extra_variance: Floats

    @classmethod
    def as_it_is(cls, block: Block) -> Screened:
        return cls(
            block, *np.zeros((2, *block.known.shape), bool), *np.zeros((2, *block.known.shape))
        )

    @property
    def squared_error(self) -> Floats:
        """What the stand-ins add to a restoration's variance. It spreads them a little."""
        if not self.clipped.any() or not (largest := np.ptp(self.shortfall)):
            return self.extra_variance
        share = (self.shortfall / largest).astype(np.float32)
        return np.asarray(
            self.extra_variance + largest**2 * np.maximum(share**2, blur(share, NEARBY) ** 2)
        )


@dataclass(frozen=True, eq=False)
class Screen:
    """Each sample has its ``bounds``, ``limits``, and the (row, column) of its ``warm`` pixels.

    ``share`` is that of the outliers in the excerpt, whose ``clear`` windows had none and need no
    second search. Unless it ``searches``, none does. With ``evens_lines``, a lone row or column
    loses its offset.
    """

    bounds: Sequence[ClipLevels]
    limits: Sequence[Thresholds]
    warm: Sequence[Ints]
    share: float
    clear: Sequence[tuple[Tile, int]]
    evens_lines: bool = False
    searches: bool = True

    @classmethod
    def fit(
        cls, reader: Reader, excerpt: Excerpt, bounds: Sequence[ClipLevels], laws: Laws, work: Work
    ) -> Screen:
        channel = reader.layout.channel(excerpt.windows[0].plane)
        sheets, limits = recorded_sheets(reader, sheets_of(reader, channel)), []
        share, clear = 0.0, []
        for sample in range(reader.layout.samples):
            windows, found, pixels = [], [], 0
            for tile, block in excerpt.sheets(sample):
                work.check()
                variance = laws(tile)[sample][0]
                found.append(
                    Candidates.of(block.values[sample, 0], block.known[sample, 0], variance)
                )
                windows.append((tile, block, found[-1], variance))
                pixels += int(block.known[sample].sum())
            real = _MARGIN * _sharpest_lasting(reader, sheets, windows, sample)
            limits.append(Thresholds(*np.maximum(Thresholds.fit(found, pixels), real).tolist()))
            counts = [len(each.beyond(limits[-1]).rows) for each in found]
            share = max(share, sum(counts) / pixels)
            clear += [
                (tile, sample) for (tile, *_), n in zip(windows, counts, strict=True) if not n
            ]
        return cls(bounds, limits, _warm_pixels(reader, sheets, laws, work), share, clear)

    def apply(self, tile: Tile, block: Block, laws: list[list[Variance]]) -> Screened:
        found = Screened.as_it_is(
            replace(block, values=block.values.copy(), known=block.known.copy())
        )
        for sample, z in np.ndindex(block.known.shape[:2]):
            at, variance = (sample, z), laws[sample][z]
            plane, known, stored = found.block.values[at], found.block.known[at], block.stored[at]
            if not known.any() or not variance(some_of(plane, known), (0, 0)).any():
                continue
            warm = self.warm[sample] - [span.start for span in tile.outer[1:]]
            warm = warm[((warm >= 0) & (warm < plane.shape)).all(axis=1)]
            outliers = found.outliers[at]
            fixed = broken_lines(plane, known, variance, self.evens_lines)
            fixed[tuple(warm.T)] = True
            fixed &= known
            sheet = sheet_tile((tile.plane, tile.outer[0].start + z), tile.outer[1:])
            if self.searches and (sheet, sample) not in self.clear:
                outliers |= _mend_sharp(plane, known & ~fixed, self.limits[sample], variance)
            if fixed.any():
                around = beside(places_of(fixed), plane.shape)
                levels = median_of_rows(np.where(known & ~fixed, plane, np.nan)[around].T)
                plane[fixed] = np.nan_to_num(levels, nan=float(np.median(plane[known])))
                outliers |= fixed
            painted = ~known if block.unrecorded is None else ~known & ~block.unrecorded[z]
            seen = known & ~outliers
            for end in self.bounds[sample].clipped(stored, seen, painted, variance):
                plane[end.at], known[end.at], found.clipped[at][end.at] = end.stand_in, True, True
                found.shortfall[at][end.at] = end.expected - end.stand_in
                found.extra_variance[at][end.at] = end.extra_variance
        return found


def _mend_sharp(plane: Floats, known: Flags, limits: Thresholds, variance: Variance) -> Flags:
    """Give all that is too sharp the level of its neighbours, in place, and flag it."""
    outliers = np.zeros(plane.shape, bool)
    for _ in range(_PASSES):
        found = Candidates.of(plane, known, variance, min(limits.dark, limits.bright)).beyond(
            limits
        )
        if len(found.rows):
            steps = np.abs(np.diff(plane))[known[:, 1:] & known[:, :-1]]
            least = _FEW_COUNTS * steps.min(where=steps > 0, initial=np.inf)
            found = found.chosen(np.abs(plane[found[:2]] - found.level) > least)
        if not len(found.rows):
            break
        # What has leaked into its neighbours goes with an outlier.
        around, height = beside(found[:2], plane.shape), plane[found[:2]] - found.level
        level = np.broadcast_to(found.level, around[0].shape)
        leaked = plane[around] - level
        is_leak = known[around] & (leaked**2 > SIGNIFICANT**2 * variance(level, around))
        is_leak &= (leaked / height > LEAK / 10) & (leaked / height < 2 * LEAK)
        rim = around[0][is_leak], around[1][is_leak]
        plane[rim], outliers[rim] = level[is_leak], True
        plane[found[:2]], outliers[found[:2]] = found.level, True
    return outliers


def _sharpest_lasting(
    reader: Reader,
    sheets: Sequence[tuple[Plane, int]],
    windows: Sequence[tuple[Tile, Block, Candidates, Variance]],
    sample: int,
) -> float:
    """Return the sharpness of detail that the next plane shows too, and a distant one does not.

    A cosmic ray is in one plane, and a camera's pixel in all, so that is the specimen's.
    """
    lasting: list[float] = []
    for tile, block, found, variance in windows if len(sheets) > _LEAST_PLANES else ():
        heights = block.values[sample, 0][found[:2]] - found.level
        least = SIGNIFICANT * np.sqrt(variance(found.level, found[:2])) / (abs(heights) + 1e-300)
        if (chosen := (least < 1) & (abs(found.sharpness) > _SHARP)).any():
            own, at = sheets.index((tile.plane, tile.outer[0].start)), found.chosen(chosen)[:2]
            others = own + 1 if own + 1 < len(sheets) else own - 1, own - len(sheets) // 2
            blocks = reader.read_all([sheet_tile(sheets[i], tile.outer[1:]) for i in others])
            planes = (np.where(b.known, b.values, np.nan)[sample, 0] for b in blocks)
            near, far = ((p[at] - p[beside(at, p.shape)].mean(0)) / heights[chosen] for p in planes)
            lasting.extend(
                abs(found.sharpness[chosen][near - abs(far) > np.maximum(least[chosen], 0.4)])
            )
    return max(lasting) if len(lasting) >= _FEW else 0.0


def _of_median(variances: Sequence[Variance], level: Floats, at: Any) -> Floats:
    """Return the variance of the median of planes, judged by the first, middle and last."""
    some = [variances[i](level, at) for i in (0, len(variances) // 2, -1)]
    return np.asarray(np.mean(some, axis=0) * np.pi / 2 / len(variances))


def _warm_pixels(
    reader: Reader, sheets: Sequence[tuple[Plane, int]], laws: Laws, work: Work
) -> list[Ints]:
    """Map the pixels that are outliers in the median of several planes, if the centre has any."""
    samples, space = reader.layout.samples, (1, *reader.layout.space[1:])
    none = [np.empty((0, 2), int)] * samples
    if len(sheets) < _LEAST_PLANES:
        return none
    count = min(len(sheets), _MOST_PLANES)
    spread = [sheets[i] for i in np.linspace(0, len(sheets) - 1, count).round().astype(int)]

    def suspects(spans: Region) -> Iterator[Candidates]:
        work.check()
        tiles = [sheet_tile(sheet, spans) for sheet in spread]
        blocks, variances = reader.read_all(tiles), [laws(tile) for tile in tiles]
        for sample in range(samples):
            stack = np.stack([np.where(b.known, b.values, np.nan)[sample, 0] for b in blocks], -1)
            known = np.isfinite(stack).sum(axis=-1) > count / 2
            median = median_of_rows(stack.reshape(-1, count)).reshape(known.shape)

            of_median = partial(_of_median, [each[sample][0] for each in variances])
            yield Candidates.of(np.where(known, median, 0), known, of_median)

    probe = centre(reader, _PROBE_SIDE)
    found = list(suspects(probe))
    limits = [Thresholds.fit([each], np.prod([s.stop - s.start for s in probe])) for each in found]
    if not any(len(each.beyond(own).rows) for each, own in zip(found, limits, strict=True)):
        return none
    parts = [none]
    for tile in Tiling(space).tiles(()):
        spans = grown(tile.core, (0, 4, 4), space)[1:]
        own = zip(found if spans == probe else suspects(spans), limits, strict=True)
        places = (
            np.transpose(each.beyond(limit)[:2]) + [s.start for s in spans] for each, limit in own
        )
        starts, stops = np.transpose([(span.start, span.stop) for span in tile.core[1:]])
        parts.append([at[((at >= starts) & (at < stops)).all(axis=1)] for at in places])
    return [np.vstack(each) for each in zip(*parts, strict=True)]
