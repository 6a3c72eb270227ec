"""Files that each hold one frame or slice, joined into one image."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.image import ImageFile
from ..formats.on_disk import BLOCK_SIDE, DiskArray, FileStamp, plane_by_plane, unopened
from ..formats.reading import choose_image, list_images, opened
from ..support.arrays import AnyArray, Array, Region, Shape, placeholder


def as_counted(path: Path) -> list[Any]:
    """Split a name into words and numbers, which sorts frame2 before frame10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path.name))]


def join_numbered(files: Sequence[Path], letter: str, choice: str | None = None) -> ImageFile:
    """Return files whose names differ in one number as an image, along the axis ``letter``."""
    files = sorted(files, key=as_counted)
    cautions, first = _gaps(files), _only_image(files[0], choice)
    if letter in first.letters or first.guessed:
        raise ValueError(f"{files[0]} is no single plane: its axes are {first.letters}.")
    planes, images, expected = [], [], _form(first)
    for file in files:
        image = opened(_only_image(file, choice))
        for what, own in _form(image).items():
            if own != expected[what]:
                raise ValueError(
                    f"{file} cannot be stacked with {files[0].name}: its {what} is {own}, not "
                    f"{expected[what]}."
                )
        in_memory = isinstance(image.data, np.ndarray)
        planes.append(FileStamp.of(file) if in_memory else image.data)
        images.append(replace(image, data=placeholder(image.data)))
        cautions += () if image.part_of else image.cautions
    reader = plane_by_plane(partial(_read, planes), leading=1)
    shape, blocks = first.data.shape, getattr(first.data, "chunks", (BLOCK_SIDE,) * first.data.ndim)
    stored = ((len(files), *shape), first.data.dtype, (1, *blocks))
    data = DiskArray(FileStamp.of(files[0]), unopened(reader), *stored)
    return replace(
        ImageFile.stacked(images, data, letter),
        path=files[0].parent,
        other_files=tuple(files),
        number=None,
        part_of=None,
        display={name: value for name, value in first.display.items() if name != "Labels"},
        sources={**first.sources, "axes": f"its files, {files[0].name} to {files[-1].name}"},
        cautions=tuple(dict.fromkeys(cautions)),
    )


def _only_image(file: Path, choice: str | None) -> ImageFile:
    images = list_images(file)
    if len(images) > 1 and choice is None:
        raise ValueError(f"{file} holds {len(images)} images. Choose one to stack, with --image.")
    return choose_image(images, choice or 0)


def _form(image: ImageFile) -> dict[str, Any]:
    sizes = " x ".join(f"{size:.4g}" for size in image.voxel.values()) or "not stated"
    shape = ", ".join(f"{a} {n}" for a, n in zip(image.letters, image.data.shape, strict=True))
    return {"shape": shape, "type": image.data.dtype.name, "pixel size": sizes}


def _gaps(files: Sequence[Path]) -> tuple[str, ...]:
    """Refuse names that make no single count, as those of two channels, and tell of any gap."""
    counting, steps = set[int](), []
    for before, file in pairwise(files):
        old, new = as_counted(before), as_counted(file)
        changed = {at for at, (a, b) in enumerate(zip(old, new, strict=False)) if a != b}
        counting |= changed
        if len(old) != len(new) or not changed or len(counting) > 1 or not max(counting) % 2:
            raise ValueError(
                f"{before.name} and {file.name} are not of one numbered sequence: the names of a "
                "stack's files may differ in one number only. Name the files to stack."
            )
        steps.append(new[max(counting)] - old[max(counting)])
    after = [file.name for file, step in zip(files, steps, strict=False) if step > min(steps)]
    caution = (
        f"Numbers are missing after {', '.join(after[:5])}, so its planes are unevenly spaced."
    )
    return (caution,) if after else ()


def _read(planes: Sequence[AnyArray | FileStamp], index: Shape, region: Region) -> Array:
    """Pictures are decoded when they are listed, so those are listed again rather than kept."""
    if not isinstance(plane := planes[index[0]], FileStamp):
        return np.asarray(plane[region])
    plane.check()
    return np.asarray(list_images(plane.path)[0].data[region])
