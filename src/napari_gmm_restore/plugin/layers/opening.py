"""Files as layers, with the axes and sizes that napari's reader drops; saved results as sets."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from ...api.recipe import Recipe
from ...formats.image import ImageFile
from ...formats.reading import find_images, is_image, list_images, load_image
from ...runs.rendering import COLOURS, channel_colours
from ...runs.run import Run
from ...runs.sequences import as_counted
from ...runs.settings import Request
from ...runs.store import load, record_with_source, split_name, stored_content
from ...support.arrays import AnyArray, placeholder
from ...support.progress import Progress, silent
from ...support.storage import AnyPath
from .showing import data_of, show_saved
from .state import KEY, LayerState, Origin, state_of

LayerData: TypeAlias = tuple[Any, dict[str, Any], str]
# napari shows the last two axes, or three with RGB. Time follows the unnamed axes, since frames
# are shared along the last axis of planes.
_VIEWER_ORDER = "QTCZYXS"
_PER_AXIS = ("axis_labels", "scale", "translate", "units")
_MOST_LOADED = 4
_SHOWN_LETTERS = 6  # of a long name's start, in the list of layers


class Opened(NamedTuple):
    """An image that was read. A saved result has its ``run``, and perhaps the image ``before``."""

    name: str
    file: ImageFile
    origin: Origin
    run: Run | None = None
    before: "Opened | None" = None


def open_layers(
    viewer: ViewerModel, path: AnyPath | Sequence[AnyPath], *, stack: bool = False, **options: Any
) -> list[Image]:
    """Open files as layers, with their axes, sizes and channel names.

    A saved result brings its variance, clusters and mask, and its input if that is still there.

    Parameters
    ----------
    viewer : napari.Viewer or ViewerModel
        Where to add the layers.
    path : path or list of paths
        Image files, OME-Zarr images or folders. A folder of like images becomes one stack.
    stack : bool
        Join a list of like images along a new first axis.
    **options
        Arguments of ``viewer.add_image``. ``channel_axis`` counts in the layer's order of axes,
        which is T, C, Z, Y, X.

    Returns
    -------
    layers : list of napari.layers.Image
        One for each image in each file, or for each of its channels with ``channel_axis``.

    Examples
    --------
    >>> import numpy as np, tifffile
    >>> from napari.components import ViewerModel
    >>> how = {"imagej": True, "resolution": (4, 4), "metadata": {"unit": "um"}}
    >>> tifffile.imwrite("cells.tif", np.zeros((8, 8), np.uint16), **how)
    >>> open_layers(ViewerModel(), "cells.tif")[0].scale.tolist()
    [0.25, 0.25]
    """
    paths = _as_list(path)
    read = read_images(paths) if stack else [one for each in paths for one in read_with_set(each)]
    return [layer for one in read for layer in add_opened(viewer, one, **options)]


def add_opened(viewer: ViewerModel, opened: Opened, **options: Any) -> list[Image]:
    """Add an image's layers, with the others of a saved result, and return its own."""
    axis, letters = options.get("channel_axis"), opened.file.letters
    axis = None if axis is None else axis % len(letters)
    is_set = opened.run and (axis is None or letters[axis] == "C")
    before: list[Image] = []
    if is_set and opened.before:
        before = [one for one in viewer.layers if state_of(one).origin == opened.before.origin]
        if len(before) != (1 if axis is None else opened.file.length("C")):
            alike = {name: value for name, value in options.items() if name != "name"}
            before = add_opened(viewer, opened.before, **alike)
    data, arguments, _ = _as_layer(opened)
    arguments.update(options)
    added = viewer.add_image(data, **arguments)
    layers = added if isinstance(added, list) else [added]
    if is_set and opened.run:
        show_saved(viewer, layers, opened.run, axis, before, keep=options)
    return layers


def composite_axis(file: ImageFile) -> int | None:
    """Return the axis whose channels Open shows as a composite. Many channels keep their slider."""
    is_few = 1 < file.length("C") <= len(COLOURS) and "S" not in file.letters
    return file.letters.index("C") if is_few and not file.white_is_zero else None


def get_reader(path: str | list[str]) -> Callable[..., list[LayerData]] | None:
    """Offer napari to read an image, a folder that holds images, or a list as a stack."""

    def readable(one: Path) -> bool:
        return is_image(one) or (one.is_dir() and any(map(is_image, one.iterdir())))

    def read(path: str | list[str]) -> list[LayerData]:
        return list(map(_as_layer, read_images(path)))

    return read if path and all(map(readable, _as_list(path))) else None


def read_images(path: AnyPath | Sequence[AnyPath], progress: Progress = silent) -> list[Opened]:
    """Return each image of a file; a list, or a folder of like images, as one stack."""
    as_stack = not isinstance(path, str | os.PathLike)
    given = [one.absolute() for one in _as_list(path)]
    paths = [file for one in given for file in sorted(find_images([one]), key=as_counted)]
    named: list[tuple[str, ImageFile]] = []
    for done, file in enumerate(paths):
        images = list_images(file, whole_set=len(paths) == 1)
        stem, lazy = split_name(file.resolve())[0], len(paths) > 1 or len(images) > _MOST_LOADED
        for image in images:
            progress(done / len(paths))
            name = stem if image.number is None else f"{stem} {image.name or image.number}"
            named.append((name, load_image(image, lazy=lazy)))
    if len(paths) > 1:
        files = [file for _, file in named]
        odd = next((file for file in files if _form(file) != _form(files[0])), None)
        if odd is None:
            stack = ImageFile.stacked(files, da.stack([da.asarray(f.data) for f in files]), "Q")
            named = [(split_name(given[0].resolve())[0], replace(stack, display={}))]
        elif as_stack:
            raise ValueError(
                f"{odd.path} differs from {paths[0]} in shape, type, axes or pixel size, so they "
                "cannot be one stack. Open them one by one."
            )
    return [
        Opened(name, file, Origin(tuple(str(one.resolve()) for one in given), as_stack, index))
        for index, (name, file) in enumerate((n, _in_viewer_order(file)) for n, file in named)
    ]


