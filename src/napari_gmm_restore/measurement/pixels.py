"""Looking at some pixels of a plane, and at their neighbours."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..kernels.smoothing import blur
from ..support.arrays import Flags, Floats, Ints, Shape
from ..support.conventions import NEARBY

# The noise variance at some intensities, in the pixels of a plane that an index selects.
Variance = Callable[[Floats, Any], Floats]

WILD = 1e9  # Choice: float32 can still square this.


def beside(at: tuple[Ints, ...], shape: Shape, step: int = 1) -> tuple[Ints, ...]:
    """Index the pixels that lie a step above, below, left and right, as far as the plane goes."""
    sides = step * np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])[..., None]
    return tuple(np.clip(at[axis] + sides[axis], 0, shape[axis] - 1) for axis in (0, 1))


def places_of(flags: Flags) -> tuple[Ints, Ints]:
    """Return the rows and columns of a plane's flags, ten times faster than `numpy.nonzero`."""
    return np.divmod(np.flatnonzero(flags), flags.shape[1])


def some_of(plane: Floats, known: Flags) -> Floats:
    """Return about a thousand of a plane's known values."""
    values = plane.ravel() if known.all() else plane[known]
    return values[:: 1 + len(values) // 1021]


def local_mean(values: Floats, known: Flags) -> Floats:
    """Blur the known values of (..., Y, X) planes."""
    if known.all():
        return blur(values, NEARBY)
    return np.asarray(
        blur(values * known, NEARBY) / np.maximum(blur(known.astype(np.float32), NEARBY), 1e-9)
    )


def median_of_rows(rows: Floats) -> Floats:
    """Return the median of each row's numbers, many times faster than `numpy.nanmedian`."""
    ranked, count = np.sort(rows, axis=1), np.isfinite(rows).sum(axis=1, keepdims=True)
    middle = np.take_along_axis(ranked, np.hstack([(count - 1) // 2, count // 2]), axis=1)
    return np.asarray(middle.mean(axis=1))
