"""The table of a Labels layer's objects, on one image or on its channels."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Shapes

from ..api.recipe import Recipe
from ..batch.measuring import measure_image
from ..formats.image import ImageFile
from ..support.arrays import AnyArray, snapshot
from ..support.progress import Progress, stage
from ..support.tables import Table
from .files import as_image_file
from .grids import full_resolution, grid_shape
from .masks import paint_placement
from .paint import shares_grid
from .source import LayerRegion
from .summary import mask_notes
from .tags import is_output

_Part = tuple[LayerRegion, ImageFile, Recipe]


def plan_measuring(
    images: Sequence[tuple[Image, Recipe]],
    objects: Labels,
    mask: Labels | Shapes | None,
    mask_labels: Sequence[int] | None,
    **options: Any,
) -> Callable[[Progress], Table]:
    """Check the layers, and return the job. ``options`` are those of `measure_image`."""
    first = images[0][0]
    if is_output(first):
        raise ValueError(
            f"'{first.name}' is a result, whose noise is gone. Choose the recorded image under "
            "'Image': error bars are found from that."
        )
    title = objects.name
    if objects is mask and mask_labels is None:
        raise ValueError(f"'{title}' is the mask. Choose a Labels layer of objects.")
    if not shares_grid(first, objects):
        raise ValueError(
            f"'{title}' is not on the pixel grid of '{first.name}'. Give it the image's "
            "shape, scale and position, or press 'New objects'."
        )
    labels = snapshot(full_resolution(objects))
    parts = [
        (LayerRegion.of(image, mask, mask_labels), as_image_file(image, str(recipe.axes)), recipe)
        for image, recipe in images
    ]
    return partial(_measure, parts, labels, title, {"names": _names(objects), **options})


def lies_elsewhere(image: Image, objects: Labels) -> bool:
    """Tell whether labels have the image's shape, but not its scale or position."""
    same_shape = grid_shape(image)[-objects.ndim :] == grid_shape(objects)
    return same_shape and not shares_grid(image, objects)


def lay_over(image: Image, objects: Labels) -> None:
    for name, value in paint_placement(image, grid_shape(objects)).items():
        setattr(objects, name, value)


def _names(objects: Labels) -> dict[int, str] | None:
    """napari lists a Labels layer's features by an "index" column, or else by row."""
    features = objects.features
    if "name" not in features:
        return None
    numbers = features["index"] if "index" in features else range(len(features))
    return dict(zip(map(int, numbers), map(str, features["name"]), strict=True))


def _measure(
    parts: Sequence[_Part],
    labels: AnyArray,
    title: str,
    options: dict[str, Any],
    progress: Progress,
) -> Table:
    if not isinstance(labels, np.ndarray):
        import dask.array as da

        labels = da.asarray(labels)
    tables: list[dict[str, Any]] = []
    for done, (source, file, recipe) in enumerate(parts):
        spread = (None,) * (len(source.region) - labels.ndim) + (...,) + (None,) * source.rgb
        mask = source.mask(lazy=source.is_lazy)
        for note in mask_notes(source, None if source.is_lazy else mask):
            warnings.warn(note, stacklevel=2)
        table = measure_image(
            source.described_by(file),
            labels[spread],
            mask,
            recipe,
            progress=stage(progress, done / len(parts), (done + 1) / len(parts)),
            **options,
        )
        tables.append({"image": np.full(len(table["label"]), source.name), **table})
    if not len(tables[0]["label"]):
        raise ValueError(f"'{title}' holds no objects. Paint each with a label of its own.")
    return Table.joined(tables)
