"""Finding objects, and finding them again in imagined captures for the error of their outlines."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...inference.frames.neighbours import time_axis
from ...inference.recapturing import Capture
from ...support.arrays import Floats, Ints
from ...support.axes import Layout
from ...support.parameters import check_choice, check_number, check_workers
from ...support.progress import stage
from ...support.tables import Table
from ...support.work import Work, start_work
from ..checks import check_progress
from ..repeating import Repeater, check_room
from ..restoring import checked_job, recipe_of
from ..result import Result
from .measuring import channel_numbers, checked_interval, measure_objects
from .motion import mean_of_frames
from .pictures import Picture
from .ratios import checked_baseline, checked_ratio

KINDS = ("cells", "spots")
REPEATS = 12
_SIZED_FIELDS = 5  # a choice: so many frames show the size of the objects in all
_LEAST_VARIANCE = 1 / 4  # of a count of pixels, which twelve like ones do not prove exact
_OF_MEASURING = ("background", "ratio", "baseline", "interval", "follow_motion")
# Choices: where parts of the progress bar end. The repeats take the rest.
_COMBINED, _FOUND, _OUTLINED, _MEASURED = 0.2, 0.1, 0.14, 0.2


@dataclass(frozen=True, eq=False)
class FoundObjects:
    """What `find_objects` returns.

    Attributes
    ----------
    labels
        A number for each object, from 1. It has the image's axes, less channels and colours, and
        less time if the frames were combined.
    count, count_error
        The number of objects and its standard error. Each is an array if frames were searched one
        by one.
    table
        That of `measure_objects`, with ``size_error``, and ``found_share``: the share of imagined
        captures in which the object was found again. Its errors include those of the outlines.
    diameter
        The typical diameter that was given or found, in pixels.
    """

    labels: Ints
    count: Any
    count_error: Any
    table: Table
    diameter: float


class _Refound(NamedTuple):
    """The objects of one imagined capture, matched to those of the image; NaN where lost.

    ``sums`` has each channel's light within the new outlines, and ``fixed`` within the old ones.
    """

    counts: Ints
    pixels: Floats
    sums: Floats
    fixed: Floats


def find_objects(
    image: Any,
    mask: Any = None,
    *,
    kind: str = "cells",
    diameter: float | None = None,
    threshold: float | None = None,
    channel: int | None = None,
    combine_frames: bool = False,
    **options: Any,
) -> FoundObjects:
    """Find bright cells or spots, and count and measure them with standard errors.

    They are outlined on the restored image, and again on twelve `repeats`, whose scatter gives
    the errors of the count and of the outlines.

    Parameters
    ----------
    image, mask
        As they were recorded, and as in `restore`. With a Z axis, objects are 3-D.
    kind : {"cells", "spots"}
        Cells are areas such as nuclei, which may touch. Spots are round peaks.
    diameter : float, optional
        That of a typical object at half its height, in pixels along X. By default it is estimated.
    threshold : float, optional
        The intensity at which cells are outlined, or the least height of a spot over its
        surroundings. By default, what stands out of the noise is outlined at half its height.
    channel : int, optional
        Where to look; all channels are measured. By default that is the first, or the sum of RGB.
    combine_frames : bool
        Look once, in the mean of the frames, so that each object has a trace. A ``baseline``
        implies it. Otherwise each frame has objects of its own.
    **options
        Those of `restore` and `measure_objects`, such as ``axes``, ``spacing`` and ``background``.

    Returns
    -------
    FoundObjects
        The ``labels``, their ``count`` and ``count_error``, the ``table`` and the ``diameter``.

    Examples
    --------
    >>> import numpy as np
    >>> y, x = np.indices((64, 96)) % 32 - 16
    >>> image = np.random.default_rng(0).poisson(10 + 20 * (np.hypot(y, x) < 9))
    >>> find_objects(image, quality="fast").count
    6
    """
    check_choice("kind", kind, KINDS)
    if diameter is not None:
        diameter = float(check_number("diameter", diameter, 1, 1e4))
    if threshold is not None:
        threshold = float(check_number("threshold", threshold, -math.inf, math.inf))
    measuring = {name: options.pop(name) for name in _OF_MEASURING if name in options}
    workers = check_workers(options.pop("workers", None))
    report = check_progress(options.pop("progress", None))
    recipe = recipe_of("find_objects", options)
    reader, settings = checked_job(image, mask, recipe)
    layout = reader.layout
    chosen = _checked_channels(channel, layout)
    _check_measuring(measuring, layout)
    merged = time_axis(layout) if combine_frames or measuring.get("baseline") is not None else None
    if merged is not None:
        with start_work(workers, stage(report, 0, _COMBINED)) as work:
            mean = mean_of_frames(reader, measuring.get("follow_motion", True), work)
        # The mean has a noise of its own.
        recipe = replace(recipe, axes=layout.axes, noise=None, share_frames=False)
        reader, settings = checked_job(mean, np.isnan(mean), recipe)
        report = stage(report, _COMBINED, 1)
    check_room(reader)

    repeater = Repeater.of(reader, settings, recipe, workers, stage(report, 0, _FOUND))
    fields = _Fields(reader.layout, merged)
    search = _Search.of(repeater, fields, chosen, settings.z_step)
    pictures = search.pictures(repeater.result, search.light(repeater.scene.first))
    outlined = partial(_outlined, kind=kind, diameter=diameter, threshold=threshold)
    with start_work(workers, stage(report, _FOUND, _OUTLINED)) as work:
        labels, typical = outlined(pictures, work)

    how = {"workers": workers, "progress": stage(report, _OUTLINED, _MEASURED), **measuring}
    table = measure_objects(image, fields.for_all_planes(labels), mask, **options, **how)

    def refind(result: Result, capture: Capture, work: Work) -> _Refound:
        light = search.light(capture)
        again, _ = outlined(search.pictures(result, light), work)
        return _matched(labels, again, light)

    refound = list(repeater.each(REPEATS, refind, stage(report, _MEASURED, 1)))
    errors = np.sqrt(_scatter(np.array([each.counts for each in refound], float)))
    return FoundObjects(
        fields.as_labels(labels),
        fields.per_field(_counts(labels)),
        fields.per_field(errors),
        _with_outlines(table, refound, channel_numbers(table, layout)),
        typical,
    )


def _checked_channels(channel: Any, layout: Layout) -> slice:
    if channel is None:
        return slice(layout.samples)
    last = layout.length("C") * layout.samples - 1
    number = check_number("channel", channel, 0, last, whole=True)
    return slice(number, number + 1)


def _check_measuring(options: Mapping[str, Any], layout: Layout) -> None:
    """Refuse now what `measure_objects` would refuse after the long work."""
    checked_ratio(options.get("ratio"), layout)
    checked_baseline(options.get("baseline"), layout)
    checked_interval(options.get("interval"))
    if (background := options.get("background")) is not None and str(background) != "ring":
        raise ValueError(f'The background of found objects must be "ring", not {background!r}.')


@dataclass(frozen=True)
class _Fields:
    """Each frame has objects of its own. The axis ``merged`` has only the mean of a movie's."""

    layout: Layout
    merged: int | None

    @property
    def axes(self) -> list[int]:
        """The T axes that tell fields apart."""
        return [
            a for a, letter in enumerate(self.layout.axes) if letter == "T" and a != self.merged
        ]

    def of(self, array: Floats) -> Floats:
        """Rearrange an array of the image's shape as (fields, channels, Z, Y, X)."""
        layout = self.layout
        array = array[tuple(slice(layout.samples if a == "S" else None) for a in layout.axes)]
        order = sorted(range(array.ndim), key=lambda axis: "TCSZYX".index(layout.axes[axis]))
        shape = (-1, layout.length("C") * layout.samples, *layout.space)
        return array.transpose(order).reshape(shape).astype(float)

    def for_all_planes(self, labels: Ints) -> Ints:
        """Give (fields, Z, Y, X) the image's axes, of length 1 where they repeat."""
        axes = self.layout.axes
        own = [*self.axes, *(axes.index(letter) for letter in "ZYX" if letter in axes)]
        others = [axis for axis in range(len(axes)) if axis not in own]
        shape = [*(self.layout.shape[axis] for axis in own), *[1] * len(others)]
        return labels.reshape(shape).transpose(np.argsort(own + others))

    def as_labels(self, labels: Ints) -> Ints:
        axes = enumerate(self.layout.axes)
        gone = tuple(axis for axis, a in axes if a not in "ZYX" and axis not in self.axes)
        return self.for_all_planes(labels).squeeze(gone)

    def per_field(self, values: Any) -> Any:
        shape = [self.layout.shape[axis] for axis in self.axes]
        return values.reshape(shape) if len(values) > 1 else values.item()


