"""Resampling a frame along a flow."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, Flags, Floats
from .compiled import kernel
from .lanes import LANES, fma, load_first, load_splat, splat, total

_BITS = 5
_PHASES = 1 << _BITS


def _lanczos(count: int) -> Floats:
    """Return ``count`` taps for each fraction of a pixel."""
    distances = np.arange(count) - (count // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
    taps = (np.sinc(distances) * np.sinc(distances / (count // 2))).round(9)
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


# Six taps keep fine detail and leave noise nearly white, where linear weights would blur both.
SHARP, QUICK = _lanczos(6), _lanczos(4)
LINEAR = np.linspace([1, 0], [0, 1], _PHASES, endpoint=False, dtype=np.float32)


def warp(block: Floats, flow: Floats, cell: int, taps: Floats) -> tuple[Floats, Flags]:
    """Return a (samples, Z, Y, X) block at each position plus ``flow``, and where that is inside.

    ``flow`` has a (z, y, x) vector, in slices and cells, for each square of ``cell`` pixels a side.
    """
    moved, inside = np.empty(block.shape, np.float32), np.empty(block.shape[1:], bool)
    block, flow = (np.ascontiguousarray(array, np.float32) for array in (block, flow))
    places = np.clip((np.arange(block.shape[3]) + 0.5) / cell - 0.5, 0, flow.shape[3] - 1)
    line = _Line(
        places.astype(np.uint32),
        (places % 1).astype(np.float32),
        np.empty(flow.shape[3] + 1, np.float32),
        np.empty((3, len(places)), np.int32),
    )
    _resample(block, flow, cell, QUICK if taps is SHARP else taps, taps, line, moved, inside)
    return moved, inside


class _Line(NamedTuple):
    """For each pixel of a row: the cell before it and the share of the next one. Then scratch."""

    before: Array
    shares: Floats
    flow: Floats
    steps: Array


@kernel
def _locate(flow: Floats, cell: int, z: int, y: int, line: _Line) -> None:
    """Find where each pixel of a row comes from, in fractions of a pixel."""
    height, width = flow.shape[2], flow.shape[3]
    place = min(max((y + 0.5) / cell - 0.5, 0.0), height - 1.0)
    above, below, down = int(place), min(int(place) + 1, height - 1), np.float32(place % 1)
    for axis in range(3):
        unit = np.float32(_PHASES * (cell if axis else 1))
        for at in range(width):
            upper = flow[axis, z, above, at]
            line.flow[at] = unit * (upper + down * (flow[axis, z, below, at] - upper))
        line.flow[width] = line.flow[width - 1]
        for x in range(len(line.before)):
            first, second = line.flow[line.before[x]], line.flow[line.before[x] + np.uint32(1)]
            shift = np.int32(np.rint(first + line.shares[x] * (second - first)))
            line.steps[axis, x] = shift + _PHASES * (x if axis == 2 else y if axis else z)


@kernel
def _resample(
    block: Floats,
    flow: Floats,
    cell: int,
    z_taps: Floats,
    taps: Floats,
    line: _Line,
    moved: Floats,
    inside: Flags,
) -> None:
    samples, slices, rows, columns = block.shape
    count, depth, half = taps.shape[1], z_taps.shape[1] if slices > 1 else 1, _PHASES // 2
    for z in range(slices):
        for y in range(rows):
            _locate(flow, cell, z, y, line)
            for x in range(columns):
                to_z, to_y, to_x = line.steps[0, x], line.steps[1, x], line.steps[2, x]
                inside[z, y, x] = (
                    (0 < to_z + half < slices * _PHASES)
                    & (0 < to_y + half < rows * _PHASES)
                    & (0 < to_x + half < columns * _PHASES)
                )
                front = (to_z >> _BITS) + 1 - depth // 2
                top, left = (to_y >> _BITS) + 1 - count // 2, (to_x >> _BITS) + 1 - count // 2
                along_z, along_y = (to_z & _PHASES - 1) * depth, (to_y & _PHASES - 1) * count
                along_x = (to_x & _PHASES - 1) * count
                # Away from the sides, a row of taps is one vector or two.
                clear = 0 <= left <= columns - count
                for sample in range(samples):
                    value = splat(0)
                    for i in range(0, count, LANES if clear else 1):
                        width = min(LANES, count - i) if clear else 1
                        column, sums = min(max(left + i, 0), columns - 1), splat(0)
                        for k in range(depth):
                            plane = sample * slices + min(max(front + k, 0), slices - 1)
                            part = splat(0)
                            for j in range(count):
                                row = plane * rows + min(max(top + j, 0), rows - 1)
                                pixels = load_first(block, row * columns + column, width)
                                part = fma(load_splat(taps, along_y + j), pixels, part)
                            weight = load_splat(z_taps, along_z + k) if depth > 1 else splat(1)
                            sums = fma(weight, part, sums)
                        value = fma(load_first(taps, along_x + i, width), sums, value)
                    moved[sample, z, y, x] = total(value)
