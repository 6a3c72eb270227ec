"""Quotients of intensities: the change over a baseline, and the ratio of two channels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...inference.frames.neighbours import time_axis
from ...support.arrays import Array, Floats, Ints
from ...support.axes import Layout
from ...support.parameters import check_number

_Z = 1.96  # Theory: standard errors in half of a 95 % interval.


def checked_ratio(ratio: Any, layout: Layout) -> tuple[int, int] | None:
    """Return the numbers of two channels, where each sample of RGB counts as one."""
    if ratio is None:
        return None
    count = layout.length("C") * layout.samples
    if count < 2:
        raise ValueError(f"ratio needs two channels, and the image (axes {layout.axes}) has one.")
    if np.ndim(ratio) != 1 or len(ratio) != 2:
        raise TypeError(f"ratio must be the numbers of two channels, as in (0, 1), not {ratio!r}.")
    above, below = (check_number("A channel of ratio", c, 0, count - 1, whole=True) for c in ratio)
    if above == below:
        raise ValueError(f"ratio must name two different channels, not {above} twice.")
    return above, below


def checked_baseline(baseline: Any, layout: Layout) -> Ints | None:
    """Return the numbers of the frames."""
    if baseline is None:
        return None
    if (time := time_axis(layout)) is None or (count := layout.shape[time]) < 2:
        raise ValueError(f"baseline needs frames, and the image (axes {layout.axes}) has only one.")
    if isinstance(baseline, slice):
        baseline = range(count)[baseline]
    elif isinstance(baseline, tuple) and len(baseline) == 2:
        baseline = range(*(check_number("baseline", n, 0, count, whole=True) for n in baseline))
    elif not isinstance(baseline, range | list | tuple | np.ndarray) or not np.ndim(baseline):
        baseline = range(check_number("baseline", baseline, 1, count, whole=True))
    if not len(baseline):
        raise ValueError(f"baseline holds none of the {count} frames.")
    return np.unique(
        [check_number("A frame of baseline", n, 0, count - 1, whole=True) for n in baseline]
    )


def quotient(
    above: Floats, below: Floats, of_above: Floats, of_below: Floats, shared: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Divide normal values, given their variances and covariance, and return the error too.

    The usual propagation is too hopeful for a dim denominator. So 1.96 errors are half of
    Fieller's 95 % interval, which is endless where the denominator may be 0.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, doubt = above / below, _Z**2 * of_below / below**2
        spread = of_above - 2 * ratio * shared + ratio**2 * of_below
        spread -= doubt * of_above - (_Z * shared / below) ** 2
        error = np.sqrt(spread.clip(0)) / (abs(below) * (1 - doubt))
    return ratio, np.where(doubt >= 1, np.inf, error)


def change_columns(
    table: Mapping[str, Array], keys: Sequence[str], in_baseline: Array, lasting: Floats
) -> dict[str, Floats]:
    """Return dF/F0 of the traces that ``keys`` tell apart.

    ``lasting`` is the part of each row's variance that is the same error in every frame.
    """
    values, variance = _intensities(table)
    trace, used = _groups(table, keys), in_baseline & np.isfinite(values)
    noise = (variance - lasting).clip(0)

    def mean(column: Floats) -> Floats:
        return np.asarray(np.bincount(trace, np.where(used, column, 0))[trace] / count)

    count = np.bincount(trace, used)[trace]
    count = np.where(count, count, np.nan)
    common = mean(lasting)
    shared = common + used * noise / count  # a frame of the baseline is a part of its own F0
    ratio, error = quotient(
        values, mean(values), noise + common, mean(noise) / count + common, shared
    )
    return {"change": ratio - 1, "change_error": error}


def ratio_columns(
    table: Mapping[str, Array], keys: Sequence[str], channel: Ints, pair: tuple[int, int]
) -> dict[str, Floats]:
    """Return the ratio of each object in each frame, on the rows of all its channels."""
    own, parts = _groups(table, keys), []
    for column in _intensities(table):
        for number in pair:
            part = np.full(len(own), np.nan)
            part[own[channel == number]] = column[channel == number]
            parts.append(part[own])
    return dict(zip(("ratio", "ratio_error"), quotient(*parts[:4]), strict=True))


def _intensities(table: Mapping[str, Array]) -> tuple[Floats, Floats]:
    if "net_mean" in table:
        return table["net_mean"], table["net_error"] ** 2
    return table["mean"], table["standard_error"] ** 2


def _groups(table: Mapping[str, Array], keys: Sequence[str]) -> Ints:
    columns = [np.unique(table[key], return_inverse=True)[1] for key in keys]
    return np.asarray(np.unique(columns, axis=1, return_inverse=True)[1].ravel())
