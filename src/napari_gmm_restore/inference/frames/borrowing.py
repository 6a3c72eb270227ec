"""Filling a frame's holes from the aligned frames around it."""

from typing import NamedTuple

import numpy as np

from ...kernels.smoothing import blur
from ...support.arrays import Flags, Floats
from .motion import CELL
from .series import Series, local_means, per_pixel

_NEARNESS = 4  # a frame's share falls with this power of its distance in time
_RIM = 5.0
# Other frames are of no use where they err by this share of the variance of the surroundings.
_USELESS = 0.5
_SURROUNDINGS = 12.0
_LEAST_ERROR = 0.02  # on the scale of 0 to 255: no fill is certain


class Loan(NamedTuple):
    """The nearest frames' view of a block.

    ``values`` is their mean by ``shares``. ``variance`` is its squared error without the noise, and
    ``useful`` says where it beats a fill from the rim.
    """

    values: Floats
    shares: Floats
    variance: Floats
    useful: Flags


def borrow(series: Series, flows: Floats) -> Loan:
    """Predict the frame from the others, and judge that on the pixels that it does have."""
    own, rim = series.values[series.own], series.known[series.own]
    ratios = series.factors
    lags = series.lags[:, None, None, None, None]
    errors = np.array(
        [
            local_means((frame - own) ** 2, known & rim)
            for frame, known in zip(series.values, series.known, strict=True)
        ]
    )
    errors = np.maximum(errors, (ratios[series.own] + ratios) * series.noise).astype(float)
    nearness = series.known * (lags != 0) / np.maximum(abs(lags), 1) ** _NEARNESS / errors**2
    shares = (nearness / (nearness.sum(axis=0) + 1e-300)).astype(np.float32)
    seen = shares.any(axis=0)
    values = np.where(seen, (shares * series.values).sum(axis=0), own)
    level = series.variance(blur(values, 2.0))
    noise = level * (shares**2 * ratios).sum(axis=0)

    # Inside a hole, only the disagreement of the other frames tells of change.
    freedom = 1 - (shares**2).sum(axis=0)
    scatter = shares * ((series.values - values) ** 2 - (1 - shares) * ratios * level)
    inside = np.maximum(blur(scatter.sum(axis=0), 2.0), 0) / (blur(freedom, 2.0) + 1e-3)
    reach = abs((shares * lags).sum(axis=0))
    if not rim.any():
        slopes = series.slopes(values, noise)
        variance = (1 + reach) * (inside + _unsteadiness(series, flows, slopes))
        if len(series.lags) == 2:  # one frame alone says nothing of how much changes
            variance += _contrast(values, seen)
        return Loan(values, shares, variance + _LEAST_ERROR, seen)
    noise = noise + level * ratios[series.own]
    around = local_means((own - values) ** 2 - noise, rim & seen)
    unexplained = _contrast(own - values, rim & seen) - blur(noise, _RIM)
    bearable = _USELESS * _contrast(own, rim)
    useful = seen & (unexplained <= bearable)
    return Loan(values, shares, np.maximum(inside, around) + _LEAST_ERROR, useful)


def _contrast(values: Floats, known: Flags) -> Floats:
    """Return the variance of the known values around each place."""
    mean = local_means(values, known, _SURROUNDINGS)
    return local_means((values - mean) ** 2, known, _SURROUNDINGS)


def _unsteadiness(series: Series, flows: Floats, slopes: Floats) -> Floats:
    """Return the error that comes of not knowing where things were in a dropped frame."""
    others = np.flatnonzero(series.lags)
    if len(others) < 3:
        return slopes
    lags, places = series.lags[others, None, None, None, None], flows[others, 1:] * CELL
    share = (lags[1:-1] - lags[:-2]) / (lags[2:] - lags[:-2])
    strays = places[1:-1] - places[:-2] - share * (places[2:] - places[:-2])
    stray = np.square(strays).sum(axis=1, keepdims=True).mean(axis=0)
    stray = per_pixel(stray, CELL, slopes.shape[2:])
    # Past a pixel or so, the detail that may arrive is that of the surroundings.
    reach = float(np.sqrt(stray.mean() / 2))
    values = series.values[others[np.argmin(abs(series.lags[others]))]]
    ceiling = 2 * blur((values - blur(values, 1 + 2 * reach)) ** 2, 1 + reach)
    return np.asarray(np.minimum(stray * blur(slopes, reach), ceiling))
