"""What the file behind a layer states. napari's own reader keeps only its pixels and its path."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer

from ..formats.image import ImageFile
from ..formats.reading import find_images, list_images, opened
from ..support.arrays import AnyArray, Ints, Shape
from ..support.boxes import as_boxes, boxes_at
from .grids import full_resolution

# In a layer's metadata, where copies and results inherit it. It holds plain values, and no pixels.
BEHIND = "gmm_restore_file"
# What a file states of each channel, or of all.
STATED = ("channel_names", "optics", "colours", "white_is_zero")
# For an axis: its letter, its step and the step's unit.
Axis = tuple[str, float, str | None]
_UNKNOWN: Axis = ("Q", 1.0, None)


def origin_of(file: ImageFile) -> dict[str, Any]:
    """Return the entries of `BEHIND` that no layer has a place for."""
    return {
        "path": file.path and str(file.path.absolute()),
        "record": dict(file.record),
        "stage": dict(file.stage),
        "upside_down_in_fiji": file.upside_down_in_fiji,
    }


def unrecorded_entry(file: ImageFile, order: Sequence[int]) -> dict[str, Any]:
    """Return what `unrecorded_in` needs, for a layer that has the file's axes in this order."""
    if not len(file.unrecorded):
        return {}
    shape, boxes = [file.data.shape[axis] for axis in order], file.unrecorded[:, order]
    return {"unrecorded": {"shape": shape, "boxes": boxes.tolist()}}


def metadata_at(metadata: dict[str, Any], axis: int, number: int) -> dict[str, Any]:
    """Return a layer's metadata for the layer of one index along an axis."""
    if (whole := metadata[BEHIND].get("unrecorded")) is None:
        return metadata
    boxes = boxes_at(as_boxes(whole["boxes"], len(whole["shape"])), {axis: number})
    own = {"shape": np.delete(whole["shape"], axis).tolist(), "boxes": boxes.tolist()}
    return metadata | {BEHIND: metadata[BEHIND] | {"unrecorded": own}}


def unrecorded_in(layer: Layer) -> Ints:
    """Return the boxes of a layer's data in which its file holds no measurement."""
    shape, known = tuple(full_resolution(layer).shape), behind(layer).get("unrecorded")
    if known is None:
        return as_boxes([], len(shape))
    stored, boxes = tuple(known["shape"]), as_boxes(known["boxes"], len(known["shape"]))
    if stored == shape:
        return boxes
    # The layer was stacked or cut since. What all planes had in common still holds.
    plane = -2 - getattr(layer, "rgb", False)
    is_common = (np.diff(boxes[:, :plane])[..., 0] == stored[:plane]).all(axis=1)
    common = boxes[is_common, plane:].tolist() if stored[plane:] == shape[plane:] else []
    return as_boxes([[*((0, n) for n in shape[:plane]), *box] for box in common], len(shape))


def behind(layer: Layer) -> Mapping[str, Any]:
    """Return the description of a layer's file, which is read once; empty if there is none."""
    if BEHIND not in layer.metadata and layer.source.path:
        layer.metadata[BEHIND] = _described(layer)
    return dict(layer.metadata.get(BEHIND, {}))


def stated(layer: Layer, name: str) -> Any:
    """Return one of `STATED`, or None."""
    return layer.metadata.get(name) or behind(layer).get(name)


def stored_record(layer: Layer) -> dict[str, Any]:
    """Return how this package made the layer's file, if it did, with a whole path to its input."""
    known = behind(layer)
    record = dict(known.get("record", {}))
    if isinstance(record.get("source"), str) and known.get("path"):
        record["source"] = str((Path(known["path"]).parent / record["source"]).resolve())
    return record


def file_axes(layer: Layer) -> list[Axis]:
    """Return what the file states of each axis of the layer's data.

    The layer may lack some of the file's axes, as one channel does, or be a stack of such files.
    """
    shape, known = tuple(full_resolution(layer).shape), behind(layer)
    stored, axes = tuple(known.get("shape", ())), known.get("axes", ())
    if shape == stored:
        return list(axes)
    for skipped in (0, 1):
        if ways := _fits(shape[skipped:], stored, axes):
            agreed = (
                each[0] if len(set(each)) == 1 else _UNKNOWN for each in zip(*ways, strict=True)
            )
            return [*[_UNKNOWN] * skipped, *agreed]
    return [_UNKNOWN] * len(shape)


def _fits(shape: Shape, stored: Shape, axes: Sequence[Axis]) -> list[list[Axis]]:
    """List the ways to get ``shape`` by leaving out other axes than Y and X."""
    lengths, ways = [n for n in shape if n > 1], []
    for kept in itertools.combinations(range(len(stored)), len(lengths)):
        if [stored[a] for a in kept] == lengths and {*"YX"} <= {axes[a][0] for a in kept}:
            each = iter(kept)
            ways.append([axes[next(each)] if n > 1 else _UNKNOWN for n in shape])
    return ways


def stacked_files(data: AnyArray) -> list[str]:
    """Return the files that napari's reader stacked, which only its Dask graph remembers."""
    tasks = dict(getattr(data, "dask", {})).items()
    reads = [task for key, task in tasks if str(key).startswith("imread-")]
    return [str(Path(task.args[0]).absolute()) for task in reads if getattr(task, "args", None)]


def _described(layer: Layer) -> dict[str, Any]:
    own_reader = layer.source.reader_plugin == "napari"
    try:
        names = stacked_files(full_resolution(layer)) or [layer.source.path]
        paths = find_images(list(map(Path, names)))
        chosen = dict.fromkeys(paths[at] for at in (0, len(paths) // 2, -1))
        files = [list_images(path) for path in chosen]
        firsts = [opened(each[0]) for each in files] if own_reader else []
    except (OSError, ValueError, MemoryError):  # another plugin's format, or a remote file
        return {}
    origin = origin_of(files[0][0])
    # napari reads a file's first image, as stored. Of another reader's choices nothing is known.
    images = firsts or [one for each in files for one in each]
    forms = [_form(image, ordered=own_reader) for image in images]
    blank = [unrecorded_entry(image, range(image.data.ndim)) for image in firsts]
    if blank and all(each == blank[0] for each in blank):
        origin |= blank[0]
    return origin | (forms[0] if all(form == forms[0] for form in forms) else {})


def _form(file: ImageFile, *, ordered: bool) -> dict[str, Any]:
    axes = zip(file.letters, file.scale, file.units, strict=True)
    known = [axis if ordered or axis[0] in "YX" else _UNKNOWN for axis in axes]
    of_channels = {name: getattr(file, name) for name in STATED}
    return {"shape": tuple(file.data.shape), "axes": known, **of_channels}
