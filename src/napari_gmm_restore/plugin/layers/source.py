"""The layers of one image as a run takes them, and the job that restores them."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import dask
import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes

from ...api.checks import check_mask
from ...api.recipe import Recipe
from ...formats.image import PER_CHANNEL, ImageFile, colour_code
from ...formats.mask_files import read_mask
from ...runs.regions import loaded
from ...runs.resuming import restore_to_store
from ...runs.run import Run, compute
from ...runs.settings import Request
from ...support.arrays import AnyArray, Region, computable, snapshot, watched
from ...support.axes import Layout
from ...support.progress import Progress
from ...support.resources import check_memory
from ...support.storage import AnyPath
from ...support.tiles import whole
from .describing import describe, stored_file
from .grids import full_resolution, move_view_to, resize, world_matrix
from .paint import Paint, shares_grid
from .state import layers_for, state_of

AnyMask: TypeAlias = Labels | Shapes | AnyArray | AnyPath | None
_OUTPUT_BYTES = 10  # a float32 image and variance, and uint16 labels


class Outcome(NamedTuple):
    """What a job hands to the viewer. A run of several layers has a ``channel_axis``."""

    layers: Sequence[Image]
    run: Run
    channel_axis: int | None
    seconds: float
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Source:
    """Layers as one ``image``, which any thread may read. Several lie along its ``channel_axis``.

    Users name the axes of a layer, and so leave that one out.
    """

    layers: Sequence[Image]
    image: ImageFile
    channel_axis: int | None = None

    @classmethod
    def of(cls, layers: Sequence[Image]) -> Source:
        images = [describe(layer) for layer in layers]
        if len(images) == 1:
            return cls(layers, images[0])
        if "C" in images[0].letters:
            images = [replace(one, letters=one.letters.replace("C", "Q")) for one in images]
        stack = ImageFile.stacked(images, da.stack([_lazily(one.data) for one in images]), "C")
        # A layer that napari split off knows of all channels, and one of ours of its own.
        first = stored_file(layers[0])
        known: dict[str, Any] = {
            name: own for name in PER_CHANNEL if len(own := getattr(first, name)) == len(layers)
        }
        if not first.path:
            known.setdefault("channel_names", stack.channel_names or [one.name for one in layers])
        axis = images[0].letters.index("Y")
        stack = stack.transposed([*range(1, axis + 1), 0, *range(axis + 1, stack.data.ndim)])
        known |= {"stored_letters": images[0].stored_letters, "colours": colours_of(layers)}
        return cls(layers, replace(stack, **known), axis)

    def request(self, asked: Request) -> Request:
        """Return a request whose axes are those of the image, given one with a layer's."""
        layer = self.layers[0]
        if layer.rgb and asked.axes and asked.axes[-1].upper() not in "SC":
            raise ValueError(
                f"'{layer.name}' is shown as RGB, so axes must end in S (colours together) "
                f"or C (one by one), not {asked.axes!r}."
            )
        if (at := self.channel_axis) is None:
            return asked

        def joined(axes: str | None) -> str | None:
            own = (axes or "").upper().replace("C", "")
            return f"{own[:at]}C{own[at:]}" if len(own) == layer.ndim else axes

        recipe = replace(asked.recipe, axes=joined(asked.recipe.axes))
        return replace(asked, recipe=recipe, axes=joined(asked.axes))

    def of_a_layer(self, per_axis: Any) -> Any:
        """Leave the channels' entry out of letters, a shape or a region."""
        at = self.channel_axis
        return per_axis if at is None else per_axis[:at] + per_axis[at + 1 :]

    def layer_recipe(self, recipe: Recipe) -> Recipe:
        return replace(recipe, axes=recipe.axes and self.of_a_layer(recipe.axes))

    def region(self, chosen: Sequence[Image], plane: Mapping[int, Any] | None = None) -> Region:
        """Return the region of all layers or of one, at some indices or spans of their axes."""
        spans = list(self.of_a_layer(whole(self.image.data.shape)))
        for axis, index in (plane or {}).items():
            spans[axis] = index if isinstance(index, slice) else slice(index, index + 1)
        if self.channel_axis is not None:
            first = self.layers.index(chosen[0])
            spans.insert(self.channel_axis, slice(first, first + len(chosen)))
        return tuple(spans)

    def missing_axes(self) -> tuple[int, ...]:
        """Return the axes of the image that a layer's grid lacks: its channels, or its colours."""
        if self.channel_axis is not None:
            return (self.channel_axis,)
        return (self.layers[0].ndim,) if self.layers[0].rgb else ()

    def paint(self, mask: Labels | Shapes, values: Sequence[int] | None = None) -> Paint:
        """Return a layer's paint on the image, as it is now: later strokes do not change it."""
        paint = Paint.on(self.layers[0], mask, values)
        return replace(paint, data=snapshot(paint.data), added_axes=self.missing_axes())

    def mask(
        self, mask: AnyMask, request: Request, values: Sequence[int] | None = None
    ) -> AnyArray:
        """Return the missing pixels with the image's axes."""
        if isinstance(mask, Labels | Shapes):
            return self.paint(mask, values).lazy()
        if isinstance(mask, Layer):
            kind = type(mask).__name__
            raise TypeError(f"mask must be a Labels or Shapes layer, or an array, not {kind}.")
        if isinstance(mask, str | os.PathLike):
            mask = read_mask(mask, request.described(self.image))
        mask = check_mask(mask, Layout(tuple(self.image.data.shape), request.axes_for(self.image)))
        return mask if mask is None or values is None else np.isin(mask, values)

    def reader(self) -> Callable[[Progress], ImageFile]:
        """Return what a job calls for the image, in memory if its layers are."""
        image = replace(self.image, data=watched(self.image.data))
        in_memory = all(isinstance(full_resolution(one), np.ndarray) for one in self.layers)
        return lambda progress: loaded(image, progress) if in_memory else image


