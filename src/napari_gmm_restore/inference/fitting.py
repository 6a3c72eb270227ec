"""What the tiles of planes with the same noise share, fitted once from an excerpt."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..measurement.noise.channel import ChannelNoise, with_level
from ..measurement.noise.detector import Cleaning
from ..measurement.noise.estimation import estimate_model
from ..measurement.noise.model import NoiseModel, pooled
from ..measurement.noise.planes import ALL_EXAMINED, block_signature
from ..measurement.noise.screening import Screened
from ..measurement.observed import Measurement, Solution
from ..measurement.operators import Blur
from ..measurement.optics.focus import SampledOptics, SampledPsf
from ..measurement.reader import Block, Excerpt, Reader, warn_of_non_finite
from ..measurement.scale import Scale
from ..priors.auto import Auto
from ..support.arrays import Flags, Floats
from ..support.axes import Plane
from ..support.tiles import Tile, boxes, placed, volume
from ..support.work import Work
from .settings import Settings
from .solvers.blur import aberration
from .solvers.blur.data import BlurData
from .solvers.blur.deblurrer import Deblurrer
from .solvers.direct import Denoiser
from .solvers.solver import Solver
from .texture import Textures

# Choices: the level of no light is read in this share of a channel, which takes little of its
# time, and in so many windows at least, which span its contrast.
_PILOT_SHARE, _LEAST_WINDOWS = 1 / 12, 3
# Choices: for less paint than this, small windows keep filling quick.
_PAINTED_SHARE, _SMALL_WINDOW = 0.01, (8, 96, 96)
# Choice: a log variance this far from all of the excerpt's is beyond what texture fakes.
_ODD_FRAME = 0.4


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """What serves the planes that have the same noise.

    Attributes
    ----------
    described
        Planes that the excerpt holds whole, and that need not be screened again.
    pilots
        Under a blur, those planes as they were denoised to find the level of no light.
    typical
        The fill of last resort, for a tile without any data.
    usual
        For a long series that was only probed: the noise levels of the excerpt's windows.
    """

    noise: ChannelNoise
    scale: Scale
    solver: Solver
    textures: Textures
    described: dict[Plane, Measurement]
    pilots: dict[Plane, Solution]
    typical: Floats
    usual: tuple[float, ...] = ()

    @classmethod
    def fit(
        cls,
        count: int,
        excerpt: Excerpt,
        noise: ChannelNoise,
        models: tuple[NoiseModel, ...],
        settings: Settings,
        work: Work,
    ) -> ChannelFit:
        """Fit what ``count`` planes share."""
        windows, blocks, space = excerpt.windows, excerpt.blocks, noise.layout.space
        # A typed law knows nothing of the image, but its sigma depends on the brightness.
        models = tuple(with_level(model, excerpt, sample) for sample, model in enumerate(models))
        cleaned = [noise.cleaned(*pair, models) for pair in zip(windows, blocks, strict=True)]
        own = [each.block for each in cleaned]
        scale = Scale.fit(own, models, settings.z_step, settings.seed, excerpt.operator)
        pairs, budget = list(zip(windows, blocks, strict=True)), _PILOT_SHARE
        if settings.keep_known and np.mean([~b.known for b in blocks]) < _PAINTED_SHARE:
            # The cost is to follow the painted area, so little else is read for the fit.
            pairs = [part for pair in zip(windows, own, strict=True) for part in _parts(*pair)]
            budget = 0.0
            cleaned = [Screened.as_it_is(block) for _, block in pairs]
        measurements = [
            _described(noise, scale, settings, *pair, each)
            for pair, each in zip(pairs, cleaned, strict=True)
        ]
        size, each = count * math.prod(space), volume(pairs[0][0].outer)
        chosen = _varied(measurements, max(round(budget * size / each), _LEAST_WINDOWS))
        varied = {index: measurements[index] for index in chosen}
        denoiser = Denoiser.fit(settings, measurements if budget else [*varied.values()], work)
        pilots, deblurrer = {}, None
        if isinstance(excerpt.operator, Blur):
            pilots = dict(zip(varied, work.split(denoiser.solve, varied.values()), strict=True))
            deblurrer = Deblurrer.fit(settings, [(varied[i], pilots[i]) for i in varied])
        whole = chosen if budget and each == math.prod(space) else []
        return cls(
            noise,
            scale,
            Solver(denoiser, deblurrer),
            Textures.of(measurements, scale.unit, count / len([*noise.layout.planes(0)])),
            described={windows[i].plane: varied[i] for i in whole},
            pilots={windows[i].plane: pilots[i] for i in whole if i in pilots},
            typical=np.mean([m.values.mean((1, 2, 3), keepdims=True) for m in varied.values()], 0),
        )

    @property
    def psf(self) -> Blur | None:
        return self.scale.operator if isinstance(self.scale.operator, Blur) else None

    def through(self, psf: Blur) -> ChannelFit:
        """Return the fit with another PSF. Nothing that it has fitted depends on that."""
        described = {plane: replace(m, before_mask=psf) for plane, m in self.described.items()}
        return replace(self, scale=replace(self.scale, operator=psf), described=described)

    def for_other_captures(self) -> ChannelFit:
        """Forget the pixels that were read. Imagined ones have only the outliers that were left.

        The presets differ in the detail that they keep, and hardly in how their results scatter.
        """
        denoiser, settings = self.solver.denoiser, self.solver.denoiser.settings
        denoiser = replace(denoiser, is_quick=isinstance(settings.method, Auto))
        screen = self.noise.screen
        screen = screen and replace(screen, searches=not settings.replaces_outliers)
        noise, solver = replace(self.noise, screen=screen), replace(self.solver, denoiser=denoiser)
        return replace(self, noise=noise, solver=solver, described={}, pilots={})

    def at(self, tile: Tile, block: Block, work: Work) -> ChannelFit:
        """Return what serves a tile: a fit of its own if its noise is unlike any probed."""
        if not self.usual:
            return self
        level, error = _level(block, self.scale.noise)
        if not np.abs(np.subtract(self.usual, level)).min() > _ODD_FRAME + 3 * error:
            return self
        clean, frame = self.noise.cleaning.apply(tile, block)[0], self.noise.layout.space[1:]
        corners = [(tile.outer[1].start, tile.outer[2].start)]
        models = tuple(
            estimate_model(list(values), list(known), corners=corners, frame=frame)
            for values, known in zip(clean.values, clean.known, strict=True)
        )
        excerpt = Excerpt([tile], [block], self.scale.operator)
        return self.fit(1, excerpt, self.noise, models, self.solver.denoiser.settings, work)

    def describe(
        self, tile: Tile, block: Block, anchors: tuple[Floats, Flags] | None = None
    ) -> Measurement:
        """Turn the stored values of ``tile.outer`` into a measurement."""
        cleaned = self.noise.cleaned(tile, block, self.scale.noise)
        settings = self.solver.denoiser.settings
        return _described(self.noise, self.scale, settings, tile, block, cleaned, anchors)


def _described(
    noise: ChannelNoise,
    scale: Scale,
    settings: Settings,
    tile: Tile,
    stored: Block,
    cleaned: Screened,
    anchors: tuple[Floats, Flags] | None = None,
) -> Measurement:
    """Outliers take no part in any case. Those that are to stay are as far off as they seem."""
    block, outliers, extra_variance = cleaned.block, cleaned.outliers, cleaned.squared_error
    measurement = noise.describe(scale, tile, block, anchors)
    staying = outliers & (not settings.replaces_outliers)
    if staying.any():
        extra_variance = extra_variance + staying * (stored.values - block.values) ** 2
    return replace(
        measurement,
        known=measurement.known & ~outliers,
        left=staying if measurement.left is None else measurement.left | staying,
        replaced=outliers & ~staying,
        clipped=cleaned.clipped,
        extra_variance=extra_variance / scale.unit**2 if extra_variance.any() else 0.0,
    )


def fit_planes(
    reader: Reader, excerpts: Sequence[Excerpt], settings: Settings, work: Work
) -> tuple[dict[Plane, ChannelFit], NoiseModel]:
    """Return each plane's fit, and the noise."""
    layout, total = reader.layout, len(list(reader.layout.planes()))
    noises = [
        _as_asked(ChannelNoise.of(reader, *pair, settings.noise, work), settings)
        for pair in enumerate(excerpts)
    ]
    probed = total // len(excerpts) > ALL_EXAMINED and layout.space[0] == 1
    fits: dict[Plane, ChannelFit] = {}
    for channel, (noise, excerpt) in enumerate(zip(noises, excerpts, strict=True)):
        for models, members in (groups := noise.groups(channel)).items():
            own = (Excerpt.among(reader, members) if len(groups) > 1 else None) or excerpt
            fit = ChannelFit.fit(len(members), own, noise, models, settings, work)
            if probed and settings.noise is None and len(groups) == 1:
                levels = (_level(block, models)[0] for block in excerpt.blocks)
                fit = replace(fit, usual=tuple(filter(math.isfinite, levels)))
            fits |= dict.fromkeys(members, fit)
    unfitted = [
        (excerpt, psf.optics)
        for excerpt in excerpts
        if isinstance(psf := excerpt.operator, Blur)
        and psf.optics
        and aberration.is_open(psf.optics, layout.space)
    ]
    return _with_aberrations(reader, unfitted, fits, work), _pooled(noises)