@dataclass(frozen=True, eq=False)
class _Search:
    """Makes a picture of each field. Its ``noise`` and ``variance`` are those of any capture."""

    repeater: Repeater
    fields: _Fields
    channels: slice
    z_step: float
    noise: Floats
    variance: Floats

    @classmethod
    def of(cls, repeater: Repeater, fields: _Fields, channels: slice, z_step: float) -> _Search:
        scene = repeater.scene
        light, variance = map(fields.of, repeater.as_given(scene.light, scene.variance))
        search = cls(repeater, fields, channels, z_step, light, variance)
        with start_work() as work:
            noise = search.light(scene.capture(np.random.default_rng([1, 1]), work)) - light
        noise, variance = noise[:, channels].sum(axis=1), variance[:, channels].sum(axis=1)
        variance *= np.mean(noise**2) / (variance.mean() or 1)  # an enlargement changes it
        return replace(search, noise=noise, variance=variance)

    def light(self, capture: Capture) -> Floats:
        return self.fields.of(
            self.repeater.as_given(capture.cleaned, self.repeater.scene.variance)[0]
        )

    def pictures(self, result: Result, light: Floats) -> list[Picture]:
        both = (
            each[:, self.channels].sum(axis=1) for each in (self.fields.of(result.image), light)
        )
        arrays = zip(*both, self.variance, self.noise, strict=True)
        return [Picture(a, b, c, d, self.z_step).without_padding() for a, b, c, d in arrays]


