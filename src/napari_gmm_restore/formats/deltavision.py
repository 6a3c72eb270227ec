"""DeltaVision, whose header grew from MRC's. Its images are those that Bio-Formats gives.

Rows are stored from the bottom up, and the header's cell is one pixel, in micrometres.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..api.channel_optics import ChannelOptics
from ..support.arrays import Floats
from .describing import POSITION, PROCESSED, build_images, found_in, stage_at
from .image import ImageFile
from .on_disk import mapped_array, upside_down
from .units import UM

_STAMP = -16224
_TYPES = {0: "u1", 1: "i2", 2: "f4", 5: "i2", 6: "u2", 7: "i4", 12: "f2"}
_PLAIN, _WITH_PANELS = 0, 100  # the kinds of image whose sizes are micrometres
# For each code, the axes from the outermost inwards. P counts panels or stage positions.
_ORDERS = (
    "PCTZ", "PTZC", "PTCZ", "TCPZ", "TPCZ", "TPZC", "ZTPC", "ZTCP",
    "ZCTP", "TCZP", "TZCP", "TZPC", "ZPTC", "ZPCT", "ZCPT",
)  # fmt: skip
_SAME_PLACE = 0.05  # Choice: of the field's width. A stage that follows a cell moves less.


def _number(header: Any, offset: int, code: str = "i2") -> int:
    dtype = header.dtype["mode"].byteorder + code
    return int(np.frombuffer(header.tobytes(), dtype, 1, offset)[0])


def is_its(header: Any) -> bool:
    return _number(header, 96) == _STAMP


def images(path: Path, header: Any) -> list[ImageFile]:
    kind, order, lengths = _number(header, 160), _number(header, 182), _lengths(header)
    if (code := _TYPES.get(int(header.mode))) is None:
        raise ValueError(f"its mode is {header.mode}: it is damaged, or holds no plain intensities")
    if order not in range(len(_ORDERS)) or header.nsymbt < 0:
        raise ValueError("its header is damaged")
    letters, dtype = _ORDERS[order], np.dtype(code).newbyteorder(header.dtype["mode"].byteorder)
    start, plane = header.nbytes + int(header.nsymbt), (int(header.ny), int(header.nx))
    mapped_array(path, start, (int(header.nz), *plane), dtype, "QYX")  # refuses a truncated file
    places = _places(path, header).reshape(*(lengths[a] for a in letters), 3)
    places = places.transpose([*map(letters.index, "PTCZ"), 4])[:, :, 0, 0]
    if lengths["P"] == 1:  # older files count each visit to a position as a time point
        count = _period(places[0, :, :2], _SAME_PLACE * plane[1] * float(header.cella.x))
        lengths |= {"P": count, "T": lengths["T"] // count}
        letters, places = letters.replace("P", "").replace("T", "TP"), places[0, :count, None]
    shape = (*(lengths[a] for a in letters), *plane)
    data = upside_down(mapped_array(path, start, shape, dtype, letters + "YX"), len(letters))

    sizes = zip("XYZ", header.cella.item() if kind in (_PLAIN, _WITH_PANELS) else (), strict=False)
    waves = [_number(header, 198 + 2 * channel) for channel in range(min(lengths["C"], 5))]
    details: dict[str, Any] = {
        "optics": [ChannelOptics(emission=nm) for nm in waves + [0] * (lengths["C"] - len(waves))],
        "stages": [stage_at(place, UM) for place in places[:, 0]],
        "sources": found_in("its header") | {"format": "DeltaVision"},
    }
    if b"decon" in header.label.tobytes().lower():
        details["cautions"] = (PROCESSED.format("a deconvolution"),)
    axes = [POSITION if letter == "P" else letter for letter in letters + "YX"]
    return build_images(data, axes, {a: (size, UM) for a, size in sizes}, **details)


def _lengths(header: Any) -> dict[str, int]:
    frames, panels = _number(header, 180, "u2"), _number(header, 880, "i4")
    # Other programs keep the kind, and write titles over the counts that it adds.
    if _number(header, 160) != _WITH_PANELS or not 0 <= panels <= header.nz:
        panels = 0
    elif frames in (0, 2**16 - 1) and _number(header, 852, "i4") > 0:
        frames = _number(header, 852, "i4")
    lengths = {"P": panels or 1, "T": frames or 1, "C": _number(header, 196) or 1}
    lengths["Z"], rest = divmod(int(header.nz), math.prod(lengths.values()))
    if rest or min(*lengths.values(), header.ny, header.nx) < 1:
        raise ValueError("its header is damaged")
    return lengths


def _places(path: Path, header: Any) -> Floats:
    """Return the stage's (x, y, z) for each plane, or 0. They are the third to fifth float."""
    count, whole, floats = int(header.nz), _number(header, 128), _number(header, 130)
    if whole < 0 or floats < 5 or 4 * count * (whole + floats) > header.nsymbt:
        return np.zeros((count, 3))
    dtype = header.dtype["mode"].byteorder + "f4"
    entries = np.memmap(path, dtype, "r", header.nbytes, (count, whole + floats))
    with np.errstate(invalid="ignore"):  # some programs leave rubbish there
        return np.round(np.nan_to_num(entries[:, whole + 2 : whole + 5]).astype(float), 4)


def _period(places: Floats, near: float) -> int:
    """Count the positions that the stage visits in turn; 1 unless it goes round them evenly."""
    is_back = np.linalg.norm(places - places[0], axis=1) <= near
    count = int(np.argmax([*is_back[1:], True])) + 1
    if len(places) % count or not near > 0:
        return 1
    moves = np.linalg.norm(np.diff(places.reshape(-1, count, 2), axis=0), axis=2)
    return count if (moves <= near).all() else 1
