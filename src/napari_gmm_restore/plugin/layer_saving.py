"""Layers to files, with their axes, pixel size and recipe."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from ..api.recipe import Recipe
from ..api.result import Result
from ..batch.deconvolving import optical_voxel
from ..batch.export import Finished
from ..formats import records
from ..formats.image import ImageFile, colour_code
from ..formats.writing import write_image
from ..inference.report import Verdict
from ..measurement.noise.model import pooled
from ..support.arrays import AnyArray
from ..support.storage import NO_INPUTS, Inputs
from .behind import stated
from .files import as_image_file
from .grids import full_resolution, same_grid
from .layer_axes import TYPED_VOXEL, micrometres, named_axes, voxel_size
from .tags import FACTS, FULL_VALUES, USED_MASK, is_output, runs_of, tag_of


def write_layer(path: str, data: AnyArray, attributes: dict[str, Any]) -> list[str]:
    """Save one image layer, for napari's File menu."""
    layer = Layer.create(data, {**attributes, "visible": False}, "image")
    known, role = layer.metadata, str(tag_of(layer).get("role"))
    zoom = known.get("zoom") if role.startswith("zoomed") else None
    if zoom or (is_output(layer) and "recipe" in known):
        recipe = Recipe(axes=zoom["axes"], noise=zoom["noise"]) if zoom else _recipe_of(layer)
        content = role.split()[-1] if role not in ("restored", "zoomed") else "image"
        record = {"version": records.VERSION, "content": content, **known.get(FACTS, {})}
        record |= {"recipe": json.loads(recipe.to_json()), "zoom": zoom and zoom["factor"]}
        record |= records.verdict_entries(records.verdict_in(known))
        file = _described(layer, recipe)
        source = records.source_entry(file.path, Path(path))
        file, inputs = replace(file, record=record | {"source": source}), Inputs(file.files)
    else:
        file, inputs = as_image_file(layer, named_axes(layer)), NO_INPUTS
    try:
        # napari's dialog has asked before it names an existing file.
        write_image(Path(path), file, overwrite=True, inputs=inputs)
    except ValueError as error:  # napari would report that no plugin writes such files
        raise OSError(str(error)) from error
    return [path]


def finished_run(viewer: ViewerModel, channels: Sequence[Image]) -> Finished:
    """Return what is left of the last run on an image, or on its channels as one image."""
    layers, runs = zip(*(_last_run(viewer, one) for one in channels), strict=True)
    if len(runs) == 1:
        return runs[0]  # type: ignore[no-any-return]
    voxels = {tuple(voxel.values()) for run in runs if (voxel := optical_voxel(run.recipe))}
    alike = len({*map(_shared, runs)}) == 1 and len(voxels) <= 1
    if not (alike and all(same_grid(layers[0], one) for one in layers)):
        raise ValueError(
            "The channels were restored with different settings, so they cannot be one file. "
            "Run all of them, or untick 'All channels' and save each."
        )
    return _joined(runs, channels)


def _recipe_of(result: Layer) -> Recipe:
    return Recipe.from_json(json.dumps(result.metadata["recipe"]))


def _described(layer: Layer, recipe: Recipe) -> ImageFile:
    """Describe a result. What the user called depth or channels in the panel is saved as such."""
    named = named_axes(layer)
    letters = "".join(
        used if used not in named and (used == "Z" or (used, own) == ("C", "Q")) else own
        for own, used in zip(named, str(recipe.axes), strict=False)
    )
    file = as_image_file(layer, letters)
    return file if file.voxel else file.with_voxel(optical_voxel(recipe))


def _last_run(viewer: ViewerModel, image: Image) -> tuple[Image, Finished]:
    run = next(iter(runs_of(viewer, image)), None)
    if run is None:
        raise ValueError(f"'{image.name}' has no restored layer. Press Run first.")
    known, recipe = run.restored.metadata, _recipe_of(run.restored)
    restored, variance, labels = (
        None if layer is None else layer.metadata.get(FULL_VALUES, full_resolution(layer))
        for layer in (run.restored, run.variance, run.clusters)
    )
    noise: Any = recipe.noise
    result = Result(restored, variance, labels, noise, records.verdict_in(known), recipe.psf)
    axes, typed = str(recipe.axes), image.metadata.get(TYPED_VOXEL)
    file = _described(run.restored, recipe)
    if typed and not optical_voxel(recipe):  # it may have been typed since
        file = file.with_voxel(typed)
    own = not typed and recipe.spacing in (None, voxel_size(image, axes), micrometres(image, axes))
    facts = {**known.get(FACTS, {}), "own_spacing": own}
    return run.restored, Finished(file, result, recipe, known.get(USED_MASK), facts)


