"""Sizes and intensities of labelled objects, with standard errors.

Denoising pulls a faint object towards its surroundings, by an amount that the image cannot reveal.
No interval around the restored mean is therefore both honest and narrower than that around the
recorded mean. So recorded pixels are averaged, and the restoration supplies what they lack: their
noise, and the pixels under the paint.
"""

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..inference.report import MARK_A_BACKGROUND
from ..measurement.noise.channel import screened_planes
from ..measurement.noise.defects import saturated_pixels
from ..measurement.noise.model import (
    STRIPE_TRAITS,
    NoiseModel,
    NoiseWarning,
    is_noiseless,
    rescaled,
)
from ..measurement.noise.residuals import RegionVariances, varying
from ..measurement.reader import Reader
from ..support.arrays import AnyArray, Array, Flags, Floats, Ints, computable, is_lazy
from ..support.axes import Layout, Plane
from ..support.resources import check_memory
from ..support.tables import Table
from .checks import check_mask, check_progress, check_spacing, checked_reader
from .object_backgrounds import checked_background, in_region, in_rings
from .object_means import ObjectMeans, Recorded, Regions
from .object_noise import MissedGain, outlines
from .recipe import Recipe
from .restoring import estimate_noise, restore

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


def measure_objects(
    image: Any,
    labels: Any,
    mask: Any = None,
    *,
    background: int | str | None = None,
    names: Mapping[int, str] | None = None,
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
        ``painted_share``, ``mostly_painted``, ``saturated_share``, ``size``, ``total`` and
        ``total_error``; with a background, ``net_mean`` and ``net_error``. Its
        ``save(path, overwrite=False)`` writes a CSV.

    Warns
    -----
    UserWarning
        If objects are saturated or owe their error to paint, if the noise model is in doubt, or if
        the image was smoothed, enlarged or restored before.

    Notes
    -----
    The mean is that of the recorded pixels, because a restored faint spot is too dim. Its error
    follows from each pixel's noise and the correlation between neighbours.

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
        numbers = np.broadcast_to(numbers, values.shape)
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
            block, (label, regions) = Recorded(*arrays, noise, stripes), Regions.of(numbers[s])
            found = ObjectMeans.of(
                block, label, regions, saturated, screened.extra_variance[s], level
            )
            around = None if empty is None else in_region(block, regions, empty[s])
            around = in_rings(block, regions) if background == "ring" else around
            cautions |= dict.fromkeys(_cautions(*arrays, noise))
            parts.append((dict(_place(layout, plane, s)), found, evidence, around))
        report(0.5 + 0.5 * count / len(planes))
    rows = [found.columns(at, seen.gain, voxel, around) for at, found, seen, around in parts]
    table = {name: np.concatenate([each[name] for each in rows]) for name in rows[0]}
    if blind and any(map(is_noiseless, channels)):
        cautions[_TEXTURE] = None
    if count := len(np.unique(table["label"][table["saturated_share"] > 0])):
        cautions[_SATURATED.format(count)] = None
    if count := len({label for _, found, *_ in parts for label in found.label[found.is_rough]}):
        cautions[_ROUGH.format(count)] = None
    if count := int(np.isnan(table.get("net_mean", ())).sum()):
        cautions[_NO_BACKGROUND[background == "ring"].format(count)] = None
    for caution in cautions:
        warnings.warn(caution, NoiseWarning, stacklevel=2)
    if names is None:
        return Table(table)
    named = np.array([str(names.get(label, "")) for label in table["label"].tolist()], str)
    return Table({"label": table["label"], "name": named, **table})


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
    """Name each index after its axis; a second T axis is t2."""
    for axis, index in zip(layout.plane_axes, plane, strict=True):
        letter = layout.axes[axis]
        count = layout.axes[: axis + 1].count(letter)
        yield letter.lower() + (str(count) if count > 1 else ""), index
    if "S" in layout.axes:
        yield "s", sample


def _noise_of_slices(noise: NoiseModel, plane_number: int, depth: int) -> list[NoiseModel]:
    return list(noise.planes[plane_number * depth : (plane_number + 1) * depth]) or [noise] * depth
