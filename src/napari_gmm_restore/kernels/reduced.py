"""The group filter of `filtering`, on only those cosine coefficients that hold signal.

Patches are whitened and transformed. A coefficient whose energy over the group is no more than
noise takes the group's mean, and the Gaussian is fitted on the others. The work falls with the
cube of their number, so empty background costs little, and fewer directions hold noise that
could pass for signal.
"""

import math
from functools import lru_cache, reduce

import numpy as np

from ..support.arrays import Floats, Ints, Shape
from .aggregation import SQUARE, Aggregator, Rows, deposit, gather
from .compiled import kernel
from .dense import invert, product
from .filtering import CONDITION_FLOOR, Filter, PatchNoise
from .lanes import (
    LANES,
    aligned_zeros,
    copy_one,
    fma,
    load,
    maximum,
    padded,
    splat,
    sqrt,
    store,
    total,
)

# A coefficient is also kept when one patch alone has this many times the cut: a lone spot.
_PEAK = 8.0
# The least share of the noise variance that any direction of a correlated patch is given.
_LEAST_EIGENVALUE = 1e-4
# Choice: conjugate gradients end when a patch's squared residual, over the noise's variance, is
# this small, or after this many steps. The exact solution gains under 0.01 dB.
_SETTLED, _STEPS = 0.001, 16
_MEAN, _DEVIATION, _WEIGHT, _VARIANCE, _ENERGY, _LARGEST = range(6)


def reduce_into(
    aggregator: Aggregator,
    groups: Ints,
    pilot: Floats | None,
    noise: PatchNoise,
    settings: Filter,
    taper: Floats,
    field: Floats | None = None,
    missing: Floats | None = None,
) -> None:
    """Like `filter_into`, but ``missing`` values, which need a pilot, get no true variance."""
    grid, nothing = aggregator.grid, np.zeros((0, 0, 0, 0), np.float32)
    width = padded(grid.size)
    reduce_groups(
        aggregator.reference,
        nothing if pilot is None else pilot,
        nothing if field is None else field,
        nothing if missing is None else missing,
        aggregator.rows,
        groups,
        _bases((grid.block[0], *grid.patch), noise.correlation.tobytes()),
        np.array(noise[:3]),
        settings.typed(),
        taper,
        aligned_zeros(8 if missing is None else 13, max(groups.shape[1], width) + 8, width),
        np.zeros(width, np.int64),
        aggregator.sums,
    )


@lru_cache(maxsize=64)
def _bases(patch: Shape, correlation: bytes) -> Floats:
    """Return the matrix A that takes a patch to coefficients with white noise, and its inverse.

    Its transpose and ``A A'``, the precision of the noise, follow.
    """
    size = math.prod(patch)
    width = padded(size)
    cosines = reduce(np.kron, map(cosines_of, patch))
    root = inverse_root = np.eye(size)
    if correlation:
        matrix = np.frombuffer(correlation, np.float32).reshape(width, width)[:size, :size]
        values, vectors = np.linalg.eigh(matrix.astype(float))
        deviations = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
        root, inverse_root = (vectors * deviations) @ vectors.T, (vectors / deviations) @ vectors.T
    bases = aligned_zeros(4, width, width)
    analysis = inverse_root @ cosines.T
    bases[:, :size, :size] = analysis, cosines @ root, analysis.T, analysis @ analysis.T
    return bases


def cosines_of(length: int) -> Floats:
    """Return the orthonormal cosines, one a row."""
    waves = np.cos(np.pi / length * np.outer(np.arange(length), np.arange(length) + 0.5))
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True))


