"""Whether a plane looks like the noise: by the peaks of its spectrum, and by its regions' variance.

Noise spreads its power over a window's frequencies by an exponential law, whatever its level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ...kernels.cells import CELL, cell_means, cell_products, whole_cells
from ...kernels.smoothing import blur, ramp
from ...support.arrays import Array, Flags, Floats
from ...support.conventions import IN_CACHE
from ...support.work import SERIAL, Work
from .model import NoiseModel
from .spectrum import passed_variance

SIDE = 32  # Choice: a window that parts the waves of fine patterns.
_STEP = SIDE // 2
_TAPER = np.sin(np.pi * (np.arange(SIDE, dtype=np.float32) + 0.5) / SIDE)
_WINDOW = np.outer(_TAPER, _TAPER)  # the squares of overlapping windows add up to 1
# Theory: noise exceeds its mean power 16-fold in one window of 16,000. From 24 on, a peak counts
# whole.
_PEAK = (16, 24)
# Choices: the mean over this many windows counts this many times, but a few cannot carry it.
_MANY_WINDOWS, _POOLED, _MOST_OF_ONE = 16, 5.5, 6
# Choices. Over all windows, a pattern has this many times the power both of its ring of frequencies
# and of these shares of the way from the origin. No filter leaves noise like that.
_HUMP, _ON_THE_WAY = 2.5, (0.5, 0.65)
_CYCLES = np.rint(np.fft.fftfreq(SIDE) * SIDE)
_RINGS = np.hypot(_CYCLES[:, None], _CYCLES).round().astype(int).clip(max=_STEP + 2)
_FINE = _RINGS > 0.2 * SIDE  # Choice: a specimen's own lattice is coarser.
_EXPECTED = 2.5  # Choice: where a pattern is known to be, its peaks count this many times.
_PROBED_WINDOWS = 256  # Choice: they fix a mean power to 6 %.
REGION = 3.0  # Choice: the sigma of a region, in cells. Its 1,800 pixels fix a variance to 3 %.
_FINE_BLUR = 0.8  # Choice: its remainder holds little of a well sampled specimen.
# Choice: a model is taken to be unsure of this share of its variance, in the dark and in its
# weakest band.
UNSURE = 0.1
# Choices: the quietest share of a slice's regions shows its noise, and it takes this many pixels to
# tell.
_QUIET, _LEAST_PIXELS = 0.15, 400
# Choices: multiples of its variance beyond which a model is wrong. benchmarks/audit.py counts the
# false alarms.
_TOO_STRONG, _TOO_WEAK = 0.55, 3.0


@dataclass(frozen=True, eq=False)
class Peaks:
    """``spectra`` are those of a plane's windows, and ``ratios`` their power over that of noise."""

    shape: tuple[int, ...]
    spectra: Array
    ratios: Floats

    @classmethod
    def of(
        cls, plane: Floats, noise: Floats, least: Floats | float = 0.0, work: Work = SERIAL
    ) -> Peaks:
        """Find those of a plane that is 0 in gaps, given the half spectrum of its ``noise``.

        Each window has its own level of noise, but no lower than the variance ``least`` gives.
        """
        windows, floors = _windows(plane), _windows(np.broadcast_to(np.float32(least), plane.shape))
        spectra = np.empty((*windows.shape[:3], _STEP + 1), np.complex64)
        ratios, step = np.empty(spectra.shape, np.float32), -(-IN_CACHE // 2 // windows[0].size)

        def measure(rows: slice) -> None:
            spectra[rows] = own = scipy.fft.rfft2(windows[rows] * _WINDOW)
            power = (own.real**2 + own.imag**2) / noise.astype(np.float32)
            floor = np.einsum("abyx,yx->ab", floors[rows], _WINDOW**2)[..., None, None]
            np.divide(power, np.maximum(_level(power), floor), ratios[rows])

        work.map(measure, (slice(at, at + step) for at in range(0, len(windows), step)))
        return cls(plane.shape, spectra, ratios)

    def plane(self, weights: Array | int = 1, *, above_noise: bool = False) -> Floats:
        """Return the part of the plane that they hold, given how much each frequency counts.

        Taking away only what is ``above_noise`` leaves no gap in the noise's spectrum.
        """
        rows, columns = self.ratios.shape[:2]
        total = np.zeros((rows + 1, _STEP, columns + 1, _STEP), np.float32)
        ratios = self.ratios * weights
        if rows * columns >= _MANY_WINDOWS:  # together, they show a fainter peak that all have
            ratios = np.maximum(ratios, _POOLED * np.minimum(ratios, _MOST_OF_ONE).mean((0, 1)))
        ys, xs = np.nonzero(ratios.max(axis=(2, 3)) > _PEAK[0])
        shares = ramp(ratios[ys, xs], _PEAK)
        # The window spreads a wave over the neighbouring frequencies.
        shares = scipy.ndimage.maximum_filter(
            shares, (1, 3, 3), mode=("nearest", "wrap", "nearest")
        )
        if above_noise:
            shares *= 1 - np.maximum(self.ratios[ys, xs], 1) ** -0.5
        parts = scipy.fft.irfft2(self.spectra[ys, xs] * shares) * _WINDOW
        quarters = parts.reshape(-1, 2, _STEP, 2, _STEP)
        for down, across in np.ndindex(2, 2):
            total[ys + down, :, xs + across] += quarters[:, down, :, across]
        joined = total.reshape((rows + 1) * _STEP, -1)
        return joined[_STEP : _STEP + self.shape[0], _STEP : _STEP + self.shape[1]]


def fine_pattern(plane: Floats) -> Floats | float:
    """Return a fine pattern that runs through a plane with NaN in its gaps, however it varies.

    Such a pattern is in every local spectrum, where it would pass for correlated noise.
    """
    known = np.isfinite(plane)
    pair = np.array([np.where(known, plane, 0), known], np.float32)
    total, count = blur(pair, 2.0)
    detail = (pair[0] - total / (count + np.float32(1e-30))) * known
    windows = _windows(detail)
    step = int(np.ceil(np.sqrt(windows[..., 0, 0].size / _PROBED_WINDOWS)))
    power = abs(scipy.fft.fft2(windows[::step, ::step] * _WINDOW)) ** 2
    usual = (power / _level(power)).mean(axis=(0, 1)) + 1e-9
    ring = np.array(scipy.ndimage.median(usual, _RINGS, np.arange(_RINGS.max() + 1)))[_RINGS]
    inner = [usual[np.ix_(*[(_CYCLES * share).round().astype(int)] * 2)] for share in _ON_THE_WAY]
    floor = np.maximum(ring, np.min(inner, axis=0))
    found = usual > np.maximum(_HUMP * floor, 1)
    if not (found & _FINE).any():
        return 0.0
    near = scipy.ndimage.maximum_filter(found, 5, mode="wrap") & _FINE
    noise = np.where(
        near, np.minimum(floor, usual), scipy.ndimage.median_filter(usual, 9, mode="wrap")
    )
    half = np.s_[:, : _STEP + 1]
    return Peaks.of(detail, noise[half]).plane(_EXPECTED * near[half], above_noise=True)


def _windows(plane: Floats) -> Floats:
    wide = np.pad(plane, [(_STEP, _STEP + -n % _STEP) for n in plane.shape])
    return sliding_window_view(wide, (SIDE, SIDE))[::_STEP, ::_STEP]


def _level(power: Floats) -> Floats:
    """Return each window's mean power by its logarithms, which a few peaks hardly move."""
    logs = np.log(power + np.float32(1e-30)).mean(axis=(-2, -1), keepdims=True)
    return np.asarray(np.exp(logs + np.float32(np.euler_gamma)))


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


class RegionVariances(NamedTuple):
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
    ) -> RegionVariances:
        """Compare a block's finest detail with the ``variance`` that ``models`` give it."""
        shares = np.array(list(map(_shares, models)), np.float32).T[:, :, None, None, None]
        finest, coarser = (regional_power(bends(values, step) * usable) for step in (1, 2))
        fine = regional_power((values - blur(values, _FINE_BLUR)) * usable) / shares[0]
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


def bends(values: Floats, step: int) -> Floats:
    """Take second differences along Y and X, of pixels ``step`` apart. White noise stays as is."""
    wide = np.pad(values, [(0, 0), (0, 0), (step, step), (step, step)], "reflect")
    for _ in range(2):
        wide = wide[..., step:] - wide[..., :-step]
        wide = wide[..., step:, :] - wide[..., :-step, :]
    return wide / np.float32(6)


@lru_cache(maxsize=256)
def _shares(model: NoiseModel) -> list[float]:
    """Return the variance that unit noise has in the fine detail, and in the `bends`."""
    point = np.pad(np.ones((1, 1, 1, 1), np.float32), [(0, 0)] * 2 + [(4, 4)] * 2)
    filters = point - blur(point, _FINE_BLUR), bends(point, 1), bends(point, 2)
    return [passed_variance(model, taps[0, 0]) for taps in filters]
