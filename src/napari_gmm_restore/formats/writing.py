"""Writing images in the format that their names ask for."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from ..support.progress import Progress, silent, stage
from ..support.storage import (
    AnyPath,
    atomic_folder,
    atomic_path,
    check_folder,
    check_target,
    exists_error,
    naming_output,
)
from .image import ImageFile
from .interface import wants_zarr, writer_for
from .reading import is_zarr


def check_output(path: Path, *, overwrite: bool) -> None:
    """Refuse a place that cannot take an image. Of folders, only a Zarr store is ever replaced."""
    if not wants_zarr(path):
        check_target(path, overwrite=overwrite)
    elif os.path.lexists(path) and not is_zarr(path):
        raise FileExistsError(f"{path} exists and is no Zarr store. Choose another name.")
    elif os.path.lexists(path) and not overwrite:
        raise exists_error(path)
    check_folder(path.parent)


def write_image(
    path: AnyPath, image: ImageFile, *, overwrite: bool = False, progress: Progress = silent
) -> None:
    """Write a TIFF, OME-TIFF or OME-Zarr image, which appears whole or not at all."""
    write_images({Path(path): image}, overwrite=overwrite, progress=progress)


def write_images(
    images: Mapping[Path, ImageFile], *, overwrite: bool = False, progress: Progress = silent
) -> None:
    """Write all under hidden names first, so that a failure leaves no new one beside old ones."""
    arranged = {path: writer_for(path).arrange(image, path.name) for path, image in images.items()}
    with ExitStack() as stack:
        drafts = {}
        for path in reversed(arranged):  # the stack publishes what it took last first
            check_output(path, overwrite=overwrite)
            atomic = atomic_folder if wants_zarr(path) else atomic_path
            drafts[path] = stack.enter_context(atomic(path, overwrite=overwrite))
        for count, (path, image) in enumerate(arranged.items()):
            report = stage(progress, count / len(images), (count + 1) / len(images))
            with naming_output(path):
                writer_for(path).write(drafts[path], image, report)
