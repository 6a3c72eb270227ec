"""The Wiener filter of a group of patches under the group's own Gaussian.

With pilot covariance C and noise covariance N, a patch y becomes ``y - (y - mean) @ A``, where
``A = (C + N)^-1 N`` is the share of each direction that counts as noise.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints
from .aggregation import SQUARE, Aggregator, Rows, deposit, gather
from .compiled import kernel
from .dense import combine, invert, mean_row, multiply, product, scale_columns, subtract_row
from .imputation import Systems, impute
from .lanes import LANES, aligned_zeros, fma, load, maximum, padded, splat, sqrt, store, total

# The smallest noise variance, relative to the trace of C, at which float32 still inverts C + N.
CONDITION_FLOOR = 1e-5


class PatchNoise(NamedTuple):
    """Noise of variance ``base + gain * max(intensity - offset, 0)`` in each entry of a patch."""

    base: Floats
    gain: Floats
    offset: Floats
    correlation: Floats  # no rows for independent noise


class Filter(NamedTuple):
    """How groups are filtered.

    Attributes
    ----------
    noise_factor
        Multiplies N.
    ridge
        Added to the diagonal of C.
    sharpening
        For a pilot that is itself noisy: how often A is pushed towards a projection by
        ``3 A^2 - 2 A^3``, which zeroes the eigenvalues of C below N without finding them. N is
        then also multiplied by the largest eigenvalue that noise alone would give the group.
    shrinkage
        After sharpening, the share of the plain A that still applies to the kept directions.
    listwise
        Fit the Gaussian on observed entries alone, leaving out the pilot's guesses.
    outlier_decay
        A patch weighs ``exp(-outlier_decay / 2 * its squared Mahalanobis distance)``.
    rank_decay
        A group weighs ``(1 + its degrees of freedom) ** -rank_decay``.
    cut
        The energy, over the noise's, under which a cosine coefficient takes the group's mean.

    Only `reduced` sharpens and cuts; only this module has a ridge, deletes, and weighs outliers.
    """

    noise_factor: float = 1.0
    ridge: float = 0.0
    sharpening: int = 0
    shrinkage: float = 0.0
    listwise: bool = False
    outlier_decay: float = 0.0
    rank_decay: float = 0.0
    cut: float = 0.0

    def typed(self) -> "Filter":
        """Return the settings in the types of the defaults, so that kernels compile once."""
        return Filter._make(type(d)(v) for d, v in zip(Filter(), self, strict=True))


class Scratch(NamedTuple):
    """Working arrays for one group: a row a patch, then matrices, then single rows."""

    centred: Floats
    changes: Floats
    scores: Floats
    flags: Floats
    corrections: Floats
    weights: Floats
    variances: Floats
    precision: Floats
    noise: Floats
    removal: Floats
    square: Floats
    mean: Floats
    other_mean: Floats
    level: Floats
    posterior: Floats
    field: Floats

    @classmethod
    def sized(cls, count: int, size: int) -> "Scratch":
        width = padded(size)
        scratch = cls(
            *aligned_zeros(7, count + 4, width),
            *aligned_zeros(4, width, width),
            *aligned_zeros(5, width),
        )
        scratch.field[:] = 1
        return scratch


def filter_into(
    aggregator: Aggregator,
    groups: Ints,
    pilot: Floats | None,
    missing: Floats | None,
    noise: PatchNoise,
    settings: Filter,
    taper: Floats,
    field: Floats | None = None,
) -> None:
    """Filter groups of the aggregator's reference. Without a pilot, it is its own.

    A group's noise variance is multiplied by its mean patch of ``field``.
    """
    size = aggregator.grid.size
    scratch = Scratch.sized(groups.shape[1], size)
    nothing = np.zeros((0, 0, 0, 0), np.float32)
    filter_groups(
        aggregator.reference,
        nothing if pilot is None else pilot,
        nothing if missing is None else missing,
        nothing if field is None else field,
        aggregator.rows,
        groups,
        noise,
        settings.typed(),
        taper,
        scratch,
        Systems.sized(0 if missing is None else size),
        aggregator.sums,
    )


@kernel
def filter_groups(
    noisy: Floats,
    pilot: Floats,
    missing: Floats,
    field: Floats,
    rows: Rows,
    groups: Ints,
    noise: PatchNoise,
    settings: Filter,
    taper: Floats,
    s: Scratch,
    systems: Systems,
    sums: Floats,
) -> None:
    count, size = groups.shape[1], rows.size
    moments = len(sums) > SQUARE
    for group in range(len(groups)):
        corners = groups[group]
        if field.size:
            gather(field, rows, corners, s.centred)
            mean_row(s.centred, count, s.field)
        gather(pilot if pilot.size else noisy, rows, corners, s.centred)
        mean_row(s.centred, count, s.mean)
        subtract_row(s.centred, count, s.mean)
        if missing.size:
            gather(missing, rows, corners, s.flags)
            if settings.listwise:
                _delete_listwise(count, s)
        product(s.centred, True, s.centred, s.precision, size, count, size)
        removal_matrix(noise, settings, count, size, s)
        if pilot.size:
            gather(noisy, rows, corners, s.centred)
            subtract_row(s.centred, count, s.mean)

        if moments:
            posterior(noise, settings, count, size, s)
        if missing.size:
            multiply(s.centred, s.precision, s.scores, count, size)
            impute(
                s.precision, s.scores, s.flags, count, systems, s.corrections, s.variances, moments
            )
            combine(s.centred, 1.0, s.corrections, 1.0, s.centred, count)
            if moments:  # the variance wanted is the clean value's, not a new observation's
                scale_columns(s.flags, s.level, s.flags, count)
                combine(s.variances, 1.0, s.flags, -1.0, s.variances, count)
        multiply(s.centred, s.removal, s.changes, count, size)
        _weigh(settings, taper, count, size, s)
        combine(s.changes, -1.0, s.corrections, 1.0, s.changes, count)
        deposit(sums, rows, corners, s.changes, s.weights, s.variances, len(taper))


@kernel
def _delete_listwise(count: int, s: Scratch) -> None:
    """Centre on the observed mean, zero the missing entries, and make up for their number."""
    width = len(s.mean)
    for column in range(0, width, LANES):
        seen = shift = splat(0)
        for at in range(column, count * width, width):
            known = splat(1) - load(s.flags, at)
            seen, shift = seen + known, fma(known, load(s.centred, at), shift)
        seen = maximum(seen, splat(1))
        shift, gain = shift / seen, sqrt(splat(count) / seen)
        store(s.mean, column, load(s.mean, column) + shift)
        for at in range(column, count * width, width):
            known = splat(1) - load(s.flags, at)
            store(s.centred, at, (load(s.centred, at) - shift) * known * gain)


@kernel
def removal_matrix(noise: PatchNoise, settings: Filter, count: int, size: int, s: Scratch) -> None:
    """From the scatter matrix in ``s.precision``, make ``(C + N)^-1`` and A."""
    precision, level, width = s.precision, s.level, len(s.level)
    trace = 0.0
    for entry in range(size):
        trace += precision[entry, entry]
    floor = max(CONDITION_FLOOR * trace / count, 1e-12)
    for at in range(0, width, LANES):
        above = maximum(load(s.mean, at) - load(noise.offset, at), splat(0))
        variance = fma(load(noise.gain, at), above, load(noise.base, at))
        store(level, at, variance * load(s.field, at) * splat(settings.noise_factor))
    if len(noise.correlation):
        for entry in range(size):
            for at in range(0, width, LANES):
                both = sqrt(splat(level[entry]) * load(level, at))
                store(
                    s.noise, entry * width + at, both * load(noise.correlation, entry * width + at)
                )
        combine(precision, 1 / count, s.noise, 1.0, precision, size)
    else:
        combine(precision, 1 / count, precision, 0.0, precision, size)
        for entry in range(size):
            precision[entry, entry] += level[entry]
    for entry in range(size):
        precision[entry, entry] += max(settings.ridge, floor - level[entry])
    invert(precision, size, s.square)
    if len(noise.correlation):
        multiply(precision, s.noise, s.removal, size, size)
    else:
        scale_columns(precision, level, s.removal, size)


@kernel
def posterior(noise: PatchNoise, settings: Filter, count: int, size: int, s: Scratch) -> None:
    """Give every patch the diagonal of ``N - N A``, at the noise's true level."""
    width = len(s.level)
    if len(noise.correlation):
        for at in range(0, width, LANES):
            removed = splat(0)
            for entry in range(at, size * width, width):
                removed = fma(load(s.noise, entry), load(s.removal, entry), removed)
            store(s.posterior, at, load(s.level, at) - removed)
    else:
        for entry in range(size):
            s.posterior[entry] = s.level[entry] * (1 - s.removal[entry, entry])
    for at in range(0, width, LANES):
        variance = load(s.posterior, at) / splat(settings.noise_factor)
        for entry in range(at, count * width, width):
            store(s.variances, entry, variance)


@kernel
def _weigh(settings: Filter, taper: Floats, count: int, size: int, s: Scratch) -> None:
    width = len(s.level)
    freedom = 0.0
    for entry in range(size):
        freedom += 1 - s.removal[entry, entry]
    shared = math.pow(1 + max(freedom, 0.0), -settings.rank_decay)
    if settings.outlier_decay:
        multiply(s.centred, s.precision, s.scores, count, size)
    for member in range(count):
        weight, first = shared, member * width
        if settings.outlier_decay:
            # The estimate is mean + C @ score, so its Mahalanobis distance needs no inverse of C.
            distance = splat(0)
            for at in range(first, first + width, LANES):
                estimate = load(s.centred, at) - load(s.changes, at)
                distance = fma(estimate, load(s.scores, at), distance)
            weight *= math.exp(-min(max(settings.outlier_decay / 2 * total(distance), 0.0), 30.0))
        for at in range(0, width, LANES):
            store(s.weights, first + at, load(taper, at) * splat(weight))
