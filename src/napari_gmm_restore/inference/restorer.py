"""The restoration of one tile, from stored values to the three outputs."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..measurement.holes import paint_boxes
from ..measurement.noise.model import NoiseModel, is_noiseless
from ..measurement.observed import Measurement, Solution
from ..measurement.operators import Blur
from ..measurement.reader import Block, Excerpt, Reader, warn_of_non_finite
from ..support.arrays import Array, Flags, Floats, Region, Shape, is_lazy
from ..support.axes import Layout, Plane
from ..support.parameters import MAX_WORKERS
from ..support.tiles import UNIT, Tile, Tiling, boxes_of_cells, grown, placed, relative, volume
from ..support.work import Work
from .audit import audit
from .fitting import ChannelFit, fit_planes
from .frames.neighbours import Neighbours, helpers, without_data
from .frames.sharing import share
from .movies.frame import solve_frame
from .movies.spans import Span, is_long, spans_of
from .movies.stretches import Learned, Prediction, Stretch, predicted, step_of
from .report import Fault, Finding, findings_in, movement
from .settings import Settings
from .solvers.blur.overview import Overview
from .solvers.gaps.guide import HoleGuide, find_guides, guided_share
from .texture import TextureClasses

_SIGNAL_VARIANCE = 255**2 / 12  # Theory: that of a uniform value from 0 to 255.
_NO_DATA_NEARBY = (
    "Parts of the image have no known pixels nearby, so they were filled with one typical "
    "value and a large variance."
)
# Choice: the tiles of blurred volumes are large. This many of their values take about 3 GB to
# solve.
_BLURRED_VALUES = 9_000_000


class Outputs(NamedTuple):
    image: Array
    variance: Array
    labels: Array


class Parts(NamedTuple):
    """One tile's part of the `Outputs`, and the `Fault` flags of its pixels."""

    image: Array
    variance: Array
    labels: Array
    faults: Array


class _Solved(NamedTuple):
    """``alone`` solves without other frames. ``known`` is where this or another one has data."""

    measurement: Measurement
    solution: Solution
    alone: Callable[[], Solution] | None
    known: Flags


