"""Files as layers, with the axes and pixel size that napari's own reader drops."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from ..batch.sequences import as_counted, with_first_axis
from ..batch.targets import split_name
from ..formats.image import ImageFile
from ..formats.reading import find_images, is_image, list_images, load_image
from ..support.arrays import AnyArray
from ..support.progress import Progress, silent
from ..support.storage import AnyPath
from .behind import BEHIND, STATED, metadata_at, origin_of, unrecorded_entry
from .files import levels_in_order
from .tags import CHANNEL, ORIGIN

LayerData: TypeAlias = tuple[Any, dict[str, Any], str]
# napari shows the last two axes, or three with RGB. Time follows the unnamed axes, since frames
# are shared along the last axis of planes.
_VIEWER_ORDER = "QTCZYXS"
_PER_AXIS = ("axis_labels", "scale", "translate", "units")
_MOST_LOADED = 4
# napari's names, in the order in which channels without a colour get them.
_COLOURS = {"00FF00": "green", "FF00FF": "magenta", "00FFFF": "cyan", "FFFF00": "yellow"}
_COLOURS |= {"FF0000": "red", "0000FF": "blue", "FFFFFF": "gray"}


def open_layers(
    viewer: ViewerModel, path: AnyPath | Sequence[AnyPath], *, stack: bool = False, **options: Any
) -> list[Image]:
    """Open files as layers, with their axes, sizes and channel names.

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
    read = read_layers(paths) if stack else [one for each in paths for one in read_layers(each)]
    return add_layers(viewer, read, **options)


def add_layers(viewer: ViewerModel, read: Sequence[LayerData], **options: Any) -> list[Image]:
    added: list[Image] = []
    for data, arguments, _ in read:
        arguments.update(options)
        layers = viewer.add_image(data, **arguments)
        added += layers if isinstance(layers, list) else [layers]
    return added


def get_reader(path: str | list[str]) -> Callable[..., list[LayerData]] | None:
    """Offer napari to read an image, a folder that holds images, or a list as a stack."""

    def readable(one: Path) -> bool:
        return is_image(one) or (one.is_dir() and any(map(is_image, one.iterdir())))

    return read_layers if path and all(map(readable, _as_list(path))) else None


def read_layers(path: AnyPath | Sequence[AnyPath], progress: Progress = silent) -> list[LayerData]:
    """Return each image of a file as a layer; a list, or a folder of like images, as one stack."""
    as_stack = not isinstance(path, str | os.PathLike)
    given = [one.absolute() for one in _as_list(path)]
    paths = [file for one in given for file in sorted(find_images([one]), key=as_counted)]
    named: list[tuple[str, ImageFile]] = []
    for done, file in enumerate(paths):
        images = list_images(file, whole_set=len(paths) == 1)
        stem = split_name(file.resolve())[0]
        for image in images:
            progress(done / len(paths))
            name = stem if image.number is None else f"{stem} {image.name or image.number}"
            named.append(
                (name, load_image(image, lazy=len(paths) > 1 or len(images) > _MOST_LOADED))
            )
    if len(paths) > 1:
        odd = next((one for _, one in named if _form(one) != _form(named[0][1])), None)
        if odd is None:
            named = [(split_name(given[0].resolve())[0], _stacked([one for _, one in named]))]
        elif as_stack:
            raise ValueError(
                f"{odd.path} differs from {paths[0]} in shape, type, axes or pixel size, so they "
                "cannot be one stack. Open them one by one."
            )
    origin = {"paths": list(map(str, given)), "stack": as_stack}
    return [_as_layer(*one, origin | {"index": index}) for index, one in enumerate(named)]


def viewer_order(letters: str) -> list[int]:
    """Return a file's axes in the order in which its layer has them."""
    return sorted(range(len(letters)), key=lambda axis: _VIEWER_ORDER.index(letters[axis]))


