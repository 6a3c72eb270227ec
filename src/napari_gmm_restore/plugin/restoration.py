"""The panel's jobs, from a `LayerRegion` to a `Delivery`. Nothing here touches the viewer."""

import json
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..api.psf_option import psf_from_plain, which_fitted
from ..api.recipe import Recipe
from ..api.result import Result
from ..api.zooming import zoom
from ..batch.masking import filling
from ..formats.image import ImageFile
from ..formats.records import verdict_entries, verdict_in
from ..support.arrays import AnyArray
from ..support.progress import Progress
from ..support.resources import check_memory
from .files import read_like
from .narrowing import narrow, restore_part, with_neighbours
from .outputs import (
    Delivery,
    ResultLayer,
    clusters_output,
    fitted_limits,
    residual_output,
    variance_output,
)
from .source import LayerRegion
from .summary import mask_notes, summary
from .tags import FACTS, FULL_VALUES, USED_MASK

# A float32 image and variance, and uint16 labels.
_OUTPUT_BYTES = 10


def restore_source(
    source: LayerRegion,
    recipe: Recipe,
    progress: Progress,
    *,
    residual: bool = False,
    workers: int | None = None,
) -> Delivery:
    """Restore in memory. ``recipe`` must name the axes."""
    started = time.perf_counter()
    _check_room(source)
    wide = with_neighbours(source, recipe)
    mask = wide.mask()
    filled = mask is not None and bool(mask.any())
    notes = mask_notes(wide, mask)
    pixels, narrowed = wide.load(progress), narrow(recipe, wide)
    result = restore_part(pixels, mask, wide, source, narrowed, progress, workers)
    seconds = time.perf_counter() - started
    if recipe.keep_known and not filled and not result.replaced:
        notes.append("Nothing is painted, so 'Fill only' changed no pixel that is a number.")
    recorded = pixels[source.within(wide)]
    removed = recorded - result.image if residual else None
    used = source.mask() if wide.region != source.region else mask
    outputs = _outputs(source, narrowed, result, removed, used, recorded)
    return Delivery(outputs, summary(narrowed, result, seconds, filled), notes)


def restore_source_to_zarr(
    source: LayerRegion,
    recipe: Recipe,
    progress: Progress,
    file: ImageFile,
    path: Path,
    *,
    residual: bool = False,
    workers: int | None = None,
) -> Delivery:
    """Restore tile by tile into OME-Zarr, with the calibration of ``file``, and open it lazily."""
    import dask.array as da

    from ..batch.targets import stored_record
    from ..batch.to_zarr import restore_to_zarr

    started = time.perf_counter()
    narrowed = narrow(recipe, source)
    file = replace(source.described_by(file), record={})
    mask = source.mask(lazy=source.is_lazy)
    try:
        paths, noise = restore_to_zarr(
            file, mask, path, narrowed, workers=workers, progress=progress
        )
    except FileExistsError as error:  # its advice, to overwrite, would pull data from open layers
        raise FileExistsError(
            f"{path}, or its variance or clusters, exists from another image, mask or recipe. "
            "Choose another name."
        ) from error
    image, variance, labels = (
        read_like(paths[part], file.axes) for part in ("image", "variance", "clusters")
    )
    removed = None
    if residual:
        removed = da.asarray(file.data) - (image[0] if isinstance(image, list) else image)
    record = stored_record(paths["image"])
    psf = psf_from_plain(record["recipe"]["psf"])
    result = Result(image, variance, labels, noise, verdict_in(record), psf)
    outputs = _outputs(source, narrowed, result, removed, mask, file.data)
    done = summary(narrowed, result, time.perf_counter() - started, mask is not None)
    done += f"\nSaved as {paths['image']}"
    return Delivery(outputs, done, mask_notes(source))