@dataclass(frozen=True, eq=False)
class Restorer:
    """Everything that a tile needs besides its own data. It can be sent to another process."""

    layout: Layout
    dtype: np.dtype[Any]
    settings: Settings
    fits: dict[Plane, ChannelFit]
    classes: Sequence[TextureClasses]  # of each channel
    tiling: Tiling
    guides: dict[Plane, HoleGuide]
    warned_of_non_finite: bool
    # Of the volume whose tiles are to be restored, where it `needs_overviews`.
    overviews: Sequence[Overview] = ()
    # Of the tile that is to be restored, where it has `spans`.
    learned: Learned = ()

    @classmethod
    def fit(
        cls,
        reader: Reader,
        excerpts: Sequence[Excerpt],
        settings: Settings,
        dtype: np.dtype[Any],
        work: Work,
    ) -> tuple[Restorer, NoiseModel]:
        """Fit what the tiles share. Also return the noise."""
        # Searching lazy data for NaN would read all of it, so that waits for a sign of any.
        suspect = any(block.non_finite for excerpt in excerpts for block in excerpt.blocks)
        read_values = suspect or (reader.image.dtype.kind == "f" and not is_lazy(reader.image))
        guides = find_guides(reader, settings, read_values, work)
        fits, noise = fit_planes(reader, excerpts, settings, work)
        layout, classes = reader.layout, []
        for channel in range(len(excerpts)):
            own = dict.fromkeys(fits[plane] for plane in layout.planes(channel))
            classes.append(TextureClasses.fit([fit.textures for fit in own]))
        blurs = _blurs(layout, fits)
        tiling = Tiling(
            layout.space, (replace(reader, operators=blurs) if any(blurs) else reader).reach
        )
        return cls(layout, dtype, settings, fits, classes, tiling, guides, read_values), noise

    def for_other_captures(self) -> Restorer:
        """Return what restores imagined captures of the same field."""
        bare = {fit: fit.for_other_captures() for fit in set(self.fits.values())}
        fits = {plane: bare[fit] for plane, fit in self.fits.items()}
        return replace(self, fits=fits, warned_of_non_finite=True)

    @property
    def blurs(self) -> tuple[Blur | None, ...]:
        """The PSF of each channel, as it was fitted."""
        return _blurs(self.layout, self.fits)

    @property
    def tiles_at_once(self) -> int:
        """The most tiles that one process may restore side by side."""
        if not self.tiling.reach[0]:
            return MAX_WORKERS
        largest = max(volume(tile.outer) for tile in self.tiling.tiles(()))
        return max(_BLURRED_VALUES // (largest * self.layout.samples), 1)

    @cached_property
    def needs_overviews(self) -> bool:
        """Whether tiles must be told of the haze from the rest of their volume."""
        return any(psf and psf.is_hazy for psf in self.blurs) and len(self.tiling.tiles(())) > 1

    def overviews_of(
        self, plane: Plane, read: Callable[[Tile], Block], work: Work
    ) -> Sequence[Overview]:
        """Read a whole volume, part by part."""
        fit, space = self.fits[plane], self.layout.space

        def parts(cell: Shape) -> Iterator[tuple[Region, Measurement]]:
            for box in boxes_of_cells(space, cell):
                if (block := read(tile := Tile(plane, box, box))).has_data:
                    yield box, fit.describe(tile, block)

        deblurrer, psf = fit.solver.deblurrer, fit.psf
        if deblurrer is None or psf is None or not psf.is_hazy:
            return ()
        return deblurrer.overviews(psf, space, parts, work)

    def helpers(self, tile: Tile) -> dict[int, Tile]:
        """Return the tiles of other frames that a tile reads, by their lag."""
        planes = helpers(tile.plane, self.layout, self.settings)
        return {lag: replace(tile, plane=plane) for lag, plane in planes.items()}

    def spans(self, plane: Plane) -> dict[Span, float]:
        """Return the stretches that a plane's tiles must have learned, with their shares."""
        settings, models = self.settings, self.fits[plane].noise.models
        if not (settings.share_frames and is_long(self.layout)) or settings.keep_known:
            return {}
        # The haze from other tiles is read from single frames, which the places would not match.
        is_learned = not (self.needs_overviews or all(map(is_noiseless, models)))
        return spans_of(plane, self.layout) if is_learned else {}

    def learn(self, tile: Tile, span: Span, reader: Reader, work: Work) -> Stretch:
        """Read a tile through a stretch of frames."""

        def with_nearest(probe: Tile) -> dict[int, Measurement]:
            others = Neighbours(self.fits, self.helpers(probe), reader.read)
            fit = self.fits[probe.plane]
            return others.describe(fit, probe, reader.read(probe), None, work)

        return Stretch.learn(tile, span, reader, self.fits, with_nearest, work)

    def findings(self, tile: Tile, faults: Array) -> list[Finding]:
        """List a tile's faults. The one in the middle of a frame also notes how far that moved."""
        found = list(findings_in(faults, tile, self.layout))
        pairs = zip(tile.core, self.layout.space, strict=True)
        if self.learned and all(span.start <= n // 2 < span.stop for span, n in pairs):
            found.append(movement(step_of(self.learned, tile.plane), tile, self.layout))
        return found

    def restore(self, tile: Tile, read: Callable[[Tile], Block], work: Work) -> Parts:
        """Return the outputs for the tile's core, with all the image's axes.

        ``read`` is asked only for the tile and its `helpers`.
        """
        block = read(tile)
        if block.non_finite and not self.warned_of_non_finite:
            warn_of_non_finite()
        core, samples = block.crop(tile.inner), self.layout.samples
        largest = np.finfo(self.dtype).max
        # Alpha, and whatever was never recorded, stays as it is.
        image, variance = core.stored.astype(self.dtype), np.zeros(core.stored.shape, self.dtype)
        np.nan_to_num(image[samples:], copy=False)
        labels, faults = np.zeros((2, 1, *image.shape[1:]), np.uint16)
        if part := _recorded_part(tile, block):
            block = block.crop(relative(part.outer, tile.outer))
            others = Neighbours(self.fits, self.helpers(tile), read)
            stand_in = None if block.has_data else others.stand_in(work)
            fit = stand_in or self.fits[tile.plane].at(part, block, work)
            restore = self._fill_only if self.settings.keep_known else self._restore_part
            found, box = restore(fit, part, block, others, work), relative(part.core, tile.core)
            recorded = True if core.unrecorded is None else ~core.unrecorded[box]
            for output, values in zip((image, variance, labels, faults), found, strict=True):
                values = np.clip(values, -largest, largest) if output.dtype.kind == "f" else values
                np.copyto(output[(slice(samples), *box)], values, "unsafe", where=recorded)
        return Parts(*map(self.layout.from_block, (image, variance, labels, faults)))

    def _fill_only(
        self, fit: ChannelFit, tile: Tile, block: Block, others: Neighbours, work: Work
    ) -> Parts:
        screened = fit.noise.screened(tile, block, fit.scale.noise)
        image = block.values.copy()
        # A value that is kept though it is an outlier, or clipped, is as far off as it seems.
        variance = (
            fit.noise.variance(tile, screened.block, fit.scale.noise) + screened.extra_variance
        )
        variance += (screened.block.values + screened.shortfall - image) ** 2
        replaced = screened.outliers & self.settings.replaces_outliers
        kept = block.known & ~replaced
        holed = replace(block, known=kept, values=block.values * kept)
        missing, margins = holed.missing, self.tiling.halo(holes=True)
        whole = tile.plane in fit.described and not others.tiles
        boxes = [tile.inner] if whole else paint_boxes(missing, tile, margins)
        for box in boxes:
            outer = grown(box, margins, missing.shape)
            part = Tile(tile.plane, placed(box, tile.outer), placed(outer, tile.outer))
            cut = holed.crop(outer)
            filled = self._restore_part(fit, part, cut, others, work)
            at = (slice(None), *box)
            np.copyto(image[at], filled.image, where=~kept[at])
            np.copyto(variance[at], filled.variance, where=~kept[at])
        core = (slice(None), *tile.inner)
        scaled = np.where(block.known, fit.scale.scale(image), fit.typical)
        scaled[core] = fit.scale.scale(image[core])
        labels = self._classes(tile).label(scaled, fit.scale.unit, noisy=True)[tile.inner]
        return Parts(image[core], variance[core], labels, _as_faults(replaced[core]))

    def _restore_part(
        self, fit: ChannelFit, tile: Tile, block: Block, others: Neighbours, work: Work
    ) -> Parts:
        """Restore a core in the image's units, as (samples, Z, Y, X)."""
        scale = fit.scale
        near = grown(tile.inner, self.tiling.halo(holes=False), block.known.shape[1:])
        if block.crop(near).known.all():
            block, tile = block.crop(near), Tile(tile.plane, tile.core, placed(near, tile.outer))
        guide = self.guides[tile.plane].within(tile.outer) if tile.plane in self.guides else None
        anchors = guide and (guide[0], guide[2])
        faults = np.zeros(block.known.shape[1:], np.uint16)
        if solved := self._solve(fit, tile, block, anchors, others, work):
            measurement, solution, alone, known = solved
            if not self.settings.keep_known:  # else nothing that is removed stays so
                solution, faults = audit(measurement, solution, self.settings.strength, work, alone)
            faults = faults | _as_faults(measurement.replaced)
            image, variance = scale.express(solution, measurement, block)
            scaled, labels, block = solution.explained, solution.labels, replace(block, known=known)
        else:
            if guide is None:
                warnings.warn(_NO_DATA_NEARBY, UserWarning, stacklevel=1)
            scaled, labels = np.broadcast_to(fit.typical, block.values.shape), None
            image = scale.origin + scale.unit * scaled.astype(float)
            variance = np.full(scaled.shape, 0.0 if guide else _SIGNAL_VARIANCE * scale.unit**2)
        if guide is not None:
            guided = guided_share(block, scale.z_step)
            image = image + guided * (guide[0] - image)
            variance = np.where(block.known, variance, np.maximum(variance, guide[1]))
            scaled = np.where(guided > 0, scale.scale(image), scaled)
        labels = self._classes(tile).label(scaled, scale.unit) if labels is None else labels
        core = (slice(None), *tile.inner)
        return Parts(image[core], variance[core], labels[tile.inner], faults[tile.inner])

    def _classes(self, tile: Tile) -> TextureClasses:
        return self.classes[self.layout.channel(tile.plane)]

    def _solve(
        self,
        fit: ChannelFit,
        tile: Tile,
        block: Block,
        anchors: tuple[Floats, Flags] | None,
        others: Neighbours,
        work: Work,
    ) -> _Solved | None:
        """None means that there is no data at all."""
        place = (self.overviews, tile.outer) if self.overviews else None
        solve = partial(fit.solver.solve, place=place)
        prediction = predicted(self.learned, tile, fit.scale) if self.learned else None
        if prediction and prediction.sharing.min() < 1:
            return _from_movie(fit, tile, block, anchors, others, prediction, work)
        if others.tiles:
            if not (frames := others.describe(fit, tile, block, anchors, work)):
                return None
            own = frames[0]
            merged, added, borrowed = share(frames, self.settings.strength, work)
            del frames  # before the solver needs the memory
            shared = solve(merged, work)
            shared = shared._replace(variance=shared.variance + added)
            return _Solved(own, shared, partial(solve, own, work), block.known | borrowed)
        if not block.has_data:
            return None
        if tile.plane in fit.described and block.known.shape[1:] == self.layout.space:
            measurement, pilot = fit.described[tile.plane], fit.pilots.get(tile.plane)
        else:
            measurement, pilot = fit.describe(tile, block, anchors), None
        return _Solved(measurement, solve(measurement, work, pilot), None, block.known)


def _from_movie(
    fit: ChannelFit,
    tile: Tile,
    block: Block,
    anchors: tuple[Floats, Flags] | None,
    others: Neighbours,
    prediction: Prediction,
    work: Work,
) -> _Solved:
    """Solve a frame of a long movie, starting from what the movie predicts of it."""
    if block.has_data:
        own = fit.describe(tile, block, anchors)
    else:
        values = fit.scale.origin + fit.scale.unit * prediction.image.astype(float)
        own = without_data(fit, tile, block, replace(block, values=values, known=~block.known))
    nearest = partial(others.describe, fit, tile, block, anchors, work)
    solution = solve_frame(own, prediction, nearest, fit.solver, work)
    # Where the movie says more than the frame would have, a hole needs no other fill.
    known = block.known
    if not known.all():
        known = known | (prediction.variance < own.noise_variance(prediction.image))
    return _Solved(own, solution, partial(fit.solver.solve, own, work), known)


def _blurs(layout: Layout, fits: dict[Plane, ChannelFit]) -> tuple[Blur | None, ...]:
    firsts = (next(iter(layout.planes(channel))) for channel in range(layout.length("C")))
    return tuple(fits[plane].psf for plane in firsts)


def _as_faults(replaced: Flags | bool) -> Array:
    return np.asarray(np.any(replaced, axis=0) * np.uint16(Fault.REPLACED))


def _recorded_part(tile: Tile, block: Block) -> Tile | None:
    """Cut a tile to what was recorded, so that the image ends there. None if its core has none."""
    if block.unrecorded is None:
        return tile
    if block.unrecorded[tile.inner].all():
        return None
    (box,) = scipy.ndimage.find_objects((~block.unrecorded).view(np.uint8))
    # Starting on a whole unit, it chooses the same exemplars as the tiles beside it.
    spans = (slice(span.start // n * n, span.stop) for span, n in zip(box, UNIT, strict=True))
    outer = placed(tuple(spans), tile.outer)
    pairs = zip(tile.core, outer, strict=True)
    core = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
    return Tile(tile.plane, core, outer)
