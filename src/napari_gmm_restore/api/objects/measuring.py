"""Sizes and intensities of labelled objects, with standard errors.

Denoising pulls a faint object towards its surroundings, by an amount that the image cannot reveal.
No interval around the restored mean is therefore both honest and narrower than that around the
recorded mean. So recorded pixels are averaged, and the restoration supplies what they lack: their
noise, and the pixels under the paint.
"""

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...inference.frames.neighbours import time_axis
from ...inference.report import MARK_A_BACKGROUND
from ...measurement.noise.channel import screened_planes
from ...measurement.noise.defects import saturated_pixels
from ...measurement.noise.model import (
    STRIPE_TRAITS,
    NoiseModel,
    NoiseWarning,
    is_noiseless,
    rescaled,
)
from ...measurement.noise.residuals import RegionVariances, varying
from ...measurement.reader import Reader
from ...support.arrays import AnyArray, Array, Flags, Floats, Ints, computable, is_lazy
from ...support.axes import Layout, Plane, axis_names
from ...support.parameters import check_number
from ...support.resources import check_memory
from ...support.tables import Table
from ...support.tiles import Tile, whole
from ...support.work import Work, start_work
from ..checks import check_mask, check_progress, check_spacing, checked_reader
from ..recipe import Recipe
from ..restoring import estimate_noise, restore
from .backgrounds import checked_background, in_region, in_rings
from .means import Background, ObjectMeans, Recorded, Regions
from .motion import moved, movies_in, shifts_of, under_moved_outlines
from .noise import MissedGain, outlines
from .ratios import change_columns, checked_baseline, checked_ratio, ratio_columns

_BYTES_A_VALUE = 100
# A choice: between neighbours both ways, as after a Gaussian of sigma 0.5. Detectors give less.
_SMOOTHED_CORRELATION = 0.2
_SMOOTHED = (
    "The image seems to have been smoothed, resampled or restored, so objects mix with their "
    "surroundings and the standard errors may be too small. Measure the image as it was recorded."
)
_TEXTURE = (
    "The noise cannot be told from fine texture, or was removed before, so the standard errors "
    f"are in doubt. Measure the image as it was recorded, or {MARK_A_BACKGROUND}."
)
_MISFIT = (
    "The image holds far more or far less noise than its noise model, so the standard errors are "
    "in doubt. Measure the image as it was recorded, and check the model."
)
_NO_BACKGROUND = {
    True: "{} of the rows have no net_mean: other objects, paint or the border leave no ring.",
    False: "{} of the rows have no net_mean: the background is not marked in their plane.",
}
_ROUGH = (
    "In {} of the objects, most of the standard error is that of the filled pixels, which is known "
    "only roughly: it can be too small by half. See the column painted_share."
)
_SATURATED = (
    "Saturated pixels lie in {} of the objects. What lies beyond the detector's range is an "
    "estimate, which widens the standard errors. See the column saturated_share."
)


class _Measured(NamedTuple):
    """The objects in one sample of one plane, whose outlines were moved by ``shift``."""

    plane: Plane
    sample: int
    shift: Floats
    means: ObjectMeans
    missed: MissedGain
    background: Background | None


