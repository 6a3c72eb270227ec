"""The Wiener filter of patches ``z = sqrt(v) u``: u follows the group's Gaussian, v is their own.

Each patch is filtered only by the group that owns it, though it helps to fit any group it is in.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.arrays import Flags, Floats, Ints
from .aggregation import SQUARE, Aggregator, Rows, deposit, gather
from .compiled import kernel
from .dense import combine, invert, mean_row, multiply, product, subtract_row
from .filtering import Filter, PatchNoise, Scratch, posterior, removal_matrix
from .imputation import Systems, impute
from .lanes import LANES, aligned_zeros, fma, load, padded, splat, store, total

GAMMA_SHAPE = 0.5  # also the rate, so that the mean scale is 1
RIDGE = 0.1
# Intensities are scaled about this point. Were it at the background's level, the scale would take
# dark patches for faint ones and dim them further.
ORIGIN = -64.0
# Patches whose v rounds to the same power of this share one matrix inverse. Means are exact.
SCALE_STEP = 2**0.25
_MOST_STEPS = 16
# The share of missing values from which a group's data penalty applies in full.
_FULLY_INCOMPLETE = 0.2
# Relative additions to a diagonal, which keep float32 factorisations positive definite.
_TRACE_FLOOR, _DAMPING = 1e-5, 1e-4


class Penalties(NamedTuple):
    """The terms that half-quadratic splitting adds to a patch's objective.

    Attributes
    ----------
    noise_factor
        Multiplies the noise covariance.
    slack
        Added to the noise variance in groups with missing values.
    anchor
        The precision with which missing values are held at their values in the reference.
    ridge
        Added to the diagonal of the prior's covariance.
    """

    noise_factor: float
    slack: float
    anchor: float
    ridge: float = RIDGE


def filter_owned(
    aggregator: Aggregator,
    groups: Ints,
    owned: Flags,
    pilot: Floats,
    missing: Floats,
    noise: PatchNoise,
    penalties: Penalties,
    *,
    scaled: bool,
    field: Floats | None = None,
) -> None:
    """Filter the ``owned`` patches of the aggregator's reference; v is 1 unless ``scaled``.

    A group's noise variance is multiplied by its mean patch of ``field``.
    """
    size = aggregator.grid.size
    width = padded(size)
    scratch = Scratch.sized(groups.shape[1] + 1, size)
    scratch.weights[:] = 1
    _filter_owned(
        aggregator.reference,
        pilot,
        missing,
        np.zeros((0, 0, 0, 0), np.float32) if field is None else field,
        aggregator.rows,
        groups,
        owned,
        noise.base,
        noise._replace(base=noise.base.copy()),
        Filter(noise_factor=float(penalties.noise_factor), ridge=float(penalties.ridge)),
        float(penalties.slack / penalties.noise_factor),
        float(penalties.anchor),
        scaled,
        scratch,
        aligned_zeros(width, width),
        Systems.sized(size),
        np.zeros((2, groups.shape[1])),
        np.zeros((2, groups.shape[1]), np.int64),
        aggregator.sums,
    )


@kernel
def best_root(cross: float, square: float, size: int) -> float:
    """Return sqrt(v) of the most probable scale, given ``z' S^-1 mean`` and ``z' S^-1 z``.

    The derivative of the negative log posterior is a convex quartic in sqrt(v) that is negative
    at 0. So it has one positive root, which Newton's method reaches from above.
    """
    power = 1 - GAMMA_SHAPE + size / 2
    root = 1.0
    for _ in range(200):
        value = (GAMMA_SHAPE * root**2 + power) * root**2 + (cross * root - square) / 2
        slope = (4 * GAMMA_SHAPE * root**2 + 2 * power) * root + cross / 2
        if slope <= 0 or value < -slope * root:
            root *= 2
        else:
            root -= value / slope
            if abs(value / slope) < 1e-9:
                break
    return root


@kernel
def _filter_owned(
    noisy: Floats,
    pilot: Floats,
    missing: Floats,
    field: Floats,
    rows: Rows,
    groups: Ints,
    owned: Flags,
    base: Floats,
    noise: PatchNoise,
    settings: Filter,
    slack: float,
    anchor: float,
    scaled: bool,
    s: Scratch,
    scatter: Floats,
    systems: Systems,
    root_rows: Floats,
    index_rows: Ints,
    sums: Floats,
) -> None:
    count, size, width = groups.shape[1], rows.size, len(s.mean)
    roots, chosen_roots, steps, chosen = root_rows[0], root_rows[1], index_rows[0], index_rows[1]
    moments = len(sums) > SQUARE
    for group in range(len(groups)):
        corners = groups[group]
        if field.size:
            gather(field, rows, corners, s.centred)
            mean_row(s.centred, count, s.field)
        gather(missing, rows, corners, s.flags)
        mean_row(s.flags, count, s.other_mean)
        lost = 0.0
        for entry in range(size):
            lost += s.other_mean[entry] / size
        for entry in range(size):
            noise.base[entry] = base[entry] + slack * min(lost / _FULLY_INCOMPLETE, 1.0)
        gather(pilot, rows, corners, s.centred)
        mean_row(s.centred, count, s.mean)
        subtract_row(s.centred, count, s.mean)
        product(s.centred, True, s.centred, scatter, size, count, size)
        if scaled:
            _fit_roots(scatter, count, size, s, roots)
        lowest, highest = _MOST_STEPS, -_MOST_STEPS
        for member in range(count):
            roots[member] = roots[member] if scaled else 1.0
            step = round(2 * math.log(max(roots[member], 1e-9)) / math.log(SCALE_STEP))
            steps[member] = min(max(step, -_MOST_STEPS), _MOST_STEPS)
            lowest, highest = min(lowest, steps[member]), max(highest, steps[member])

        for step in range(lowest, highest + 1):
            used = 0
            for member in range(count):
                chosen[used], chosen_roots[used] = corners[member], roots[member]
                used += owned[group, member] and steps[member] == step
            if used == 0:
                continue
            combine(scatter, math.pow(SCALE_STEP, step), scatter, 0.0, s.precision, size)
            removal_matrix(noise, settings, count, size, s)
            gather(noisy, rows, chosen[:used], s.centred)
            for member in range(used):
                root = chosen_roots[member]
                for at in range(0, width, LANES):
                    mean = fma(splat(root), load(s.mean, at), splat((1 - root) * ORIGIN))
                    store(
                        s.centred, member * width + at, load(s.centred, member * width + at) - mean
                    )
            if moments:
                posterior(noise, settings, used, size, s)
            if lost:
                gather(missing, rows, chosen[:used], s.flags)
                multiply(s.centred, s.precision, s.scores, used, size)
                for entry in range(size):
                    s.precision[entry, entry] += anchor + _DAMPING * s.precision[entry, entry]
                impute(
                    s.precision,
                    s.scores,
                    s.flags,
                    used,
                    systems,
                    s.corrections,
                    s.variances,
                    moments,
                )
                combine(s.centred, 1.0, s.corrections, 1.0, s.centred, used)
            multiply(s.centred, s.removal, s.changes, used, size)
            combine(s.changes, -1.0, s.corrections, 1.0 if lost else 0.0, s.changes, used)
            deposit(sums, rows, chosen[:used], s.changes, s.weights, s.variances, width)


@kernel
def _fit_roots(scatter: Floats, count: int, size: int, s: Scratch, roots: Floats) -> None:
    """Find sqrt(v) for the centred pilot patches in ``s.centred``."""
    width = len(s.mean)
    combine(scatter, 1 / count, scatter, 0.0, s.precision, size)
    trace = 0.0
    for entry in range(size):
        trace += s.precision[entry, entry]
    for entry in range(size):
        s.precision[entry, entry] += max(RIDGE, _TRACE_FLOOR * trace)
        s.centred[count, entry] = s.mean[entry] - ORIGIN
    invert(s.precision, size, s.square)
    multiply(s.centred, s.precision, s.scores, count + 1, size)
    of_mean = _dot(s.scores, count, s.centred, count, width)
    for member in range(count):
        mixed = _dot(s.scores, count, s.centred, member, width)
        own = _dot(s.scores, member, s.centred, member, width)
        roots[member] = best_root(of_mean + mixed, max(of_mean + 2 * mixed + own, 0.0), size)


@kernel
def _dot(a: Floats, a_row: int, b: Floats, b_row: int, width: int) -> float:
    running = splat(0)
    for at in range(0, width, LANES):
        running = fma(load(a, a_row * width + at), load(b, b_row * width + at), running)
    return float(np.float64(total(running)))
