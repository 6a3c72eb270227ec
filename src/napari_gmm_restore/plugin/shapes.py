"""A Shapes layer drawn onto an image's grid.

napari's own ``to_labels`` ignores where the layers lie, and draws every line one pixel wide.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from napari.layers import Image, Shapes

from ..support.arrays import AnyArray, Floats
from .grids import blank_labels, grid_shape, index_map

_TURN = np.linspace(0, 2 * np.pi, 96, endpoint=False)
_CIRCLE = np.stack([np.cos(_TURN), np.sin(_TURN)], axis=1)


def draw_shapes(image: Image, shapes: Shapes) -> AnyArray:
    """Return 1 under each shape, along the last axes of the image that the layer also has."""
    from skimage import draw

    linear, offset = index_map(shapes, image)
    canvas = blank_labels(grid_shape(image)[-len(offset) :])
    inside = False
    for corners, kind, width in zip(shapes.data, shapes.shape_type, shapes.edge_width, strict=True):
        corners = np.asarray(corners, float)
        placed = corners @ linear.T + offset
        plane = _plane_axes(placed, shapes.name)
        at = np.rint(placed[0]).astype(int)
        if any(not 0 <= at[a] < n for a, n in enumerate(canvas.shape) if a not in plane):
            continue
        size = np.array(canvas.shape)[plane]
        pixels = []
        for outline in _outlines(corners, kind, width, shapes.name):
            rows, columns = (outline @ linear.T + offset)[:, plane].T
            pixels.append(np.array(draw.polygon(rows, columns, tuple(size))).T)
        if kind in ("line", "path"):  # a thin one can pass between the centres of the pixels
            ends = itertools.pairwise(np.rint(placed[:, plane]).astype(int))
            pixels += [np.array(draw.line(*start, *end)).T for start, end in ends]
        hits = np.concatenate(pixels)
        hits = hits[((hits >= 0) & (hits < size)).all(axis=1)]
        index = np.tile(at, (len(hits), 1))
        index[:, plane] = hits
        if len(hits):
            canvas[tuple(index.T)], inside = 1, True
    if shapes.nshapes and not inside:
        raise ValueError(f"None of the shapes in '{shapes.name}' covers a pixel of '{image.name}'.")
    return canvas


def _plane_axes(corners: Floats, name: str) -> list[int]:
    """Return the two axes that a shape spans; for a level line, the last that may be."""
    varies = np.ptp(corners, axis=0) > 1e-6
    if varies.sum() > 2:
        raise ValueError(f"A shape in '{name}' crosses planes. Draw each shape within one plane.")
    return sorted(np.argsort(varies, kind="stable")[-2:].tolist())


def _outlines(corners: Floats, kind: str, width: float, name: str) -> Iterator[Floats]:
    """Yield polygons, in the layer's own coordinates, that together cover a shape."""
    if kind == "ellipse":  # napari stores the corners of its box
        yield corners.mean(axis=0) + _CIRCLE @ (corners[[1, 3]] - corners[0]) / 2
    elif kind in ("line", "path"):
        plane = np.eye(corners.shape[1])[_plane_axes(corners, name)]
        for start, end in itertools.pairwise(corners):
            down, right = plane @ (end - start)
            if length := np.hypot(down, right):
                side = np.array([-right, down]) @ plane * width / 2 / length
                yield np.array([start - side, start + side, end + side, end - side])
        for joint in corners[1:-1]:
            yield joint + _CIRCLE[::4] @ plane * width / 2
    else:
        yield corners
