"""Finding and opening images, whatever their format."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..support.arrays import is_lazy, watched
from ..support.resources import free_memory
from ..support.storage import AnyPath, is_zarr
from .image import ImageFile
from .interface import FORMAT_NAMES, format_of, is_image_name
from .on_disk import DiskArray, as_dask, naming_damage

LAZY_BYTES = 64 * 2**20


def is_image(path: AnyPath) -> bool:
    """Tell by its name, or a folder by its content, whether `read_image` is meant for it."""
    path = Path(path)
    if path.is_dir():
        return is_zarr(path) or path.suffix.lower() == ".zarr"
    return is_image_name(path)


def find_images(paths: Sequence[Path]) -> list[Path]:
    """Replace each plain folder by the images directly in it, less the hidden ones."""
    found = []
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist.")
        inside = _content(path)
        images = [path] if inside is None else list(filter(is_image, inside))
        if not images:
            raise ValueError(f"The folder {path} holds no {FORMAT_NAMES} image.")
        found += images
    return list(dict.fromkeys(found))


def find_others(paths: Sequence[Path]) -> list[Path]:
    """List what `find_images` passes over in the folders."""
    return [entry for path in paths for entry in _content(path) or () if not is_image(entry)]


def _content(path: Path) -> list[Path] | None:
    if not path.is_dir() or is_image(path):
        return None
    return sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))


def list_images(path: AnyPath, *, whole_set: bool = False) -> list[ImageFile]:
    """Describe each scene, position or series of a file, for `load_image`.

    With ``whole_set``, an image that is spread over several files is taken from all of them.
    """
    path = Path(path)
    path.stat()
    with naming_damage(path):
        kind = format_of(path)
        images = list(kind.reader().read(path))
        if not images:
            raise ValueError("it holds no image")
        if any(image.data.ndim < 2 for image in images):
            raise ValueError("it has fewer than the two dimensions of an image")
    numbers = range(len(images)) if len(images) > 1 else [None]
    images = [
        replace(image, path=path, number=number, sources={"format": kind.name, **image.sources})
        for number, image in zip(numbers, images, strict=True)
    ]
    images = list(map(_as_it_was_placed, images))
    return [whole_image(image) for image in images] if whole_set else images


def _as_it_was_placed(image: ImageFile) -> ImageFile:
    """Formats hold one position. An output's record says how much of it is the stage's."""
    record = dict(image.record)
    stage = record.pop("stage", None)
    return image if stage is None else replace(image.on_stage(stage), record=record)


def whole_image(image: ImageFile) -> ImageFile:
    """Return the whole of an image that one file holds only a part of."""
    if image.part_of is None or image.path is None:
        return image
    with naming_damage(image.path):
        whole = image.part_of.whole()
    return replace(whole, path=image.path, number=image.number, sources=image.sources)


def choose_image(images: Sequence[ImageFile], choice: int | str) -> ImageFile:
    """Pick an image by its number, from 0, or by its name."""
    named = [image for image in images if image.name in (choice, str(choice).removeprefix("/"))]
    for found in ([image for n, image in enumerate(images) if str(n) == str(choice)], named):
        if len(found) == 1:
            return found[0]
    listed = ", ".join(f"{n} {image.name}".strip() for n, image in enumerate(images[:20]))
    problem = f"several images named {choice!r}" if named else f"no image {choice!r}"
    raise ValueError(f"{images[0].path} holds {problem}. Choose from: {listed}.")


def load_image(image: ImageFile, *, lazy: bool = False) -> ImageFile:
    """Read a listed image into memory, or wrap it in Dask if it is large or ``lazy`` is set."""
    for caution in image.cautions:
        warnings.warn(f"{image.path}: {caution}", stacklevel=2)
    image = opened(image)
    if isinstance(data := image.data, DiskArray):
        data = as_dask(data) if lazy or not is_small(data) else data.load()
    return replace(image, data=data, cautions=())


def opened(image: ImageFile) -> ImageFile:
    """Take stock of a listed Zarr image's chunks, which would be slow for all of a plate."""
    if not is_lazy(image.data) or hasattr(image.data, "dask"):
        return image
    from .zarr_reading import absent_chunks

    data, *levels = map(watched, (image.data, *image.levels))
    with naming_damage(image.path or Path()):
        return replace(image, data=data, levels=tuple(levels), unrecorded=absent_chunks(data))


def is_small(data: DiskArray) -> bool:
    return math.prod(data.shape) * data.dtype.itemsize <= min(LAZY_BYTES, free_memory() // 8)


def read_image(
    path: AnyPath, image: int | str | None = None, *, lazy: bool = False, whole_set: bool = False
) -> ImageFile:
    """Open one image of a file, whatever the file's name says it is."""
    images = list_images(path, whole_set=whole_set)
    if image is None and len(images) > 1:
        warnings.warn(f"{path} holds {len(images)} images; the first is read.", stacklevel=2)
    return load_image(choose_image(images, 0 if image is None else image), lazy=lazy)
