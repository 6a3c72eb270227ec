"""The noise model: variance by intensity and by position, and how neighbours correlate."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import Annotated, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, InstanceOf

from ...support.arrays import Floats
from ...support.conventions import FLOOR
from ...support.parameters import check_fields, within

# Choices: limits far beyond any instrument, which keep a bad file from exhausting the memory.
MAX_LAGS, MAX_CHANNELS, MAX_PLANES = 32, 4096, 10_000_000
# Choices, likewise. The square of the last is still finite.
MAX_KNOTS, MAX_FACTOR, MAX_MAGNITUDE = 64, 1e6, 1e150
_MOST_OVER_DARK = 10  # Choice: in most images, the mean variance stays under this multiple.
# What the estimator can find besides a law and a correlation, and how a summary says it.
TRAITS = {
    "row stripes": "each row has an offset",
    "column stripes": "each column has an offset",
    "ripple": "a wave: if that is ripple and no specimen, try the stripes option",
    "offsets removed": "the offsets of rows or columns were removed",
    "noisy pixels": "some camera pixels are noisier",
    "colour table": "one channel through a colour table",
    "stain": "a stain of its own",
    "enlarged": "measured before the image was enlarged",
    "turned": "evened out after the image was turned",
    "texture": "a cautious estimate, under fine texture",
}
OFFSET_TRAITS = ("row stripes", "column stripes")
STRIPE_TRAITS = (*OFFSET_TRAITS, "ripple")

_Item = TypeVar("_Item")
_Knots = Annotated[tuple[_Item, ...], Field(max_length=MAX_KNOTS)]
_Amount = Annotated[float, within(0, MAX_MAGNITUDE)]
_Intensity = Annotated[float, within(-MAX_MAGNITUDE, MAX_MAGNITUDE)]
_Lags = Annotated[tuple[Annotated[float, within(-1, 1)], ...], Field(max_length=MAX_LAGS)]
_Side = Annotated[int, within(1)]


@dataclass(frozen=True)
class NoiseModel:
    """Noise of variance ``read_noise**2 + gain * max(intensity - offset, 0)``, in image units.

    Parameters
    ----------
    read_noise
        Standard deviation at and below the offset. Given alone, it is white Gaussian noise.
    gain
        Variance added by each unit of intensity: grey levels per detected electron.
    offset
        The intensity that the detector reports in the dark.
    correlation_y, correlation_x
        Correlation between pixels 1, 2, ... rows or columns apart, 0 past the last entry.
        Pixels apart in both directions correlate by the product of the two.
    correlation_xy
        What they correlate by beyond that product, as far as both reach: a row for each of
        dy = 1, 2, ..., with entries for dx = -C, ..., -1, 1, ..., C.
    field, field_shape
        Rows of factors on the variance, at knots spread evenly from the first pixel of a plane to
        its last, and interpolated in the logarithm. `variance` and `sigma` leave them out. With a
        ``field_shape`` (height, width), the field is dropped for planes of any other shape.
    unresolved
        What may be noise too but stays in the image, as a multiple of the variance.
    mean_intensity
        The mean of the image that the model describes. Only `sigma` reads it.
    uncertainty
        The relative error of the variance. The estimator sets it, so that the calibration of the
        result's variance does not mistake an error in the model for lost detail.
    channels
        One model for each channel. The outer model then summarises them: its ``read_noise``
        becomes their root mean variance, and it takes no gain or correlation of its own.
    planes
        One model for each 2-D plane of a channel, where planes differ: frame by frame, and slice
        by slice within a frame. The outer model summarises them, as it does channels.
    curve
        Pairs of (intensity, variance), by rising intensity, for a law that falls or bends. The
        variance is interpolated between them and level beyond them. It replaces ``read_noise``,
        ``gain`` and ``offset``.
    traits
        What else the estimator found. ``"colour table"``, ``"enlarged"`` and ``"noisy pixels"``
        make `restore` look for these again, and the law then describes the data without them.
        The others only inform: ``"row stripes"``, ``"column stripes"``, ``"ripple"``,
        ``"offsets removed"``, ``"stain"``, ``"turned"`` and ``"texture"``.

    Examples
    --------
    A camera with 0.5 electrons per grey level, 1.5 electrons of read noise and a baseline of 100:

    >>> camera = NoiseModel(1.5 / 0.5, gain=1 / 0.5, offset=100)
    >>> float(camera.variance(108))
    25.0
    """

    read_noise: _Amount = 0.0
    _: KW_ONLY
    gain: _Amount = 0.0
    offset: _Intensity = 0.0
    correlation_y: _Lags = ()
    correlation_x: _Lags = ()
    mean_intensity: _Intensity | None = None
    uncertainty: _Amount = 0.0
    channels: Annotated[tuple[InstanceOf[NoiseModel], ...], Field(max_length=MAX_CHANNELS)] = ()
    planes: Annotated[tuple[InstanceOf[NoiseModel], ...], Field(max_length=MAX_PLANES)] = ()
    curve: _Knots[tuple[_Intensity, Annotated[float, within(0, MAX_MAGNITUDE**2)]]] = ()
    traits: tuple[Literal[*TRAITS], ...] = ()  # type: ignore[valid-type]
    correlation_xy: _Knots[_Knots[Annotated[float, within(-2, 2)]]] = ()
    field: _Knots[_Knots[Annotated[float, within(1 / MAX_FACTOR, MAX_FACTOR)]]] = ()
    field_shape: tuple[_Side, _Side] | None = None
    unresolved: Annotated[float, within(0, MAX_FACTOR)] = 0.0

    def __post_init__(self) -> None:
        check_fields(self)
        for name in ("correlation_xy", "field"):
            if not all(0 < len(row) == len(getattr(self, name)[0]) for row in getattr(self, name)):
                raise ValueError(f"The rows of {name} must be equally long, and not empty.")
        if any(len(row) % 2 for row in self.correlation_xy):
            raise ValueError("Each row of correlation_xy takes an even number of entries.")
        if len(self.curve) == 1 or any(a[0] >= b[0] for a, b in pairwise(self.curve)):
            raise ValueError(f"curve takes two or more intensities that rise, not {self.curve}.")
        for name in ("channels", "planes"):
            if any(part.channels or getattr(part, name) for part in getattr(self, name)):
                raise ValueError(f"{name} cannot be nested: give one plain model for each.")
        if self.channels and self.planes:
            raise ValueError("A noise model takes channels or planes: give planes to each channel.")
        if parts := self.channels or self.planes:
            lags = self.correlation_y or self.correlation_x or self.correlation_xy
            if self.gain or self.curve or lags or self.field or self.unresolved:
                kind = "channel" if self.channels else "plane"
                raise ValueError(
                    f"A noise model with {kind}s has no gain or correlation of its own, and no "
                    f"curve, field or unresolved part: give them to the model of each {kind}."
                )
            total = sum(part.sigma**2 * count for part, count in Counter(parts).items())
            object.__setattr__(self, "read_noise", math.sqrt(total / len(parts)))
        elif self.curve:
            if self.gain:
                raise ValueError("A noise model takes a gain or a curve, not both.")
            at = [i for i, _ in self.curve] if self.mean_intensity is None else self.mean_intensity
            object.__setattr__(self, "read_noise", math.sqrt(np.mean(self.variance(at))))

    @property
    def sigma(self) -> float:
        """The root of the mean variance; the read noise if the mean intensity is not known."""
        if self.mean_intensity is None or self.gain == 0:
            return self.read_noise
        return math.sqrt(self.variance(self.mean_intensity))

    def variance(self, intensity: ArrayLike) -> Floats:
        """Return the noise variance at each true intensity, averaged over channels and planes.

        Parameters
        ----------
        intensity : array_like
            Noise-free intensities, in the image's units.

        Returns
        -------
        ndarray
            The variances, in the shape of ``intensity``.
        """
        levels = np.asarray(intensity, dtype=float)
        variance: Floats
        if parts := self.channels or self.planes:
            each = (part.variance(levels) * count for part, count in Counter(parts).items())
            variance = sum(each, np.zeros(())) / len(parts)
        elif self.curve:
            variance = np.interp(levels, *np.transpose(self.curve))
        else:
            variance = np.maximum(levels - self.offset, 0)
            variance *= self.gain
            variance += self.read_noise**2
        return variance

    def __str__(self) -> str:
        if self.channels:
            return "; ".join(f"channel {i}: {model}" for i, model in enumerate(self.channels))
        return "; ".join([_in_words(self), *(TRAITS[trait] for trait in self.traits)])


def _in_words(model: NoiseModel) -> str:
    if is_noiseless(model):
        return "no noise"
    if model.planes:
        sigmas = [plane.sigma for plane in set(model.planes)]
        span = f"{_short(min(sigmas))} to {_short(max(sigmas))}"
        return f"noise that differs between {len(model.planes)} planes, of sigma {span}"
    directions = (("x", model.correlation_x), ("y", model.correlation_y))
    links = [f"{lags[0]:.2f} along {axis}" for axis, lags in directions if any(lags)]
    if model.correlation_y and model.correlation_x and any(map(any, model.correlation_xy[:1])):
        row, product = model.correlation_xy[0], model.correlation_y[0] * model.correlation_x[0]
        nearest = (product + row[len(row) // 2 - side] for side in (0, 1))
        links.append(f"{max(nearest, key=abs):.2f} diagonally")
    if model.curve:
        falls = all(a[1] >= b[1] for a, b in pairwise(model.curve))
        words = f"noise of sigma {_short(model.sigma)} whose variance "
        words += "falls with intensity" if falls else "is curved against intensity"
    elif model.gain:
        words = "Poisson-Gaussian noise"
        if model.mean_intensity is not None:
            words += f" of sigma {_short(model.sigma)}"
        words += f" (gain {_short(model.gain)}, offset {_short(model.offset)}, "
        words += f"read noise {_short(model.read_noise)})"
    else:
        words = f"{'' if links else 'white '}Gaussian noise of sigma {_short(model.sigma)}"
    if links:
        words += f", neighbours correlated by {' and '.join(links)}"
    if model.field:
        low, high = (_short(math.sqrt(end(map(end, model.field)))) for end in (min, max))
        words += f", {low} to {high} times as strong across the image"
    if model.unresolved:
        words += f", and {model.unresolved:.0%} more variance in doubt"
    return words


def _short(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def is_noiseless(model: NoiseModel) -> bool:
    """Tell whether the variance is zero at every intensity, in every channel and plane."""
    if parts := model.channels or model.planes:
        return all(map(is_noiseless, parts))
    return not (model.read_noise or model.gain or any(variance for _, variance in model.curve))


def rescaled(model: NoiseModel, origin: float, unit: float) -> NoiseModel:
    """Return the model of ``(image - origin) / unit``."""
    level = model.mean_intensity
    if unit < 0 and model.gain:  # a falling law is a curve
        lit = 0 if level is None else abs(level - model.offset)
        ends = model.offset, model.offset + 1e3 * max(lit, model.gain, model.read_noise)
        model = replace(model, gain=0.0, curve=tuple((i, float(model.variance(i))) for i in ends))
    return replace(
        model,
        read_noise=model.read_noise / abs(unit),
        gain=model.gain and model.gain / unit,
        offset=(model.offset - origin) / unit,
        mean_intensity=None if level is None else (level - origin) / unit,
        curve=tuple(sorted(((i - origin) / unit, v / unit**2) for i, v in model.curve)),
        channels=tuple(rescaled(channel, origin, unit) for channel in model.channels),
        planes=tuple(rescaled(plane, origin, unit) for plane in model.planes),
    )


def amplified(model: NoiseModel, factor: float) -> NoiseModel:
    """Return a plain model with its variance multiplied by ``factor``."""
    return replace(
        model,
        read_noise=model.read_noise * math.sqrt(factor),
        gain=model.gain * factor,
        curve=tuple((intensity, variance * factor) for intensity, variance in model.curve),
    )


def least_variance(model: NoiseModel) -> float:
    """Return a floor under the variance, for a model whose image is darkest at 0.

    Beside something very bright, a share of the mean variance would drown that of the dark.
    """
    return FLOOR * min(model.sigma**2, _MOST_OVER_DARK * float(model.variance(0) + model.gain**2))


def with_traits(model: NoiseModel, *traits: str) -> NoiseModel:
    """Add traits to a model, or to each of its channels."""
    if not traits:
        return model
    if model.channels:
        return replace(model, channels=tuple(with_traits(c, *traits) for c in model.channels))
    return replace(model, traits=tuple(t for t in TRAITS if t in (*model.traits, *traits)))


def pooled(models: Sequence[NoiseModel]) -> NoiseModel:
    """Return one model that holds a model for each channel, with their root mean variance."""
    return models[0] if len(models) == 1 else NoiseModel(channels=tuple(models))


def each_part(model: NoiseModel, change: Callable[[NoiseModel], NoiseModel]) -> NoiseModel:
    """Change the plain model of every channel and plane."""
    if not (parts := model.channels or model.planes):
        return change(model)
    changed = {part: each_part(part, change) for part in dict.fromkeys(parts)}
    new = tuple(changed[part] for part in parts)
    return replace(model, channels=new) if model.channels else replace(model, planes=new)


def hats(places: Floats, count: int) -> Floats:
    """Return the weights that interpolate between ``count`` knots, at places counted in knots."""
    apart: Floats = np.abs(places.clip(0, count - 1)[..., None] - np.arange(count))
    return (1 - apart).clip(0)


def field_at(model: NoiseModel, shape: Sequence[int], ys: ArrayLike, xs: ArrayLike) -> Floats:
    """Return the factor on the variance where rows ``ys`` meet columns ``xs`` in such a plane."""
    logs = np.log(model.field or [[1.0]])
    down, across = (
        hats(np.interp(at, (0, n - 1), (0, k - 1)), k)
        for at, n, k in zip((np.asarray(ys), np.asarray(xs)), shape, logs.shape, strict=True)
    )
    return np.asarray(np.exp(down @ logs @ across.T))


class NoiseWarning(UserWarning):
    """The noise model, or a result, does not describe the image well."""
