"""Where a layer's pixels lie in the world."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer

from ...support.arrays import AnyArray, Floats, Ints, Region, Shape
from ..napari_versions import camera_of, canvas_size, world_units

_PLACEMENT = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")
_MAX_DENSE_PIXELS = 2**28
# Sides of a preview. Noise cannot be told from structure in less, however close the view is.
_LEAST_PREVIEW, _MOST_PREVIEW = 128, 768
_FILLED = 0.95  # of the canvas, as napari fills it


def full_resolution(layer: Layer) -> AnyArray:
    """Return the layer's finest level, without reading it."""
    return layer.data[0] if layer.multiscale else layer.data


def grid_shape(layer: Layer) -> Shape:
    """Return the shape at full resolution, less an RGB axis."""
    return tuple(full_resolution(layer).shape[: layer.ndim])


def blank_labels(shape: Shape, dtype: type = np.uint8) -> AnyArray:
    """Return zeros to paint on. Of a large array, only the painted chunks are stored."""
    if math.prod(shape) <= _MAX_DENSE_PIXELS:
        return np.zeros(shape, dtype)
    import zarr

    return zarr.zeros(shape, chunks=(1,) * (len(shape) - 2) + (1024, 1024), dtype=dtype)


def world_matrix(layer: Layer, units: Sequence[Any] | None = None) -> Floats:
    """Return the homogeneous data-to-world matrix, in ``units`` where the layer's convert."""
    ndim = layer.ndim
    origin = np.array(layer.data_to_world(np.zeros(ndim)))
    matrix = np.eye(ndim + 1)
    matrix[:ndim, ndim] = origin
    for axis, step in enumerate(np.eye(ndim)):
        matrix[:ndim, axis] = layer.data_to_world(step) - origin
    # napari lines layers up by their last axes.
    for row, wanted in zip(reversed(range(ndim)), reversed(units or ()), strict=False):
        if layer.units[row].dimensionality == wanted.dimensionality:
            matrix[row] *= (1.0 * layer.units[row]).to(wanted).magnitude
    return matrix


def index_map(start: Layer, end: Layer) -> tuple[Floats, Floats]:
    """Return the matrix and offset from one layer's indices to another's, on its shared axes."""
    ndim = max(start.ndim, end.ndim)
    to_world, from_end = np.eye(ndim + 1), np.eye(ndim + 1)
    to_world[ndim - start.ndim :, ndim - start.ndim :] = world_matrix(start)
    from_end[ndim - end.ndim :, ndim - end.ndim :] = world_matrix(end, start.units)
    matrix = np.linalg.solve(from_end, to_world)[-1 - min(start.ndim, end.ndim) : -1]
    whole = np.rint(matrix)
    matrix = np.where(abs(matrix - whole) < 1e-9, whole, matrix)
    return matrix[:, ndim - start.ndim : -1], matrix[:, -1]


def placement(layer: Layer, region: Region = ()) -> dict[str, Any]:
    """Return the arguments that lay a new layer over ``layer``, or over a region of it."""
    state = layer.as_layer_data_tuple()[1]
    arguments = {key: state[key] for key in _PLACEMENT}
    corner = [part.start for part in region[: layer.ndim]]
    if any(corner):
        arguments["translate"] = list(layer.affine.inverse(layer.data_to_world(corner)))
    return arguments


def same_grid(first: Layer, second: Layer) -> bool:
    """Tell whether two layers lie on one another pixel for pixel."""
    return grid_shape(first) == grid_shape(second) and np.allclose(
        world_matrix(first), world_matrix(second, first.units), rtol=1e-9, atol=0
    )


def pixel_at(viewer: ViewerModel, layer: Layer, point: Sequence[float]) -> Ints:
    """Return the index of the layer's pixel at a point of the viewer; it may lie outside."""
    return np.asarray(np.rint(_to_data(viewer, layer, np.array([point]))[0]), int)


def current_plane(viewer: ViewerModel, layer: Layer, axes: str) -> dict[int, int]:
    """Return the index that the sliders show, for every axis but Y, X and S."""
    index = pixel_at(viewer, layer, viewer.dims.point)
    plane = {axis: int(index[axis]) for axis in range(layer.ndim) if axes[axis] not in "YXS"}
    shape = grid_shape(layer)
    if any(not 0 <= position < shape[axis] for axis, position in plane.items()):
        raise ValueError(f"The sliders are outside '{layer.name}'. Move them to one of its planes.")
    return plane


