"""Between a layer and the description of an image file."""

import re
from pathlib import Path

import numpy as np
from napari.layers import Layer

from ..batch.targets import split_name
from ..formats.image import ImageFile, plain_letters
from ..formats.reading import is_image, read_image
from ..support.arrays import AnyArray, Region
from .behind import STATED, behind, stated, stored_record
from .grids import full_resolution, world_matrix
from .layer_axes import calibration
from .tags import ORIGIN


def files_behind(layer: Layer) -> list[Path]:
    """Return the files or folders that a layer was read from, as far as they still exist."""
    own = layer.source.path or behind(layer).get("path")
    named = layer.metadata.get(ORIGIN, {}).get("paths") or filter(None, [own])
    found = [Path(path) for path in named if Path(path).exists()]
    folders = [path for path in found if path.is_dir() and not is_image(path)]
    inside = [file for folder in folders for file in folder.iterdir() if is_image(file)]
    return [path for path in found if path not in folders] + inside


def suggested_path(layer: Layer, ending: str, *, whole: bool) -> str:
    """Name a file beside the layer's: after that if it is about all of it, else the layer."""
    files = files_behind(layer)
    name = layer.name
    if whole and len(files) == 1 and not layer.metadata.get(ORIGIN, {}).get("index"):
        name = split_name(files[0])[0]
    folder = files[0].parent if files else Path()
    return str(folder / (re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", name) + ending))


def read_like(path: Path, axes: str) -> AnyArray:
    """Open a stored result lazily, with its axes in the order of the image that it came from."""
    file = read_image(path)
    order = sorted(range(len(file.axes)), key=lambda axis: axes.index(file.axes[axis]))
    return levels_in_order(file, order)


def as_image_file(layer: Layer, axes: str, region: Region = ()) -> ImageFile:
    """Return a layer with its calibration, for a file that starts at the corner of ``region``."""
    data, matrix = full_resolution(layer), world_matrix(layer)
    corner = matrix @ [*([part.start for part in region] or [0] * layer.ndim), 1]
    scale, units = zip(*calibration(layer, axes), strict=True)
    start = corner[:-1] * scale / np.linalg.norm(matrix[:-1, :-1], axis=0)
    colour = len(axes) - layer.ndim
    known = {name: value for name in STATED if (value := stated(layer, name))}
    for name in ("channel_names", "optics", "colours"):  # a layer may be one channel of its file
        if len(known.get(name, ())) != (data.shape[axes.index("C")] if "C" in axes else 1):
            known.pop(name, None)
    files = files_behind(layer)
    return ImageFile(
        data,
        plain_letters(axes),
        scale=(*scale, *[1.0] * colour),
        translate=(*start, *[0.0] * colour),
        units=(*units, *[None] * colour),
        record=stored_record(layer),
        stage=behind(layer).get("stage", {}),
        upside_down_in_fiji=behind(layer).get("upside_down_in_fiji", False),
        path=next(iter(files), None),
        other_files=tuple(files[1:]),
        **known,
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
