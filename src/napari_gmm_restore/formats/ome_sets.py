"""OME-TIFF whose planes are found through links: sets of files, and Micro-Manager's stacks.

tifffile follows the links only from the file that holds the metadata, and only by their names.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import tifffile

from ..support.arrays import Array, Region, Shape
from .describing import absent_planes, build_images, other_planes
from .image import FileSet, ImageFile
from .ome_reading import ome_details, parse_ome
from .on_disk import DiskArray, FileStamp, RegionReader, plane_by_plane
from .tiff_pixels import check_complete, page_blocks, read_region, refusing_damage

# The file and the page of each plane, by its indices.
Planes: TypeAlias = dict[Shape, tuple[Path, int]]
_BARE: dict[str, Any] = {"is_ome": False, "is_mmstack": False}
_OPEN_FILES = 8
_ALONE = (
    "It belongs to a set of {} files, and is read alone. "
    "Give all of them, or their folder, to restore the set as one image."
)


def is_linked(tiff: tifffile.TiffFile) -> bool:
    if not tiff.is_ome:
        return False
    try:
        root = parse_ome(tiff.pages.first.description)
    except ParseError:
        return False
    links = list(root.iterfind(".//{*}TiffData/{*}UUID"))
    foreign = any(tiff.is_micromanager or link.text != root.get("UUID") for link in links)
    return foreign or root.find("{*}BinaryOnly") is not None


def read_linked(tiff: tifffile.TiffFile, path: Path) -> list[ImageFile]:
    """Describe this file's planes of each image; nothing if the set's metadata is lost."""
    root = parse_ome(tiff.pages.first.description)
    identity, holder = root.get("UUID"), path
    if (link := root.find("{*}BinaryOnly")) is not None:
        holder = path.with_name(_base_name(link.get("MetadataFile")))
        if not holder.is_file():
            return []
        root = parse_ome(_metadata(FileStamp.of(holder)))
    own = _own_name(root, identity, path)
    images = []
    for number, element in enumerate(root.findall("{*}Image")):
        planes = _planes(element, path, own)
        mine = {index: place for index, place in planes.items() if place[0] == path}
        if not mine:
            continue
        image = _image(root, element, mine, path, whole=len(mine) == len(planes))
        files = tuple(dict.fromkeys(file for file, _ in planes.values()))
        if len(files) > 1 and (lost := next((f for f in files if not f.is_file()), None)):
            caution = f"It belongs to a set of files that lacks {lost.name}, and is read alone."
            image = replace(image, cautions=(*image.cautions, caution))
        elif len(files) > 1:
            whole = partial(_image, root, element, planes, path, whole=True)
            part_of = FileSet(files, number, whole)
            image = replace(image, part_of=part_of, cautions=(_ALONE.format(len(files)),))
        if holder != path:
            image = replace(
                image, sources=dict.fromkeys(image.sources, f"the OME-XML of {holder.name}")
            )
        images.append(image)
    return images


def _base_name(name: str | None) -> str:
    """Links are followed within the file's own folder only."""
    return (name or "").replace("\\", "/").rpartition("/")[2].strip(".") or "?"


@lru_cache(maxsize=2)
def _metadata(stamp: FileStamp) -> str:
    if stamp.path.suffix.lower() in (".ome", ".xml"):
        return stamp.path.read_text("utf-8-sig")
    with tifffile.TiffFile(stamp.path, **_BARE) as tiff:
        return str(tiff.pages.first.description)


def _own_name(root: Element, identity: str | None, path: Path) -> str:
    """Return what the links call this file, which may have been renamed since."""
    links = {link.text: _base_name(link.get("FileName")) for link in root.iterfind(".//{*}UUID")}
    return links.get(identity) or (next(iter(links.values())) if len(links) == 1 else path.name)


