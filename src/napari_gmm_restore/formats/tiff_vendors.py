"""The sizes, channels and optics that instruments put in TIFF tags of their own."""

import re
from functools import partial
from typing import Any, TypeAlias
from xml.etree.ElementTree import ParseError

import numpy as np
import tifffile

from ..api.channel_optics import ChannelOptics, filter_band, line_below
from ..support.parameters import positive
from .describing import Steps, even_step, found_in, in_micrometres, stage_at
from .image import colour_code
from .ome_reading import parse_ome
from .tiff_imagej import tag_steps
from .units import SECOND, UM, convert, unit_name

Details: TypeAlias = tuple[Steps, dict[str, Any]]
_IMMERSIONS = {"Oil": 1.518, "W": 1.333, "Water": 1.333}
_ZEISS_NOMINAL_WIDTH = 1024
_LSM_510 = 3.33  # from its objective's image to its pinhole
_SIS_TAG, _GATAN_UNIT, _GATAN_SIZE, _TESCAN_TAG = 33560, 65003, 65009, 50431


def vendor_details(tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> Details | None:
    """Return what an instrument's tags state. Its resolution tags are never a pixel size."""
    for is_its, read, place in (
        (tiff.is_lsm, _lsm, "Zeiss's LSM tag"),
        (tiff.is_fei, _fei, "FEI's tag"),
        (tiff.is_sem, _zeiss_sem, "Zeiss's SEM tag"),
        (b"PixelSizeX=" in _tescan_header(page), _tescan, "Tescan's tag"),
        (tiff.is_stk, _stk, "MetaMorph's tags"),
        (tiff.is_metaseries, _metaseries, "MetaMorph's description"),
        (tiff.is_micromanager, _micro_manager, "Micro-Manager's tags"),
        (page.is_sis, lambda _: _olympus(page.tags.valueof(_SIS_TAG, {})), "Olympus's SIS tag"),
        ({_GATAN_UNIT, _GATAN_SIZE} <= set(page.tags.keys()), _gatan, "Gatan's tags"),
        (str(page.tags.valueof("Make")).startswith("JEOL"), _jeol, "JEOL's tags"),
    ):
        if is_its:
            steps, details = read(tiff)
            return steps, {"sources": found_in(place), **details}
    return None


def _lsm(tiff: tifffile.TiffFile) -> Details:
    stored = tiff.lsm_metadata or {}
    steps: Steps = {a: in_micrometres(stored.get(f"VoxelSize{a}")) for a in "ZYX"}
    steps["T"] = (even_step(stored.get("TimeStamps", ())), SECOND)
    count, bands = int(stored["DimensionChannels"]), stored.get("ChannelWavelength", ())
    centres = [np.mean(band) * 1e9 if min(band) > 0 else None for band in bands]
    names = stored.get("ChannelColors", {}).get("ColorNames", ())
    scan = partial(_lsm_optics, stored.get("ScanInformation", {}))
    each = (found if len(found) == count else [None] * count for found in (names, centres))
    optics = list(map(scan, *each))
    colours = list(map(colour_code, stored.get("ChannelColors", {}).get("Colors", ())))
    details = {"channel_names": names, "colours": colours, "optics": optics}
    details = {key: each for key, each in details.items() if len(each) == count}
    # Metres along X, Y and Z. The file holds all positions of one tile, then those of the next.
    tiles, places = (stored.get(name, [(0, 0, 0)]) for name in ("TilePositions", "Positions"))
    origin = np.array([stored.get(f"Origin{a}", 0) for a in "XYZ"])
    stages = [stage_at(1e6 * (origin + tile + place), UM) for tile in tiles for place in places]
    return steps, details | {"stages": stages}


def _lsm_optics(scan: dict[str, Any], name: str, centre: float | None) -> ChannelOptics:
    """A channel is named after its detector and, if there are several, its track: "Ch2-T1"."""
    objective = str(scan.get("Objective", ""))
    lens = re.search(r"([\d.]+)\s*x\s*/\s*(\d\.\d+)", objective)
    index = next((_IMMERSIONS[word] for word in objective.split() if word in _IMMERSIONS), None)
    used = [t for t in scan.get("Tracks", ()) if t.get("Acquire") and not t.get("IsBleachTrack")]
    places = [
        (track, each)
        for number, track in enumerate(used, 1)
        for each in track.get("DetectionChannels", ())
        if name in (each.get("ChannelName"), f"{each.get('ChannelName')}-T{number}")
    ]
    track, detector = places[0] if len(places) == 1 else ({}, {})
    band = {"emission": centre} if centre else filter_band(detector.get("FilterName", ""))
    lines = [each.get("Wavelength", 0) for each in track.get("IlluminationChannels", ())]
    # Only the 510 calls its splitters HFT. Later models magnify otherwise, and look alike here.
    if lens and any("HFT" in each.get("Filter", "") for each in track.get("BeamSplitters", ())):
        band["opening"] = detector.get("PinholeDiameter", 0) / float(lens[1]) / _LSM_510
    laser = line_below(lines, band.get("emission") or band.get("long_pass"))
    known: dict[str, Any] = {"excitation": laser, "refractive_index": index, "confocal": True}
    return ChannelOptics(float(lens[2]) if lens else None, **known, **band)


def _olympus(stored: dict[str, Any]) -> Details:
    sizes = {a: positive(stored.get(f"pixelsize{a.lower()}")) or 1 for a in "YX"}
    # Metres. Uncalibrated images state 1, and diffraction patterns reciprocal metres.
    return {a: in_micrometres(size) for a, size in sizes.items() if size < 1e-3}, {}


def _gatan(tiff: tifffile.TiffFile) -> Details:
    value = tiff.pages.first.tags.valueof
    steps = {a: (value(_GATAN_SIZE + n), value(_GATAN_UNIT + n)) for n, a in enumerate("XYZ")}
    return {a: step for a, step in steps.items() if unit_name(step[1], a)}, {}  # not "1/nm"


def _jeol(tiff: tifffile.TiffFile) -> Details:
    """The resolution is the camera's, so a size follows only for a plain magnified TEM image."""
    try:
        root = parse_ome(tiff.pages.first.description)
    except ParseError:
        return {}, {}
    power = positive(root.findtext("ImageFormingSystem/SelectorValue"))
    modes = root.findtext("Eos/EosMode"), root.findtext("ImageFormingSystem/ModeString")
    if not power or modes != ("eosTEM", "MAG"):
        return {}, {}
    camera = {a: convert(*step, UM) for a, step in tag_steps(tiff.pages.first).items() if step[1]}
    for letter, way in (("X", "Horizontal"), ("Y", "Vertical")):
        if density := positive(root.findtext(f".//PixelsPerMeter/{way}")):
            camera.setdefault(letter, 1e6 / density)
    return {letter: (size / power, UM) for letter, size in camera.items()}, {}


def _fei(tiff: tifffile.TiffFile) -> Details:
    stored, page = tiff.fei_metadata or {}, tiff.pages.first
    scanned, stage = stored.get("Image", {}), stored.get("Stage", {})
    details: dict[str, Any] = {"stages": [stage_at([stage.get(f"Stage{a}") for a in "XYZ"], "m")]}
    if scanned.get("ResolutionX", page.imagewidth) != page.imagewidth:  # it was resized since
        return {}, details
    details["data_bar"] = page.imagelength - int(
        positive(scanned.get("ResolutionY")) or page.imagelength
    )
    if "IRBeam" in stored:  # the chamber's camera carries the beam's last size
        return {}, details
    scan = stored.get("Scan", {})
    sizes = {"X": scan.get("PixelWidth"), "Y": scan.get("PixelHeight")}
    return {letter: in_micrometres(size) for letter, size in sizes.items()}, details


def _tescan_header(page: tifffile.TiffPage) -> bytes:
    value = page.tags.valueof(_TESCAN_TAG)
    return value if isinstance(value, bytes) else b""


def _tescan(tiff: tifffile.TiffFile) -> Details:
    """Lines of ``name=value`` follow a thumbnail. Lengths are metres."""
    text = _tescan_header(tiff.pages.first).decode("latin-1")
    stored = dict(re.findall(r"((?:PixelSize|Stage)[XYZ]|ImageStripSize)=(\S+)", text))
    stage = stage_at([stored.get(f"Stage{a}") for a in "XYZ"], "m")
    details = {"stages": [stage], "data_bar": int(positive(stored.get("ImageStripSize")) or 0)}
    return {a: in_micrometres(stored.get(f"PixelSize{a}")) for a in "YX"}, details


def _zeiss_sem(tiff: tifffile.TiffFile) -> Details:
    stored = tiff.sem_metadata or {}
    stage = {a: stored.get(f"ap_stage_at_{a.lower()}", ())[1:] for a in "ZYX"}
    details = {"stages": [{letter: place for letter, place in stage.items() if len(place) == 2}]}
    if len(entry := stored.get("ap_image_pixel_size", ())) == 3:
        return dict.fromkeys("YX", (entry[1], entry[2])), details
    if len(entry := stored.get("ap_pixel_size", ())) == 3 and positive(entry[1]):
        # This one is stated for a scan of the nominal width, whatever width was stored.
        size = entry[1] * _ZEISS_NOMINAL_WIDTH / tiff.pages.first.imagewidth
        return dict.fromkeys("YX", (size, entry[2])), details
    return {}, details


def _stk(tiff: tifffile.TiffFile) -> Details:
    stored, steps = tiff.stk_metadata or {}, Steps()
    if stored.get("SpatialCalibration"):
        steps = {a: (stored.get(f"{a}Calibration"), stored.get("CalibrationUnits")) for a in "YX"}
        distances = np.abs(stored.get("ZDistance", [0]))
        if np.allclose(distances, distances[0]):
            steps["Z"] = (distances[0], stored.get("CalibrationUnits"))
    steps["T"] = (even_step(np.divide(stored.get("TimeCreated", ()), 1000).tolist()), SECOND)
    stage = stage_at(np.ravel(stored.get("StagePosition", ()))[:2], None)
    return steps, {"notes": tiff.pages.first.description, "stages": [stage]}


def _metaseries(tiff: tifffile.TiffFile) -> Details:
    plane = (tiff.metaseries_metadata or {}).get("PlaneInfo", {})
    unit = plane.get("spatial-calibration-units")
    steps = {a: (plane.get(f"spatial-calibration-{a.lower()}"), unit) for a in "YX"}
    stage = stage_at(map(plane.get, ("stage-position-x", "stage-position-y", "z-position")), None)
    details = {"notes": tiff.pages.first.description, "stages": [stage]}
    return (steps if plane.get("spatial-calibration-state") else {}), details


def _micro_manager(tiff: tifffile.TiffFile) -> Details:
    """Its description says micrometres, while its resolution tags count centimetres."""
    plane = tiff.pages.first.tags.valueof("MicroManagerMetadata", {})
    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    size = positive(plane.get("PixelSizeUm")) or summary.get("PixelSize_um")
    interval = positive(summary.get("Interval_ms") or summary.get("WaitInterval"))
    steps: Steps = {"X": (size, UM), "Y": (size, UM), "Z": (summary.get("z-step_um"), UM)}
    steps["T"] = (interval and interval / 1000, SECOND)
    stage = stage_at([plane.get(f"{a}PositionUm") for a in "XYZ"], UM)
    return steps, {"channel_names": summary.get("ChNames", ()), "stages": [stage]}