def _shared(run: Finished) -> Recipe:
    """Each channel has its own noise and PSF, or none; and only a PSF gives a plane a spacing."""
    spacing = run.recipe.spacing if "Z" in str(run.recipe.axes) else None
    ratios = spacing and tuple(round(step / spacing[2], 9) for step in spacing)
    return replace(run.recipe, noise=None, psf=None, spacing=ratios)


def _joined(runs: Sequence[Finished], channels: Sequence[Image]) -> Finished:
    """Give each part a C axis before the plane, and each channel its noise model and PSF."""
    import dask.array as da

    first, file = runs[0], runs[0].source
    at = file.letters.index("Y")

    def with_channel(values: Any, entry: Any) -> Any:
        return values[:at] + entry + values[at:]

    def stacked(arrays: Sequence[AnyArray | None]) -> AnyArray:
        lacking = any(array is None for array in arrays)
        return None if lacking else da.stack(da.broadcast_arrays(*map(da.asarray, arrays)), at)

    results = [run.result for run in runs]
    image, variance, labels = (
        stacked([getattr(one, name) for one in results]) for name in ("image", "variance", "labels")
    )
    nothing = np.zeros((1,) * len(file.letters), bool)
    masks = [nothing if run.mask is None else run.mask for run in runs]
    if all(isinstance(one, np.ndarray) and np.array_equal(one, masks[0]) for one in masks):
        masks = masks[:1]
    mask = None if all(one is nothing for one in masks) else stacked(masks)
    optics = [one for run in runs for one in run.source.optics] or stated(channels[0], "optics")
    joint = replace(
        file,
        data=image,
        letters=with_channel(file.letters, "C"),
        scale=with_channel(file.scale, (1.0,)),
        translate=with_channel(file.translate, (0.0,)),
        units=with_channel(file.units, (None,)),
        meanings=(),
        channel_names=tuple(
            (*run.source.channel_names, one.name)[0]
            for run, one in zip(runs, channels, strict=True)
        ),
        colours=tuple(colour_code(np.rint(255 * one.colormap.colors[-1])) for one in channels),
        optics=tuple(optics) if len(optics or ()) == len(runs) else (),
        other_files=tuple(path for run in runs for path in run.source.files),
    )
    noise = pooled([one.noise for one in results])
    recipes = (run.recipe for run in runs)
    recipe = max(recipes, key=lambda each: (bool(optical_voxel(each)), each.psf is not None))
    psfs = [run.recipe.psf for run in runs]
    recipe = replace(recipe, axes=with_channel(recipe.axes, "C"), noise=noise, psf=psfs)
    cautions, boxes, places = [], [], []
    for number, (one, channel) in enumerate(zip(results, channels, strict=True)):
        own = one._report.verdict()
        cautions += [f"{channel.name}: {caution}" for caution in own.cautions]
        boxes += [with_channel(box, [[number, number + 1]]) for box in own.boxes]
        places += [with_channel(place, [number]) for place in own.replaced_at]
    each, axes = [one.shifts for one in results if one.shifts is not None], str(recipe.axes)
    at = axes[: axes.index("C")].count("T")
    shifts = np.stack(each, at).tolist() if len(each) == len(results) else ()
    verdict = Verdict(tuple(cautions), boxes, sum(one.replaced for one in results), places, shifts)
    result = Result(image, variance, labels, noise, verdict, recipe.psf)
    fitted = [any(run.facts.get("psf_fitted", ())) for run in runs]
    facts = {**first.facts, "filled": _filled_in_all(runs), "psf_fitted": fitted}
    return Finished(joint, result, recipe, mask, facts)


def _filled_in_all(runs: Sequence[Finished]) -> dict[str, Any] | None:
    each = [filled for run in runs if (filled := run.facts.get("filled"))]
    shares = [filled["share"] for filled in each]
    share = None if None in shares else sum(shares) / len(runs)
    return {**each[0], "share": share} if each else None
