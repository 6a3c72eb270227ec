"""The mean of each labelled object in a block, and the variance of that mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.compiled import kernel
from ..measurement.noise.model import NoiseModel
from ..measurement.noise.spectrum import lag_table
from ..measurement.noise.stripes import stripe_offsets
from ..support.arrays import Array, Flags, Floats, Ints

# Only coarse noise can hide as texture, so what is unresolved counts as blurred by 1.5 pixels.
_UNRESOLVED_LAGS = np.exp(-((np.arange(-8, 9) / (2 * 1.5)) ** 2))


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

    @classmethod
    def of(
        cls,
        values: Floats,
        variance: Floats,
        known: Flags,
        labels: Ints,
        saturated: Flags,
        noise: Sequence[NoiseModel],
        background: float,
        *,
        striped: bool,
    ) -> ObjectMeans:
        """Measure a (Z, Y, X) block of recorded and filled values, given each slice's noise."""
        inside = labels != 0
        label, owner, pixels = np.unique(labels[inside], return_inverse=True, return_counts=True)

        def total(field: Array) -> Array:
            return np.bincount(owner, field[inside], len(label))

        def variance_of_sum(spread: Floats) -> Floats:
            slices = map(_covariance_with_object, labels, spread * known, noise)
            return np.maximum(total(np.array(list(slices))), 0)

        seen, mean, spread = total(known), total(values) / pixels, np.sqrt(variance, dtype=float)
        # One more photon keeps an object that happened to catch few from looking too certain.
        of_noise = variance_of_sum(spread) + max(model.gain for model in noise) ** 2
        if striped:
            of_noise += total(np.array(list(map(_covariance_by_stripes, labels, values, known))))
        # A fill inherits the noise of the known pixels, so it adds no independent ones.
        weight = (seen > 0) / np.maximum(seen, 1) ** 2
        # The errors of a fill are taken to be all of one sign.
        of_fill = (total(spread * ~known) / pixels) ** 2
        per_gain = variance_of_sum(np.ones(spread.shape)) * np.nan_to_num(mean - background)
        variance = weight * of_noise + of_fill
        return cls(label, pixels, seen, total(saturated), mean, variance, weight * per_gain)

    def columns(self, place: dict[str, int], missed_gain: float) -> dict[str, Array]:
        missed = np.maximum(missed_gain * self.variance_per_gain, 0)
        return {
            "label": self.label,
            **{name: np.full(len(self.label), index) for name, index in place.items()},
            "pixels": self.pixels,
            "mean": self.mean,
            "standard_error": np.sqrt(self.variance + missed),
            "painted_share": 1 - self.seen / self.pixels,
            "mostly_painted": 2 * self.seen < self.pixels,
            "saturated_share": self.saturated / self.pixels,
        }


def _covariance_with_object(labels: Ints, spread: Floats, noise: NoiseModel) -> Floats:
    """Return a plane whose sum over an object is the variance of that object's sum."""
    table = lag_table(noise)
    if noise.unresolved:
        parts = table, noise.unresolved * np.outer(_UNRESOLVED_LAGS, _UNRESOLVED_LAGS)
        shape = np.maximum(*(part.shape for part in parts))
        own, hidden = (np.pad(part, (shape - part.shape)[:, None] // 2) for part in parts)
        table = (own + hidden) / (1 + noise.unresolved)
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


def _covariance_by_stripes(labels: Ints, values: Floats, known: Flags) -> Floats:
    """Return the same for the offsets that the pixels of a row, or of a column, share."""
    offsets, _ = stripe_offsets(values.astype(float), known)
    covariance, counted = np.zeros(labels.shape), known & (labels != 0)
    _, owner = np.unique(labels[counted], return_inverse=True)
    for lines, profile in zip(np.nonzero(counted), (offsets[:, 0], offsets[0]), strict=True):
        # The estimate of the offsets is shrunk least at the finest scale.
        variance = np.mean(np.diff(profile, 2) ** 2) / 6 if len(profile) > 2 else 0.0
        _, run, length = np.unique(
            owner * len(profile) + lines, return_inverse=True, return_counts=True
        )
        covariance[counted] += variance * length[run]
    return covariance