def measure_objects(
    image: Any,
    labels: Any,
    mask: Any = None,
    *,
    background: int | str | None = None,
    names: Mapping[int, str] | None = None,
    ratio: Sequence[int] | None = None,
    baseline: Any = None,
    interval: float | None = None,
    follow_motion: bool = True,
    progress: Callable[[float], object] | None = None,
    **options: Any,
) -> Table:
    """Measure the size and intensity of each object, with standard errors.

    Parameters
    ----------
    image : array of real numbers, at least 2-D
        The image as it was recorded, not a restored one.
    labels : array of whole numbers
        A number for each object, and 0 elsewhere. It broadcasts over planes and channels.
    mask : array, optional
        Non-zero where a pixel is missing. Such pixels are filled before they are averaged.
    background : "ring" or int, optional
        Also give each mean less a background: the level of a ring around the object, or the mean
        of the region with this label, which is then no object.
    names : dict, optional
        A name for each label.
    ratio : (int, int), optional
        Also divide each mean in the first of these channels by that in the second.
    baseline : int, (start, stop), slice, or list of frames, optional
        Also give the change (F - F0) / F0, where F0 is the mean of these frames. A number means
        the first so many. With a background, changes and ratios are those of the net means.
    interval : float, optional
        The seconds from one frame to the next, for the column ``time``.
    follow_motion : bool
        Let labels that serve all frames move with the specimen, if it moves as a whole.
    progress : callable, optional
        Called with the fraction done. Raise from it to cancel.
    **options
        Those of `restore`, such as ``axes`` and ``noise``. ``spacing`` gives the unit of ``size``,
        and for planes may be (y, x).

    Returns
    -------
    dict of arrays
        Columns with a row for each object in each plane and channel: ``label``, ``name`` and the
        indices ``t``, ``c`` and ``s`` where they apply, ``pixels``, ``mean``, ``standard_error``,
        ``painted_share``, ``mostly_painted``, ``saturated_share``, ``size``, ``total``,
        ``total_error``, the centre ``z``, ``y`` and ``x`` in pixels, ``at_border``, and
        ``error_includes_outline``, which is False here. As asked, there are also ``net_mean``,
        ``net_error``, ``time``, ``change``, ``change_error``, ``ratio`` and ``ratio_error``, and
        ``shift_y`` and ``shift_x`` if the outlines moved. Its ``save(path, overwrite=False)``
        writes a CSV.

    Warns
    -----
    UserWarning
        If objects are saturated or owe their error to paint, if the noise model is in doubt, or if
        the image was smoothed, enlarged or restored before.

    Notes
    -----
    The mean is that of the recorded pixels, because a restored faint spot is too dim. Its error
    follows from each pixel's noise and the correlation between neighbours. It takes the outline as
    exact: `find_objects` and `repeats` give errors that include it.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.random.default_rng(0).normal(100, 10, (32, 32))
    >>> labels = np.zeros(image.shape, int)
    >>> labels[4:9, 4:9] = 1
    >>> measure_objects(image, labels, noise=10)["standard_error"]
    array([2.])
    """
    reader = checked_reader(image, mask, options.get("axes"))
    layout = reader.layout
    objects = Reader(layout, reader.image, _checked_labels(labels, layout))
    background = checked_background(background, objects.mask)
    voxel, options["spacing"] = _voxel(options.get("spacing"), layout)
    if names is not None and not isinstance(names, Mapping):
        raise TypeError(f"names must be a dictionary from label to name, not {names!r}.")
    pair, frames = checked_ratio(ratio, layout), checked_baseline(baseline, layout)
    interval = checked_interval(interval)
    report = check_progress(progress)
    needed = _BYTES_A_VALUE * layout.samples * math.prod(layout.space)
    check_memory(needed, "Measuring one plane or volume", "Measure a crop of it.")
    if options.pop("psf", None) is not None:
        warnings.warn(
            "Objects are measured as they were recorded, with their blur, so small ones read "
            "dimmer than in the deconvolved image.",
            stacklevel=2,
        )
    asked = Recipe(stripes=options.pop("stripes", None), hot_pixels=options.get("hot_pixels"))
    striped, replaces = bool(asked.stripes), asked.hot_pixels is not False
    options |= {
        "keep_known": True,
        "variance": "calibrated",
        "strength": 1.0,
        "hot_pixels": replaces,
    }
    blind = options.get("noise") is None
    options["noise"] = _usable_noise(options.get("noise"), reader, objects.mask)
    filled = restore(image, mask, progress=lambda done: report(done / 2), **options)
    channels = filled.noise.channels or (filled.noise,) * layout.length("C") * layout.samples

    with start_work(1, lambda _: report(0.5)) as work:
        shifts = _shifts(reader, objects, work) if follow_motion else {}
    planes, parts = list(layout.planes()), []
    cautions: dict[str, None] = {}
    done: Counter[int] = Counter()
    missed: dict[tuple[int, NoiseModel], MissedGain] = defaultdict(MissedGain)
    for count, (tile, read, screened) in enumerate(screened_planes(reader, channels), 1):
        plane, at = tile.plane, layout.index(tile.plane, tile.outer)
        values, variance = map(layout.to_block, _loaded(filled.image[at], filled.variance[at]))
        values, variance = values[: layout.samples], variance[: layout.samples]
        # A clipped pixel counts with its expected value. What is unknown of that is kept apart from
        # its noise, since it does not average out.
        expected, clipped = screened.block.values + screened.shortfall, screened.clipped
        kept = read.known & ~(screened.outliers & replaces)
        beyond = (screened.extra_variance + (expected - values) ** 2) * kept
        variance = np.where(clipped & kept, np.maximum(variance - beyond, 0), variance)
        values, known = np.where(clipped, expected, values), kept
        numbers = _whole_numbers(layout.to_block(np.asarray(objects.read_mask(tile))))
        shift = shifts.get(plane, np.zeros(2))
        numbers = np.broadcast_to(moved(numbers, shift), values.shape)
        if read.unrecorded is not None:  # no object has pixels there
            numbers, values = numbers * ~read.unrecorded, np.where(read.unrecorded, 0, values)
        empty = numbers == background if isinstance(background, int) else None
        numbers = numbers if empty is None else numbers * ~empty
        for s in range(layout.samples):
            channel = layout.channel(plane) * layout.samples + s
            noise = _noise_of_slices(channels[channel], done[channel], layout.length("Z"))
            done[channel] += 1
            evidence = missed[channel, noise[0]]
            arrays = values[s], variance[s], known[s]
            # A model without uncertainty was typed, and is trusted.
            level = evidence.add(*arrays, numbers[s]) if noise[0].uncertainty else math.nan
            stripes = striped or any(t in STRIPE_TRAITS for t in channels[channel].traits)
            saturated = clipped[s].copy()
            saturated[known[s]] |= saturated_pixels(read.stored[s][known[s]])
            block = Recorded(under_moved_outlines(values[s], shift), *arrays[1:], noise, stripes)
            label, regions = Regions.of(numbers[s])
            found = ObjectMeans.of(
                block, label, regions, saturated, screened.extra_variance[s], level
            )
            around = None if empty is None else in_region(block, regions, empty[s])
            around = in_rings(block, regions) if background == "ring" else around
            cautions |= dict.fromkeys(_cautions(*arrays, noise))
            parts.append(_Measured(plane, s, shift, found, evidence, around))
        report(0.5 + 0.5 * count / len(planes))
    table = _table(layout, parts, voxel, interval, frames, pair)
    if blind and any(map(is_noiseless, channels)):
        cautions[_TEXTURE] = None
    if count := len(np.unique(table["label"][table["saturated_share"] > 0])):
        cautions[_SATURATED.format(count)] = None
    if count := len({label for each in parts for label in each.means.label[each.means.is_rough]}):
        cautions[_ROUGH.format(count)] = None
    if count := int(np.isnan(table.get("net_mean", ())).sum()):
        cautions[_NO_BACKGROUND[background == "ring"].format(count)] = None
    for caution in cautions:
        warnings.warn(caution, NoiseWarning, stacklevel=2)
    if names is None:
        return Table(table)
    named = np.array([str(names.get(label, "")) for label in table["label"].tolist()], str)
    return Table({"label": table["label"], "name": named, **table})


