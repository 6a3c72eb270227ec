"""The table of an image file's objects, in its units and on all its channels."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..api.checks import check_mask
from ..api.objects import measure_objects
from ..formats.image import ImageFile
from ..formats.mask_files import SELECTION_SUFFIXES
from ..formats.reading import is_image
from ..formats.records import content_of, refusal_to_measure
from ..formats.units import convert, unit_name, unit_symbol
from ..support.arrays import AnyArray, computable
from ..support.axes import Layout
from ..support.tables import Table
from .settings import Request
from .store import split_name

# What segmentation programs add to the name of an image.
_ENDINGS = re.compile(r"[ _.-]+(labels?|objects|(cp_)?masks|seg|rois?|roiset)$", re.IGNORECASE)


def measure_image(
    request: Request,
    image: ImageFile,
    labels: AnyArray,
    mask: AnyArray | None,
    *,
    all_channels: bool = True,
    **options: Any,
) -> Table:
    """Add a file's names and units to `measure_objects`."""
    if content_of(image.record):
        raise ValueError(refusal_to_measure("It", image.record))
    recipe, image = request.recipe_for(image), request.described(image)
    axes = str(recipe.axes)
    labels = check_mask(labels, Layout(tuple(image.data.shape), axes), "labels")
    if all_channels and "C" in axes:
        labels = _on_all_channels(computable(labels), axes.index("C"))
    table = measure_objects(image.recorded, labels, mask, **recipe.options(), **options)
    count, names = len(table["label"]), image.channel_names
    voxel, unit = _voxel(image, axes)
    columns = {}
    for name, column in table.items():
        columns[name] = table["pixels"] * voxel if name == "size" else column
        if name == "size":
            columns["size_unit"] = np.full(count, unit)
        if name == "c" and len(names) == image.length("C"):
            columns["channel"] = np.array(names)[column]
    return Table(columns)


def _on_all_channels(labels: AnyArray, axis: int) -> AnyArray:
    """Merge the outlines of the channels, unless they are those of different objects."""
    if labels.shape[axis] == 1:
        return labels
    merged = labels.max(axis=axis, keepdims=True)
    for channel in range(labels.shape[axis]):
        own = labels[(slice(None),) * axis + (slice(channel, channel + 1),)]
        if (own != merged * np.isin(merged, np.asarray(np.unique(own)))).any():
            warnings.warn(
                "The channels have outlines of their own, which overlap or share numbers, so "
                "each is measured on its own channel only.",
                stacklevel=2,
            )
            return labels
    return merged


def _voxel(image: ImageFile, axes: str) -> tuple[float, str]:
    """Return the area of a pixel or the volume of a voxel, and its unit: that of X."""
    space = [axes.index(a) for a in "ZYX" if a in axes]
    space = space[len(space) == 3 and image.data.shape[space[0]] == 1 :]
    units, power = [image.units[axis] for axis in space], " ²³"[len(space) - 1]
    steps = [image.scale[axis] for axis in space]
    if all(unit_name(unit, "X") for unit in units):
        size = math.prod(map(partial(convert, target=units[-1]), steps, units))
        return size, unit_symbol(str(units[-1])) + power
    if any(units):
        warnings.warn("The voxel size is known only in part, so sizes are counts.", stacklevel=2)
    elif math.prod(steps) != 1:
        return math.prod(steps), f"unit{power}"
    return 1.0, "pixels" if len(space) == 2 else "voxels"


def label_files(folder: Path, among_images: bool) -> dict[str, list[Path]]:
    """List a folder's labels by the name of their image. Among images, they need an ending."""
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        stem, selection = split_name(path)[0], path.suffix.lower() in SELECTION_SUFFIXES
        if selection or is_image(path):
            names = {stem, _ENDINGS.sub("", stem)}
            for name in names - {stem} if among_images and not selection else names:
                found.setdefault(name, []).append(path)
    return found


def labels_for(source: Path, files: Mapping[str, Sequence[Path]]) -> Path:
    stem = split_name(source)[0]
    match files.get(stem, ()):
        case [path]:
            return path
        case []:
            raise ValueError(f"The folder of labels holds none for it, such as {stem}_labels.tif.")
        case several:
            names = " and ".join(path.name for path in several)
            raise ValueError(f"Both {names} could be its labels. Keep one.")
