"""Restoring a part of an image, such as one plane, with settings that describe all of it."""

import math
from contextvars import copy_context
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from ..api.recipe import Recipe
from ..api.restoring import restore
from ..api.result import Result
from ..formats.image import ImageFile
from ..formats.on_disk import as_dask
from ..inference.frames.neighbours import WINDOW, frames_around, time_axis
from ..inference.movies.spans import is_long, longest_span
from ..inference.report import Report
from ..measurement.noise.model import NoiseModel, each_part, field_at, pooled
from ..support.arrays import AnyArray, Region, Shape, computable
from ..support.axes import Layout
from ..support.progress import Progress
from ..support.resources import check_memory
from ..support.tiles import whole
from ..support.work import heartbeat

if TYPE_CHECKING:
    from ..tiling.findings import LazyReport

# On each side of a slice that is deconvolved by itself.
_SLICES = 8
# Enough for the knots of a cropped field to follow the bends of the whole one.
_CROP_KNOTS = 33


def loaded(image: ImageFile, progress: Progress) -> ImageFile:
    """Read an image into memory, calling ``progress`` so that this can be cancelled."""
    if isinstance(image.data, np.ndarray):
        return image
    check_memory(math.prod(image.data.shape) * image.data.dtype.itemsize, "Reading the image")
    before_each_task = (None, None, lambda *_: progress(0.0), None, None)
    return replace(image, data=as_dask(image.data).compute(callbacks=[before_each_task]))


def mask_within(mask: AnyArray | None, region: Region, *, lazy: bool = False) -> AnyArray | None:
    """Cut a mask that has all the image's axes, of length 1 where it repeats, to a region."""
    if mask is None:
        return None
    spans = zip(region, mask.shape, strict=True)
    part = computable(mask)[tuple(span if length > 1 else slice(None) for span, length in spans)]
    return part if lazy else np.asarray(part)


def for_channels(recipe: Recipe, chosen: slice, count: int) -> Recipe:
    """Keep the noise models and PSFs of some of an image's ``count`` channels."""
    noise, psf = recipe.noise, recipe.psf
    if isinstance(noise, NoiseModel) and noise.channels and not len(noise.channels) % count:
        each = len(noise.channels) // count
        noise = pooled(noise.channels[each * chosen.start : each * chosen.stop])
    if isinstance(psf, tuple) and len(psf) == count:
        psf = psf[chosen] if len(psf[chosen]) > 1 else psf[chosen.start]
    return replace(recipe, noise=noise, psf=psf)


def for_region(recipe: Recipe, shape: Shape, region: Region) -> Recipe:
    """Return the recipe for a region that may hold only some channels, planes and pixels."""
    if region == whole(shape):
        return recipe
    axes = str(recipe.axes)
    if "C" in axes:
        recipe = for_channels(recipe, region[axes.index("C")], shape[axes.index("C")])
    if not isinstance(recipe.noise, NoiseModel):
        return recipe
    stacked = [axis for letter in "TZ" for axis, name in enumerate(axes) if name == letter]
    lengths = [shape[axis] for axis in stacked]
    numbers = np.arange(math.prod(lengths)).reshape(lengths)
    kept = np.ravel(numbers[tuple(region[axis] for axis in stacked)])
    frame, spans = zip(*((shape[a], region[a]) for a in map(axes.index, "YX")), strict=True)
    knots = [np.linspace(span.start, span.stop - 1, _CROP_KNOTS) for span in spans]

    def cropped(model: NoiseModel, enlarged: bool) -> NoiseModel:
        fits = enlarged or model.field_shape in (None, frame)
        if spans == whole(frame) or not (model.field and fits):
            return model
        return replace(model, field=field_at(model, frame, *knots).tolist(), field_shape=None)

    def of_region(model: NoiseModel) -> NoiseModel:
        enlarged = "enlarged" in model.traits  # its field then describes the original grid
        if len(model.planes) == numbers.size:
            planes = tuple(model.planes[number] for number in kept)
            model = replace(model, planes=planes) if len(planes) > 1 else planes[0]
        return each_part(model, lambda part: cropped(part, enlarged))

    models = recipe.noise.channels or (recipe.noise,)
    return replace(recipe, noise=pooled([of_region(model) for model in models]))


def with_neighbours(recipe: Recipe, shape: Shape, region: Region) -> Region:
    """Widen a plane by the frames that help it, and by the slices that blur into it."""
    layout, wide = Layout(shape, str(recipe.axes)), list(region)
    time = time_axis(layout) if recipe.share_frames else None
    if time is not None and region[time].stop - region[time].start == 1:
        window = longest_span(layout) if is_long(layout) and not recipe.keep_known else WINDOW
        frames = frames_around(region[time].start, shape[time], window)
        wide[time] = slice(frames.start, frames.stop)
    if recipe.psf is not None and (depth := layout.axes.find("Z")) >= 0:
        start, stop = region[depth].start - _SLICES, region[depth].stop + _SLICES
        wide[depth] = slice(max(start, 0), min(stop, shape[depth]))
    return tuple(wide)


def restore_part(
    image: ImageFile,
    mask: AnyArray | None,
    part: Region,
    recipe: Recipe,
    progress: Progress,
    workers: int | None = None,
) -> Result:
    """Restore an image, and return a part of the result."""
    options = {**recipe.options(), "workers": workers, "progress": progress}
    if part == whole(image.data.shape):
        return restore(image.recorded, mask, **options)
    grey = tuple(span for span, a in zip(part, str(recipe.axes), strict=True) if a != "S")
    if not recipe.share_frames:
        full = restore(image.recorded, mask, **options)
        arrays = full.image[part], full.variance[part], full.labels[grey]
        return Result(*arrays, full.noise, cast(Report, full._report).within(part), full.psf)
    import dask.array as da

    # Lazily, so that only one frame is solved.
    lazy = restore(replace(image, data=da.from_array(image.data, -1)).recorded, mask, **options)
    context = copy_context()
    context.run(heartbeat.set, lambda _: progress(1.0))
    arrays = lazy.image[part], lazy.variance[part], lazy.labels[grey]
    pixels, variance, labels = context.run(da.compute, *arrays, scheduler="synchronous")
    report = cast("LazyReport", lazy._report).log.report().within(part)
    report.summary().warn()  # the lazy job never finishes, and so would not
    return Result(pixels, variance, labels, lazy.noise, report, lazy.psf)
