"""Which frames help a frame, and their measurements on its scale."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...measurement.noise.model import rescaled
from ...measurement.observed import Measurement
from ...measurement.reader import Block
from ...support.arrays import Flags, Floats
from ...support.axes import Layout, Plane
from ...support.tiles import Tile, relative
from ...support.work import Work
from ..fitting import ChannelFit
from ..settings import Settings

WINDOW = 11  # Choice: the most frames that one frame reads. More cost time, and seldom agree.


def frames_around(index: int, count: int, window: int = WINDOW) -> range:
    """Return the frames that frame ``index`` of ``count`` reads. The ends get as many as any."""
    start = max(min(index - window // 2, count - window), 0)
    return range(start, min(start + window, count))


def time_axis(layout: Layout) -> int | None:
    """Return the axis along which frames are shared: the last T with more than one frame."""
    axes = [a for a in layout.plane_axes if layout.axes[a] == "T" and layout.shape[a] > 1]
    return axes[-1] if axes else None


def helpers(plane: Plane, layout: Layout, settings: Settings) -> dict[int, Plane]:
    """Return the planes that help a plane by their lag, nearest first."""
    if not settings.share_frames or (axis := time_axis(layout)) is None:
        return {}
    at = layout.plane_axes.index(axis)
    # Following a frame takes as long at any quality, so the quickest shares fewer.
    frames = frames_around(
        plane[at], layout.shape[axis], WINDOW if settings.effort else WINDOW // 2
    )
    lags = sorted((frame - plane[at] for frame in frames), key=abs)[1:]
    return {lag: (*plane[:at], plane[at] + lag, *plane[at + 1 :]) for lag in lags}


def checked_sharing(settings: Settings, layout: Layout) -> Settings:
    """Switch sharing off, with a notice, where there is no other frame; or refuse the method."""
    if settings.share_frames and time_axis(layout) is None:
        lack = (
            "only one frame" if "T" in layout.axes else f"no time axis (its axes are {layout.axes})"
        )
        warnings.warn(
            f"No frames were shared, because the image has {lack}.", UserWarning, stacklevel=4
        )
        return replace(settings, share_frames=False)
    if settings.share_frames and not settings.method._capabilities.uneven_noise:
        raise ValueError(
            "Method gmm cannot share frames: it needs one noise level, and shared frames have "
            "less noise wherever they agree. Choose another method, or switch sharing off."
        )
    return settings


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The same tile in the frames at each lag, nearest first. They are read one at a time."""

    fits: Mapping[Plane, ChannelFit]
    tiles: dict[int, Tile]
    read: Callable[[Tile], Block]

    def stand_in(self, work: Work) -> ChannelFit | None:
        """Return what serves the nearest frame with data, for a frame that has none."""
        for tile in self.tiles.values():
            if (block := self.read(tile)).has_data:
                return self.fits[tile.plane].at(tile, block, work)
        return None

    def describe(
        self,
        fit: ChannelFit,
        part: Tile,
        block: Block,
        anchors: tuple[Floats, Flags] | None,
        work: Work,
    ) -> dict[int, Measurement]:
        """Return ``part`` of each frame that has data there, by lag, on the scale of ``fit``.

        ``block`` is that part of the frame itself. The answer is empty if no frame has data.
        """
        frames, own = {}, fit.describe(part, block, anchors) if block.has_data else None
        for lag, tile, other, theirs in self._parts(part, work):
            if own is None:
                own = without_data(fit, part, block, other)
            frames[lag] = on_scale_of(fit, theirs.describe(tile, other), theirs)
        return {} if own is None else {0: own, **frames}

    def _parts(self, part: Tile, work: Work) -> Iterator[tuple[int, Tile, Block, ChannelFit]]:
        for lag, tile in self.tiles.items():
            work.check()
            block = self.read(tile)
            if (cut := block.crop(relative(part.outer, tile.outer))).has_data:
                yield (
                    lag,
                    replace(part, plane=tile.plane),
                    cut,
                    self.fits[tile.plane].at(tile, block, work),
                )


def on_scale_of(target: ChannelFit, measurement: Measurement, source: ChannelFit) -> Measurement:
    """Convert a measurement that ``source`` has described."""
    origin = (target.scale.origin - source.scale.origin) / source.scale.unit
    unit = target.scale.unit / source.scale.unit
    if (origin, unit) == (0, 1):
        return measurement
    values = ((measurement.values - origin) / unit).astype(np.float32)
    noise = tuple(rescaled(model, origin, unit) for model in measurement.noise)
    return replace(measurement, values=values, noise=noise)


def without_data(fit: ChannelFit, part: Tile, block: Block, other: Block) -> Measurement:
    """Describe a block whose empty samples start from another frame's, yet stay unknown."""
    own = block.known.any(axis=(1, 2, 3), keepdims=True)
    values, known = (
        np.where(own, block.values, other.values),
        np.where(own, block.known, other.known),
    )
    both = fit.describe(part, replace(block, values=values, known=known, stored=values))
    flags: dict[str, Any] = {
        n: getattr(both, n) & own for n in ("known", "left", "replaced", "clipped")
    }
    return replace(both, extra_variance=both.extra_variance * own, **flags)
