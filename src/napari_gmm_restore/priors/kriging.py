"""The prior of kriging. It sees farther than any patch, so it gives every gap its first fill.

Each window is a stationary Gaussian field, so its Fourier coefficients are independent. Their
variances are estimated from the current fill, the unknowns are set to their most probable values
under all windows together, and the two steps alternate. Edges and stripes put their power into few
coefficients, and so are continued through the hole.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from ..kernels.conjugate import conjugate_gradients
from ..kernels.lanes import LANES, padded
from ..kernels.smoothing import ramp
from ..kernels.windows import WindowFilter, WindowIndex
from ..measurement.holes import depth, painted_values, smooth_fill, surroundings
from ..support.arrays import Array, Flags, Floats, Ints, Shape
from ..support.conventions import IN_CACHE
from ..support.work import Work

_AXES = (1, 2, 3)
_LEAST_HOLE_SHARE = 1e-3  # Choice: a window with less of the hole only costs time.
# Fitted: a floor under each spectrum, relative to its mean. It starts at
# 1, so that only the strongest waves enter the hole at first, and a smooth start cannot confirm
# itself.
_LAST_FLOOR = 0.007
# Fitted: it keeps flat windows from outweighing all others.
_LEAST_POWER = 0.02


class Windows:
    """A batch of windows, and the forces that they put on the unknown values of a block.

    ``places`` (groups, Z, Y, X, lanes) are flat indices into the block, or -1 in unused lanes.
    ``numbers`` has each value's number among the unknowns, or -1, and ends in another -1.
    """

    def __init__(self, places: Ints, numbers: Ints, taper: Floats, weigh: WindowFilter) -> None:
        self._places, self._taper, self._weigh = places, taper, weigh
        inside = numbers[places]
        self.span = slice(inside[inside >= 0].min(), inside.max() + 1)  # of the unknowns
        self._links = WindowIndex.of(inside - self.span.start)

    def fit(self, block: Floats, floor: float) -> tuple[Floats, Floats, Array]:
        """Estimate the spectra; return their factors, the force now, and about its slope."""
        windows, energy = block.ravel()[self._places], self._taper**2
        # Without its mean, a window says nothing of brightness, which would leak into the spectrum.
        windows -= _mean(windows, energy[..., 0])
        axes = _AXES[len(energy) == 1 :]
        weights = _precisions(scipy.fft.rfftn(windows * self._taper, axes=axes), floor)
        factors, (slots, numbers, bounds) = self._weigh.factors(weights), self._links
        slots = slots + np.repeat(np.arange(len(windows)) * windows[0].size, np.diff(bounds))
        gradients = _mean(weights)[..., :1, :].repeat(windows.shape[3], 3) * energy
        return factors, self.force(factors, windows), np.bincount(numbers, gradients.ravel()[slots])

    def force(self, factors: Floats, values: Floats) -> Floats:
        """Return the force on the unknowns of `span`, from whole windows or from those alone."""
        forces = np.zeros(self.span.stop - self.span.start, np.float32)
        self._weigh(factors, self._links, values, forces)
        return forces


def cover(unknown: Flags, extent: Shape, overlap: int) -> list[Windows]:
    """Return windows of ``extent`` (Z, Y, X) over the unknowns, ``overlap`` deep along Y and X."""
    lines = [
        _lines(length, side, max(side // deep, 1))
        for length, side, deep in zip(unknown.shape[1:], extent, (2, overlap, overlap), strict=True)
    ]
    shares = np.asarray(unknown.any(axis=0), np.float32)
    for line in lines:
        energy = _taper(line.shape[1]) ** 2
        shares = np.tensordot(shares[line], energy / energy.sum(), (1, 0)).transpose(1, 2, 0)
    chosen = np.argwhere(shares > _LEAST_HOLE_SHARE * shares.max())
    numbers = np.full(unknown.size + 1, -1, np.int32)
    numbers[np.flatnonzero(unknown)] = np.arange(np.count_nonzero(unknown))
    taper = reduce(np.multiply.outer, map(_taper, extent))
    weigh, count = WindowFilter(taper), LANES * max(IN_CACHE // (LANES * taper.size), 1)
    tapers, (samples, slices, rows, columns) = taper[..., None].repeat(LANES, 3), unknown.shape
    chosen = np.vstack([np.insert(chosen, 0, sample, axis=1) for sample in range(samples)])
    batches = []
    for own, *at in (chosen[first : first + count].T for first in range(0, len(chosen), count)):
        z, y, x = (line[i] for line, i in zip(lines, at, strict=True))
        starts = ((own[:, None] * slices + z)[..., None] * rows + y[:, None]) * columns
        places = np.full((padded(len(own)), *extent), -1, np.int32)
        places[: len(own)] = starts[..., None] + x[:, None, None]
        places = np.moveaxis(places.reshape(-1, LANES, *extent), 1, -1).copy()
        if numbers[places].max() >= 0:
            batches.append(Windows(places, numbers, tapers, weigh))
    return batches


def _lines(length: int, side: int, step: int) -> Ints:
    """Coordinates of each window along one axis, mirrored at its ends."""
    mirrored = np.pad(np.arange(length), side, "symmetric")
    starts = np.arange(0, length + (step - 1), step) + side - side // 2
    return mirrored.take(starts[:, None] + np.arange(side), mode="clip")


def _taper(length: int) -> Floats:
    return np.asarray(np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 1.5, np.float32)


class KrigingEffort(NamedTuple):
    """How much work goes into one fill."""

    overlap: int  # how many windows cover a pixel along Y, and along X
    rounds: int  # estimates of the spectra
    steps: int  # of conjugate gradients, in each round


def krige(
    start: Floats, unknown: Flags, side: int, z_step: float, schedule: KrigingEffort, work: Work
) -> Floats:
    """Return new values for ``start[unknown]``, from windows of an even ``side``."""
    block, slices = start.copy(), start.shape[1]
    if slices == 1:
        batches = cover(unknown, (1, side, side), schedule.overlap)
    else:
        half = min(max(round(side / z_step / 4), 3), slices, side // 2)
        thickness = 2 * scipy.fft.next_fast_len(half, real=True)
        batches = cover(unknown, (thickness, side, side), 2)
    for floor in np.geomspace(1, _LAST_FLOOR, schedule.rounds).tolist():
        block[unknown] += _correction(block, unknown, batches, floor, schedule.steps, work)
    return block[unknown]


def _correction(
    block: Floats, unknown: Flags, batches: Sequence[Windows], floor: float, steps: int, work: Work
) -> Floats:
    """Estimate the spectra, and solve for the change of the unknowns that they ask for."""
    count = np.count_nonzero(unknown)

    def total(parts: Iterable[Floats]) -> Floats:
        sums = np.zeros(count, np.float32)
        for batch, values in zip(batches, parts, strict=True):
            sums[batch.span] += values
        return sums

    factors, forces, gradients = zip(*work.map(lambda b: b.fit(block, floor), batches), strict=True)

    def force(change: Floats) -> Floats:
        def one(at: int) -> Floats:
            return batches[at].force(factors[at], change[batches[at].span])

        return total(work.stream(one, range(len(batches))))

    slope = total(gradients)
    scaling = np.divide(1, slope, out=np.zeros_like(slope), where=slope > 0)
    return conjugate_gradients(force, -total(forces), steps, scaling)


def _precisions(coefficients: Array, floor: float) -> Floats:
    """Return the inverse variance of each coefficient, damped in lively windows."""
    power = coefficients.real**2 + coefficients.imag**2
    power = (power + _blurred(power)) / 2
    level = _mean(power) + _LEAST_POWER * power[0, ..., 0].size
    return np.asarray(level**0.3 / (power + floor * level), np.float32)


def _mean(windows: Floats, weights: Floats | None = None) -> Floats:
    """Return each window's mean as a row along X, since numpy is slow to repeat a few lanes."""
    rows = windows.reshape(len(windows), -1, LANES)
    shares = np.ones(rows.shape[1], np.float32) if weights is None else weights.ravel()
    return np.asarray(shares / shares.sum() @ rows)[:, None, None, None].repeat(windows.shape[3], 3)


