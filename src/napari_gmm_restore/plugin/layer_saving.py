"""Layers to files, with their axes, pixel size and recipe."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer

from ..api.recipe import Recipe
from ..api.result import Result
from ..batch.export import save_results
from ..batch.request import LAYERS
from ..batch.targets import check_apart, output_paths
from ..formats import records
from ..formats.image import ImageFile
from ..formats.reading import list_images
from ..formats.writing import write_image
from ..inference.report import Verdict
from ..measurement.noise.model import pooled
from ..support.arrays import AnyArray
from ..support.progress import Progress
from .files import as_image_file, files_behind
from .grids import full_resolution, same_grid
from .layer_axes import named_axes
from .tags import FULL_VALUES, is_output, runs_of


def write_layer(path: str, data: AnyArray, attributes: dict[str, Any]) -> list[str]:
    """Save one image layer, for napari's File menu."""
    layer = Layer.create(data, {**attributes, "visible": False}, "image")
    recipe = layer.metadata.get("recipe") if is_output(layer) else None
    axes = named_axes(layer)
    if recipe and "Q" in axes:  # the user may have named them in the panel
        axes = recipe["axes"][: layer.ndim].replace("T", "Q") + "S" * layer.rgb
    verdict = records.verdict_entries(records.verdict_in(layer.metadata))
    record = {"version": records.VERSION, "recipe": recipe, **verdict} if recipe else {}
    # napari's dialog has asked before it names an existing file.
    write_image(Path(path), replace(as_image_file(layer, axes), record=record), overwrite=True)
    return [path]


def plan_saving(
    viewer: ViewerModel, channels: Sequence[Image], target: Path, *, overwrite: bool
) -> Callable[[Progress], dict[str, Path]]:
    """Return the job that writes the three layers of an image, or of its channels as one image.

    With ``overwrite``, an earlier variance and clusters beside ``target`` go with it.
    """
    paths = output_paths(target, LAYERS)
    check_apart(paths.values(), [path for one in channels for path in files_behind(one)])
    for content, path in paths.items():
        if path.exists() and not (overwrite and (path == target or _holds(path, content))):
            raise FileExistsError(f"{path} already exists. Choose another name.")
    layers, results, recipes = zip(*(_last_run(viewer, one) for one in channels), strict=True)
    file, result, recipe = as_image_file(layers[0], named_axes(layers[0])), results[0], recipes[0]
    if len(channels) > 1:
        if (
            not all(same_grid(layers[0], one) for one in layers)
            or len({*map(_shared, recipes)}) > 1
        ):
            raise ValueError(
                "The channels were restored with different settings, so they cannot be one file. "
                "Run all of them, or untick 'All channels' and save each."
            )
        file, result, recipe = _joined(file, results, recipes, channels)
    return lambda progress: save_results(
        target, file, result, recipe, overwrite=overwrite, progress=progress
    )


def _holds(path: Path, content: str) -> bool:
    try:
        return bool(list_images(path)[0].record.get("content") == content)
    except (OSError, ValueError):
        return False


def _last_run(viewer: ViewerModel, image: Image) -> tuple[Image, Result, Recipe]:
    run = next(iter(runs_of(viewer, image)), None)
    if run is None or run.variance is None or run.clusters is None:
        raise ValueError(f"'{image.name}' lacks one of its three result layers. Press Run first.")
    recipe = Recipe.from_json(json.dumps(run.restored.metadata["recipe"]))
    restored, variance, labels = (
        layer.metadata.get(FULL_VALUES, full_resolution(layer))
        for layer in (run.restored, run.variance, run.clusters)
    )
    noise: Any = recipe.noise
    verdict = records.verdict_in(run.restored.metadata)
    return run.restored, Result(restored, variance, labels, noise, verdict), recipe


def _shared(recipe: Recipe) -> tuple[Recipe, bool]:
    return replace(recipe, noise=None, psf=None), recipe.psf is None


def _joined(
    file: ImageFile, results: Sequence[Result], recipes: Sequence[Recipe], channels: Sequence[Image]
) -> tuple[ImageFile, Result, Recipe]:
    """Give all three a C axis before the plane, and each channel its noise model and PSF."""
    import dask.array as da

    at = file.letters.index("Y")

    def with_channel(values: Any, entry: Any) -> Any:
        return values[:at] + entry + values[at:]

    image, variance, labels = (
        da.stack([da.asarray(one) for one in arrays], at)
        for arrays in zip(*((one.image, one.variance, one.labels) for one in results), strict=True)
    )
    noise = pooled([one.noise for one in results])
    psfs = None if recipes[0].psf is None else [one.psf for one in recipes]
    optics = channels[0].metadata.get("optics", ())
    joint = ImageFile(
        image,
        with_channel(file.letters, "C"),
        scale=with_channel(file.scale, (1.0,)),
        translate=with_channel(file.translate, (0.0,)),
        units=with_channel(file.units, (None,)),
        channel_names=tuple(one.name for one in channels),
        optics=optics if len(optics) == len(channels) else (),
    )
    recipe = replace(recipes[0], axes=with_channel(recipes[0].axes, "C"), noise=noise, psf=psfs)
    cautions, boxes = [], []
    for number, (one, channel) in enumerate(zip(results, channels, strict=True)):
        cautions += [f"{channel.name}: {caution}" for caution in one.cautions]
        boxes += [with_channel(box, [[number, number + 1]]) for box in one._report.verdict().boxes]
    return joint, Result(image, variance, labels, noise, Verdict(tuple(cautions), boxes)), recipe
