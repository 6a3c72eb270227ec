"""What a layer's axes mean, as far as its names, units and scale tell."""

import math

import numpy as np
from napari.layers import Image, Layer

from ..support.arrays import Shape
from ..support.axes import resolve_axes
from .grids import full_resolution, world_matrix

_NAMES = {"T": ("t", "time", "frame"), "C": ("c", "ch", "channel"), "Z": ("z", "depth")}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}
_LETTERS |= {"y": "Y", "x": "X"}


def read_axes(layer: Image) -> str:
    """Return a letter for each axis of the data. Axes that say nothing are independent planes."""
    return named_axes(layer).replace("Q", "T")


def named_axes(layer: Layer) -> str:
    """Return a letter for each axis as `ImageFile` has them: Q where the layer says nothing."""
    letters = [_LETTERS.get(str(label).lower(), "") for label in layer.axis_labels]
    if letters.count("Y") != 1 or letters.count("X") != 1:
        letters = ["" if letter in "YX" else letter for letter in letters[:-2]] + ["Y", "X"]
    for axis in reversed(range(layer.ndim)):
        if not letters[axis] and layer.units[axis].is_compatible_with("meter"):
            letters[axis] = "Z"
        if letters[axis] in ("", *letters[axis + 1 :]):
            letters[axis] = "Q"
    return "".join(letters) + ("S" if getattr(layer, "rgb", False) else "")


def checked_axes(layer: Image, axes: str | None) -> str:
    """Return ``axes`` if they suit the layer, or the layer's own reading for None."""
    checked = resolve_axes(full_resolution(layer).shape, read_axes(layer) if axes is None else axes)
    if layer.rgb and checked[-1] not in "SC":
        raise ValueError(
            f"'{layer.name}' is shown as RGB, so axes must end in S (colours restored together) "
            f"or C (one by one), not {axes!r}."
        )
    return checked


def voxel_size(layer: Image, axes: str) -> tuple[float, float, float] | None:
    """Return the (z, y, x) size of a voxel in the X axis's unit, or None without a Z axis."""
    if "Z" not in axes:
        return None
    matrix = world_matrix(layer, [layer.units[axes.index("X")]] * layer.ndim)
    z, y, x = (float(f"{np.linalg.norm(matrix[:, axes.index(a)]):.9g}") for a in "ZYX")
    return z, y, x


def micrometres(layer: Image, axes: str) -> tuple[float, float, float] | None:
    """Return the (z, y, x) size of a voxel in µm, if the layer states it. Without Z, z is x."""
    letters = [letter if letter in axes else "X" for letter in "ZYX"]
    units = [layer.units[axes.index(letter)] for letter in letters]
    if not all(unit.is_compatible_with("meter") for unit in units):
        return None
    matrix = world_matrix(layer, [(1.0 * units[0]).to("micrometer").units] * layer.ndim)
    z, y, x = (float(f"{np.linalg.norm(matrix[:, axes.index(a)]):.9g}") for a in letters)
    return z, y, x


def describe_axes(shape: Shape, axes: str, shared: bool = False) -> str:
    """Say in words how an array with these axes is restored."""

    def count(letter: str) -> int:
        return math.prod(n for n, axis in zip(shape, axes, strict=True) if axis == letter)

    meanings = {
        "T": "frames, helping one another" if shared else "frames, each on its own",
        "C": "channels, each with its own noise",
        "Z": "slices, as one volume",
        "S": "colours, together",
    }
    parts = [f"{count(letter)} {text}" for letter, text in meanings.items() if count(letter) > 1]
    return "; ".join([f"{count('Y')} x {count('X')} pixels", *parts])
