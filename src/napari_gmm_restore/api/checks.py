"""Checks of the arrays and options that users pass, made before any long work."""

import math
from typing import Any

import numpy as np

from ..measurement.colours import with_alpha_judged
from ..measurement.noise.model import MAX_CHANNELS
from ..measurement.reader import PartlyRecorded, Reader
from ..support.arrays import AnyArray, Shape, is_lazy, watched
from ..support.axes import Layout, resolve_axes
from ..support.parameters import check_number
from ..support.progress import Progress, silent


def _as_array(name: str, value: Any) -> AnyArray:
    if type(value).__module__.startswith("xarray"):
        value = value.data
    if is_lazy(value) and hasattr(value, "dtype"):
        if any(math.isnan(length) for length in value.shape):
            raise ValueError(f"{name} has unknown chunk sizes. Call compute_chunk_sizes() first.")
        return watched(value)
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error


def check_image(image: Any) -> AnyArray:
    """Return the image as a numpy, Dask or Zarr array of real numbers."""
    if isinstance(image, np.ma.MaskedArray) and image.dtype.kind in "iuf":
        image = np.ma.filled(image.astype(np.result_type(image.dtype, np.float32)), np.nan)
    array = _as_array("image", image)
    kind = array.dtype.kind
    if kind == "c":
        raise TypeError("image is complex. Pass its magnitude or its real part.")
    if kind == "b":
        raise TypeError("image is boolean. Pass intensities; a boolean array belongs in mask.")
    if kind not in "iuf":
        found = "text" if kind in "SUT" else f"values of dtype {array.dtype}"
        raise TypeError(f"image must be an array of real numbers, but it holds {found}.")
    if 0 in array.shape:
        raise ValueError(f"image is empty: its shape is {array.shape}.")
    if len(array.shape) < 2:
        raise ValueError(
            f"image is {len(array.shape)}-D, with shape {array.shape}. It needs at least 2 "
            "dimensions, Y and X."
        )
    return array


def check_mask(mask: Any, layout: Layout, name: str = "mask") -> AnyArray | None:
    """Return the mask with as many axes as the image, of length 1 where it broadcasts."""
    if mask is None:
        return None
    array = _as_array(name, mask)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold booleans or numbers, not values of dtype {array.dtype}.")
    shape = _aligned(tuple(array.shape), layout)
    if shape is None:
        plane = tuple(n for n, a in zip(layout.shape, layout.axes, strict=True) if a in "YX")
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, which does not fit the image's shape "
            f"{layout.shape} (axes {layout.axes}). Give it that shape, or {plane} for all planes."
        )
    if is_lazy(array) and shape != array.shape:
        import dask.array as da

        array = da.asarray(array)
    return array if shape == array.shape else array.reshape(shape)


def _aligned(shape: Shape, layout: Layout) -> Shape | None:
    """Find the image axes that a mask leaves out."""
    axes = layout.axes
    omissions = [
        [axis for axis, letter in enumerate(axes) if letter in letters]
        for letters in ("", "S", "C", "CS", "TCS", "TCZS", "T", "TS", "CZS", "ZS")
    ]
    omissions.append(list(range(len(axes) - len(shape))))
    for omitted in omissions:
        if len(shape) + len(omitted) == len(axes):
            lengths = iter(shape)
            full = tuple(1 if axis in omitted else next(lengths) for axis in range(len(axes)))
            if all(
                own == wanted or (own == 1 and letter not in "YX")
                for own, wanted, letter in zip(full, layout.shape, axes, strict=True)
            ):
                return full
    return None


def checked_reader(image: Any, mask: Any, axes: str | None, background: Any = None) -> Reader:
    unrecorded = None
    if isinstance(image, PartlyRecorded):
        image, unrecorded = image.data, image.unrecorded
    array = check_image(image)
    shape = tuple(array.shape)
    letters = resolve_axes(shape, axes)
    layout = Layout(shape, letters if axes else with_alpha_judged(array, letters))
    if (count := layout.length("C") * layout.samples) > MAX_CHANNELS:
        raise ValueError(
            f"The image has {count} channels, and at most {MAX_CHANNELS} can each have their own "
            "noise model. If they share their noise, as a spectrum's do, name that axis T."
        )
    aligned = check_mask(mask, layout)
    if is_lazy(aligned) and not is_lazy(array):
        aligned = np.asarray(aligned)
    empty = check_mask(background, layout, "background")
    return Reader(layout, array, aligned, empty, unrecorded=unrecorded)


def check_progress(progress: Any) -> Progress:
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of the fraction done, not {progress!r}.")
    return progress or silent


def check_spacing(spacing: Any, *, volume: bool = False) -> tuple[float, ...] | None:
    """Return the voxel's size as (z, y, x). Unless the image is a ``volume``, (y, x) serves too."""
    if spacing is None:
        return None
    if isinstance(spacing, str) or not hasattr(spacing, "__len__") or len(spacing) not in (2, 3):
        raise ValueError(f"spacing must be the size as (z, y, x) or (y, x), not {spacing!r}.")
    sizes = tuple(float(check_number("spacing", size, 1e-30, math.inf)) for size in spacing)
    if volume and len(sizes) == 2:
        raise ValueError(f"spacing of a volume must be (z, y, x), but {spacing!r} lacks a step.")
    return sizes if len(sizes) == 3 else (sizes[1], *sizes)
