"""MRC, from electron microscopes, through mrcfile."""

from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE

from . import deltavision
from .describing import Steps, build_images, found_in, stage_at
from .image import ImageFile
from .on_disk import mapped_array

_IMOD_STAMP = 1146047817
_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_LARGEST_PIXEL = 1e7  # angstroms; diffraction patterns store reciprocal metres instead


def read(path: Path) -> list[ImageFile]:
    # Not mrcfile.open: it allocates whatever extended header a damaged file claims to have.
    header: Any = np.fromfile(path, HEADER_DTYPE, 1).view(np.recarray).reshape(())
    if not 0 <= header.mode < 2**16 or not 0 <= header.mapc < 2**16:
        header = header.view(HEADER_DTYPE.newbyteorder()).view(np.recarray)
    if header.map != b"MAP " and deltavision.is_its(header):
        return deltavision.images(path, header)
    dtype, shape = _dtype(header), utils.data_shape_from_header(header)
    if min(shape) < 1 or header.nsymbt < 0:
        raise ValueError("its header is damaged")
    # Space group 0 marks separate images, such as a tilt series or the frames of a movie.
    axes = ("QYX" if header.ispg == 0 else "QZYX")[-len(shape) :]
    data = mapped_array(path, header.nbytes + int(header.nsymbt), shape, dtype, axes)
    stage = stage_at(np.divide(header.origin.item(), 10), "nanometer")
    details: dict[str, Any] = {"sources": found_in("the header"), "upside_down_in_fiji": True}
    return build_images(data, axes, _steps(header), stages=[stage], **details)


def _dtype(header: Any) -> np.dtype[Any]:
    if (code := _TYPES.get(int(header.mode))) is None:
        raise ValueError(f"its mode is {header.mode}: it is damaged, or holds no plain intensities")
    if code != "i1":
        return np.dtype(code).newbyteorder(header.dtype["mode"].byteorder)
    # The standard's bytes are signed, but IMOD's only if a flag says so.
    stamp, flags = np.frombuffer(header.tobytes(), header.dtype["mode"], 2, 152)
    unsigned = not flags & 1 if stamp == _IMOD_STAMP else header.dmax > 127 and header.dmin >= 0
    return np.dtype(np.uint8 if unsigned else np.int8)


def _steps(header: Any) -> Steps:
    """A cell of 1 angstrom a pixel is what writers store when they know no size."""
    cell = zip(header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    sizes = [float(length) / int(count) if count > 0 else 0 for length, count in cell]
    order = [int(header.mapc), int(header.mapr), int(header.maps)]
    order = order if sorted(order) == [1, 2, 3] else [1, 2, 3]
    return {
        letter: (sizes[axis - 1] / 10, "nanometer")
        for letter, axis in zip("XYZ", order, strict=True)
        if sizes[axis - 1] != 1 and 0 < sizes[axis - 1] < _LARGEST_PIXEL
    }
