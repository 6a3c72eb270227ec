"""Outlining the regions of a result that are in doubt, and the outliers that it replaced."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Points, Shapes

from ..formats.records import verdict_in
from ..support.arrays import Floats
from .grids import grid_shape, placement
from .showing import insert_unselected
from .tags import DOUBT, REPLACED, TAG, make_tag, outputs_of

_MOST_OUTLINES = 2000  # they are added on the window's thread
_COLOUR = "#e69f00"


def toggle_doubt(viewer: ViewerModel, source: Image, restored: Image) -> None:
    """Outline each region and go to a plane of the largest, or take the outlines away."""
    if _taken_away(viewer, source, DOUBT):
        return
    axes = [restored.metadata["recipe"]["axes"].index(letter) for letter in "YX"]
    each = (_outlines(box[: restored.ndim], axes) for box in verdict_in(restored.metadata).boxes)
    outlines = list(itertools.islice(itertools.chain.from_iterable(each), _MOST_OUTLINES))
    name = f"{source.name} {DOUBT}"
    layer = Shapes(
        outlines,
        name=name,
        edge_color=_COLOUR,
        face_color="transparent",
        edge_width=max(max(grid_shape(restored)[axis] for axis in axes) / 200, 0.5),
        opacity=1,
        metadata={TAG: make_tag(source, DOUBT, name, "", "")},
        **placement(restored),
    )
    insert_unselected(viewer, len(viewer.layers), layer)
    middle = layer.data_to_world(outlines[0].mean(axis=0))
    viewer.dims.set_point(range(viewer.dims.ndim - layer.ndim, viewer.dims.ndim), middle)


def toggle_replaced(viewer: ViewerModel, source: Image, restored: Image) -> None:
    """Draw a ring around each replaced pixel, or take the rings away."""
    if _taken_away(viewer, source, REPLACED):
        return
    name = f"{source.name} {REPLACED}"
    layer = Points(
        np.array(verdict_in(restored.metadata).replaced_at)[:, : restored.ndim],
        name=name,
        size=5,
        border_color=_COLOUR,
        border_width=0.15,
        face_color="transparent",
        metadata={TAG: make_tag(source, REPLACED, name, "", "")},
        **placement(restored),
    )
    insert_unselected(viewer, len(viewer.layers), layer)


def _taken_away(viewer: ViewerModel, source: Image, role: str) -> bool:
    """Remove an image's layers in a role, and tell whether there were any."""
    shown = outputs_of(viewer, source, role)
    for layer in shown:
        viewer.layers.remove(layer)
    return bool(shown)


def _outlines(box: Sequence[Sequence[int]], plane_axes: Sequence[int]) -> Iterator[Floats]:
    """Yield the corners of a rectangle for each plane of a box."""
    rows, columns = (np.array(box[axis]) - 0.5 for axis in plane_axes)
    spans = [[0] if axis in plane_axes else range(*span) for axis, span in enumerate(box)]
    for place in itertools.product(*spans):
        corners = np.tile(np.array(place, float), (4, 1))
        corners[:, plane_axes] = np.transpose([rows[[0, 0, 1, 1]], columns[[0, 1, 1, 0]]])
        yield corners