def _blurred(power: Floats) -> Floats:
    """Average half spectra over neighbouring frequencies along Y and X."""
    power = power + np.roll(power, 1, 2) + np.roll(power, -1, 2)
    # The columns beyond either end are the neighbouring ones at opposite Z and Y frequencies.
    beyond = np.roll(power[:, ::-1, ::-1][:, :, :, [1, -2]], 1, (1, 2))
    wide = np.concatenate([beyond[:, :, :, :1], power, beyond[:, :, :, 1:]], axis=3)
    return np.asarray((wide[:, :, :, :-2] + power + wide[:, :, :, 2:]) / 9)


# Choices: windows that hold a few waves of fine texture, and what the time allows.
_SCATTERED_SIDE, _SCATTERED_SCHEDULE = 28, KrigingEffort(overlap=2, rounds=8, steps=4)


def fill_scattered(start: Floats, known: Flags, z_step: float, work: Work) -> Floats:
    """Improve a smooth fill of a (samples, Z, Y, X) block; painted regions stay smooth.

    Patch methods match a smooth start with itself, and never recover fine texture that it lost.
    """
    unknown = ~known & ~painted_values(known)
    filled = start.copy()
    if unknown.any() and known.any():
        box = surroundings(unknown, _SCATTERED_SIDE)
        values = krige(start[box], unknown[box], _SCATTERED_SIDE, z_step, _SCATTERED_SCHEDULE, work)
        filled[unknown] = values.clip(start.min(), start.max())
    return filled


