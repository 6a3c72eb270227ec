"""Saving a result that is already at hand, as the command would have written it."""

from dataclasses import replace
from pathlib import Path

from ..api.recipe import Recipe
from ..api.result import Result
from ..formats.image import ImageFile
from ..formats.writing import write_images
from ..support.progress import Progress, silent
from ..support.storage import AnyPath
from .request import Request, with_verdict
from .targets import check_apart, output_paths


def save_results(
    target: AnyPath,
    source: ImageFile,
    result: Result,
    recipe: Recipe,
    *,
    zoom: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> dict[str, Path]:
    """Write the image, variance and clusters with the description of ``source`` and the recipe.

    With ``zoom``, the pixel size of ``source`` is divided by it. Returns the path of each layer.
    """
    request = Request(recipe, zoom=zoom)
    paths = output_paths(Path(target), request.layers)
    check_apart(paths.values(), [file for file in source.files if file.exists()])
    outputs = request.outputs(source, result, None, replace(recipe, axes=request.axes_for(source)))
    verdict = result._report.verdict()
    images = {path: with_verdict(outputs[layer], verdict) for layer, path in paths.items()}
    write_images(images, overwrite=overwrite, progress=progress or silent)
    return paths
