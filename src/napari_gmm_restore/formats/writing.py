"""Writing images in the format that their names ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ..support.arrays import watched
from ..support.progress import Progress, silent, stage
from ..support.storage import NO_INPUTS, AnyPath, Claim, Inputs, claim, naming_output
from .image import ImageFile
from .interface import wants_zarr, writer_for


def write_image(
    path: AnyPath, image: ImageFile, *, overwrite: bool = False, inputs: Inputs = NO_INPUTS
) -> None:
    """Write a TIFF, OME-TIFF or OME-Zarr image, which appears whole or not at all."""
    path = Path(path)
    with claim([path], overwrite=overwrite, inputs=inputs, store=wants_zarr(path)) as held:
        write_images(held, {path: image})


def write_images(
    held: Claim,
    images: Mapping[Path, ImageFile],
    obsolete: Sequence[Path] = (),
    progress: Progress = silent,
) -> None:
    """Write all as drafts first, so that a failure leaves no new one beside old ones."""
    arranged = {path: writer_for(path).arrange(image, path.name) for path, image in images.items()}
    for path in arranged:
        held.check(path)
    for count, (path, image) in enumerate(arranged.items()):
        report = stage(progress, count / len(images), (count + 1) / len(images))
        with naming_output(path):
            source = replace(image, data=watched(image.data))
            writer_for(path).write(held.draft(path), source, report)
    held.publish({path: held.draft(path) for path in arranged}, obsolete)
