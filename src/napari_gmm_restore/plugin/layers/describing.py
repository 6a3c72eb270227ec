"""A layer as an `ImageFile`: by its own names and units, or else by the file behind it.

napari's own reader keeps only a file's pixels and its path, so the rest is read from there.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from ...formats.image import PER_CHANNEL, ImageFile
from ...formats.reading import find_images, list_images, opened
from ...formats.records import content_of
from ...formats.units import unit_name
from ...runs.store import record_with_source, split_name
from ...support.arrays import AnyArray, Shape, placeholder
from .grids import full_resolution, world_matrix
from .state import amend, is_output, state_of

_NAMES = {"T": ("t", "time", "frame"), "C": ("c", "ch", "channel"), "Z": ("z", "depth")}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}
_LETTERS |= {"y": "Y", "x": "X"}
# For an axis: its letter, its step, the step's unit, and what an unnamed axis stands for.
_Axis = tuple[str, float, str | None, str]
_UNKNOWN: _Axis = ("Q", 1.0, None, "")


def describe(layer: Layer) -> ImageFile:
    """Return a layer's pixels, unread, with all that is known of them."""
    data, matrix = full_resolution(layer), world_matrix(layer)
    stored = _fitted(stored_file(layer), tuple(data.shape))
    is_result = is_output(layer) and stored is stored_file(layer)  # its run has settled its axes
    letters = stored.letters if is_result else _letters(layer, stored.letters)
    steps = np.linalg.norm(matrix[:-1, :-1], axis=0)
    units = [unit_name(unit, letter) for unit, letter in zip(layer.units, letters, strict=False)]
    theirs = [
        own if own[0] == a else _UNKNOWN for own, a in zip(_axes(stored), letters, strict=True)
    ]
    axes = [
        (letter, float(f"{step:.12g}"), unit, their[3])
        for letter, step, unit, their in zip(letters, steps, units, theirs, strict=False)
    ]
    # A scale that the user has given the layer is a correction of the file's.
    given = state_of(layer).scale if len(state_of(layer).scale) == layer.ndim else 1
    is_equal = np.allclose(steps, [their[1] for their in theirs[: layer.ndim]], 1e-9, 0)
    is_bare = not any(units) and np.allclose(steps, given) and set(stored.letters) != {"Q"}
    if is_bare or is_equal:
        pairs = zip(axes, theirs, strict=False)
        axes = [(own[0], their[1], own[2] or their[2], own[3]) for own, their in pairs]
    corner = matrix[:-1, -1] * [axis[1] for axis in axes] / steps
    rgb = [(letter, *_UNKNOWN[1:]) for letter in letters[layer.ndim :]]
    image = _with_axes(stored, data, axes + rgb, translate=(*corner, *[0.0] * len(rgb)))
    # A layer may be one channel of its file.
    unfit: dict[str, Any] = {
        n: () for n in PER_CHANNEL if len(getattr(image, n)) != image.length("C")
    }
    return replace(image, **unfit)


def stored_file(layer: Layer) -> ImageFile:
    """Return the description that came with a layer, or that of its file, which is read once."""
    if (file := state_of(layer).file) is None:
        file = ImageFile(placeholder(data := full_resolution(layer)), "Q" * len(data.shape))
        if layer.source.path:
            amend(layer, file=(file := _file_behind(layer, file)))
    return file


def is_input(layer: Layer) -> bool:
    """Tell whether a layer belongs in the lists of images and masks."""
    content = content_of(stored_file(layer).record) if isinstance(layer, Image | Labels) else None
    if isinstance(layer, Image):
        return content in (None, "image") and state_of(layer).role in ("", "restored", "zoomed")
    return content in (None, "mask") and state_of(layer).role in ("", "mask", "objects")