@kernel
def reduce_groups(
    noisy: Floats,
    pilot: Floats,
    field: Floats,
    missing: Floats,
    rows: Rows,
    groups: Ints,
    bases: Floats,
    laws: Floats,
    settings: Filter,
    taper: Floats,
    scratch: Floats,
    chosen: Ints,
    sums: Floats,
) -> None:
    patches, spectra, kept, lines = scratch[0], scratch[1], scratch[2], scratch[3]
    gain, first, second, third = scratch[4], scratch[5], scratch[6], scratch[7]
    analysis, synthesis, gaps = bases[0], bases[1], scratch[8:]
    count, size, width = groups.shape[1], rows.size, len(taper)
    for group in range(len(groups)):
        corners = groups[group]
        if field.size:
            gather(field, rows, corners, spectra)
        gather(pilot if pilot.size else noisy, rows, corners, patches)
        _describe(patches, spectra, field.size > 0, count, laws, lines)
        _whiten(patches, count, lines)
        product(patches, False, analysis, spectra, count, size, size)
        rank, dropped = _choose(spectra, count, size, settings.cut, lines, chosen)
        _pick(spectra, count, chosen, rank, kept)
        product(kept, True, kept, gain, rank, count, rank)
        freedom = _fit_gain(gain, count, size, rank, settings, first, second, third)
        if pilot.size:
            gather(noisy, rows, corners, patches)
            _whiten(patches, count, lines)
            _pick(analysis, size, chosen, rank, first)
            source = patches
            if missing.size:
                gather(missing, rows, corners, gaps[0])
                if _any(gaps[0], count):
                    _pick_rows(bases[2], chosen, rank, second)
                    product(gain, False, second, third, rank, rank, size)
                    product(first, False, third, second, size, rank, size)
                    _blend(bases[3], 1.0, second, -1.0, second, size)
                    _complete(patches, second, count, size, gaps)
                    source = gaps[1]
            product(source, False, first, kept, count, size, rank)
        _pick_rows(synthesis, chosen, rank, first)
        product(gain, False, first, second, rank, rank, size)
        product(kept, False, second, spectra, count, rank, size)

        dropped /= settings.noise_factor
        weight = splat(math.pow(1 + max(freedom + dropped, 0.0), -settings.rank_decay))
        for column in range(0, width, LANES):
            deviation, passed = load(lines, _DEVIATION * width + column), splat(dropped / size)
            for member in range(count):
                at = member * width + column
                store(spectra, at, (load(spectra, at) - load(patches, at)) * deviation)
            for row in range(rank if len(sums) > SQUARE else 0):
                at = row * width + column
                passed = fma(load(first, at), load(second, at), passed)
            store(lines, _WEIGHT * width + column, weight * load(taper, column))
            store(lines, _VARIANCE * width + column, passed * deviation * deviation)
        deposit(sums, rows, corners, spectra, lines[_WEIGHT:], lines[_VARIANCE:], 0)


@kernel
def _describe(
    patches: Floats, factors: Floats, varies: bool, count: int, laws: Floats, lines: Floats
) -> None:
    """Find the group's mean, and the deviation of the noise there."""
    width, share, scatter = patches.shape[1], splat(1 / count), splat(0)
    for column in range(0, width, LANES):
        own = load(patches, column)
        shift = squares = factor = splat(0)
        for member in range(count):
            step = load(patches, member * width + column) - own
            shift, squares = shift + step, fma(step, step, squares)
        for member in range(count if varies else 0):
            factor += load(factors, member * width + column)
        mean = fma(shift, share, own)
        scatter += squares - shift * shift * share
        above = maximum(mean - load(laws, 2 * width + column), splat(0))
        variance = fma(load(laws, width + column), above, load(laws, column))
        store(lines, _MEAN * width + column, mean)
        store(lines, _DEVIATION * width + column, variance * factor * share if varies else variance)
    floor = splat(max(CONDITION_FLOOR * total(scatter) / count, 1e-12))
    for at in range(_DEVIATION * width, (_DEVIATION + 1) * width, LANES):
        store(lines, at, sqrt(maximum(load(lines, at), floor)))


@kernel
def _whiten(patches: Floats, count: int, lines: Floats) -> None:
    width = patches.shape[1]
    for column in range(0, width, LANES):
        mean = load(lines, _MEAN * width + column)
        factor = splat(1) / load(lines, _DEVIATION * width + column)
        for member in range(count):
            at = member * width + column
            store(patches, at, (load(patches, at) - mean) * factor)


@kernel
def _choose(
    spectra: Floats, count: int, size: int, cut: float, lines: Floats, chosen: Ints
) -> tuple[int, float]:
    """List the coefficients that hold signal. Return their number, and the others' energy."""
    width = spectra.shape[1]
    for column in range(0, width, LANES):
        energy = largest = splat(0)
        for member in range(count):
            value = load(spectra, member * width + column)
            energy, largest = energy + value * value, maximum(value * value, largest)
        store(lines, _ENERGY * width + column, energy / splat(count))
        store(lines, _LARGEST * width + column, largest)
    rank, dropped = 0, 0.0
    for entry in range(size):
        keep = (lines[_ENERGY, entry] >= cut) | (lines[_LARGEST, entry] >= _PEAK * cut)
        chosen[rank] = entry
        rank += keep
        dropped += lines[_ENERGY, entry] * (1 - keep)
    return rank, dropped


