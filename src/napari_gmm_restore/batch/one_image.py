"""One image to its output files: in memory when it is small, tile by tile otherwise."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..api.recipe import Recipe
from ..formats import records
from ..formats.image import ImageFile
from ..formats.interface import wants_zarr, writer_for
from ..formats.on_disk import as_dask
from ..formats.reading import LAZY_BYTES
from ..formats.writing import write_images
from ..inference.report import Verdict
from ..measurement.noise.model import NoiseModel
from ..support.arrays import AnyArray
from ..support.parameters import check_workers
from ..support.progress import Progress, stage
from ..support.resources import WORKER_BYTES, cluster_client, free_memory
from ..support.storage import Claim, naming_output
from .checkpoint import Checkpoint
from .dask_blocks import BlockCall, run_blocks
from .fingerprints import digest, pixel_digest
from .masking import describe_filling, filling, with_hot_pixels
from .request import Request, with_verdict
from .targets import claim_outputs, earlier_outputs, mismatch_error, output_paths, unasked_layers

IN_MEMORY_VALUES = 2**25
_BYTES_PER_VALUE = 32  # the input, the mask, three layers and a converted copy


@dataclass(frozen=True)
class ImageReport:
    """What was done to an image. ``filling`` is a sentence about its mask, or empty."""

    noise: NoiseModel
    recipe: Recipe
    filling: str
    removed: tuple[Path, ...]
    verdict: Verdict


def check_resumable(request: Request, target: Path) -> None:
    """Refuse whatever is in the way that other settings, or other programs, have made."""
    earlier_outputs(request, target)
    Checkpoint.beside(target).matches({"settings": request.digest}, request.overwrite)


def restore_image(
    request: Request, image: ImageFile, mask: AnyArray | None, target: Path, progress: Progress
) -> ImageReport:
    """Write the outputs, going on from where an interrupted run stopped."""
    with claim_outputs(target, request.layers, request.overwrite, request.inputs) as held:
        check_resumable(request, target)
        held.check(target)
        origin, paths = _lacking(request, image, mask, target, progress)
        return _write(
            request, image, mask, origin, paths | {"image": target}, target, held, progress
        )


def finish_image(
    request: Request, image: ImageFile, mask: AnyArray | None, target: Path, progress: Progress
) -> ImageReport | None:
    """Like `restore_image`, but return None at once if the same work was finished before."""
    with claim_outputs(target, request.layers, request.overwrite, request.inputs) as held:
        origin, paths = _lacking(request, image, mask, target, progress)
        return (
            _write(request, image, mask, origin, paths, target, held, progress) if paths else None
        )


def _lacking(
    request: Request, image: ImageFile, mask: AnyArray | None, target: Path, progress: Progress
) -> tuple[str, dict[str, Path]]:
    """Return the input's fingerprint, and the paths of the layers that are still lacking."""
    request.recipe_for(image)  # unfit axes are refused before any reading
    dtype = image.data.dtype if request.dtype == "same" else np.float32
    blank = np.broadcast_to(np.zeros((), dtype), [min(n, 5) for n in image.data.shape])
    writer_for(target).arrange(replace(request.named(image), data=blank), target.name)
    marks = [each for each in (mask, request.background_of(image)) if each is not None]
    origin = _fingerprint(image, marks, request.workers, stage(progress, 0, 0.02))
    paths = output_paths(target, request.layers)
    for layer, record in earlier_outputs(request, target).items():
        if record.get("input") == origin:
            del paths[layer]
        elif not request.overwrite:
            raise mismatch_error(paths[layer], "input")
    for path, record in unasked_layers(request, target).items():
        for what, own in (("settings", request.digest), ("input", origin)):
            if record.get(what) != own and not request.overwrite:
                raise mismatch_error(path, what)
            if record.get(what) != own:
                paths["image"] = target  # writing it anew takes the stale layer away
    return origin, paths


def _write(
    request: Request,
    image: ImageFile,
    mask: AnyArray | None,
    origin: str,
    paths: dict[str, Path],
    target: Path,
    held: Claim,
    progress: Progress,
) -> ImageReport:
    recipe, large = request.recipe_for(image), _is_large(image, request.workers)
    tiled = wants_zarr(target) or (request.zoom is None and (large or cluster_client() is not None))
    data = image.data if tiled or large else np.asarray(image.data)
    if request.hot_pixels:
        mask = with_hot_pixels(data, mask, str(recipe.axes))
    if request.background is not None:
        recipe = replace(recipe, noise=request.measured_noise(replace(image, data=data), mask))
    filled = filling(mask, data, recipe)
    facts = {"input": origin, "source": records.source_entry(image.path, target), "filled": filled}
    replaced = request.overwrite and "image" in paths
    stale = tuple(unasked_layers(request, target)) if replaced else ()
    if tiled:
        from .tile_by_tile import save_tiled  # Dask and Zarr are slow to import

        checkpoint = Checkpoint.beside(target)
        identity = {"settings": request.digest, "input": origin}
        held.inputs.protect_from(checkpoint.folder)
        checkpoint.matches(identity, request.overwrite)
        lazy = as_dask(data) if isinstance(data, np.ndarray) else data
        computed = 0.05 if request.zoom is None else 0.9  # only a restoration is lazy
        result = request.compute(lazy, mask, recipe, stage(progress, 0.02, computed))
        outputs = request.outputs(image, result, recipe, facts)
        with naming_output(target):
            checkpoint.begin(identity, request.overwrite)
            saving = stage(progress, computed, 1)
            verdict = save_tiled(
                request, outputs, result._report, paths, checkpoint, held, stale, saving
            )
    else:
        result = request.compute(data, mask, recipe, stage(progress, 0.02, 0.99))
        outputs = request.outputs(image, result, recipe, facts)
        verdict = result._report.verdict()
        images = {path: with_verdict(outputs[layer], verdict) for layer, path in paths.items()}
        write_images(held, images, stale)
    progress(1.0)
    said = "" if mask is None else describe_filling(filled)
    return ImageReport(result.noise, recipe, said, stale, verdict)


def _is_large(image: ImageFile, workers: int | None) -> bool:
    values = math.prod(image.data.shape)
    room = free_memory() - check_workers(workers) * WORKER_BYTES
    # Importing Dask and Zarr would take more than a small image does.
    return values > min(IN_MEMORY_VALUES, max(room // _BYTES_PER_VALUE, 2**20))


def _fingerprint(
    image: ImageFile, marks: list[AnyArray], workers: int | None, progress: Progress
) -> str:
    """Digest every pixel: unlike names and dates, that is proof, and it costs little here."""
    parts: list[object] = [image.letters, image.scale, image.translate, image.units]
    parts += [image.channel_names, repr(image.optics)]
    calls = []
    for data in (image.data, *marks):
        parts += [data.shape, data.dtype.str]
        if math.prod(data.shape) * data.dtype.itemsize <= LAZY_BYTES:
            parts.append(pixel_digest(np.asarray(data)))
        else:
            blocks = as_dask(data)
            indices = np.ndindex(*blocks.numblocks)
            calls += [BlockCall(pixel_digest, blocks, index) for index in indices]
    return digest(parts, run_blocks(calls, workers, progress) if calls else [])
