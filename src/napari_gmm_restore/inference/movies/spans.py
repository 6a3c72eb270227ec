"""Where a long movie is cut into stretches of frames.

That follows from its shape alone, so every route gives the same result.
"""

import math
from typing import NamedTuple

import numpy as np

from ...support.axes import Layout, Plane
from ..frames.neighbours import time_axis

SHORTEST = 48  # Choice: with fewer frames, the nearest ten do as well.
# Choices: a stretch has so many values if its frames allow, and between these numbers of frames.
# More would learn better, but they are all in memory at once, which is not to grow with a movie.
_VALUES, _LENGTHS = 6_000_000, (300, 1000)
_OVERLAP = 12  # Choice: to either side of where one stretch fades into the next.


class Span(NamedTuple):
    """The ``frames`` of a series, whose planes have these indices ``before`` and ``after`` time."""

    before: Plane
    after: Plane
    frames: range

    def plane(self, index: int) -> Plane:
        return (*self.before, self.frames[index], *self.after)

    def place(self, plane: Plane) -> int:
        return self.frames.index(plane[len(self.before)])

    @property
    def order(self) -> tuple[Plane, Plane, int]:
        """One series after the other, and each from its start."""
        return self.before, self.after, self.frames.start


def is_long(layout: Layout) -> bool:
    """Whether a series has places to learn. Colour pictures are left to the nearest frames."""
    axis = time_axis(layout)
    return axis is not None and layout.shape[axis] >= SHORTEST and layout.samples == 1


def longest_span(layout: Layout) -> int:
    """Return the most frames that are learned as one stretch."""
    return int(np.clip(_VALUES // math.prod(layout.space), *_LENGTHS))


def spans_of(plane: Plane, layout: Layout) -> dict[Span, float]:
    """Return the one or two stretches that serve a plane of a long movie, with their shares."""
    axis = time_axis(layout)
    assert axis is not None
    at, frames = layout.plane_axes.index(axis), layout.shape[axis]
    # Of one length but for the last: Dask would take longer ones first, and have to keep them.
    step = math.ceil(frames / math.ceil(frames / longest_span(layout)))
    count, index, spans = round(frames / step), plane[at], {}
    for number in range(max(index // step - 1, 0), min(index // step + 2, count)):
        start = max(number * step - _OVERLAP, 0)
        stop = (number + 1) * step + _OVERLAP if number + 1 < count else frames
        # The frames from each end, where another stretch lies there.
        ends = [index + 0.5 - start] * (start > 0) + [stop - 0.5 - index] * (stop < frames)
        if (share := min([1, *(end / (2 * _OVERLAP) for end in ends)])) > 0:
            spans[Span(plane[:at], plane[at + 1 :], range(start, stop))] = share
    return spans


def sharing_hint(layout: Layout) -> str:
    """Say what sharing would bring, where that is much."""
    if not is_long(layout):
        return ""
    return "In a series this long, sharing frames can remove far more noise."
