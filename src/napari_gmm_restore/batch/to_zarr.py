"""Sending a restoration to OME-Zarr instead of memory."""

from pathlib import Path

from ..api.noise_option import noise_from_plain
from ..api.recipe import Recipe
from ..formats.image import ImageFile
from ..measurement.noise.model import NoiseModel
from ..support.arrays import AnyArray
from ..support.progress import Progress, silent
from ..support.storage import AnyPath, Inputs
from .one_image import restore_image
from .request import Request
from .targets import output_paths, stored_record


def restore_to_zarr(
    image: ImageFile,
    mask: AnyArray | None,
    path: AnyPath,
    recipe: Recipe,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
) -> tuple[dict[str, Path], NoiseModel]:
    """Write the image, variance and clusters as three OME-Zarr images, tile by tile.

    An interrupted call resumes when repeated, or begins afresh if the mask has changed. Returns
    the path of each layer, and the noise model.
    """
    target = Path(path)
    if target.suffix.lower() != ".zarr":
        raise ValueError(f"The output {target} must end in .ome.zarr.")
    inputs = Inputs(image.files)
    request = Request(recipe, axes=recipe.axes, overwrite=overwrite, workers=workers, inputs=inputs)
    paths = output_paths(target, request.layers)
    done = restore_image(request, image, mask, target, progress or silent, repaintable=True)
    return paths, done.noise if done else noise_from_plain(stored_record(target)["noise"])
