"""The noise of a whole channel: one model if its planes agree, and one for each if they do not."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from ...kernels.cells import CELL
from ...kernels.reduced import cosines_of
from ...support.arrays import Flags, Floats, Ints, Shape
from ...support.axes import Layout, Plane
from ...support.conventions import AT_ONCE
from ...support.tiles import Tile, boxes, sample_windows
from ...support.work import Work
from ..reader import Block, Excerpt, Reader, centre, recorded_sheets, sheet_tile, sheets_of
from .estimation import estimate_model
from .model import NoiseModel, amplified, is_noiseless
from .spectrum import patch_correlation
from .steps import NoiseSteps, find_steps, fine_power

# Choices that bound what is read. Longer series are probed, and read in full only if the probes
# differ.
ALL_EXAMINED, _PROBES, _SIGNATURE_SIDE = 128, 48, 256
# Choice: with fewer pixels, a group's own estimate is worse than the pooled one at the group's
# level.
_LEAST_IN_A_GROUP = 48**2
# Choice: frames this far apart are compared, since a running average links the nearest.
_REPEAT_LAG = 4

PlaneSlice = tuple[Plane, int]
Window = tuple[Tile, Block]
Cleaner = Callable[[Tile, Block], Block]
Models = tuple[NoiseModel, ...]
MOST_GROUPS = 48  # Choice: each group costs a fit.
# Choices: planes whose log variances differ by less than this, beyond chance, share a model.
_TOLERANCE, _CHANCE = 0.1, 3.0
# Choices: two blocks each in the dark and the bright, as small as show four bands.
_LEAST_BLOCKS, _BLOCK = 4, 8
_COSINES = np.kron(*[cosines_of(_BLOCK)] * 2).T
_Y, _X = np.divmod(np.arange(_BLOCK**2), _BLOCK)
# Choice: fine in both directions, along Y, along X; and coarse. None lies on an axis, where stripes
# do.
_BANDS = np.array(
    [
        (_Y >= 4) & (_X >= 4),
        (_Y >= 5) & (_X > 0) & (_X < 4),
        (_X >= 5) & (_Y > 0) & (_Y < 4),
        (_Y > 0) & (_Y < 4) & (_X > 0) & (_X < 4),
    ]
)
# Choices: the pixels of a plane beyond which a field is too coarse for steps, and the side of the
# part that is read at once.
_MOST_SEARCHED, _SEARCHED_CELLS = 8192**2, 192
_SLAB = 2048  # Choice: it bounds the memory.
# Theory: one cell of the local spectra, and the area of the fewest that are fitted.
_LEAST_WIDTH, _LEAST_MARKED = 16, 30**2


def find_noise(reader: Reader, excerpt: Excerpt, cleaned: Cleaner, work: Work) -> Models:
    """Return a model for each sample of a channel, as its windows are once ``cleaned``."""
    search = _PlaneEstimator(reader, cleaned, work)
    channel = reader.layout.channel(excerpt.windows[0].plane)
    sheets = sheets_of(reader, channel)
    if not (marked := search.marked(excerpt, sheets)) and reader.background is not None:
        where = f" in channel {channel}" if reader.layout.length("C") > 1 else ""
        raise ValueError(
            f"background is empty or too small{where}. Mark some 32 x 32 known pixels of a plane, "
            "in a patch at least 16 wide. In an enlarged image, the original pixels count."
        )
    models = search.estimate(excerpt, sheets, marked)
    if len(sheets) > 1 and not any(map(is_noiseless, models)):
        models = search.by_plane(sheets, models)
    return models


def block_signature(block: Block, models: Models) -> Floats:
    """Return the signatures of a block's first slice, side by side for its samples."""
    parts = zip(block.values[:, 0], block.known[:, 0], models, strict=True)
    return np.hstack([signature(*part) for part in parts])


