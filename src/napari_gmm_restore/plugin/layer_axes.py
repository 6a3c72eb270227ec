"""What a layer's axes mean and measure: by its own names and units, or else by its file."""

import math
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from ..formats.units import UM, convert, unit_name
from ..measurement.colours import with_alpha_judged
from ..support.arrays import Shape
from ..support.axes import resolve_axes
from .behind import BEHIND, behind, file_axes
from .grids import full_resolution, world_matrix

# In a layer's metadata: the micrometres that the user has typed, by the letter of their axis.
TYPED_VOXEL = "gmm_restore_voxel"
_NAMES = {"T": ("t", "time", "frame"), "C": ("c", "ch", "channel"), "Z": ("z", "depth")}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}
_LETTERS |= {"y": "Y", "x": "X"}


def read_axes(layer: Image) -> str:
    """Return a letter for each axis of the data. Axes that say nothing are independent planes."""
    return with_alpha_judged(full_resolution(layer), named_axes(layer).replace("Q", "T"))


def named_axes(layer: Layer) -> str:
    """Return a letter for each axis as `ImageFile` has them: Q where nothing is said of it."""
    letters = [_LETTERS.get(str(label).lower(), "") for label in layer.axis_labels]
    stored = [letter.replace("Q", "") for letter, _, _ in file_axes(layer)]
    # napari shows three interleaved channels as RGB too.
    stored, colours = (
        stored[: layer.ndim],
        "".join("C" if a == "C" else "S" for a in stored[layer.ndim :]),
    )
    if all(own in ("", theirs) for own, theirs in zip(letters, stored, strict=True)):
        letters = stored if {*"YX"} <= {*stored} else letters
    if letters.count("Y") != 1 or letters.count("X") != 1:
        letters = ["" if letter in "YX" else letter for letter in letters[:-2]] + ["Y", "X"]
    for axis in reversed(range(layer.ndim)):
        if not letters[axis] and layer.units[axis].is_compatible_with("meter"):
            letters[axis] = "Z"
        if letters[axis] in ("", *letters[axis + 1 :]):
            letters[axis] = "Q"
    return "".join(letters) + colours


def guessed_axes(layer: Image) -> list[int]:
    """Return the lengths of the axes that `read_axes` takes for frames with no word for it."""
    axes = zip(named_axes(layer), full_resolution(layer).shape, strict=True)
    return [length for letter, length in axes if letter == "Q" and length > 1]


def checked_axes(layer: Image, axes: str | None) -> str:
    """Return ``axes`` if they suit the layer, or the layer's own reading for None."""
    checked = resolve_axes(full_resolution(layer).shape, read_axes(layer) if axes is None else axes)
    if layer.rgb and checked[-1] not in "SC":
        raise ValueError(
            f"'{layer.name}' is shown as RGB, so axes must end in S (colours restored together) "
            f"or C (one by one), not {axes!r}."
        )
    return checked


def calibration(layer: Layer, axes: str, *, typed: bool = True) -> list[tuple[float, str | None]]:
    """Return the step and unit of each axis of the grid: as typed, the layer's, or its file's."""
    axes, stored = axes[: layer.ndim], file_axes(layer)
    steps = np.linalg.norm(world_matrix(layer)[:-1, :-1], axis=0).tolist()
    units = [unit_name(unit, letter) for unit, letter in zip(layer.units, axes, strict=True)]
    own = list(zip(steps, units, strict=True))
    theirs = [
        (step, unit) if letter == stored_letter else (1.0, None)
        for letter, (stored_letter, step, unit) in zip(axes, stored, strict=False)
    ]
    # A scale that the user has given the layer is a correction of the file's.
    unchanged = any(np.allclose(steps, same) for same in (1, [step for step, _ in theirs]))
    if not any(units) and (unchanged or behind(layer).get("settled")):
        own = theirs if any(letter != "Q" for letter, _, _ in stored) else own
    sizes = layer.metadata.get(TYPED_VOXEL, {}) if typed else {}
    return [(sizes[a], UM) if a in sizes else step for a, step in zip(axes, own, strict=True)]


def voxel_size(layer: Image, axes: str) -> tuple[float, float, float] | None:
    """Return the (z, y, x) size of a voxel in the X axis's unit, or None without a Z axis."""
    if "Z" not in axes:
        return None
    steps = dict(zip(axes, calibration(layer, axes), strict=False))
    unit = steps["X"][1]
    if unit and steps["Z"] == (1.0, None):  # no step between slices is stated
        steps["Z"] = steps["X"]
    z, y, x = (float(f"{convert(*steps[letter], unit):.9g}") for letter in "ZYX")
    return z, y, x


def micrometres(
    layer: Image, axes: str, *, typed: bool = True
) -> tuple[float, float, float] | None:
    """Return the (z, y, x) size of a voxel in µm, if that is known. Without Z, z is x."""
    steps = dict(zip(axes, calibration(layer, axes, typed=typed), strict=False))
    known = [steps.get(letter, steps["X"]) for letter in "ZYX"]
    if not all(unit for _, unit in known):
        return None
    z, y, x = (float(f"{convert(*step, UM):.9g}") for step in known)
    return z, y, x


def passed_on(source: Image, shape: Shape, shrink: tuple[int, ...]) -> dict[str, Any]:
    """Return the metadata by which a result of this shape has its source's axes and sizes."""
    letters, factors = named_axes(source), shrink or (1,) * source.ndim
    steps = zip(letters, calibration(source, letters, typed=False), factors, strict=False)
    axes = [(letter, step / factor, unit) for letter, (step, unit), factor in steps]
    axes += [(letters[-1], 1.0, None)] * (len(shape) - len(axes))
    typed = source.metadata.get(TYPED_VOXEL, {})
    return {
        BEHIND: {**behind(source), "record": {}, "shape": shape, "axes": axes, "settled": True},
        TYPED_VOXEL: {a: size / (max(factors) if a in "YX" else 1) for a, size in typed.items()},
    }


def describe_axes(shape: Shape, axes: str, shared: bool = False, judged: bool = False) -> str:
    """Say in words how an array with these axes is restored."""

    def count(letter: str) -> int:
        return math.prod(n for n, axis in zip(shape, axes, strict=True) if axis == letter)

    meanings = {
        "T": "frames, helping one another" if shared else "frames, each on its own",
        "C": "channels, each with its own noise",
        "Z": "slices, as one volume",
        "S": "colours, together unless they are stains" if judged else "colours, together",
    }
    parts = [f"{count(letter)} {text}" for letter, text in meanings.items() if count(letter) > 1]
    return "; ".join([f"{count('Y')} x {count('X')} pixels", *parts])
