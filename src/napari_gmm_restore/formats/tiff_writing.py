"""TIFF output, in the dialect that keeps the most and opens most widely."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..support.arrays import AnyArray, Array, Region, Shape
from ..support.progress import Progress, stage
from ..support.tiles import boxes, placed
from .image import ImageFile, storable
from .ome_writing import as_ome, ome_xml, page_ndim
from .pyramids import halved, halvings, is_averaged
from .records import join_notes
from .units import convert, unit_symbol

CLASSIC_BYTES = 2**32 - 2**28  # what 32-bit offsets reach, less room for the metadata
PAGE_BYTES = 64 * 2**20  # larger pages of lazy data are streamed in tiles
FLAT_SIDE = 4096  # an OME-TIFF with a longer side gets a pyramid
_TILE_SIDE = 1024


def arrange(image: ImageFile, name: str) -> ImageFile:
    """Choose the dialect. A name with ".ome." leaves no choice."""
    if ".ome." in name.lower():
        return as_ome(image)
    details = image.channel_names or image.optics or any(image.meanings)
    if image.dialect is None and 1 in image.data.shape and not details:
        return replace(image, dialect="plain")  # readers of the others drop such axes
    try:
        ome = as_ome(image)
    except ValueError:
        ome = None
    if ome and (ome.letters != image.letters or ome.data.dtype != image.data.dtype):
        ome = None
    if _fits_imagej(image) and not (ome and (image.dialect == "ome" or details)):
        return replace(
            image, dialect="imagej", display=image.display if image.dialect == "imagej" else {}
        )
    return ome if ome and (details or "Q" not in image.letters) else replace(image, dialect="plain")


def write(draft: Path, image: ImageFile, progress: Progress) -> None:
    data, letters = image.data, image.letters
    colour = letters.endswith("YXS") and data.shape[-1] in (3, 4)
    grey = "miniswhite" if image.white_is_zero else "minisblack"
    describe = {"imagej": _imagej_details, "ome": _ome_details}.get(
        str(image.dialect), _plain_details
    )
    coarser, pages = _halvings(image), _PageSource(data, page_ndim(image), is_averaged(image))
    options: dict[str, Any] = {
        "dtype": data.dtype,
        "planarconfig": "contig" if pages.ndim == 3 else None,
        "tile": (_TILE_SIDE, _TILE_SIDE) if coarser or _is_tiled(image) else None,
        "photometric": "rgb" if colour else grey,
    }
    with tifffile.TiffWriter(
        draft, bigtiff=_is_big(image), imagej=image.dialect == "imagej", ome=False
    ) as writer:
        for level in range(coarser + 1):
            report = stage(progress, level / (coarser + 1), (level + 1) / (coarser + 1))
            own = {"subfiletype": 1, "metadata": None} if level else describe(image)
            own |= {"subifds": coarser} if coarser and not level else {}
            pieces = pages.pieces(level, options["tile"], report)
            writer.write(pieces, shape=pages.shape(level), **options | own)


def _halvings(image: ImageFile) -> int:
    """Count the coarser levels. Only OME-TIFF has them, and programs show lesser planes whole."""
    sides = image.length("Y"), image.length("X")
    return halvings(sides) if image.dialect == "ome" and max(sides) > FLAT_SIDE else 0


def _is_big(image: ImageFile) -> bool:
    size = math.prod(image.data.shape) * image.data.dtype.itemsize
    if _halvings(image) or _is_tiled(image):  # tiles are padded, and levels add a third
        sides = np.array([image.length("Y"), image.length("X")])
        levels = (-(-(sides >> n) // _TILE_SIDE) * _TILE_SIDE for n in range(_halvings(image) + 1))
        size = size // sides.prod() * sum(level.prod() for level in levels)
    return bool(size > CLASSIC_BYTES)


def _is_tiled(image: ImageFile) -> bool:
    size = math.prod(image.data.shape[-page_ndim(image) :]) * image.data.dtype.itemsize
    return size > PAGE_BYTES and not isinstance(image.data, np.ndarray)


@dataclass(frozen=True)
class _PageSource:
    """An array whose last ``ndim`` axes are a page, at each level of its pyramid."""

    data: AnyArray
    ndim: int
    average: bool

    def shape(self, level: int) -> Shape:
        stack, (rows, columns, *samples) = (
            self.data.shape[: -self.ndim],
            self.data.shape[-self.ndim :],
        )
        return (*stack, rows >> level, columns >> level, *samples)

    def pieces(self, level: int, tile: Shape | None, progress: Progress) -> Iterator[Array]:
        stack, page = self.data.shape[: -self.ndim], self.shape(level)[-self.ndim :][:2]
        places = list(itertools.product(np.ndindex(stack), boxes(page, tile or page)))
        for count, (index, box) in enumerate(places):
            progress(count / len(places))
            yield np.ascontiguousarray(self._read(index, box, level))

    def _read(self, index: Shape, box: Region, level: int) -> Array:
        """Shrink the level below, a tile at a time, so that little is ever in memory."""
        if not level:
            return np.asarray(self.data[(*index, *box)])
        sides = tuple(span.stop - span.start for span in box)
        values = np.empty((*sides, *self.data.shape[len(index) + 2 :]), self.data.dtype)
        for part in boxes(sides, [-(-_TILE_SIDE // 2)] * 2):
            below = tuple(slice(2 * span.start, 2 * span.stop) for span in placed(part, box))
            values[part] = halved(self._read(index, below, level - 1), (0, 1), self.average)
        return values


def _fits_imagej(image: ImageFile) -> bool:
    if image.letters.endswith("S"):
        fits = image.data.dtype == np.uint8 and image.data.shape[-1] == 3
    else:
        fits = image.data.dtype in (np.uint8, np.uint16, np.float32)
    small = not (_is_big(image) or _is_tiled(image))
    return bool(fits and small and re.fullmatch("T?Z?C?YXS?", image.letters))


def _notes(image: ImageFile) -> str:
    place = {"stage": dict(image.stage)} if image.record and image.is_placed else {}
    return join_notes(storable(image.notes), {**image.record, **place})


def _resolution(image: ImageFile, unit: str | None) -> tuple[float, ...]:
    """Pixels per ``unit`` along X and Y, within what the tags' 32-bit fractions can hold."""
    densities = (1 / convert(*image.calibration(letter), unit) for letter in "XY")
    return tuple(min(max(density, 2.0**-31), 2.0**31) for density in densities)


