"""One block through several frames, on the scale of the frame that is being restored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...kernels.binning import doubled, halved
from ...kernels.smoothing import blur
from ...measurement.noise.model import NoiseModel
from ...measurement.noise.spectrum import passed_variance
from ...measurement.observed import Measurement
from ...support.arrays import Flags, Floats, Shape
from ...support.conventions import NEARBY

_LEAST_VARIANCE = 1e-4  # Choice: it keeps ratios finite where there is no noise.
_IMPULSE_SIDE = 49  # Theory: it holds the widest blur to three sigmas.
# Choice: frames share their noise if they differ by less than this share of what others do.
_COPY_SHARE = 0.6


@dataclass(frozen=True, eq=False)
class Series:
    """Frames in order of time.

    Attributes
    ----------
    lags : (frames,)
        The distance in time from the frame at index ``own``.
    values, known, field : (frames, samples, Z, Y, X)
        As in a `Measurement`.
    ratios : (frames, samples)
        Each frame's noise power, over that of the own frame.
    independent : (frames,)
        Whether a frame's noise is its own, and not a copy of a nearer frame's.
    noise : (samples, Z, Y, X)
        The variance by the own frame's ``models``, at the brightness around each value.
    """

    lags: Floats
    own: int
    values: Floats
    known: Flags
    field: Floats | None
    ratios: Floats
    independent: Flags
    models: tuple[NoiseModel, ...]
    noise: Floats
    z_step: float

    @classmethod
    def of(cls, frames: Mapping[int, Measurement]) -> Series:
        """Stack measurements by their lag."""
        own = frames[0]
        level = blur(own.values, NEARBY)
        lags = sorted(frames)
        kept = [frames[lag] for lag in lags]
        sparse = level[:, :, ::8, ::8]
        powers = np.array([_powers(frame.noise, sparse) for frame in kept], np.float32)
        fields = [frame.noise_field for frame in kept]
        ones = np.ones_like(level)
        return cls(
            np.array(lags, np.float32),
            lags.index(0),
            np.array([frame.values for frame in kept]),
            np.array([frame.known for frame in kept]),
            np.array([ones if f is None else f for f in fields])
            if any(f is not None for f in fields)
            else None,
            powers / powers[lags.index(0)],
            np.isin(lags, _independent(frames)),
            own.noise,
            replace(own, noise_field=None).noise_variance(level) + np.float32(_LEAST_VARIANCE),
            own.z_step,
        )

    def slab(self, slices: slice) -> Series:
        """Return some slices of every frame."""
        at = np.s_[..., slices, :, :]
        field = None if self.field is None else self.field[at]
        return replace(
            self, values=self.values[at], known=self.known[at], field=field, noise=self.noise[at]
        )

    @property
    def factors(self) -> Floats:
        """Each value's noise variance over `variance`, for (frames, samples, Z, Y, X)."""
        return self.ratios[:, :, None, None, None] * (1 if self.field is None else self.field)

    def variance(self, level: Floats) -> Floats:
        """Return the own frame's noise variance at (..., samples, Z, Y, X) brightnesses."""
        laws = np.array([[m.read_noise**2, m.gain, m.offset] for m in self.models], np.float32)
        floor, gain, offset = laws.T[:, :, None, None, None]
        return np.asarray(
            floor + np.float32(_LEAST_VARIANCE) + gain * np.maximum(level - offset, 0)
        )

    def gradients(self, values: Floats, noise: Floats) -> Floats:
        """Return the squared slope along one direction, less that of the ``noise`` variance."""
        smooth = blur(values, 0.7)
        steps = [np.gradient(smooth, axis=axis) ** 2 for axis in (2, 3) if values.shape[axis] > 1]
        energy = blur(np.mean(steps or [0 * values], axis=0), 1.0)
        return np.asarray(np.maximum(energy - 0.45 * self.passed(0.7) * noise, 0))

    def power(self, width: float) -> float:
        """Return how much more of the noise survives a blur than of white noise."""
        return self.passed(width) / _passed(NoiseModel(), width)

    def passed(self, width: float, wider: float | None = None) -> float:
        """Return the share of the noise variance in a blur, less a ``wider`` one if given."""
        return float(np.mean([_passed(model, width, wider) for model in self.models]))


@lru_cache(maxsize=1024)
def _passed(model: NoiseModel, width: float, wider: float | None = None) -> float:
    impulse = np.pad([[1.0]], _IMPULSE_SIDE // 2)
    taps = blur(impulse, width) - (0 if wider is None else blur(impulse, wider))
    return passed_variance(model, taps)


def _powers(models: tuple[NoiseModel, ...], level: Floats) -> list[float]:
    """Return each sample's noise power at the frequencies where images have their detail."""
    return [
        (model.variance(values).mean() + _LEAST_VARIANCE) * _passed(model, 1.0)
        for model, values in zip(models, level, strict=True)
    ]


def enlarged(fields: Floats, space: Shape) -> Floats:
    """Return halved fields, whose last axes are Z, Y and X, smoothly on the grid ``space``."""
    return blur(doubled(fields, (*fields.shape[:-3], *space)), 0.7)


def per_pixel(fields: Floats, cell: int, plane: Shape) -> Floats:
    """Repeat the value of each cell of (..., Y, X) fields over its pixels."""
    return fields.repeat(cell, axis=-2).repeat(cell, axis=-1)[..., : plane[0], : plane[1]]


def local_means(values: Floats, known: Flags, width: float = 5.0) -> Floats:
    """Return local means of the known values, from as far around as it takes to find some."""
    sums, counts = np.where(known, values, 0).astype(np.float32), known.astype(np.float32)
    return _means(sums, counts, width)


def _means(sums: Floats, counts: Floats, width: float) -> Floats:
    if max(sums.shape[1:]) == 1:
        return np.asarray(sums / (counts + 1e-30))
    axes = (2, 3) if max(sums.shape[2:]) > 1 else (1,)
    wider = _means(halved(sums, axes), halved(counts, axes), max(width / 2, 1))
    wider = enlarged(wider, sums.shape[1:])
    if width > 2:
        return wider
    return np.asarray((blur(sums, width) + 0.05 * wider) / (blur(counts, width) + 0.05))


def _independent(frames: Mapping[int, Measurement]) -> list[int]:
    """Return the lags of frames with noise of their own, unlike copies and running averages."""
    rows = np.s_[:, :, :: max(frames[0].values.shape[2] // 32, 1)]
    parts = {lag: frame.rearranged(lambda block: block[rows]) for lag, frame in frames.items()}
    noise = {lag: part.noise_variance(part.values) for lag, part in parts.items()}

    def difference(a: int, b: int) -> float:
        both = parts[a].known & parts[b].known
        expected = (noise[a] + noise[b]).sum(where=both, dtype=float)
        found = np.square(parts[a].values - parts[b].values).sum(where=both, dtype=float)
        return float(found / expected) if expected > 0 else np.inf

    # Overstated noise makes all differences small, which says nothing against any frame.
    first = 0 if frames[0].known.any() else min(frames.keys() - {0})
    usual = np.clip(max(difference(first, lag) for lag in frames if lag), 0.1, 1)
    kept = [0]
    for lag in sorted(frames, key=abs)[1:]:
        if difference(lag, max(kept) if lag > 0 else min(kept)) >= _COPY_SHARE * usual:
            kept.append(lag)
    return kept
