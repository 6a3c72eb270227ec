"""Saying what became of masked pixels and outliers."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from ..api.checks import check_mask
from ..api.recipe import Recipe
from ..api.registry import filled_by
from ..formats.mask_files import percent
from ..measurement.holes import painted_part
from ..support.arrays import AnyArray
from ..support.axes import Layout

_ITSELF = "the method itself"


def filling(mask: AnyArray | None, data: AnyArray, recipe: Recipe) -> dict[str, Any] | None:
    """Return what a record keeps of the filled pixels: their share, and what filled them.

    None says that there were none. The share is None where counting would read it all again.
    """
    axes, holes = str(recipe.axes), filled_by(recipe.method, recipe.quality)
    if recipe.share_frames and "T" in axes and data.shape[axes.rindex("T")] > 1:
        holes = f"other frames where they match, and elsewhere by {holes}"
    parts: list[Any] = [check_mask(mask, Layout(data.shape, axes))] * (mask is not None)
    if data.dtype.kind == "f":
        parts.append(~np.isfinite(data) if isinstance(data, np.ndarray) else data)
    if not all(isinstance(part, np.ndarray) for part in parts):
        return {"share": None, "by": holes}
    if not (parts := [part for part in parts if part.any()]):
        return None
    marked = reduce(np.logical_or, parts) != 0
    planes = np.moveaxis(marked, [axes.index(letter) for letter in "YX"], (-2, -1))
    each = (planes[index][None] for index in np.ndindex(planes.shape[:-2]))
    painted = any(plane.any() and painted_part(plane).any() for plane in each)
    return {"share": float(marked.mean()), "by": holes if painted else _ITSELF}


def describe_filling(filled: Mapping[str, Any] | None) -> str:
    """Say how much was masked, and by what it was filled."""
    if filled is None:
        return ""
    if filled["share"] is None:
        return f"Any painted holes were filled by {filled['by']}."
    share = f"The mask covered {percent(filled['share'])} of the image"
    if filled["by"] == _ITSELF:
        return f"{share}, in scattered pixels that {_ITSELF} filled."
    return f"{share}; painted holes were filled by {filled['by']}."


def describe_replaced(count: int) -> str:
    """Say how many outliers were filled, if any."""
    if count == 1:
        return "1 outlier, such as a hot pixel, was replaced."
    return f"{count:,} outliers, such as hot pixels or cosmic rays, were replaced." if count else ""