def _standard_tags(image: ImageFile) -> dict[str, Any]:
    known = image.calibration("X")[1] is not None
    return {
        "resolution": _resolution(image, "centimeter"),
        "resolutionunit": "CENTIMETER" if known else "NONE",
    }


def _imagej_details(image: ImageFile) -> dict[str, Any]:
    def spelt(unit: str) -> str:  # the description is ASCII
        return unit if unit in ("inch", "angstrom") else unit_symbol(unit).replace("µ", "u")

    metadata = {**image.display, "axes": image.letters, "Info": _notes(image)}
    if not image.display and 1 < len(image.colours) == image.length("C") and all(image.colours):
        ends = (list(bytes.fromhex(code)) for code in image.colours)
        tables = [np.outer(end, np.linspace(0, 1, 256)).astype(np.uint8) for end in ends]
        metadata |= {"mode": "composite", "LUTs": tables}
    unit = image.calibration("X")[1]
    if unit:
        metadata["unit"] = spelt(unit)
    if "Z" in image.letters:
        step, own = image.calibration("Z")
        metadata["spacing"] = convert(step, own, unit)
        if (own is None) != (unit is None):  # or an unknown distance would read as 1 of X's unit
            metadata["zunit"] = spelt(own) if own else "pixel"
    for letter, offset, step in zip(image.letters, image.offsets, image.scale, strict=True):
        if letter in "ZYX" and offset:
            metadata[f"{letter.lower()}origin"] = -offset / step
    interval, time_unit = image.calibration("T")
    if time_unit or interval != 1:
        metadata["finterval"] = convert(interval, time_unit, "second")
        metadata |= {} if time_unit else {"tunit": "frame"}
    details = {
        "metadata": metadata,
        "resolution": _resolution(image, unit),
        "resolutionunit": "NONE",
    }
    table = np.squeeze(image.display.get("LUTs", ()))
    if table.shape == (3, 256) and not (image.white_is_zero or "S" in image.letters):
        # For a single channel, ImageJ heeds only the palette.
        details["colormap"] = table.astype(np.uint16) * 257
        details |= {"photometric": "palette"} if image.data.dtype == np.uint8 else {}
    return details


def _ome_details(image: ImageFile) -> dict[str, Any]:
    description = ome_xml(image, _notes(image))
    return {"description": description, "metadata": None, **_standard_tags(image)}


def _plain_details(image: ImageFile) -> dict[str, Any]:
    steps = {letter: image.calibration(letter) for letter in "TZYX" if letter in image.letters}
    metadata = {"axes": image.letters, "steps": steps, "Info": _notes(image)}
    if image.is_placed:
        metadata["position"] = {letter: image.position(letter) for letter in "ZYX"}
    return {"metadata": metadata, **_standard_tags(image)}
