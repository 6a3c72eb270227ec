"""Making masks, and finding the defects that belong in them."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from ..api.checks import check_mask
from ..formats.image import ImageFile
from ..formats.mask_files import read_mask
from ..measurement.noise import defects
from ..support.arrays import AnyArray, Flags, Ints
from ..support.axes import Layout
from ..support.progress import Progress
from .channels import channel_layers
from .files import as_image_file
from .grids import blank_labels, grid_shape, placement
from .tags import BACKGROUND_OF

DEFECTS: dict[str, Callable[..., Flags]] = {
    "saturated": defects.saturated_pixels,
    "dead": defects.dead_pixels,
    "hot": defects.hot_pixels,
}
_OWNER = "gmm_restore_mask_of"


def mask_name(image: Image) -> str:
    """Return the name that marks a Labels layer as this image's mask."""
    return f"{image.name} mask"


def is_mask_of(mask: Layer, image: Image) -> bool:
    """Tell whether a mask was made for this image, or is named after it."""
    return bool(mask.name == mask_name(image) or mask.metadata.get(_OWNER) == str(image.unique_id))


def belongs_to(viewer: ViewerModel, mask: Layer, image: Image) -> bool:
    """Tell whether a mask is that of the image or of a fellow channel."""
    return any(is_mask_of(mask, channel) for channel in channel_layers(viewer, image))


def read_mask_for(image: Image, axes: str, path: Path) -> AnyArray:
    """Return a mask image or ImageJ selection, lined up with a layer's data."""
    return read_mask(path, as_image_file(image, axes))


def read_labels(path: Path, image: ImageFile, ndim: int) -> AnyArray:
    """Return a mask file as data for a Labels layer: one plane if it is the same in all."""
    mask = check_mask(read_mask(path, image), Layout(tuple(image.data.shape), image.axes))
    values = np.asarray(mask)
    values = values if values.dtype.kind in "iu" else (values != 0).astype(np.uint8)
    values = values.max(axis=-1) if values.ndim > ndim else values
    shape = tuple(image.data.shape[:ndim])
    if values.size == math.prod(values.shape[-2:]):
        values, shape = values.reshape(values.shape[-2:]), shape[-2:]
    return np.broadcast_to(values, shape).copy()


def add_mask(
    viewer: ViewerModel, image: Image, *, one_plane: bool = False, data: AnyArray | None = None
) -> Labels:
    """Add a mask on the image's grid, or on its last two axes, with the brush ready."""
    return _add_paint(viewer, image, one_plane, data, mask_name(image), _OWNER, 7)


def add_background(viewer: ViewerModel, image: Image, *, one_plane: bool = False) -> Labels:
    """Likewise add a layer on which to paint where the image holds no specimen."""
    name = f"{image.name} background"
    layer = _add_paint(viewer, image, one_plane, None, name, BACKGROUND_OF, 40)
    layer.selected_label = 2  # a colour unlike the mask's
    return layer


def background_of(viewer: ViewerModel, image: Image) -> Labels | None:
    """Return the latest background of an image, or of a fellow channel."""
    ids = [str(channel.unique_id) for channel in channel_layers(viewer, image)]
    own = (one for one in reversed(viewer.layers) if one.metadata.get(BACKGROUND_OF) in ids)
    return next((one for one in own if isinstance(one, Labels)), None)


def _add_paint(
    viewer: ViewerModel,
    image: Image,
    one_plane: bool,
    data: AnyArray | None,
    name: str,
    owner_key: str,
    brush_size: int,
) -> Labels:
    shape, where = grid_shape(image), placement(image)
    if one_plane and image.ndim > 2:
        shape = shape[-2:]
        where = {key: where[key][-2:] for key in ("scale", "translate", "units", "axis_labels")} | {
            "rotate": np.array(where["rotate"])[-2:, -2:],
            "shear": where["shear"][-1:],
            "affine": where["affine"][-3:, -3:],
        }
    mask = Labels(
        blank_labels(shape) if data is None else data,
        name=name,
        opacity=0.5,
        metadata={owner_key: str(image.unique_id)},
        **where,
    )
    viewer.layers.append(mask)
    mask.brush_size = brush_size
    mask.mode = "paint"
    return mask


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


def find_defects(
    data: AnyArray, axes: str, kind: str, mask_ndim: int, progress: Progress
) -> Sequence[Ints]:
    """Return the indices of defective pixels along the last ``mask_ndim`` of ``axes``.

    ``data`` may have a further RGB axis; a pixel is defective if one of its colours is.
    """
    plane_axes = sorted((axes.index("Y"), axes.index("X")))
    others = [1 if axis in plane_axes else length for axis, length in enumerate(data.shape)]
    found = []
    for done, index in enumerate(np.ndindex(*others)):
        progress(done / math.prod(others))
        plane = data[tuple(slice(None) if a in plane_axes else i for a, i in enumerate(index))]
        pixels = np.argwhere(DEFECTS[kind](np.asarray(plane)))
        points = np.tile(index, (len(pixels), 1))
        points[:, plane_axes] = pixels
        found.append(points[:, len(axes) - mask_ndim : len(axes)])
    return tuple(np.unique(np.concatenate(found), axis=0).T)
