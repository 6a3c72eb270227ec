"""The OME-XML of an output: tifffile's, with the optics and the further axes added.

ome-types could add them too, but importing it takes about as long as a whole small run.
"""

import math
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import tifffile

from .image import ImageFile
from .ome_reading import PINHOLES, TWO_PHOTON_MODE
from .on_disk import as_dask
from .units import unit_symbol

_SCHEMA = "{http://www.openmicroscopy.org/Schemas/OME/2016-06}"
_MODULO_TYPES = {"wavelength": "lambda"} | {a: a for a in ("angle", "phase", "tile", "lifetime")}
# tifffile wants a letter of its own for each further axis. These stand in, with their types.
_STAND_INS = {"Q": "other", "A": "angle", "P": "phase"}


def page_ndim(image: ImageFile) -> int:
    """Return 3 if the last axis is stored as the samples of each pixel, else 2."""
    return 3 if image.letters.endswith(("YXS", "YXC")) and image.data.shape[-1] > 1 else 2


def as_ome(image: ImageFile) -> ImageFile:
    """Return the image in an order and a type that OME-TIFF holds, or refuse it."""
    if image.data.dtype in (np.int64, np.uint64):
        raise ValueError("OME-TIFF holds no 64-bit integers. Write a .tif, or choose another type.")
    if image.data.dtype == np.float16:
        data = image.data if isinstance(image.data, np.ndarray) else as_dask(image.data)
        image = replace(image, data=data.astype(np.float32))
    if image.length("S") not in (3, 4):
        image = replace(
            image, letters=image.letters.replace("S", "Q" if "C" in image.letters else "C")
        )
    interleaved = page_ndim(image) == 3 and not (image.channel_names or image.optics)
    last = "YX" + image.letters[-1] if interleaved else "YXS"
    image = image.transposed(
        sorted(range(image.data.ndim), key=lambda a: last.find(image.letters[a]))
    )
    try:
        _skeleton(image, "")
    except (tifffile.OmeXmlError, StopIteration):
        raise ValueError(
            f"OME-TIFF cannot hold the axes {image.letters}. Write a .tif, or name the axes."
        ) from None
    return replace(image, dialect="ome")


def ome_xml(image: ImageFile, notes: str) -> bytes:
    root = ElementTree.fromstring(_skeleton(image, notes))
    for element in root.iter():
        element.tag = element.tag.removeprefix(_SCHEMA)
    root.set("xmlns", _SCHEMA[1:-1])
    meanings = [
        meaning for a, meaning in zip(image.letters, image.meanings, strict=True) if a == "Q"
    ]
    types = dict(zip(_STAND_INS.values(), meanings, strict=False))
    for along in root.iterfind(".//Modulo/*"):
        along.set("Type", _MODULO_TYPES.get(types[along.attrib["Type"]], "other"))
    channels = root.findall("Image/Pixels/Channel")
    if len(image.optics) == image.length("C") == len(channels):
        _add_optics(root, image)
    for channel, code in zip(channels, image.colours, strict=False):
        if code and len(image.colours) == len(channels):
            channel.set("Color", str(int.from_bytes(bytes.fromhex(f"{code}FF"), signed=True)))
    if image.is_placed:
        _add_position(root.findall("Image/Pixels")[0], image)
    # Not ASCII with references: Bio-Formats spoils those, and with "µm" drops all of the XML.
    content: bytes = ElementTree.tostring(root, "utf-8")
    return b'<?xml version="1.0" encoding="UTF-8"?>' + content


def _skeleton(image: ImageFile, notes: str) -> str:
    shape, ndim, stand_ins = image.data.shape, page_ndim(image), iter(_STAND_INS)
    letters = "".join([next(stand_ins) if letter == "Q" else letter for letter in image.letters])
    metadata: dict[str, Any] = {"Description": notes, "Name": image.name or "Image0"}
    for letter in "TZYX":
        name = "TimeIncrement" if letter == "T" else f"PhysicalSize{letter}"
        step, unit = image.calibration(letter)
        if unit:
            metadata |= {name: step, f"{name}Unit": unit_symbol(unit)}
        elif step != 1 and letter != "T":  # a time without a unit would be read as seconds
            metadata |= {name: step, f"{name}Unit": "pixel"}
    if len(image.channel_names) == image.length("C") and not letters.endswith("YXC"):
        metadata["Channel"] = {"Name": list(image.channel_names)}
    height, width, samples = (*shape[-ndim:], 1)[:3]
    stored = (math.prod(shape[:-ndim]), 1, 1, height, width, samples)
    xml = tifffile.OmeXml()
    xml.addimage(image.data.dtype, shape, stored, axes=letters, **metadata)
    return xml.tostring()


def _add_position(pixels: Element, image: ImageFile) -> None:
    """Stitching programs read it from the planes. Z's holds for the first slice."""
    places = {}
    for letter in "XYZ":
        value, unit = image.position(letter)
        if value or letter != "Z":
            symbol = unit_symbol(unit) if unit else "reference frame"
            places[letter] = {f"Position{letter}": str(value), f"Position{letter}Unit": symbol}
    counts = {a: int(pixels.attrib[f"Size{a}"]) for a in pixels.attrib["DimensionOrder"][:1:-1]}
    counts["C"] = len(pixels.findall("Channel"))
    for index in np.ndindex(*counts.values()):
        plane = SubElement(
            pixels, "Plane", {f"The{a}": str(i) for a, i in zip(counts, index, strict=True)}
        )
        plane.attrib |= places["X"] | places["Y"]
        if plane.get("TheZ") == "0":
            plane.attrib |= places.get("Z", {})


def _add_optics(root: Element, image: ImageFile) -> None:
    element = root.findall("Image")[0]
    first = max(image.optics, key=lambda each: (bool(each.na), bool(each.refractive_index)))
    instrument = Element("Instrument", ID="Instrument:0")
    SubElement(instrument, "Objective", _stated(ID="Objective:0", LensNA=first.na))
    root.insert(list(root).index(element), instrument)
    settings = _stated(ID="Objective:0", RefractiveIndex=first.refractive_index)
    place = list(element).index(element.findall("Pixels")[0])
    element[place:place] = [
        Element("InstrumentRef", ID="Instrument:0"),
        Element("ObjectiveSettings", settings),
    ]
    modes = {True: "LaserScanningConfocalMicroscopy", False: "WideField", None: None}
    for channel, optics in zip(element.iter("Channel"), image.optics, strict=True):
        channel.attrib |= _stated(
            EmissionWavelength=optics.emission,
            ExcitationWavelength=optics.excitation,
            AcquisitionMode=TWO_PHOTON_MODE if optics.two_photon else modes[optics.confocal],
            IlluminationType="Transmitted" if optics.transmitted else None,
        )
    if any(optics.pinhole for optics in image.optics):
        found = root.find("StructuredAnnotations")
        annotations = SubElement(root, "StructuredAnnotations") if found is None else found
        value = SubElement(
            SubElement(annotations, "MapAnnotation", ID="Annotation:pinholes"), "Value"
        )
        SubElement(value, "M", K=PINHOLES).text = " ".join(
            str(o.pinhole or 0) for o in image.optics
        )
        SubElement(element, "AnnotationRef", ID="Annotation:pinholes")


def _stated(**values: object) -> dict[str, str]:
    return {name: str(value) for name, value in values.items() if value is not None}
