"""Outputs that are computed tile by tile on Dask, into a checkpoint that can be resumed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np

from ..api.result import Audited
from ..formats.image import ImageFile
from ..formats.on_disk import BLOCK_SIDE
from ..formats.writing import write_images
from ..formats.zarr_writing import arrange, axis_names, finish
from ..inference.report import Verdict
from ..support.arrays import AnyArray
from ..support.progress import Progress, stage
from ..support.storage import Claim
from ..tiling.ledger import LazyReport
from .checkpoint import Checkpoint
from .dask_blocks import BlockCall, run_blocks
from .request import Request, with_verdict


def save_tiled(
    request: Request,
    outputs: Mapping[str, ImageFile],
    report: Audited,
    paths: Mapping[str, Path],
    checkpoint: Checkpoint,
    held: Claim,
    obsolete: Sequence[Path],
    progress: Progress,
) -> Verdict:
    """Compute the ``outputs`` that have a path into ``checkpoint``, then move them there."""
    as_zarr = held.store
    stored, calls, tiles = {}, list[BlockCall](), 0
    for layer in paths:
        image = outputs[layer]
        if isinstance(image.data, np.ndarray):
            sides = [BLOCK_SIDE if letter in "YX" else 1 for letter in image.letters]
            image = replace(image, data=da.from_array(image.data, sides, name=False))
        tiles += image.data.npartitions
        if as_zarr:
            image = arrange(image, paths[layer].name)
            chunks, names = image.data.chunksize, axis_names(image.letters)
        else:  # a TIFF is written page by page, which should not read whole slabs
            sizes = zip(image.data.chunksize, image.letters, strict=True)
            chunks, names = tuple(n if a in "YXS" else 1 for n, a in sizes), None
        array, missing = checkpoint.store(layer, 0, image.data, chunks, names)
        stored[layer] = replace(image, data=array)
        calls += missing
    begun = 1 - len(calls) / tiles
    if isinstance(report, LazyReport):
        report.ledger.keep_in(checkpoint.folder / "findings")
    run_blocks(calls, request.workers, stage(progress, 0.95 * begun, 0.95))
    verdict = report.verdict()
    stored = {layer: with_verdict(image, verdict) for layer, image in stored.items()}

    if not as_zarr:
        images = {path: stored[layer] for layer, path in paths.items()}
        write_images(held, images, obsolete, stage(progress, 0.95, 1))
    for count, (layer, image) in enumerate(stored.items() if as_zarr else ()):
        step = stage(stage(progress, 0.95, 1), count / len(paths), (count + 1) / len(paths))
        store = partial(_store_level, checkpoint, layer, axis_names(image.letters), request.workers)
        finish(checkpoint.folder / layer, image, store, step)
    if as_zarr:
        held.publish({path: checkpoint.draft(layer) for layer, path in paths.items()}, obsolete)
    checkpoint.remove()
    if isinstance(report, LazyReport):  # any other has warned already
        verdict.warn()
    return verdict


def _store_level(
    checkpoint: Checkpoint,
    layer: str,
    names: list[str],
    workers: int | None,
    level: int,
    data: AnyArray,
    progress: Progress,
) -> AnyArray:
    array, calls = checkpoint.store(layer, level, data, data.chunksize, names)
    run_blocks(calls, workers, progress)
    return array
