"""An image with the metadata that survives a restoration."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..api.channel_optics import ChannelOptics
from ..measurement.reader import PartlyRecorded, recorded_but_for
from ..support.arrays import AnyArray, Array, Region
from ..support.boxes import as_boxes, boxes_stacked, boxes_within
from ..support.resources import check_memory
from ..support.tiles import whole
from .on_disk import as_dask
from .units import UM, convert

_PER_AXIS = {"scale": 1.0, "translate": 0.0, "units": None, "meanings": ""}
PER_CHANNEL = ("channel_names", "optics", "colours")


@dataclass(frozen=True)
class FileSet:
    """The files over which one image is spread, and a function that opens it whole."""

    files: tuple[Path, ...]
    number: int
    whole: Callable[[], ImageFile] = field(compare=False)


@dataclass(frozen=True, eq=False)
class ImageFile:
    """Pixels and their description.

    Attributes
    ----------
    letters
        One of T, C, Z, Y, X and S for each axis, or Q where the file does not name it.
    scale, translate, units
        One entry for each axis. Units have their OME-NGFF names, or are None.
    levels
        The coarser levels of a pyramid.
    notes
        The file's free text.
    dialect
        "imagej", "ome" or "ngff", for files that follow such a convention.
    display
        ImageJ's lookup tables and slice names, which are passed on unread.
    colours
        For each channel, its colour as "RRGGBB" or ""; or none.
    record
        How this package made the file, if it did; see `records`.
    path, other_files
        Where the image is stored. No output may replace them.
    name, number
        What the file calls the image, and its place from 0 if the file holds several.
    meanings
        For each axis, what a Q stands for if that is known, such as "wavelength".
    optics
        One entry for each channel, or none.
    white_is_zero
        Whether low values are displayed bright.
    sources
        Where in the file the "axes", "sizes", "channels" and "optics" were found.
    cautions
        Sentences that whoever uses the pixels is to be told.
    part_of
        The set, if these are only the planes in one of its files.
    unrecorded
        The boxes that hold no measurement: planes that were skipped, say, or a data bar.
    stage
        Where the specimen was, as a value and its unit for some of Z, Y and X. It adds to
        ``translate``, but layers leave it out, or labels would not lie on them.
    upside_down_in_fiji
        Whether Fiji shows the rows in reverse, which its selections then follow.
    stored_letters
        The letters in the order of its file, if the axes have been put in another.
    """

    data: AnyArray
    letters: str
    scale: tuple[float, ...] = ()
    translate: tuple[float, ...] = ()
    units: tuple[str | None, ...] = ()
    channel_names: tuple[str, ...] = ()
    levels: tuple[AnyArray, ...] = ()
    notes: str = ""
    dialect: str | None = None
    display: Mapping[str, Any] = field(default_factory=dict)
    record: Mapping[str, Any] = field(default_factory=dict)
    path: Path | None = None
    other_files: tuple[Path, ...] = ()
    name: str = ""
    number: int | None = None
    meanings: tuple[str, ...] = ()
    optics: tuple[ChannelOptics, ...] = ()
    white_is_zero: bool = False
    sources: Mapping[str, str] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    part_of: FileSet | None = None
    colours: tuple[str, ...] = ()
    unrecorded: Any = ()
    stage: Mapping[str, tuple[float, str | None]] = field(default_factory=dict)
    upside_down_in_fiji: bool = False
    stored_letters: str = ""

    def __post_init__(self) -> None:
        for name, default in _PER_AXIS.items():
            values = tuple(getattr(self, name)) or (default,) * len(self.letters)
            if len(values) != self.data.ndim or len(self.letters) != self.data.ndim:
                raise ValueError(f"axes and {name} must describe all {self.data.ndim} axes.")
            object.__setattr__(self, name, values)
        object.__setattr__(self, "scale", tuple(map(_usable_step, self.scale)))
        object.__setattr__(self, "translate", tuple(map(float, self.translate)))
        names = tuple(storable(str(name)) for name in self.channel_names)
        object.__setattr__(self, "channel_names", names if any(names) else ())
        # Some instruments give transmitted light the colour black, which would show nothing.
        colours = tuple("FFFFFF" if code == "000000" else code for code in self.colours)
        object.__setattr__(self, "colours", colours if any(colours) else ())
        object.__setattr__(self, "unrecorded", as_boxes(self.unrecorded, self.data.ndim))
        object.__setattr__(self, "name", storable(self.name))
        optics = self.optics or (ChannelOptics(),) * len(names)
        titles = names if len(names) == len(optics) else ("",) * len(optics)
        optics = tuple(map(ChannelOptics.vetted, optics, titles))
        object.__setattr__(self, "optics", optics if set(optics) - {ChannelOptics()} else ())

    @property
    def axes(self) -> str:
        """The axes as `restore` takes them: unnamed ones hold independent planes."""
        return self.letters.replace("Q", "T")

    @property
    def recorded(self) -> AnyArray | PartlyRecorded:
        """The pixels as `restore` takes them."""
        return recorded_but_for(self.data, self.unrecorded)

    @property
    def guessed(self) -> bool:
        """Whether the file leaves the meaning of a stack's axis open."""
        axes = zip(self.letters, self.data.shape, self.meanings, strict=True)
        return any(letter == "Q" and n > 1 and not meaning for letter, n, meaning in axes)

    @property
    def files(self) -> tuple[Path, ...]:
        return (*filter(None, [self.path]), *self.other_files)

    @property
    def voxel(self) -> dict[str, float]:
        """The steps along Z, Y and X in micrometres, as far as the file states them."""
        steps = {letter: self.calibration(letter) for letter in "ZYX"}
        return {letter: convert(*step, UM) for letter, step in steps.items() if step[1]}

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The voxel size (z, y, x): in micrometres, or in no unit if the file names none."""
        if not set("ZYX") <= set(self.letters) or len(self.voxel) in (1, 2):
            return None
        return tuple(convert(*self.calibration(letter), UM) for letter in "ZYX")

    def length(self, letter: str) -> int:
        return int(self.data.shape[self.letters.index(letter)]) if letter in self.letters else 1

    def calibration(self, letter: str) -> tuple[float, str | None]:
        """Return the step along an axis and its unit; (1, None) if there is no such axis."""
        axis = self.letters.find(letter)
        return (1.0, None) if axis < 0 else (self.scale[axis], self.units[axis])

    def position(self, letter: str) -> tuple[float, str | None]:
        """Return where the image lies along an axis, stage and translation together."""
        axis, own = self.letters.find(letter), self.calibration(letter)[1]
        value, unit = self.stage.get(letter, (0.0, own))
        if axis < 0 or (unit and not own):  # pixels of unknown size add nothing to a length
            return value, unit
        return value + convert(self.translate[axis], own, unit), unit

    @property
    def offsets(self) -> tuple[float, ...]:
        """Like `position`, for each axis and in its own unit."""
        places = zip(map(self.position, self.letters), self.translate, self.units, strict=True)
        return tuple(
            convert(value, unit, own) if letter in self.stage and (own or not unit) else start
            for letter, ((value, unit), start, own) in zip(self.letters, places, strict=True)
        )

    @property
    def is_placed(self) -> bool:
        return any(self.position(letter)[0] for letter in "ZYX")

    def on_stage(self, stage: Mapping[str, Any]) -> ImageFile:
        """Part the position of an output into this stage's, and a translation for the rest."""
        moved = replace(self, stage={a: tuple(each) for a, each in stage.items()}, translate=())
        rest = np.subtract(self.offsets, moved.offsets)
        rest[abs(rest) < 1e-6 * np.array(self.scale)] = 0  # mere rounding
        return replace(moved, translate=tuple(rest))

    def with_voxel(self, sizes: Mapping[str, float]) -> ImageFile:
        """Return the image with these steps, in micrometres, along some of Z, Y and X."""
        axes = zip(self.letters, self.scale, self.translate, self.units, strict=True)
        scale, translate, units = zip(
            *(
                (sizes[a], start * sizes[a] / step, UM) if a in sizes else (step, start, unit)
                for a, step, start, unit in axes
            ),
            strict=True,
        )
        return replace(self, scale=scale, translate=translate, units=units)

    def planes(self) -> list[Array]:
        """Read every YX plane into memory: those of each colour too, but not alpha."""
        check_memory(math.prod(self.data.shape) * self.data.dtype.itemsize, f"Reading {self.path}")
        pixels = np.asarray(self.data[tuple(slice(3 if a == "S" else None) for a in self.letters)])
        stack = np.moveaxis(pixels, [self.letters.index(a) for a in "YX"], (-2, -1))
        return [stack[index] for index in np.ndindex(stack.shape[:-2])]

    def transposed(self, order: list[int]) -> ImageFile:
        """Return the image with its axes in another order, without reading it."""
        if order == sorted(order):
            return self
        data, *levels = (_sliceable(each).transpose(order) for each in (self.data, *self.levels))
        stored = self.stored_letters or self.letters
        return replace(self.take_axes(order, data), levels=tuple(levels), stored_letters=stored)

    def cropped(self, region: Region) -> ImageFile:
        """Return a region in its place, with what is said of its channels, without reading it."""
        if region == whole(self.data.shape):
            return self
        starts = zip(self.translate, self.scale, region, strict=True)
        chosen = region[self.letters.index("C")] if "C" in self.letters else slice(None)
        channels: dict[str, Any] = {name: getattr(self, name)[chosen] for name in PER_CHANNEL}
        return replace(
            self,
            data=_sliceable(self.data)[region],
            translate=tuple(start + step * span.start for start, step, span in starts),
            levels=(),
            display={},
            unrecorded=boxes_within(self.unrecorded, region),
            **channels,
        )

    def at(self, axis: int, index: int) -> ImageFile:
        """Return the image at one index of an axis, such as one channel, without that axis."""
        region = [*whole(self.data.shape)]
        region[axis] = slice(index, index + 1)
        chosen = (*[slice(None)] * axis, index)
        data, *levels = (_sliceable(each)[chosen] for each in (self.data, *self.levels))
        others = [other for other in range(len(region)) if other != axis]
        return replace(self.cropped(tuple(region)).take_axes(others, data), levels=tuple(levels))

    @classmethod
    def stacked(cls, images: Sequence[ImageFile], data: AnyArray, letter: str) -> ImageFile:
        """Describe ``data``, which holds images like the first along a new first axis."""
        first = images[0]
        changes: dict[str, Any] = {n: (v, *getattr(first, n)) for n, v in _PER_AXIS.items()}
        for name in PER_CHANNEL if letter == "C" else ():
            each = tuple(value for image in images for value in getattr(image, name))
            changes[name] = each if len(each) == len(images) else ()
        return replace(
            first,
            data=data,
            letters=letter + first.letters,
            levels=(),
            unrecorded=boxes_stacked([image.unrecorded for image in images]),
            other_files=tuple(dict.fromkeys(f for each in images for f in each.files))[1:],
            **changes,
        )

    def take_axes(self, order: list[int], data: AnyArray) -> ImageFile:
        """Describe ``data``, which has only the axes ``order`` of this image."""
        kept: dict[str, Any] = {
            name: tuple(getattr(self, name)[axis] for axis in order) for name in _PER_AXIS
        }
        letters = "".join(self.letters[axis] for axis in order)
        kept["unrecorded"] = self.unrecorded[:, order]
        return replace(self, data=data, letters=letters, levels=(), **kept)


def _sliceable(data: AnyArray) -> AnyArray:
    """Return an array that indexing does not read."""
    return data if isinstance(data, np.ndarray) else as_dask(data)


def colour_code(stored: Any) -> str:
    """Return "RRGGBB" for a colour's name, its hexadecimal digits or its bytes; else ""."""
    from PIL import ImageColor

    try:
        if isinstance(stored, str | int | None):
            text = str(stored).strip().removeprefix("0x")
            stored = ImageColor.getrgb(re.sub(r"^(?=[0-9A-Fa-f]+$)", "#", text))
        return bytes(map(int, stored[:3])).hex().upper()
    except ValueError:
        return ""


def storable(text: str) -> str:
    """Drop the characters that XML cannot hold, even escaped."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "", text)


def _usable_step(step: float) -> float:
    # Writers mark an unknown step with 0, and a stack taken top down with a negative one.
    return abs(float(step)) if math.isfinite(step) and step else 1.0


def plain_letters(names: str) -> str:
    """Turn a file's axis letters into ours: foreign and repeated ones become Q."""
    return "".join(
        name if name in "TCZYXS" and name not in names[:axis] else "Q"
        for axis, name in enumerate(names)
    )