@dataclass(frozen=True, eq=False)
class _PlaneEstimator:
    reader: Reader
    cleaned: Cleaner
    work: Work

    def marked(self, excerpt: Excerpt, sheets: Sequence[PlaneSlice]) -> list[Window]:
        """Read windows like the excerpt's where the background is marked."""
        extents, count = excerpt.blocks[0].known.shape[2:], len(excerpt.slices(0)) // 2 + 1
        tiles = background_windows(self.reader, sheets, extents, count)
        return list(zip(tiles, self.reader.read_all(tiles), strict=True))

    def estimate(
        self, excerpt: Excerpt, sheets: Sequence[PlaneSlice], marked: list[Window]
    ) -> Models:
        """Estimate one model for each sample from an excerpt of ``sheets``, and its background."""
        sheets = recorded_sheets(self.reader, sheets) or sheets
        frames = list(dict.fromkeys(plane for plane, _ in sheets))
        lag, layout, models = min(len(frames) // 2, _REPEAT_LAG), self.reader.layout, []
        repeated = dict(zip(frames, frames[lag : 2 * lag] + frames, strict=False))
        for sample in range(layout.samples):
            sampled = excerpt.sheets(sample)
            windows = marked + [w for w in sampled if not any(_overlap(w[0], t) for t, _ in marked)]
            tiles = [tile for tile, _ in windows]
            others = [replace(tile, plane=repeated[tile.plane]) for tile in tiles if lag]
            read = zip(others, self.reader.read_all(others), strict=True)
            own, repeats = ([self._cleaned(*w)[sample] for w in each] for each in (windows, read))
            marks = [self.reader.read_background(tile) for tile in tiles if marked]
            model = estimate_model(
                own,
                [np.isfinite(window) for window in own],
                repeats or None,
                corners=[(tile.outer[1].start, tile.outer[2].start) for tile in tiles],
                frame=layout.space[1:],
                empty=[each[sample % len(each), 0] for each in marks] or None,
                steps_under=partial(self._steps, tiles[0], sample),
                work=self.work,
            )
            models.append(model)
        return tuple(models)

    def _steps(self, window: Tile, sample: int, model: NoiseModel) -> NoiseSteps | None:
        """Read all of a window's plane, since steps can run between the windows."""
        space = self.reader.layout.space[1:]
        if math.prod(space) > _MOST_SEARCHED:
            return None
        power = np.empty([n // CELL for n in space])
        for box in boxes(power.shape, (_SEARCHED_CELLS,) * 2):
            self.work.check()
            spans = tuple(slice(CELL * span.start, CELL * span.stop) for span in box)
            block = self.reader.read(sheet_tile((window.plane, window.outer[0].start), spans))
            power[box] = fine_power(block.values[sample, 0], block.known[sample, 0], model)
        return find_steps(power)

    def by_plane(self, sheets: Sequence[PlaneSlice], pooled: Models) -> Models:
        probes = sheets
        if len(sheets) > ALL_EXAMINED:
            among = recorded_sheets(self.reader, sheets) or sheets
            # Golden steps meet every phase of a series that repeats.
            picks = np.unique((np.arange(_PROBES) * 0.618034 % 1 * len(among)).astype(int))
            probes = [among[i] for i in (*picks.tolist(), len(among) - 1)]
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

    def _of_group(self, sheets: Sequence[PlaneSlice], signatures: Floats, pooled: Models) -> Models:
        space, among = self.reader.layout.space[1:], recorded_sheets(self.reader, sheets) or sheets
        windows = sample_windows(Layout((len(among), *space), "TYX"), 0)
        excerpt = Excerpt.at(
            self.reader, [sheet_tile(among[w.plane[0]], w.outer[1:]) for w in windows]
        )
        if excerpt is None or len(excerpt.known_values(0)) < _LEAST_IN_A_GROUP:
            levels = np.nanmean(signatures[:, 0].reshape(len(sheets), -1, 4)[..., :3], axis=(0, 2))
            return tuple(map(amplified, pooled, np.exp(levels).tolist()))
        # Slices of one volume are no repeats of each other, nor are they all in every frame.
        repeats = sheets if self.reader.layout.space[0] == 1 else sheets[:1]
        return self.estimate(excerpt, repeats, self.marked(excerpt, sheets))

    def _signatures(self, sheets: Sequence[PlaneSlice], models: Models) -> Floats:
        spans = centre(self.reader, _SIGNATURE_SIDE)
        tiles, found = [sheet_tile(sheet, spans) for sheet in sheets], []
        size = math.prod(span.stop - span.start for span in spans)
        count = min(AT_ONCE // size, 512)
        for start in range(0, len(tiles), count):
            for block in self.reader.read_all(tiles[start : start + count]):
                self.work.check()
                found.append(block_signature(block, models))
        return np.array(found)

    def _cleaned(self, tile: Tile, block: Block) -> Floats:
        self.work.check()
        block = self.cleaned(tile, block)
        return np.where(block.known, block.values, np.nan)[:, 0]


def _overlap(first: Tile, second: Tile) -> bool:
    spans = zip(first.outer, second.outer, strict=True)
    meet = (a.start < b.stop and b.start < a.stop for a, b in spans)
    return first.plane == second.plane and all(meet)


def _shared_traits(models: Models) -> tuple[str, ...]:
    return tuple(trait for trait in models[0].traits if all(trait in m.traits for m in models))


def signature(plane: Floats, known: Flags, model: NoiseModel) -> Floats:
    """Return four log ratios to the model's noise above their four errors; NaN if there is none.

    The ratios are those of three bands of frequency, and that of bright to dark areas.
    """
    rows, columns = (n // _BLOCK for n in plane.shape)
    cut = np.where(known, plane, np.nan)[: rows * _BLOCK, : columns * _BLOCK]
    pixels = cut.reshape(rows, _BLOCK, columns, _BLOCK).swapaxes(1, 2).reshape(-1, _BLOCK**2)
    means = pixels.mean(axis=1)
    # Blank blocks are padding or saturation, or sparse counts, of which the rest tells enough.
    kept = np.isfinite(means) & (pixels != pixels[:, :1]).any(axis=1)
    if kept.sum() < _LEAST_BLOCKS or not model.sigma:
        return np.full((2, 4), np.nan)
    means, pixels = means[kept], (pixels[kept] - means[kept, None]) / model.sigma
    shape = np.diag(_COSINES.T @ patch_correlation(model, _BLOCK, _BLOCK) @ _COSINES)
    powers = (np.clip(pixels, -1e6, 1e6) @ _COSINES) ** 2 @ _BANDS.T / (_BANDS @ shape)
    powers /= np.maximum(model.variance(means) / model.sigma**2, 0.05)[:, None]
    fine = powers[:, :3].mean(axis=1)
    typical = np.quantile(fine, 0.75) + 1e-12
    weights = 1 / (1 + (powers[:, 3] / (4 * typical)) ** 2)
    powers, fine = np.minimum(powers, 8 * typical), np.minimum(fine, 8 * typical)
    bright = np.argsort(np.argsort(means, kind="stable")) >= len(means) / 2
    bands = [_log_mean(band, weights) for band in powers.T[:3]]
    dark, lit = (_log_mean(fine[half], weights[half]) for half in (~bright, bright))
    return np.transpose([*bands, ((lit[0] - dark[0]) / 2, np.hypot(lit[1], dark[1]) / 2)])


def group_planes(signatures: Floats) -> Ints:
    """Number the groups among (planes, 2, features) signatures. NaN joins the largest."""
    valid = np.isfinite(signatures).all(axis=(1, 2))
    values, errors = signatures[valid, 0], signatures[valid, 1]
    groups, tolerance = np.zeros(len(signatures), int), _TOLERANCE
    if valid.any():
        while (found := _grouped(values, tolerance + _CHANCE * errors)) is None:
            tolerance *= 1.5
        groups[:] = np.bincount(found).argmax()
        groups[valid] = found
    return groups


def _grouped(values: Floats, reach: Floats) -> Ints | None:
    groups = np.full(len(values), -1)
    for number in range(MOST_GROUPS):
        (left,) = np.nonzero(groups < 0)
        leader = left[np.argsort(values[left, 0], kind="stable")[len(left) // 2]]
        near = left[(np.abs(values[left] - values[leader]) <= reach[left]).all(axis=1)]
        centre = np.median(values[near], axis=0)
        groups[left[(np.abs(values[left] - centre) <= reach[left]).all(axis=1)]] = number
        groups[leader] = number
        if groups.min() >= 0:
            return groups
    return None


def _log_mean(values: Floats, weights: Floats) -> tuple[float, float]:
    weights = weights / weights.sum()
    mean = weights @ values + 1e-12
    error = np.sqrt(weights**2 @ (values / mean - 1) ** 2)
    return float(np.log(mean)), max(float(error), 0.3 * float(np.linalg.norm(weights)))


def background_windows(
    reader: Reader, sheets: Sequence[tuple[Plane, int]], extents: Shape, count: int
) -> list[Tile]:
    """Return up to ``count`` windows on the background; none if there is too little of it."""
    if reader.background is None:
        return []
    found: list[tuple[int, Tile]] = []
    slabs = boxes(reader.layout.space[1:], (_SLAB, _SLAB))
    # Golden steps spread the first few over the series, and the rest need not be read.
    order = np.argsort(np.arange(len(sheets)) * 0.618034 % 1)
    for number, spans in itertools.product(order.tolist(), slabs):
        own = list(_covering(reader, sheet_tile(sheets[number], spans), extents))
        if sum(area for area, _ in own) >= _LEAST_MARKED:
            found += own
        if len(found) >= count:
            break
    return [tile for _, tile in sorted(found, key=lambda pair: -pair[0])[:count]]


def _covering(reader: Reader, slab: Tile, extents: Shape) -> Iterator[tuple[int, Tile]]:
    """Cover the wide patches of background with windows, each after its count of known pixels."""
    if not (marked := reader.read_background(slab).any(axis=(0, 1))).any():
        return
    marked = scipy.ndimage.grey_opening(marked.view(np.uint8), _LEAST_WIDTH, mode="constant")
    if marked.any():
        marked &= reader.read(slab).known.any(axis=(0, 1))
    depth, *origin = (span.start for span in slab.outer)
    space = reader.layout.space[1:]
    for box in scipy.ndimage.find_objects(marked):
        starts = [range(span.start, span.stop, e) for span, e in zip(box, extents, strict=True)]
        for top, left in itertools.product(*starts):
            if area := np.count_nonzero(marked[top : top + extents[0], left : left + extents[1]]):
                ends = np.minimum(np.sum([origin, (top, left), extents], 0), space)
                spans = (slice(end - e, end) for end, e in zip(ends.tolist(), extents, strict=True))
                yield int(area), sheet_tile((slab.plane, depth), tuple(spans))