class _PaintEffort(NamedTuple):
    sides: Shape  # of the windows whose fills are averaged
    tolerance: float  # a window is used where it is within this many octaves of the ideal side
    schedule: KrigingEffort


# Choice: what each preset's time allows.
_EFFORTS = (
    _PaintEffort((20, 32, 48, 80), 0.5, KrigingEffort(2, 6, 12)),
    _PaintEffort((16, 24, 36, 54, 80), 1.0, KrigingEffort(3, 8, 12)),
    _PaintEffort((16, 24, 36, 54, 80), 1.2, KrigingEffort(4, 10, 12)),
)
# Choice: between these depths the fill fades to a smooth one: texture so far from any data is
# invention.
_FADE = (12, 32)


def fill_painted(image: Floats, painted: Flags, z_step: float, effort: int, work: Work) -> Floats:
    """Return a (samples, Z, Y, X) block with the most probable ``painted`` values."""
    if not painted.any() or painted.all():
        return image
    # A volume's windows hold many times the values, so it gets one grade less.
    plan = _EFFORTS[max(effort - (image.shape[1] > 1), 0)]
    filled, box = image.copy(), surroundings(painted, max(plan.sides))
    filled[box] = _refill(image[box], painted[box], z_step, plan, work)
    return filled


def _refill(
    image: Floats, painted: Flags, z_step: float, effort: _PaintEffort, work: Work
) -> Floats:
    def weigh() -> tuple[Floats, Floats]:
        depths = depth(painted.min(axis=0), z_step)
        work.check()
        return painted * (1 - ramp(depths, _FADE)), _window_shares(depths, effort)

    smooth, (trust, shares) = work.together(lambda: smooth_fill(image, ~painted, z_step), weigh)
    areas = [np.count_nonzero(trust * share) for share in shares]
    used, detail = [at for at in np.argsort(areas)[::-1] if areas[at]], np.zeros_like(smooth)

    def fill(at: int, part: Work) -> tuple[Flags, Floats]:
        unknown = trust * shares[at] > 0
        values = krige(smooth, unknown, effort.sides[at], z_step, effort.schedule, part)
        return unknown, (trust * shares[at])[unknown] * (values - smooth[unknown])

    for unknown, change in work.split(fill, used):
        detail[unknown] += change
    for sample, volume in enumerate(smooth):
        np.clip(volume + detail[sample], volume.min(), volume.max(), out=volume)
    return np.where(painted, smooth, image)


def _window_shares(depths: Floats, effort: _PaintEffort) -> Floats:
    """Return the weight of each window side at each voxel; wider holes need wider windows."""
    radius = scipy.ndimage.uniform_filter(
        scipy.ndimage.maximum_filter(depths, (3, 25, 25)), (1, 9, 9)
    )
    ideal = np.clip(16 * np.maximum(radius, 1) ** 0.6, min(effort.sides), max(effort.sides))
    octaves = np.abs(np.log2(np.array(effort.sides, np.float32).reshape(-1, 1, 1, 1) / ideal))
    shares = np.maximum(1 - (octaves / effort.tolerance) ** 2, 0)
    return np.asarray(shares / shares.sum(axis=0))