def _outlined(
    pictures: Sequence[Picture],
    work: Work,
    kind: str,
    diameter: float | None,
    threshold: float | None,
) -> tuple[Ints, float]:
    """Return the labels of all fields, which count on from one to the next, and their diameter."""
    from . import cells, spots  # scikit-image is slow to import

    some = pictures[:: math.ceil(len(pictures) / _SIZED_FIELDS)]
    if kind == "spots":
        each_widths = work.map(lambda each: spots.spot_widths(each, diameter, threshold), some)
        widths = np.median(each_widths, axis=0)
        size = diameter or float(widths[2]) * spots.HALF_WIDTHS
        fields = work.map(lambda each: spots.find_spots(each, widths, threshold), pictures)
    else:
        sizes = diameter or work.map(lambda each: cells.typical_diameter(each, threshold), some)
        size = float(np.median(sizes))
        fields = work.map(lambda each: cells.find_cells(each, size, threshold), pictures)
    starts = np.cumsum([0, *(each.max() for each in fields[:-1])])
    labels = [(each + start) * (each > 0) for each, start in zip(fields, starts, strict=True)]
    return np.array(labels, np.int32), size


def _counts(labels: Ints) -> Ints:
    return np.array([len(np.unique(each[each > 0])) for each in labels])


def _matched(first: Ints, again: Ints, light: Floats) -> _Refound:
    """Two objects are the same if each overlaps the other more than it does any third."""
    both, shape = (first > 0) & (again > 0), (first.max() + 1, again.max() + 1)
    overlap = scipy.sparse.csr_array((np.ones(both.sum()), (first[both], again[both])), shape)
    match = overlap.argmax(axis=1)
    is_found = (match > 0) & (overlap.argmax(axis=0)[match] == np.arange(shape[0]))

    def sums(labels: Ints) -> Floats:
        return np.transpose([np.bincount(labels.ravel(), c.ravel()) for c in light.swapaxes(0, 1)])

    lost = np.where(is_found, 0, np.nan)[1:, None]
    pixels = np.bincount(again.ravel())[match[1:], None].astype(float)
    return _Refound(
        _counts(again), pixels + lost, sums(again)[match[1:]] + lost, sums(first)[1:] + lost
    )


def _scatter(values: Floats) -> Floats:
    """Return the variance along the first axis, without NaN; NaN if under two values are left.

    So few values leave it uncertain. It is widened by Student's t, until two captures agree within
    1.96 of their errors for 95 %.
    """
    count = np.isfinite(values).sum(axis=0)
    mean = np.nansum(values, axis=0) / count.clip(1)
    variance = np.nansum((values - mean) ** 2, axis=0) / (count - 1).clip(1)
    return np.asarray(variance * (scipy.special.stdtrit(2 * (count - 1), 0.975) / 1.96) ** 2)


def _with_outlines(table: Table, refound: Sequence[_Refound], channel: Ints) -> Table:
    """Add to each variance what new outlines add to the scatter that the old ones show."""
    _, pixels, sums, fixed = map(np.array, zip(*refound, strict=True))
    row, own = table["label"] - 1, table["pixels"]
    size = np.ones(pixels.shape[1:])
    size[row, 0] = own

    def added(new: Floats, old: Floats) -> Floats:
        # Bright noise widens an outline. That raises a total further, and lowers a mean again.
        variance = np.maximum(_scatter(new) - _scatter(old), _scatter(new - old))
        return np.asarray(variance[row, channel])

    # An object that is hardly ever found again may not be there at all.
    of_size, of_total = _scatter(pixels)[row, 0].clip(_LEAST_VARIANCE), added(sums, fixed)
    of_size = np.where(np.isnan(of_size), own**2, of_size)
    of_total = np.where(np.isnan(of_total), table["total"] ** 2, of_total)
    of_mean = np.nan_to_num(added(sums / pixels, fixed / size))
    changed = {"error_includes_outline": np.ones(len(row), bool)}
    for name, more in (
        ("total_error", of_total),
        ("standard_error", of_mean),
        ("net_error", of_mean),
    ):
        if name in table:
            changed[name] = np.sqrt(table[name] ** 2 + more)
    changed["size_error"] = np.sqrt(of_size) * table["size"] / own
    changed["found_share"] = np.isfinite(pixels).mean(axis=0)[row, 0]
    return Table(table | changed)
