"""What one tile learns of a stretch of frames, and where the nearest frames do better."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...measurement.observed import Measurement, Solution
from ...measurement.reader import Block, Reader
from ...measurement.scale import Scale
from ...support.arrays import Floats, Region
from ...support.axes import Plane
from ...support.tiles import Tile, relative
from ...support.work import Work
from ..fitting import ChannelFit
from ..frames.neighbours import on_scale_of
from .choosing import probe, share_of_nearest
from .model import MovieModel
from .spans import Span

_READ_TOGETHER = 16  # Choice: frames. It hides the cost of a read.
_PROBES = (0.17, 0.47, 0.81)  # Choices: where in a stretch the nearest frames are tried too.


class Prediction(NamedTuple):
    """A frame by the model, its ``sudden`` part, and the share to take from the nearest frames."""

    image: Floats
    variance: Floats
    sudden: Floats
    sharing: Floats

    @property
    def solution(self) -> Solution:
        return Solution(self.image, self.variance)


@dataclass(frozen=True, eq=False)
class Stretch:
    """What a ``tile`` has learned of a ``span``, slice by slice, on some ``scale``.

    ``sharing`` is the share of the nearest frames at each (Z, Y, X) position. There are no
    ``models`` if that is 1 everywhere. ``shifts`` are those of the middle slice.
    """

    tile: Tile
    span: Span
    scale: Scale
    models: list[MovieModel]
    sharing: Floats
    shifts: Floats

    @classmethod
    def learn(
        cls,
        tile: Tile,
        span: Span,
        reader: Reader,
        fits: Mapping[Plane, ChannelFit],
        with_nearest: Callable[[Tile], Mapping[int, Measurement]],
        work: Work,
    ) -> Stretch:
        """``with_nearest`` describes a tile in its frame and the nearest ones, by their lag."""
        fit, (slices, *plane) = fits[span.plane(0)], tile.outer
        depth, *sides = (own.stop - own.start for own in tile.outer)
        learned = []
        for z in range(slices.start, slices.stop):
            frames = _frames((slice(z, z + 1), *plane), span, reader, fits, work)
            learned.append(MovieModel.learn(frames, (len(span.frames), *sides), fit.solver, work))
        models, middle = [model for model in learned if model], learned[len(learned) // 2]
        shifts = middle.motion.shifts if middle else np.zeros((len(span.frames), 2))
        everywhere = np.ones((depth, *sides), np.float32)
        stretch = cls(tile, span, fit.scale, [], everywhere, shifts)
        if len(models) < len(learned) or any(model.places is None for model in models):
            return stretch
        stretch = replace(stretch, models=[model.with_noise_alone() for model in models])
        probes = []
        for index in (int(place * len(span.frames)) for place in _PROBES):
            own = Tile(span.plane(index), tile.outer, tile.outer)
            if nearest := with_nearest(own):
                scale, solver = fits[own.plane].scale, fits[own.plane].solver
                model, unit = stretch.predict(own, scale).solution, scale.unit / fit.scale.unit
                probes.append(probe(nearest, model, index, unit, solver, work))
        sharing = share_of_nearest(probes) if probes else 0 * everywhere
        return replace(stretch, models=models if sharing.min() < 1 else [], sharing=sharing)

    def predict(self, tile: Tile, scale: Scale) -> Prediction:
        """Return a part of one frame, as (1, Z, Y, X) maps on the given scale."""
        slices, *box = relative(tile.outer, self.tile.outer)
        sharing = self.sharing[None, slices, *box]
        if not self.models:
            return Prediction(blank := np.zeros_like(sharing), blank, blank, sharing)
        index, unit = self.span.place(tile.plane), self.scale.unit / scale.unit
        maps = np.stack([model.frame(index)[:, *box] for model in self.models[slices]], axis=1)
        image, variance, sudden = maps[:, None]
        image = (self.scale.origin - scale.origin) / scale.unit + unit * image
        return Prediction(image, unit**2 * variance, unit * sudden, sharing)


def _frames(
    box: Region, span: Span, reader: Reader, fits: Mapping[Plane, ChannelFit], work: Work
) -> Iterator[Measurement | None]:
    """Yield a box of each frame on the scale of the first, or None where it has no data."""

    def described(pair: tuple[Tile, Block]) -> Measurement | None:
        tile, block = pair
        if not block.has_data:
            return None
        own = fits[tile.plane].at(tile, block, work.serial())
        return on_scale_of(fits[span.plane(0)], own.describe(tile, block), own)

    tiles = [Tile(span.plane(index), box, box) for index in range(len(span.frames))]
    for start in range(0, len(tiles), _READ_TOGETHER):
        some = tiles[start : start + _READ_TOGETHER]
        pairs = zip(some, reader.read_frames(some), strict=True)
        yield from work.map(described, pairs)


# The stretches that serve one frame of a tile, with their shares.
Learned = Sequence[tuple[Stretch, float]]


def predicted(learned: Learned, tile: Tile, scale: Scale) -> Prediction:
    """Fade from one stretch to the next. One that leaves a place to sharing has no say there."""
    parts = [stretch.predict(tile, scale) for stretch, _ in learned]
    if len(parts) == 1:
        return parts[0]
    says = [share * (1 - part.sharing) for (_, share), part in zip(learned, parts, strict=True)]
    total = says[0] + says[1]
    second = says[1] / (total + np.float32(1e-9))
    image, variance, sudden, _ = (a + second * (b - a) for a, b in zip(*parts, strict=True))
    return Prediction(image, variance, sudden, (1 - total).round(2).clip(0))


def step_of(learned: Learned, plane: Plane) -> Floats:
    """Return how far the specimen has moved along Y and X since the frame before."""
    stretch = max(learned, key=lambda each: each[1])[0]
    index = stretch.span.place(plane)
    return np.asarray(stretch.shifts[index] - stretch.shifts[max(index - 1, 0)])
