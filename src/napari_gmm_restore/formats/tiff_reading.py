"""TIFF input: which images a file holds, and whose metadata describes them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from . import ome_sets
from .describing import LOSSY, POSITION, Steps, build_images, specimen_steps
from .image import ImageFile
from .ome_reading import MEANINGS, ome_details, parse_ome
from .records import split_notes
from .tiff_imagej import (
    calibrated_values,
    has_stale_count,
    imagej_details,
    is_white_at_zero,
    tag_steps,
)
from .tiff_pixels import refusing_damage, series_pixels
from .tiff_scanimage import UNSORTED, read_recording
from .tiff_vendors import vendor_details
from .units import UM, convert

_POSITION_AXES = {"mmstack": "R", "ndtiff": "R", "lsm": "PM"}
_UNFIT = "Its OME-XML is malformed or describes other pixels, so no sizes are taken from it."
_STALE = (
    "Its description counts more images than it holds, so the stored ones are read as they are."
)


def read(path: Path) -> list[ImageFile]:
    flags: dict[str, Any]
    with refusing_damage(), tifffile.TiffFile(path) as tiff:
        if not tiff.pages:
            raise ValueError("it holds no image")
        if ome_sets.is_linked(tiff):
            if images := ome_sets.read_linked(tiff, path):
                return images
            flags = {"is_ome": False, "is_mmstack": False, "is_imagej": False}
            caution = "It belongs to a set of files whose metadata is absent, and is read alone."
        elif tiff.is_scanimage and not (tiff.is_imagej or tiff.is_ome or tiff.is_shaped):
            if tiff.pages.first.is_final:
                return read_recording(tiff, path, *_plain_details(tiff, tiff.pages.first))
            flags, caution = {"is_scanimage": False}, UNSORTED
        elif has_stale_count(tiff):
            flags, caution = {"is_imagej": False}, _STALE
        else:
            return _images(tiff, tiff, path, {})
        with tifffile.TiffFile(path, **flags) as bare:
            images = _images(bare, tiff, path, flags)
    return [replace(image, cautions=(*image.cautions, caution)) for image in images]


def _images(
    tiff: tifffile.TiffFile, described: tifffile.TiffFile, path: Path, flags: dict[str, Any]
) -> list[ImageFile]:
    """Take the pages as ``tiff`` arranges them, and the metadata from ``described``."""
    root = parse_ome(tiff.ome_metadata) if tiff.series and tiff.series[0].kind == "ome" else None
    images = []
    for indices in _groups(tiff):
        series = tiff.series[indices[0]]
        page, data = series.keyframe, series_pixels(tiff, path, flags, indices)
        if root is not None:
            stored = [
                each for each in root.findall("{*}Image") if each.find(".//{*}TiffData") is not None
            ]
            steps, details = ome_details(root, stored[indices[0]])
        elif vendor := vendor_details(described, page):
            steps, details = vendor
        elif described.is_ome:  # its resolution tags hold 1 where the size is not known
            steps, details = {}, {"cautions": () if flags else (_UNFIT,)}
        elif described.is_imagej:
            steps, details = imagej_details(described)
            data, details["cautions"] = calibrated_values(data, described)
        else:
            steps, details = _plain_details(tiff, page)
        details["notes"], details["record"] = split_notes(str(details.get("notes", "")))
        details["white_is_zero"] = is_white_at_zero(page)
        if page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
            details["cautions"] = (*details.get("cautions", ()), LOSSY)
        axes = ["Q"] * (len(indices) > 1) + _axes(tiff, series)
        if 0 < (bar := details.pop("data_bar", 0)) < page.imagelength:  # rows at the bottom
            spans = zip(axes, data.shape, strict=True)
            details["unrecorded"] = [[(n - bar if a == "Y" else 0, n) for a, n in spans]]
        images += build_images(data, axes, steps, squeeze=False, **details)
    return images


def _groups(tiff: tifffile.TiffFile) -> list[list[int]]:
    """Leave out previews. Plain series of one shape are frames that were appended singly."""
    groups: dict[Any, list[int]] = {}
    largest = max((series.size for series in tiff.series), default=0)
    sis = any(series.keyframe.is_sis for series in tiff.series)  # Olympus tags all but its preview
    for index, series in enumerate(tiff.series):
        page = series.keyframe
        if page.is_sis if sis else series.size == largest or not page.is_reduced:
            kind = index if series.kind == "ome" else (series.shape, series.dtype, series.axes)
            groups.setdefault(kind, []).append(index)
    return list(groups.values())


def _axes(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> list[str]:
    axes, positions = series.axes, _POSITION_AXES.get(series.kind, "")
    if "S" in axes and series.kind == "shaped" and not axes.endswith("S"):
        # Unless told their axes, tifffile stores any three or four planes as RGB.
        axes = axes if "axes" in _shaped(tiff) else axes.replace("S", "Q")
    elif "S" in axes and not _is_colour(tiff, series):
        axes = axes.replace("S", "C")
    return [POSITION if letter in positions else MEANINGS.get(letter, letter) for letter in axes]


def _is_colour(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> bool:
    """Tell colour from other data that writers store as the samples of a pixel."""
    page = series.keyframe
    colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    alpha = page.samplesperpixel == 4 and EXTRASAMPLE.UNSPECIFIED not in page.extrasamples
    composite = "C" not in series.axes and (tiff.imagej_metadata or {}).get("channels", 1) > 1
    return colour and (page.samplesperpixel == 3 or alpha) and not composite


def _shaped(tiff: tifffile.TiffFile) -> dict[str, Any]:
    return (tiff.shaped_metadata or [{}])[0]


def _plain_details(
    tiff: tifffile.TiffFile, page: tifffile.TiffPage
) -> tuple[Steps, dict[str, Any]]:
    stored, tags = _shaped(tiff), tag_steps(page)
    sizes = [convert(step, unit, UM) if unit else 0 for step, unit in tags.values()]
    steps = tags if len(sizes) == 2 and specimen_steps(sizes) else {}
    sources = {"sizes": "the resolution tags"}
    sources["axes"] = "tifffile's description" if "axes" in stored else "the layout of its pages"
    if "steps" in stored and "Info" in stored:  # our own output
        steps = {letter: (step, unit) for letter, (step, unit) in stored["steps"].items()}
        sources["sizes"] = "tifffile's description"
    notes = stored.get("Info", "") if stored else tiff.pages.first.description
    stages = [stored.get("position", {}) if "Info" in stored else {}]
    return steps, {"notes": notes, "sources": sources, "stages": stages}
