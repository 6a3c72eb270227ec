"""What the tiles of planes with the same noise share, fitted once from an excerpt."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats
from ..axes import Layout, Plane
from ..measurement.noise.model import NoiseModel
from ..measurement.observed import Measurement
from ..measurement.reader import Block
from ..tiles import Tile, relative, volume, whole
from ..work import Work
from .channel_noise import ChannelNoise, with_level
from .excerpt import Excerpt
from .scale import Scale
from .settings import Settings
from .solution import Solution
from .solver import DEBLURRING_COST, Solver
from .texture import TextureClasses

# Trial runs take about this share of a channel, so that they add little to its time.
_TRIAL_SHARE = 1 / 12
_LEAST_TRIALS = 3
_PROBE_PIXELS = 60_000
_PAINTED_SHARE = 0.01
_SMALL_WINDOW = (8, 96, 96)


@dataclass(frozen=True, eq=False)
class PlaneSurvey:
    """What serves the planes that have the same noise."""

    scale: Scale
    solver: Solver
    classes: TextureClasses
    # Trial runs that covered a whole plane, and need not be repeated.
    finished: dict[Plane, tuple[Measurement, Solution]]
    # The fill of last resort, for a tile without any data.
    typical: Floats
    noise: ChannelNoise

    def describe(
        self, tile: Tile, block: Block, anchors: tuple[Floats, Flags] | None = None
    ) -> Measurement:
        """Turn the stored values of ``tile.outer`` into a measurement."""
        return self.noise.describe(self.scale, tile, block, anchors)

    def express(
        self, solution: Solution, measurement: Measurement, tile: Tile, block: Block
    ) -> tuple[Floats, Floats]:
        """Return the image and variance in the image's units, given what `describe` returned."""
        block, doubt = self.noise.cleaning.apply(tile, block)
        image, variance = self.scale.express(solution, measurement, block)
        return image, variance + doubt

    def noise_variance(self, tile: Tile, block: Block) -> Floats:
        """Return the noise variance of the stored values, in the image's units."""
        return self.noise.variance(tile, block, self.scale.noise)


def fit_planes(
    layout: Layout,
    count: int,
    excerpt: Excerpt,
    noise: ChannelNoise,
    models: tuple[NoiseModel, ...],
    settings: Settings,
    work: Work,
) -> tuple[PlaneSurvey, float]:
    """Survey ``count`` planes; also return the share of ``work`` that is left for their tiles."""
    windows, blocks, channel = (
        excerpt.windows,
        excerpt.blocks,
        layout.channel(excerpt.windows[0].plane),
    )
    # A typed law knows nothing of the image, but its sigma depends on the brightness.
    models = tuple(with_level(model, excerpt, sample) for sample, model in enumerate(models))
    scale = Scale.fit(blocks, models, settings.z_step, settings.seed, bool(settings.blurs))
    complete = [window.outer == whole(layout.space) for window in windows]
    if settings.keep_known and np.mean([~b.known for b in blocks]) < _PAINTED_SHARE:
        # The cost is to follow the painted area, so little else is restored for the fit.
        crops = [part for pair in zip(windows, blocks, strict=True) for part in _parts(*pair)]
        windows, blocks = [window for window, _ in crops], [block for _, block in crops]
        complete, budget = [False] * len(blocks), 0.0
    else:
        budget = _TRIAL_SHARE
    measurements = [noise.describe(scale, *pair) for pair in zip(windows, blocks, strict=True)]
    size = count * math.prod(layout.space)
    each = volume(whole(blocks[0].known.shape[1:]))
    chosen = _varied(measurements, max(round(budget * size / each), _LEAST_TRIALS))
    trials = [measurements[index] for index in chosen]

    # Progress is counted in pixels restored. A finished plane still has its holes to fill.
    done = [index for index in chosen if complete[index]]
    fit_cost = len(chosen) * each + 2 * min(0.25 * len(chosen) * each, _PROBE_PIXELS)
    tile_cost = size - each * sum(0.95 if blocks[i].known.all() else 0.5 for i in done)
    tile_cost += DEBLURRING_COST * size * bool(settings.blurs)
    share = fit_cost / (fit_cost + tile_cost)
    solver, firsts = Solver.fit(
        settings, channel, measurements if budget else trials, trials, work.share(share)
    )
    survey = PlaneSurvey(
        scale,
        solver,
        TextureClasses.fit([first.image for first in firsts], trials[0].sigma),
        {windows[i].plane: (measurements[i], firsts[chosen.index(i)]) for i in done},
        np.mean([first.image.mean(axis=(1, 2, 3), keepdims=True) for first in firsts], axis=0),
        noise,
    )
    return survey, 1 - share


def _parts(window: Tile, block: Block) -> Iterator[tuple[Tile, Block]]:
    """Cut a window into small ones that have data."""
    spans = [
        [slice(at, at + min(n, extent)) for at in range(0, max(n - extent, 0) + 1, extent)]
        for n, extent in zip(block.known.shape[1:], _SMALL_WINDOW, strict=True)
    ]
    origin = tuple(slice(-span.start, 0) for span in window.outer)
    for box in itertools.product(*spans):
        if (crop := block.crop(box)).has_data:
            yield Tile(window.plane, relative(box, origin), relative(box, origin)), crop


def _varied(measurements: list[Measurement], count: int) -> list[int]:
    """Choose windows across the range of contrast, from the most to the least."""
    order = np.argsort([-measurement.values.std() for measurement in measurements], kind="stable")
    places = np.linspace(0, len(order) - 1, min(count, len(order))).round().astype(int)
    return sorted(order[places].tolist())
