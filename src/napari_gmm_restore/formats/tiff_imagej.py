"""ImageJ's TIFF files: their calibration of space and of values."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC, RESUNIT

from ..support.arrays import Array
from .describing import Steps, found_in, specimen_steps
from .image import colour_code
from .on_disk import DiskArray
from .units import UM, convert, unit_name

_RESOLUTION_UNITS = {
    RESUNIT.INCH: "inch",
    RESUNIT.CENTIMETER: "centimeter",
    RESUNIT.MILLIMETER: "millimeter",
    RESUNIT.MICROMETER: UM,
}
_POLYNOMIALS, _NO_FUNCTION = range(4), 20  # ImageJ's codes: a line, then degrees 2 to 4
_PRINT_DPI = (72, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200)
_PADDING = 16
_COMPOSITE = ("FF0000", "00FF00", "0000FF", "FFFFFF", "00FFFF", "FF00FF", "FFFF00")


def tag_steps(page: tifffile.TiffPage) -> Steps:
    """Return what the resolution tags say, whether or not it is about a specimen."""
    steps: Steps = {}
    for letter in "YX":
        pixels, length = page.tags.valueof(f"{letter}Resolution", (0, 0))[:2]
        if pixels and length:
            steps[letter] = (length / pixels, _RESOLUTION_UNITS.get(RESUNIT(page.resolutionunit)))
    return steps


def is_white_at_zero(page: tifffile.TiffPage) -> bool:
    """ImageJ stores an inverting lookup table as a palette that falls from white to black."""
    if (palette := page.colormap) is None:
        return page.photometric == PHOTOMETRIC.MINISWHITE
    falling = palette[0, 0] > palette[0, -1] and (np.diff(palette[0].astype(int)) <= 0).all()
    return bool(falling and (palette == palette[0]).all())


def imagej_details(tiff: tifffile.TiffFile) -> tuple[Steps, dict[str, Any]]:
    stored, page = tiff.imagej_metadata or {}, tiff.pages.first
    steps = _space(stored, tag_steps(page))
    if stored.get("finterval"):
        steps["T"] = (stored["finterval"], stored.get("tunit", "second"))
    display = {name: stored[name] for name in ("mode", "LUTs", "Labels") if name in stored}
    if page.colormap is not None and not is_white_at_zero(page):
        display.setdefault("LUTs", [(page.colormap[:, :256] >> 8).astype(np.uint8)])
    details = {"notes": stored.get("Info", ""), "dialect": "imagej", "display": display}
    tables = np.reshape(display.get("LUTs", ()), (-1, 3, 256))
    # In a composite without tables, ImageJ has colours of its own.
    usual = _COMPOSITE[: stored.get("channels", 0)] if stored.get("mode") == "composite" else ()
    details["colours"] = [colour_code(table.max(axis=1)) for table in tables] or usual
    # An origin counts pixels, to the place where ImageJ's coordinates are 0.
    sizes = ((a, *steps.get(a, (1.0, None)), stored.get(f"{a.lower()}origin")) for a in "ZYX")
    details["stages"] = [{a: (-at * step, unit) for a, step, unit, at in sizes if at}]
    return steps, details | {"sources": found_in("ImageJ's description")}


def _space(stored: dict[str, Any], tags: Steps) -> Steps:
    step, tag_unit = tags.get("X", (1.0, None))
    unit = stored.get("unit", tag_unit)
    if tag_unit == "centimeter" and unit_name(unit, "X") == UM:
        # The two disagree. ImageJ then goes by the tag, but only for this spelling.
        if unit != "um":
            return {}
        tags = {letter: (size * 1e4, UM) for letter, (size, _) in tags.items()}
        step = tags["X"][0]
    if known := unit_name(unit, "X"):
        # ImageJ takes over the print resolution of what it opens, as a calibration.
        size = convert(step, known, UM)
        printed = any(math.isclose(25400 / size, dpi, rel_tol=5e-4) for dpi in _PRINT_DPI)
        if (printed and known in ("inch", "centimeter")) or not (
            "unit" in stored or specimen_steps([size, size])
        ):
            return {}
    steps: Steps = {"X": (step, unit), "Y": (tags.get("Y", (1.0,))[0], stored.get("yunit", unit))}
    # ImageJ leaves out a spacing of 1. In other units than this, it has merely never been set.
    if "spacing" in stored or known == UM:
        steps["Z"] = (stored.get("spacing", 1.0), stored.get("zunit", unit))
    return steps


def calibrated_values(
    data: DiskArray, tiff: tifffile.TiffFile
) -> tuple[DiskArray, tuple[str, ...]]:
    """Return the values that ImageJ measures, or else the stored ones with a caution."""
    stored = tiff.imagej_metadata or {}
    function = stored.get("cf", _NO_FUNCTION)
    if function == _NO_FUNCTION or data.dtype.kind == "f":
        return data, ()
    if function not in _POLYNOMIALS or "c1" not in stored:
        return data, ("Its value calibration is not a polynomial, so the raw values are used.",)
    terms = [float(stored.get(f"c{power}", 0)) for power in range(function + 2)]
    signed = terms == [-32768, 1] and data.dtype.itemsize == 2
    if terms == [0, 1] or (signed and data.dtype.kind == "i"):
        return data, ()
    dtype = np.dtype(np.int16 if signed else np.float32)
    return replace(data, dtype=dtype, convert=partial(_polynomial, terms)), ()


def _polynomial(terms: list[float], values: Array) -> Array:
    return np.asarray(np.polynomial.polynomial.polyval(values.astype(float), terms))


def has_stale_count(tiff: tifffile.TiffFile) -> bool:
    """Tell whether another program kept ImageJ's description for fewer planes.

    A cut file differs: it ends within a plane, or its last page points beyond the end.
    """
    stored, first = tiff.imagej_metadata, tiff.pages.first
    if not stored or tiff.is_ome or tiff.is_micromanager:
        return False
    names = ("frames", "slices") + ("channels",) * (first.samplesperpixel == 1)
    count = math.prod(stored.get(name, 1) for name in names)
    if first.samplesperpixel == 1:
        count = max(count, stored.get("images", 1))
    if count == 1 or len(tiff.pages) >= count:
        return False
    if len(tiff.pages) > 1:
        return True
    # Stacks over 4 GB have one page too, but the other planes follow it.
    ends = [sum(span) for span in zip(first.dataoffsets, first.databytecounts, strict=False)]
    ends += [max(tag.offset + 16, tag.valueoffset + tag.valuebytecount) for tag in first.tags]
    return bool(tiff.filehandle.size <= max(ends) + _PADDING)
