"""Real instruments' files: what is read, against their libraries, and what the outputs keep."""

import math
import tempfile
import warnings
from pathlib import Path

import czifile
import liffile
import mrc
import mrcfile
import nd2
import numpy as np
import ome_types
import tifffile
from PIL import Image

from napari_gmm_restore import Recipe
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import list_images, load_image
from napari_gmm_restore.runs.resuming import restore_image
from napari_gmm_restore.runs.settings import Request

from . import common

# Micrometres, as published with each file. That of the Zeiss SEM is its scale bar's.
PIXELS = {
    "two-images.czi": 0.1956,
    "cluster.nd2": 0.1678,
    "three-images.lif": 0.1048,
    "haadf.mrc": 0.005679,
    "scan.lsm": 0.6919,
    "two-positions_MMStack.ome.tif": 5.23,
    "ome-set/multifile-Z3.ome.tiff": None,
    "fei-sem.tif": 3.372,
    "zeiss-sem.tif": 0.01165,
    "confocal-tiles.czi": 0.8303,
    "yeast.nd2": 6.5 / 60,
    "three-channels.lsm": 0.113,
    "toxo.dv": 0.1326,
    "olympus-sis.tif": 23.93e-6,
    "gatan.tif": 0.1687,
    "jeol.tif": 0.00182,
    "made/si_fastz_3z_8t.tif": 1.0,
}
# What is published or printed by the instrument for each channel. Pinholes are in Airy units:
# 50 um behind 40x and a 1.5x zoom; and 647 um behind 100x and the LSM 510's 3.33x.
OPTICS = {
    "confocal-tiles.czi": [{"pinhole": 2.07}, {"transmitted": True}],
    "yeast.nd2": [{"transmitted": True}, {"excitation": 488, "pinhole": 1.27}],
    "three-channels.lsm": [
        {"excitation": 488, "emission": 517.5, "pinhole": 4.31},
        {"transmitted": True},
        {"excitation": 543, "long_pass": 560},
    ],
    "toxo.dv": [{"emission": 525}, {"emission": 632}],
}
CUTS = 20


def run(data: Path) -> None:
    rows = []
    for name, size in PIXELS.items():
        path = data / "vendor" / name
        with warnings.catch_warnings(action="ignore"):
            images = [load_image(image) for image in list_images(path, whole_set=True)]
        pairs = zip(images, _by_library(path), strict=True)
        same = all(np.array_equal(image.data, np.squeeze(other)) for image, other in pairs)
        read = images[-1].voxel.get("X")
        right = read is None if size is None else math.isclose(read or 0, size, rel_tol=1e-3)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            kept = _output_keeps(images[-1], Path(folder, "out.ome.tif"))
            misread = _misread_cuts(path, Path(folder, path.name), images)
        stated = zip(images[-1].optics, OPTICS[name], strict=True) if name in OPTICS else ()
        optics = all(
            math.isclose(getattr(own, field) or 0, value, rel_tol=5e-3)
            for own, known in stated
            for field, value in known.items()
        )
        checks = {
            "optics": optics,
            "pixels": same,
            "size": right,
            "output": kept,
            "cuts": not misread,
        }
        failed = ", ".join(check for check, passed in checks.items() if not passed)
        pixel = "none" if read is None else f"{read:.4g}"
        rows.append([path.name, len(images), images[-1].letters, pixel, failed or "none"])
    common.table(
        "Files from instruments", ["File", "Images", "Axes", "Pixel (µm)", "Failed checks"], rows
    )


def _by_library(path: Path) -> list[np.ndarray]:
    """Read each image through its library's own route to a whole array."""
    if path.suffix == ".czi":
        with czifile.CziFile(str(path)) as czi:
            if hasattr(czi, "scenes"):
                return [scene.asarray() for scene in czi.scenes.values()]
            if "S" not in czi.axes:
                return [czi.asarray()]
            return list(np.moveaxis(czi.asarray(), czi.axes.index("S"), 0))
    if path.suffix == ".lif":
        with liffile.LifFile(path) as lif:
            return [image.asarray() for image in lif.images]
    if "MMStack" in path.name:
        return list(tifffile.imread(path).swapaxes(0, 1))
    if path.name.startswith("olympus"):
        return [tifffile.imread(path, key=1)]
    if path.name.startswith("si_"):
        return [tifffile.imread(path, key=slice(None)).reshape(8, 3, 32, 32)]
    if path.suffix == ".dv":  # Fiji shows the last stored row on top
        return [mrc.imread(path)[..., ::-1, :]]
    readers = {".nd2": nd2.imread, ".mrc": mrcfile.read}
    read = readers.get(path.suffix, tifffile.imread)
    return [read(path.with_name(path.name.replace("Z3", "Z1")))]


def _output_keeps(image: ImageFile, target: Path) -> bool:
    """Restore, then read the output with ome-types and Pillow."""
    request = Request(Recipe(quality="fast"), dtype="float32", layers=("image",))
    restore_image(request, image, None, target, lambda _: None)
    xml = tifffile.tiffcomment(target)
    ome_types.validate_xml(xml)
    pixels = ome_types.from_xml(xml).images[0].pixels
    sizes = {a: getattr(pixels, f"physical_size_{a.lower()}_quantity") for a in "ZYX"}
    voxel = {letter: size.m_as("um") for letter, size in sizes.items() if size is not None}
    with Image.open(target) as stack:
        total = sum(stack.seek(n) or np.sum(stack, dtype=float) for n in range(stack.n_frames))
    return (
        voxel.keys() == image.voxel.keys()
        and np.allclose(list(voxel.values()), list(image.voxel.values()))
        and pixels.time_increment == (image.calibration("T")[1] and image.calibration("T")[0])
        and tuple(filter(None, (each.name for each in pixels.channels))) == image.channel_names
        and all(
            getattr(pixels.planes[0], f"position_{a.lower()}") == at
            for a, (at, _) in image.stage.items()
            if at
        )
        and math.isclose(total, image.data.sum(dtype=float), rel_tol=0.05)
    )


def _misread_cuts(path: Path, copy: Path, images: list[ImageFile]) -> int:
    """Count the truncated copies that are neither refused, nor warned of, nor read right."""
    content, misread = path.read_bytes(), 0
    for cut in range(CUTS):
        copy.write_bytes(content[: len(content) * cut // CUTS])
        try:
            found = list_images(copy)
            arrays = [np.asarray(image.data) for image in found]
        except ValueError:
            continue
        same = len(found) == len(images) and all(
            np.array_equal(array, image.data) and own.scale == image.scale
            for array, own, image in zip(arrays, found, images, strict=True)
        )
        misread += not (same or any(image.cautions for image in found))
    return misread