def colours_of(layers: Sequence[Image]) -> tuple[str, ...]:
    return tuple(colour_code(np.rint(255 * layer.colormap.colors[-1])) for layer in layers)


def _lazily(data: AnyArray) -> AnyArray:
    """Dask's own wrapper would copy an array that is in memory."""
    if not isinstance(data, np.ndarray):
        return computable(data)
    return da.from_delayed(dask.delayed(data), data.shape, data.dtype)  # type: ignore[attr-defined]


def show_in_size(
    viewer: ViewerModel,
    channels: Sequence[Image],
    axes: str,
    sizes: Mapping[str, float],
    paint: Iterable[Layer | None],
) -> None:
    """Give an image steps in micrometres. Its results, its ``paint`` and labels stay on it."""
    image = channels[0]
    steps = {a - image.ndim: sizes[x] for a, x in enumerate(axes[: image.ndim]) if x in sizes}
    own = np.linalg.norm(world_matrix(image)[:-1, :-1], axis=0)
    if all(math.isclose(own[a], steps[a]) and image.units[a] == "um" for a in steps):
        return
    made = [layer for one in channels for layer in layers_for(viewer, one)]
    others = [one for one in viewer.layers if shares_grid(image, one) and not state_of(one).source]
    planes = viewer.dims.current_step
    resize(list(dict.fromkeys([*channels, *made, *others, *filter(None, paint)])), steps)
    viewer.dims.current_step = planes
    move_view_to(viewer, image)


def plan_run(
    source: Source,
    chosen: Sequence[Image],
    asked: Request,
    mask: AnyMask = None,
    *,
    mask_labels: Sequence[int] | None = None,
    plane: Mapping[int, int] | None = None,
    residual: bool = False,
    ome_zarr: AnyPath | None = None,
) -> Callable[[Progress], Outcome]:
    """Check a request against the layers, and return the job, which may run on any thread."""
    request, region, name = source.request(asked), source.region(chosen, plane), chosen[0].name
    image = replace(source.image, data=watched(source.image.data))
    notes = [*image.cautions, *request.remarks(image)]
    missing = source.mask(mask, request, mask_labels)
    paint = Paint.on(chosen[0], mask, mask_labels) if isinstance(mask, Labels) else None
    size = math.prod(span.stop - span.start for span in region) * _OUTPUT_BYTES
    if ome_zarr is None and request.zoom is None:
        remedy = "Write it to OME-Zarr (under 'Output', or ome_zarr=), or run on the current plane."
        check_memory(size, f"The result of '{name}'", remedy)

    def job(progress: Progress) -> Outcome:
        started = time.perf_counter()
        said = notes + (paint.notes(name) if paint else [])
        if ome_zarr is None:
            run = compute(request, image, missing, progress, region)
        else:
            run = restore_to_store(request, image, missing, region, Path(ome_zarr), progress)
        if request.recipe.keep_known and not ("mask" in run.parts or run.summary.replaced):
            said.append("Nothing is painted, so 'Fill only' changed no pixel that is a number.")
        if residual:
            recorded = image.cropped(region)
            pixels = computable(recorded.data) if ome_zarr else loaded(recorded, progress).data
            removed = replace(run.image, data=pixels - computable(run.image.data), levels=())
            run = replace(run, parts={**run.parts, "residual": removed})
        axis = source.channel_axis
        if axis is not None and len(chosen) == 1:
            run, axis = run.channel(axis, 0), None
        return Outcome(chosen, run, axis, time.perf_counter() - started, said)

    return job
