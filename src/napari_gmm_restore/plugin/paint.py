"""A Labels or Shapes layer read as a mask on an image's grid."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Shapes

from ..support.arrays import AnyArray, Flags, Floats, Ints, Region, Shape, snapshot
from .grids import full_resolution, grid_shape, index_map
from .shapes import draw_shapes

_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Paint:
    """Label data with the map from image to label indices. Safe to read on any thread."""

    data: AnyArray
    linear: Floats
    offset: Floats
    values: tuple[int, ...] | None = None

    @classmethod
    def on(cls, image: Image, mask: Labels | Shapes, values: Sequence[int] | None = None) -> Paint:
        """Return the paint of ``mask``, or of its chosen label values, as it lies on ``image``."""
        if isinstance(mask, Shapes):
            drawn = draw_shapes(image, mask)
            return cls(drawn, np.eye(image.ndim)[-drawn.ndim :], np.zeros(drawn.ndim))
        linear, offset = index_map(image, mask)
        ends = linear * (np.array(grid_shape(image)) - 1)
        reach = offset + np.array([ends.clip(max=0).sum(axis=1), ends.clip(0).sum(axis=1)])
        # One plane that is as thick as all the image's channels repeats along them.
        lengths = np.array(grid_shape(mask)[-len(offset) :])
        repeats = (lengths == 1) & (abs(reach) < 0.5).all(axis=0) & ends.any(axis=1)
        linear[repeats], offset[repeats] = 0, 0
        return cls(full_resolution(mask), linear, offset, None if values is None else tuple(values))

    def frozen(self) -> Paint:
        """Return a copy that later strokes do not change."""
        return replace(self, data=snapshot(self.data))

    def is_aligned(self, shape: Shape) -> bool:
        """Tell whether labels and image match pixel for pixel along the axes that they share."""
        return _is_same_grid(self.data.shape[-len(self.offset) :], self.linear, self.offset, shape)

    def is_blank(self) -> bool:
        """Tell whether nothing is known to be painted, on the image or off it."""
        return not isinstance(self.data, np.ndarray) or not self._painted(()).any()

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

    def lazy(self, region: Region) -> AnyArray:
        """Like `read`, but as a Dask array, for regions beyond memory."""
        import dask.array as da

        varies = [column.any() for column in self.linear.T]
        shape = [part.stop - part.start if v else 1 for part, v in zip(region, varies, strict=True)]

        def block(block_info: Any) -> Flags:
            spans = zip(region, block_info[None]["array-location"], strict=True)
            return self.read(tuple(slice(part.start + a, part.start + b) for part, (a, b) in spans))

        chunks = da.core.normalize_chunks((1,) * (len(shape) - 2) + (2048, 2048), tuple(shape))
        return da.map_blocks(
            block, chunks=chunks, dtype=bool, meta=np.empty((0,) * len(shape), bool)
        )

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
    return mask.ndim <= image.ndim and Paint.on(image, mask).is_aligned(grid_shape(image))
