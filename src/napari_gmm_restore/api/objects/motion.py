"""The motion of a movie as a whole, for outlines to follow."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
import scipy

from ...inference.frames.neighbours import time_axis
from ...inference.movies.registration import WINDOW, Motion, frame_detail
from ...measurement.noise.defects import hot_pixels
from ...measurement.reader import Reader
from ...support.arrays import Array, Floats, Ints, Region
from ...support.axes import Layout, Plane
from ...support.conventions import NEARBY
from ...support.tiles import Tile, whole
from ...support.work import Work
from .means import Regions

# Choices: the frames that are registered at once, which bounds the memory, and those of them that
# the run before has too.
_RUN, _OVERLAP = 200, 12
# Choice: unless the means of odd and of even frames correlate by this much once they are aligned,
# the frames show different things, or too little.
_SAME_SCENE = 0.5
_LEAST_MOTION = 0.5  # Choice, in pixels: cells that brighten can feign less.
_CLEARLY = 1.1  # Choice: a smaller gain in contrast is no reason to place outlines elsewhere.

# The planes of all channels, for each frame in turn.
Movie = Sequence[Sequence[Plane]]


def movies_in(layout: Layout) -> Iterator[Movie]:
    """List the series along the last T axis."""
    time = time_axis(layout)
    lengths = {axis: range(layout.shape[axis]) for axis in layout.plane_axes}
    apart = [axis for axis in lengths if layout.axes[axis] == "T" and axis != time]
    for indices in product(*(lengths[axis] for axis in apart)):
        fixed = lengths | {axis: [index] for axis, index in zip(apart, indices, strict=True)}
        frames = [{}] if time is None else [{time: [frame]} for frame in lengths[time]]
        yield [list(product(*(fixed | frame).values())) for frame in frames]


def moved(array: Array, shift: Floats) -> Array:
    """Move an array along its last two axes by the nearest whole pixels, and fill with zeros."""
    steps = [*[0] * (array.ndim - 2), *np.rint(shift)]
    return np.asarray(scipy.ndimage.shift(array, steps, order=0)) if any(steps) else array


def under_moved_outlines(block: Floats, shift: Floats) -> Floats:
    """Take the rest of a shift out of a (Z, Y, X) block. Sums over objects keep their noise."""
    if not (rest := np.rint(shift) - shift).any():
        return block
    return np.array([scipy.ndimage.shift(plane, rest, float, mode="nearest") for plane in block])


def aligned_mean(frames: Iterable[Floats], shifts: Floats) -> Floats:
    """Average frames where they lie in the first. What is NaN in all of them stays so."""
    total, count = np.zeros(()), np.zeros(())
    for frame, shift in zip(frames, shifts, strict=True):
        total = total + moved(np.nan_to_num(frame), -shift)
        count = count + moved(np.isfinite(frame).view(np.uint8), -shift)
    return np.asarray(total / np.where(count, count, np.nan))


def mean_of_frames(reader: Reader, follow_motion: bool, work: Work) -> Floats:
    """Return the image with one frame for each movie, without alpha, and NaN where not known."""
    layout, box = reader.layout, whole(reader.layout.space)
    shape = [
        layout.samples if a == "S" else n for a, n in zip(layout.axes, layout.shape, strict=True)
    ]
    mean = np.empty([1 if axis == time_axis(layout) else n for axis, n in enumerate(shape)])
    for movie in movies_in(layout):
        shifts = shifts_of(reader, movie, work) if follow_motion else np.zeros((len(movie), 2))
        for planes in zip(*movie, strict=True):
            frames = (_values(reader, [plane], box, work) for plane in planes)
            own = Layout(mean.shape, layout.axes).from_block(aligned_mean(frames, shifts))
            mean[layout.index(planes[0], box)] = own
    return mean


def shifts_of(reader: Reader, movie: Movie, work: Work, outlines: Ints | None = None) -> Floats:
    """Return how far the specimen has moved along Y and X in each frame.

    That counts from the first frame, or from the one on which ``outlines`` were clearly drawn.
    All is 0 if the frames show no one scene, or if most of the outlined objects stay behind.
    """
    still, plane = np.zeros((len(movie), 2)), whole(reader.layout.space[1:])
    if len(movie) < 2 or (outlines is not None and not outlines.any()):
        return still
    read = partial(_picture, reader, movie, work)
    shifts, window = still.copy(), _window(reader.layout, outlines)
    for start in range(0, max(len(movie) - _OVERLAP, 1), _RUN - _OVERLAP):
        frames = range(start, min(start + _RUN, len(movie)))
        moves = Motion.find(np.array([read(window, frame) for frame in frames]), work).shifts
        known = _OVERLAP if start else 1
        origin = np.median(shifts[start : start + known] - moves[:known], axis=0)
        shifts[frames] = moves + origin
    if np.ptp(shifts, axis=0).max() < _LEAST_MOTION:
        return still
    mean = partial(_mean_detail, partial(read, plane))
    halves = [mean(range(first, len(movie), 2), shifts[first::2]) for first in (0, 1)]
    odd, even = (scipy.ndimage.gaussian_filter(half[window], NEARBY) for half in halves)
    if not np.vdot(odd, even) > _SAME_SCENE * np.linalg.norm(odd) * np.linalg.norm(even):
        return still
    if outlines is None:
        return shifts
    return _for_outlines(outlines, shifts, np.mean(halves, axis=0), mean(range(len(movie)), still))


def _for_outlines(outlines: Ints, shifts: Floats, aligned: Floats, unaligned: Floats) -> Floats:
    """Judge by the objects' contrast in the mean detail of the frames, with and without shifts."""
    objects = Regions.of(outlines)[1]
    pixels = objects.total(objects.numbers > 0)

    def contrast(picture: Floats) -> Floats:
        return np.asarray(abs(objects.total(picture)) / np.sqrt(pixels))

    places = np.unique(np.rint(shifts), axis=0)
    fits = [np.linalg.norm(contrast(moved(aligned, place))) for place in places]
    is_later = max(fits) > _CLEARLY * np.linalg.norm(contrast(aligned))
    drawn_at = places[np.argmax(fits)] * is_later
    following, staying = contrast(moved(aligned, drawn_at)), contrast(unaligned)
    follows = np.sum(following > _CLEARLY * staying) >= np.sum(staying > _CLEARLY * following)
    return np.asarray((shifts - drawn_at).round(2) * follows + 0.0)


