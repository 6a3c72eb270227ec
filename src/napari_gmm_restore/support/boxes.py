"""Sets of boxes in an array, held as integers of shape (box, axis, start and stop)."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import Flags, Ints, Region, Shape


def as_boxes(listed: Any, ndim: int) -> Ints:
    return np.array(listed, np.int64).reshape(-1, ndim, 2)


def boxes_of_blocks(flags: Flags, block: Shape, shape: Shape) -> Ints:
    """Cover the flagged blocks of an array with few boxes. ``flags`` has one for each block."""
    if flags.all() or not flags.any():
        return as_boxes([(0, n) for n in shape] if flags.all() else [], len(shape))
    changed = (flags[1:] != flags[:-1]).any(axis=tuple(range(1, flags.ndim)))
    found = []
    for start, stop in itertools.pairwise([0, *(np.flatnonzero(changed) + 1), len(flags)]):
        if flags[start].any():
            rest = (
                boxes_of_blocks(flags[start], block[1:], shape[1:]).tolist() if shape[1:] else [[]]
            )
            found += [[(start * block[0], min(stop * block[0], shape[0])), *box] for box in rest]
    return as_boxes(found, len(shape))


def boxes_within(boxes: Ints, region: Region) -> Ints:
    """Cut boxes to a region, and count from its corner. Axes that it leaves out stay whole."""
    cut = boxes.copy()
    for axis, span in enumerate(region):
        if span != slice(None):
            cut[:, axis] = cut[:, axis].clip(span.start, span.stop) - span.start
    return np.asarray(cut[(cut[..., 0] < cut[..., 1]).all(axis=1)])


def boxes_at(boxes: Ints, indices: dict[int, int]) -> Ints:
    """Return the boxes of an array that is held at one index along some axes."""
    axes = range(boxes.shape[1])
    region = tuple(slice(indices[a], indices[a] + 1) if a in indices else slice(None) for a in axes)
    return boxes_within(boxes, region)[:, [a for a in axes if a not in indices]]


def boxes_stacked(each: Sequence[Ints]) -> Ints:
    """Return the boxes of a stack, given those of each of its arrays."""
    found, start = list[Any](), 0
    for boxes, run in itertools.groupby(boxes.tolist() for boxes in each):
        stop = start + len(list(run))
        found, start = found + [[(start, stop), *box] for box in boxes], stop
    return as_boxes(found, each[0].shape[1] + 1)


def boxes_outside(boxes: Ints, shape: Shape) -> Ints:
    """Cover all of an array that lies in none of these boxes. Each axis is cut in turn."""
    if not len(boxes):
        return as_boxes([(0, n) for n in shape], len(shape))
    runs: list[tuple[list[int], list[Any]]] = []
    for start, stop in itertools.pairwise(sorted({0, shape[0], *boxes[:, 0].ravel().tolist()})):
        across = boxes[(boxes[:, 0, 0] <= start) & (start < boxes[:, 0, 1]), 1:]
        rest = boxes_outside(across, shape[1:]).tolist() if shape[1:] else [[]] * (not len(across))
        if runs and runs[-1][1] == rest:
            runs[-1][0][1] = stop
        else:
            runs.append(([start, stop], rest))
    return as_boxes([[span, *box] for span, rest in runs for box in rest], len(shape))


def covered(boxes: Ints, shape: Shape) -> Flags:
    flags = np.zeros(shape, bool)
    for box in boxes.tolist():
        flags[tuple(slice(*span) for span in box)] = True
    return flags