def visible_box(viewer: ViewerModel, layer: Layer) -> tuple[Ints, Ints]:
    """Return the start and stop, on each axis, of the pixels that a 2-D canvas shows."""
    camera = camera_of(viewer)
    reach = np.array(canvas_size(viewer)) / camera.zoom / 2
    corners = np.tile(np.array(viewer.dims.point, dtype=float), (4, 1))
    signs = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    corners[:, list(viewer.dims.displayed)] = np.array(camera.center[-2:]) + signs * reach
    pixels = np.rint(_to_data(viewer, layer, corners)).astype(int)
    shape = grid_shape(layer)
    return np.clip(pixels.min(axis=0), 0, shape), np.clip(pixels.max(axis=0) + 1, 0, shape)


def _to_data(viewer: ViewerModel, layer: Layer, points: Floats) -> Floats:
    inverse = np.linalg.inv(world_matrix(layer, world_units(viewer)))
    return np.asarray(points[:, -layer.ndim :] @ inverse[:-1, :-1].T + inverse[:-1, -1])


def view_region(viewer: ViewerModel, layer: Layer, axes: str) -> tuple[dict[int, slice], bool]:
    """Return the spans of a plane that a preview takes, and whether the view is wider than they."""
    plane_axes = sorted((axes.index("Y"), axes.index("X")))
    if sorted(a - viewer.dims.ndim + layer.ndim for a in viewer.dims.displayed) != plane_axes:
        raise ValueError("The preview needs a 2-D view of the image's Y and X axes.")
    spans, (starts, stops) = current_plane(viewer, layer, axes), visible_box(viewer, layer)
    region = {axis: slice(index, index + 1) for axis, index in spans.items()}
    for axis in plane_axes:
        start, stop, length = int(starts[axis]), int(stops[axis]), grid_shape(layer)[axis]
        if start >= stop:
            raise ValueError(f"'{layer.name}' is out of view, so there is nothing to preview.")
        side = min(max(stop - start, _LEAST_PREVIEW), _MOST_PREVIEW, length)
        start = min(max((start + stop - side) // 2, 0), length - side)
        region[axis] = slice(start, start + side)
    return region, bool((stops - starts)[plane_axes].max() > _MOST_PREVIEW)


def move_view_to(
    viewer: ViewerModel, layer: Layer, part: tuple[Floats, Floats] | None = None
) -> None:
    """Fill the canvas with a layer, or with the ``part`` that has this centre and reach.

    For a part, the sliders go to its centre too.
    """
    matrix, shape = world_matrix(layer, world_units(viewer)), np.array(grid_shape(layer))
    centre, reach = part or ((shape - 1) / 2, shape / 2)
    first = viewer.dims.ndim - layer.ndim
    if part:
        viewer.dims.set_point(range(first, viewer.dims.ndim), (matrix @ [*centre // 1, 1])[:-1])
    shown = [axis - first for axis in viewer.dims.displayed]
    if viewer.dims.ndisplay == 3:
        viewer.reset_view()
    elif min(shown) >= 0:
        camera, extent = camera_of(viewer), 2 * abs(matrix[:-1, :-1]) @ reach
        camera.center = tuple((matrix @ [*centre, 1])[shown])
        camera.zoom = _FILLED * min(np.divide(canvas_size(viewer), extent[shown]))


def show_middle(viewer: ViewerModel, layer: Layer) -> None:
    """Fill the canvas with the middle plane of a layer."""
    shape = np.array(grid_shape(layer))
    move_view_to(viewer, layer, ((shape - 1) / 2, shape / 2))


def resize(layers: Sequence[Layer], steps: dict[int, float]) -> None:
    """Give the first layer these steps in micrometres, and keep the others lying on it.

    The axes are counted from the end, as napari lines layers up.
    """
    own, units = np.linalg.norm(world_matrix(layers[0])[:-1, :-1], axis=0), layers[0].units
    places = []
    for layer in layers:
        scale, translate, named = np.array(layer.scale), np.array(layer.translate), [*layer.units]
        for axis in (axis for axis in steps if -axis <= layer.ndim):
            factor = steps[axis] / own[axis]
            if named[axis].dimensionality == units[axis].dimensionality:
                factor *= (1.0 * named[axis]).to(units[axis]).magnitude
            scale[axis], translate[axis] = scale[axis] * factor, translate[axis] * factor
            named[axis] = "um"
        layer.units = named
        places.append((scale, translate))
    # After all units, since napari draws at a change of scale, and would warn of mixed ones.
    for layer, (scale, translate) in zip(layers, places, strict=True):
        layer.scale, layer.translate = scale, translate