def _table(
    layout: Layout,
    parts: Sequence[_Measured],
    voxel: float,
    interval: float | None,
    baseline: Ints | None,
    pair: tuple[int, int] | None,
) -> dict[str, Array]:
    def column(values: Iterable[Any]) -> Array:
        pairs = zip(values, parts, strict=True)
        return np.concatenate([np.broadcast_to(v, part.means.label.shape) for v, part in pairs])

    places = [dict(_place(layout, part.plane, part.sample)) for part in parts]
    rows = [
        part.means.columns(place, part.missed.gain, voxel, part.background)
        for place, part in zip(places, parts, strict=True)
    ]
    names = [name for name in rows[0] if name != "z" or layout.space[0] > 1]
    table = {name: column(each[name] for each in rows) for name in names}
    table["error_includes_outline"] = np.zeros(len(table["label"]), bool)
    if any(part.shift.any() for part in parts):
        for axis, name in enumerate("yx"):
            shift = table[f"shift_{name}"] = column(part.shift[axis] for part in parts)
            table[name] = table[name] + shift - np.rint(shift)
    keys, time = ["label", *places[0]], time_axis(layout)
    if time is not None:
        frame = keys[1 + layout.plane_axes.index(time)]
        if interval is not None:
            table["time"] = table[frame] * interval
        if baseline is not None:
            lasting = column(part.background.lasting if part.background else 0.0 for part in parts)
            others = [key for key in keys if key != frame]
            table |= change_columns(table, others, np.isin(table[frame], baseline), lasting)
    if pair is not None:
        channel = channel_numbers(table, layout)
        table |= ratio_columns(table, [key for key in keys if key not in "cs"], channel, pair)
    return table


def channel_numbers(table: Mapping[str, Array], layout: Layout) -> Ints:
    """Return the channel of each row, where each sample of RGB counts as one."""
    none = np.zeros(len(table["label"]), int)
    return np.asarray(table.get("c", none) * layout.samples + table.get("s", none))


