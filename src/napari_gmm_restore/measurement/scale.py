"""From the image's units to the methods' scale of about 0 to 255."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.cells import CELL
from ..kernels.smoothing import blur
from ..support.arrays import Array, Flags, Floats
from ..support.conventions import NEARBY
from .holes import smooth_fill
from .noise.defects import padding
from .noise.model import NoiseModel, is_noiseless, least_variance, rescaled
from .observed import Measurement, Solution
from .operators import Blur, Decimation
from .reader import Block

_LARGEST = 1e9  # Choice: far beyond any signal, and small enough for float32 to square and sum.


def _without_padding(block: Block, noise: Sequence[NoiseModel]) -> Flags:
    """Return the known values less blank areas, which are no data."""
    known = block.known.copy()
    for sample, z in np.ndindex(known.shape[:2]):
        if not is_noiseless(noise[sample]) and (own := known[sample, z]).any():
            own &= ~padding(np.where(own, block.values[sample, z], np.nan))
    return known


@dataclass(frozen=True)
class Scale:
    """The map ``(value - origin) / unit``, with the noise models in the image's own units.

    The unit is negative for inverted contrast, so that methods always see noise that rises.
    """

    origin: float
    unit: float
    noise: tuple[NoiseModel, ...]
    z_step: float
    seed: int
    operator: Blur | Decimation | None = None

    @classmethod
    def fit(
        cls,
        blocks: Sequence[Block],
        noise: tuple[NoiseModel, ...],
        z_step: float,
        seed: int,
        operator: Blur | Decimation | None = None,
    ) -> Scale:
        """Span the signal: local means, without padding or saturation."""
        levels, constant = [], []
        for block in blocks:
            values, known = _cells(block.values), _cells(block.known)
            counts = known.sum(axis=0)
            levels.append((values.sum(axis=0, where=known) / np.maximum(counts, 1))[counts > 0])
            constant.append((known.all(axis=0) & (values == values[0]).all(axis=0))[counts > 0])
        level, varied = np.concatenate(levels), ~np.concatenate(constant)
        sigma = max(model.sigma for model in noise)
        if sigma > 0 and varied.any():
            level = level[varied]
        if len(level) < CELL**2:
            level = np.concatenate([block.values[block.known] for block in blocks])
        low, high = np.quantile(level, [0.001, 0.999])
        span = max(high - low, sigma) or np.ptp(level) or 1.0
        if all(model.curve and model.curve[0][1] > model.curve[-1][1] for model in noise):
            low, span = high, -span
        return cls(float(low), float(span) / 255, noise, z_step, seed, operator)

    def scale(self, values: Floats) -> Floats:
        return np.clip((values - self.origin) / self.unit, -_LARGEST, _LARGEST).astype(np.float32)

    def describe(
        self,
        block: Block,
        anchors: tuple[Floats, Flags] | None = None,
        laws: Sequence[Sequence[NoiseModel]] | None = None,
        factors: Floats | None = None,
    ) -> Measurement:
        """Scale a block and start its missing values smoothly, pinned to ``anchors`` if any.

        ``laws`` are those of each sample's slices, and ``factors`` their fields over the block.
        Methods get one straight law for each sample, and a field for whatever it misses: those
        factors, a curve, or slices that differ.
        """
        blurred = isinstance(self.operator, Blur)  # only then does padding do harm
        known = _without_padding(block, self.noise) if blurred else block.known
        values, pinned = self.scale(block.values), known
        if anchors is not None:
            values = np.where(known, values, self.scale(anchors[0]))
            pinned = known | anchors[1]
        if pinned.any() and not pinned.all():
            values = smooth_fill(values * pinned, pinned, self.z_step)
        even = (replace(model, field=(), field_shape=None) for model in self.noise)
        noise = tuple(_straightened(rescaled(model, self.origin, self.unit)) for model in even)
        values, left = np.ascontiguousarray(values), block.known & ~known
        field = self._field(
            values, noise, laws or [[model] * len(values[0]) for model in self.noise]
        )
        if factors is not None:
            field = (factors if field is None else field * factors).astype(np.float32)
        return Measurement(values, known, noise, self.z_step, self.seed, field, left, self.operator)

    def _field(
        self, values: Floats, straight: Sequence[NoiseModel], laws: Sequence[Sequence[NoiseModel]]
    ) -> Floats | None:
        exact = [
            not own.curve or (len(own.curve) == 2 and line.gain > 0)
            for own, line in zip(self.noise, straight, strict=True)
        ]
        if all(exact) and all(
            set(each) == {own} for each, own in zip(laws, self.noise, strict=True)
        ):
            return None
        field = blur(values, NEARBY)
        for planes, line, slices in zip(field, straight, laws, strict=True):
            floor = least_variance(line) + 1e-12
            for plane, law in zip(planes, slices, strict=True):
                wanted = law.variance(self.origin + self.unit * plane.astype(float)) / self.unit**2
                plane[:] = np.minimum(
                    wanted.clip(floor) / line.variance(plane).clip(floor), _LARGEST
                )
        return field

    def express(
        self, solution: Solution, measurement: Measurement, block: Block
    ) -> tuple[Floats, Floats]:
        """Return a solution's image and variance in the image's units, given the stored block."""
        recorded, variance = self.scale(block.values), solution.variance
        # Adding the change keeps whatever precision the input has beyond float32.
        change = (solution.image - recorded).astype(float) * self.unit * measurement.known
        fill = self.origin + self.unit * solution.image.astype(float)
        if measurement.left is not None and measurement.left.any():  # they keep their noise
            variance = np.where(measurement.left, measurement.noise_variance(recorded), variance)
        image = np.where(block.known & measurement.stored, block.values + change, fill)
        return image, (variance.astype(float) + measurement.extra_variance) * self.unit**2


def _straightened(model: NoiseModel) -> NoiseModel:
    """Return the rising or level law through the ends of a curve."""
    if not model.curve:
        return model
    intensities, variances = np.transpose(model.curve)
    plain = replace(model, curve=())
    if variances[-1] <= variances[0]:
        return plain
    base, gain = variances[0], np.ptp(variances[[0, -1]]) / np.ptp(intensities)
    level = intensities.mean() if model.mean_intensity is None else model.mean_intensity
    offset = intensities[0]
    return replace(plain, read_noise=base**0.5, gain=gain, offset=offset, mean_intensity=level)


def _cells(block: Array) -> Array:
    """Cut a block into small squares, one a column."""
    *_, rows, columns = block.shape
    height, width = min(CELL, rows), min(CELL, columns)
    cut = block[..., : rows // height * height, : columns // width * width]
    squares = cut.reshape(-1, height, columns // width, width).transpose(1, 3, 0, 2)
    return squares.reshape(height * width, -1)
