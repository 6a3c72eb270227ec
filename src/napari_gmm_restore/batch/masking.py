"""Adding hot pixels to a mask, and saying what became of the masked pixels."""

import numpy as np

from ..api.checks import check_mask
from ..api.recipe import Recipe
from ..api.registry import filled_by
from ..formats.mask_files import percent
from ..formats.on_disk import as_dask
from ..measurement.holes import painted_part
from ..measurement.noise.defects import hot_pixels
from ..support.arrays import AnyArray, Array, Flags, Shape
from ..support.axes import Layout

_SEARCH_SIDE = 4096


def with_hot_pixels(data: AnyArray, mask: AnyArray | None, axes: str) -> AnyArray:
    """Mark the hot pixels of each plane too; of RGB, where one colour is hot."""
    plane = [axes.index(letter) for letter in "YX"]
    colours = as_dask(data)[tuple(slice(3 if letter == "S" else None) for letter in axes)]
    blocks = colours.rechunk([_SEARCH_SIDE if letter in "YX" else 1 for letter in axes])
    depth = {axis: int(blocks.numblocks[axis] > 1) for axis in plane}
    meta = np.empty((0,) * data.ndim, bool)
    found = blocks.map_overlap(_hot_in_block, depth, "none", plane=sorted(plane), meta=meta)
    found = found.any(axes.index("S"), keepdims=True) if "S" in axes else found
    if mask is not None:
        found = found | (as_dask(check_mask(mask, Layout(data.shape, axes))) != 0)
    return found.compute(scheduler="sync") if isinstance(data, np.ndarray) else found


def _hot_in_block(block: Array, plane: list[int]) -> Flags:
    return hot_pixels(block.reshape([block.shape[axis] for axis in plane])).reshape(block.shape)


def describe_filling(mask: AnyArray | None, shape: Shape, recipe: Recipe) -> str:
    """Say how much was masked, and by what it was filled."""
    if mask is None:
        return ""
    axes, holes = str(recipe.axes), filled_by(recipe.method, recipe.quality)
    if recipe.share_frames and "T" in axes and shape[axes.rindex("T")] > 1:
        holes = f"neighbouring frames where they match, and elsewhere by {holes}"
    if not isinstance(mask, np.ndarray):  # counting would read it all again
        return f"Any painted holes were filled by {holes}."
    marked = np.asarray(check_mask(mask, Layout(shape, axes))) != 0
    if not marked.any():
        return ""
    planes = np.moveaxis(marked, [axes.index(letter) for letter in "YX"], (-2, -1))
    each = (planes[index][None] for index in np.ndindex(planes.shape[:-2]))
    share = f"The mask covered {percent(float(marked.mean()))} of the image"
    if any(plane.any() and painted_part(plane).any() for plane in each):
        return f"{share}; painted holes were filled by {holes}."
    return f"{share}, in scattered pixels that the method itself filled."
