"""Between a layer and the description of an image file."""

from pathlib import Path

import numpy as np
from napari.layers import Layer

from ..formats.image import ImageFile, plain_letters
from ..formats.reading import is_image, read_image
from ..formats.units import unit_name
from ..support.arrays import AnyArray, Region
from .grids import full_resolution, world_matrix
from .tags import ORIGIN

# What a file states that a layer has no place for but its metadata.
STATED = ("channel_names", "optics", "white_is_zero")


def files_behind(layer: Layer) -> list[Path]:
    """Return the files or folders that a layer was read from, as far as they still exist."""
    named = layer.metadata.get(ORIGIN, {}).get("paths") or filter(None, [layer.source.path])
    found = [Path(path) for path in named if Path(path).exists()]
    folders = [path for path in found if path.is_dir() and not is_image(path)]
    inside = [file for folder in folders for file in folder.iterdir() if is_image(file)]
    return [path for path in found if path not in folders] + inside


def read_like(path: Path, axes: str) -> AnyArray:
    """Open a stored result lazily, with its axes in the order of the image that it came from."""
    file = read_image(path)
    order = sorted(range(len(file.axes)), key=lambda axis: axes.index(file.axes[axis]))
    return levels_in_order(file, order)


def as_image_file(layer: Layer, axes: str, region: Region = ()) -> ImageFile:
    """Return a layer with its calibration, for a file that starts at the corner of ``region``."""
    data, matrix = full_resolution(layer), world_matrix(layer)
    corner = matrix @ [*([part.start for part in region] or [0] * layer.ndim), 1]
    scale = np.linalg.norm(matrix[:-1, :-1], axis=0)
    units = [unit_name(unit, letter) for unit, letter in zip(layer.units, axes, strict=False)]
    colour = len(axes) - layer.ndim
    stated = {name: layer.metadata[name] for name in STATED if name in layer.metadata}
    for name in ("channel_names", "optics"):  # a layer may be one channel of its file
        if len(stated.get(name, ())) != (data.shape[axes.index("C")] if "C" in axes else 1):
            stated.pop(name, None)
    return ImageFile(
        data,
        plain_letters(axes),
        scale=(*map(float, scale), *[1.0] * colour),
        translate=(*map(float, corner[:-1]), *[0.0] * colour),
        units=(*units, *[None] * colour),
        path=next(iter(files_behind(layer)), None),
        **stated,
    )


def levels_in_order(file: ImageFile, order: list[int]) -> AnyArray:
    """Return the transposed data, or a list of it and its coarser levels."""
    levels = [_transposed(level, order) for level in (file.data, *file.levels)]
    return levels if file.levels else levels[0]


def _transposed(data: AnyArray, order: list[int]) -> AnyArray:
    if isinstance(data, np.ndarray):
        return data.transpose(order)
    import dask.array as da

    return da.asarray(data).transpose(order)
