"""The two-dimensional spectrum of a noise model, in each form that the solvers need."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache, reduce

import numpy as np

from ...support.arrays import Floats, Shape
from ...support.conventions import FLOOR, NEARBY
from .model import NoiseModel

# Choice: only coarse noise can hide as texture, so what is unresolved counts as blurred by 1.5
# pixels.
_UNRESOLVED_LAGS = np.exp(-((np.arange(-8, 9) / (2 * 1.5)) ** 2))


def lag_table(model: NoiseModel) -> Floats:
    """Return the correlation at every (dy, dx), with (0, 0) in the middle."""
    return reduce(np.multiply, _factors(model)).copy()


def lags_with_unresolved(model: NoiseModel) -> Floats:
    """Like `lag_table`, for the noise together with what may be noise too."""
    if not model.unresolved:
        return lag_table(model)
    parts = lag_table(model), model.unresolved * np.outer(_UNRESOLVED_LAGS, _UNRESOLVED_LAGS)
    shape = np.maximum(*(part.shape for part in parts))
    own, hidden = (np.pad(part, (shape - part.shape)[:, None] // 2) for part in parts)
    return np.asarray((own + hidden) / (1 + model.unresolved))


def with_lags(model: NoiseModel, table: Floats) -> NoiseModel:
    """Return the model with the correlations of a symmetric table like `lag_table`'s."""
    rows, columns = (n // 2 for n in table.shape)
    half = np.clip(table[rows:] / table[rows, columns], -1, 1)
    beyond = np.delete(half - np.outer(half[:, columns], half[0]), columns, 1)[1:].round(6)
    return replace(
        model,
        correlation_y=tuple(half[1:, columns]),
        correlation_x=tuple(half[0, columns + 1 :]),
        correlation_xy=tuple(map(tuple, beyond)) if beyond.any() else (),
    )


@lru_cache(maxsize=64)
def patch_correlation(model: NoiseModel, height: int, width: int) -> Floats:
    """Return the positive definite noise correlation between the pixels of a flat patch."""
    factors, matrices = _factors(model), []
    shapes = [(height, width)] if len(factors) == 1 else [(height, 1), (1, width)]
    for table, shape in zip(factors, shapes, strict=True):
        padded = np.pad(table, max(shape))
        places = zip(np.indices(shape).reshape(2, -1), padded.shape, strict=True)
        values, vectors = np.linalg.eigh(padded[tuple(i[:, None] - i + n // 2 for i, n in places)])
        matrices.append((vectors * np.maximum(values, FLOOR)) @ vectors.T)
    return reduce(np.kron, matrices)


def power_spectrum(model: NoiseModel, shape: Shape, least: float = FLOOR) -> Floats:
    """Return the power at the frequencies of `numpy.fft.fft2`; white noise has 1 at each."""
    power = np.ones(shape)
    for table in _factors(model):
        down, across = (
            np.exp(2j * np.pi * np.outer(np.fft.fftfreq(n if m > 1 else 1), np.arange(m) - m // 2))
            for n, m in zip(shape, table.shape, strict=True)
        )
        power *= np.maximum((down @ table @ across.T).real, least)
    return power


def passed_variance(model: NoiseModel, taps: Floats) -> float:
    """Return the variance that unit noise has after a 2-D filter."""
    shape = tuple(np.add(taps.shape, lag_table(model).shape))
    response = abs(np.fft.fft2(taps.astype(float), shape)) ** 2
    passed = np.mean(response * power_spectrum(model, shape, -math.inf))
    return float(max(passed, FLOOR * response.mean()))


def coarse_power(model: NoiseModel, least: float = 0.0) -> float:
    """Return the power at coarse scales, and at least ``least`` along each independent axis."""
    factors = _factors(model)
    if len(factors) == 1:
        # Subtracting a background empties the very lowest frequencies, but not those beside them.
        lags = (np.arange(n) - n // 2 for n in factors[0].shape)
        down, across = (np.exp(-((lag / (2 * NEARBY)) ** 2)) for lag in lags)
        least = max(least, down @ factors[0] @ across)
    return math.prod(float(max(table.sum(), least)) for table in factors)


@lru_cache(maxsize=256)
def _factors(model: NoiseModel) -> tuple[Floats, ...]:
    """Return a column and a row whose product is the table of lags, or else the table itself."""
    down, across = (np.r_[a[::-1], 1.0, a] for a in (model.correlation_y, model.correlation_x))
    beyond, reach = np.zeros((len(down), len(across))), len(model.correlation_x)
    for dy, row in enumerate(model.correlation_xy[: len(model.correlation_y)], len(down) // 2 + 1):
        middle = len(row) // 2 + reach
        beyond[dy] = np.insert(np.pad(row, reach), middle, 0)[middle - reach : middle + reach + 1]
    if not beyond.any():
        return down[:, None], across[None]
    return (np.outer(down, across) + beyond + beyond[::-1, ::-1],)
