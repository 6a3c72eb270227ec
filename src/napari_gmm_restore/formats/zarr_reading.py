"""OME-Zarr input, in versions up to 0.5, and bare Zarr arrays."""

import itertools
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from ..api.channel_optics import ChannelOptics
from ..support.arrays import AnyArray, Ints, Region, Shape
from ..support.boxes import boxes_of_blocks, boxes_outside
from .describing import found_in, letters_of
from .image import ImageFile, colour_code
from .records import KEY, checked
from .units import unit_name

# Choices: how many of the smallest chunks are read. With more values than this in each, chance
# leaves no chunk empty.
_PROBED, _SPARSE = 8, 32


def read(path: Path) -> list[ImageFile]:
    node = zarr.open(LocalStore(path.resolve(), read_only=True), mode="r")
    if isinstance(node, zarr.Array):
        letters = letters_of(getattr(node.metadata, "dimension_names", None), node.shape)
        return [ImageFile(node, letters, sources={"axes": "its dimension names"})]
    if not (images := _images(node)):
        raise ValueError(
            "it is a Zarr group but holds no finished image. Give the folder of an image inside it"
        )
    return images


def _images(group: Any) -> list[ImageFile]:
    """Walk a plate, a well or a converter's collection."""
    attributes: dict[str, Any] = group.attrs.asdict()
    ome = attributes.get("ome", attributes)
    if ome.get("multiscales"):
        return [_image(group, ome, checked(attributes.get(KEY)))]
    listed = ome.get("plate", {}).get("wells") or ome.get("well", {}).get("images") or []
    names = [each["path"] for each in listed]
    if not names and "bioformats2raw.layout" in ome:
        names = list(itertools.takewhile(group.__contains__, map(str, itertools.count())))
    return [image for name in names if name in group for image in _images(group[name])]


def _image(group: Any, ome: dict[str, Any], record: dict[str, Any]) -> ImageFile:
    stored = ome["multiscales"][0]
    levels: list[AnyArray] = [group[dataset["path"]] for dataset in stored["datasets"]]
    letters = letters_of(stored.get("axes", "tczyx"), levels[0].shape)
    # The format has no RGB axis, none for planes of other meanings, and no optics.
    if len(own := str(record.get("axes"))) == len(letters) and set(own) <= set("TCZYXSQ"):
        letters = own
    image = ImageFile(
        levels[0],
        letters,
        levels=tuple(levels[1:]),
        dialect="ngff",
        record={key: value for key, value in record.items() if key not in ("optics", "meanings")},
        name=group.path,
        meanings=tuple(record.get("meanings", ())),
        optics=tuple(ChannelOptics(**each) for each in record.get("optics", ())),
        sources=found_in("the OME-Zarr attributes"),
        **_calibration(stored, letters),
    )
    channels = ome["omero"].get("channels") if isinstance(ome.get("omero"), dict) else None
    if not isinstance(channels, list) or len(channels) != image.length("C"):
        return image
    channels = [each if isinstance(each, dict) else {} for each in channels]
    names = tuple("" if (name := each.get("label")) is None else str(name) for each in channels)
    colours = tuple(colour_code(str(each.get("color"))) for each in channels)
    inverted = all(each.get("inverted") is True for each in channels)
    return replace(image, channel_names=names, colours=colours, white_is_zero=inverted)


def _calibration(stored: dict[str, Any], letters: str) -> dict[str, Any]:
    from yaozarrs import v05  # slow to import

    # Versions 0.4 and 0.5 describe a level alike. Only that part has to be valid.
    try:
        level = v05.Dataset.model_validate(stored["datasets"][0])
        steps = list(level.coordinateTransformations)
        if shared := stored.get("coordinateTransformations"):
            both = v05.Dataset(path=level.path, coordinateTransformations=shared)
            steps += both.coordinateTransformations
        scale, translate = np.ones(len(letters)), np.zeros(len(letters))
        for step in steps:
            if isinstance(step, v05.ScaleTransformation):
                scale, translate = scale * step.scale, translate * step.scale
            else:
                translate = translate + step.translation
        units = [unit_name(x.get("unit"), a) for x, a in zip(stored["axes"], letters, strict=True)]
    except (ValueError, KeyError, AttributeError):
        return {"cautions": ("It states no pixel size as OME-Zarr 0.4 or 0.5 does.",)}
    return {"scale": tuple(scale), "translate": tuple(translate), "units": tuple(units)}


def absent_chunks(array: Any) -> Ints:
    """Return the boxes of a watched array that were never recorded.

    Zarr also leaves out a chunk that holds only its fill value. Where stored chunks are nearly
    that empty, as of sparse counts, the absent ones are data.
    """
    step, key = array.shards or array.chunks, array.metadata.encode_chunk_key
    named = ((name, tuple(map(int, re.findall(r"\d+", name)))) for name in array.store.stamps)
    files = {name: at for name, at in named if len(at) == array.ndim and key(at) == name}
    # Only as much of the grid as was reached: the shape may be that of a plan without end.
    inner = np.floor_divide(step, array.chunks)
    sizes = np.zeros((np.max([[0] * array.ndim, *files.values()], axis=0) + 1) * inner, np.int64)
    for name, index in files.items():
        size = (
            _chunk_sizes(array, name, tuple(inner)) if array.shards else array.store.stamps[name][0]
        )
        sizes[_block(index, inner)] = size
    sizes = sizes[tuple(map(slice, -(-np.array(array.shape) // array.chunks)))]
    reached = tuple(np.minimum(np.multiply(sizes.shape, array.chunks), array.shape))
    boxes = boxes_outside(boxes_of_blocks(sizes > 0, array.chunks, reached), array.shape)
    by_size = np.argsort(sizes[sizes > 0], kind="stable")
    emptiest = np.argwhere(sizes)[by_size[:_PROBED]] if len(boxes) else ()
    for index in emptiest:
        values = array[_block(index, array.chunks)]
        if np.count_nonzero(values != array.fill_value) < min(_SPARSE, values.size / 2):
            return boxes[:0]
    return boxes


def _block(index: Any, sides: Any) -> Region:
    return tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, sides, strict=True))


def _chunk_sizes(array: Any, key: str, shape: Shape) -> Ints:
    """Read a shard's index: an offset and a length for each chunk, and perhaps a checksum."""
    codec, size = array.metadata.codecs[-1].to_dict()["configuration"], 16 * math.prod(shape)
    checksum = 4 * any(each["name"] == "crc32c" for each in codec["index_codecs"])
    start = array.store.stamps[key][0] - size - checksum if codec["index_location"] == "end" else 0
    lengths = np.fromfile(array.store.root / key, "<i8", size // 8, offset=start)[1::2]
    return lengths.clip(0).reshape(shape)  # an absent chunk has all bits set