def _with_aberrations(
    reader: Reader,
    unfitted: Sequence[tuple[Excerpt, SampledOptics]],
    fits: dict[Plane, ChannelFit],
    work: Work,
) -> dict[Plane, ChannelFit]:
    """Fit each PSF once. Stains that were stored as the colours of one channel share it."""
    windows: dict[tuple[object, SampledOptics], list[tuple[float, Tile]]] = defaultdict(list)
    for excerpt, optics in unfitted:
        found = aberration.window(optics, excerpt, reader.layout.space)
        windows[excerpt.operator, optics].append(found)
    changed: dict[ChannelFit, ChannelFit] = {}
    for (stated, optics), own in windows.items():
        _, tile = max(own, key=lambda each: each[0])
        fit = fits[tile.plane]
        assert fit.solver.deblurrer
        measurement = fit.describe(tile, reader.read(tile))
        samples = BlurData.of(measurement, measurement.values, fit.solver.deblurrer.levels)
        brightest = max(samples, key=lambda each: each.typical)
        psf = Blur.of(SampledPsf(aberration.fitted(optics, brightest, work)))
        changed |= {each: each.through(psf) for each in {*fits.values()} if each.psf is stated}
    return {plane: changed.get(fit, fit) for plane, fit in fits.items()}


def _parts(window: Tile, block: Block) -> Iterator[tuple[Tile, Block]]:
    """Cut a window into small ones that have data."""
    space = block.known.shape[1:]
    for box in boxes(space, _SMALL_WINDOW):
        is_whole = volume(box) == np.minimum(space, _SMALL_WINDOW).prod()
        if is_whole and (crop := block.crop(box)).has_data:
            yield Tile(window.plane, placed(box, window.outer), placed(box, window.outer)), crop


