"""The noise of a whole channel: one model if its planes agree, and one for each if they do not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..axes import Layout, Plane
from ..measurement.noise.estimation import estimate_model
from ..measurement.noise.model import NoiseModel, amplified, is_noiseless, with_traits
from ..measurement.noise.signatures import group_planes, signature
from ..measurement.noise.stripes import plain_stripes
from ..measurement.reader import Block, Reader
from ..tiles import Tile, sample_windows
from ..work import Work
from .background import background_windows
from .cleaning import Cleaning, centre, sheet_tile, sheets_of
from .excerpt import Excerpt, read_windows

# Longer series are probed, and read in full only if the probes differ.
ALL_EXAMINED = 128
_PROBES = 48
_SIGNATURE_SIDE = 256
_BATCH_VALUES = 2**22
# With fewer pixels, a group's own estimate is worse than the pooled one at the group's level.
_LEAST_PIXELS = 48**2
_SAME_VARIANCE, _SAME_CORRELATION = 0.12, 0.05
# Frames this far apart are compared, since a running average links the nearest.
_REPEAT_LAG = 4

Sheet = tuple[Plane, int]
Window = tuple[Tile, Block]
Models = tuple[NoiseModel, ...]


def find_noise(
    reader: Reader, channel: int, excerpt: Excerpt, cleaning: Cleaning, work: Work
) -> Models:
    """Return a model for each sample of a channel. ``cleaning`` holds its noisy pixels."""
    places = [(excerpt.blocks[index], z) for index, z in excerpt.slices(0)]
    traits = plain_stripes([b.values[0, z] for b, z in places], [b.known[0, z] for b, z in places])
    search = _Search(reader, replace(cleaning, stripes=bool(traits)), work)
    sheets = sheets_of(reader, channel)
    if not (marked := search.marked(excerpt, sheets)) and reader.background is not None:
        where = f" in channel {channel}" * (reader.layout.length("C") > 1)
        raise ValueError(
            f"background is empty or too small{where}. Mark some 32 x 32 known pixels of a plane, "
            "in a patch at least 16 wide. In an enlarged image, the original pixels count."
        )
    models = search.estimate(excerpt, sheets, marked)
    if len(sheets) > 1 and not any(map(is_noiseless, models)):
        models = search.by_plane(sheets, models)
    traits += ("noisy pixels",) * (cleaning.noisy is not None)
    return tuple(with_traits(model, *traits) for model in models)


def block_signature(block: Block, models: Models) -> Floats:
    """Return the signatures of a block's first slice, side by side for its samples."""
    parts = zip(block.values[:, 0], block.known[:, 0], models, strict=True)
    return np.hstack([signature(*part) for part in parts])


