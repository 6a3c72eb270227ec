"""The mean of each labelled object in a block, and the variance of that mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.compiled import kernel
from ...measurement.noise.model import NoiseModel
from ...measurement.noise.spectrum import lags_with_unresolved
from ...measurement.noise.stripes import stripe_offsets
from ...support.arrays import Array, Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Regions:
    """Numbers the regions of a block from 1 to ``count``, with 0 elsewhere."""

    numbers: Ints
    count: int

    @classmethod
    def of(cls, labels: Ints) -> tuple[Ints, Regions]:
        """Also return the label of each region."""
        inside, numbers = labels != 0, np.zeros(labels.shape, np.int32)
        label, owner = np.unique(labels[inside], return_inverse=True)
        numbers[inside] = owner + 1
        return label, cls(numbers, len(label))

    def total(self, field: Array) -> Floats:
        inside = self.numbers > 0
        return np.bincount(self.numbers[inside] - 1, field[inside], self.count).astype(float)

    @cached_property
    def centres(self) -> Floats:
        """A row of indices for each region."""
        inside = np.nonzero(self.numbers)
        owner = self.numbers[inside] - 1
        return np.array([np.bincount(owner, axis) / np.bincount(owner) for axis in inside]).T

    @property
    def at_border(self) -> Flags:
        long = [axis for axis, length in enumerate(self.numbers.shape) if length > 1]
        faces = [self.numbers.take([0, -1], axis).ravel() for axis in long]
        return np.isin(np.arange(self.count) + 1, np.concatenate([[0], *faces]))

    def painted(self, values: Array) -> Array:
        """Return a block that holds each region's value, and 0 elsewhere."""
        return np.asarray(np.r_[0, values][self.numbers])


@dataclass(frozen=True, eq=False)
class Recorded:
    """A (Z, Y, X) block of recorded and filled values, with the noise of each slice."""

    values: Floats
    variance: Floats
    known: Flags
    noise: Sequence[NoiseModel]
    striped: bool

    @cached_property
    def spread(self) -> Floats:
        return np.asarray(np.sqrt(self.variance, dtype=float))

    def averaging(self, regions: Regions) -> Floats:
        """Return the weights that average the known pixels of each region."""
        return np.asarray(self.known * regions.painted(1 / regions.total(self.known).clip(1)))

    def variance_of_sums(self, regions: Regions, weights: Floats) -> Floats:
        """Return the noise variance of each region's weighted sum."""
        variance = self.correlated_sums(regions, weights * self.spread)
        if self.striped:
            each = map(_covariance_by_stripes, regions.numbers, weights, self._stripes)
            variance += regions.total(np.array(list(each)))
        return variance

    def correlated_sums(self, regions: Regions, spread: Floats) -> Floats:
        each = map(_covariance_with_object, regions.numbers, spread, self.noise)
        return np.maximum(regions.total(np.array(list(each))), 0)

    @cached_property
    def _stripes(self) -> list[list[float]]:
        """For each slice, the variance of the offsets of its rows and of its columns."""
        offsets = [
            stripe_offsets(*pair)[0]
            for pair in zip(self.values.astype(float), self.known, strict=True)
        ]
        # The estimate of the offsets is shrunk least at the finest scale.
        return [
            [np.mean(np.diff(line, 2) ** 2) / 6 if len(line) > 2 else 0 for line in (o[:, 0], o[0])]
            for o in offsets
        ]


class Background(NamedTuple):
    """Each object's background, and what taking it off adds to the variance of its mean.

    The ``lasting`` part of that is no noise, and so the same error in every frame.
    """

    level: Floats
    variance: Floats
    lasting: Floats | float


