"""Block matching: the nearest patches of each exemplar within a window."""

import math
from functools import lru_cache

import numpy as np

from ..support.arrays import Floats, Ints, Shape
from .compiled import kernel
from .geometry import PatchGrid
from .lanes import (
    LANES,
    aligned_zeros,
    bits_below,
    choose_first,
    is_below,
    load,
    lowest_bit,
    splat,
    store,
    total,
)
from .registers import STRIPS, measure_strips

_FAR = 1e30


def window_start(start: Ints, window: int, positions: int) -> Ints:
    """Where the windows around patches begin along one axis; at a border they shift inward."""
    return np.asarray(np.minimum(np.maximum(start - window // 2, 0), positions - window))


def match_patches(
    guide: Floats, grid: PatchGrid, exemplars: Ints, window: Shape, count: int, rough: bool = False
) -> Ints:
    """Return the corners of each exemplar's ``count`` nearest patches, shape (exemplars, count).

    The exemplar comes first and the others are in no order. ``window`` counts positions along
    Z, Y and X, and must fit ``grid.positions``. A ``rough`` search compares every other value.
    """
    space = grid.block[1:]
    firsts = map(window_start, np.unravel_index(exemplars, space), window, grid.positions)
    strips, lengths = _strips(space, window)
    groups = np.empty((len(exemplars), min(count, math.prod(window))), np.int64)
    _match(
        np.append(guide.ravel(), np.zeros(LANES, np.float32)),
        grid.alternate_offsets if rough else grid.offsets,
        exemplars,
        np.ravel_multi_index(tuple(firsts), space),
        strips,
        lengths,
        aligned_zeros(len(strips) * LANES),
        groups,
    )
    return groups


@lru_cache(maxsize=256)
def _strips(space: Shape, window: Shape) -> tuple[Ints, Ints]:
    """Cut a window into vectors of neighbours along X: offsets and lengths, in whole tiles."""
    z, y, x = np.indices((window[0], window[1], -(-window[2] // LANES))).reshape(3, -1)
    spare = np.zeros(-len(z) % STRIPS, np.int64)
    strips = np.append((z * space[1] + y) * space[2] + x * LANES, spare)
    return strips, np.append(np.minimum(window[2] - x * LANES, LANES), spare)


@kernel
def _match(
    guide: Floats,
    offsets: Ints,
    exemplars: Ints,
    origins: Ints,
    strips: Ints,
    lengths: Ints,
    distances: Floats,
    groups: Ints,
) -> None:
    count = groups.shape[1]
    for group in range(len(exemplars)):
        exemplar, origin = exemplars[group], origins[group]
        for strip in range(0, len(strips), STRIPS):
            measure_strips(guide, offsets, exemplar, origin, strips, strip, distances)
        running = splat(0)
        for strip in range(len(strips)):
            near = load(distances, strip * LANES)
            running += near
            store(distances, strip * LANES, choose_first(lengths[strip], near, splat(_FAR)))

        # Bisect for the distance that admits `count` patches; counting is far cheaper than a heap.
        low, high, limit = 0.0, _FAR / 2, total(running) / len(distances) / 2 + 1e-20
        for _ in range(40):
            even = odd = splat(0)
            for at in range(0, len(distances), 2 * LANES):
                even += is_below(load(distances, at), splat(limit))
                odd += is_below(load(distances, at + LANES), splat(limit))
            admitted = total(even + odd)
            if admitted <= count:
                low = limit
            if admitted >= count:
                high = limit
            if high <= low * 1.000001:
                break
            limit = high / 2 if low == 0 else min(2 * low, (low + high) / 2)

        groups[group, 0] = exemplar
        found, floor = 1, 0.0
        for ceiling in (low, high):  # the second round takes ties, until the group is full
            for strip in range(len(strips) if found < count else 0):
                near = load(distances, strip * LANES)
                bits = bits_below(near, splat(ceiling)) & ~bits_below(near, splat(floor))
                while bits != 0 and found < count:
                    corner = origin + strips[strip] + lowest_bit(bits)
                    groups[group, found] = corner
                    found += corner != exemplar
                    bits &= bits - 1
            floor = ceiling
        for rest in range(found, count):  # only distances that overflowed leave places
            groups[group, rest] = exemplar
