"""The table of an image file's objects, in its units and on all its channels."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..api.checks import check_mask
from ..api.objects.finding import FoundObjects, find_objects
from ..api.objects.measuring import measure_objects
from ..formats.image import ImageFile
from ..formats.mask_files import SELECTION_SUFFIXES
from ..formats.reading import is_image
from ..formats.records import content_of, refusal_to_measure
from ..formats.units import SECOND, convert, unit_name, unit_symbol
from ..inference.frames.neighbours import time_axis
from ..support.arrays import AnyArray, computable
from ..support.axes import Layout
from ..support.tables import Table
from .settings import Request
from .store import split_name

# What segmentation programs add to the name of an image.
_ENDINGS = re.compile(r"[ _.-]+(labels?|objects|(cp_)?masks|seg|rois?|roiset)$", re.IGNORECASE)


OUTLINES_LEFT_OUT = "The errors take the outlines as exact, and leave out their own uncertainty."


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
    image, options = _prepared(request, image, options)
    axes = options["axes"]
    labels = check_mask(labels, Layout(tuple(image.data.shape), axes), "labels")
    if all_channels and "C" in axes:
        labels = _on_all_channels(computable(labels), axes.index("C"))
    return _in_units(measure_objects(image.recorded, labels, mask, **options), image, axes)


def find_in_image(
    request: Request, image: ImageFile, mask: AnyArray | None, **options: Any
) -> FoundObjects:
    """Likewise for `find_objects`, which always denoises."""
    image, options = _prepared(request, image, options)
    options |= {"keep_known": False, "strength": options["strength"] or 1.0}
    found = find_objects(image.recorded, mask, **options)
    return replace(found, table=_in_units(found.table, image, options["axes"]))


def labels_file(request: Request, image: ImageFile, found: FoundObjects) -> ImageFile:
    """Describe found labels as their image is described."""
    axes, image = request.axes_for(image), request.described(image)
    kept = [axis for axis, letter in enumerate(axes) if letter not in "CS"]
    if len(kept) > found.labels.ndim:  # the frames were combined
        kept = [axis for axis in kept if axis != time_axis(Layout(image.data.shape, axes))]
    labels = found.labels.astype(np.promote_types(np.min_scalar_type(found.labels.max()), "u2"))
    own = image.take_axes(kept, labels)
    return ImageFile(labels, own.letters, own.scale, own.translate, own.units, stage=own.stage)


def describe_count(found: FoundObjects, kind: str) -> str:
    """Say how many there are, as in "42 ± 1.3 cells"."""
    if np.ndim(found.count):
        span = f"{found.count.min()} to {found.count.max()} {kind} a frame"
        return f"{span}, ± {np.sqrt(np.mean(found.count_error**2)):.1f}"
    return f"{found.count} ± {found.count_error:.1f} {kind}"


def describe_motion(table: Table) -> str:
    """Say how far the outlines moved, if they did."""
    if "shift_y" not in table or not len(table["label"]):
        return ""
    farthest = np.hypot(table["shift_y"], table["shift_x"]).max()
    return f"The outlines followed the specimen's motion, by up to {farthest:.0f} pixels."


def frames_in(text: str) -> list[int]:
    """Read frames that are typed as in "0-9, 40-49". Both ends count."""
    spans = [
        re.fullmatch(r"\s*(\d{1,7})\s*(?:-\s*(\d{1,7})\s*)?", part) for part in text.split(",")
    ]
    ends = [(int(span[1]), int(span[2] or span[1])) for span in spans if span]
    if len(ends) < len(spans) or any(first > last for first, last in ends):
        raise ValueError(f"The baseline must be frames from 0, as in 0-9, not {text!r}.")
    return [frame for first, last in ends for frame in range(first, last + 1)]


def channel_number(image: ImageFile, channel: str) -> int:
    """Find a channel by its number, from 0, or else by its name."""
    if channel.isdecimal():
        return int(channel)
    if image.channel_names.count(channel) != 1:
        names = f", or one of {', '.join(image.channel_names)}" if image.channel_names else ""
        raise ValueError(f"No one channel is named {channel!r}. Give its number from 0{names}.")
    return image.channel_names.index(channel)


def _prepared(
    request: Request, image: ImageFile, options: Mapping[str, Any]
) -> tuple[ImageFile, dict[str, Any]]:
    """Return the image as it is taken, and the options with what it states."""
    if content_of(image.record):
        raise ValueError(refusal_to_measure("It", image.record))
    recipe, image = request.recipe_for(image), request.described(image)
    time, interval = time_axis(Layout(image.data.shape, str(recipe.axes))), options.get("interval")
    if interval is None and time is not None and unit_name(image.units[time], "T"):
        interval = convert(image.scale[time], image.units[time], SECOND)
    return image, {**recipe.options(), **options, "interval": interval}


def _in_units(table: Table, image: ImageFile, axes: str) -> Table:
    count, names = len(table["label"]), image.channel_names
    voxel, unit = _voxel(image, axes)
    columns = {}
    for name, column in table.items():
        columns[name] = column
        if name == "size":
            columns |= {"size": table["pixels"] * voxel, "size_unit": np.full(count, unit)}
        if name == "size_error":
            columns[name] = column / table["size"] * columns["size"]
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
