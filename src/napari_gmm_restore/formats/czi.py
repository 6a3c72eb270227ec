"""Zeiss's CZI, through czifile: scenes, with their mosaic tiles laid at the stored places."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import czifile
import numpy as np

from ..api.channel_optics import ChannelOptics
from ..support.arrays import Array, Ints, Region, Shape
from ..support.boxes import boxes_outside
from ..support.parameters import positive
from . import describing
from .czi_blocks import JPEG, JPEG_XR, Subblock, decode, list_subblocks, time_stamps
from .describing import (
    Steps,
    absent_planes,
    build_images,
    even_step,
    found_in,
    in_micrometres,
    stage_at,
)
from .image import ImageFile, colour_code
from .ome_reading import microscope, parse_ome
from .on_disk import BLOCK_SIDE, DiskArray, FileStamp, RegionReader, plane_by_plane
from .units import SECOND, UM

# From the outermost axis inwards.
_AXES = {"B": "block", "V": "view", "I": "illumination", "R": "angle", "H": "phase"}
_AXES |= {"T": "T", "Z": "Z", "C": "C"}
_IMAGE = "Metadata/Information/Image"
_CHANNEL_LISTS = (f"{_IMAGE}/Dimensions", "Metadata/DisplaySetting")


def read(path: Path) -> list[ImageFile]:
    stamp = FileStamp.of(path)
    with czifile.CziFile(str(path)) as file:
        subblocks, coarse = list_subblocks(file, stamp.size)
        root = parse_ome(file.metadata() or "<ImageDocument/>")
        steps = _steps(root, time_stamps(file))
    scenes: dict[int, list[Subblock]] = {}
    for subblock in subblocks:
        scenes.setdefault(subblock.scene, []).append(subblock)
    return [_scene(stamp, root, steps, scenes[scene], coarse) for scene in sorted(scenes)]


def _scene(
    stamp: FileStamp, root: Element, steps: Steps, subblocks: list[Subblock], coarse: list[int]
) -> ImageFile:
    letters = [*_AXES, "Y", "X"]
    starts = np.array([[each.start.get(a, 0) for a in letters] for each in subblocks])
    sizes = np.array([[each.size.get(a, 1) for a in letters] for each in subblocks])
    at, corner = letters.index("C"), starts.min(axis=0)
    starts[:, at] -= np.searchsorted(coarse, starts[:, at])  # no gap for a channel left out
    starts -= starts.min(axis=0)
    shape = (*(starts + sizes).max(axis=0).tolist(), subblocks[0].samples)
    stored = sizes.prod(axis=1, dtype=float).sum()
    most = describing.SPARSEST * min(stored, describing.SPARSEST * stamp.size)
    if sizes.min() < 1 or math.prod(shape) > most:
        raise ValueError("its list of subblocks is damaged")
    planes: dict[Shape, list[tuple[Subblock, Shape, int, int]]] = {}
    for subblock, start, size in zip(subblocks, starts.tolist(), sizes.tolist(), strict=True):
        for step in np.ndindex(*size[:-2]):
            index = tuple(map(sum, zip(start[:-2], step, strict=True)))
            planes.setdefault(index, []).append((subblock, step, start[-2], start[-1]))
    dtype = np.result_type(*{each.dtype for each in subblocks})
    opener = partial(_open_planes, stamp.path, planes, dtype)
    sides = np.maximum(sizes[0, -2:], BLOCK_SIDE).tolist()
    data = DiskArray(stamp, opener, shape, dtype, (*[1] * len(_AXES), *sides, shape[-1]))

    cautions = absent_planes(len(planes), math.prod(shape[:-3]))
    if max(map(len, planes.values())) > 1:
        cautions += ("Its mosaic tiles are laid where the file puts them, without blending.",)
    cautions += tuple(f"Channel {c} is left out: its pixels are of another size." for c in coarse)
    channels, shown = (
        [one for c, one in enumerate(found) if c >= corner[at] and c not in coarse][: shape[at]]
        for found in (root.findall(f"{p}/Channels/Channel") for p in _CHANNEL_LISTS)
    )
    cautions += tuple(_alterations(root, channels, {each.compression for each in subblocks}))
    scene = root.find(f"{_IMAGE}/Dimensions/S/Scenes/Scene[@Index='{subblocks[0].scene}']")
    return build_images(
        data,
        [*_AXES.values(), *"YXS"],
        steps,
        name="" if scene is None else scene.get("Name", ""),
        channel_names=[channel.get("Name", "") for channel in channels],
        colours=[colour_code(each.findtext("Color", "")[-6:]) for each in shown],  # after alpha
        optics=[_optics(root, channel) for channel in channels],
        sources=found_in("Zeiss's XML") | {"axes": "the list of subblocks"},
        cautions=cautions,
        stages=[] if scene is None else [_stage(scene)],
        unrecorded=_gaps(starts, sizes, shape),
    )[0]


def _stage(scene: Element) -> Steps:
    if (place := scene.find("Positions/Position")) is not None:
        return stage_at(map(place.get, "XYZ"), UM)
    return stage_at(scene.findtext("CenterPosition", "").split(","), UM)


def _gaps(starts: Ints, sizes: Ints, shape: Shape) -> Ints:
    """Return the boxes that no subblock covers: absent planes, and the rest of a mosaic's frame."""
    tiles = np.stack([starts, starts + sizes], axis=-1)
    whole_pixel = np.broadcast_to([0, shape[-1]], (len(tiles), 1, 2))
    return boxes_outside(np.concatenate([tiles, whole_pixel], axis=1), shape)


