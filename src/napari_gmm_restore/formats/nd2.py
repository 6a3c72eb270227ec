"""Nikon's ND2, through the nd2 package."""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ..api.channel_optics import ChannelOptics, line_below
from ..support.arrays import Array, Region, Shape
from .describing import (
    POSITION,
    PROCESSED,
    Steps,
    absent_planes,
    build_images,
    even_step,
    found_in,
    other_planes,
    stage_at,
)
from .image import ImageFile, colour_code
from .on_disk import DiskArray, FileStamp, RegionReader, plane_by_plane
from .units import SECOND, UM

_TIMED_FRAMES = 32
_TRANSMITTED = {"brightfield", "phaseContrast", "diContrast", "transmitDetector"}
_PROCESSING = r"'(i?SIM|sora|liveSR)'|\w+\.ai ON"  # a flag, or a line of the text


def read(path: Path) -> list[ImageFile]:
    stamp = FileStamp.of(path)
    with nd2.ND2File(stamp.path) as file:
        sizes = dict(file.sizes)
        loops = {letter: n for letter, n in sizes.items() if letter not in "CYXS"}
        shape, stack = tuple(sizes.values()), tuple(loops.values())
        blocks = (1,) * len(stack) + shape[len(stack) :]
        opener = partial(_open_frames, stamp.path, stack, shape[len(stack) :], "S" in sizes)
        channels = getattr(file.metadata, "channels", None) or []
        points = [loop.parameters.points for loop in file.experiment if loop.type == "XYPosLoop"]
        text = file.text_info.get("description", "")
        sections = re.split(r"Plane #\d+:", text)[1:] or [text]
        sections = sections if len(sections) == len(channels) else [""] * len(channels)
        steps = _steps(file, channels, loops)
        recorded = itertools.islice(np.ndindex(stack), file.attributes.sequenceCount)
        cautions = absent_planes(file.attributes.sequenceCount, math.prod(stack))
        flags = [each.microscope.modalityFlags for each in channels]
        if found := re.search(_PROCESSING, f"{flags} {text}"):
            cautions += (PROCESSED.format(found[0]),)
        if channels and channels[0].volume.axesInterpretation[1] == "time":
            steps.pop("Y", None)
            cautions += ("It is a line scan, so its time axis is taken as Y.",)
        return build_images(
            DiskArray(stamp, opener, shape, np.dtype(file.dtype), blocks),
            [POSITION if letter == "P" else letter for letter in sizes],
            steps,
            position_names=[point.name or "" for each in points for point in each],
            channel_names=[each.channel.name for each in channels],
            colours=[colour_code(each.channel.color) for each in channels],
            optics=list(map(_optics, channels, sections)),
            sources=found_in("Nikon's metadata"),
            stages=[] if file.is_legacy else list(_stages(file, loops)),
            cautions=cautions,
            unrecorded=other_planes(recorded, stack, shape[len(stack) :]),
        )


def _steps(file: Any, channels: list[Any], loops: dict[str, int]) -> Steps:
    """The library reports a size of 1 for an axis that was never calibrated."""
    steps = Steps()
    if channels:
        volume = channels[0].volume
        stated = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        steps = {letter: (size, UM) for letter, size, calibrated in stated if calibrated}
    if "T" in loops and not file.is_legacy:
        # The planned period is 0 for "as fast as possible", and may not have been kept.
        stride = math.prod(list(loops.values())[list(loops).index("T") + 1 :])
        count = min(loops["T"], math.ceil(file.attributes.sequenceCount / stride))
        frames = sorted(set(np.linspace(0, count - 1, _TIMED_FRAMES).astype(int).tolist()))
        stamps = (file.frame_metadata(frame * stride).channels[0].time for frame in frames)
        steps["T"] = (even_step([stamp.relativeTimeMs / 1000 for stamp in stamps], frames), SECOND)
    return steps


def _stages(file: Any, loops: dict[str, int]) -> Iterator[Steps]:
    """Yield where the stage was for the first frame of each position."""
    stride = math.prod(list(loops.values())[list(loops).index("P") + 1 :]) if "P" in loops else 1
    for frame in range(0, stride * loops.get("P", 1), stride):
        channels = (
            file.frame_metadata(frame).channels if frame < file.attributes.sequenceCount else ()
        )
        yield stage_at(channels[0].position.stagePositionUm if channels else (), UM)


def _optics(channel: Any, text: str) -> ChannelOptics:
    """``text`` lists the lasers that were on. The library's excitation may be any that is there."""
    scope, emission = channel.microscope, channel.channel.emissionLambdaNm
    modes = set(scope.modalityFlags or ())
    widefield = modes - {"camera"} == {"fluorescence"}
    confocal = any("confocal" in mode.lower() for mode in modes)
    lines = [float(n) for n in re.findall(r"ExW:([\d.]+);.*; On", text)]
    scanned = [float(n) for n in re.findall(r"Laser Wavelength\}: *([\d.]+)", text)]
    own = channel.channel.excitationLambdaNm
    # The stand's zoom lies before the pinhole, and the library's is the scanner's, which does not.
    zoom = re.search(r"^\s*Zoom: *([\d.]+)x", text, re.MULTILINE)
    power = (scope.objectiveMagnification or 0) * (float(zoom[1]) if zoom else 1)
    return ChannelOptics(
        scope.objectiveNumericalAperture,
        emission,
        own if own in scanned else line_below(lines or scanned, emission),
        scope.immersionRefractiveIndex,
        confocal=True if confocal else False if widefield else None,
        two_photon="multiphoton" in map(str.lower, modes) or None,
        opening=(scope.pinholeDiameterUm or 0) / power if confocal and power > 0 else None,
        transmitted=bool(modes & _TRANSMITTED) or None,
    )


@contextmanager
def _open_frames(path: Path, stack: Shape, frame: Shape, colour: bool) -> Iterator[RegionReader]:
    def read(index: Shape, region: Region) -> Array:
        number = int(np.ravel_multi_index(index, stack)) if stack else 0
        if number >= file.attributes.sequenceCount:
            return np.zeros(frame, file.dtype)[region]
        values = file.read_frame(number).reshape(frame)
        # Colour is stored as BGR. The copy outlives the file's memory map.
        return np.array((values[..., ::-1] if colour else values)[region])

    with nd2.ND2File(path) as file:
        yield plane_by_plane(read, leading=len(stack))
