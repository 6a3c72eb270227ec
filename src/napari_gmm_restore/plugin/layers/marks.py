"""Marks over an image: regions in doubt, replaced outliers, and the beads of a PSF."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Points, Shapes

from ...api.psf import Psf
from ...support.arrays import Floats
from .describing import describe
from .grids import grid_shape, placement
from .showing import insert_unselected
from .state import RunLayers, made_for

_MOST_OUTLINES = 2000  # they are added on the window's thread
# Blue and orange stay apart for the colour-blind, as do the two symbols.
_BLUE, _ORANGE = "#56b4e9", "#e69f00"
_BEAD_SIZE = 4  # in half-maximum widths, so that a mark stands clear of its bead


def mark_doubt(viewer: ViewerModel, source: Image, run: RunLayers) -> None:
    """Outline each region that is in doubt, and go to a plane of the largest."""
    axes, restored = [run.own.axes.index(letter) for letter in "YX"], run.restored
    each = (_outlines(box[: restored.ndim], axes) for box in run.own.summary.boxes)
    outlines = list(itertools.islice(itertools.chain.from_iterable(each), _MOST_OUTLINES))
    layer = Shapes(
        outlines,
        name=f"{source.name} in doubt",
        edge_color=_ORANGE,
        face_color="transparent",
        edge_width=max(max(grid_shape(restored)[axis] for axis in axes) / 200, 0.5),
        opacity=1,
        metadata=made_for(source, "in doubt"),
        **placement(restored),
    )
    insert_unselected(viewer, len(viewer.layers), layer)
    middle = layer.data_to_world(outlines[0].mean(axis=0))
    viewer.dims.set_point(range(viewer.dims.ndim - layer.ndim, viewer.dims.ndim), middle)


def _outlines(box: Sequence[Sequence[int]], plane_axes: Sequence[int]) -> Iterator[Floats]:
    """Yield the corners of a rectangle for each plane of a box."""
    rows, columns = (np.array(box[axis]) - 0.5 for axis in plane_axes)
    spans = [[0] if axis in plane_axes else range(*span) for axis, span in enumerate(box)]
    for place in itertools.product(*spans):
        corners = np.tile(np.array(place, float), (4, 1))
        corners[:, plane_axes] = np.transpose([rows[[0, 0, 1, 1]], columns[[0, 1, 1, 0]]])
        yield corners


def mark_replaced(viewer: ViewerModel, source: Image, run: RunLayers) -> None:
    """Draw a ring around each replaced pixel."""
    layer = Points(
        np.array(run.own.summary.replaced_at)[:, : run.restored.ndim],
        name=f"{source.name} replaced",
        size=5,
        border_color=_ORANGE,
        border_width=0.15,
        face_color="transparent",
        metadata=made_for(source, "replaced"),
        **placement(run.restored),
    )
    insert_unselected(viewer, len(viewer.layers), layer)


def mark_beads(viewer: ViewerModel, source: Image, psfs: Sequence[Psf]) -> Points:
    """Ring the beads that each channel's PSF was made of, and box those left out."""
    letters, shape = describe(source).letters, grid_shape(source)
    # A mark stands on every slice, so that it is seen wherever the slider is.
    *stacked, y, x = (axis for axis, letter in enumerate(letters) if letter != "C")
    slices = list(np.ndindex(*(shape[axis] for axis in stacked)))
    found = [(n, bead, at) for n, psf in enumerate(psfs) for bead in psf.beads for at in slices]
    places = np.zeros((len(found), len(letters)))
    for place, (channel, bead, at) in zip(places, found, strict=True):
        place[:] = channel
        place[[*stacked, y, x]] = [*at, *bead.position[-2:]]
    beads = [bead for _, bead, _ in found]
    layer = Points(
        places,
        name=f"{source.name} beads",
        features={"bead": [bead.left_out or "used" for bead in beads]},
        size=_BEAD_SIZE * float(np.median([bead.width for bead in beads])),
        symbol=["square" if bead.left_out else "disc" for bead in beads],
        border_color=[_ORANGE if bead.left_out else _BLUE for bead in beads],
        border_width=0.1,
        face_color="transparent",
        visible=source.visible,
        metadata=made_for(source, "beads"),
        **placement(source),
    )
    layer.editable = False
    insert_unselected(viewer, viewer.layers.index(source) + 1, layer)
    viewer.layers.link_layers([source, layer], ["visible"])
    return layer
