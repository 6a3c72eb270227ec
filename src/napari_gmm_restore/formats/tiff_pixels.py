"""The pixels of a TIFF file: checked for completeness, and left on disk."""

import logging
import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..support.arrays import Array, Region, Shape
from . import on_disk
from .on_disk import DiskArray, FileStamp, RegionReader, mapped_array, plane_by_plane

_SIGNS = ("invalid page offset", "corrupted", "missing", "series failed to", "failed to reshape")


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Raise where tifffile would only log the loss of pages, and go on with the rest."""
    thread, losses = threading.get_ident(), []

    def note(entry: logging.LogRecord) -> bool:
        if entry.thread != thread:
            return True
        text = entry.getMessage()
        if "TiffTag 270 " in text and "invalid value offset" in text:
            losses.append("its description is cut off")  # OME writers put it last
        elif "TiffTag" not in text and any(sign in text for sign in _SIGNS):
            losses.append(text.rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.filters.insert(0, note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if losses:
        raise ValueError(f"it is truncated or damaged ({losses[0]})")


def series_pixels(
    tiff: tifffile.TiffFile, path: Path, flags: Mapping[str, Any], indices: Sequence[int]
) -> DiskArray:
    """Describe one series, or several of equal shape stacked along a new first axis.

    ``flags`` are those with which ``tiff`` was opened.
    """
    series = tiff.series[indices[0]]
    if len(indices) == 1 and series.dataoffset is not None and not series.is_multifile:
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        return mapped_array(path, series.dataoffset, series.shape, dtype, series.axes)
    for index in indices:
        for page in tiff.series[index]:
            check_complete(page)
    stamp, count = FileStamp.of(path), (len(indices),) * (len(indices) > 1)
    blocks = (1,) * len(count) + page_blocks(series.keyframe, series.axes)
    opener = partial(_open_series, stamp.path, flags, indices)
    return DiskArray(stamp, opener, count + series.shape, series.dtype, blocks)


def check_complete(page: tifffile.TiffPage | tifffile.TiffFrame | None) -> None:
    ends = (
        [] if page is None else map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    )
    if page is None or max(ends, default=math.inf) > page.parent.filehandle.size:
        raise ValueError("it is truncated: some of its pixels are absent")


def page_blocks(page: tifffile.TiffPage, axes: str) -> Shape:
    """Take whole strips or tiles, so that none is decoded for several blocks."""
    height = page.tilelength or page.rowsperstrip or page.imagelength
    unit = {"Y": height, "X": page.tilewidth or page.imagewidth, "S": 1}
    return tuple(
        math.ceil(on_disk.BLOCK_SIDE / unit[a]) * unit[a] if a in unit else 1 for a in axes
    )


def read_region(source: Any, region: Region, views: dict[Any, Any]) -> Array:
    """Read from a series or a page. Zarr is slow to import, so it serves for parts only."""
    if all(span.stop - span.start == n for span, n in zip(region, source.shape, strict=True)):
        return np.asarray(source.asarray())
    if id(source) not in views:
        import zarr

        views.clear()
        views[id(source)] = source, zarr.open_array(source.aszarr(level=0), mode="r")
    return np.asarray(views[id(source)][1][region])


@contextmanager
def _open_series(
    path: Path, flags: Mapping[str, Any], indices: Sequence[int]
) -> Iterator[RegionReader]:
    views: dict[Any, Any] = {}

    def read(index: Shape, region: Region) -> Array:
        with refusing_damage():
            return read_region(tiff.series[indices[sum(index)]], region, views)

    with refusing_damage():
        tiff = tifffile.TiffFile(path, **flags)
    with tiff:
        yield plane_by_plane(read, leading=int(len(indices) > 1))
