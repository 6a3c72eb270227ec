"""What each axis of an array means, and the view of it as (samples, Z, Y, X) blocks."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .arrays import Array, Region, Shape

_BLOCK_AXES = "SZYX"
_COLOURS = 3

# One index for each T and C axis.
Plane: TypeAlias = tuple[int, ...]


def resolve_axes(shape: Shape, axes: str | None) -> str:
    """Return the checked axis letters of an array, or the default reading of its shape."""
    if axes is None:
        return "YXS" if len(shape) == 3 and shape[2] in (3, 4) else "T" * (len(shape) - 2) + "YX"
    if not isinstance(axes, str):
        raise TypeError(f"axes must be text such as 'ZYX', not {axes!r}.")
    letters = axes.upper()
    if len(letters) != len(shape):
        raise ValueError(
            f"axes {axes!r} names {len(letters)} axes, but the image has {len(shape)}, with shape "
            f"{shape}. Give one letter for each."
        )
    if set(letters) - set("TC" + _BLOCK_AXES):
        raise ValueError(f"axes {axes!r} may only hold the letters T, C, Z, Y, X and S.")
    if not {"Y", "X"} <= set(letters) or any(letters.count(a) > 1 for a in "C" + _BLOCK_AXES):
        raise ValueError(f"axes {axes!r} must name Y and X, and no letter but T may repeat.")
    if "S" in letters and shape[letters.index("S")] > _COLOURS + 1:
        raise ValueError(
            f"axes {axes!r} marks {shape[letters.index('S')]} values as RGB(A) samples (S). "
            "Use C for channels."
        )
    return letters


def axis_names(axes: str) -> list[str]:
    """Name each axis as the columns of a table do: a second T is t2."""
    counts = (axes[: axis + 1].count(letter) for axis, letter in enumerate(axes))
    return [f"{a.lower()}{n if n > 1 else ''}" for a, n in zip(axes, counts, strict=True)]


@dataclass(frozen=True)
class Layout:
    """An array as independent planes (or volumes), each a block of shape (samples, Z, Y, X)."""

    shape: Shape
    axes: str

    def length(self, letter: str) -> int:
        return self.shape[self.axes.index(letter)] if letter in self.axes else 1

    @property
    def space(self) -> Shape:
        return tuple(self.length(letter) for letter in "ZYX")

    @property
    def samples(self) -> int:
        """The number of samples that are restored: alpha is not."""
        return min(self.length("S"), _COLOURS)

    @property
    def plane_axes(self) -> list[int]:
        return [axis for axis, letter in enumerate(self.axes) if letter in "TC"]

    def planes(self, channel: int | None = None) -> Iterator[Plane]:
        """List all planes, or those of one channel."""
        return itertools.product(
            *(
                [channel] if self.axes[a] == "C" and channel is not None else range(self.shape[a])
                for a in self.plane_axes
            )
        )

    def channel(self, plane: Plane) -> int:
        return plane[self.plane_axes.index(self.axes.index("C"))] if "C" in self.axes else 0

    def describe(self, plane: Plane) -> str:
        places = zip(self.plane_axes, plane, strict=True)
        return ", ".join(f"{self.axes[axis]}={index}" for axis, index in places)

    def index(self, plane: Plane, box: Sequence[slice]) -> Region:
        """Return the slices that select a (Z, Y, X) box of one plane, keeping all axes."""
        spans = dict(zip("ZYX", box, strict=True), S=slice(None))
        steps = iter(slice(index, index + 1) for index in plane)
        return tuple(spans[letter] if letter in spans else next(steps) for letter in self.axes)

    def to_block(self, selection: Array) -> Array:
        """Rearrange what `index` selected as (samples, Z, Y, X)."""
        present = [self.axes.index(letter) for letter in _BLOCK_AXES if letter in self.axes]
        shape = [selection.shape[self.axes.index(a)] if a in self.axes else 1 for a in _BLOCK_AXES]
        return selection.transpose(self.plane_axes + present).reshape(shape)

    def from_block(self, block: Array) -> Array:
        """Undo `to_block`."""
        present = [self.axes.index(letter) for letter in _BLOCK_AXES if letter in self.axes]
        lengths = [n for n, a in zip(block.shape, _BLOCK_AXES, strict=True) if a in self.axes]
        order = np.argsort(self.plane_axes + present)
        return block.reshape([1] * len(self.plane_axes) + lengths).transpose(order)

    def without_samples(self, array: Array) -> Array:
        return array[tuple(0 if letter == "S" else slice(None) for letter in self.axes)]
