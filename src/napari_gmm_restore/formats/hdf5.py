"""HDF5, through h5py: Imaris's files, and plain datasets. Nothing outside the file is read."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..api.channel_optics import ChannelOptics, filter_band
from ..support.arrays import Shape
from ..support.boxes import as_boxes, boxes_of_blocks, boxes_outside
from ..support.parameters import positive
from ..support.resources import check_memory
from .describing import SPARSEST, Steps, build_images, even_step, found_in, letters_of, stage_at
from .image import ImageFile, colour_code
from .on_disk import DiskArray, FileStamp, RegionReader, plane_blocks, plane_by_plane
from .units import SECOND, UM

_NARROWEST = 5  # a shorter axis is no side of an image
_FINEST = "DataSet/ResolutionLevel 0"
with suppress(ImportError):
    import_module("hdf5plugin")  # it registers LZ4, Blosc and other compressions


def read(path: Path) -> list[ImageFile]:
    stamp, nodes, outside = FileStamp.of(path), dict[str, Any](), list[str]()

    def visit(name: str, link: Any) -> None:
        node = file[name] if isinstance(link, h5py.HardLink) else None
        if node and not (isinstance(node, h5py.Dataset) and (node.is_virtual or node.external)):
            nodes[name] = node
        elif not isinstance(link, h5py.SoftLink):  # that is only a second name
            outside.append(name)

    with path.open("rb") as stream, h5py.File(stream) as file:  # a stream takes no lock
        file.visititems_links(visit)
        plain = (_plain(stamp, *pair) for pair in nodes.items() if _is_image(pair[1]))
        images = _imaris(stamp, nodes) if _FINEST in nodes else list(plain)
    links = f"links to other files, which are not followed: {', '.join(outside[:10])}"
    if outside and not images:
        raise ValueError(f"it holds only {links}")
    said = (f"It has {links}.",) * bool(outside)
    return [replace(image, cautions=image.cautions + said) for image in images]


def _is_image(node: Any) -> bool:
    is_numbers = isinstance(node, h5py.Dataset) and node.dtype.kind in "uif"
    return is_numbers and sum(n >= _NARROWEST for n in node.shape or ()) > 1


def _images(
    stamp: FileStamp, parts: dict[Shape, Any], shape: Shape, axes: str, steps: Steps, **details: Any
) -> list[ImageFile]:
    """Stack datasets by their indices along the first axes."""
    stack, first = next((len(index), each) for index, each in parts.items())
    too_small = any(np.less(each.shape, shape[stack:]).any() for each in parts.values())
    if too_small or math.prod(shape) > SPARSEST * stamp.size:
        raise ValueError(f"it is damaged or all but empty: {first.name} lacks its pixels")
    if not all(map(h5py.h5z.filter_avail, first.filter_ids)):
        raise ValueError("its compression needs a package. Install it with: pip install hdf5plugin")
    chunk = (1,) * stack + (first.chunks or (1,) * first.ndim)
    check_memory(math.prod(chunk) * first.dtype.itemsize, f"Reading {stamp.path.name}")
    blocks = tuple(n * -(-side // n) for side, n in zip(plane_blocks(axes), chunk, strict=True))
    opener = partial(_open_datasets, stamp.path, {i: each.name for i, each in parts.items()}, stack)
    dtype = np.result_type(*(each.dtype.name for each in parts.values()))
    written = [
        [*((i, i + 1) for i in index), *box] for index, p in parts.items() for box in _written(p)
    ]
    sides = np.array(shape)[:, None]  # Imaris pads to whole chunks
    details["unrecorded"] = boxes_outside(np.minimum(as_boxes(written, len(shape)), sides), shape)
    if len(details["unrecorded"]):
        details["cautions"] = ("Parts of it were never written, and stay blank.",)
    return build_images(DiskArray(stamp, opener, shape, dtype, blocks), axes, steps, **details)


def _written(dataset: Any) -> list[Any]:
    """List the boxes of a dataset that have a place in the file."""
    if dataset.chunks is None:
        return [[(0, n) for n in dataset.shape]] if dataset.id.get_storage_size() else []
    stored = np.zeros(-(-np.array(dataset.shape) // dataset.chunks), bool)
    if dataset.id.get_num_chunks() == stored.size:
        stored[...] = True
    else:
        corners: list[Shape] = []
        dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        indices = np.reshape(corners, (-1, dataset.ndim)).astype(int) // dataset.chunks
        stored[tuple(indices.T)] = True
    return list(boxes_of_blocks(stored, dataset.chunks, dataset.shape).tolist())


@contextmanager
def _open_datasets(path: Path, names: dict[Shape, str], stack: int) -> Iterator[RegionReader]:
    with path.open("rb") as stream, h5py.File(stream) as file:
        yield plane_by_plane(lambda index, region: file[names[index]][region], stack)


def _plain(stamp: FileStamp, name: str, dataset: Any) -> ImageFile:
    shape, tags = dataset.shape, _axis_tags(dataset)
    labels = [tag.get("key") for tag in tags] or [
        *map(_text, dataset.attrs.get("DIMENSION_LABELS", ()))
    ]
    axes, long = letters_of(labels, shape), np.flatnonzero(np.array(shape) >= _NARROWEST)
    sizes = np.ravel(dataset.attrs.get("element_size_um", ()))[::-1]  # Fiji's and ilastik's
    if not any(labels) and len(shape) == len(sizes) == 3 and shape[-1] >= _NARROWEST:
        axes = "ZYX"
    elif not any(labels) and "S" not in axes:  # a few channels often come last
        axes = "".join({long[-2]: "Y", long[-1]: "X"}.get(a, "Q") for a in range(len(shape)))
    steps: Steps = {letter: (size, UM) for letter, size in zip("XYZ", sizes, strict=False)}
    units = _json(dataset, "axis_units")
    for tag, letter in zip(tags, axes, strict=False):
        if positive(tag.get("resolution")) and (units.get(tag["key"]) or letter not in steps):
            steps[letter] = (tag["resolution"], units.get(tag["key"]))
    sources = found_in("the dataset")
    return _images(stamp, {(): dataset}, shape, axes, steps, name=name, sources=sources)[0]


def _axis_tags(dataset: Any) -> list[dict[str, Any]]:
    """ilastik gives each axis a letter and a step."""
    tags = _json(dataset, "axistags").get("axes", [])
    return list(tags) if len(tags) == dataset.ndim else []


def _json(dataset: Any, name: str) -> dict[str, Any]:
    """Other programs use the same names for other things, which are passed over."""
    try:
        return dict(json.loads(dataset.attrs.get(name, "{}")))
    except (TypeError, ValueError):
        return {}


def _text(value: Any) -> str:
    """Imaris stores text as an array of single characters."""
    stored = value.encode() if isinstance(value, str) else np.asarray(value).astype(bytes).tobytes()
    return stored.decode(errors="replace").strip("\0 ")


def _imaris(stamp: FileStamp, nodes: dict[str, Any]) -> list[ImageFile]:
    def info(group: str, key: str) -> str:
        return _text(getattr(nodes.get(f"DataSetInfo/{group}"), "attrs", {}).get(key, ""))

    stack = (len(nodes[_FINEST]), len(nodes.get(f"{_FINEST}/TimePoint 0", [None])))
    place = f"{_FINEST}/TimePoint {{}}/Channel {{}}/Data".format
    if lost := next((place(*i) for i in np.ndindex(stack) if place(*i) not in nodes), None):
        raise ValueError(f"it lacks {lost}, or links to it in another file, which is not followed")
    parts = {index: nodes[place(*index)] for index in np.ndindex(stack)}
    stored, steps = parts[0, 0].parent.attrs, Steps()  # the datasets are padded to whole chunks
    space = [int(_text(stored.get(f"ImageSize{a}", "")) or info("Image", a)) for a in "ZYX"]
    lows, highs = (
        [float(info("Image", f"Ext{e}{n}") or 0) for n in range(3)] for e in ("Min", "Max")
    )
    sizes, unit = np.subtract(highs, lows) / space[::-1], info("Image", "Unit") or UM
    if (sizes != 1).any():  # an uncalibrated image spans as many units as it has pixels
        steps = {letter: (size, unit) for letter, size in zip("XYZ", sizes.tolist(), strict=True)}
    with suppress(ValueError):
        times = np.array([info("TimeInfo", f"TimePoint{t + 1}") for t in range(stack[0])], "M8[ms]")
        steps["T"] = (even_step(((times - times[0]) / np.timedelta64(1, "s")).tolist()), SECOND)
    channels = [partial(info, f"Channel {number}") for number in range(stack[1])]
    na, optics = positive(info("Image", "NumericalAperture")), []
    for each in channels:
        laser, light = (filter_band(each(f"LSM{w}Wavelength")) for w in ("Excitation", "Emission"))
        optics.append(ChannelOptics(na, excitation=laser.get("emission"), **light))
    details = {
        "stages": [stage_at(lows, unit if "X" in steps else None)],
        "channel_names": [each("Name") for each in channels],
        "colours": [colour_code(255 * np.array(each("Color").split(), float)) for each in channels],
        "sources": found_in("Imaris's attributes") | {"format": "Imaris"},
    }
    return _images(stamp, parts, (*stack, *space), "TCZYX", steps, optics=optics, **details)