def read_with_set(path: Path, progress: Progress = silent) -> list[Opened]:
    """Like `read_images`, but read a saved result with all that belongs to it."""
    if stored_content(path) == "image":
        try:
            run = load(path.absolute())
        except ValueError as error:
            warnings.warn(str(error), stacklevel=2)
        else:
            run = run.transposed(_viewer_order(run.image))
            before = _input_of(run, run.image.record["recipe"].get("axes"), progress)
            origin = Origin((str(path.resolve()),), False, 0)
            return [Opened(split_name(path.resolve())[0], run.image, origin, run, before)]
    return read_images(path, progress)


def _input_of(run: Run, axes: str | None, progress: Progress) -> Opened | None:
    """Read a result's input, and lay it under the result; None if it is gone or another image."""
    source, result = run.facts.get("source"), run.image
    try:
        found = read_images(source, progress)[run.facts.get("image") or 0] if source else None
    except (OSError, ValueError, IndexError):
        found = None
    if found is None:
        return None
    file = found.file
    if file.guessed:
        file = _in_viewer_order(Request(Recipe(axes=axes)).described(file))
    zoom = [run.facts.get("zoom") or 1 if letter in "YX" else 1 for letter in result.letters]
    if tuple(np.floor_divide(result.data.shape, zoom)) != tuple(file.data.shape):
        return None
    where = {name: getattr(result, name) for name in ("letters", "translate", "units")}
    return found._replace(file=replace(file, scale=tuple(np.multiply(result.scale, zoom)), **where))


def _viewer_order(file: ImageFile) -> list[int]:
    return sorted(range(len(file.letters)), key=lambda a: _VIEWER_ORDER.index(file.letters[a]))


def _in_viewer_order(file: ImageFile) -> ImageFile:
    return file.transposed(_viewer_order(file))


def _as_list(path: AnyPath | Sequence[AnyPath]) -> list[Path]:
    return [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))


def _form(image: ImageFile) -> tuple[Any, ...]:
    return image.data.shape, image.data.dtype.name, image.letters, image.scale, image.units


def _limits(data: AnyArray) -> tuple[int, int] | None:
    """Of bytes, napari would show 0 to 255, and photon counts as black."""
    is_bytes = isinstance(data, np.ndarray) and data.dtype == np.uint8
    return (int(data.min()), int(data.max())) if is_bytes and np.ptp(data) else None


def _metadata(file: ImageFile, origin: Origin, channel: int | None = None) -> dict[str, Any]:
    bare = replace(file, data=placeholder(file.data), levels=(), record=record_with_source(file))
    return {KEY: LayerState(bare, origin=origin, channel=channel)}


def _as_layer(opened: Opened) -> LayerData:
    file = opened.file
    grid = range(len(file.letters.removesuffix("S")))
    labels = (file.letters[a].lower().strip("q") or file.meanings[a] or f"axis {a}" for a in grid)
    arguments = _Arguments(
        name=opened.name,
        rgb="S" in file.letters,
        multiscale=bool(file.levels),
        axis_labels=list(labels),
        scale=[file.scale[axis] for axis in grid],
        translate=[file.translate[axis] for axis in grid],
        units=[file.units[axis] or "pixel" for axis in grid],
        contrast_limits=_limits(file.data),
        metadata=_metadata(file, opened.origin),
    )
    arguments.opened = opened
    if file.white_is_zero:
        arguments["colormap"] = "gray_r"
    return data_of(file), arguments, "image"


class _Arguments(dict[str, Any]):
    """Layer arguments that become those of each channel when ``channel_axis`` joins them.

    napari tells a reader nothing of ``channel_axis``, and then refuses a scale for that axis.
    """

    opened: Opened

    def update(self, given: Any) -> None:  # type: ignore[override]
        (name, file, origin, *_), axis = self.opened, given.get("channel_axis")
        if axis is not None:
            if not -file.data.ndim <= axis < file.data.ndim:
                raise ValueError(f"channel_axis={axis} is no axis of '{name}'.")
            axis %= file.data.ndim
            channels = [file.at(axis, number) for number in range(file.data.shape[axis])]
            self["rgb"] = "S" in channels[0].letters
            for key in _PER_AXIS:
                self[key] = [value for at, value in enumerate(self[key]) if at != axis]
            self["metadata"] = [_metadata(one, origin, n) for n, one in enumerate(channels)]
            self["contrast_limits"] = [_limits(one.data) for one in channels]
            if file.letters[axis] == "C":
                self["name"] = [f"{title} {name}" for title in _titles(file)]
                if len(channels) <= len(COLOURS) and not file.white_is_zero:
                    self["colormap"] = _colormaps(file.colours, len(channels))
        super().update(given)


def _titles(file: ImageFile) -> list[str]:
    """Name the channels so that they differ at the start: napari cuts a long name's middle out."""
    count = file.length("C")
    names = file.channel_names if len(file.channel_names) == count else ("",) * count
    if all(names) and len({name[:_SHOWN_LETTERS] for name in names}) == count:
        return list(names)
    return [f"C{number} {name}".strip() for number, name in enumerate(names)]


def _colormaps(codes: Sequence[str], count: int) -> list[str]:
    return [COLOURS.get(code, f"#{code.lower()}") for code in channel_colours(codes, count)]