@kernel
def _pick(matrix: Floats, rows: int, chosen: Ints, rank: int, out: Floats) -> None:
    """Set ``out[:rows, :rank] = matrix[:rows, chosen[:rank]]``, and pad it with zeros."""
    width = matrix.shape[1]
    for row in range(rows if rank else 0):
        store(out, row * width + padded(rank) - LANES, splat(0))
        for column in range(rank):
            copy_one(matrix, row * width + chosen[column], out, row * width + column)


@kernel
def _pick_rows(matrix: Floats, chosen: Ints, rank: int, out: Floats) -> None:
    width = matrix.shape[1]
    for row in range(rank):
        for at in range(0, width, LANES):
            store(out, row * width + at, load(matrix, chosen[row] * width + at))


@kernel
def _any(flags: Floats, count: int) -> bool:
    found = splat(0)
    for at in range(0, count * flags.shape[1], LANES):
        found += load(flags, at)
    return bool(total(found) > 0)


@kernel
def _complete(patches: Floats, precision: Floats, count: int, size: int, scratch: Floats) -> None:
    """Copy the patches to ``scratch[1]``, with conditional means where ``scratch[0]`` is 1."""
    flags, out, residual, direction = scratch[0], scratch[1], scratch[2], scratch[3]
    response, width = scratch[4], patches.shape[1]
    for at in range(0, count * width, LANES):
        store(out, at, load(patches, at))
    for step in range(_STEPS + 1):
        product(direction if step else patches, False, precision, response, count, size, size)
        unsettled = 0.0
        for start in range(0, count * width, width):
            before = curvature = after = splat(0)
            for at in range(start, start + width if step else start, LANES):
                before = fma(load(residual, at), load(residual, at), before)
                curvature = fma(load(direction, at), load(response, at), curvature)
            length = splat(total(before) / max(total(curvature), 1e-12) if step else 0.0)
            for at in range(start, start + width, LANES):
                push = load(response, at) * load(flags, at)
                left = load(residual, at) - length * push if step else splat(0) - push
                store(out, at, fma(length, load(direction, at), load(out, at)))
                store(residual, at, left)
                after = fma(left, left, after)
            turn = splat(total(after) / max(total(before), 1e-12) if step else 0.0)
            for at in range(start, start + width, LANES):
                store(direction, at, fma(turn, load(direction, at), load(residual, at)))
            unsettled += total(after)
        if unsettled < _SETTLED * count:
            break


@kernel
def _fit_gain(
    gain: Floats,
    count: int,
    size: int,
    rank: int,
    settings: Filter,
    step: Floats,
    square: Floats,
    cube: Floats,
) -> float:
    """Turn a whitened scatter matrix into the filter ``I - A``, and return its trace."""
    noise, trace = settings.noise_factor * count, 0.0
    if settings.sharpening:  # pure noise reaches the Marchenko-Pastur edge
        noise *= (1 + math.sqrt((size + rank) / 2 / count)) ** 2
    for entry in range(rank):
        trace += gain[entry, entry]
    noise = max(noise, CONDITION_FLOOR * trace)
    for entry in range(rank):
        gain[entry, entry] += noise
    invert(gain, rank, square)
    _blend(gain, -noise, gain, 0.0, gain, rank)
    for entry in range(rank):
        gain[entry, entry] += 1
    for turn in range(settings.sharpening):
        source = step if turn else gain
        product(source, False, source, square, rank, rank, rank)
        product(square, False, source, cube, rank, rank, rank)
        _blend(square, 3.0, cube, -2.0, step, rank)
    if settings.sharpening:
        product(step, False, gain, square, rank, rank, rank)
        _blend(step, 1 - settings.shrinkage, square, settings.shrinkage, gain, rank)
    trace = 0.0
    for entry in range(rank):
        trace += gain[entry, entry]
    return trace


@kernel
def _blend(a: Floats, a_factor: float, b: Floats, b_factor: float, out: Floats, size: int) -> None:
    for row in range(size):
        for at in range(row * a.shape[1], row * a.shape[1] + size, LANES):
            store(out, at, fma(splat(a_factor), load(a, at), splat(b_factor) * load(b, at)))
