"""A quick restoration of what the canvas shows."""

from __future__ import annotations

import hashlib
import time
from dataclasses import dataclass, replace

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes
from scipy import ndimage

from ..api.psf_option import Psfs
from ..api.recipe import Recipe
from ..api.restoring import restore
from ..measurement.noise.model import NoiseModel
from ..support.arrays import Array, Flags, Region
from ..support.progress import Progress
from ..support.tiles import grown, relative
from .behind import unrecorded_in
from .grids import current_plane, full_resolution, grid_shape, plane_region, visible_box
from .narrowing import narrow, restore_part, with_neighbours
from .outputs import ResultLayer, fitted_limits
from .paint import Paint
from .source import LayerRegion

MAX_SIDE = 768
# Noise cannot be told from structure in less, however far the view is zoomed in.
_MIN_SIDE = 128
# How far new paint changes the result around its hole, and what restoring that needs around it.
_CHANGED, _CONTEXT = 16, 48


@dataclass(frozen=True, eq=False)
class Preview:
    """A restored view, and what it was made of. ``view`` is equal for equal pixels."""

    output: ResultLayer
    seconds: float
    view: object
    mask: Flags
    recipe: Recipe
    noise: NoiseModel
    psf: Psfs


def view_source(
    viewer: ViewerModel,
    image: Image,
    mask: Labels | Shapes | None,
    values: tuple[int, ...] | None,
    axes: str,
) -> tuple[LayerRegion, bool]:
    """Return the visible part of the current plane, and whether it had to be cut to its centre."""
    plane_axes = sorted((axes.index("Y"), axes.index("X")))
    shown = sorted(axis - viewer.dims.ndim + image.ndim for axis in viewer.dims.displayed)
    if shown != plane_axes:
        raise ValueError("The preview needs a 2-D view of the image's Y and X axes.")
    shape = grid_shape(image)
    region = list(plane_region(shape, current_plane(viewer, image, axes)))
    starts, stops = visible_box(viewer, image)
    for axis in plane_axes:
        start, stop = int(starts[axis]), int(stops[axis])
        if start >= stop:
            raise ValueError(f"'{image.name}' is out of view, so there is nothing to preview.")
        side = min(max(stop - start, _MIN_SIDE), MAX_SIDE, shape[axis])
        start = min(max((start + stop - side) // 2, 0), shape[axis] - side)
        region[axis] = slice(start, start + side)
    paint = None if mask is None else Paint.on(image, mask, values)
    data, unrecorded = full_resolution(image), unrecorded_in(image)
    source = LayerRegion(image.name, data, image.rgb, tuple(region), paint, unrecorded)
    return source, bool((stops - starts)[plane_axes].max() > MAX_SIDE)


def preview(
    source: LayerRegion, recipe: Recipe, shown: Preview | None, progress: Progress
) -> Preview | None:
    """Restore the view, or return None if it is ``shown`` already.

    A new strength or new paint keeps the noise that was found, and paint all that is far from it.
    """
    started = time.perf_counter()
    wide = with_neighbours(source, recipe)
    pixels, painted = wide.load(progress), wide.mask()
    mask = np.broadcast_to(False if painted is None else painted != 0, pixels.shape)
    view = (source.region, hashlib.blake2b(pixels.tobytes()).digest())
    if shown and (shown.view, replace(shown.recipe, strength=recipe.strength)) != (view, recipe):
        shown = None
    same_mask = shown is not None and np.array_equal(mask, shown.mask)
    if shown and same_mask and shown.recipe == recipe:
        return None
    # Calibration changes only the variance, which a preview does not show.
    quick = replace(narrow(recipe, wide), variance="posterior")
    held, image = replace(quick, noise=shown.noise, psf=shown.psf) if shown else quick, None
    is_local = wide.region == source.region and recipe.psf is None and not recipe.stripes
    if shown and shown.recipe == recipe and is_local:
        image = _repainted(shown, source, pixels, mask, held, progress)
        noise, psf = shown.noise, shown.psf
    if image is None:
        result = restore_part(pixels, painted, wide, source, held if same_mask else quick, progress)
        image, noise, psf = result.image, result.noise, result.psf
    limits = None if recipe.psf is None else fitted_limits(image)
    output = ResultLayer("preview", image, region=source.region, limits=limits)
    return Preview(output, time.perf_counter() - started, view, mask, recipe, noise, psf)


def _repainted(
    shown: Preview,
    source: LayerRegion,
    pixels: Array,
    mask: Flags,
    recipe: Recipe,
    progress: Progress,
) -> Array | None:
    """Restore again only around the holes that changed; None if that is most of the view."""
    holes = ndimage.label(mask | shown.mask)[0]
    (box,) = ndimage.find_objects(np.isin(holes, holes[mask != shown.mask]).view(np.uint8))

    def around(margin: int) -> Region:
        axes = zip(str(recipe.axes), mask.shape, strict=True)
        return grown(box, tuple(margin if a in "YX" else n for a, n in axes), mask.shape)

    inner, outer = around(_CHANGED), around(_CHANGED + _CONTEXT)
    if 2 * mask[outer].size > mask.size:
        return None
    part = replace(source, data=pixels, region=outer[: len(source.region)], missing=None)
    options = {**narrow(recipe, part).options(), "progress": progress}
    image = np.array(shown.output.data)
    restored = restore(source.recorded(pixels)[outer], mask[outer], **options)
    image[inner] = restored.image[relative(inner, outer)]
    return image
