"""A quick restoration of a view, which redoes only what has changed since the last."""

import hashlib
import time
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..api.recipe import Recipe
from ..formats.image import ImageFile
from ..support.arrays import AnyArray, Array, Flags, Region
from ..support.progress import Progress
from ..support.tiles import grown, relative
from .regions import for_region, loaded, mask_within, restore_part, with_neighbours

# How far new paint changes the result around its hole, and what restoring that needs around it.
_CHANGED, _CONTEXT = 16, 48


@dataclass(frozen=True, eq=False)
class Preview:
    """A restored ``region``. ``used`` is the ``recipe`` with the noise and PSF that were found."""

    values: Array
    region: Region
    seconds: float
    digest: bytes
    mask: Flags
    recipe: Recipe
    used: Recipe


def preview(
    recipe: Recipe,
    image: ImageFile,
    mask: AnyArray | None,
    region: Region,
    shown: Preview | None,
    progress: Progress,
) -> Preview | None:
    """Restore a region, or return None if it is ``shown`` already.

    A new strength or new paint keeps the noise that was found, and paint all that is far from it.
    """
    started, shape = time.perf_counter(), image.data.shape
    wide = with_neighbours(recipe, shape, region)
    given, painted = loaded(image.cropped(wide), progress), mask_within(mask, wide)
    holes = np.broadcast_to(False if painted is None else painted != 0, given.data.shape)
    digest = hashlib.blake2b(given.data.tobytes()).digest()
    if shown:
        before = shown.region, shown.digest, replace(shown.recipe, strength=recipe.strength)
        shown = shown if before == (region, digest, recipe) else None
    # Calibration changes only the variance, which a preview does not show.
    used, values = replace(for_region(recipe, shape, wide), variance="posterior"), None
    if shown and np.array_equal(holes, shown.mask):
        if shown.recipe == recipe:
            return None
        used = replace(shown.used, strength=recipe.strength)
    elif shown and (shown.recipe, wide) == (recipe, region) and not (recipe.psf or recipe.stripes):
        values = _repainted(shown, given, holes, progress)
        used = used if values is None else shown.used
    if values is None:
        result = restore_part(given, painted, relative(region, wide), used, progress)
        values, used = result.image, replace(used, noise=result.noise, psf=result.psf)
    return Preview(values, region, time.perf_counter() - started, digest, holes, recipe, used)


def _repainted(shown: Preview, image: ImageFile, mask: Flags, progress: Progress) -> Array | None:
    """Restore again only around the holes that changed; None if that is most of the view."""
    holes = scipy.ndimage.label(mask | shown.mask)[0]
    (box,) = scipy.ndimage.find_objects(np.isin(holes, holes[mask != shown.mask]).view(np.uint8))

    def around(margin: int) -> Region:
        axes = zip(str(shown.used.axes), mask.shape, strict=True)
        return grown(box, tuple(margin if a in "YX" else n for a, n in axes), mask.shape)

    inner, outer = around(_CHANGED), around(_CHANGED + _CONTEXT)
    if 2 * mask[outer].size > mask.size:
        return None
    recipe, part = for_region(shown.used, mask.shape, outer), relative(inner, outer)
    values = shown.values.copy()
    everything = relative(outer, outer)
    restored = restore_part(image.cropped(outer), mask[outer], everything, recipe, progress)
    values[inner] = restored.image[part]
    return values
