"""A channel's noise, typed or estimated, as it applies to each plane, slice and pixel."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...support.arrays import Flags, Floats, Shape
from ...support.axes import Layout, Plane
from ...support.tiles import Tile, whole
from ...support.work import Work
from ..observed import Measurement
from ..operators import Decimation
from ..pixels import Variance
from ..reader import Block, Excerpt, Reader
from ..scale import Scale
from .clipping import ClipLevels
from .detector import Cleaning, NoisyPixels, noisy_pixels_of
from .model import (
    OFFSET_TRAITS,
    STRIPE_TRAITS,
    NoiseModel,
    NoiseWarning,
    each_part,
    field_at,
    is_noiseless,
    with_traits,
)
from .planes import Models, find_noise
from .screening import Screen, Screened
from .stripes import plain_stripes

# Choice: with a greater share of outliers, the noise is estimated again without them.
_MANY_OUTLIERS = 2e-4


@dataclass(frozen=True, eq=False)
class ChannelNoise:
    """``models`` has one for each sample. ``stripes`` names the kinds that the channel shows."""

    layout: Layout
    models: Models
    cleaning: Cleaning
    stripes: tuple[str, ...]
    screen: Screen | None = None

    @classmethod
    def of(
        cls, reader: Reader, channel: int, excerpt: Excerpt, typed: Models | None, work: Work
    ) -> ChannelNoise:
        """Take the channel's part of ``typed``, or estimate the noise."""
        layout, planes = reader.layout, [excerpt.planes(s) for s in range(reader.layout.samples)]
        models = typed and typed[channel * layout.samples : (channel + 1) * layout.samples]
        is_exact = models is not None and all(map(is_noiseless, models))
        stripes, bounds = work.together(
            lambda: () if is_exact else plain_stripes(*planes[0]),
            lambda: [ClipLevels() if is_exact else ClipLevels.fit(*each) for each in planes],
        )

        def described(models: Models, noisy: NoisyPixels | None) -> ChannelNoise:
            noise = cls(layout, models, Cleaning(noisy=noisy), stripes)
            # Noiseless values have no outliers, and a zoom has been screened on its own grid.
            if all(map(is_noiseless, models)) or isinstance(excerpt.operator, Decimation):
                return noise
            return replace(
                noise, screen=Screen.fit(reader, excerpt, bounds, noise._variances, work)
            )

        is_mapped = models is None or "noisy pixels" in models[0].traits
        for model in models or ():
            check_planes(model, len(list(layout.planes(channel))), layout.space[0])
        noisy = noisy_pixels_of(reader, channel, work) if is_mapped else None
        if models is not None:
            fitted = (_on_planes(model, layout.space[1:]) for model in models)
            return described(tuple(with_level(m, excerpt, s) for s, m in enumerate(fitted)), noisy)

        def estimated(first: ChannelNoise | None) -> ChannelNoise:
            cleaning = Cleaning(offsets=bool(stripes), waves=bool(stripes), noisy=noisy)
            found = find_noise(reader, excerpt, partial(_plain, bounds, cleaning, first), work)
            traits = stripes if noisy is None else (*stripes, "noisy pixels")
            return described(tuple(with_traits(model, *traits) for model in found), noisy)

        first = estimated(None)
        return estimated(first) if first.screen and first.screen.share > _MANY_OUTLIERS else first

    def without_stripes(self, waves: bool) -> ChannelNoise:
        """Have offsets removed where the channel shows any, or with ``waves`` every pattern."""
        if not waves and self.screen is None:
            return self
        offsets = waves or any(trait in OFFSET_TRAITS for trait in self.stripes)
        gone = STRIPE_TRAITS if waves else OFFSET_TRAITS
        done = ["offsets removed"] if offsets and not waves else []
        models = (
            replace(m, traits=tuple(t for t in m.traits if t not in gone)) for m in self.models
        )
        return replace(
            self,
            models=tuple(with_traits(model, *done) for model in models),
            cleaning=replace(self.cleaning, offsets=offsets, waves=waves),
            screen=self.screen and replace(self.screen, evens_lines=True),
        )

    def groups(self, channel: int) -> dict[Models, list[Plane]]:
        """Sort the planes by their models. A volume goes by the slice of median noise."""
        if not any(model.planes for model in self.models):
            return {self.models: list(self.layout.planes(channel))}
        groups = defaultdict(list)
        for plane in self.layout.planes(channel):
            groups[self._usual(plane)].append(plane)
        return groups

    def screened(self, tile: Tile, block: Block, usual: Models | None = None) -> Screened:
        """Find the outliers and clipped values of ``tile.outer``, given its plane's models."""
        if self.screen is None:
            return Screened.as_it_is(block)
        return self.screen.apply(tile, block, self._variances(tile, usual))

    def cleaned(self, tile: Tile, block: Block, usual: Models) -> Screened:
        """Also take off what belongs to places on the detector."""
        found = self.screened(tile, block, usual)
        block, extra_variance = self.cleaning.apply(tile, found.block)
        return found._replace(block=block, extra_variance=found.extra_variance + extra_variance)

    def describe(
        self, scale: Scale, tile: Tile, block: Block, anchors: tuple[Floats, Flags] | None = None
    ) -> Measurement:
        laws = self.laws(tile, scale.noise)
        return scale.describe(block, anchors, laws, self._factors(tile, laws))

    def variance(self, tile: Tile, block: Block, usual: Models) -> Floats:
        """Return the noise variance of the stored values, given the models of their plane."""
        laws, variance = self.laws(tile, usual), np.empty(block.values.shape)
        for sample, z in np.ndindex(variance.shape[:2]):
            law = laws[sample][z]
            variance[sample, z] = law.variance(block.values[sample, z]) * (1 + law.unresolved)
        if (factors := self._factors(tile, laws)) is not None:
            variance *= factors
        return variance + self.cleaning.extra_variance(tile)

    def _usual(self, plane: Plane) -> Models:
        ranked = [sorted(each, key=lambda model: model.sigma) for each in self._slices(plane)]
        return tuple(each[len(each) // 2] for each in ranked)

    def _variances(self, tile: Tile, usual: Models | None = None) -> list[list[Variance]]:
        laws = self.laws(tile, usual or self._usual(tile.plane))
        factors, extra = self._factors(tile, laws), self.cleaning.extra_variance(tile)

        def variance(sample: int, z: int, level: Floats, at: Any) -> Floats:
            own = laws[sample][z].variance(level) * (
                1 if factors is None else factors[sample, z][at]
            )
            return own if self.cleaning.noisy is None else own + extra[at]

        return [[partial(variance, s, z) for z in range(len(each))] for s, each in enumerate(laws)]

    def laws(self, tile: Tile, usual: Models) -> list[Models]:
        """Return the models of each sample's slices in a tile."""
        if self.layout.space[0] == 1 or not any(model.planes for model in self.models):
            return [((model,) * self.layout.space[0])[tile.outer[0]] for model in usual]
        return [each[tile.outer[0]] for each in self._slices(tile.plane)]

    def _factors(self, tile: Tile, laws: list[Models]) -> Floats | None:
        """Return the fields of these models over a tile, if any has one."""
        if not any(law.field for each in laws for law in each):
            return None
        place = self.layout.space[1:], *(np.r_[span] for span in tile.outer[1:])
        return np.array([[field_at(law, *place) for law in each] for each in laws])

    def _slices(self, plane: Plane) -> list[Models]:
        layout, frame = self.layout, 0
        for axis, index in zip(layout.plane_axes, plane, strict=True):
            frame = frame * layout.shape[axis] + index if layout.axes[axis] == "T" else frame
        depth = layout.space[0]
        return [m.planes[frame * depth : (frame + 1) * depth] or (m,) * depth for m in self.models]


def _plain(
    bounds: Sequence[ClipLevels],
    cleaning: Cleaning,
    first: ChannelNoise | None,
    tile: Tile,
    block: Block,
) -> Block:
    """Leave a 2-D window plain noise: unclipped, and less the outliers of a ``first`` estimate."""
    known = block.known if first is None else block.known & ~first.screened(tile, block).outliers
    planes = zip(bounds, block.values[:, 0], known[:, 0], strict=True)
    values = np.array([own.with_noise_beyond(plane, seen) for own, plane, seen in planes])[:, None]
    return cleaning.apply(tile, replace(block, values=values, known=known))[0]


def screened_planes(reader: Reader, models: Models) -> Iterator[tuple[Tile, Block, Screened]]:
    """Read each whole plane or volume, and screen it by the noise of its channel."""
    layout, noises = reader.layout, []
    for channel in range(layout.length("C")):
        noises.append(ChannelNoise.of(reader, channel, Excerpt.of(reader, channel), models, Work()))
    for plane in layout.planes():
        block = reader.read(tile := Tile(plane, whole(layout.space), whole(layout.space)))
        yield tile, block, noises[layout.channel(plane)].screened(tile, block)


def _on_planes(model: NoiseModel, shape: Shape) -> NoiseModel:
    """Drop the fields that describe planes of another shape."""
    others = {part.field_shape for part in model.planes or (model,) if part.field} - {None, shape}
    if not others:
        return model
    warnings.warn(
        f"The noise model's field describes planes of shape {others.pop()}, not {shape}, so it "
        "was dropped: the noise is taken to be equally strong across the image.",
        NoiseWarning,
        stacklevel=2,
    )

    def fitting(part: NoiseModel) -> NoiseModel:
        fits = part.field_shape in (None, shape)
        return part if fits else replace(part, field=(), field_shape=None)

    return each_part(model, fitting)


def with_level(model: NoiseModel, excerpt: Excerpt, sample: int) -> NoiseModel:
    """Give a law that varies the mean intensity at which its sigma is taken, if it has none."""
    if (model.gain or model.curve) and model.mean_intensity is None:
        return replace(model, mean_intensity=float(np.mean(excerpt.known_values(sample))))
    return model


def check_planes(model: NoiseModel, frames: int, slices: int) -> None:
    """Refuse a model whose planes are not those of a channel."""
    if model.planes and len(model.planes) != frames * slices:
        parts = f" ({frames} frames of {slices} slices)" if min(frames, slices) > 1 else ""
        raise ValueError(
            f"noise.planes describes {len(model.planes)} planes, but a channel of the image has "
            f"{frames * slices}{parts}. Check axes, or pass one of noise.planes."
        )
