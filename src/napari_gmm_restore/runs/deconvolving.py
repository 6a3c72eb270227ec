"""The PSF for a file: from an image of beads, or from the optics that it states."""

import math

import numpy as np

from ..api.psf import Psf
from ..api.psf_option import Psfs, each_psf
from ..api.recipe import Recipe
from ..formats.image import ImageFile
from ..support.arrays import Floats
from ..support.resources import check_memory

_BEAD_BYTES = 80  # finding beads holds about ten copies of the image
# A picture reaches twice as far as this share of the peak, to show the start of any haze.
_CORE = 0.03


def psfs_in(image: ImageFile, name: object, *, beads: bool = False) -> list[Psf]:
    """Return the PSF in an image, or one for each of its channels. Any other stack is its Z."""
    shape, letters, voxel = image.data.shape, image.letters, image.voxel
    stack = [axis for axis, a in enumerate(letters) if a not in "CYX" and shape[axis] > 1]
    if len(stack) > 1 or "S" in letters:
        raise ValueError(f"The PSF {name} has the axes {letters}. It must be grey, and YX or ZYX.")
    check_memory(_BEAD_BYTES * math.prod(shape), f"The PSF {name}", "Crop it around a few beads.")
    last = (
        [axis for axis, a in enumerate(letters) if a == "C"]
        + stack
        + [letters.index(a) for a in "YX"]
    )
    values = np.moveaxis(np.asarray(image.data), last, range(-len(last), 0))
    kernels = values.reshape(-1, *values.shape[-2 - len(stack) :])
    space = "ZYX"[1 - len(stack) :]
    size = tuple(voxel[a] for a in space) if set(space) <= set(voxel) else None
    try:
        return [(Psf.from_beads if beads else Psf)(kernel, size) for kernel in kernels]
    except ValueError as error:
        raise ValueError(f"Cannot use the PSF {name}: {error}") from error


def is_optical(psf: Psfs) -> bool:
    """Tell whether a PSF is optics that need the image's voxel size in micrometres."""
    return any("na" in one.parameters and one.voxel_size is None for one in each_psf(psf))


def optical_voxel(recipe: Recipe) -> dict[str, float]:
    """Return the steps in micrometres that a recipe states. Without optics, it has only ratios."""
    steps = zip("ZYX", recipe.spacing or (), strict=False) if is_optical(recipe.psf) else ()
    return {letter: step for letter, step in steps if letter in (recipe.axes or "ZYX")}


def check_voxel(psf: Psfs, image: ImageFile, volume: bool) -> None:
    """Refuse a PSF that must be fitted to voxels whose size the file does not fully state."""
    voxel = image.voxel
    if set("ZYX" if volume else "YX") <= set(voxel):
        return
    for each in each_psf(psf):
        if each.voxel_size is None:
            needed = "na" in each.parameters
        else:
            own = each.voxel_size[-1]
            needed = not math.isclose(voxel.get("X", own), own, rel_tol=0.01)
        if needed:
            raise ValueError(
                "The image does not state the whole voxel size, which this PSF needs. "
                "Give it in micrometres, as spacing."
            )


def psf_picture(recipe: Recipe) -> tuple[Floats, str]:
    """Return the first PSF's middle XY section beside its XZ one, from 0 to 1, and a caption."""
    psf = each_psf(recipe.psf)[0]
    voxel = (1.0, 1.0, 1.0) if psf.kind == "gaussian" else recipe.spacing
    kernel = psf.kernel(voxel and voxel[0 if "Z" in str(recipe.axes) else -2 :])
    words = f"{' x '.join(map(str, kernel.shape))} pixels"
    centre = np.array(kernel.shape) // 2
    reach = 2 * abs(np.argwhere(kernel > _CORE * kernel.max()) - centre).max(axis=0) + 2
    core = kernel[tuple(map(slice, np.maximum(centre - reach, 0), centre + reach + 1))]
    cuts = [core]
    if core.ndim == 3:
        cuts, words = [core[len(core) // 2], core[:, core.shape[1] // 2]], f"{words}: XY and XZ"
    if isinstance(recipe.psf, tuple):
        words += ", first PSF"
    height = max(map(len, cuts))
    sections = np.hstack([np.pad(cut, (((height - len(cut)) // 2,) * 2, (0, 0))) for cut in cuts])
    return np.sqrt(sections / core.max()), f"{words}. Its core is shown, faint parts brightened."
