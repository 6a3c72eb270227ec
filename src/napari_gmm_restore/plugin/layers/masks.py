"""Making layers to paint on: masks, backgrounds and objects."""

import math
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from ...api.checks import check_mask
from ...formats.image import ImageFile
from ...support.arrays import AnyArray, Shape
from ...support.axes import Layout
from .channels import channel_layers
from .grids import blank_labels, grid_shape, placement
from .state import layers_for, made_for, state_of

FADED_OPACITY = 0.2  # of a mask that has been used, so that the fill can be seen through it
_BRUSH_SIZES = {"mask": 7, "background": 40, "objects": 10}


def is_mask_of(mask: Layer, image: Image) -> bool:
    """Tell whether a mask was made for this image, or is named after it."""
    state = state_of(mask)
    is_made = (state.role, state.source) == ("mask", str(image.unique_id))
    return is_made or (mask.name == f"{image.name} mask" and state.role in ("", "mask"))


def belongs_to(viewer: ViewerModel, mask: Layer, image: Image) -> bool:
    """Tell whether a mask is that of the image or of a fellow channel."""
    return any(is_mask_of(mask, channel) for channel in channel_layers(viewer, image))


def background_of(viewer: ViewerModel, image: Image) -> Labels | None:
    """Return the latest background of an image, or of a fellow channel."""
    channels = channel_layers(viewer, image)
    own = [layer for one in channels for layer in layers_for(viewer, one, "background")]
    return max(own, key=viewer.layers.index, default=None)


def as_paint(values: AnyArray, image: ImageFile, ndim: int) -> AnyArray:
    """Return marks that are lined up with an image as data for `add_paint`."""
    values = np.asarray(check_mask(values, Layout(tuple(image.data.shape), image.axes)))
    if values.dtype.kind == "f" and not np.array_equal(values, values.round()):
        raise ValueError("Labels must be whole numbers. Is this file an image?")
    values = values.astype({"b": np.uint8, "f": np.int32}.get(values.dtype.kind, values.dtype))
    values = values.max(axis=-1) if values.ndim > ndim else values
    if values.size == math.prod(values.shape[-2:]):
        return np.broadcast_to(
            values.reshape(values.shape[-2:]), image.data.shape[:ndim][-2:]
        ).copy()
    lengths = zip(image.axes, values.shape, image.data.shape, strict=False)
    return np.broadcast_to(values, [own if a == "C" else n for a, own, n in lengths]).copy()


def blank_paint(image: Image, axes: str, repeated: str, *, one_plane: bool = False) -> AnyArray:
    """Return zeros for `add_paint`, on which a stroke applies all along the ``repeated`` axes."""
    lengths = zip(axes, grid_shape(image), strict=False)
    shape = tuple(1 if letter in repeated else n for letter, n in lengths)
    return blank_labels(grid_shape(image)[-2:] if one_plane else shape)


def add_paint(
    viewer: ViewerModel, image: Image, data: AnyArray, role: str, like: Layer | None = None
) -> Labels:
    """Add a "mask", "background" or "objects" on the grid of an image, with the brush ready."""
    where = paint_placement(like or image, tuple(data.shape))
    name, metadata = f"{image.name} {role}", made_for(image, role)
    layer = Labels(data, name=name, opacity=0.5, metadata=metadata, **where)
    viewer.layers.append(layer)
    layer.brush_size, layer.mode = _BRUSH_SIZES[role], "paint"
    if role == "background":
        layer.selected_label = 2  # a colour unlike the mask's
    return layer


def paint_placement(image: Image, shape: Shape) -> dict[str, Any]:
    """Lay labels over an image's last axes. An axis of length 1 spans all of the image's."""
    where, rank = placement(image), len(shape)
    spans = np.array(grid_shape(image)[-rank:]) / shape
    scale = np.array(where["scale"][-rank:])
    above = np.zeros((image.ndim,) * 2)
    above[np.triu_indices(image.ndim, 1)] = where["shear"]
    return {
        "scale": scale * spans,
        "translate": where["translate"][-rank:] + scale * (spans - 1) / 2,
        "units": where["units"][-rank:],
        "axis_labels": where["axis_labels"][-rank:],
        "rotate": np.array(where["rotate"])[-rank:, -rank:],
        "shear": above[-rank:, -rank:][np.triu_indices(rank, 1)],
        "affine": where["affine"][-rank - 1 :, -rank - 1 :],
    }


def parse_labels(text: str) -> tuple[int, ...] | None:
    """Return the label values in a text such as ``1, 3``, or None (all of them) for no text."""
    try:
        values = tuple(int(word) for word in text.replace(",", " ").split())
    except ValueError:
        raise ValueError(
            f"Label values must be whole numbers such as '1, 3', not {text!r}. "
            "Leave them empty to fill every label."
        ) from None
    return values or None
