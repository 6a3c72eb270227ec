"""A cheap summary of how a plane's noise departs from a model, and groups of planes that agree."""

import numpy as np
from scipy.fft import dctn

from ...arrays import Flags, Floats, Ints
from .correlation import patch_correlation
from .model import NoiseModel

MOST_GROUPS = 48
# Planes whose log variances differ by less than this, beyond chance, share a model.
_TOLERANCE, _CHANCE = 0.1, 3.0
_LEAST_BLOCKS = 4
_SIDE, _AREA = 8, 64
_COSINES = dctn(np.eye(_AREA).reshape(-1, _SIDE, _SIDE), axes=(1, 2), norm="ortho").reshape(
    -1, _AREA
)
_Y, _X = np.divmod(np.arange(_AREA), _SIDE)
# Fine in both directions, along Y, along X; and coarse. None lies on an axis, where stripes do.
_BANDS = np.array(
    [
        (_Y >= 4) & (_X >= 4),
        (_Y >= 5) & (_X > 0) & (_X < 4),
        (_X >= 5) & (_Y > 0) & (_Y < 4),
        (_Y > 0) & (_Y < 4) & (_X > 0) & (_X < 4),
    ]
)


def signature(plane: Floats, known: Flags, model: NoiseModel) -> Floats:
    """Return four log ratios to the model's noise above their four errors; NaN if there is none.

    The ratios are those of three bands of frequency, and that of bright to dark areas.
    """
    rows, columns = (n // _SIDE for n in plane.shape)
    cut = np.where(known, plane, np.nan)[: rows * _SIDE, : columns * _SIDE]
    pixels = cut.reshape(rows, _SIDE, columns, _SIDE).swapaxes(1, 2).reshape(-1, _AREA)
    means = pixels.mean(axis=1)
    # Blank blocks are padding or saturation, or sparse counts, of which the rest tells enough.
    kept = np.isfinite(means) & (pixels != pixels[:, :1]).any(axis=1)
    if kept.sum() < _LEAST_BLOCKS or not model.sigma:
        return np.full((2, 4), np.nan)
    means, pixels = means[kept], (pixels[kept] - means[kept, None]) / model.sigma
    shape = np.diag(_COSINES.T @ patch_correlation(model, _SIDE, _SIDE) @ _COSINES)
    powers = (np.clip(pixels, -1e6, 1e6) @ _COSINES) ** 2 @ _BANDS.T / (_BANDS @ shape)
    powers /= np.maximum(model.variance(means) / model.sigma**2, 0.05)[:, None]
    fine = powers[:, :3].mean(axis=1)
    typical = np.quantile(fine, 0.75) + 1e-12
    weights = 1 / (1 + (powers[:, 3] / (4 * typical)) ** 2)
    powers, fine = np.minimum(powers, 8 * typical), np.minimum(fine, 8 * typical)
    bright = np.argsort(np.argsort(means, kind="stable")) >= len(means) / 2
    bands = [_log_mean(band, weights) for band in powers.T[:3]]
    dark, lit = (_log_mean(fine[half], weights[half]) for half in (~bright, bright))
    return np.transpose([*bands, ((lit[0] - dark[0]) / 2, np.hypot(lit[1], dark[1]) / 2)])


def group_planes(signatures: Floats) -> Ints:
    """Number the groups among (planes, 2, features) signatures. NaN joins the largest."""
    valid = np.isfinite(signatures).all(axis=(1, 2))
    values, errors = signatures[valid, 0], signatures[valid, 1]
    groups, tolerance = np.zeros(len(signatures), int), _TOLERANCE
    if valid.any():
        while (found := _grouped(values, tolerance + _CHANCE * errors)) is None:
            tolerance *= 1.5
        groups[:] = np.bincount(found).argmax()
        groups[valid] = found
    return groups


def _grouped(values: Floats, reach: Floats) -> Ints | None:
    groups = np.full(len(values), -1)
    for number in range(MOST_GROUPS):
        (left,) = np.nonzero(groups < 0)
        leader = left[np.argsort(values[left, 0], kind="stable")[len(left) // 2]]
        near = left[(np.abs(values[left] - values[leader]) <= reach[left]).all(axis=1)]
        centre = np.median(values[near], axis=0)
        groups[left[(np.abs(values[left] - centre) <= reach[left]).all(axis=1)]] = number
        groups[leader] = number
        if groups.min() >= 0:
            return groups
    return None


def _log_mean(values: Floats, weights: Floats) -> tuple[float, float]:
    weights = weights / weights.sum()
    mean = weights @ values + 1e-12
    error = np.sqrt(weights**2 @ (values / mean - 1) ** 2)
    return float(np.log(mean)), max(float(error), 0.3 * float(np.linalg.norm(weights)))
