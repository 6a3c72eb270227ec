"""What a report says of each file of a folder, and which files differ from the rest."""

from __future__ import annotations

import base64
import io
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..formats.image import ImageFile
from ..formats.mask_files import percent
from ..measurement.noise.defects import saturated_pixels
from ..support.arrays import Array, Floats
from ..support.axes import axis_names
from .rendering import composite, looks_for, plane_of
from .run import Run

# Choices that bound the time: the planes that are read, the side of what is read of each, and the
# side at which levels are compared.
_MOST_PLANES, _READ_SIDE, _COMPARED_SIDE = 9, 1024, 192
# Choices: two thumbnails of pure noise in colour then take 25 kB of the page.
_THUMBNAIL_SIDE, _JPEG_QUALITY = 132, 70
_FINE, _COARSE = 2, 12  # Choices, in pixels: the scales whose detail is compared for the focus.
_LEAST_FILES = 4  # Choice: fewer have no usual value.
# Choice: a file is odd beyond so many robust deviations of the folder, and beyond a least step.
_DEVIATIONS = 3.0


class ChannelLevels(NamedTuple):
    """``signal`` is from the ``dark`` to the bright parts of the restored plane.

    ``sharpness`` is its fine detail over its coarse detail.
    """

    noise: float
    signal: float
    dark: float
    mean: float
    sharpness: float


