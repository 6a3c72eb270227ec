"""A Gaussian blur of float32 blocks, several times faster than scipy's."""

import numpy as np

from ..arrays import Floats
from .compiled import kernel
from .lanes import LANES, fma, load_first, load_splat, splat, store_first


def blur(block: Floats, width: float, z_width: float = 0.0) -> Floats:
    """Blur (samples, Z, Y, X) with deviation ``width`` along Y and X; borders are mirrored."""
    block = np.asarray(block, np.float32)
    for axis, deviation in ((1, z_width), (2, width), (3, width)):
        radius = int(3 * deviation + 0.5)
        if radius == 0 or block.shape[axis] == 1:
            continue
        taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / deviation) ** 2)
        margins = [(radius, radius) if other == axis else (0, 0) for other in range(4)]
        extended = np.ascontiguousarray(np.pad(block, margins, mode="symmetric"))
        block = np.empty(block.shape, np.float32)
        lines = int(np.prod(block.shape[:axis]))
        _convolve(
            extended.reshape(lines, -1),
            (taps / taps.sum()).astype(np.float32),
            int(np.prod(block.shape[axis + 1 :])),
            block.reshape(lines, -1),
        )
    return block


@kernel
def _convolve(source: Floats, taps: Floats, stride: int, out: Floats) -> None:
    length = out.shape[1]
    for line in range(len(out)):
        for at in range(0, length, LANES):
            count, first, running = min(LANES, length - at), line * source.shape[1] + at, splat(0)
            for tap in range(len(taps)):
                values = load_first(source, first + tap * stride, count)
                running = fma(load_splat(taps, tap), values, running)
            store_first(out, line * length + at, count, running)