def _mean_detail(read: Callable[[int], Floats], frames: range, shifts: Floats) -> Floats:
    return np.nan_to_num(aligned_mean((frame_detail(read(frame)) for frame in frames), shifts))


def _window(layout: Layout, outlines: Ints | None) -> Region:
    """Choose the part of a frame that is registered: where most is outlined, or the middle."""
    shape = np.array(layout.space[1:])
    middle = shape // 2
    if outlines is not None and shape.max() > WINDOW:
        share = scipy.ndimage.uniform_filter((outlines != 0) * 1.0, WINDOW // 2, mode="constant")
        middle = np.array(np.unravel_index(share.argmax(), share.shape))
    starts = np.clip(middle - WINDOW // 2, 0, (shape - WINDOW).clip(0))
    return tuple(slice(a, min(a + WINDOW, n)) for a, n in zip(starts.tolist(), shape, strict=True))


def _values(reader: Reader, planes: Sequence[Plane], box: Region, work: Work) -> Floats:
    """Read (channels, Z, Y, X), with NaN for missing pixels and for hot ones, which never move."""
    work.step()
    blocks = reader.read_all([Tile(plane, box, box) for plane in planes])
    values = np.concatenate([np.where(block.known, block.values, np.nan) for block in blocks])
    for at in np.ndindex(values.shape[:2]):
        values[at][hot_pixels(values[at])] = np.nan
    return values


def _picture(reader: Reader, movie: Movie, work: Work, spans: Region, frame: int) -> Floats:
    """Read a frame as one plane, in which each channel counts alike."""
    values = _values(reader, movie[frame], (slice(0, reader.layout.space[0]), *spans), work)
    planes = np.ma.array(np.nan_to_num(values), mask=np.isnan(values)).mean(axis=1)
    level, unit = (each(axis=(1, 2), keepdims=True) for each in (planes.mean, planes.std))
    return np.asarray(((planes - level) / unit).mean(axis=0).filled(np.nan), np.float32)