def _layout(element: Element) -> tuple[str, Shape]:
    pixels = element.findall("{*}Pixels")[0]
    axes = pixels.attrib["DimensionOrder"][:1:-1]
    samples = int(next(iter(pixels.findall("{*}Channel")), pixels).get("SamplesPerPixel", 1))
    sizes = (int(pixels.attrib[f"Size{a}"]) // (samples if a == "C" else 1) for a in axes)
    return axes, tuple(max(size, 1) for size in sizes)


def _planes(element: Element, path: Path, own: str) -> Planes:
    (axes, shape), planes = _layout(element), Planes()
    for entry in element.iterfind("{*}Pixels/{*}TiffData"):
        link = entry.find("{*}UUID")
        name = own if link is None else _base_name(link.get("FileName"))
        file = path if name == own else path.with_name(name)
        first = int(np.ravel_multi_index([int(entry.get(f"First{a}", 0)) for a in axes], shape))
        left = math.prod(shape) - first  # later entries take over from an open-ended one
        count = int(
            entry.get("PlaneCount", entry.get("NumPlanes", 1 if entry.get("IFD") else left))
        )
        for step in range(min(count, left)):
            index = tuple(map(int, np.unravel_index(first + step, shape)))
            planes[index] = (file, int(entry.get("IFD", 0)) + step)
    return planes


def _image(root: Element, element: Element, planes: Planes, path: Path, whole: bool) -> ImageFile:
    steps, details = ome_details(root, element)
    axes, used = _layout(element)[0], [sorted(set(column)) for column in zip(*planes, strict=True)]
    if whole:  # an acquisition that was stopped early counts frames that it never reached
        used = [list(range(indices[-1] + 1)) for indices in used]
    if whole or len(planes) == math.prod(map(len, used)):
        for letter, indices in zip(axes, used, strict=True):
            if letter == "C":
                for name in ("channel_names", "optics"):
                    details[name] = [details[name][c] for c in indices if c < len(details[name])]
            elif indices[-1] - indices[0] >= len(indices):
                del steps[letter]
        places = [{index: place for place, index in enumerate(indices)} for indices in used]
        planes = {tuple(map(dict.__getitem__, places, key)): at for key, at in planes.items()}
        stack = tuple(map(len, used))
    else:  # a file that begins or ends within a volume
        planes = {(count,): planes[index] for count, index in enumerate(sorted(planes))}
        axes, stack, details["channel_names"], details["optics"] = "Q", (len(planes),), (), ()
    stamps = {file: FileStamp.of(file) for file in dict.fromkeys(f for f, _ in planes.values())}
    for file in stamps:
        numbers = [number for own, number in planes.values() if own == file]
        with refusing_damage(), tifffile.TiffFile(file, **_BARE) as tiff:
            if max(numbers) >= len(tiff.pages):
                raise ValueError(f"it is truncated: some pages of {file.name} are absent")
            page = tiff.pages[max(numbers)].aspage()
            check_complete(page)
            # Micro-Manager may give all positions one name in the XML.
            position = page.tags.valueof("MicroManagerMetadata", {}).get("PositionName")
    details["name"] = position or details["name"]
    shape, blocks = stack + page.shape, (1,) * len(stack) + page_blocks(page, page.axes)
    opener = partial(_open_planes, planes, stamps, np.dtype(page.dtype))
    data = DiskArray(stamps[path], opener, shape, np.dtype(page.dtype), blocks)
    details["cautions"] = absent_planes(len(planes), math.prod(stack))
    details["unrecorded"] = other_planes(planes, stack, page.shape)
    details["other_files"] = tuple(file for file in stamps if file != path)
    details["white_is_zero"] = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
    return build_images(data, axes + page.axes, steps, **details)[0]


@contextmanager
def _open_planes(
    planes: Planes, stamps: dict[Path, FileStamp], dtype: np.dtype[Any]
) -> Iterator[RegionReader]:
    files: dict[Path, tifffile.TiffFile] = {}

    def read(index: Shape, region: Region) -> Array:
        if index not in planes:
            return np.zeros([span.stop - span.start for span in region], dtype)
        file, number = planes[index]
        stamps[file].check()
        if file not in files and len(files) == _OPEN_FILES:
            files.pop(next(iter(files))).close()
        with refusing_damage():
            if file not in files:
                files[file] = tifffile.TiffFile(stamps[file].path, **_BARE)
            values = read_region(files[file].pages[number].aspage(), region, {})
        stamps[file].check()
        return values

    try:
        yield plane_by_plane(read, leading=len(next(iter(planes))))
    finally:
        for tiff in files.values():
            tiff.close()
