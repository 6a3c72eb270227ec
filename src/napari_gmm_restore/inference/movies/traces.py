"""The prior along time: a trace is smooth but for a few sharp changes.

Haar wavelets at every shift keep an onset within one frame. A threshold finds the changes, and a
Wiener filter then weighs the trace by them (Ghael, Sayeed and Baraniuk 1997).
"""

from collections.abc import Iterator

import numpy as np
import scipy

from ...support.arrays import Floats

_LEVELS = 6  # Choice: changes slower than 64 frames are always kept.
THRESHOLD = 3.0  # Choice, in sigmas, from trials on simulated movies.
# Theory: the variance that each level has of white noise, and then what is slower.
_NOISE = 0.5 ** np.arange(1, _LEVELS + 1, dtype=np.float32)
_GAP_WIDTHS = (64.0, 16.0, 4.0, 1.0)  # Choices, in frames: a gap is bridged from as near as can be.


def denoised(traces: Floats) -> tuple[Floats, Floats]:
    """Return (..., frames) traces less their white noise of variance 1, and the error left."""
    frames = traces.shape[-1]
    margin = 2**_LEVELS
    wide = np.pad(traces, [(0, 0)] * (traces.ndim - 1) + [(margin, margin)], "symmetric")
    *details, slow = _analysed(wide)
    sure = [d * (d**2 > THRESHOLD**2 * noise) for d, noise in zip(details, _NOISE, strict=True)]
    pilots = _analysed(_synthesised(sure, slow))
    gains = [pilot**2 / (pilot**2 + noise) for noise, pilot in zip(_NOISE, pilots, strict=False)]
    clean = _synthesised([gain * d for gain, d in zip(gains, details, strict=True)], slow)
    error = np.full_like(slow, _NOISE[-1])
    for level in reversed(range(_LEVELS)):
        error += gains[level] * _NOISE[level]
        error = (error + np.roll(error, 2**level, -1)) / 2
    return clean[..., margin : margin + frames], error[..., margin : margin + frames]


def bridged(partial: Floats, seen: Floats) -> Floats:
    """Complete traces of which each frame shows only the share ``seen``, from the frames around."""
    guess = np.zeros_like(partial)
    for width in _GAP_WIDTHS:
        sums, counts = scipy.ndimage.gaussian_filter1d([partial, seen], width)
        guess = (sums + 0.01 * guess) / (counts + 0.01)
    return np.asarray(partial + (1 - seen) * guess)


def _analysed(slow: Floats) -> Iterator[Floats]:
    """Yield the details of each level, and then what is slower."""
    for level in range(_LEVELS):
        detail = (slow - np.roll(slow, -(2**level), -1)) / 2
        slow = slow - detail
        yield detail
    yield slow


def _synthesised(details: list[Floats], slow: Floats) -> Floats:
    for level in reversed(range(_LEVELS)):
        slow = (slow + details[level] + np.roll(slow - details[level], 2**level, -1)) / 2
    return slow