def suggested_path(layer: Layer, ending: str, *, whole: bool) -> str:
    """Name a file beside the layer's: after that if it is about all of it, else the layer."""
    file, name = stored_file(layer), layer.name
    if whole and file.path and not (file.other_files or file.number):
        name = split_name(file.path)[0]
    folder = file.path.parent if file.path else Path()
    return str(folder / (re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", name) + ending))


def stacked_files(data: AnyArray) -> list[str]:
    """Return the files that napari's reader stacked, which only its Dask graph remembers."""
    tasks = dict(getattr(data, "dask", {})).items()
    reads = [task for key, task in tasks if str(key).startswith("imread-")]
    return [str(Path(task.args[0]).absolute()) for task in reads if getattr(task, "args", None)]


def _letters(layer: Layer, stored: str) -> str:
    """Return a letter for each axis of the data: Q where nothing is said of it."""
    letters = [_LETTERS.get(str(label).lower(), "Q") for label in layer.axis_labels]
    agree = all(own in ("Q", theirs) for own, theirs in zip(letters, stored, strict=False))
    if agree and {*"YX"} <= {*stored[: layer.ndim]}:
        letters = list(stored[: layer.ndim])
    if letters.count("Y") != 1 or letters.count("X") != 1:
        letters = ["Q" if letter in "YX" else letter for letter in letters[:-2]] + ["Y", "X"]
    for axis in reversed(range(layer.ndim)):
        if letters[axis] == "Q" and layer.units[axis].is_compatible_with("meter"):
            letters[axis] = "Z"
        if letters[axis] in letters[axis + 1 :]:
            letters[axis] = "Q"
    # napari shows three interleaved channels as RGB too.
    return "".join(letters) + "".join("C" if a == "C" else "S" for a in stored[layer.ndim :])


def _axes(file: ImageFile) -> list[_Axis]:
    return list(zip(file.letters, file.scale, file.units, file.meanings, strict=True))


def _with_axes(file: ImageFile, data: AnyArray, axes: Sequence[_Axis], **more: Any) -> ImageFile:
    letters, scale, units, meanings = zip(*axes, strict=True)
    per_axis: dict[str, Any] = {
        "scale": scale,
        "units": units,
        "meanings": meanings,
        "translate": (),
    }
    return replace(file, data=data, letters="".join(letters), **(per_axis | more))


def _fitted(file: ImageFile, shape: Shape) -> ImageFile:
    """Keep what is sure of a file that was since cut, as into channels, or stacked with others."""
    stored, known = tuple(file.data.shape), _axes(file)
    if shape == stored:
        return file
    axes = [_UNKNOWN] * len(shape)
    for skipped in (1, 0):
        if ways := _ways_to_cut(shape[skipped:], stored, known):
            agreed = (one[0] if len(set(one)) == 1 else _UNKNOWN for one in zip(*ways, strict=True))
            axes = [*[_UNKNOWN] * skipped, *agreed]
    # What was never recorded in any plane is still so.
    plane, boxes = -2 - file.letters.endswith("S"), file.unrecorded
    is_common = (np.diff(boxes[:, :plane])[..., 0] == stored[:plane]).all(axis=1)
    common = boxes[is_common, plane:].tolist() if stored[plane:] == shape[plane:] else []
    unrecorded = [[*((0, n) for n in shape[:plane]), *box] for box in common]
    data, order = np.broadcast_to(0, shape), file.stored_letters or file.letters
    return _with_axes(file, data, axes, unrecorded=unrecorded, stored_letters=order, display={})


def _ways_to_cut(shape: Shape, stored: Shape, axes: Sequence[_Axis]) -> list[list[_Axis]]:
    """List the ways to get ``shape`` by leaving out other axes than Y and X."""
    lengths, ways = [n for n in shape if n > 1], []
    for kept in itertools.combinations(range(len(stored)), len(lengths)):
        if [stored[a] for a in kept] == lengths and {*"YX"} <= {axes[a][0] for a in kept}:
            each = iter(kept)
            ways.append([axes[next(each)] if n > 1 else _UNKNOWN for n in shape])
    return ways


def _file_behind(layer: Layer, unknown: ImageFile) -> ImageFile:
    names = stacked_files(full_resolution(layer)) or [layer.source.path]
    paths, own_reader = [Path(n).absolute() for n in names], layer.source.reader_plugin == "napari"
    try:
        paths = find_images(paths)
        files = list(map(list_images, dict.fromkeys(paths[at] for at in (0, len(paths) // 2, -1))))
        # napari reads a file's first image, as stored. Another reader's choices are not known.
        images = [opened(each[0]) for each in files] if own_reader else [*itertools.chain(*files)]
    except (OSError, ValueError, MemoryError):  # another plugin's format, or a remote file
        return replace(unknown, path=paths[0] if paths[0].exists() else None)
    first = images[0]
    forms = [(x.data.shape, _axes(x), *(getattr(x, n) for n in PER_CHANNEL)) for x in images]
    if any(form != forms[0] for form in forms):
        first = replace(unknown, path=first.path, record=first.record)
    is_sure = own_reader and all(np.array_equal(x.unrecorded, first.unrecorded) for x in images)
    return _with_axes(
        first,
        placeholder(first.data),
        [axis if own_reader or axis[0] in "YX" else _UNKNOWN for axis in _axes(first)],
        levels=(),
        other_files=tuple(paths[1:]),
        record=record_with_source(first),
        unrecorded=first.unrecorded if is_sure else (),
    )
