"""Imagined further captures of a field: its denoised light, with fresh noise of its model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..measurement.noise.defects import padding
from ..measurement.noise.drawing import unit_noise
from ..measurement.noise.model import NoiseModel
from ..measurement.noise.stripes import stripe_offsets
from ..measurement.reader import Reader
from ..support.arrays import Array, Flags, Floats
from ..support.axes import Plane
from ..support.tiles import Tile, whole
from ..support.work import Work
from .restorer import Restorer


class Capture(NamedTuple):
    """``stored`` is what a file would hold. ``cleaned`` lacks its holes, outliers and stripes."""

    stored: Array
    cleaned: Floats


class _Exposure(NamedTuple):
    """How one sample of one slice is recorded. Its ``fixed`` pixels never change."""

    plane: Plane
    at: tuple[int, int]
    model: NoiseModel
    limits: tuple[float, float]
    fixed: Flags
    stripes: Floats | None


@dataclass(frozen=True, eq=False)
class Scene:
    """The arrays have the image's shape. ``light`` is what a capture holds on average."""

    reader: Reader
    light: Floats
    variance: Floats
    first: Capture
    exposures: Sequence[_Exposure]

    @classmethod
    def of(cls, restorer: Restorer, reader: Reader, denoised: Floats, work: Work) -> Scene:
        """Describe an image in memory, given what the restorer has made of it."""
        layout = reader.layout
        light, cleaned, variance = denoised.copy(), denoised.copy(), np.zeros_like(denoised)

        def describe(plane: Plane) -> list[_Exposure]:
            tile = Tile(plane, whole(layout.space), whole(layout.space))
            block, fit = reader.read(tile), restorer.fits[plane]
            fit = fit.at(tile, block, work.serial()) if block.has_data else fit
            noise, usual = fit.noise, fit.scale.noise
            screened = noise.cleaned(tile, block, usual)
            own_light, own_cleaned, own_variance = (
                _block_of(each, reader, plane) for each in (light, cleaned, variance)
            )
            np.copyto(own_cleaned, screened.block.values, where=block.known)
            own_light += screened.shortfall  # or half of a saturated area would come out of it
            own_variance[...] = noise.variance(tile, replace(block, values=own_light), usual)
            laws, exposures = noise.laws(tile, usual), []
            for at in np.ndindex(block.known.shape[:2]):
                values, known, stripes = block.values[at], block.known[at], None
                fixed = ~known | padding(np.where(known, values, np.nan))
                if noise.cleaning.offsets:
                    stripes = stripe_offsets(values, known, noise.cleaning.waves)[0]
                bounds = noise.screen.bounds[at[0]].limits(block.stored) if noise.screen else None
                limits = bounds or (-np.inf, np.inf)
                model = laws[at[0]][at[1]]
                exposures.append(_Exposure(plane, (at[0], at[1]), model, limits, fixed, stripes))
                own_variance[at][fixed] = 0
            return exposures

        exposures = [each for own in work.map(describe, layout.planes()) for each in own]
        return cls(reader, light, variance, Capture(reader.image, cleaned), exposures)

    def capture(self, rng: np.random.Generator, work: Work) -> Capture:
        found = Capture(self.reader.image.astype(self.light.dtype), self.light.copy())
        for plane, at, model, limits, fixed, stripes in self.exposures:
            work.check()
            stored, cleaned, variance = (
                _block_of(each, self.reader, plane)[at] for each in (*found, self.variance)
            )
            cleaned += np.sqrt(variance) * unit_noise(model, cleaned, rng)
            # The same offsets on other lines are as hard to remove as new ones.
            offsets = 0 if stripes is None else np.roll(stripes, rng.integers(fixed.shape), (0, 1))
            np.copyto(stored, np.clip(cleaned + offsets, *limits), where=~fixed)
        return found


def _block_of(array: Array, reader: Reader, plane: Plane) -> Array:
    """Return a (samples, Z, Y, X) view of one plane, which can be written to."""
    layout = reader.layout
    return layout.to_block(array[layout.index(plane, whole(layout.space))])[: layout.samples]
