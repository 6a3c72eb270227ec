"""How much of a noise model's variance the data shows, region by region."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Flags, Floats
from ...kernels.cells import CELL, cell_means, cell_products, whole_cells
from ...kernels.smoothing import blur
from .correlation import passed_variance
from .model import NoiseModel

# All choices, which benchmarks/audit.py measures.
# A region is a Gaussian window of this sigma, in cells: 1,800 pixels fix a variance to 3 %.
REGION = 3.0
_FINE = 0.8  # the blur whose remainder is the fine detail
# A model is taken to be unsure of this share of its variance, in the dark and in its weakest band.
UNSURE = 0.1
# The quietest share of a slice's regions shows its noise, and it takes this many pixels to tell.
_QUIET, _LEAST_PIXELS = 0.15, 400
# Beyond these multiples of its variance, a model is wrong.
_TOO_STRONG, _TOO_WEAK = 0.55, 3.0


def regional(block: Array) -> Floats:
    """Return the mean around each cell of a (samples, Z, Y, X) block."""
    return blur(cell_means(whole_cells(block)), REGION)


def regional_power(block: Floats) -> Floats:
    cells = whole_cells(block)
    return blur(cell_products(cells, cells), REGION)


def varying(values: Floats, known: Flags, variance: Floats, models: Sequence[NoiseModel]) -> Flags:
    """Return the known values, less those in padding and saturated areas, which have no noise."""
    steps = np.diff(values, axis=-1, append=values[..., -1:]) != 0
    steps[..., 1:, :] |= values[..., 1:, :] != values[..., :-1, :]
    # Where under one photon a pixel is expected, neighbours tie by chance.
    counts = np.array([model.gain for model in models], np.float32)[:, None, None, None]
    return np.asarray(known & (steps | (variance < counts**2)))


class Shown(NamedTuple):
    """Variances by region. Detail only adds to ``noise``, so that is a limit on the true noise.

    ``grain`` is white noise beyond the model's. Regions count as far as they are ``judged``.
    """

    modelled: Floats
    noise: Floats
    grain: Floats
    judged: Flags

    @classmethod
    def by(
        cls, values: Floats, usable: Flags, variance: Floats, models: Sequence[NoiseModel]
    ) -> Shown:
        """Compare a block's finest detail with the ``variance`` that ``models`` give it."""
        shares = np.array(list(map(_shares, models)), np.float32).T[:, :, None, None, None]
        finest, coarser = (regional_power(_bends(values, step) * usable) for step in (1, 2))
        fine = regional_power((values - blur(values, _FINE)) * usable) / shares[0]
        modelled = regional(variance * usable) + np.float32(1e-12)
        noise = np.minimum(fine, (finest + UNSURE * modelled) / (shares[1] + UNSURE))
        # A law is least sure in the dark, where little is at stake.
        lit = modelled > modelled.mean(axis=(2, 3), keepdims=True) / 4
        judged = lit & (regional(usable) > 0.75)
        # A regular pattern shows at one of the two steps, and white noise at both.
        grain = np.minimum(finest - shares[1] * modelled, coarser - shares[2] * modelled)
        return cls(modelled, noise, grain, judged)

    def quietest(self, ratios: Floats) -> Floats:
        """Return a low quantile of the judged regions for each slice, or NaN if they are few."""
        found = np.full((*ratios.shape[:2], 1, 1), np.nan, np.float32)
        for at in np.ndindex(ratios.shape[:2]):
            if len(own := ratios[at][self.judged[at]]) * CELL**2 >= _LEAST_PIXELS:
                rank = int(_QUIET * len(own))
                found[at] = np.partition(own, rank)[rank]
        return found

    def overstated(self) -> Flags:
        """Flag the regions with too little noise, in slices that have many of them."""
        ratios = self.noise / self.modelled
        wrong = self.quietest(ratios) < _TOO_STRONG
        return np.asarray(wrong & (ratios < _TOO_STRONG**0.5) & self.judged)

    def understated(self) -> Floats:
        """Return the white noise that all of a slice holds beyond the model's, if it is much."""
        ratio = self.quietest(self.grain / self.modelled)
        return np.where(1 + ratio > _TOO_WEAK, ratio, 0)


def _bends(values: Floats, step: int) -> Floats:
    """Take second differences along Y and X, of pixels ``step`` apart. White noise stays as is."""
    wide = np.pad(values, [(0, 0), (0, 0), (step, step), (step, step)], "reflect")
    for _ in range(2):
        wide = wide[..., step:] - wide[..., :-step]
        wide = wide[..., step:, :] - wide[..., :-step, :]
    return wide / np.float32(6)


@lru_cache(maxsize=256)
def _shares(model: NoiseModel) -> list[float]:
    """Return the variance that unit noise has in the fine detail, and in the `_bends`."""
    point = np.pad(np.ones((1, 1, 1, 1), np.float32), [(0, 0)] * 2 + [(4, 4)] * 2)
    filters = point - blur(point, _FINE), _bends(point, 1), _bends(point, 2)
    return [passed_variance(model, taps[0, 0]) for taps in filters]
