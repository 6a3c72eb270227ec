"""ScanImage's recordings. Their settings say what was planned, and only the pages what was done."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..support.arrays import Array, Region, Shape
from ..support.parameters import positive
from .describing import Steps, build_images
from .image import ImageFile
from .on_disk import DiskArray, FileStamp, plane_blocks, plane_by_plane, read_strided, unopened
from .tiff_pixels import check_complete
from .units import SECOND, UM

UNSORTED = "Its pages do not make whole volumes by ScanImage's settings, so their axis is unnamed."
_Z_STEPS = ("actualStackZStepSize", "stackZStepSize")  # older versions have only the second
_FIELDS = "Its fields of view lie one under another, and are taken as one image."


def read_recording(
    tiff: tifffile.TiffFile, path: Path, steps: Steps, details: dict[str, Any]
) -> list[ImageFile]:
    first, stamp, tiff.pages.useframes = tiff.pages.first, FileStamp.of(path), True
    lines = re.findall(r"([\w.]+) = (.*)", f"{first.software}\n{first.description}")
    stated = {name.rpartition("SI.")[2]: tifffile.matlabstr2py(text) for name, text in lines}
    check_complete(tiff.pages[-1])
    offsets, axes = np.array([page.dataoffsets[0] for page in tiff.pages]), ["Q"]
    channels, cautions = np.size(stated.get("hChannels.channelSave", ())), [UNSORTED]
    if channels and not len(offsets) % channels:
        offsets, axes = offsets.reshape(-1, channels), ["Q", "C"]
        if (volumes := _volumes(offsets, stated, steps)) is not None:
            offsets, axes, cautions = volumes, ["T", "Z", "repeat", "C"], []
            axes[:3] = axes[:3] if len(volumes) > 1 else "QZT"
            details["sources"]["axes"] = "ScanImage's settings"
    if stated.get("hRoiManager.mroiEnable"):
        cautions.append(_FIELDS)
    dtype, axes = np.dtype(first.dtype), [*axes, "Y", "X"]
    layout = (dtype.newbyteorder(tiff.byteorder), (first.shape[1] * dtype.itemsize, dtype.itemsize))
    reader = plane_by_plane(partial(_read, stamp.path, offsets, layout), offsets.ndim)
    shape = offsets.shape + first.shape
    data = DiskArray(stamp, unopened(reader), shape, dtype, plane_blocks(axes))
    return build_images(data, axes, steps, cautions=tuple(cautions), **details)


def _volumes(frames: Array, stated: dict[str, Any], steps: Steps) -> Array | None:
    """Arrange (frame, channel) as (volume, slice, repeat, channel), and add to ``steps``."""

    def value(*names: str) -> float:
        values = (stated.get(n if "." in n else f"hStackManager.{n}") for n in names)
        return next(filter(None, map(positive, values)), 0)

    fast, averaged = value("hFastZ.enable"), value("hScan2D.logAverageFactor") or 1
    slices = int(value("actualNumSlices", "slicesPerAcq", "numSlices"))
    if slices <= 1 or not (fast or stated.get("hStackManager.enable", True)):
        steps["T"] = ((rate := value("hRoiManager.scanFrameRate")) and averaged / rate, SECOND)
        return frames[:, None, None]
    repeats = value("framesPerSlice") / averaged
    # The frames taken while the focus flies back are stored too, and show no plane.
    flown = fast * value("numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume") / averaged
    period, start = max(flown, slices * repeats), (stated.get("frameNumbers", 1) - 1) // averaged
    if not repeats or repeats % 1 or period % 1 or start % period:
        return None
    if len(frames) < slices * repeats:  # a stack that was stopped
        period, slices = len(frames), len(frames) // int(repeats)
    if len(frames) % period or (not flown and period % repeats) or not slices:
        return None
    steps["Z"] = (
        next(filter(None, (stated.get(f"hStackManager.{n}") for n in _Z_STEPS)), None),
        UM,
    )
    if fast and repeats == 1 and (rate := value("hRoiManager.scanVolumeRate")):
        steps["T"] = (1 / rate, SECOND)
    kept = frames.reshape(-1, int(period), frames.shape[1])[:, : int(slices * repeats)]
    return kept.reshape(len(kept), slices, int(repeats), -1)


def _read(path: Path, offsets: Array, layout: Any, index: Shape, region: Region) -> Array:
    return read_strided(path, int(offsets[index]), layout[0], layout[1], region)