def as_composite(layer: LayerData) -> list[LayerData]:
    """Give each channel a layer in its file's colour. Many channels keep their slider."""
    data, arguments, kind = layer
    if "c" not in arguments["axis_labels"] or arguments["rgb"]:
        return [layer]
    axis, known = arguments["axis_labels"].index("c"), arguments["metadata"]
    count = (data[0] if isinstance(data, list) else data).shape[axis]
    if not 1 < count <= len(_COLOURS) or known.get("white_is_zero"):
        return [layer]
    each = {name: known.get(name, ()) for name in ("channel_names", "optics", "colours")}
    each = {name: values for name, values in each.items() if len(values) == count}
    layers = []
    for number, colormap in enumerate(_colormaps(each.get("colours", ()), count)):
        own = {key: value for key, value in arguments.items() if key != "contrast_limits"}
        own |= {key: [v for a, v in enumerate(own[key]) if a != axis] for key in _PER_AXIS}
        title = each.get("channel_names", [""] * count)[number] or f"channel {number}"
        own |= {"name": f"{own['name']} {title}", "colormap": colormap}
        own["blending"] = "additive" if number else "translucent_no_depth"
        stated = {name: (values[number],) for name, values in each.items()}
        own["metadata"] = metadata_at(known, axis, number) | stated
        own["metadata"][CHANNEL] = number
        values = channel_of(data, axis, number)
        layers.append((values, own | _limits(values), kind))
    return layers


def channel_of(data: AnyArray, axis: int, number: int) -> AnyArray:
    """Return one index of an array, or of each level of a pyramid."""
    if isinstance(data, list):
        return [channel_of(level, axis, number) for level in data]
    return data[(slice(None),) * axis + (number,)]


def _colormaps(codes: Sequence[str], count: int) -> list[str]:
    if not all(codes) or len(set(codes)) < 2:  # they would not tell the channels apart
        return list(_COLOURS.values())[:count]
    return [_COLOURS.get(code, f"#{code.lower()}") for code in codes]


def _limits(data: AnyArray) -> dict[str, Any]:
    """Of bytes, napari would show 0 to 255, and photon counts as black."""
    if isinstance(data, np.ndarray) and data.dtype == np.uint8 and np.ptp(data):
        return {"contrast_limits": (int(data.min()), int(data.max()))}
    return {}


def _as_list(path: AnyPath | Sequence[AnyPath]) -> list[Path]:
    return [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))


def _form(image: ImageFile) -> tuple[Any, ...]:
    return image.data.shape, image.data.dtype.name, image.letters, image.scale, image.units


def _stacked(images: Sequence[ImageFile]) -> ImageFile:
    import dask.array as da

    data = da.stack([da.asarray(one.data) for one in images])
    return with_first_axis(images[0], data, "Q", [one.unrecorded for one in images])


def _label(file: ImageFile, axis: int) -> str:
    letter = file.letters[axis]
    return letter.lower() if letter != "Q" else file.meanings[axis] or f"axis {axis}"


def _as_layer(name: str, file: ImageFile, origin: dict[str, Any]) -> LayerData:
    order = viewer_order(file.letters)
    grid = [axis for axis in order if file.axes[axis] != "S"]
    known = {name: getattr(file, name) for name in STATED}
    known[BEHIND] = origin_of(file) | unrecorded_entry(file, order)
    arguments = _ChannelAwareArguments(
        name=name,
        rgb="S" in file.axes,
        multiscale=bool(file.levels),
        axis_labels=[_label(file, axis) for axis in grid],
        scale=[file.scale[axis] for axis in grid],
        translate=[file.translate[axis] for axis in grid],
        units=[file.units[axis] or "pixel" for axis in grid],
        metadata={ORIGIN: origin} | {key: value for key, value in known.items() if value},
    )
    arguments.update(_limits(file.data))
    if file.white_is_zero:
        arguments["colormap"] = "gray_r"
    return levels_in_order(file, order), arguments, "image"


class _ChannelAwareArguments(dict[str, Any]):
    """Layer arguments that give up an axis when ``channel_axis`` joins them.

    napari tells a reader nothing of ``channel_axis``, and then refuses a scale for that axis.
    """

    def update(self, given: Any) -> None:  # type: ignore[override]
        if (axis := given.get("channel_axis")) is not None:
            count = len(self["scale"])
            if not -count - self["rgb"] <= axis < count + self["rgb"]:
                raise ValueError(f"channel_axis={axis} is no axis of '{self['name']}'.")
            axis %= count + self["rgb"]
            names = self["metadata"].get("channel_names")
            if axis == count:
                self["rgb"] = False
            else:
                if names and self["axis_labels"][axis] == "c":
                    self["name"] = [f"{self['name']} {name}" for name in names]
                for key in _PER_AXIS:
                    del self[key][axis]
            if blank := self["metadata"][BEHIND].get("unrecorded"):
                channels = range(blank["shape"][axis])
                self["metadata"] = [metadata_at(self["metadata"], axis, n) for n in channels]
        super().update(given)