@dataclass(frozen=True, eq=False)
class _Search:
    reader: Reader
    cleaning: Cleaning
    work: Work

    def marked(self, excerpt: Excerpt, sheets: Sequence[Sheet]) -> list[Window]:
        """Read windows like the excerpt's where the background is marked."""
        extents, count = excerpt.blocks[0].known.shape[2:], len(excerpt.slices(0)) // 2 + 1
        tiles = background_windows(self.reader, sheets, extents, count)
        return list(zip(tiles, read_windows(self.reader, tiles), strict=True))

    def estimate(self, excerpt: Excerpt, sheets: Sequence[Sheet], marked: list[Window]) -> Models:
        """Estimate one model for each sample from an excerpt of ``sheets``, and its background."""
        frames = list(dict.fromkeys(plane for plane, _ in sheets))
        lag, layout, models = min(len(frames) // 2, _REPEAT_LAG), self.reader.layout, []
        repeated = dict(zip(frames, frames[lag : 2 * lag] + frames, strict=False))
        for sample in range(layout.samples):
            windows = list(marked)
            for index, z in excerpt.slices(sample):
                window = excerpt.windows[index]
                tile = sheet_tile((window.plane, window.outer[0].start + z), window.outer[1:])
                if not any(_overlap(tile, other) for other, _ in marked):
                    windows.append((tile, excerpt.blocks[index].crop((slice(z, z + 1),))))
            tiles = [tile for tile, _ in windows]
            others = [replace(tile, plane=repeated[tile.plane]) for tile in tiles if lag]
            read = zip(others, read_windows(self.reader, others), strict=True)
            own, repeats = ([self._cleaned(*w)[sample] for w in each] for each in (windows, read))
            marks = [self.reader.read_background(tile) for tile in tiles if marked]
            model = estimate_model(
                own,
                [np.isfinite(window) for window in own],
                repeats or None,
                corners=[(tile.outer[1].start, tile.outer[2].start) for tile in tiles],
                frame=(layout.space[1], layout.space[2]),
                empty=[each[sample % len(each), 0] for each in marks] or None,
            )
            models.append(model)
        return tuple(models)

    def by_plane(self, sheets: Sequence[Sheet], pooled: Models) -> Models:
        probes = sheets
        if len(sheets) > ALL_EXAMINED:
            # Golden steps meet every phase of a series that repeats.
            picks = np.unique((np.arange(_PROBES) * 0.618034 % 1 * len(sheets)).astype(int))
            probes = [sheets[i] for i in (*picks.tolist(), len(sheets) - 1)]
        signatures = self._signatures(probes, pooled)
        if not (groups := group_planes(signatures)).any():
            return pooled
        if bent := any(model.curve for model in pooled):
            # A mixture of levels passes for a curve, so planes are judged against agreeing ones.
            (most,) = np.nonzero(groups == np.bincount(groups).argmax())
            pooled = self._of_group([probes[i] for i in most.tolist()], signatures[most], pooled)
        if bent or probes is not sheets:
            signatures = self._signatures(sheets, pooled)
            groups = group_planes(signatures)
        found = []
        for number in range(groups.max() + 1):
            (members,) = np.nonzero(groups == number)
            found.append(
                self._of_group([sheets[i] for i in members.tolist()], signatures[members], pooled)
            )
        if len(set(found)) == 1:
            return found[0]
        return tuple(
            NoiseModel(planes=tuple(each[number] for number in groups), traits=_shared_traits(each))
            for each in zip(*found, strict=True)
        )

    def _of_group(self, sheets: Sequence[Sheet], signatures: Floats, pooled: Models) -> Models:
        space = self.reader.layout.space[1:]
        windows = sample_windows(Layout((len(sheets), *space), "TYX"), 0)
        excerpt = Excerpt.at(
            self.reader, [sheet_tile(sheets[w.plane[0]], w.outer[1:]) for w in windows]
        )
        if excerpt is None or len(excerpt.known_values(0)) < _LEAST_PIXELS:
            levels = np.nanmean(signatures[:, 0].reshape(len(sheets), -1, 4)[..., :3], axis=(0, 2))
            return tuple(map(amplified, pooled, np.exp(levels).tolist()))
        # Slices of one volume are no repeats of each other, nor are they all in every frame.
        repeats = sheets if self.reader.layout.space[0] == 1 else sheets[:1]
        models = self.estimate(excerpt, repeats, self.marked(excerpt, sheets))
        alike = (
            _alike(*pair, excerpt.known_values(s))
            for s, pair in enumerate(zip(models, pooled, strict=True))
        )
        return pooled if all(alike) else models

    def _signatures(self, sheets: Sequence[Sheet], models: Models) -> Floats:
        spans = centre(self.reader, _SIGNATURE_SIDE)
        tiles, found = [sheet_tile(sheet, spans) for sheet in sheets], []
        size = math.prod(span.stop - span.start for span in spans)
        count = min(_BATCH_VALUES // size, 512)
        for start in range(0, len(tiles), count):
            for block in _read_together(self.reader, tiles[start : start + count]):
                self.work.advance(0)
                found.append(block_signature(block, models))
        return np.array(found)

    def _cleaned(self, tile: Tile, block: Block) -> Floats:
        self.work.advance(0)
        block = self.cleaning.apply(tile, block)[0]
        return np.where(block.known, block.values, np.nan)[:, 0]


def _read_together(reader: Reader, tiles: Sequence[Tile]) -> list[Block]:
    """Read neighbouring windows as one slab; `read_windows` would make a Dask task of each."""
    if not hasattr(reader.image, "dask"):
        return [reader.read(tile) for tile in tiles]
    layout = reader.layout
    indices = [layout.index(tile.plane, tile.outer) for tile in tiles]
    starts, stops = (
        np.array([[getattr(s, end) or 0 for s in i] for i in indices]) for end in ("start", "stop")
    )
    low, high = starts.min(axis=0), stops.max(axis=0)
    if np.prod(np.maximum(high - low, 1)) > 2 * np.maximum(stops - starts, 1).prod(axis=1).sum():
        half = len(tiles) // 2
        return _read_together(reader, tiles[:half]) + _read_together(reader, tiles[half:])
    values = np.asarray(reader.image[tuple(map(_span, low, high))])
    cuts = (values[tuple(map(_span, a - low, b - low))] for a, b in zip(starts, stops, strict=True))
    return [Block.of(layout, cut, reader.read_mask(t)) for cut, t in zip(cuts, tiles, strict=True)]


def _overlap(first: Tile, second: Tile) -> bool:
    spans = zip(first.outer, second.outer, strict=True)
    meet = (a.start < b.stop and b.start < a.stop for a, b in spans)
    return first.plane == second.plane and all(meet)


def _span(start: int, stop: int) -> slice:
    return slice(int(start), int(stop) or None)


def _alike(own: NoiseModel, pooled: NoiseModel, values: Floats) -> bool:
    levels = np.quantile(values, [0.2, 0.5, 0.9])
    first, second = (
        np.array([(*lags, 0)[0] for lags in (m.correlation_y, m.correlation_x)])
        for m in (own, pooled)
    )
    return bool(
        np.allclose(own.variance(levels), pooled.variance(levels), rtol=_SAME_VARIANCE, atol=0)
        and np.abs(first - second).max() < _SAME_CORRELATION
    )


def _shared_traits(models: Models) -> tuple[str, ...]:
    return tuple(trait for trait in models[0].traits if all(trait in m.traits for m in models))
