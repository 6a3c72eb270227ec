"""Local spectra of an image: the power in each band of frequency, in overlapping cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...kernels.smoothing import blur
from ...support.arrays import Array, Flags, Floats
from ...support.conventions import ENOUGH
from ...support.work import SERIAL, Work
from .defects import clipping_level, is_drawn, screened_canvas
from .residuals import fine_pattern

# Choices: cells small enough to fit between structures, which overlap by half.
SIDE, STRIDE = 16, 8
GRID = 64  # Choice: a spectrum is tabulated at this many frequencies each way.
# Choice, for speed: along each axis, frequencies are pooled from 3 cycles on, and 7, 8, -7 are one.
_POOLS = np.array([0, 1, 2, 3, 3, 4, 4, 5, 5, 5, 6, 6, 7, 7, 8, 9])
# Choice: wider windows around the same centres add their lowest frequencies: along X, Y and
# diagonally.
_WIDER = (32, 64)
# Choice: which of those frequencies form each band.
_LOWEST = np.array([[0, 0, 0, 1, 0, 0], [0, 1, 1, 0, 0, 0], [0, 0, 0, 0, 1, 1]]).T
# Choices: with a smaller share of known or varied pixels, a cell has no spectrum.
_LEAST_KNOWN, _LEAST_VARIED = 0.03, 0.05
_WILD = 1e5  # Choice: float32 can still square this.
_LEAST_CELLS = 6  # Choice: the network has seen no fewer.
# Choice: differences between frames are used if they hold less than this share of the frames'
# power.
_MOST_LEFT = 0.75


def _fine_bands() -> Floats:
    """Return the share that each frequency of a half spectrum has in each band."""
    columns, rows = np.divmod(np.arange(SIDE * (SIDE // 2 + 1)), SIDE)
    names = np.minimum(*(SIDE * _POOLS[s * rows] + _POOLS[s * columns] for s in (1, -1)))
    twice = np.where(columns % (SIDE // 2), 2.0, 1.0)[:, None]
    return np.asarray((names[:, None] == np.unique(names)[1:]) * twice)


_FINE = _fine_bands()
# Theory: how many of a cell's frequencies each band holds.
SIZES = np.append(_FINE.sum(axis=0), [0.25, 0.25, 0.5, 0.06, 0.06, 0.12]).astype(np.float32)
AREAS = SIZES / SIZES.sum()
_CORNER = int(_FINE[SIDE * (SIDE // 2) + SIDE // 2].argmax())


class CellSpectra(NamedTuple):
    """A row for each cell. White noise of variance 1 has a power of 1 in every band."""

    power: Floats
    around: Floats  # the mean logarithm of the power in the eight neighbours
    moments: Floats  # kurtosis at two scales, skewness, and the logarithm of the known share
    intensity: Floats
    nearby: Floats  # the intensity around the cell, and the mean square of departures from that
    centre: Floats  # row and column
    empty: Floats  # the share that is said to hold no specimen


def cells_of(
    plane: Floats,
    intensity: Floats,
    usable: Flags,
    empty: Flags,
    corner: tuple[int, int],
    work: Work = SERIAL,
) -> CellSpectra:
    """Analyse a float32 plane that is NaN in gaps. Cells must lie on ``usable`` pixels."""
    known = np.isfinite(plane)
    if not known.all():  # so smooth a fill adds little power of its own
        plane = np.where(known, plane, _averaged(plane, known))
    maps = known, usable, plane != np.roll(plane, 1, 1), np.where(known, intensity, 0), empty
    power, (moments, (share, clear, varied, light, marked)) = work.together(
        lambda: band_power(plane), lambda: (_moments(plane), list(map(_means, maps)))
    )
    power = power / np.maximum(share, _LEAST_KNOWN)[..., None]
    present = (share > _LEAST_KNOWN) & (clear > 0.95)
    # With hardly a count in it, a cell's logarithms would swamp those of all others.
    present &= varied > _LEAST_VARIED
    # Among scattered gaps all cells are alike, and at the rim of a hole they are not.
    present &= share > 0.7 * np.quantile(share[present], 0.7) if present.any() else False
    power += np.float32(1e-6) * np.quantile(power[..., _CORNER], 0.9) + np.float32(1e-24)
    logs = np.log(power) * present[..., None]
    neighbours = _ring(present.astype(np.float32))[..., None]
    around = np.where(neighbours > 0, _ring(logs) / np.maximum(neighbours, 1), logs)
    moments.append(np.log(share + 1e-9))
    level = light / (share + 1e-30)
    centre = np.moveaxis(np.indices(present.shape), 0, -1) * STRIDE + (SIDE - 1) / 2 + corner
    wide = _averaged(level, present)
    nearby = np.stack([wide, _averaged((level - wide) ** 2, present)], axis=-1)
    parts = power, around, np.stack(moments, axis=-1), level, nearby, centre, marked
    return CellSpectra(*(part[present] for part in parts))


def _moments(plane: Floats) -> list[Floats]:
    soft, softer = (blur(plane, width) for width in (1.0, 2.0))
    fine, coarse = (plane - soft).astype(float), (soft - softer).astype(float)
    second, third = _means(coarse * coarse) + 1e-60, _means(coarse * coarse * coarse)
    return [*map(_kurtosis, (fine, coarse)), third / second**1.5]


def settled(cells: CellSpectra, coarse_power: Floats) -> CellSpectra:
    """Draw intensities towards those nearby, as far as noise of that power explains the step.

    Sorted by its own noise, a plain background would flatten the dark end of the law.
    """
    wide, squares = cells.nearby.T
    steps, noise = cells.intensity - wide, coarse_power * np.sum(_mean_weights() ** 2) ** 2
    kept = 1 - noise / np.maximum(np.maximum(squares, steps**2 / 4), noise)
    return cells._replace(intensity=wide + kept * steps)


def band_power(plane: Floats) -> Floats:
    """Return the power about each window's own mean, as (rows, columns, bands)."""
    bands = []
    for down, across, pooling, _ in _scales():
        wide = np.pad(plane, (len(down) - SIDE) // 2, "symmetric")
        lines = (_windows(wide, len(down), 1) @ across.view(np.float32)).view(np.complex64)
        spectra = _windows(lines.reshape(len(lines), -1), len(down), 0) @ down
        spectra = spectra.reshape(len(spectra), lines.shape[1], -1)
        constant = np.outer(across.sum(axis=0), down.sum(axis=0)).ravel()
        spectra -= spectra[..., :1] * (constant / constant[0])
        bands.append((spectra.real**2 + spectra.imag**2) @ pooling)
    return np.concatenate(bands, axis=-1)


@cache
def responses() -> Floats:
    """Return (bands, GRID**2) weights: each band's expected power is that mean of a spectrum."""
    return np.concatenate([scale.responses for scale in _scales()])


class _Units(NamedTuple):
    down: Array  # (pixels, frequencies) waves under a Hann window
    across: Array
    pooling: Floats
    responses: Floats


@cache
def _scales() -> list[_Units]:
    scales = []
    for side in (SIDE, *_WIDER):
        cycles = (range(SIDE), range(SIDE // 2 + 1)) if side == SIDE else ((0, 1, -1), (0, 1))
        phase = np.pi * (np.arange(side)[:, None] + 0.5) / side
        down, across = (np.sin(phase) ** 2 * np.exp(-2j * phase * each) for each in cycles)
        waves = np.einsum("xa,yd->adyx", across, down).reshape(-1, side, side)
        waves -= waves[0] * waves.mean(axis=(1, 2), keepdims=True) / waves[0].mean()
        passed = np.abs(np.fft.fft2(waves, (GRID, GRID))) ** 2
        passed += np.roll(passed[:, ::-1, ::-1], 1, (1, 2))
        pooling = _FINE if side == SIDE else _LOWEST
        passed = pooling.T @ passed.reshape(len(passed), -1) / (2 * GRID**2)
        white = passed.sum(axis=1)
        down, across = down.astype(np.complex64), across.astype(np.complex64)
        scales.append(_Units(down, across, (pooling / white).astype("f4"), passed / white[:, None]))
    return scales


def _windows(array: Array, side: int, axis: int) -> Array:
    cuts = sliding_window_view(array, side, axis)
    return np.ascontiguousarray(cuts[:, ::STRIDE] if axis else cuts[::STRIDE])


@cache
def _mean_weights() -> Floats:
    weights = np.abs(_scales()[0].down[:, 0]) ** 2
    return np.asarray(weights / weights.sum())


def _means(plane: Array) -> Floats:
    """Average over each cell, by the weight that its window gives to a pixel's variance."""
    # A cell is two strides wide, so each stride counts for two cells, and needs no copy.
    halves, means = _mean_weights().reshape(2, STRIDE), plane
    for _ in range(2):
        sums = halves @ means[: len(means) // STRIDE * STRIDE].reshape(-1, STRIDE, means.shape[1])
        means = (sums[:-1, 0] + sums[1:, 1]).T
    return np.asarray(means)


def _kurtosis(detail: Floats) -> Floats:
    squares = detail * detail
    fourth, second = _means(squares * squares) + 3e-120, _means(squares) + 1e-60
    return np.asarray(np.log(fourth / (3 * second**2)))


def _ring(grid: Floats) -> Floats:
    wide = np.pad(grid, [(1, 1), (1, 1), (0, 0)][: grid.ndim])
    rows = wide[:-2] + wide[1:-1] + wide[2:]
    return np.asarray(rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:] - grid)


def _averaged(plane: Floats, known: Flags) -> Floats:
    """Blur the known values; far from any, more widely."""
    pair = np.array([np.where(known, plane, 0), known], np.float32)
    total, count = blur(pair, 1.5) + np.float32(1e-3) * blur(pair, 6.0)
    return np.asarray(total / np.maximum(count, np.float32(1e-30)))


class NoiseSample(NamedTuple):
    """Usable pixels as ``(image - origin) / unit``, and their cells if there are enough.

    They are ``patterned`` if a `fine_pattern` has been taken out.
    """

    canvas: Floats
    origin: float
    unit: float
    cells: CellSpectra | None
    patterned: bool


def take_sample(
    windows: Sequence[Floats],
    known: Sequence[Flags],
    repeats: Sequence[Floats] | None = None,
    corners: Sequence[tuple[int, int]] | None = None,
    empty: Sequence[Flags] | None = None,
    *,
    keep_pattern: bool = False,
    work: Work = SERIAL,
) -> NoiseSample | None:
    """Screen, normalise and analyse the windows; None if they show no noise."""
    canvas = screened_canvas(windows, known)
    values = canvas[np.isfinite(canvas)]
    if values.size < 2 or values.min() == values.max():
        return None
    # Quantiles, so that a few wild values cannot use up the precision of float32.
    origin = float(np.median(values[:: 1 + values.size // ENOUGH]))
    others = values[values != origin]
    spread = np.abs(others[:: 1 + others.size // ENOUGH] - origin)
    unit = float(np.quantile(spread, 0.99, method="lower"))

    def normalised(stored: Floats) -> Floats:
        return np.asarray(np.clip(stored - origin, -_WILD * unit, _WILD * unit) / unit, np.float32)

    def analysed(detail: Floats, level: Floats, usable: Flags) -> CellSpectra | None:
        parts, top = [], 0
        for number, (height, width) in enumerate(window.shape for window in windows):
            box, top = np.s_[top : top + height, :width], top + height + 1
            if min(height, width) >= SIDE and max(height, width) >= SIDE + STRIDE:  # has neighbours
                painted = np.zeros((height, width), bool) if empty is None else empty[number]
                corner = (0, 0) if corners is None else corners[number]
                parts.append(cells_of(detail[box], level[box], usable[box], painted, corner, work))
        if sum(len(part.power) for part in parts) < _LEAST_CELLS:
            return None
        return CellSpectra(*map(np.concatenate, zip(*parts, strict=True)))

    canvas = normalised(canvas)
    pattern, drawn, clipped = work.together(
        lambda: 0.0 if keep_pattern else fine_pattern(canvas),
        lambda: is_drawn(canvas),
        lambda: clipping_level(canvas[np.isfinite(canvas)]),
    )
    if drawn:
        return None
    usable = canvas != clipped
    plain = canvas - pattern
    cells = analysed(plain, canvas, usable)
    # Where nearly everything is clipped, the clipped noise is the noise there is.
    if not usable.all() and (cells is None or 64 * len(cells.power) < 0.15 * values.size):
        cells = analysed(plain, canvas, usable := np.ones(canvas.shape, bool))
    if cells is not None and repeats is not None:
        other = normalised(screened_canvas(repeats, [np.isfinite(each) for each in repeats]))
        changes = analysed((canvas - other) * np.float32(0.5**0.5), (canvas + other) / 2, usable)
        if changes is not None and _cancels(cells, changes) and not _are_copies(canvas, other):
            cells = changes
    return NoiseSample(plain, origin, unit, cells, bool(np.any(pattern)))


def _cancels(cells: CellSpectra, changes: CellSpectra) -> bool:
    before, after = (np.median(each.power @ AREAS) for each in (cells, changes))
    return bool(after < _MOST_LEFT * before and 2 * len(changes.power) > len(cells.power))


def _are_copies(first: Floats, second: Floats) -> bool:
    """Frames that are copies of each other, or nearly, share their noise too."""
    steps = np.array([np.diff(first), np.diff(second)], float)
    own, theirs = steps[:, np.isfinite(steps).all(axis=0)]
    return bool(np.dot(own, theirs) ** 2 >= (1 - 1e-5) * np.dot(own, own) * np.dot(theirs, theirs))
