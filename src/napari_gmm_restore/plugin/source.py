"""What a job needs from the viewer, taken on the GUI thread and read on any other."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes

from ..api.checks import check_mask
from ..formats.image import ImageFile
from ..measurement.reader import PartlyRecorded, recorded_but_for
from ..support.arrays import AnyArray, Array, Ints, Region, Shape, watched
from ..support.axes import Layout, resolve_axes
from ..support.boxes import boxes_within
from ..support.progress import Progress
from ..support.resources import check_memory
from .behind import unrecorded_in
from .grids import full_resolution, grid_shape, plane_region
from .paint import Paint


@dataclass(frozen=True, eq=False)
class LayerRegion:
    """A region of an image layer, with its mask. ``region`` leaves out an RGB axis."""

    name: str
    data: AnyArray
    rgb: bool
    region: Region
    missing: Paint | AnyArray | None
    unrecorded: Ints

    @classmethod
    def of(
        cls,
        image: Image,
        mask: Labels | Shapes | AnyArray | None = None,
        mask_labels: Sequence[int] | None = None,
        plane: dict[int, int] | None = None,
        axes: str | None = None,
    ) -> LayerRegion:
        """Return the whole layer, or one plane of it, with the paint as it is now."""
        data = watched(full_resolution(image))
        if isinstance(mask, Labels | Shapes):
            mask = Paint.on(image, mask, mask_labels).frozen()
        elif isinstance(mask, Layer):
            kind = type(mask).__name__
            raise TypeError(f"mask must be a Labels or Shapes layer, or an array, not {kind}.")
        elif mask is not None:
            shape = tuple(data.shape)
            mask = check_mask(mask, Layout(shape, resolve_axes(shape, axes)))
            if mask is not None and mask_labels is not None:
                mask = np.isin(mask, mask_labels)
        region = plane_region(grid_shape(image), plane or {})
        return cls(image.name, data, image.rgb, region, mask, unrecorded_in(image))

    @property
    def shape(self) -> Shape:
        """The region's shape, with its RGB axis."""
        grid = tuple(part.stop - part.start for part in self.region)
        return grid + tuple(self.data.shape[len(grid) :])

    @property
    def is_whole(self) -> bool:
        """Whether the region is all of the layer."""
        return self.shape == tuple(self.data.shape)

    @property
    def is_lazy(self) -> bool:
        """Whether the pixels are still to be read."""
        return not isinstance(self.data, np.ndarray)

    def within(self, wider: LayerRegion) -> Region:
        """Return the slices that cut this region out of a wider one."""
        spans = zip(self.region, wider.region, strict=True)
        return tuple(slice(own.start - out.start, own.stop - out.start) for own, out in spans)

    def plane_name(self, axes: str) -> str:
        """Name the indices that the region is confined to, as in "t=3, z=0"; "" for all."""
        spans = zip(axes, self.region, self.data.shape, strict=False)
        return ", ".join(f"{a.lower()}={s.start}" for a, s, n in spans if s.stop - s.start < n)

    def pixels(self) -> AnyArray:
        """Return the region without reading it."""
        if self.is_whole:
            return self.data
        if not self.is_lazy:
            return self.data[self.region]
        import dask.array as da

        return da.asarray(self.data)[self.region]

    def recorded(self, pixels: AnyArray) -> AnyArray | PartlyRecorded:
        """Return the region's ``pixels`` as `restore` takes them."""
        return recorded_but_for(pixels, boxes_within(self.unrecorded, self.region))

    def described_by(self, file: ImageFile) -> ImageFile:
        """Return the region with the metadata of ``file``, without reading it."""
        boxes = boxes_within(self.unrecorded, self.region)
        return replace(file, data=self.pixels(), unrecorded=boxes)

    def load(self, progress: Progress) -> Array:
        """Read the region into memory, calling ``progress`` so that this can be cancelled."""
        pixels = self.pixels()
        if isinstance(pixels, np.ndarray):
            return pixels
        import dask.array as da

        size = math.prod(pixels.shape) * np.dtype(pixels.dtype).itemsize
        check_memory(size, f"Reading '{self.name}'")

        def before_task(*_: Any) -> None:
            progress(0.0)

        callbacks = [(None, None, before_task, None, None)]
        return np.asarray(da.asarray(pixels).compute(callbacks=callbacks))

    def mask(self, *, lazy: bool = False) -> AnyArray | None:
        """Return the missing pixels of the region, with as many axes as the image."""
        if isinstance(self.missing, Paint):
            painted = (self.missing.lazy if lazy else self.missing.read)(self.region)
            return painted[..., None] if self.rgb else painted
        if self.missing is None:
            return None
        spans = zip(self.region, self.missing.shape, strict=False)
        part = self.missing[tuple(span if length > 1 else slice(None) for span, length in spans)]
        return part if lazy else np.asarray(part)
