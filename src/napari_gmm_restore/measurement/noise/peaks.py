"""What is plainly not noise: peaks in the spectra of overlapping windows.

Noise spreads its power over a window's frequencies by an exponential law, whatever its level.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ...arrays import Array, Floats
from ...kernels.smoothing import blur

SIDE = 32
_STEP = SIDE // 2
_TAPER = np.sin(np.pi * (np.arange(SIDE, dtype=np.float32) + 0.5) / SIDE)
_WINDOW = np.outer(_TAPER, _TAPER)  # the squares of overlapping windows add up to 1
# Noise exceeds its mean power 16-fold in one window of 16,000. From 24 on, a peak counts whole.
_FAINTEST, _PLAIN = 16, 24
# Choices: the mean over this many windows counts this many times, but a few cannot carry it.
_MANY_WINDOWS, _POOLED, _MOST_OF_ONE = 16, 5.5, 6
# Choices. Over all windows, a pattern has this many times the power both of its ring of
# frequencies and of these shares of the way from the origin. No filter leaves noise like that.
_HUMP, _ON_THE_WAY = 2.5, (0.5, 0.65)
_CYCLES = np.rint(fft.fftfreq(SIDE) * SIDE)
_RINGS = np.hypot(_CYCLES[:, None], _CYCLES).round().astype(int).clip(max=_STEP + 2)
_FINE = _RINGS > 0.2 * SIDE
# Where a pattern is known to be, its peaks count this many times.
_EXPECTED = 2.5
_PROBED_WINDOWS = 256


@dataclass(frozen=True, eq=False)
class Peaks:
    """``spectra`` are those of a plane's windows, and ``ratios`` their power over that of noise."""

    shape: tuple[int, ...]
    spectra: Array
    ratios: Floats

    @classmethod
    def of(cls, plane: Floats, noise: Floats, least: Floats | float = 0.0) -> Peaks:
        """Find those of a plane that is 0 in gaps, given the half spectrum of its ``noise``.

        Each window has its own level of noise, but no lower than the variance ``least`` gives.
        """
        spectra = fft.rfft2(_windows(plane) * _WINDOW)
        power = (spectra.real**2 + spectra.imag**2) / noise.astype(np.float32)
        least = _sums(np.broadcast_to(np.float32(least), plane.shape))[..., None, None]
        return cls(plane.shape, spectra, power / np.maximum(_level(power), least))

    def plane(self, weights: Array | int = 1, *, above_noise: bool = False) -> Floats:
        """Return the part of the plane that they hold, given how much each frequency counts.

        Taking away only what is ``above_noise`` leaves no gap in the noise's spectrum.
        """
        rows, columns = self.ratios.shape[:2]
        total = np.zeros((rows + 1, _STEP, columns + 1, _STEP), np.float32)
        ratios = self.ratios * weights
        if rows * columns >= _MANY_WINDOWS:  # together, they show a fainter peak that all have
            ratios = np.maximum(ratios, _POOLED * np.minimum(ratios, _MOST_OF_ONE).mean((0, 1)))
        ys, xs = np.nonzero(ratios.max(axis=(2, 3)) > _FAINTEST)
        shares = np.clip((ratios[ys, xs] - _FAINTEST) / (_PLAIN - _FAINTEST), 0, 1)
        # The window spreads a wave over the neighbouring frequencies.
        shares = ndimage.maximum_filter(shares, (1, 3, 3), mode=("nearest", "wrap", "nearest"))
        if above_noise:
            shares *= 1 - np.maximum(self.ratios[ys, xs], 1) ** -0.5
        parts = fft.irfft2(self.spectra[ys, xs] * shares) * _WINDOW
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
    pair = np.array([np.where(known, plane, 0), known], np.float32)[:, None]
    total, count = blur(pair, 2.0)[:, 0]
    detail = (pair[0, 0] - total / (count + np.float32(1e-30))) * known
    windows = _windows(detail)
    step = int(np.ceil(np.sqrt(windows[..., 0, 0].size / _PROBED_WINDOWS)))
    power = abs(fft.fft2(windows[::step, ::step] * _WINDOW)) ** 2
    usual = (power / _level(power)).mean(axis=(0, 1)) + 1e-9
    ring = np.array(ndimage.median(usual, _RINGS, np.arange(_RINGS.max() + 1)))[_RINGS]
    inner = [usual[np.ix_(*[(_CYCLES * share).round().astype(int)] * 2)] for share in _ON_THE_WAY]
    floor = np.maximum(ring, np.min(inner, axis=0))
    found = usual > np.maximum(_HUMP * floor, 1)
    if not (found & _FINE).any():
        return 0.0
    near = ndimage.maximum_filter(found, 5, mode="wrap") & _FINE
    noise = np.where(near, np.minimum(floor, usual), ndimage.median_filter(usual, 9, mode="wrap"))
    half = np.s_[:, : _STEP + 1]
    return Peaks.of(detail, noise[half]).plane(_EXPECTED * near[half], above_noise=True)


def _windows(plane: Floats) -> Floats:
    wide = np.pad(plane, [(_STEP, _STEP + -n % _STEP) for n in plane.shape])
    return sliding_window_view(wide, (SIDE, SIDE))[::_STEP, ::_STEP]


def _sums(variance: Floats) -> Floats:
    """Return the mean power that noise of this variance has in each window."""
    return np.asarray(np.einsum("abyx,yx->ab", _windows(variance), _WINDOW**2))


def _level(power: Floats) -> Floats:
    """Return each window's mean power by its logarithms, which a few peaks hardly move."""
    logs = np.log(power + np.float32(1e-30)).mean(axis=(-2, -1), keepdims=True)
    return np.asarray(np.exp(logs + np.float32(np.euler_gamma)))
