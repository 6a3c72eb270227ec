"""Outputs that are computed tile by tile on Dask, into a checkpoint that can be resumed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np

from ..formats.image import ImageFile
from ..formats.on_disk import BLOCK_SIDE
from ..formats.writing import write_images
from ..formats.zarr_writing import arrange, axis_names, finish
from ..support.arrays import AnyArray, watched
from ..support.progress import Progress, stage
from ..support.storage import Claim
from ..tiling.findings import LazyReport
from .checkpoint import Checkpoint
from .conversion import Conversion
from .dask_blocks import BlockCall, run_blocks
from .run import Run
from .store import with_summary


@dataclass(frozen=True)
class TiledJob:
    """``paths`` has the output of each layer to write. The ``obsolete`` ones go when those come."""

    held: Claim
    checkpoint: Checkpoint
    paths: Mapping[str, Path]
    obsolete: Sequence[Path]
    workers: int | None

    def save(
        self,
        outputs: Mapping[str, ImageFile],
        run: Run,
        conversion: Conversion | None,
        progress: Progress,
    ) -> None:
        """Compute the ``outputs`` of a run into the checkpoint, then publish them."""
        self.checkpoint.begin(self.held)
        stored, calls, tiles, report = {}, list[BlockCall](), 0, run.audit
        for layer in self.paths:
            image = _in_blocks(outputs[layer])
            tiles += image.data.npartitions
            stored[layer], missing = self._store(layer, image)
            calls += missing
        begun = 1 - len(calls) / tiles
        if conversion:
            lazy = da.asarray(conversion.tallies(run.image.data))
            tallies, missing = self.checkpoint.store("tallies", 0, lazy, lazy.chunksize)
            calls += missing
        if isinstance(report, LazyReport):
            report.log.keep_in(self.checkpoint.folder / "findings")
        run_blocks(calls, self.workers, stage(progress, 0.95 * begun, 0.95))
        if conversion:
            try:
                conversion.judge(np.asarray(tallies))
            except ValueError:  # the tiles are of no use, and would bar the job with another type
                self.checkpoint.remove(self.held)
                raise
        images = {layer: with_summary(image, run.summary) for layer, image in stored.items()}
        self._publish(images, stage(progress, 0.95, 1))
        self.checkpoint.remove(self.held)
        if isinstance(report, LazyReport):  # any other has warned already
            run.summary.warn()

    def _store(self, layer: str, image: ImageFile) -> tuple[ImageFile, list[BlockCall]]:
        if self.held.store:
            image = arrange(image, self.paths[layer].name)
            chunks, names = image.data.chunksize, axis_names(image.letters)
        else:  # a TIFF is written page by page, which should not read whole slabs
            sizes = zip(image.data.chunksize, image.letters, strict=True)
            chunks, names = tuple(n if a in "YXS" else 1 for n, a in sizes), None
        array, missing = self.checkpoint.store(layer, 0, image.data, chunks, names)
        return replace(image, data=array), missing

    def _publish(self, images: Mapping[str, ImageFile], progress: Progress) -> None:
        if not self.held.store:
            by_path = {path: images[layer] for layer, path in self.paths.items()}
            write_images(self.held, by_path, self.obsolete, progress)
            return
        for count, (layer, image) in enumerate(images.items()):
            step = stage(progress, count / len(images), (count + 1) / len(images))
            store = partial(self._store_level, layer, axis_names(image.letters))
            finest = replace(image, data=watched(image.data))
            finish(self.checkpoint.folder / layer, finest, store, step)
        drafts = {path: self.checkpoint.draft(layer) for layer, path in self.paths.items()}
        self.held.publish(drafts, self.obsolete)

    def _store_level(
        self, layer: str, names: list[str], level: int, data: AnyArray, progress: Progress
    ) -> AnyArray:
        array, calls = self.checkpoint.store(layer, level, data, data.chunksize, names)
        run_blocks(calls, self.workers, progress)
        return array


def _in_blocks(image: ImageFile) -> ImageFile:
    if not isinstance(image.data, np.ndarray):
        return image
    sides = [BLOCK_SIDE if letter in "YX" else 1 for letter in image.letters]
    return replace(image, data=da.from_array(image.data, sides, name=False))
