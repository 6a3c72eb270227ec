"""The objects of a layer: finding them, their table, and showing one again."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes

from ...api.checks import check_mask
from ...api.objects.finding import FoundObjects
from ...formats.image import ImageFile
from ...runs.measuring import channel_number, find_in_image, measure_image
from ...runs.regions import mask_within
from ...runs.settings import Request
from ...support.arrays import AnyArray, computable, snapshot
from ...support.axes import Layout, axis_names
from ...support.progress import Progress
from ...support.tables import Table
from .grids import full_resolution, grid_shape, move_view_to
from .masks import paint_placement
from .paint import Paint, draw_shapes, shares_grid
from .source import Source

_LEAST_VIEW = 64  # pixels a side around a chosen object


def _plan(
    source: Source,
    chosen: Sequence[Image],
    request: Request,
    paint: Paint | None,
    options: dict[str, Any],
) -> Callable[[Progress], tuple[Request, ImageFile, AnyArray | None, dict[str, Any]]]:
    """Return what reads the chosen layers in a job. A ``ratio`` in the options names channels."""
    read, region, name = source.reader(), source.region(chosen), chosen[0].name
    own = source.image.cropped(region)
    ratio = options["ratio"] and [channel_number(own, each) for each in options["ratio"]]

    def inputs(progress: Progress) -> tuple[Request, ImageFile, AnyArray | None, dict[str, Any]]:
        for note in paint.notes(name) if paint else ():
            warnings.warn(note, stacklevel=2)
        missing = mask_within(paint and paint.lazy(), region, lazy=True)
        asked = options | {"ratio": ratio, "progress": progress}
        return *request.within(read(progress), region), missing, asked

    return inputs


def _by_layer(table: Table, names: Sequence[str]) -> Table:
    layer = table["c"] if names[1:] else np.zeros(table.rows, int)
    return Table({"image": np.array(names)[layer], **table})


def plan_measuring(
    source: Source,
    chosen: Sequence[Image],
    request: Request,
    paint: Paint | None,
    objects: Labels | Shapes,
    background: Labels | int | str | None,
    **options: Any,
) -> Callable[[Progress], Table]:
    """Check the layers, and return the job. ``options`` are those of `measure_image`."""
    labels, title, names = labels_on(chosen[0], objects), objects.name, [c.name for c in chosen]
    painted = labels_on(chosen[0], background) if isinstance(background, Labels) else None
    inputs = _plan(source, chosen, request, paint, options | {"names": _names(objects)})

    def job(progress: Progress) -> Table:
        numbers, kind = labels, background
        if painted is not None:
            kind = int(numbers.max()) + 1
            numbers = np.where((numbers == 0) & (painted != 0), np.int32(kind), numbers)
        numbers = np.expand_dims(numbers, source.missing_axes())
        own, image, missing, asked = inputs(progress)
        table = measure_image(own, image, numbers, missing, background=kind, **asked)
        if not table.rows:
            raise ValueError(f"'{title}' holds no objects. Paint each with a label of its own.")
        return _by_layer(table, names)

    return job


def plan_finding(
    source: Source, chosen: Sequence[Image], request: Request, paint: Paint | None, **options: Any
) -> Callable[[Progress], FoundObjects]:
    """Likewise for `find_in_image`. The labels then have the axes of a layer's grid."""
    inputs, names = _plan(source, chosen, request, paint, options), [one.name for one in chosen]

    def job(progress: Progress) -> FoundObjects:
        own, image, missing, asked = inputs(progress)
        found = find_in_image(own, image, missing, **asked)
        labels = check_mask(found.labels, Layout(image.data.shape, own.axes_for(image)))
        labels = np.squeeze(np.asarray(labels), source.missing_axes())
        return replace(found, labels=labels, table=_by_layer(found.table, names))

    return job


def labels_on(image: Image, objects: Labels | Shapes) -> AnyArray:
    """Return a number for each object, with the axes of the image's grid; length 1 repeats."""
    if isinstance(objects, Labels) and not shares_grid(image, objects):
        raise ValueError(
            f"'{objects.name}' is not on the pixel grid of '{image.name}'. Give it the image's "
            "shape, scale and position, or press 'New objects'."
        )
    labels = (
        draw_shapes(image, objects) if isinstance(objects, Shapes) else full_resolution(objects)
    )
    return computable(snapshot(labels))[(None,) * (image.ndim - labels.ndim)]


def lies_elsewhere(image: Image, objects: Labels | Shapes) -> bool:
    """Tell whether labels have the image's shape, but not its scale or position."""
    is_labels = isinstance(objects, Labels)
    same_shape = is_labels and grid_shape(image)[-objects.ndim :] == grid_shape(objects)
    return same_shape and not shares_grid(image, objects)


def lay_over(image: Image, objects: Labels) -> None:
    for name, value in paint_placement(image, grid_shape(objects)).items():
        setattr(objects, name, value)


def _names(objects: Labels | Shapes) -> dict[int, str] | None:
    """napari lists features by an "index" column, or else by row. Shapes count from 1."""
    features = objects.features
    if "name" not in features:
        return None
    rows = np.arange(len(features)) + isinstance(objects, Shapes)
    numbers = features.get("index", rows)
    return dict(zip(map(int, numbers), map(str, features["name"]), strict=True))


def show_object(
    viewer: ViewerModel, image: Image, objects: Labels | Shapes, axes: str, row: Mapping[str, Any]
) -> None:
    """Go to the plane of a table's row, and centre the view on its object."""
    labels, label = labels_on(image, objects), int(row["label"])
    names = enumerate(axis_names(axes[: image.ndim]))
    planes = {axis: int(row[name]) for axis, name in names if axes[axis] in "TC"}
    starts = [planes.get(axis, 0) % length for axis, length in enumerate(labels.shape)]
    within = [slice(at, at + 1 if axis in planes else None) for axis, at in enumerate(starts)]
    pixels = np.argwhere(np.asarray(labels[tuple(within)]) == label)
    if not len(pixels):  # it was erased since
        return
    centre = pixels.mean(axis=0).round()
    centre[[axes.index("Y"), axes.index("X")]] = row["y"], row["x"]  # it may have moved
    centre[list(planes)] = list(planes.values())
    reach = np.maximum(1.5 * np.ptp(pixels, axis=0), _LEAST_VIEW / 2)
    move_view_to(viewer, image, (centre, reach))
    if isinstance(objects, Labels):
        objects.selected_label = label
    else:
        objects.selected_data = {label - 1}
