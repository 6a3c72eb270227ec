"""A Labels or Shapes layer read as a mask on an image's grid."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from napari.layers import Image, Labels, Shapes

from ...support.arrays import AnyArray, Flags, Floats, Ints, Region, Shape
from .grids import blank_labels, full_resolution, grid_shape, index_map

_TOLERANCE = 1e-6
_TURN = np.linspace(0, 2 * np.pi, 96, endpoint=False)
_CIRCLE = np.stack([np.cos(_TURN), np.sin(_TURN)], axis=1)


@dataclass(frozen=True, eq=False)
class Paint:
    """Label data with the map from the indices of a ``grid`` to its own. Any thread may read it.

    It is sliced like a mask with the grid's axes and ``added_axes``, of length 1 where it repeats.
    """

    grid: Shape
    data: AnyArray
    linear: Floats
    offset: Floats
    values: tuple[int, ...] | None = None
    added_axes: tuple[int, ...] = ()
    dtype = np.dtype(bool)

    @classmethod
    def on(cls, image: Image, mask: Labels | Shapes, values: Sequence[int] | None = None) -> Paint:
        """Return the paint of ``mask``, or of its chosen label values, as it lies on ``image``."""
        if isinstance(mask, Shapes):
            drawn = draw_shapes(image, mask)
            return cls(
                grid_shape(image), drawn, np.eye(image.ndim)[-drawn.ndim :], np.zeros(drawn.ndim)
            )
        linear, offset = index_map(image, mask)
        ends = linear * (np.array(grid_shape(image)) - 1)
        reach = offset + np.array([ends.clip(max=0).sum(axis=1), ends.clip(0).sum(axis=1)])
        # One plane that is as thick as all the image's channels repeats along them.
        lengths = np.array(grid_shape(mask)[-len(offset) :])
        repeats = (lengths == 1) & (abs(reach) < 0.5).all(axis=0) & ends.any(axis=1)
        linear[repeats], offset[repeats] = 0, 0
        chosen = None if values is None else tuple(values)
        return cls(grid_shape(image), full_resolution(mask), linear, offset, chosen)

    @property
    def shape(self) -> Shape:
        lengths = np.where(self.linear.any(axis=0), self.grid, 1)
        return tuple(np.insert(lengths, self.added_axes, 1).tolist())

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_aligned(self) -> bool:
        """Whether labels and image match pixel for pixel along the axes that they share."""
        own = self.data.shape[-len(self.offset) :]
        return _is_same_grid(own, self.linear, self.offset, self.grid)

    def notes(self, image: str) -> list[str]:
        """Point out a mask on another grid, and refuse one whose paint all misses the image."""
        if self.is_aligned:
            return []
        shapes = f"its shape is {tuple(self.data.shape)}, the image's {self.grid}"
        has_paint = isinstance(self.data, np.ndarray) and self._painted(()).any()
        if has_paint and not self.lazy().any():
            raise ValueError(
                f"None of the mask's paint lies on '{image}': the mask is on another grid "
                f"({shapes}). Press 'New mask' for one that fits, or match its scale and position."
            )
        return [f"The mask is on another grid ({shapes}), so it was applied where it is shown."]

    def __getitem__(self, region: Region) -> Flags:
        spans = (slice(*span.indices(n)) for span, n in zip(region, self.shape, strict=True))
        own = tuple(span for axis, span in enumerate(spans) if axis not in self.added_axes)
        return np.expand_dims(self.read(own), self.added_axes)

    def read(self, region: Region) -> Flags:
        """Return the pixels of a region that lie under paint; length 1 where the mask repeats."""
        start = np.array([part.start for part in region])
        shape = np.where(self.linear.any(axis=0), [part.stop for part in region] - start, 1)
        offset = self.offset + self.linear @ start
        corners = np.array(list(itertools.product(*((-0.5, n - 0.5) for n in shape))))
        reached = corners @ self.linear.T + offset
        limit = self.data.shape[-len(offset) :]
        low = np.clip(np.ceil(reached.min(axis=0) - 0.5 + _TOLERANCE), 0, limit).astype(int)
        high = np.clip(np.floor(reached.max(axis=0) + 1.5 - _TOLERANCE), 0, limit).astype(int)
        painted = self._painted(tuple(map(slice, low, high)))
        if not painted.any():
            return np.zeros(shape, bool)
        return _resample(painted, self.linear, offset - low, tuple(shape))

    def lazy(self) -> AnyArray:
        """Return it as a Dask array, of which only the parts that are asked for are read."""
        sides = np.insert([*[1] * (len(self.grid) - 2), 2048, 2048], self.added_axes, 1).tolist()
        blank = np.empty((0,) * len(sides), bool)
        return da.from_array(self, sides, name=False, fancy=False, meta=blank)

    def _painted(self, window: Region) -> Flags:
        labels = np.asarray(self.data[(..., *window)])
        painted = labels != 0 if self.values is None else np.isin(labels, self.values)
        # An image with fewer axes than its mask is shown under every plane of the mask.
        return np.asarray(painted.any(axis=tuple(range(labels.ndim - len(self.offset)))))


def _is_same_grid(own: Shape, linear: Floats, offset: Floats, shape: Shape) -> bool:
    varies = np.asarray(linear.any(axis=1))
    return (
        np.array_equal(own, np.where(varies, shape[-len(own) :], 1))
        and np.array_equal(linear, np.eye(len(shape))[-len(own) :] * varies[:, None])
        and not offset.any()
    )


def _resample(painted: Flags, linear: Floats, offset: Floats, shape: Shape) -> Flags:
    rank = painted.ndim
    if _is_same_grid(painted.shape, linear, offset, shape):
        return painted.reshape(shape)
    from scipy.ndimage import affine_transform

    extra = len(shape) - rank  # scipy wants a square matrix
    under: Flags = affine_transform(
        painted[(None,) * extra],
        np.pad(linear, ((extra, 0), (0, 0))),
        np.pad(offset + _TOLERANCE, (extra, 0)),
        shape,
        order=0,
        mode="grid-constant",
    )
    if np.linalg.norm(linear, 2) > 1 + _TOLERANCE:
        # A stroke on a finer grid can pass between the image's pixel centres.
        hits: Ints = np.ceil(
            (np.argwhere(painted) - offset) @ np.linalg.pinv(linear).T - 0.5 - _TOLERANCE
        ).astype(int)
        under[tuple(hits[((hits >= 0) & (hits < shape)).all(axis=1)].T)] = True
    return under


def shares_grid(image: Image, mask: Labels | Shapes) -> bool:
    """Tell whether each pixel of the mask is a pixel of the image, or one in every plane."""
    if not isinstance(mask, Labels):
        return False
    return mask.ndim <= image.ndim and Paint.on(image, mask).is_aligned


def draw_shapes(image: Image, shapes: Shapes) -> AnyArray:
    """Number the shapes from 1, along the last axes of the image that the layer also has.

    napari's own ``to_labels`` ignores where the layers lie, and draws every line one pixel wide.
    """
    from skimage import draw

    linear, offset = index_map(shapes, image)
    canvas = blank_labels(grid_shape(image)[-len(offset) :], np.uint16)
    inside, each = False, zip(shapes.data, shapes.shape_type, shapes.edge_width, strict=True)
    for number, (corners, kind, width) in enumerate(each, 1):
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
            canvas[tuple(index.T)], inside = number, True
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
