"""A channel's noise, typed or estimated, as it applies to each plane, slice and pixel."""

from __future__ import annotations

import warnings
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ...support.arrays import Flags, Floats, Shape
from ...support.axes import Layout, Plane
from ...support.tiles import Tile
from ...support.work import Work
from ..observed import Measurement
from ..reader import Block, Excerpt, Reader
from ..scale import Scale
from .detector import Cleaning, noisy_pixels_of
from .model import NoiseModel, NoiseWarning, each_part, field_at
from .planes import Models, find_noise


@dataclass(frozen=True, eq=False)
class ChannelNoise:
    """``models`` has one for each sample."""

    layout: Layout
    models: Models
    cleaning: Cleaning

    @classmethod
    def of(
        cls, reader: Reader, channel: int, excerpt: Excerpt, typed: Models | None, work: Work
    ) -> ChannelNoise:
        """Take the channel's part of ``typed``, or estimate the noise."""
        layout = reader.layout
        if typed is None:
            cleaning = Cleaning(noisy=noisy_pixels_of(reader, channel, work))
            return cls(layout, find_noise(reader, channel, excerpt, cleaning, work), cleaning)
        models = typed[channel * layout.samples : (channel + 1) * layout.samples]
        for model in models:
            check_planes(model, len(list(layout.planes(channel))), layout.space[0])
        noisy = (
            noisy_pixels_of(reader, channel, work) if "noisy pixels" in models[0].traits else None
        )
        models = tuple(
            with_level(_on_planes(model, layout.space[1:]), excerpt, sample)
            for sample, model in enumerate(models)
        )
        return cls(layout, models, Cleaning(noisy=noisy))

    def groups(self, channel: int) -> dict[Models, list[Plane]]:
        """Sort the planes by their models. A volume goes by the slice of median noise."""
        if not any(model.planes for model in self.models):
            return {self.models: list(self.layout.planes(channel))}
        groups = defaultdict(list)
        for plane in self.layout.planes(channel):
            ranked = [sorted(each, key=lambda m: m.sigma) for each in self._slices(plane)]
            groups[tuple(each[len(each) // 2] for each in ranked)].append(plane)
        return groups

    def describe(
        self, scale: Scale, tile: Tile, block: Block, anchors: tuple[Floats, Flags] | None = None
    ) -> Measurement:
        laws, cleaned = self._laws(tile, scale.noise), self.cleaning.apply(tile, block)[0]
        return scale.describe(cleaned, anchors, laws, self._factors(tile, laws))

    def variance(self, tile: Tile, block: Block, usual: Models) -> Floats:
        """Return the noise variance of the stored values, given the models of their plane."""
        laws, variance = self._laws(tile, usual), np.empty(block.values.shape)
        for sample, z in np.ndindex(variance.shape[:2]):
            law = laws[sample][z]
            variance[sample, z] = law.variance(block.values[sample, z]) * (1 + law.unresolved)
        if (factors := self._factors(tile, laws)) is not None:
            variance *= factors
        return variance + self.cleaning.extra_variance(tile, block)

    def _laws(self, tile: Tile, usual: Models) -> list[Models]:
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
