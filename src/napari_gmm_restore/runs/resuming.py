"""One image to its files, so that it can be resumed: in memory, or if large tile by tile."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..api.checks import check_mask, checked_reader
from ..formats.describing import SPARSEST
from ..formats.image import ImageFile
from ..formats.interface import writer_for
from ..formats.on_disk import as_dask
from ..formats.reading import LAZY_BYTES
from ..formats.records import source_entry
from ..formats.writing import write_images
from ..support.arrays import AnyArray, Region, is_lazy
from ..support.axes import Layout
from ..support.parameters import check_workers
from ..support.progress import Progress, stage
from ..support.resources import WORKER_BYTES, cluster_client, free_memory
from ..support.storage import Claim, Inputs, check_name, naming_output
from .checkpoint import Checkpoint
from .conversion import check_type
from .dask_blocks import BlockCall, run_blocks
from .fingerprints import digest, pixel_digest
from .regions import mask_within
from .run import Run, compute
from .settings import LAYERS, Request
from .store import (
    claim_outputs,
    earlier_outputs,
    load,
    mismatch_error,
    order_like,
    output_paths,
    outputs,
    unasked_layers,
    with_summary,
)

IN_MEMORY_VALUES = 2**25
_BYTES_PER_VALUE = 32  # the input, the mask, three layers and a converted copy


class Written(NamedTuple):
    """A run that is on disk, and the outputs of an earlier one that went with that."""

    run: Run
    removed: tuple[Path, ...]


def check_resumable(request: Request, target: Path) -> None:
    """Refuse whatever is in the way that other settings, or other programs, have made."""
    earlier_outputs(request, target)
    Checkpoint.beside(target, settings=request.digest).check(request.overwrite)


def restore_image(
    request: Request,
    image: ImageFile,
    mask: AnyArray | None,
    target: Path,
    progress: Progress,
    *,
    again: bool = False,
    repaintable: bool = False,
) -> Written | None:
    """Write the outputs, going on from where an interrupted run stopped.

    Returns None if the same work was finished before, unless it is to be done ``again``.
    If the mask is ``repaintable``, unfinished work with another mask is begun afresh.
    """
    with claim_outputs(target, request.layers, request.overwrite, request.inputs) as held:
        check_resumable(request, target)
        if again:
            held.check(target)
        if held.store:
            check_name(Checkpoint.beside(target).folder)
        _check_fit(request, image, mask, target)
        pixels, origin = _fingerprints(request, image, mask, stage(progress, 0, 0.02))
        checkpoint = Checkpoint.beside(target, settings=request.digest, input=origin, image=pixels)
        paths = _lacking(request, origin, target) | ({"image": target} if again else {})
        differing = checkpoint.differences()
        # That of a job which was killed at its very end, and of none that asked for more layers.
        others = set(LAYERS) - set(request.layers)
        is_left_over = differing == [] and not paths and not any(map(checkpoint.holds, others))
        if is_left_over or (repaintable and differing == ["input"]):
            checkpoint.remove(held)
        if not paths:
            return None
        return _write(request, image, mask, target, paths, held, checkpoint, progress)


def _check_fit(request: Request, image: ImageFile, mask: AnyArray | None, target: Path) -> None:
    """Refuse axes or values that the output cannot hold, before the image is read."""
    values, unrecorded = math.prod(image.data.shape), np.diff(image.unrecorded).prod(1, float).sum()
    if values > SPARSEST * max(values - unrecorded, 2**20):
        raise ValueError(
            f"It is all but empty: hardly any of its {values:.0e} values were recorded."
        )
    axes, dtype = request.recipe_for(image).axes, request.output_type(image)
    blank = np.zeros((), np.float32 if dtype is None else dtype)
    blank = np.broadcast_to(blank, [min(n, 5) for n in image.data.shape])
    writer_for(target).arrange(replace(request.described(image), data=blank), target.name)
    if dtype is not None:
        check_type(dtype, checked_reader(image.recorded, mask, axes))


def _lacking(request: Request, origin: str, target: Path) -> dict[str, Path]:
    """Return the paths of the layers that are still lacking, given the input's fingerprint."""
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
    return paths


