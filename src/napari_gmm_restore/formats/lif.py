"""Leica's LIF, through liffile."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from ..api.channel_optics import ChannelOptics, airy_unit
from ..support.arrays import Array, Region, Shape
from ..support.parameters import positive
from .describing import POSITION, Steps, build_images, found_in, in_micrometres, stage_at
from .image import ImageFile, colour_code
from .on_disk import DiskArray, FileStamp, plane_blocks, read_strided, unopened
from .units import UM

_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T", "6": "angle", "10": POSITION, "11": "loop"}
_AXES |= dict.fromkeys(("5", "9"), "wavelength")
_RED_GREEN_BLUE = ["1", "2", "3"]
_PURE = {"green": "lime", "gray": "white"}


def read(path: Path) -> list[ImageFile]:
    images, unread = list[ImageFile](), []
    with liffile.LifFile(path) as lif:
        # Not lif.images: it keeps only the last of the images that share a name.
        for element in lif.xml_element.iter("Element"):
            lengths = [
                int(each.attrib["NumberOfElements"]) for each in _described(element, "Dimension")
            ]
            if sum(length > 1 for length in lengths) > 1:
                images += _images(lif, element, FileStamp.of(path))
            elif lengths or element.find("Data/SingleMoleculeDetection") is not None:
                unread.append(element.get("Name", ""))
    if unread and images:
        caution = f"Its photon lists and single lines are not read: {', '.join(unread)}."
        images[0] = replace(images[0], cautions=(*images[0].cautions, caution))
    return images


def _described(element: Element, kind: str) -> list[Element]:
    """Return the dimensions or the channels, in the order of their offsets."""
    found = element.findall(f"Data/Image/ImageDescription/{kind}s/{kind}Description")
    return sorted(found, key=lambda each: int(each.attrib["BytesInc"]))


def _images(lif: liffile.LifFile, element: Element, stamp: FileStamp) -> list[ImageFile]:
    dimensions = [
        d for d in _described(element, "Dimension")[::-1] if d.get("NumberOfElements") != "1"
    ]
    channels = _described(element, "Channel")
    colour = sorted(each.get("ChannelTag", "") for each in channels) == _RED_GREEN_BLUE
    if colour:
        channels.sort(key=lambda each: each.attrib["ChannelTag"])
    axes = [_AXES.get(each.attrib["DimID"], "Q") for each in dimensions]
    shape = [int(each.attrib["NumberOfElements"]) for each in dimensions]
    strides = tuple(int(each.attrib["BytesInc"]) for each in dimensions)

    block = lif.memory_blocks.get(element.findall("Memory")[0].attrib["MemoryBlockID"])
    layouts = [(int(each.attrib["BytesInc"]), _dtype(each)) for each in channels]
    reach = int(np.dot(np.subtract(shape, 1), strides)) + max(at + t.itemsize for at, t in layouts)
    if block is None or reach > min(block.size, stamp.size - block.offset):
        raise ValueError(f"it is truncated: some pixels of {element.get('Name')} are absent")

    steps = _steps(axes, dimensions)
    place = len(axes) if colour else len(axes) - 2
    axes.insert(place, "S" if colour else "C")
    shape.insert(place, len(channels))
    reader = partial(_read, stamp.path, block.offset, layouts, strides, place)
    dtype = np.result_type(*(dtype for _, dtype in layouts)).newbyteorder("=")
    data = DiskArray(stamp, unopened(reader), tuple(shape), dtype, plane_blocks(axes))
    details: dict[str, Any] = {"name": element.get("Name", ""), "sources": found_in("Leica's XML")}
    details["stages"] = _stages(element)
    if not colour:
        details["channel_names"] = list(map(_channel_name, channels))
        # Leica's names are those of pure colours, which the web's "green" and "gray" are not.
        tables = (each.get("LUTName", "").lower() for each in channels)
        details["colours"] = [colour_code(_PURE.get(name, name)) for name in tables]
        details["optics"] = _optics(element, len(channels), swept="wavelength" in axes)
    return build_images(data, axes, steps, **details)


def _dtype(channel: Element) -> np.dtype[Any]:
    size = next(size for size in (1, 2, 4, 8) if 8 * size >= int(channel.attrib["Resolution"]))
    return np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{size}")


def _read(
    path: Path,
    offset: int,
    layouts: list[tuple[int, np.dtype[Any]]],
    strides: Shape,
    place: int,
    region: Region,
) -> Array:
    rest = region[:place] + region[place + 1 :]
    chosen = layouts[region[place]]
    return np.stack([read_strided(path, offset + at, t, strides, rest) for at, t in chosen], place)


def _steps(axes: list[str], dimensions: list[Element]) -> Steps:
    """A length runs from the centre of the first pixel to that of the last."""
    steps = Steps()
    for letter, each in zip(axes, dimensions, strict=True):
        step = abs(float(each.get("Length", 0))) / (int(each.attrib["NumberOfElements"]) - 1)
        if each.get("Unit"):
            steps[letter] = (
                in_micrometres(step) if each.get("Unit") == "m" else (step, each.get("Unit"))
            )
    return steps


def _stages(element: Element) -> list[Steps]:
    """Return the place of each tile, or of the image. Flags say how the stage is mounted."""
    scan = element.find("Data/Image/Attachment[@Name='TileScanInfo']")
    setting = element.find("Data/Image/Attachment[@Name='HardwareSetting']/*[@StagePosX]")
    if scan is not None and (tiles := scan.findall("Tile")):
        flags, places = scan, [[tile.get(f"Pos{a}", 0) for a in "XY"] for tile in tiles]
    elif setting is not None:
        flags, places = setting, [[setting.get(f"StagePos{a}", 0) for a in "XY"]]
    else:
        return []
    metres = np.array(places, float)[:, :: -1 if flags.get("SwapXY") == "1" else 1]
    signs = [-1 if flags.get(f"Flip{a}") == "1" else 1 for a in "XY"]
    return [stage_at(xy, UM) for xy in 1e6 * metres * signs]


def _channel_name(channel: Element) -> str:
    dye = channel.findtext("ChannelProperty[Key='DyeName']/Value")
    return dye.rpartition("/")[2] if dye else channel.get("LUTName", "")


def _optics(element: Element, count: int, swept: bool) -> list[ChannelOptics]:
    hardware = "Data/Image/Attachment[@Name='HardwareSetting']"
    confocal = element.find(f"{hardware}/ATLConfocalSettingDefinition")
    setting = (
        element.find(f"{hardware}/ATLCameraSettingDefinition") if confocal is None else confocal
    )
    if setting is None:
        return []
    active = {each.get("Channel") for each in setting.iterfind(".//Detector[@IsActive='1']")}
    centres: list[float | None] = [
        (float(band.get("LeftWorld", "nan")) + float(band.get("RightWorld", "nan"))) / 2
        for band in setting.iterfind(".//MultiBand")
        if band.get("Channel") in active
    ]
    # In sweeps and sequential scans the detectors' bands do not stand for the channels.
    if (
        swept
        or len(centres) != count
        or element.find(f"{hardware}//LDM_Block_Sequential_List/*") is not None
    ):
        centres = [None] * count
    names = ("NumericalAperture", "RefractionIndex", "PinholeAiry")
    aperture, index, pinhole = (positive(setting.get(name)) for name in names)
    # Leica's Airy unit is that of one wavelength, whatever is detected.
    light = positive(setting.get("EmissionWavelengthForPinholeAiryCalculation")) or 580
    opening = aperture and pinhole and pinhole * airy_unit(light, aperture)
    kind: dict[str, Any] = {"confocal": confocal is not None, "opening": opening}
    return [ChannelOptics(aperture, centre, None, index, **kind) for centre in centres]
