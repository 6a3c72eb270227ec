"""OME-Zarr output, in version 0.5."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import zarr
from dask.array.core import slices_from_chunks
from yaozarrs import v05
from zarr.storage import LocalStore

from ..support.arrays import AnyArray
from ..support.progress import Progress, stage
from ..support.tiles import boxes
from .image import ImageFile
from .on_disk import BLOCK_SIDE, as_dask
from .pyramids import halved, halvings, is_averaged
from .records import KEY, VERSION
from .units import unit_name

_CHANNEL_COLOURS = ("FF00FF", "00FF00", "00FFFF", "FFFF00", "FF0000", "0000FF")
_SAMPLE_COLOURS = ("FF0000", "00FF00", "0000FF", "FFFFFF")
# Stores a Dask array as one level of the pyramid, and returns the stored array.
LevelStore: TypeAlias = Callable[[int, AnyArray, Progress], AnyArray]


def arrange(image: ImageFile, name: str) -> ImageFile:
    return image.transposed(stored_order(image.letters))


def write(draft: Path, image: ImageFile, progress: Progress) -> None:
    def store(level: int, data: AnyArray, report: Progress) -> AnyArray:
        stored = zarr.create_array(
            LocalStore(draft / str(level)),
            shape=data.shape,
            dtype=data.dtype,
            chunks=data.chunksize,
            dimension_names=axis_names(image.letters),
        )
        for count, region in enumerate(slices_from_chunks(data.chunks)):
            report(count / data.npartitions)
            stored[region] = np.asarray(data[region])
        return stored

    sides = [BLOCK_SIDE if letter in "YX" else 1 for letter in image.letters]
    finest = store(0, as_dask(image.data).rechunk(sides), stage(progress, 0, 0.75))
    finish(draft, replace(image, data=finest), store, stage(progress, 0.75, 1))


def finish(folder: Path, image: ImageFile, store: LevelStore, progress: Progress) -> None:
    """Add the coarser levels and the metadata to a folder that holds the image as array "0"."""
    levels, building = [replace(image, translate=image.offsets)], stage(progress, 0, 0.8)
    for level in range(1, halvings(image.data.shape[-2:]) + 1):
        coarse = _halve(levels[-1].data, is_averaged(image))
        report = stage(building, 1 - 4 ** (1 - level), 1 - 4**-level)
        levels.append(_halved(levels[-1], store(level, coarse, report)))
    write_metadata(folder, levels, _omero(image, stage(progress, 0.8, 1)))


def _halve(stored: AnyArray, average: bool) -> AnyArray:
    *stack, rows, columns = stored.chunks
    height, width = (side - side % 2 for side in stored.shape[-2:])
    fine = da.from_array(stored, (*stack, 2 * rows, 2 * columns), name=False)[..., :height, :width]
    return halved(fine, (fine.ndim - 2, fine.ndim - 1), average)


def stored_order(letters: str) -> list[int]:
    """Return the axes in the order that the format demands: time, channel, Z, Y, X."""
    planes = sum(letter in "TQCS" for letter in letters)
    if planes > 2 or {"C", "S"} <= set(letters):
        raise ValueError(
            f"OME-Zarr holds one time and one channel axis beside ZYX, so not the axes {letters}. "
            "Write a TIFF, or name the axes differently."
        )
    return sorted(range(len(letters)), key=lambda axis: "TQCSZYX".index(letters[axis]))


def axis_names(letters: str) -> list[str]:
    """Name axes that are in `stored_order`. Of two stack axes, the second stands as channel."""
    names = [
        "c" if letter in "CS" else "t" if letter == "Q" else letter.lower() for letter in letters
    ]
    return ["t", "c", *names[2:]] if names[:2] == ["t", "t"] else names


def _halved(image: ImageFile, data: AnyArray) -> ImageFile:
    """Describe ``data``, the next pyramid level, whose pixels each cover 2 x 2 of ``image``."""
    scale, translate = np.array(image.scale), np.array(image.translate)
    translate[-2:] += scale[-2:] / 2
    scale[-2:] *= 2
    return replace(image, data=data, scale=tuple(scale), translate=tuple(translate))


def write_metadata(folder: Path, levels: Sequence[ImageFile], omero: dict[str, Any] | None) -> None:
    """Make a folder of the arrays "0", "1", ... an OME-Zarr image."""
    image = levels[0]
    kinds = {"t": "time", "c": "channel"}
    axes = [
        {"name": name, "type": kinds.get(name, "space"), "unit": unit_name(unit, name.upper())}
        for name, unit in zip(axis_names(image.letters), image.units, strict=True)
    ]
    datasets = [
        v05.Dataset(
            path=str(index),
            coordinateTransformations=[
                v05.ScaleTransformation(scale=list(level.scale)),
                v05.TranslationTransformation(translation=list(level.translate)),
            ],
        )
        for index, level in enumerate(levels)
    ]
    multiscale = {"name": image.record.get("content"), "axes": axes, "datasets": datasets}
    model = v05.Image.model_validate({"multiscales": [multiscale], "omero": omero})
    own = {
        "axes": image.letters,
        "meanings": image.meanings,
        "optics": [*map(asdict, image.optics)],
        **({"stage": dict(image.stage)} if image.stage else {}),
    }
    attributes: dict[str, Any] = {
        "ome": model.model_dump(mode="json", exclude_none=True),
        KEY: {"version": VERSION, **image.record, **own},
    }
    zarr.open_group(LocalStore(folder), mode="a", zarr_format=3).attrs.put(attributes)


def _omero(image: ImageFile, progress: Progress) -> dict[str, Any]:
    """Give each channel its name, a colour, and the range in which viewers show it."""
    ranges = _ranges(image, progress)
    count, names = len(ranges), image.channel_names
    defaults = _CHANNEL_COLOURS if count > 1 else ("FFFFFF",)
    colours = dict(enumerate(_SAMPLE_COLOURS if "S" in image.letters else image.colours))
    channels = [
        {
            "label": names[index] if len(names) == count else "",
            "color": colours.get(index) or defaults[index % len(defaults)],
            "inverted": image.white_is_zero or None,
            "active": index < 3 or "S" not in image.letters,  # alpha is no colour
            "window": {"min": low, "max": high, "start": low, "end": high},
        }
        for index, (low, high) in enumerate(ranges)
    ]
    return {"channels": channels}


def _ranges(image: ImageFile, progress: Progress) -> list[tuple[float, float]]:
    """Read all of the stored array, for the least and the greatest value of each channel."""
    names, data = axis_names(image.letters), image.data
    axis = names.index("c") if "c" in names else None
    lows, highs = np.outer([np.inf, -np.inf], np.ones(1 if axis is None else data.shape[axis]))
    others = tuple(a for a in range(data.ndim) if a != axis)
    for count, region in enumerate(regions := boxes(data.shape, data.chunks)):
        progress(count / len(regions))
        values, own = data[region].astype(float), slice(1) if axis is None else region[axis]
        finite = np.isfinite(values)
        lows[own] = np.minimum(lows[own], values.min(others, initial=np.inf, where=finite))
        highs[own] = np.maximum(highs[own], values.max(others, initial=-np.inf, where=finite))
    if "S" in image.letters:  # ranges of their own would change the hues
        lows[:3], highs[:3] = lows[:3].min(), highs[:3].max()
    lows = np.nan_to_num(lows, posinf=0)
    return list(zip(lows.tolist(), np.where(highs > lows, highs, lows + 1).tolist(), strict=True))
