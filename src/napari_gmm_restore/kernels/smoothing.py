"""A Gaussian blur of float32 blocks, many times faster than scipy's."""

from functools import lru_cache

import numpy as np

from ..support.arrays import Floats, Ints
from .compiled import kernel
from .lanes import LANES, copy_one, fma, load, load_splat, splat, store


def blur(block: Floats, width: float, z_width: float = 0.0) -> Floats:
    """Blur (..., Z, Y, X) with deviation ``width`` along Y and X; borders are mirrored."""
    block = np.asarray(block, np.float32)
    shape = block.shape
    if len(_taps(z_width)) > 1 and shape[-3] > 1:
        block = _blur_planes(
            block.reshape(-1, shape[-3], shape[-2] * shape[-1]), _taps(z_width), _taps(0)
        )
    if len(_taps(width)) > 1:
        block = _blur_planes(block.reshape(-1, *shape[-2:]), _taps(width), _taps(width))
    return block.reshape(shape)


def ramp(values: Floats | float, span: tuple[float, float]) -> Floats:
    """Go in a straight line from 0 at the first of two values to 1 at the second, and level off."""
    return np.asarray(np.clip((values - span[0]) / (span[1] - span[0]), 0, 1))


def mirrored(block: Floats, axis: int, margin: int) -> Floats:
    """Extend both ends of an axis by their mirror images, in C order."""
    places = _folded(block.shape[axis], margin)
    before, after = block.take(places[:margin], axis), block.take(places[-margin:], axis)
    return np.ascontiguousarray(np.concatenate([before, block, after], axis))


@lru_cache(maxsize=128)
def _taps(deviation: float) -> Floats:
    radius = int(3 * deviation + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (deviation or 1)) ** 2)
    return np.asarray(taps / taps.sum(), np.float32)


def _folded(length: int, margin: int) -> Ints:
    places = np.arange(-margin, length + margin, dtype=np.int64) % (2 * length)
    return np.asarray(np.minimum(places, 2 * length - 1 - places))


def _blur_planes(planes: Floats, down: Floats, across: Floats) -> Floats:
    _, rows, columns = planes.shape
    if columns < LANES:
        planes = np.pad(planes, [(0, 0), (0, 0), (0, LANES - columns)])
    out = np.empty(planes.shape, np.float32)
    _convolve(
        np.require(planes, requirements=["C", "W"]),  # one signature
        down,
        across,
        _folded(rows, len(down) // 2),
        _folded(columns, len(across) // 2),
        np.zeros(planes.shape[2] + len(across), np.float32),
        out,
    )
    return np.ascontiguousarray(out[..., :columns])


@kernel
def _convolve(
    planes: Floats, down: Floats, across: Floats, ys: Ints, xs: Ints, line: Floats, out: Floats
) -> None:
    """Blur each row down into ``line``, then across. A row's last two vectors may overlap."""
    count, rows, width = planes.shape
    margin, last = len(across) // 2, width - LANES
    for plane in range(count):
        for row in range(rows):
            for start in range(0, width, 2 * LANES):
                left, right = min(start, last), min(start + LANES, last)
                first = second = splat(0)
                for tap in range(len(down)):
                    at, weight = (plane * rows + ys[row + tap]) * width, load_splat(down, tap)
                    first = fma(weight, load(planes, at + left), first)
                    second = fma(weight, load(planes, at + right), second)
                store(line, margin + left, first)
                store(line, margin + right, second)
            for before in range(margin):
                after = len(xs) - 1 - before
                copy_one(line, margin + xs[before], line, before)
                copy_one(line, margin + xs[after], line, after)
            for start in range(0, width, 2 * LANES):
                left, right = min(start, last), min(start + LANES, last)
                first = second = splat(0)
                for tap in range(len(across)):
                    weight = load_splat(across, tap)
                    first = fma(weight, load(line, left + tap), first)
                    second = fma(weight, load(line, right + tap), second)
                store(out, (plane * rows + row) * width + left, first)
                store(out, (plane * rows + row) * width + right, second)