def zoom_source(
    source: LayerRegion,
    factor: int,
    noise: float | None,
    axes: str,
    judge_colours: bool,
    progress: Progress,
) -> Delivery:
    """Enlarge Y and X, so that the first pixels of source and result coincide."""
    started = time.perf_counter()
    pixels = source.recorded(source.load(progress))
    result = zoom(
        pixels, factor, noise=noise, axes=axes, judge_colours=judge_colours, progress=progress
    )
    settings = {"factor": factor, "noise": noise, "axes": axes, "package_version": __version__}
    common: dict[str, Any] = {
        "shrink": tuple(factor if axis in "YX" else 1 for axis in axes[: len(source.region)]),
        "metadata": {"zoom": settings},
    }
    outputs = [
        ResultLayer("zoomed", result.image, **common),
        variance_output("zoomed variance", result.variance, source.rgb, **common),
        clusters_output("zoomed clusters", _on_grid(result.labels, source, axes), **common),
    ]
    done = f"Zoomed {factor} times in {time.perf_counter() - started:.1f} s."
    return Delivery(outputs, done if noise == 0 else f"{done}\nEstimated: {result.noise}", [])


def _check_room(source: LayerRegion) -> None:
    try:
        check_memory(math.prod(source.shape) * _OUTPUT_BYTES, f"The result of '{source.name}'")
    except MemoryError:
        raise ValueError(
            f"The result of '{source.name}' does not fit in memory. Give an OME-Zarr folder under "
            "'Output' (ome_zarr= in a script), or run on the current plane."
        ) from None


def _outputs(
    source: LayerRegion,
    recipe: Recipe,
    result: Result,
    removed: AnyArray | None,
    mask: AnyArray | None,
    recorded: AnyArray,
) -> list[ResultLayer]:
    axes = str(recipe.axes)
    stored = json.loads(replace(recipe, noise=result.noise, psf=result.psf).to_json())
    shared = {"recipe": stored} | verdict_entries(result._report.verdict(), in_full=True)
    where: dict[str, Any] = {"region": source.region, "plane": source.plane_name(axes)}
    mask = None if isinstance(mask, np.ndarray) and not mask.any() else mask
    facts = {
        "noise_estimated": recipe.noise is None,
        "psf_fitted": which_fitted(recipe.psf, result.psf),
        "filled": filling(mask, recorded, recipe),
    }
    own = shared | {FACTS: facts, USED_MASK: mask}
    # Deconvolution gathers the light of a blur into peaks far above those of the source.
    limits = None if recipe.psf is None else fitted_limits(result.image)
    outputs = [
        ResultLayer("restored", result.image, metadata=own, limits=limits, **where),
        *map_outputs(result.variance, result.labels, source, axes, shared, **where),
    ]
    if removed is not None:
        outputs.append(residual_output(removed, source.rgb, metadata=shared, **where))
    return outputs


def map_outputs(
    variance: AnyArray | None,
    labels: AnyArray | None,
    source: LayerRegion,
    axes: str,
    metadata: dict[str, Any],
    **where: Any,
) -> Iterator[ResultLayer]:
    """Yield the layers of a variance and of clusters, as far as they are given."""

    def with_all(values: AnyArray) -> dict[str, Any]:
        full = {FULL_VALUES: values[0] if isinstance(values, list) else values}
        return metadata | (full if source.rgb or "S" in axes else {})

    if variance is not None:
        yield variance_output(
            "variance", variance, source.rgb, metadata=with_all(variance), **where
        )
    if labels is not None:
        shown = _on_grid(labels, source, axes)
        yield clusters_output("clusters", shown, metadata=with_all(labels), **where)


def _on_grid(labels: AnyArray, source: LayerRegion, axes: str) -> AnyArray:
    """Give labels the layer's axes, where its RGB flag and the axis letters disagree."""
    if isinstance(labels, list):
        return [_on_grid(level, source, axes) for level in labels]
    if source.rgb and axes[-1] == "C":
        return labels[..., 0]
    if "S" in axes[: len(source.region)]:
        axis = axes.index("S")
        return np.repeat(labels[(slice(None),) * axis + (None,)], source.shape[axis], axis)
    return labels