@dataclass(frozen=True)
class Inspection:
    """One file. The shares run from 0 to 1, or are NaN if they are not known.

    ``blank`` is that of the lines without noise, and ``unlit`` that of the last lines of a plane
    without specimen. The ``thumbnail`` is a JPEG of before and after, in base64.
    """

    name: str
    failure: str = ""
    output: str = ""
    shape: tuple[int, ...] = ()
    channels: tuple[ChannelLevels, ...] = ()
    clipped: float = math.nan
    replaced: float = math.nan
    filled: float = math.nan
    blank: float = math.nan
    unlit: float = math.nan
    cautions: tuple[str, ...] = ()
    thumbnail: str = ""

    @classmethod
    def of(cls, name: str, output: str, source: ImageFile, run: Run) -> Inspection:
        places, shape = _some_planes(source), tuple(source.data.shape)
        spans = tuple(slice(None, None, -(-source.length(a) // _READ_SIDE)) for a in "YX")
        planes = [plane_of(source.data, source.axes, at, spans) for at in places]
        liveliest = np.argmax([_spread(plane) for plane in planes]) if planes[1:] else 0
        after = plane_of(run.image.data, run.image.axes, places[liveliest], spans).astype(float)
        small, models = _resampled(after, _COMPARED_SIDE), run.noise.channels or (run.noise,)
        dark, bright = np.percentile(small, (1, 99.8), axis=(1, 2))
        sigmas = np.resize([model.sigma for model in models], len(after))
        columns = sigmas, bright - dark, dark, small.mean(axis=(1, 2)), _sharpness(after)
        is_lit = (small > (dark + (bright - dark) / 5)[:, None, None]).any(axis=(0, 2))
        filled = run.facts.get("filled") or {"share": 0.0}
        return cls(
            name,
            output=output,
            shape=shape,
            channels=tuple(ChannelLevels(*row) for row in np.transpose(columns).tolist()),
            clipped=np.mean([[saturated_pixels(c).mean() for c in p] for p in planes], 0).max(),
            replaced=run.summary.replaced / math.prod(shape) * source.length("S"),
            filled=math.nan if filled["share"] is None else filled["share"],
            blank=float(np.mean([_blank_lines(plane) for plane in planes])),
            unlit=float(is_lit[::-1].argmax() / len(is_lit)),
            cautions=(*source.cautions, *run.summary.cautions),
            thumbnail=_thumbnail(run.image, planes[liveliest], after),
        )


def _some_planes(image: ImageFile) -> list[dict[str, int]]:
    """Spread them from the first plane to the last."""
    lengths = zip(axis_names(image.axes), image.data.shape, strict=True)
    stacked = {name: length for name, length in lengths if name[0] in "tz" and length > 1}
    count = max(round(_MOST_PLANES ** (1 / max(len(stacked), 1))), 2)
    indices = (
        np.unique(np.linspace(0, n - 1, count).round()).astype(int) for n in stacked.values()
    )
    return [dict(zip(stacked, map(int, at), strict=True)) for at in product(*indices)]


def _spread(planes: Array) -> float:
    return float(
        np.nan_to_num(_resampled(planes, _COMPARED_SIDE), posinf=0, neginf=0).std(dtype=float)
    )


def _resampled(planes: Array, side: int) -> Array:
    """Pick pixels evenly. Averaging would hide the noise that a thumbnail is to show."""
    factor = min(side / max(planes.shape[1:]), 1)
    rows, columns = (
        np.linspace(0, n - 1, math.ceil(n * factor)).astype(int) for n in planes.shape[1:]
    )
    return planes[:, rows[:, None], columns]


def _sharpness(planes: Floats) -> Floats:
    def detail(lag: int) -> Floats:
        lines = planes[:, ::4], planes[:, :, ::4].swapaxes(1, 2)
        bends = (2 * a[..., lag:-lag] - a[..., : -2 * lag] - a[..., 2 * lag :] for a in lines)
        return np.asarray(np.sqrt(sum(np.square(bend).sum(axis=(1, 2)) for bend in bends)))

    fine, coarse = detail(_FINE), detail(_COARSE)
    return np.asarray(fine / np.where(coarse > 0, coarse, np.nan))


def _blank_lines(planes: Array) -> float:
    """A scan that has stopped leaves lines of one value, or repeats its last."""
    is_even = (planes == planes[:, :, :1]).all(axis=(0, 2))
    is_even[1:] |= (planes[:, 1:] == planes[:, :-1]).all(axis=(0, 2))
    return float(is_even.mean())


def _thumbnail(image: ImageFile, before: Array, after: Floats) -> str:
    from PIL import Image

    before, after = (_resampled(each, _THUMBNAIL_SIDE) for each in (before, after))
    both, file = (
        composite(np.dstack([before, after]), looks_for(image, after, before)),
        io.BytesIO(),
    )
    Image.fromarray(both).save(file, "JPEG", quality=_JPEG_QUALITY, optimize=True)
    return base64.b64encode(file.getvalue()).decode()


class Oddity(NamedTuple):
    """``excess`` is how far a file lies from the usual, where 1 is just odd."""

    excess: float
    reason: str


def ranked(files: Sequence[Inspection]) -> list[tuple[Inspection, list[str]]]:
    """Put the files that failed or differ first, the oddest on top, each with its reasons."""
    found: list[list[Oddity]] = [[] for _ in files]
    alike = defaultdict(list)
    for number, file in enumerate(files):
        if file.failure:
            found[number].append(Oddity(math.inf, f"Failed: {file.failure}"))
        else:
            alike[len(file.channels)].append(number)
    done = [number for numbers in alike.values() for number in numbers]
    for compare, groups in (
        (_in_shares, [done]),
        (_in_shape, [done]),
        (_in_levels, alike.values()),
    ):
        for numbers in (each for each in groups if len(each) >= _LEAST_FILES):
            for index, oddity in compare([files[number] for number in numbers]):
                found[numbers[index]].append(oddity)
    order = sorted(range(len(files)), key=lambda n: -max(found[n], default=(0,))[0])
    return [(files[n], [oddity.reason for oddity in found[n]]) for n in order]


def _beyond(values: Floats, least: float) -> tuple[Floats, float]:
    """Return how far each value lies over the usual one, or 0 if it is NaN, and that one."""
    if not (finite := values[np.isfinite(values)]).size:
        return np.zeros(len(values)), math.nan
    # Theory: the deviation of normal values. A wide spread on the other side is no excuse.
    usual, quartile = np.percentile(finite, (50, 75))
    deviation = 1.4826 * min(quartile - usual, np.median(abs(finite - usual)))
    return np.nan_to_num((values - usual) / max(_DEVIATIONS * deviation, least)), float(usual)


# For each share, the least step that is odd, and the words.
_SHARES = {
    "clipped": (0.01, "Saturated: {} of the pixels are clipped"),
    "blank": (0.03, "Aborted: {} of the lines are blank"),
    "unlit": (0.3, "Aborted or half empty: the last {} of the lines show nothing"),
    "filled": (0.02, "Incomplete: {} of the pixels were filled"),
    "replaced": (0.002, "Outliers: {} of the pixels were replaced"),
}


def _in_shares(files: Sequence[Inspection]) -> Iterator[tuple[int, Oddity]]:
    blank: set[int] = set()
    for name, (least, words) in _SHARES.items():
        shares = np.array([getattr(file, name) for file in files])
        excess, usual = _beyond(shares, least)
        odd = set(np.flatnonzero(excess > 1).tolist()) - (blank if name == "unlit" else set())
        blank = odd if name == "blank" else blank
        for index in odd:
            own, others = percent(shares[index]), percent(usual) if usual else "none"
            reason = f"{words.format(own)}, where {others} is usual"
            yield index, Oddity(excess[index], reason)


def _in_shape(files: Sequence[Inspection]) -> Iterator[tuple[int, Oddity]]:
    [(usual, count)] = Counter(file.shape for file in files).most_common(1)
    for index, file in enumerate(files):
        if file.shape != usual and count >= 0.75 * len(files):
            is_short = len(usual) == len(file.shape) and np.all(np.less_equal(file.shape, usual))
            own, others = (" x ".join(map(str, shape)) for shape in (file.shape, usual))
            words = "Aborted or cropped" if is_short else "Another size"
            yield index, Oddity(2.0, f"{words}: {own}, where {others} is usual")


def _in_levels(files: Sequence[Inspection]) -> Iterator[tuple[int, Oddity]]:
    """Give each channel the first reason that holds, since the later ones follow from it."""
    levels = np.array([file.channels for file in files])
    # Blank and clipped areas change every level.
    is_whole = np.ones(len(files), bool)
    for name in ("blank", "clipped"):
        is_whole &= _beyond(np.array([getattr(f, name) for f in files]), _SHARES[name][0])[0] <= 1
    for channel, (noise, signal, dark, mean, sharpness) in enumerate(levels.transpose(1, 2, 0)):
        light = mean - dark[is_whole].min()  # over the camera's offset, as far as that shows
        is_dim = light < 0.7 * np.median(light)
        # What is compared, the least factor that is odd, and the files for which that counts.
        tests = (
            ("Dark: its signal", signal, 1 / 1.8, is_dim),
            ("Dark: its mean light", light, 1 / 2.5, is_dim),
            ("Out of focus: its sharpness", sharpness, 1 / 1.4, is_whole),
            ("Low contrast: its signal", signal, 1 / 1.8, is_whole),
            ("Bright: its signal", signal, 2, is_whole),
            ("Noisy: its noise", noise, 1.8, is_whole),
            ("Smooth: its noise", noise, 1 / 2.5, is_whole),
        )
        where, told = f" in channel {channel}" if levels.shape[1] > 1 else "", ~is_whole
        for words, values, factor, applies in tests:
            with np.errstate(divide="ignore", invalid="ignore"):
                sign = 1 if factor > 1 else -1
                excess, usual = _beyond(sign * np.log(values.clip(0)), sign * math.log(factor))
            for index in np.flatnonzero(odd := applies & ~told & (excess > 1)).tolist():
                times = values[index] / math.exp(sign * usual)
                reason = f"{words}{where} is {times:.2g} times the usual"
                yield index, Oddity(excess[index], reason)
            told = told | odd