def _steps(root: Element, times: list[float]) -> Steps:
    distance = "Metadata/Scaling/Items/Distance[@Id='{}']/Value"
    steps: Steps = {a: in_micrometres(root.findtext(distance.format(a))) for a in "ZYX"}
    planned = root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment")
    timed = len(times) > 1 and str(len(times)) == root.findtext(f"{_IMAGE}/SizeT")
    steps["T"] = (even_step(times) if timed else planned, SECOND)
    return steps


def _alterations(root: Element, channels: list[Element], compressions: set[int]) -> Iterator[str]:
    method = root.findtext(f"{_IMAGE}/OriginalCompressionMethod", "")
    exact = root.findtext(f"{_IMAGE}/OriginalEncodingQuality") == "100" and method == "JpgXr"
    if JPEG in compressions or ((JPEG_XR in compressions or method == "JpgXr") and not exact):
        yield describing.LOSSY
    if any(map(_is_airyscan, channels)):
        yield describing.PROCESSED.format("an Airyscan detector")
    elif root.findtext(f"{_IMAGE}/OriginalScanData") == "false":
        yield describing.PROCESSED.format("processing in ZEN")


def _is_airyscan(channel: Element) -> bool:
    """Every channel of a microscope that has one lists its settings."""
    return channel.findtext("AiryscanSettings/Mode", "Off") != "Off"


def _optics(root: Element, channel: Element) -> ChannelOptics:
    settings = f"{_IMAGE}/ObjectiveSettings"
    used = {each.get("Id") for each in root.iterfind(f"{settings}/ObjectiveRef")}
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    objectives = [each for each in objectives if each.get("Id") in used] or objectives
    objective = objectives[0] if len(objectives) == 1 else Element("Objective")
    index = root.findtext(f"{settings}/RefractiveIndex")
    return ChannelOptics(
        positive(objective.findtext("LensNA")),
        positive(channel.findtext("EmissionWavelength")),
        positive(channel.findtext("ExcitationWavelength")),
        positive(index or objective.findtext("ImmersionRefractiveIndex")),
        # An Airyscan's pinhole is wide open, and its detector elements do the sectioning.
        None if _is_airyscan(channel) else positive(channel.findtext("PinholeSizeAiry")),
        **microscope(channel.findtext),
    )


@contextmanager
def _open_planes(
    path: Path, planes: dict[Shape, list[tuple[Subblock, Shape, int, int]]], dtype: np.dtype[Any]
) -> Iterator[RegionReader]:
    def read(index: Shape, region: Region) -> Array:
        rows, columns, samples = region
        plane = np.zeros([span.stop - span.start for span in region], dtype)
        for subblock, step, top, left in planes.get(index, ()):
            y = range(max(top, rows.start), min(top + subblock.size.get("Y", 1), rows.stop))
            x = range(max(left, columns.start), min(left + subblock.size["X"], columns.stop))
            if y and x:
                tile = decode(file, subblock, [*_AXES, "Y", "X"])[step]
                part = tile[y.start - top : y.stop - top, x.start - left : x.stop - left, samples]
                down, across = y.start - rows.start, x.start - columns.start
                plane[down : down + len(y), across : across + len(x)] = part
        return plane

    with czifile.CziFile(str(path)) as file:
        yield plane_by_plane(read, leading=len(_AXES))