def _write(
    request: Request,
    image: ImageFile,
    mask: AnyArray | None,
    target: Path,
    paths: dict[str, Path],
    held: Claim,
    checkpoint: Checkpoint,
    progress: Progress,
) -> Written:
    large = _is_large(image, request.workers)
    tiled = held.store or (request.zoom is None and (large or cluster_client() is not None))
    replaced = request.overwrite and "image" in paths
    stale = tuple(unasked_layers(request, target)) if replaced else ()
    for path in (*paths.values(), *stale):
        held.check(path)
    if tiled:
        checkpoint.check(request.overwrite)
    lazy = tiled and request.zoom is None
    computed = 0.05 if lazy else 0.9 if tiled else 0.99
    mask = check_mask(mask, Layout(image.data.shape, request.axes_for(image)))
    run = compute(request, image, mask, stage(progress, 0.02, computed), lazy=lazy)
    fingerprints = {name: checkpoint.identity[name] for name in ("settings", "input")}
    facts = {**run.facts, **fingerprints}
    if request.mask_file is not None:  # a figure outlines what was filled
        facts["mask_source"] = source_entry(request.mask_file, target)
        facts["mask_inverted"] = request.invert_mask
    files = outputs(replace(run, facts=facts), request.layers, target)
    if conversion := request.conversion(image, run.noise):
        files["image"] = replace(files["image"], data=conversion.apply(run.image.data))
    if tiled:
        from .tile_by_tile import TiledJob  # Dask and Zarr are slow to import

        job = TiledJob(held, checkpoint, paths, stale, request.workers)
        with naming_output(target):
            job.save(files, run, conversion, stage(progress, computed, 1))
    else:
        if conversion:
            conversion.judge(conversion.tallies(run.image.data))
        write_images(
            held, {p: with_summary(files[n], run.summary) for n, p in paths.items()}, stale
        )
    progress(1.0)
    return Written(run, stale)


def _is_large(image: ImageFile, workers: int | None) -> bool:
    values = math.prod(image.data.shape)
    room = free_memory() - check_workers(workers) * WORKER_BYTES
    # Importing Dask and Zarr would take more than a small image does.
    return values > min(IN_MEMORY_VALUES, max(room // _BYTES_PER_VALUE, 2**20))


def _fingerprints(
    request: Request, image: ImageFile, mask: AnyArray | None, progress: Progress
) -> tuple[str, str]:
    """Return a fingerprint of the image alone, and one of it with all that marks it."""
    placed = (image.scale, image.translate, image.units, dict(image.stage))
    described = (image.letters, placed, image.channel_names, image.unrecorded.tolist())
    own = digest(described, repr(image.optics), _of_pixels(image.data, request.workers, progress))
    marks = [each for each in (mask, request.background_of(image)) if each is not None]
    return own, digest(own, [_of_pixels(m, request.workers, stage(progress, 1, 1)) for m in marks])


def _of_pixels(data: AnyArray, workers: int | None, progress: Progress) -> str:
    """Digest every pixel: unlike names and dates, that is proof, and it costs little here."""
    if math.prod(data.shape) * data.dtype.itemsize <= LAZY_BYTES:
        return digest(data.shape, data.dtype.str, pixel_digest(np.asarray(data)))
    blocks = as_dask(data)
    calls = [BlockCall(pixel_digest, blocks, index) for index in np.ndindex(*blocks.numblocks)]
    return digest(data.shape, data.dtype.str, run_blocks(calls, workers, progress))


def restore_to_store(
    request: Request,
    image: ImageFile,
    mask: AnyArray,
    region: Region,
    path: Path,
    progress: Progress,
) -> Run:
    """Like `compute`, but tile by tile into OME-Zarr, which the run then reads lazily."""
    if path.suffix.lower() != ".zarr":
        raise ValueError(f"The output {path} must end in .ome.zarr.")
    mask = mask_within(mask, region, lazy=is_lazy(image.data))
    request, image = replace(request, inputs=Inputs(image.files)).within(image, region)
    try:
        done = restore_image(request, image, mask, path, progress, repaintable=True)
    except FileExistsError as error:  # its advice, to overwrite, would pull data from open layers
        raise FileExistsError(
            f"{path}, or its variance or clusters, exists from another image, mask or recipe. "
            "Choose another name."
        ) from error
    run = load(path)
    run = run.transposed(order_like(run.axes, request.axes_for(image)))
    return replace(run, parts={**(done.run.parts if done else {}), **run.parts}, region=region)
