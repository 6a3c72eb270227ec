"""A restored image in the type that the user asks for. It is rounded, but never ruined."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..measurement.reader import Excerpt, Reader
from ..support.arrays import AnyArray, Array, Floats

DTYPES = ("same", "uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
_SUGGESTED = ("uint8", "uint16", "int16", "int32", "float32", "float64")
# Rounding may add an error of this share of the input's standard deviation.
_MOST_ROUNDING = 0.2
# This share of a result may be clipped by more than the noise's sigma.
_MOST_CLIPPED = 0.02
_LOW, _HIGH, _COUNT, _CLIPPED, _FAR_OUT, _LIGHT, _KEPT_LIGHT = _ENTRIES = range(7)


def check_type(dtype: np.dtype[Any], reader: Reader) -> None:
    """Refuse, from a sample and ahead of the work, a type that plainly cannot hold an image."""
    layout = reader.layout
    excerpts = [Excerpt.of(reader, channel) for channel in range(layout.length("C"))]
    samples = [each.known_values(s) for each in excerpts for s in range(layout.samples)]
    for values in samples:
        low, high = _limits(dtype)
        is_outside = not low - values.std() <= np.median(values) <= high + values.std()
        if is_outside or _is_too_coarse(dtype, values):
            types = map(np.dtype, _SUGGESTED)
            better = next(t for t in types if all(_holds(t, each) for each in samples))
            raise _refusal(dtype, values.min(), values.max(), better)


def _limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return float(limits.min), float(limits.max)


def _is_too_coarse(dtype: np.dtype[Any], values: Floats) -> bool:
    """Judge with and without the extremes: they may be all of the signal, or a few defects."""
    inside = np.clip(values, *_limits(dtype))
    errors = (round_and_clip(inside, dtype) - inside) ** 2
    low, high = np.quantile(inside, [0.001, 0.999])
    parts = (np.ones(inside.shape, bool), (low <= inside) & (inside <= high))
    return any(errors[p].mean() > _MOST_ROUNDING**2 * inside[p].var() > 0 for p in parts if p.any())


def _holds(dtype: np.dtype[Any], values: Floats) -> bool:
    low, high = _limits(dtype)
    return bool(low <= values.min() and values.max() <= high) and not _is_too_coarse(dtype, values)


def _refusal(dtype: np.dtype[Any], low: float, high: float, better: np.dtype[Any]) -> ValueError:
    return ValueError(
        f"{dtype} cannot hold its values, which run from {_span(low, high)} and are not rescaled. "
        f"Ask for {better} (--dtype {better})."
    )


def _span(low: float, high: float) -> str:
    """Give enough digits to tell the ends apart."""
    digits = 4 + int(np.log10(max(abs(low), abs(high)) / (high - low) + 1)) if high > low else 4
    ends = (np.format_float_positional(x, digits, fractional=False, trim="-") for x in (low, high))
    return " to ".join(ends)


@dataclass(frozen=True)
class Conversion:
    """The conversion of a result that may lose ``leeway`` at the type's limits without harm."""

    dtype: np.dtype[Any]
    leeway: float

    def apply(self, values: AnyArray) -> AnyArray:
        if isinstance(values, np.ndarray):
            return round_and_clip(values, self.dtype)
        meta = np.empty((0,) * values.ndim, self.dtype)
        return values.map_blocks(round_and_clip, self.dtype, meta=meta)

    def tallies(self, values: AnyArray) -> AnyArray:
        """Count what is lost of an array, or of each of its blocks, along a new last axis."""
        if isinstance(values, np.ndarray):
            return self._tally(values)
        chunks = (*[1] * values.ndim, len(_ENTRIES))
        meta = np.empty((0,) * len(chunks))
        return values.map_blocks(self._tally, chunks=chunks, new_axis=values.ndim, meta=meta)

    def _tally(self, values: Array) -> Floats:
        values = np.nan_to_num(values)  # what was never recorded may be NaN
        (low, high), kept = _limits(self.dtype), round_and_clip(values, self.dtype)
        with np.errstate(over="ignore"):  # float32 takes the limits of float64 as infinite
            clipped, far_out = (
                np.count_nonzero((values < low - margin) | (values > high + margin))
                for margin in (0.5, 0.5 + self.leeway)
            )
        light = (abs(each).sum(dtype=float) for each in (values, kept))
        entries = [values.min(), values.max(), values.size, clipped, far_out, *light]
        return np.array(entries, float).reshape(*[1] * values.ndim, -1)

    def judge(self, tallies: Floats) -> None:
        """Refuse a conversion that has lost much, and tell of one that has clipped a little."""
        blocks = tallies.reshape(-1, len(_ENTRIES))
        low, high, total = blocks[:, _LOW].min(), blocks[:, _HIGH].max(), blocks.sum(axis=0)
        is_clipped = total[_FAR_OUT] > _MOST_CLIPPED * total[_COUNT]
        if is_clipped or total[_KEPT_LIGHT] < total[_LIGHT] / 2:  # as counts below 1 round to 0
            types = map(np.dtype, _SUGGESTED if is_clipped else _SUGGESTED[-2:])
            better = next(t for t in types if _holds(t, np.array([low, high])))
            raise _refusal(self.dtype, low, high, better)
        if total[_CLIPPED]:
            warnings.warn(
                f"{total[_CLIPPED]:.0f} of its {total[_COUNT]:.0f} values were clipped to fit "
                f"{self.dtype}. The result ran from {_span(low, high)}.",
                stacklevel=2,
            )


def round_and_clip(values: Array, dtype: np.dtype[Any]) -> Array:
    """Convert to the nearest values that ``dtype`` holds, without rescaling."""
    if dtype.kind == "f":
        limit = min(float(np.finfo(dtype).max), float(np.finfo(values.dtype).max))
        return np.asarray(np.clip(values, -limit, limit), dtype=dtype)
    limits = np.iinfo(dtype)
    rounded = np.nan_to_num(np.rint(values), copy=False)
    # A float cannot hold the largest wide integers: it rounds them up, out of range.
    above = rounded >= float(limits.max)
    rounded[above] = 0
    whole: Array = np.maximum(rounded, float(limits.min), out=rounded).astype(dtype)
    whole[above] = limits.max
    return whole