@dataclass(frozen=True)
class ObjectMeans:
    label: Ints
    pixels: Ints
    seen: Floats
    saturated: Floats
    mean: Floats
    variance: Floats
    # What a unit of gain that the noise model missed would add to the variance.
    variance_per_gain: Floats
    # Where the fill causes most of the variance, though most of the object was seen.
    is_rough: Flags
    centres: Floats
    at_border: Flags

    @classmethod
    def of(
        cls,
        block: Recorded,
        label: Ints,
        objects: Regions,
        saturated: Flags,
        extra_variance: Floats,
        level: float,
    ) -> ObjectMeans:
        """Measure a block whose noise model is known to hold at the brightness ``level``.

        ``extra_variance`` is the variance of clipped values beyond their noise.
        """
        pixels = objects.total(objects.numbers > 0).astype(np.int64)
        seen, mean = objects.total(block.known), objects.total(block.values) / pixels
        # A fill inherits the noise of the known pixels, so it adds no independent ones.
        weights = block.averaging(objects)
        variance = block.variance_of_sums(objects, weights)
        # One more photon keeps an object that happened to catch few from looking too certain.
        variance += (seen > 0) * (max(model.gain for model in block.noise) / seen.clip(1)) ** 2
        # The errors of a fill are taken to be all of one sign.
        of_fill = (objects.total(block.spread * ~block.known) / pixels) ** 2
        is_rough = (of_fill > variance) & (2 * seen >= pixels)
        per_gain = block.correlated_sums(objects, weights) * np.nan_to_num(mean - level)
        variance += (
            objects.total(np.sqrt(extra_variance)) / pixels
        ) ** 2  # and so are those of clipping
        saturation = objects.total(saturated)
        places = objects.centres, objects.at_border
        variance += of_fill
        return cls(label, pixels, seen, saturation, mean, variance, per_gain, is_rough, *places)

    def columns(
        self, place: dict[str, int], missed_gain: float, voxel: float, background: Background | None
    ) -> dict[str, Array]:
        variance = self.variance + np.maximum(missed_gain * self.variance_per_gain, 0)
        columns = {
            "label": self.label,
            **{name: np.full(len(self.label), index) for name, index in place.items()},
            "pixels": self.pixels,
            "mean": self.mean,
            "standard_error": np.sqrt(variance),
            "painted_share": 1 - self.seen / self.pixels,
            "mostly_painted": 2 * self.seen < self.pixels,
            "saturated_share": self.saturated / self.pixels,
            "size": self.pixels * voxel,
            "total": self.pixels * self.mean,
            "total_error": self.pixels * np.sqrt(variance),
        }
        if background is not None:
            columns["net_mean"] = self.mean - background.level
            error = np.sqrt(np.maximum(variance + background.variance, 0))
            columns["net_error"] = np.where(np.isnan(background.level), np.nan, error)
        return columns | dict(zip("zyx", self.centres.T, strict=True), at_border=self.at_border)


def _covariance_with_object(labels: Ints, spread: Floats, noise: NoiseModel) -> Floats:
    """Return a plane whose sum over an object is the variance of that object's sum."""
    table = lags_with_unresolved(noise)
    rows, columns = (n // 2 for n in table.shape)
    weights = 2 * table[rows:]  # each pair once
    weights[0, : columns + 1] = [*[0] * columns, 1]
    margins, shared = ((0, rows), (columns, columns)), np.zeros(labels.shape)
    numbers = np.pad(labels.astype(np.int64, "C"), margins)
    _sum_within_objects(numbers, np.pad(spread.astype(float, "C"), margins), weights, shared)
    return spread * shared


@kernel
def _sum_within_objects(labels: Ints, values: Floats, weights: Floats, out: Floats) -> None:
    """Weigh the values at and after each pixel of padded planes, where they have its label."""
    for y in range(len(out)):
        own, sums = labels[y, weights.shape[1] // 2 :], out[y]
        for i in range(weights.shape[0]):
            for j in range(weights.shape[1]):
                others, terms, weight = labels[y + i, j:], values[y + i, j:], weights[i, j]
                for x in range(len(sums)):
                    sums[x] += weight * terms[x] * (others[x] == own[x])


def _covariance_by_stripes(labels: Ints, weights: Floats, variances: Sequence[float]) -> Floats:
    """Return the same for the offsets that the pixels of a row, or of a column, share."""
    covariance, counted = np.zeros(labels.shape), (weights != 0) & (labels != 0)
    owner, own = labels[counted].astype(np.int64), weights[counted]
    for lines, variance in zip(np.nonzero(counted), variances, strict=True):
        _, run = np.unique(owner * max(labels.shape) + lines, return_inverse=True)
        covariance[counted] += variance * own * np.bincount(run, own)[run]
    return covariance
