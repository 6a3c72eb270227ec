"""Restoring a part of a layer, such as one plane, with settings that describe all of it."""

import math
from contextvars import copy_context
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from ..api.recipe import Recipe
from ..api.restoring import restore
from ..api.result import Result
from ..inference.frames.neighbours import WINDOW, frames_around, time_axis
from ..inference.movies.spans import is_long, longest_span
from ..inference.report import Report
from ..measurement.noise.model import NoiseModel, each_part, field_at, pooled
from ..support.arrays import AnyArray, Array
from ..support.axes import Layout
from ..support.progress import Progress
from ..support.work import heartbeat
from .source import LayerRegion

if TYPE_CHECKING:
    from ..tiling.ledger import LazyReport

# On each side of a slice that is deconvolved by itself.
_SLICES = 8
# Enough for the knots of a cropped field to follow the bends of the whole one.
_CROP_KNOTS = 33


def for_channels(recipe: Recipe, chosen: slice, count: int) -> Recipe:
    """Keep the noise models and PSFs of some of an image's ``count`` channels."""
    noise, psf = recipe.noise, recipe.psf
    if isinstance(noise, NoiseModel) and noise.channels and not len(noise.channels) % count:
        each = len(noise.channels) // count
        noise = pooled(noise.channels[each * chosen.start : each * chosen.stop])
    if isinstance(psf, tuple) and len(psf) == count:
        psf = psf[chosen] if len(psf[chosen]) > 1 else psf[chosen.start]
    return replace(recipe, noise=noise, psf=psf)


def narrow(recipe: Recipe, source: LayerRegion) -> Recipe:
    """Return the recipe for a region that may hold only some channels and planes."""
    if source.is_whole:
        return recipe
    axes, shape = str(recipe.axes), source.data.shape
    if "C" in axes[: len(source.region)]:
        recipe = for_channels(recipe, source.region[axes.index("C")], shape[axes.index("C")])
    if not isinstance(recipe.noise, NoiseModel):
        return recipe
    stacked = [axis for letter in "TZ" for axis, name in enumerate(axes) if name == letter]
    lengths = [shape[axis] for axis in stacked]
    numbers = np.arange(math.prod(lengths)).reshape(lengths)
    kept = np.ravel(numbers[tuple(source.region[axis] for axis in stacked)])

    plane_axes = [axes.index(letter) for letter in "YX"]
    frame = tuple(shape[axis] for axis in plane_axes)
    is_crop = frame != tuple(source.shape[axis] for axis in plane_axes)
    spans = (source.region[axis] for axis in plane_axes)
    knots = [np.linspace(span.start, span.stop - 1, _CROP_KNOTS) for span in spans]

    def cropped(model: NoiseModel, enlarged: bool) -> NoiseModel:
        if not (is_crop and model.field and (enlarged or model.field_shape in (None, frame))):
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


def with_neighbours(source: LayerRegion, recipe: Recipe) -> LayerRegion:
    """Widen a plane by the frames that help it, and by the slices that blur into it."""
    layout, region = Layout(tuple(source.data.shape), str(recipe.axes)), list(source.region)
    time = time_axis(layout) if recipe.share_frames else None
    if time is not None and source.shape[time] == 1:
        window = longest_span(layout) if is_long(layout) and not recipe.keep_known else WINDOW
        frames = frames_around(region[time].start, layout.shape[time], window)
        region[time] = slice(frames.start, frames.stop)
    if recipe.psf is not None and (depth := layout.axes.find("Z")) >= 0:
        start, stop = region[depth].start - _SLICES, region[depth].stop + _SLICES
        region[depth] = slice(max(start, 0), min(stop, layout.shape[depth]))
    return replace(source, region=tuple(region))


def restore_part(
    pixels: Array,
    mask: AnyArray | None,
    wide: LayerRegion,
    part: LayerRegion,
    recipe: Recipe,
    progress: Progress,
    workers: int | None = None,
) -> Result:
    """Restore ``part``, given the pixels and mask of ``wide`` and the recipe for those."""
    options = {**recipe.options(), "workers": workers, "progress": progress}
    recorded = wide.recorded(pixels)
    if wide.region == part.region:
        return restore(recorded, mask, **options)
    inner = part.within(wide)
    others = tuple(span for span, a in zip(inner, str(recipe.axes), strict=False) if a != "S")
    if not recipe.share_frames:
        whole = restore(recorded, mask, **options)
        arrays = whole.image[inner], whole.variance[inner], whole.labels[others]
        return Result(*arrays, whole.noise, cast(Report, whole._report).within(inner), whole.psf)
    import dask.array as da

    # Lazily, so that only one frame is solved.
    lazy = restore(wide.recorded(da.from_array(pixels, chunks=-1)), mask, **options)
    context = copy_context()
    context.run(heartbeat.set, lambda _: progress(1.0))
    arrays = lazy.image[inner], lazy.variance[inner], lazy.labels[others]
    image, variance, labels = context.run(da.compute, *arrays, scheduler="synchronous")
    report = cast("LazyReport", lazy._report).ledger.report().within(inner)
    report.verdict().warn()  # the lazy job never finishes, and so would not
    return Result(image, variance, labels, lazy.noise, report, lazy.psf)
