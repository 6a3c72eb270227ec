"""A run in a few words: what was done, and what became of masked pixels and outliers."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from ..api.psf_option import as_stated, describe_fit
from ..api.recipe import Recipe
from ..api.registry import filled_by
from ..formats.mask_files import percent
from ..inference.movies.spans import sharing_hint
from ..measurement.holes import painted_part
from ..support.arrays import AnyArray
from ..support.axes import Layout

if TYPE_CHECKING:
    from .run import Run

_ITSELF = "the method itself"


def filling(mask: AnyArray | None, data: AnyArray, recipe: Recipe) -> dict[str, Any] | None:
    """Return what a record keeps of the filled pixels: their share, and what filled them.

    None says that there were none. The share is None where counting would read it all again.
    """
    axes, holes = str(recipe.axes), filled_by(recipe.method, recipe.quality)
    if recipe.share_frames and "T" in axes and data.shape[axes.rindex("T")] > 1:
        holes = f"other frames where they match, and elsewhere by {holes}"
    parts: list[Any] = [] if mask is None else [mask]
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


def _describe_filling(filled: Mapping[str, Any]) -> str:
    """Say how much was masked, and by what it was filled."""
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


def headline(run: Run, seconds: float) -> str:
    """Say in one short line what a run did."""
    facts, recipe, count = run.facts, run.recipe, run.summary.replaced
    if facts["zoom"]:
        return f"Zoomed {facts['zoom']} times in {seconds:.1f} s."
    done = "Repaired" if recipe._only_fills else "Deconvolved" if recipe.psf else "Denoised"
    parts = [f"{done} in {seconds:.1f} s"]
    if share := (facts["filled"] or {}).get("share"):
        parts.append(f"{percent(share)} filled")
    if count:
        parts.append(f"{count:,} outlier{'s' if count > 1 else ''}")
    return f"{', '.join(parts)}."


def particulars(run: Run) -> list[str]:
    """Say what was filled, replaced and fitted, and what would bring more."""
    facts, recipe = run.facts, run.recipe
    said = [_describe_filling(facts["filled"])] if "mask" in run.parts and facts["filled"] else []
    said.append(describe_replaced(run.summary.replaced))
    said.append(describe_fit(as_stated(recipe.psf, facts["psf_fitted"]), recipe.psf))
    unshared = not (facts["zoom"] or recipe.share_frames or recipe.keep_known)
    if unshared and (hint := sharing_hint(Layout(run.image.data.shape, run.axes))):
        said.append(f"{hint} Try Share frames.")
    return list(filter(None, said))
