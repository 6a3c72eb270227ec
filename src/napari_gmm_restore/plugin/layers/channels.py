"""Finding the layers that napari split one image's channels into."""

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from .grids import full_resolution, same_grid
from .state import is_output, state_of


def channel_layers(viewer: ViewerModel, image: Image) -> list[Image]:
    """Return the image and its fellow channels.

    napari keeps no record of a split. Channels lie on one grid, come from one array or file, and
    are shown as an overlay: frames or copies of an image share only the first two.
    """
    if image.rgb or is_output(image):
        return [image]
    group = [
        layer
        for layer in viewer.layers
        if layer is image
        or (
            isinstance(layer, Image)
            and not (layer.rgb or is_output(layer))
            and _related(image, layer)
            and same_grid(image, layer)
        )
    ]
    blended = any(layer.blending in ("additive", "minimum") for layer in group)
    coloured = len({layer.colormap.name for layer in group}) > 1
    if image not in group or not (blended or coloured):
        return [image]
    arrays = [full_resolution(layer) for layer in group]
    if all(state_of(layer).channel is not None for layer in group):
        group.sort(key=lambda layer: state_of(layer).channel or 0)
    elif all(
        isinstance(one, np.ndarray) and one.base is arrays[0].base is not None for one in arrays
    ):
        # The array's order, which lists of wavelengths follow, outlasts dragging the layers about.
        group.sort(key=lambda layer: full_resolution(layer).ctypes.data)
    return group


def _related(first: Image, second: Image) -> bool:
    one, other = full_resolution(first), full_resolution(second)
    if one is other:
        return False
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        if one.base is not None and one.base is other.base:
            return one.strides == other.strides and one.ctypes.data != other.ctypes.data
        if one.base is not None and other.base is not None and one.base.size > one.size:
            return False  # split from two arrays, such as a file opened twice
    elif _cut_from(one) and _cut_from(other):
        return _cut_from(one) == _cut_from(other)
    return any(_provenance(first)) and _provenance(first) == _provenance(second)


def _cut_from(data: Any) -> set[str]:
    """Return the name of the Dask array that ``data`` is a slice of."""
    sliced = hasattr(data, "dask") and data.name.startswith("getitem")
    return set(data.dask.dependencies[data.name]) if sliced else set()


def _provenance(layer: Image) -> tuple[Any, ...]:
    return state_of(layer).origin, layer.source.path, layer.source.sample
