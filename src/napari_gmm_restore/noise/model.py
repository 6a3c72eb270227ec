"""The noise model: how variance grows with intensity, and how neighbours correlate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats


@dataclass(frozen=True)
class NoiseModel:
    """Noise of variance ``read_noise**2 + gain * max(intensity - offset, 0)``, in image units.

    The correlation between pixels ``dy`` rows and ``dx`` columns apart is the product of
    ``correlation_y[dy - 1]`` and ``correlation_x[dx - 1]``: 1 at lag 0, and 0 past the last entry.
    """

    read_noise: float = 0.0
    _: KW_ONLY
    gain: float = 0.0
    offset: float = 0.0
    correlation_y: tuple[float, ...] = ()
    correlation_x: tuple[float, ...] = ()
    mean_intensity: float | None = None
    channels: tuple[NoiseModel, ...] = ()

    @property
    def sigma(self) -> float:
        """The root of the mean variance."""
        level = self.offset if self.mean_intensity is None else self.mean_intensity
        return math.sqrt(self.variance(level))

    def variance(self, intensity: ArrayLike) -> Floats:
        """Return the noise variance at each true intensity."""
        above = np.maximum(np.asarray(intensity, dtype=float) - self.offset, 0)
        return self.read_noise**2 + self.gain * above

    def __str__(self) -> str:
        return f"noise of sigma {self.sigma:.3g}"


def is_noiseless(model: NoiseModel) -> bool:
    """Tell whether the variance is zero at every intensity."""
    return model.read_noise == 0 and model.gain == 0


def rescaled(model: NoiseModel, origin: float, unit: float) -> NoiseModel:
    """Return the model of ``(image - origin) / unit``, for one channel and a positive unit."""
    level = model.mean_intensity
    return replace(
        model,
        read_noise=model.read_noise / unit,
        gain=model.gain / unit,
        offset=(model.offset - origin) / unit,
        mean_intensity=None if level is None else (level - origin) / unit,
    )


def pooled(models: Sequence[NoiseModel]) -> NoiseModel:
    """Return one model that holds a model for each channel, with their root mean variance."""
    if len(models) == 1:
        return models[0]
    sigma = math.sqrt(sum(model.sigma**2 for model in models) / len(models))
    return NoiseModel(sigma, channels=tuple(models))


def patch_correlation(model: NoiseModel, height: int, width: int) -> Floats:
    """Return the positive definite noise correlation between the pixels of a flat patch."""

    def along(lags: tuple[float, ...], length: int) -> Floats:
        row = np.array([1.0, *lags, *[0.0] * length])
        steps = np.arange(length)
        values, vectors = np.linalg.eigh(row[abs(steps[:, None] - steps)])
        return (vectors * np.maximum(values, 0.01)) @ vectors.T

    return np.kron(along(model.correlation_y, height), along(model.correlation_x, width))
