"""The coarser levels that large outputs carry, each half as wide as the one before."""

import numpy as np

from ..support.arrays import AnyArray, Shape
from .image import ImageFile

PYRAMID_SIDE = 2048  # levels are added until a plane fits any graphics card


def halvings(sides: Shape) -> int:
    count = 0
    while max(sides) >> count > PYRAMID_SIDE and min(sides) >> count > 1:
        count += 1
    return count


def is_averaged(image: ImageFile) -> bool:
    """A mean of labels would be another label."""
    return image.record.get("content") not in ("clusters", "mask")


def halved(values: AnyArray, axes: tuple[int, int], average: bool) -> AnyArray:
    """Take each 2 x 2 square's mean or first value, along two axes of even length."""

    def corner(starts: Shape) -> AnyArray:
        spans = {axis: slice(start, None, 2) for axis, start in zip(axes, starts, strict=True)}
        return values[tuple(spans.get(axis, slice(None)) for axis in range(values.ndim))]

    if not average:
        return corner((0, 0))
    mean: AnyArray = sum(corner(starts).astype(float) / 4 for starts in np.ndindex(2, 2))
    return (mean if values.dtype.kind == "f" else mean.round()).astype(values.dtype)
