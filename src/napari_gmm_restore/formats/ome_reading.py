"""What OME-XML says of an image. It is read leniently, since many instruments bend the schema."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..api.channel_optics import ChannelOptics
from ..support.parameters import positive
from .describing import Steps, even_step, found_in
from .image import storable
from .units import SECOND, UM, convert, unit_name

TWO_PHOTON_MODE = "MultiPhotonMicroscopy"
_CONTRASTS = ("Brightfield", "Phase", "DIC", "HoffmanModulation", "ObliqueIllumination")
# tifffile's letters for the further axes of OME.
MEANINGS = {"E": "wavelength", "A": "angle", "P": "phase", "R": "tile", "H": "lifetime"}
# The key of the annotation that holds pinholes in Airy units, for which the schema has no place.
PINHOLES = "PinholeAiryUnits"


@lru_cache(maxsize=2)
def parse_ome(text: str) -> Element:
    return ElementTree.fromstring(storable(text))


def ome_details(root: Element, image: Element) -> tuple[Steps, dict[str, Any]]:
    pixels = image.findall("{*}Pixels")[0]
    steps: Steps = {
        a: (_number(pixels.get(f"PhysicalSize{a}")), pixels.get(f"PhysicalSize{a}Unit", UM))
        for a in "ZYX"
    }
    steps["T"] = _time_step(pixels)
    channels = pixels.findall("{*}Channel")
    label = image.find("{*}StageLabel")
    name = image.get("Name", "") if label is None else label.get("Name", "")
    return steps, {
        "name": name,
        "stages": [_stage(pixels, label)],
        "notes": image.findtext("{*}Description", ""),
        "dialect": "ome",
        "channel_names": [channel.get("Name", "") for channel in channels],
        "colours": [_colour(channel.get("Color", "")) for channel in channels],
        "optics": _optics(root, image, channels),
        "sources": found_in("the OME-XML"),
    }


def microscope(entry: Callable[[str], str | None]) -> dict[str, Any]:
    """Tell a channel's kind from its entries, which CZI spells as OME does."""
    mode, contrast = entry("AcquisitionMode") or "", entry("ContrastMethod")
    lit_through = entry("IlluminationType") == "Transmitted" and contrast != "Fluorescence"
    if lit_through or contrast in _CONTRASTS or mode == "BrightField":
        return {"transmitted": True}
    confocal = True if "Confocal" in mode else False if mode == "WideField" else None
    return {"confocal": confocal, "two_photon": mode == TWO_PHOTON_MODE or None}


def _stage(pixels: Element, label: Element | None) -> Steps:
    """Take the position of the first plane, or else that of the stage's label."""
    planes = pixels.findall("{*}Plane")
    first = min(planes, key=lambda p: [int(p.get(f"The{a}", 0)) for a in "TZC"], default=pixels)
    stated = Steps()
    for entries, prefix in (
        ({} if label is None else label.attrib, ""),
        (first.attrib, "Position"),
    ):
        named = (a for a in "ZYX" if prefix + a in entries)
        stated |= {a: (entries[prefix + a], entries.get(f"{prefix}{a}Unit")) for a in named}
    return stated


def _colour(text: str) -> str:
    """The schema packs red, green, blue and alpha into a signed 32-bit number."""
    return f"{int(text) % 2**32:08X}"[:6] if text.removeprefix("-").isdecimal() else ""


def _number(text: str | None) -> float | None:
    return positive((text or "").lstrip("-"))


def _time_step(pixels: Element) -> tuple[float | None, str | None]:
    step, unit = _number(pixels.get("TimeIncrement")), pixels.get("TimeIncrementUnit", SECOND)
    if step is None:
        first = [
            p for p in pixels.findall("{*}Plane[@DeltaT]") if p.get("TheZ") == p.get("TheC") == "0"
        ]
        times = sorted((int(p.attrib["TheT"]), float(p.attrib["DeltaT"])) for p in first)
        step = even_step([time for _, time in times], [frame for frame, _ in times])
        unit = first[0].get("DeltaTUnit", SECOND) if first else unit
    if step and unit == "ms" and step >= 1000:  # Micro-Manager counts hours so
        return step / 1000, SECOND
    return step, unit


def _optics(root: Element, image: Element, channels: list[Element]) -> list[ChannelOptics]:
    settings = image.find("{*}ObjectiveSettings")
    used = {} if settings is None else settings.attrib
    objectives = root.findall("{*}Instrument/{*}Objective")
    objectives = [each for each in objectives if each.get("ID") == used.get("ID")] or objectives
    aperture = positive(objectives[0].get("LensNA")) if len(objectives) == 1 else None
    pinholes = root.findtext(f".//{{*}}M[@K='{PINHOLES}']", "").split()

    def wavelength(channel: Element, name: str) -> float | None:
        value, unit = positive(channel.get(name)), unit_name(channel.get(f"{name}Unit", "nm"), "X")
        return convert(value, unit, "nanometer") if value and unit else None

    return [
        ChannelOptics(
            aperture,
            wavelength(channel, "EmissionWavelength"),
            wavelength(channel, "ExcitationWavelength"),
            positive(used.get("RefractiveIndex")),
            positive(pinholes[index]) if index < len(pinholes) else None,
            **microscope(channel.get),
        )
        for index, channel in enumerate(channels or [Element("Channel")])
    ]
