"""From windows of an image to the cells that tell of its noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from .defects import clipping_level
from .peaks import fine_pattern
from .periodograms import AREAS, SIDE, STRIDE, Cells, cells_of
from .screening import is_drawn, screened_canvas

_WILD = 1e5
_ENOUGH = 20_000
_LEAST_CELLS = 6
# Differences between frames are used if they hold less than this share of the frames' power.
_MOST_LEFT = 0.75


class Sample(NamedTuple):
    """Usable pixels as ``(image - origin) / unit``, and their cells if there are enough.

    They are ``patterned`` if a `fine_pattern` has been taken out.
    """

    canvas: Floats
    origin: float
    unit: float
    cells: Cells | None
    patterned: bool


def take_sample(
    windows: Sequence[Floats],
    known: Sequence[Flags],
    repeats: Sequence[Floats] | None = None,
    corners: Sequence[tuple[int, int]] | None = None,
    empty: Sequence[Flags] | None = None,
    *,
    keep_pattern: bool = False,
) -> Sample | None:
    """Screen, normalise and analyse the windows; None if they show no noise."""
    canvas = screened_canvas(windows, known)
    values = canvas[np.isfinite(canvas)]
    if values.size < 2 or values.min() == values.max():
        return None
    # Quantiles, so that a few wild values cannot use up the precision of float32.
    origin = float(np.median(values[:: 1 + values.size // _ENOUGH]))
    others = values[values != origin]
    spread = np.abs(others[:: 1 + others.size // _ENOUGH] - origin)
    unit = float(np.quantile(spread, 0.99, method="lower"))

    def normalised(stored: Floats) -> Floats:
        return np.asarray(np.clip(stored - origin, -_WILD * unit, _WILD * unit) / unit, np.float32)

    def analysed(detail: Floats, level: Floats, usable: Flags) -> Cells | None:
        parts, top = [], 0
        for number, (height, width) in enumerate(window.shape for window in windows):
            box, top = np.s_[top : top + height, :width], top + height + 1
            if min(height, width) >= SIDE and max(height, width) >= SIDE + STRIDE:  # has neighbours
                painted = np.zeros((height, width), bool) if empty is None else empty[number]
                corner = (0, 0) if corners is None else corners[number]
                parts.append(cells_of(detail[box], level[box], usable[box], painted, corner))
        if sum(len(part.power) for part in parts) < _LEAST_CELLS:
            return None
        return Cells(*map(np.concatenate, zip(*parts, strict=True)))

    canvas = normalised(canvas)
    if is_drawn(canvas):
        return None
    usable = canvas != clipping_level(canvas[np.isfinite(canvas)])
    pattern = 0.0 if keep_pattern else fine_pattern(canvas)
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
    return Sample(plain, origin, unit, cells, bool(np.any(pattern)))


def _cancels(cells: Cells, changes: Cells) -> bool:
    before, after = (np.median(each.power @ AREAS) for each in (cells, changes))
    return bool(after < _MOST_LEFT * before and 2 * len(changes.power) > len(cells.power))


def _are_copies(first: Floats, second: Floats) -> bool:
    """Frames that are copies of each other, or nearly, share their noise too."""
    steps = np.array([np.diff(first), np.diff(second)], float)
    own, theirs = steps[:, np.isfinite(steps).all(axis=0)]
    return bool(np.dot(own, theirs) ** 2 >= (1 - 1e-5) * np.dot(own, own) * np.dot(theirs, theirs))