def _varied(measurements: list[Measurement], count: int) -> list[int]:
    """Choose windows across the range of contrast, from the most to the least."""
    order = np.argsort([-measurement.values.std() for measurement in measurements], kind="stable")
    places = np.linspace(0, len(order) - 1, min(count, len(order))).round().astype(int)
    return sorted(order[places].tolist())


def noise_of(reader: Reader, excerpts: Sequence[Excerpt], work: Work) -> NoiseModel:
    """Estimate the noise alone."""
    if any(block.non_finite for excerpt in excerpts for block in excerpt.blocks):
        warn_of_non_finite()
    return _pooled([ChannelNoise.of(reader, *pair, None, work) for pair in enumerate(excerpts)])


def _pooled(noises: Sequence[ChannelNoise]) -> NoiseModel:
    return pooled([model for noise in noises for model in noise.models])


def _level(block: Block, models: tuple[NoiseModel, ...]) -> tuple[float, float]:
    values, errors = block_signature(block, models)[:, :3].mean(axis=1)
    return float(values), float(errors)


def _as_asked(noise: ChannelNoise, settings: Settings) -> ChannelNoise:
    """Clean what the settings ask for."""
    if not settings.strength:
        return replace(noise, cleaning=Cleaning())
    if settings.stripes is False or settings.keep_known:
        return noise
    return noise.without_stripes(waves=bool(settings.stripes))
