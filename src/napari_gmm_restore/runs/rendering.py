"""One plane of an image in its channels' colours, for figures and thumbnails."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from ..formats.image import ImageFile
from ..support.arrays import AnyArray, Array, Floats, Region, computable
from ..support.axes import Layout, axis_names

# By napari's names, in the order in which channels without a colour get them.
COLOURS = {"00FF00": "green", "FF00FF": "magenta", "00FFFF": "cyan", "FFFF00": "yellow"}
COLOURS |= {"FF0000": "red", "0000FF": "blue", "FFFFFF": "gray"}
_RGB = ("FF0000", "00FF00", "0000FF")
_NEARLY_ALL, _MOST = (0.1, 99.9), (15, 85)  # percentiles
_WHOLE = (slice(None), slice(None))


class Look(NamedTuple):
    """How one channel is shown. ``colours`` has a row of RGB for each step between the limits."""

    limits: tuple[float, float]
    colours: Floats
    gamma: float = 1.0


def plane_of(data: AnyArray, axes: str, at: Mapping[str, int], spans: Region = _WHOLE) -> Array:
    """Read (channels, Y, X) at the named indices along T and Z. RGB counts as three channels."""
    own = {"Y": spans[0], "X": spans[1], "C": slice(None)}
    own["S"] = slice(Layout(tuple(data.shape), axes).samples)
    index = tuple(
        own[letter] if letter in own else at.get(name, 0) if length > 1 else 0
        for letter, name, length in zip(axes, axis_names(axes), data.shape, strict=True)
    )
    left = [letter for letter in axes if letter in own]
    plane = np.asarray(computable(data)[index])
    plane = plane.transpose([left.index(letter) for letter in "CSYX" if letter in left])
    return plane.reshape(-1, *plane.shape[-2:])


def channel_colours(codes: Sequence[str], count: int) -> list[str]:
    """Return a file's own colours, unless they would look alike."""
    if len(codes) != count or not all(codes) or len(set(codes)) < 2:
        return list(islice(cycle(COLOURS), count))
    return list(codes)


def looks_for(image: ImageFile, planes: Floats, before: Array) -> list[Look]:
    """Give each channel its colour, and limits that span nearly all of its restored plane.

    Where that has less contrast than the noise, they span most of the plane ``before``.
    """
    is_rgb = image.length("S") >= len(_RGB) == len(planes)
    if len(planes) == 1:
        codes = list(image.colours[:1]) or ["FFFFFF"]
    else:
        codes = list(_RGB) if is_rgb else channel_colours(image.colours, len(planes))
    steps = np.linspace(0, 1, 256)[:: -1 if image.white_is_zero else 1, None]
    limits = []
    for own, noisy in [(planes, before)] if is_rgb else zip(planes, before, strict=True):
        (low, high), (lower, upper) = limits_of(own), limits_of(noisy, _MOST)
        limits.append((min(low, lower), max(high, upper)))
    # One pair of limits keeps the balance of RGB.
    pairs = zip(codes, cycle(limits))
    return [Look(own, steps * list(bytes.fromhex(code)) / 255) for code, own in pairs]


def limits_of(values: Array, percentiles: Sequence[float] = _NEARLY_ALL) -> tuple[float, float]:
    if not (finite := values[np.isfinite(values)]).size:
        return 0.0, 1.0
    low, high = np.percentile(finite.astype(float), percentiles)
    return float(low), float(high if high > low or percentiles == _MOST else finite.max())


def composite(planes: Array, looks: Sequence[Look]) -> Array:
    """Add up the channels as (Y, X, 3) bytes."""
    total = np.zeros((*planes.shape[1:], 3), np.float32)
    for plane, ((low, high), colours, gamma) in zip(planes, looks, strict=True):
        share = np.nan_to_num((plane.astype(float) - low) / (high - low or 1)).clip(0, 1) ** gamma
        total += colours[np.rint(share * (len(colours) - 1)).astype(int)]
    return np.asarray(np.rint(255 * total.clip(0, 1)), np.uint8)