def checked_interval(interval: Any) -> float | None:
    return None if interval is None else float(check_number("interval", interval, 1e-30, math.inf))


def _shifts(reader: Reader, objects: Reader, work: Work) -> dict[Plane, Floats]:
    """Return how far to move the labels in each plane, if they serve all frames."""
    layout, time, shifts = reader.layout, time_axis(reader.layout), dict[Plane, Floats]()
    if time is None or objects.mask is None or objects.mask.shape[time] > 1:
        return {}
    for movie in movies_in(layout):
        tiles = (Tile(plane, whole(layout.space), whole(layout.space)) for plane in movie[0])
        blocks = [layout.to_block(np.asarray(objects.read_mask(tile))) for tile in tiles]
        flat = _whole_numbers(np.max(blocks, axis=(0, 1, 2)))
        for planes, shift in zip(movie, shifts_of(reader, movie, work, flat), strict=True):
            shifts |= dict.fromkeys(planes, shift)
    return shifts


def _cautions(
    values: Floats, variance: Floats, known: Flags, noise: Sequence[NoiseModel]
) -> Iterator[str]:
    """Check a (Z, Y, X) block against the noise of its slices, as the audit of a result does."""
    for model in dict.fromkeys(noise):
        lags = (each[0] if each else 0 for each in (model.correlation_y, model.correlation_x))
        if model.uncertainty and min(lags) > _SMOOTHED_CORRELATION:
            yield _SMOOTHED
        if "texture" in model.traits:
            yield _TEXTURE
    values = (values - values.mean(dtype=float))[:, None]
    unit = math.sqrt(variance.mean(where=known, dtype=float)) if known.any() else 0
    if unit > 0:
        laws = [rescaled(model, 0, unit) for model in noise]
        values, variance = (values / unit).astype("f4"), (variance[:, None] / unit**2).astype("f4")
        usable = varying(values, known[:, None], variance, laws)
        shown = RegionVariances.by(values, usable, variance, laws)
        if shown.overstated().any() or shown.understated().any():
            yield _MISFIT


def _checked_labels(labels: Any, layout: Layout) -> AnyArray:
    if labels is None:
        raise TypeError("labels must be an array with a number for each object, not None.")
    return check_mask(labels, layout, "labels")


def _voxel(spacing: Any, layout: Layout) -> tuple[float, Any]:
    """Return the area of a pixel or the volume of a voxel, and the spacing as (z, y, x)."""
    flat = layout.length("Z") == 1
    sizes = check_spacing(spacing, volume=not flat)
    return math.prod(sizes[flat:]) if sizes else 1.0, sizes


def _usable_noise(given: Any, reader: Reader, labels: AnyArray) -> Any:
    """Return the given noise, or an estimate away from outlines. None leaves it to `restore`."""
    axes = reader.layout.axes
    noise = estimate_noise(reader.given, reader.mask, axes) if given is None else given
    traits = (noise.channels or (noise,))[0].traits if isinstance(noise, NoiseModel) else ()
    if "enlarged" in traits:
        warnings.warn(
            "The image was enlarged, so the standard errors may be too small. "
            "Measure the original instead.",
            stacklevel=3,
        )
    if "enlarged" in traits or "colour table" in traits:
        return None  # the model is that of other pixels than these
    if given is not None:
        return given
    band = outlines(computable(labels), (axes.index("Y"), axes.index("X")))
    if band is not None and reader.mask is not None:
        band = band | (computable(reader.mask) != 0)
    return noise if band is None else estimate_noise(reader.given, band, axes)


def _whole_numbers(labels: Array) -> Ints:
    if labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == labels.round())).all():
        raise ValueError("labels must hold whole numbers. Are the image and the labels swapped?")
    return labels if labels.dtype.kind in "iu" else labels.astype(np.int64)


def _loaded(*arrays: AnyArray) -> tuple[Array, ...]:
    if not is_lazy(arrays[0]):
        return arrays
    from dask.base import compute

    return tuple(compute(*arrays))


def _place(layout: Layout, plane: Plane, sample: int) -> Iterator[tuple[str, int]]:
    names = axis_names(layout.axes)
    yield from zip((names[axis] for axis in layout.plane_axes), plane, strict=True)
    if "S" in layout.axes:
        yield "s", sample


def _noise_of_slices(noise: NoiseModel, plane_number: int, depth: int) -> list[NoiseModel]:
    return list(noise.planes[plane_number * depth : (plane_number + 1) * depth]) or [noise] * depth
